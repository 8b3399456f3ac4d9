"""Sharing shots among circuits, their reference, and the readouts for its factors.

Each of the three gets shots in proportion to the root of the variance that it adds to all results.
"""

import math
from collections.abc import Sequence

import numpy as np
from pennylane.operation import Operator

from pennylane_ht.core.jit import Array
from pennylane_ht.measuring.batch import Task
from pennylane_ht.measuring.options import Options
from pennylane_ht.measuring.scheduler import Scheduler
from pennylane_ht.measuring.tuning import (
    EXPECTED_LOSS,
    GUESSED_TASKS,
    LEAST_MITIGATED_SHOTS,
    LEAST_SHARE,
    SHARE_STEP,
    SURVIVAL_SHOTS,
    TRUST_ON_UNKNOWN_DEVICE,
    UNGUESSED_DEVIATIONS,
)
from pennylane_ht.planning.shots import whole_shots
from pennylane_ht.planning.statistics import plan_statistics
from pennylane_ht.states.from_gates.gate_angles import GateAngles, with_plain_numbers
from pennylane_ht.states.from_gates.guess import Guesser
from pennylane_ht.states.from_gates.reference_circuit import without_channels


def with_reference(options: Options, shots: int) -> int:
    """A total that leaves so many shots for a circuit, and enough for any reference too."""
    if not options.mitigate or options.allocation == "full":
        return shots
    return max(math.ceil(shots / LEAST_SHARE), 4 * SURVIVAL_SHOTS)


def shares_of_runs(
    scheduler: Scheduler,
    tasks: Sequence[Task],
    repeated: Sequence[Task],
    reference: Sequence[Operator],
) -> Array:
    """Those of the circuits, the reference and the factors, for some tasks on signals.

    Args:
        scheduler: It plans the signals.
        tasks: All that share the reference.
        repeated: Those whose readouts the reference runs too.
        reference: Its gates.
    """
    totals, again = ([min(task.totals) for task in own] for own in (tasks, repeated))
    if (total := sum(totals)) < LEAST_MITIGATED_SHOTS:
        raise ValueError(f"mitigate=True needs at least {LEAST_MITIGATED_SHOTS} shots, got {total}")
    tried = repeated[:: 1 + len(repeated) // GUESSED_TASKS]
    deviations = [_deviations(scheduler, task, reference) for task in tried]
    sizes = np.sqrt(np.mean(np.square(deviations or [UNGUESSED_DEVIATIONS]), axis=0))
    weights = np.array([total, math.hypot(*again), math.hypot(*totals)])
    # Pooling averages the circuits' own errors away in part, but not the one that they share.
    sizes *= np.sqrt(weights * total) if tasks[0].is_pooled else weights
    # In steps, so that the totals stay round numbers, and the same from call to call.
    floors = np.array([LEAST_SHARE, LEAST_SHARE, min(SURVIVAL_SHOTS / total, 1 / 4)])
    floors, steps = np.ceil(floors / SHARE_STEP - 1e-9), np.zeros(3)
    used = [0, 1, 2] if repeated else [0, 2]
    steps[used] = whole_shots(sizes[used], round(1 / SHARE_STEP), floors[used])
    return steps * SHARE_STEP


def in_lots(sizes: Array, total: int, planned: int, least: int) -> list[int]:
    """Whole shots, if possible in the circuits' ``planned`` lots, so that all fit into one job."""
    for lot in (planned, least):
        if total // lot >= len(sizes):
            return (lot * whole_shots(sizes, total // lot)).tolist()
    raise ValueError(
        f"with mitigate=True, the reference needs {least * len(sizes)} shots for its circuits, "
        f"and its share is {total}. Use more shots"
    )


def _deviations(scheduler: Scheduler, task: Task, reference: Sequence[Operator]) -> Sequence[float]:
    """Those of one shot of the three runs, over that of the first."""
    gates, terms, options = task.tape.operations, task.observables, scheduler.options
    may_guess = options.allocation == "optimal" and options.guesses(is_shifted=False)
    if not (may_guess and GateAngles.of(gates) and np.isfinite(terms.coefficients).all()):
        return UNGUESSED_DEVIATIONS
    circuits = with_plain_numbers(gates), reference
    guesses = [Guesser(without_channels(own), terms.words).guess for own in circuits]
    if len(states := [guess.state for guess in guesses if guess]) < 2:
        return UNGUESSED_DEVIATIONS
    design, trust = scheduler.design(task), TRUST_ON_UNKNOWN_DEVICE
    means, (mixed, *variances) = np.array(
        [
            plan_statistics(design.problem, state, design.coverage, design.weights)
            for state in (None, *states)
        ]
    ).swapaxes(0, 1)
    own, other = (np.sum((trust * v + (1 - trust) * mixed) / design.shares) for v in variances)
    distance = np.sum((means[1] - means[2]).sum(axis=1) ** 2)
    if not own:
        return UNGUESSED_DEVIATIONS
    return np.sqrt([1, other / own, EXPECTED_LOSS * distance / own]).tolist()

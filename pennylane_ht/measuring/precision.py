"""A task's estimate with error bars: from one job, or from rounds until the bars are small."""

from dataclasses import replace
from functools import partial

import numpy as np

from pennylane_ht.backends.dispatch import note_adaptive
from pennylane_ht.core.circuit import ReadoutCircuit
from pennylane_ht.core.jit import Array
from pennylane_ht.estimation.error_bars import Sample, Spread, estimate_from, make_estimate
from pennylane_ht.estimation.estimate import Estimate
from pennylane_ht.estimation.rounds import Round, run_rounds
from pennylane_ht.measuring.ansatz_noise import warn_of_residue
from pennylane_ht.measuring.batch import Task
from pennylane_ht.measuring.options import Options
from pennylane_ht.measuring.reference_shots import with_reference
from pennylane_ht.measuring.run import Engine
from pennylane_ht.planning.options import ErrorsLike

# The smallest round that shows a usable variance has this many shots, and this many a circuit.
_ROUND_SHOTS, _ROUND_SHOTS_PER_CIRCUIT = 100, 10
# Rounds aim at steps of at most this part of the target, which leaves room for the variance.
_STEP = 0.4


def estimate(
    engine: Engine, task: Task, targets: Array | None = None, samples: list[Sample] | None = None
) -> Estimate:
    """Spend a task's shots, or as few of them as bring the standard errors down to ``targets``.

    A caller that gives its own verdict passes ``samples``. Each round joins them, so that they
    outlive an interruption.
    """
    if not len(task.observables):  # Constants need no shots.
        nothing = Spread(*np.zeros((3, len(task.observables.offsets))))
        return make_estimate(nothing, task.observables, 0, partial(np.diag, nothing.seen))
    if targets is None:
        return _reviewed(engine, estimate_from([_checked(_sample(engine, task))], [1.0]))

    note_adaptive()
    rounds, is_reported = Rounds(engine, task), samples is None
    samples = [] if samples is None else samples

    def take(shots: int) -> Round:
        latest = rounds.summary(sample := _sample(engine, rounds.task(shots)), targets)
        samples.append(sample)
        return latest

    weights = run_rounds(take, rounds.smallest, *task.totals)
    result = _reviewed(engine, estimate_from(samples, weights))
    result.converged = bool((np.ravel(result.standard_error) <= targets).all())
    if not result.converged and is_reported:
        _report_shortfall(result, targets, engine.options)
    return result


class Rounds:
    """Makes the tasks for the rounds of one measurement, whose total is its budget.

    Attributes:
        smallest: The fewest shots that are worth a round.
    """

    def __init__(self, engine: Engine, task: Task) -> None:
        (budget,), (assignment,) = task.totals, engine.schedule([task], is_running=False)
        assert assignment.design is not None
        circuits = len(assignment.design.coverage)
        # Under this allocation a task's shots are those of each circuit, but the budget is a total.
        self._repeats = circuits if engine.options.allocation == "full" else 1
        if budget < self._repeats:
            raise ValueError(f"reading every term takes at least {circuits} shots, got {budget}")
        per_circuit = max(_ROUND_SHOTS_PER_CIRCUIT, engine.backend.lot_size(budget))
        smallest = max(_ROUND_SHOTS, per_circuit * circuits)
        self.smallest, self._task = with_reference(engine.options, smallest), task

    def task(self, shots: int) -> Task:
        """That of the next round."""
        return replace(self._task, totals=[shots // self._repeats])

    def summary(self, sample: Sample, targets: Array) -> Round:
        """What a round has shown. It sets the share that each circuit needs of the next one.

        A plan gives few shots to a circuit whose outcome is nearly certain, but only shots can show
        that it is. Its step would otherwise hold the error bar up.
        """
        spread = Spread(*np.array(_checked(sample).spread) / targets)
        for_variance = max(sample.shots * spread.seen.max() ** 2, 1e-100)
        thirds, shares = np.zeros(len(targets)), dict[ReadoutCircuit, float]()
        for part in sample.parts():
            own, counts = part.observables, part.counts
            scaled = part.deviations / targets[own]
            thirds[own] += counts.clip(1) ** -0.5 @ (scaled * scaled * scaled)
            for_step = counts.sum() * (part.steps / targets[own]).max(initial=0) / _STEP
            circuit = part.readout.circuit  # A reference runs it again.
            shares[circuit] = max(for_step / for_variance, shares.get(circuit, 0))
        self._task = replace(self._task, least_shares=shares)
        skews = np.abs(thirds) / np.where(spread.seen > 0, spread.seen**2, np.inf)
        return Round(sample.shots, spread, skews)


def checked_targets(error: ErrorsLike, count: int) -> Array:
    """Read ``error=`` as one target for each observable."""
    targets = np.asarray(error)
    is_numeric = targets.dtype.kind in "iuf" and targets.shape in ((), (count,))
    if not is_numeric or not (np.isfinite(targets) & (targets > 0)).all():
        each = f", or one for each of the {count} observables" * (count > 1)
        raise ValueError(f"error must be a positive number{each}, got {error!r:.80}")
    return np.broadcast_to(targets.astype(float), count)


def _sample(engine: Engine, task: Task) -> Sample:
    ((sample,),) = engine.measure([task])
    return sample


def _reviewed(engine: Engine, result: Estimate) -> Estimate:
    if result.mitigation is not None:
        warn_of_residue(engine, result.mitigation, result.standard_error)
    return result


def _checked(sample: Sample) -> Sample:
    pairs = list(zip(sample.schedule.readouts, sample.tallies, strict=True))
    if {r.circuit for r, tally in pairs if tally.counts.any()} != {r.circuit for r, _ in pairs}:
        raise ValueError("postselection left one of the plan's circuits with no shots")
    return sample


def _report_shortfall(result: Estimate, targets: Array, options: Options) -> None:
    errors = np.ravel(result.standard_error)
    worst = int(np.argmax(errors / targets))
    which = f" of observable {worst}" * (len(errors) > 1)
    needed = result.shots * (errors[worst] / targets[worst]) ** 2
    options.warn(
        f"the budget ended after {result.shots:,} shots with a standard error{which} of "
        f"{errors[worst]:.3g}; reaching {targets[worst]:.3g} would take about {needed:.2g} shots"
    )

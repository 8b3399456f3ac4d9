"""One run of each method in the VQE benchmark, and the rule by which its shots are counted."""

import itertools
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml

import pennylane_ht as ht
from benchmarks.vqe_model import ExactModel, Molecule, ShotModel
from pennylane_ht.core.jit import Array

ACCURACY = 1.6e-3
# A peer that has not arrived by one of these limits has failed.
MOST_STEPS, MOST_SWEEPS, MOST_SHOTS = 400, 30, 1e12

Round = tuple[Array, int]  # The angles after each step of a round, and the shots of one step.


@dataclass
class Run:
    """The shots spent up to each step, and the exact height above the minimum there, in Ha.

    ``all_shots`` includes the final energy, and is None for a peer that did not arrive.
    The other fields are known only for ``ht.minimize``.
    """

    shots: list[int]
    heights: list[float]
    all_shots: int | None
    standard_error: float | None = None
    converged: bool | None = None
    circuits: int | None = None
    jobs: int | None = None
    seconds: float | None = None
    words: int | None = None

    @property
    def shots_to_accuracy(self) -> int | None:
        """The shots until the exact energy stays within the accuracy for the rest of the run."""
        arrival = max((k + 1 for k, h in enumerate(self.heights) if h > ACCURACY), default=0)
        return self.shots[arrival] if arrival < len(self.shots) else None


class Descent(NamedTuple):
    """Gradient descent by parameter shift. The shots of an energy grow with each step."""

    step_size: float
    first_shots: int
    growth: float

    def rounds(self, model: ShotModel, rng: np.random.Generator) -> Iterator[Round]:
        """The steps of ``qml.GradientDescentOptimizer``, without its unused forward pass."""
        size = model.exact.size
        factors, shifts = qml.gradients.generate_shift_rule((0.5, 1.0)).T
        angles, moves = np.zeros(size), np.kron(np.eye(size), shifts[:, None])
        for shots in _schedule(self.first_shots, self.growth, MOST_STEPS):
            gradient = model.sample(angles + moves, shots, rng).reshape(size, -1) @ factors
            angles = angles - self.step_size * gradient
            yield angles[None], len(moves) * shots


class ExcitationSolve(NamedTuple):
    """Sweeps of the package ``excitationsolve``. The shots of an energy grow with each sweep."""

    order: str
    first_shots: int
    growth: float

    def rounds(self, model: ShotModel, rng: np.random.Generator) -> Iterator[Round]:
        """Its SciPy optimiser takes four energies for an angle, where its others take five."""
        from excitationsolve import ExcitationSolveScipy

        angles = np.zeros(model.exact.size)
        energy = model.exact.energies(angles)[0]  # Hartree-Fock's is known without shots.
        orders = _orders(self.order, model.exact, rng)
        for shots in _schedule(self.first_shots, self.growth, MOST_SWEEPS):
            order = next(orders)
            back = np.argsort(order)
            # Unscaled, it takes the period to be 4 pi, which is that of PennyLane's gates.
            solver = ExcitationSolveScipy(
                maxiter=1, hf_energy=energy, save_parameters=True, param_scaling=1.0
            )
            result = solver.minimize(
                lambda x, back=back, shots=shots: model.sample(x[back], shots, rng)[0],
                angles[order],
            )
            angles, energy = result.x[back], result.fun
            yield solver.params[:, back], shots * result.nfev // len(angles)


Peer = Descent | ExcitationSolve


def _schedule(first_shots: int, growth: float, rounds: int) -> Iterator[int]:
    return (math.ceil(first_shots * growth**k) for k in range(rounds))


def _orders(name: str, model: ExactModel, rng: np.random.Generator) -> Iterator[Array]:
    """The order in which each sweep visits the angles. The gates keep their places."""
    forward = np.arange(model.size)
    if name == "shuffled":
        return (rng.permutation(forward) for _ in itertools.count())
    if name == "ranked":
        return itertools.repeat(_ranked(model))
    return itertools.repeat({"forward": forward, "backward": forward[::-1]}[name])


def _ranked(model: ExactModel) -> Array:
    """By the energy that each gate alone gains on Hartree-Fock, which takes no shots to find."""
    start = model.energies(np.zeros(model.size))
    plus, minus = (model.energies(a * np.eye(model.size)) for a in (np.pi / 2, -np.pi / 2))
    gap = (plus + minus) / 2 - start
    gains = np.hypot(gap, (plus - minus) / 2) - gap
    # Singles gain nothing alone, but matter more than the doubles that a symmetry forbids.
    widths = [len(wires) for wires in model.molecule.excitations]
    return np.lexsort((widths, -gains.round(9)))


def run_peer(peer: Peer, model: ShotModel, seed: int, budget: float = MOST_SHOTS) -> Run:
    """Stop, by the exact energy, at the step that needs the fewest shots with its final energy."""
    shots, heights = [0], model.exact.heights(np.zeros(model.exact.size)).tolist()
    least, stop = math.inf, 0
    for angles, each in peer.rounds(model, np.random.default_rng(seed)):
        spent, found = shots[-1] + each * np.arange(1, len(angles) + 1), model.exact.heights(angles)
        if len(near := np.flatnonzero(abs(found) < ACCURACY)):
            final = model.variances_of_one_shot(angles[near]) / (ACCURACY**2 - found[near] ** 2)
            totals = spent[near] + np.ceil(final)
            if totals.min() < least:
                least, stop = totals.min(), len(shots) + near[totals.argmin()]
        shots += spent.tolist()
        heights += found.tolist()
        if shots[-1] >= min(least, budget):
            break
    if least > budget:
        return Run(shots, heights, None)
    return Run(shots[: stop + 1], heights[: stop + 1], int(least))


def call_minimize(molecule: Molecule, seed: int) -> tuple[Any, dict[str, Any]]:
    """The result of ``ht.minimize`` with no tuning, and its circuits, jobs and CPU seconds."""
    plain, start = qml.set_shots(molecule.qnode(seed), 10**7), time.process_time()
    with qml.Tracker(plain.device) as tracker:
        qnode = ht.tailor_measurements(plain, connectivity="line")
        result = ht.minimize(qnode, np.zeros(len(molecule.excitations)), error=ACCURACY)
    return result, {
        "circuits": int(tracker.totals["executions"]),
        "jobs": int(tracker.totals["batches"]),
        "seconds": time.process_time() - start,
    }


def judge_minimize(result: Any, costs: dict[str, Any], model: ExactModel) -> Run:
    """The run with its exact heights, which ``ht.minimize`` itself never sees."""
    steps = [*result.history, result]
    return Run(
        [0, *(int(step.shots) for step in steps)],
        model.heights(np.array([np.zeros(model.size), *(step.x for step in steps)])).tolist(),
        int(result.shots),
        float(result.standard_error),
        bool(result.converged),
        words=int(max(step.words for step in result.history)),
        **costs,
    )

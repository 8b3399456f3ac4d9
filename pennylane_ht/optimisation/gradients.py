"""The gradients of an optimisation, each with as few words as its bias in energy allows.

A bias b of the gradient moves the minimum up by b.J^-1 b / 2. The guess chooses what to leave out
by that measure, and what it predicts is added to the height. It never supplies a value.
"""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pennylane_ht.backends.dispatch import note_adaptive
from pennylane_ht.core.jit import Array
from pennylane_ht.core.observable import PauliSum
from pennylane_ht.estimation.mitigation import LEAST_SURVIVAL
from pennylane_ht.measuring.ansatz_noise import too_little
from pennylane_ht.measuring.batch import LostJobError, Task
from pennylane_ht.measuring.derivatives.gradient import Differentiator, Gradient
from pennylane_ht.measuring.derivatives.job import Part, measure_parts, shared_shots
from pennylane_ht.measuring.reference_shots import with_reference
from pennylane_ht.measuring.run import Engine, Survival
from pennylane_ht.measuring.site import postselects
from pennylane_ht.optimisation.newton import Outlook
from pennylane_ht.optimisation.objective import Objective, Point
from pennylane_ht.optimisation.terms import TermChoice, cheapest

_MOST_MISSED = 0.2  # Of a tangent, whose norm is about 1/2.
_MISSED_PART, _MISSED_PART_OF_HEIGHT = 0.2, 0.1  # Of the error or the height, for commutators.
_IDLE_IMPORTANCE = 0.1  # Of an angle that is not expected to move. The shots must still check that.
_REWEIGHING = 0.5  # The change in the logarithms of the importances that is worth a new plan.
_SHOTS_A_CIRCUIT = 2  # The fewest that show a variance.
_POSTSELECTED_SHOTS = 64
_UNSEEN = 4  # Outcomes that the shots may have missed.
# The excess energy over distance x squared loss, as seen for H4 with depolarising CNOTs, and the
# part of the error that it may take.
_EXCESS_PER_LOSS, _TOLERATED_EXCESS = 0.15, 1 / 3
_PROBE_SHOTS = 1000
# Five-point differences, for changes of the circuit that have no shift rule.
_DIFFERENCE_STEP, _DIFFERENCES = 0.1, {1: 2 / 3, -1: -2 / 3, 2: -1 / 12, -2: 1 / 12}


@dataclass(frozen=True, eq=False)
class Job:
    """One gradient, ready to run.

    Attributes:
        floors: The fewest shots for a task of each part.
        known: The part of the gradient that needs no shots.
        bias: The root mean square bias of each component, on guessed states.
    """

    engine: Engine
    parts: list[Part]
    floors: list[int]
    known: Array
    bias: Array

    @property
    def least_shots(self) -> int:
        """The smallest total."""
        return sum(len(part.tasks) * n for part, n in zip(self.parts, self.floors, strict=True))

    @property
    def words(self) -> int:
        """The Pauli words of its observables."""
        return sum(len(part.tasks[0].observables) for part in self.parts)


def run_jobs(jobs: Sequence[Job], shots: int) -> tuple[list[tuple[Array, Array]], int]:
    """Each gradient with its covariance, from at most these shots each, and the shots in all."""
    note_adaptive()
    parts = [part for job in jobs for part in job.parts]
    totals = [[n] for job in jobs for n in shared_shots(job.parts, shots, job.floors)]
    samples = [own for (own,) in measure_parts(jobs[0].engine, parts, totals)]
    spent = sum(sample.shots for own in samples for sample in own)
    if not all(t.counts.any() for own in samples for sample in own for t in sample.tallies):
        raise LostJobError("postselection left one of the gradient's circuits with no shots", spent)
    rest, results = iter(samples), []
    for job in jobs:
        gradient, covariance = job.known.copy(), np.zeros((len(job.known),) * 2)
        for part, own in zip(job.parts, rest, strict=False):
            gradient += part.derivatives(own, 1)[0]
            steps = np.concatenate([_sizes(s.observables) / s.shots for s in own])
            covariance += part.covariance(own) + _UNSEEN * np.diag(part.weights**2 @ steps**2)
        results.append((gradient, covariance))
    return results, spent


def least_shots(engine: Engine, task: Task, budget: int) -> int:
    """The fewest with which every word of a task is read, and shows a variance."""
    if not len(task.observables):
        return 0
    circuits = engine.design(replace(task, totals=[budget])).least_shots
    lot = engine.surroundings.lots(budget, task.tape.operations).size
    if postselects(task.tape.operations):  # A circuit gets the root of its task's shots at least.
        return min(max(circuits, _POSTSELECTED_SHOTS) * _POSTSELECTED_SHOTS, circuits * lot * 4)
    return with_reference(engine.options, circuits * max(lot, _SHOTS_A_CIRCUIT))


class Gradients:
    """Plans the gradients of an objective.

    Attributes:
        units: The objective's, in which gradients, steps and curvatures are counted.
        offset: The step from x to the guess that best matches the measured gradients. It is None
            once the shots have refuted the guess, and only exact ways are then taken.
        survival: With ``mitigate=True``, what a first job has shown of the reference.
    """

    def __init__(self, objective: Objective, error: float) -> None:
        self._objective, self._error, self._differentiator = objective, error, Differentiator()
        self.units = objective.units
        self._terms = TermChoice(error)
        self.offset: Array | None = np.zeros(len(self.units))
        self._importance: Array | None = None
        self.survival: Survival | None = None
        self._mitigates: bool | None = None
        # Proven symmetries do not change an ideal gradient, and save a third of a molecule's shots.
        options = replace(objective.engine.options, proves_symmetries=True)
        self._engine = replace(objective.engine, options=options)

    def for_objective(self, objective: Objective) -> "Gradients":
        """Those of a similar objective, which keep these circuits and give the guess a new try."""
        other = copy.copy(self)
        other._objective, other.units = objective, objective.units
        other.offset, other._mitigates = np.zeros(len(self.units)), None
        if self.survival and not objective.has_gates_of(self._objective):
            other.survival = None
        return other

    def at(self, x: Array) -> tuple[Point, Gradient]:
        """The ways to the gradient at some x."""
        point = self._objective.at(x)
        directions = sparse.csr_array(point.rates * self.units[:, None])
        arguments = self._engine, point.tape, point.observable, directions
        return point, self._differentiator.gradient(*arguments, self.offset)

    def choose_mitigation(self, point: Point, ways: Gradient, outlook: Outlook, most: int) -> int:
        """Decide once whether the gradients need a reference, and return the shots that it took.

        Noise damps some words more than others, which moves the minimum. The energy there is too
        high by about the square of the loss, times the minimum's distance from the reference.

        Raises:
            LostJobError: If too little of the reference survives.
        """
        engine, spent = self._objective.engine, 0
        if self._mitigates is not None or not (engine.options.mitigate and len(point.observable)):
            return 0
        task = self._objective.task(point.x)
        if self.survival is None:
            shots = max(_PROBE_SHOTS, engine.backend.lot_size(self._objective.budget))
            if shots > most:
                return 0
            survival = engine.survival(replace(task, totals=[shots]))
            if not survival.least >= LEAST_SURVIVAL:
                raise LostJobError(too_little(survival.least), survival.shots)
            self.survival, spent = survival, survival.shots
        start = engine.reference_mean(task)
        distance = outlook.height + (abs(ways.tangents.mean - start) if ways.tangents else 0)
        excess = _EXCESS_PER_LOSS * np.log(self.survival.least) ** 2 * distance
        self._mitigates = bool(excess > _TOLERATED_EXCESS * self._error)
        return spent

    def job(self, point: Point, ways: Gradient, outlook: Outlook) -> Job:
        """The job that suits an outlook."""
        inverse = outlook.inverse.diagonal()
        costs = np.where(ways.misses <= _MOST_MISSED, inverse * ways.errors**2 / 2, np.inf)
        allowed = max(_MISSED_PART * self._error, _MISSED_PART_OF_HEIGHT * outlook.height)
        is_close = cheapest(costs, allowed) if self.offset is not None else ~ways.is_bare
        is_close &= np.isfinite(ways.misses) & ~point.is_irregular
        importance = self._weighed(point, outlook)
        kept, dropped = None, np.zeros(len(inverse))
        if self.offset is not None and ways.tangents is not None and ways.is_bare.any():
            kept, dropped = self._terms.choose(ways, point.observable, outlook)
        parts, chosen = ways.parts(is_close, importance, kept)
        known = np.zeros(len(inverse))
        for tasks, weights in self._other_tasks(point):
            if len(tasks[0].observables):
                sizes = np.sqrt(importance @ weights**2)
                size = sizes.sum() if len(tasks) > 1 else np.sqrt(np.mean(sizes**2))
                deviation = size * self._differentiator.deviation(ways.engine, tasks[0])
                parts.append(Part(tasks, weights, deviation))
            else:
                known += weights @ np.concatenate([task.observables.offsets for task in tasks])
        engine = ways.engine
        if self._mitigates is False and self.survival:
            # Without a reference, the gradient is only damped.
            engine = replace(engine, options=replace(engine.options, mitigate=False))
            scale = 1 / self.survival.typical
            parts = [Part(p.tasks, scale * p.weights, scale * p.deviation) for p in parts]
        floors = [least_shots(engine, p.tasks[0], self._objective.budget) for p in parts]
        return Job(engine, parts, floors, known, np.hypot(ways.errors, dropped) * chosen)

    def _other_tasks(self, point: Point) -> Iterator[tuple[list[Task], Array]]:
        """Those for a change of the observable, and for changes without a rule, with weights."""
        if point.slopes is not None:
            yield [Task(point.tape, point.slopes, (), point.slopes.wires)], np.diag(self.units)
        for step in _DIFFERENCE_STEP * np.diag(self.units)[point.is_irregular]:
            tasks = [self._objective.task(point.x + n * step) for n in _DIFFERENCES]
            yield tasks, np.outer(step > 0, [*_DIFFERENCES.values()]) / _DIFFERENCE_STEP

    def _weighed(self, point: Point, outlook: Outlook) -> Array:
        """The weight of each component's variance, which changes only when that is worth it."""
        inverse = outlook.inverse.diagonal()
        gains = ((point.x - self._objective.start) / self.units + outlook.step) ** 2 / inverse / 2
        wanted = inverse * (_IDLE_IMPORTANCE + gains / (gains + self._error / len(gains)))
        if self._importance is None or np.std(np.log(wanted / self._importance)) > _REWEIGHING:
            self._importance = wanted
        return self._importance


def _sizes(observables: PauliSum) -> Array:
    return np.sqrt((observables.matrix * observables.matrix).sum(axis=1))

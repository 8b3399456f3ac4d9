"""The gradients of an optimisation, each with as few words as its bias in energy allows.

A bias b of the gradient moves the minimum up by b.J^-1 b / 2. The guess chooses what to leave out
by that measure, and what it predicts is added to the height. It never supplies a value.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pennylane_ht.core.jit import Array
from pennylane_ht.estimation.error_bars import Sample
from pennylane_ht.measuring.batch import Task
from pennylane_ht.measuring.derivatives.gradient import Differentiator, Gradient
from pennylane_ht.measuring.derivatives.job import Part, measure_parts, shared_shots
from pennylane_ht.measuring.run import Engine
from pennylane_ht.optimisation.objective import Objective, Point

_MOST_MISSED = 0.2  # Of a tangent, whose norm is about 1/2.
_MISSED_PART, _MISSED_PART_OF_HEIGHT = 0.2, 0.1  # Of the error or the height, for commutators.
_DROPPED_PART, _DROPPED_LIMIT = 0.02, 0.08  # Of the error: when terms are chosen, and at most.
_PROBED_STATES, _PROBED_ANGLE = 6, 0.015
_SHOTS_A_CIRCUIT = 2  # The fewest that show a variance.
_UNSEEN = 4  # Outcomes that the shots may have missed.
# Five-point differences, for changes of the circuit that have no shift rule.
_DIFFERENCE_STEP, _DIFFERENCES = 0.1, {1: 2 / 3, -1: -2 / 3, 2: -1 / 12, -2: 1 / 12}


@dataclass(frozen=True, eq=False)
class Job:
    """One gradient, ready to run.

    Attributes:
        floors: The fewest shots for a task of each part.
        known: What needs no shots.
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
    parts = [part for job in jobs for part in job.parts]
    totals = [[n] for job in jobs for n in shared_shots(job.parts, shots, job.floors)]
    samples = [own for (own,) in measure_parts(jobs[0].engine, parts, totals)]
    rest, results = iter(samples), []
    for job in jobs:
        gradient, covariance = job.known.copy(), np.zeros((len(job.known),) * 2)
        for part, own in zip(job.parts, rest, strict=False):
            gradient += part.derivatives(own, 1)[0]
            steps = np.concatenate([np.atleast_1d(_radii(sample)) / sample.shots for sample in own])
            covariance += part.covariance(own) + _UNSEEN * np.diag(part.weights**2 @ steps**2)
        results.append((gradient, covariance))
    return results, sum(sample.shots for own in samples for sample in own)


def _radii(sample: Sample) -> Array:
    matrix = sample.observables.matrix
    return np.sqrt((matrix * matrix).sum(axis=1))


class Gradients:
    """Plans the gradients of an objective, by angles in which a step of 1 is about a radian."""

    def __init__(self, objective: Objective, error: float) -> None:
        self._objective, self._error, self._differentiator = objective, error, Differentiator()
        rates = objective.at(objective.start).rates
        sizes = np.sqrt((rates * rates).sum(axis=1))
        self.units = 1 / np.where(sizes > 0, sizes, 1)
        self._kept: Array | None = None
        self._importance = np.ones(len(sizes))

    def at(self, x: Array) -> tuple[Point, Gradient]:
        """The ways to the gradient at some x."""
        point, engine = self._objective.at(x), self._objective.engine
        directions = sparse.csr_array(point.rates * self.units[:, None])
        engine = replace(
            engine,
            options=replace(
                engine.options,
                proves_symmetries=SYM or engine.options.proves_symmetries,
                guess=True,
            ),
        )
        return point, self._differentiator.gradient(
            engine, point.tape, point.observable, directions, whole=True
        )

    def job(self, point: Point, ways: Gradient, inverse: Array, height: float, ahead: Array) -> Job:
        """The job for an inverse curvature, some height above the minimum, and a likely step."""
        importance = inverse.diagonal()
        if np.ptp(np.log(importance / self._importance)) > np.log(REWEIGH):
            self._importance = importance
        costs = np.where(ways.misses <= _MOST_MISSED, importance * ways.errors**2 / 2, np.inf)
        allowed = max(_MISSED_PART * self._error, _MISSED_PART_OF_HEIGHT * height)
        kept, dropped = self._terms(ways, importance, ahead)
        is_close = _cheapest(costs, allowed) & ~point.is_irregular
        parts, chosen = ways.parts(is_close, self._importance, kept)
        known = np.zeros(len(importance))
        if point.slopes is not None:
            known += point.slopes.offsets * self.units * (not len(point.slopes))
            parts += self._part(
                [Task(point.tape, point.slopes, (), point.slopes.wires)], np.diag(self.units), ways
            )
        for k in np.flatnonzero(point.is_irregular):
            step = _DIFFERENCE_STEP * self.units * np.eye(len(known))[k]
            tasks = [self._objective.task(point.x + n * step) for n in _DIFFERENCES]
            parts += self._part(
                tasks, np.outer(step > 0, [*_DIFFERENCES.values()]) / _DIFFERENCE_STEP, ways
            )
        floors = [
            _SHOTS_A_CIRCUIT * least_shots(ways.engine, part.tasks[0], self._objective.budget)
            for part in parts
        ]
        return Job(ways.engine, parts, floors, known, np.hypot(ways.errors, dropped) * chosen)

    def _part(self, tasks: list[Task], weights: Array, ways: Gradient) -> list[Part]:
        if not len(tasks[0].observables):
            return []
        size = np.sqrt(self._importance @ weights**2)
        deviation = self._differentiator.deviation(ways.engine, tasks[0])
        return [Part(tasks, weights, deviation * (size.sum() if len(tasks) > 1 else size.mean()))]

    def _terms(self, ways: Gradient, importance: Array, ahead: Array) -> tuple[Array | None, Array]:
        """The products of generators and terms to keep, and the bias that the others may leave.

        They are judged on states around the likely next one, so that they also suit a device whose
        angles are somewhat off. A product that has been kept stays, as new words need a new plan.
        """
        tangents = ways.tangents
        if tangents is None:
            return None, np.zeros(len(ahead))
        rng = np.random.default_rng(0)
        steps = ahead * rng.uniform(0.7, 1.5, (_PROBED_STATES, len(ahead)))
        steps += rng.normal(0, _PROBED_ANGLE, steps.shape)
        parts = np.array([tangents.parts(tangents.state_after(step)) for step in steps])
        flips = tangents.flips
        kept = np.zeros(parts.shape[1:], bool)
        if self._kept is not None and self._kept.shape[1] == len(flips):
            kept[:, flips] = self._kept

        def bias(mask: Array) -> Array:
            return np.sqrt(np.mean(((parts * ~mask).sum(axis=2) @ ways.combination.T) ** 2, axis=0))

        kept[~ways.is_bare] = True
        if self._kept is None or importance @ bias(kept) ** 2 / 2 > _DROPPED_LIMIT * self._error:
            costs = importance[:, None] * np.mean(parts**2, axis=0) / 2 * ~kept
            kept |= ~_cheapest(
                costs.ravel(), _DROPPED_PART * self._error, np.tile(np.bincount(flips), len(kept))
            ).reshape(kept.shape)
        self._kept = kept[:, flips]
        return self._kept, bias(kept)


def least_shots(engine: Engine, task: Task, budget: int) -> int:
    """The fewest with which every word of a task is read."""
    if not len(task.observables):
        return 0
    circuits = engine.design(replace(task, totals=[budget])).least_shots
    return circuits * engine.backend.lot_size(budget)


def _cheapest(costs: Array, allowed: float, gains: Array | int = 1) -> Array:
    """A mask of the entries with the least cost for their gain, within a total cost."""
    order, chosen = np.argsort(costs / gains, kind="stable"), np.zeros(len(costs), bool)
    chosen[order[np.cumsum(costs[order]) <= allowed]] = True
    return chosen


SYM = True
REWEIGH = 2.0

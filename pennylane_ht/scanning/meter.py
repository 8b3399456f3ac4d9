"""The shots on a point's final state, of which only a few numbers are kept.

As in ``estimation/rounds.py``, each round's weight is fixed before it runs, so the estimate is
unbiased. Here the pooling of all points decides how many shots each one needs.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pennylane.tape import QuantumScript

from pennylane_ht.core.jit import Array
from pennylane_ht.core.observable import Observables, PauliSum
from pennylane_ht.estimation.error_bars import (
    CircuitPart,
    Sample,
    Spread,
    make_estimate,
    mean_mitigation,
    weighted_spread,
)
from pennylane_ht.estimation.estimate import Estimate, Mitigation
from pennylane_ht.estimation.mitigation import MitigatedSample
from pennylane_ht.measuring.batch import LostJobError, Task
from pennylane_ht.measuring.precision import Rounds
from pennylane_ht.measuring.run import Engine
from pennylane_ht.optimisation.gradients import least_shots

_POINTS_A_JOB = 16  # Their outcomes are in memory together.
_WORST_WASTE = 4  # Past this multiple of the shots, the earlier weights are not made up for.


class _Reading(NamedTuple):
    """One round: the spread of the values, and the covariance that the outcomes show.

    Attributes:
        shared: The parts of a reference's circuits, which other points may have too.
    """

    spread: Spread
    seen: Array
    shots: int
    mitigation: Mitigation | None = None
    shared: Sequence[CircuitPart] = ()


class Meter:
    """Measures an energy and some changes of it, on the state of a task.

    Attributes:
        rounds: None for constants, which need no shots.
        least: The fewest shots that are worth a round.
        shots: Those spent so far, also on rounds that were of no use.
    """

    def __init__(self, engine: Engine, task: Task, rows: Sequence[PauliSum]) -> None:
        self.engine, self._rows = engine, Observables.stacked(rows)
        # The operator is not kept, since a QNode that builds it would leave one for each point.
        tape = QuantumScript(task.tape.operations, trainable_params=task.tape.trainable_params)
        task = replace(
            task, tape=tape, observables=self._rows, wires=self._rows.wires, is_pooled=True
        )
        self.rounds = Rounds(engine, task) if len(self._rows) else None
        self.least, self.shots = 0, 0
        if self.rounds:
            self.least = max(self.rounds.smallest, least_shots(engine, task, *task.totals))
        nothing = _Reading(Spread(*np.zeros((3, len(rows)))), np.zeros((len(rows),) * 2), 0)
        self._readings, self._weights = ([], []) if self.rounds else ([nothing], [1.0])

    @property
    def seen_covariance(self) -> Array:
        """That of the values, with no floor for rare outcomes."""
        return np.tensordot(np.square(self._whole_weights), [r.seen for r in self._readings], 1)

    def estimate(self) -> Estimate:
        """The values, from all rounds."""
        spread = weighted_spread([own.spread for own in self._readings], self._whole_weights)
        shots = sum(own.shots for own in self._readings)
        estimate = make_estimate(spread, self._rows, shots, self.seen_covariance.copy)
        reports = [own.mitigation for own in self._readings]
        estimate.mitigation = mean_mitigation(reports, self._whole_weights)
        return estimate

    def shared_parts(self) -> Iterator[tuple[float, CircuitPart]]:
        """Those of all rounds' references, with the weights of their rounds."""
        for weight, reading in zip(self._whole_weights, self._readings, strict=True):
            yield from ((weight, part) for part in reading.shared)

    def missing(self, total: float) -> float:
        """The shots that the weight which is left needs, for the precision of such a total."""
        if not (left := self._unassigned):
            return 0.0
        used = sum(w * w / own.shots for w, own in zip(self._weights, self._readings, strict=True))
        return left**2 / max(1 / total - used, left / total / _WORST_WASTE)

    def add(self, sample: Sample, part: float, target: float) -> None:
        """Take in a round, with a part of the weight that is left, on the way to an error."""
        assert self.rounds is not None
        self.rounds.summary(sample, np.append(target, np.full(len(sample.values) - 1, np.inf)))
        shared = [*sample.shared_parts()] if isinstance(sample, MitigatedSample) else []
        seen = sample.spread, sample.seen_covariance
        reading = _Reading(*seen, sample.shots, sample.mitigation, shared)
        left = self._unassigned
        self._readings, self._weights = [*self._readings, reading], [*self._weights, left * part]
        if not left:  # The variance was misjudged. Only here do weights depend on their own shots.
            self._weights = self._by_shots

    @property
    def _unassigned(self) -> float:
        left = 1 - sum(self._weights)
        return left if left > 1e-9 else 0.0

    @property
    def _by_shots(self) -> list[float]:
        shots = np.array([reading.shots for reading in self._readings])
        return (shots / shots.sum()).tolist()

    @property
    def _whole_weights(self) -> list[float]:
        return self._by_shots if self._unassigned else self._weights


def shared_covariance(meters: Sequence[Meter], rows: int) -> Array:
    """What the references add to the covariance of all values, with so many for each meter."""
    users = defaultdict(list)
    for place, meter in enumerate(meters):
        for weight, part in meter.shared_parts():
            users[id(part.counts)].append(
                (rows * place + part.observables, weight * part.deviations)
            )
    covariance = np.zeros((rows * len(meters),) * 2)
    for own in users.values():
        places, deviations = (np.hstack(parts) for parts in zip(*own, strict=True))
        covariance[np.ix_(places, places)] += deviations.T @ deviations
    return covariance


def take_round(
    meters: Sequence[Meter], shots: Sequence[int], parts: Sequence[float], targets: Sequence[float]
) -> None:
    """So many shots on each state. ``Meter.add`` explains the parts and the targets."""
    tasks = {k: m.rounds.task(shots[k]) for k, m in enumerate(meters) if m.rounds and shots[k]}
    for start in range(0, len(tasks), _POINTS_A_JOB):
        job = list(tasks)[start : start + _POINTS_A_JOB]
        try:
            samples = meters[0].engine.measure([tasks[k] for k in job])
        except LostJobError as fault:
            meters[job[0]].shots, fault.shots = meters[job[0]].shots + fault.shots, 0
            raise
        for k, (sample,) in zip(job, samples, strict=True):
            meters[k].shots += sample.shots  # They all count, even if one is refused below.
        for k, (sample,) in zip(job, samples, strict=True):
            meters[k].add(sample, parts[k], targets[k])

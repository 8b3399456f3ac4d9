"""The shots on each point's final state, in rounds that hold all points.

As in ``estimation/rounds.py``, each round's weight is fixed before it runs, so a point's estimate
is unbiased. Here every point has its own weights, as the pooling moves shots between them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pennylane_ht.core.jit import Array
from pennylane_ht.estimation.error_bars import Sample, Spread, make_estimate, weighted_spread
from pennylane_ht.estimation.estimate import Estimate
from pennylane_ht.measuring.batch import Task
from pennylane_ht.measuring.precision import Rounds
from pennylane_ht.measuring.run import Engine

_POINTS_A_JOB = 16  # Their outcomes are in memory together.
_LAST_MARGIN = 1.08  # The last round takes this many times the missing shots.


class _Reading(NamedTuple):
    """What is kept of some shots: the spread of the values, and the covariance that they show."""

    spread: Spread
    seen: Array
    shots: int


class Meter:
    """Measures the three values of one state. Constants need no shots.

    Attributes:
        least: The fewest shots that are worth a round.
    """

    def __init__(self, engine: Engine, task: Task) -> None:
        self.engine, self._observables = engine, task.observables
        self.rounds = Rounds(engine, task) if len(task.observables) else None
        self.least = self.rounds.smallest if self.rounds else 0
        nothing = _Reading(Spread(*np.zeros((3, 3))), np.zeros((3, 3)), 0)
        self._readings, self._weights = ([], []) if self.rounds else ([nothing], [1.0])

    @property
    def shots(self) -> int:
        """Those spent so far."""
        return sum(reading.shots for reading in self._readings)

    @property
    def has_values(self) -> bool:
        """Whether a round has been taken, or none is needed."""
        return bool(self._readings)

    def estimate(self) -> tuple[Estimate, Array]:
        """The values, and the part of their covariance that the outcomes show.

        While some weight is still to be given out, the rounds count by their shots.
        """
        spreads, seen, shots = zip(*self._readings, strict=True)
        weights = (np.array(shots) / sum(shots)).tolist() if self._unassigned else self._weights
        covariance = np.tensordot(np.square(weights), seen, 1)
        spread = weighted_spread(spreads, weights)
        return make_estimate(spread, self._observables, self.shots, covariance.copy), covariance

    def missing(self, total: float) -> float:
        """How many more shots make the estimate as precise as such a total would."""
        if not self.rounds or not self._unassigned:
            return 0.0
        used = sum(w * w / own.shots for w, own in zip(self._weights, self._readings, strict=True))
        needed = self._unassigned**2 / max(1 / total - used, self._unassigned / total / 4)
        return max(needed, 1.0)

    def add(self, sample: Sample, part: float, target: float) -> None:
        """Take in a round, with a part of the weight that is left, on the way to an error."""
        assert self.rounds is not None
        self.rounds.summary(sample, np.array([target, np.inf, np.inf]))
        is_top_up = not self._unassigned
        self._weights.append(self._unassigned * part)
        self._readings.append(_Reading(sample.spread, sample.seen_covariance, sample.shots))
        if is_top_up:  # The variance was misjudged. Only here do weights depend on their own shots.
            self._weights = [reading.shots / self.shots for reading in self._readings]

    @property
    def _unassigned(self) -> float:
        left = 1 - sum(self._weights)
        return left if left > 1e-9 else 0.0


def take_round(meters: Sequence[Meter], shots: Array, parts: Array, targets: Array) -> None:
    """So many shots on each state, with such parts of their weights, on the way to such errors."""
    tasks = {k: m.rounds.task(int(shots[k])) for k, m in enumerate(meters) if m.rounds and shots[k]}
    places = list(tasks)
    for start in range(0, len(places), _POINTS_A_JOB):
        job = places[start : start + _POINTS_A_JOB]
        for k, (sample,) in zip(
            job, meters[0].engine.measure([tasks[k] for k in job]), strict=True
        ):
            meters[k].add(sample, parts[k], targets[k])


def take_part(
    meters: Sequence[Meter], missing: Array, part: float, targets: Array, left: int
) -> bool:
    """A round with a part of the shots that each state lacks. False if there is none to take."""
    least = np.array([meter.least for meter in meters]) * (missing > 0)
    if not 0 < least.sum() <= left:
        return False
    missing = np.maximum(missing * min(1, left / missing.sum()), least) * (least > 0)
    # What a round leaves must be worth another.
    is_last = (1 - part) * missing < least
    wanted = np.where(is_last, _LAST_MARGIN * missing, np.maximum(part * missing, least))
    beyond = np.cumsum(wanted - least)
    beyond *= min(1, (left - least.sum()) / (beyond[-1] or 1))
    shots = least + np.diff(beyond.astype(int), prepend=0)
    take_round(meters, shots, np.where(is_last, 1, shots / missing.clip(1)), targets)
    return True

"""The shots on each point's final state, in rounds that hold all points."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pennylane_ht.core.jit import Array
from pennylane_ht.estimation.error_bars import Sample, Spread, make_estimate, weighted_spread
from pennylane_ht.estimation.estimate import Estimate
from pennylane_ht.estimation.rounds import Round, run_rounds
from pennylane_ht.measuring.batch import Task
from pennylane_ht.measuring.precision import Rounds
from pennylane_ht.measuring.run import Engine
from pennylane_ht.scanning.pooling import ENERGY, Allocation

_POINTS_A_JOB = 16  # Their outcomes are in memory together.


class Reading(NamedTuple):
    """What is kept of some shots on one state: a few numbers for each of its three values."""

    spread: Spread
    seen: Array
    shots: int
    skew: float = 0.0

    @classmethod
    def weighted(cls, readings: Sequence["Reading"], weights: Sequence[float]) -> "Reading":
        """Independent ones together, with weights that add up to 1."""
        spread = weighted_spread([own.spread for own in readings], weights)
        seen = np.tensordot(np.square(weights), [own.seen for own in readings], 1)
        return cls(spread, seen, sum(own.shots for own in readings))


class Meter:
    """Measures the three values of one state.

    Attributes:
        reading: That of all the shots so far.
    """

    def __init__(self, engine: Engine, task: Task) -> None:
        self.engine, self._observables = engine, task.observables
        self.rounds = Rounds(engine, task) if len(task.observables) else None
        nothing = Reading(Spread(*np.zeros((3, 3))), np.zeros((3, 3)), 0)
        self.reading: Reading | None = None if self.rounds else nothing

    @property
    def shots(self) -> int:
        """Those spent so far."""
        return 0 if self.reading is None else self.reading.shots

    @property
    def least(self) -> int:
        """The fewest that are worth a round."""
        return 0 if self.rounds is None else self.rounds.smallest

    @property
    def estimate(self) -> Estimate:
        """The three values with their covariance."""
        assert self.reading is not None
        spread, seen, shots, _ = self.reading
        return make_estimate(spread, self._observables, shots, seen.copy)

    def add(self, sample: Sample, target: float) -> Reading:
        """Take in a round, on the way to a standard error of the energy."""
        assert self.rounds is not None
        skew = self.rounds.summary(sample, np.array([target, np.inf, np.inf])).skews[ENERGY]
        new = Reading(sample.spread, sample.seen_covariance, sample.shots, skew * target)
        if self.reading is None:
            self.reading = new
        else:
            shots = np.array([self.shots, new.shots])
            self.reading = Reading.weighted([self.reading, new], shots / shots.sum())
        return new


def take_round(meters: Sequence[Meter], shots: Array, targets: Array) -> list[Reading | None]:
    """So many shots on each state. Those that get none, or need none, have no new reading."""
    found: list[Reading | None] = [None] * len(meters)
    tasks = [
        (k, m.rounds.task(int(shots[k]))) for k, m in enumerate(meters) if m.rounds and shots[k]
    ]
    for start in range(0, len(tasks), _POINTS_A_JOB):
        places, own = zip(*tasks[start : start + _POINTS_A_JOB], strict=True)
        for k, (sample,) in zip(places, meters[0].engine.measure(own), strict=True):
            found[k] = meters[k].add(sample, targets[k])
    return found


def measure_to_targets(meters: Sequence[Meter], plan: Callable[[], Allocation], left: int) -> None:
    """Go on from each state's first round, until the pooled energies meet their targets.

    The shares and the weight of a round are fixed before it runs, so each point's own estimate is
    unbiased.
    """
    least = np.array([meter.least for meter in meters])
    if not least.any():
        return
    first = [meter.reading for meter in meters if meter.reading is not None]
    rounds = [first]

    def take(shots: int) -> Round:
        planned = plan()
        counts = _shared(shots, planned.shots * (least > 0), least)
        found = take_round(meters, counts, planned.own_errors)
        rounds.append([new or constant for new, constant in zip(found, first, strict=True)])
        return _pooled_round(planned.weights, rounds[-1])

    pilot = _pooled_round(plan().weights, first)
    weights = run_rounds(take, int(least.sum()), pilot.shots + left, pilot)
    for meter, own in zip(meters, zip(*rounds, strict=True), strict=True):
        meter.reading = Reading.weighted(own, weights)


def top_up(meters: Sequence[Meter], planned: Allocation, left: int) -> bool:
    """A round for each state that lacks shots. False if none does, or those are not left."""
    missing = planned.shots - [meter.shots for meter in meters]
    least = np.array([meter.least for meter in meters]) * (missing > 0)
    if not 0 < least.sum() <= left:
        return False
    wanted = np.maximum(missing, least) * (least > 0)
    take_round(meters, _shared(min(int(wanted.sum()), left), wanted, least), planned.own_errors)
    return True


def _shared(total: int, shares: Array, least: Array) -> Array:
    """Whole shots near some shares of a total, which must cover the least of each."""
    beyond = (total * shares / shares.sum() - least).clip(0)
    ends = np.cumsum(beyond) / (beyond.sum() or 1) * (total - least.sum())
    return least + np.diff(np.round(ends), prepend=0).astype(int)


def _pooled_round(weights: Array, readings: Sequence[Reading]) -> Round:
    means, _, steps = np.array([own.spread for own in readings]).transpose(1, 0, 2)
    seen = np.einsum("ijr,jrs,ijs->i", weights, [own.seen for own in readings], weights)
    # Each point may have missed rare outcomes of its own.
    steps = np.linalg.norm(np.sum(np.abs(weights) * steps, axis=2), axis=1)
    skews = (np.abs(weights[:, :, ENERGY]) * [own.skew for own in readings]).max(axis=1)
    spread = Spread(np.tensordot(weights, means), np.sqrt(seen.clip(0)), steps)
    return Round(sum(own.shots for own in readings), spread, skews)

"""The shots for a scan's energies: a few rounds, shared among the points for the pooled errors."""

from functools import cached_property

import numpy as np

from pennylane_ht.core.jit import Array
from pennylane_ht.optimisation.run import BUDGET_ENDED, energy_target
from pennylane_ht.scanning.descents import Descents
from pennylane_ht.scanning.link_errors import pooling_of
from pennylane_ht.scanning.meter import Meter, take_round
from pennylane_ht.scanning.pooling import Pooling

_FIRST_PART, _LATER_PARTS = 0.07, (0.7, 1.0)  # Of the missing shots, round by round.
_LAST_MARGIN = 1.08  # A point's last round takes this many times the missing shots.
_MOST_TOP_UPS = 6
_TOP_UP_AIM = 0.99  # Of the targets, so that one is usually enough.
_TOP_UP_FLOOR = 0.5  # If all points sat at their floor, the prices would tell nothing.


def measure_energies(descents: Descents) -> str:
    """Bring the pooled errors down. Name the cause, in case they stay too large."""
    if not any(point.solution for point in descents.points):
        return BUDGET_ENDED
    first = _Round(descents)
    if (missing := first.missing()).any():
        # The variances are still rough, so each point must allow for a larger share.
        safe = np.maximum(np.sqrt(missing * missing.max()), missing.mean()) * (missing > 0)
        first.take(safe, _FIRST_PART * missing.sum() / safe.sum())
    for part in _LATER_PARTS:
        later = _Round(descents)
        later.take(later.missing(), part)
    for _ in range(_MOST_TOP_UPS):
        descents.redo_measured()
        top_up = _Round(descents, _TOP_UP_AIM, _TOP_UP_FLOOR)
        if not top_up.take(top_up.shortfall(), 1.0):
            return BUDGET_ENDED
    return f"{_MOST_TOP_UPS} further rounds have not brought its error bar down"


class _Round:
    """One round, planned from all shots so far."""

    def __init__(self, descents: Descents, aim: float = 1.0, floor: float = 1.0) -> None:
        solutions = [point.solution for point in descents.points if point.solution]
        heights = [solution.remaining for solution in solutions]
        self._meters, self._left = [solution.meter for solution in solutions], descents.left
        self._targets = np.hypot([energy_target(h, descents.error) for h in heights], heights)
        self._now, self._aim, self._floor = pooling_of(descents.points, descents.error), aim, floor

    @cached_property
    def _planned(self) -> Pooling:
        most = self._now.shots.sum() + self._left
        return self._now.for_targets(self._aim * self._targets, most, self._floor)

    def missing(self) -> Array:
        """The shots that each point needs for the weight that it has left."""
        return np.array(list(map(Meter.missing, self._meters, self._planned.shots)))

    def shortfall(self) -> Array:
        """Those that each still needs after all weight has been given out."""
        is_short = self._now.covariance.diagonal() > self._targets**2
        if not is_short.any():
            return np.zeros(len(is_short))
        return np.maximum(self._planned.shots - self._now.shots, is_short)

    def take(self, missing: Array, part: float) -> bool:
        """Take a part of some shots. False if there are none, or too few are left."""
        least = np.array([meter.least for meter in self._meters]) * (missing > 0)
        if not 0 < least.sum() <= self._left:
            return False
        missing = np.maximum(missing * min(1, self._left / missing.sum()), least) * (least > 0)
        is_last = (1 - part) * missing < least  # What a round leaves must be worth another.
        wanted = np.where(is_last, _LAST_MARGIN * missing, np.maximum(part * missing, least))
        beyond = np.cumsum(wanted - least)
        beyond *= min(1, (self._left - least.sum()) / (beyond[-1] or 1))
        shots = least + np.diff(beyond.astype(int), prepend=0)
        parts = np.where(is_last, 1, shots / missing.clip(1))
        errors = np.maximum(self._planned.unpooled_errors, self._targets)
        take_round(self._meters, shots.tolist(), parts.tolist(), errors.tolist())
        return True

"""How many shots to take in each round of a measurement that must reach a given error.

Pooling all shots and stopping once the error looks small is biased, because a sample that misses
rare outcomes has both a wrong mean and a small spread. So the estimate is sum_k w_k E_k over the
rounds' own estimates E_k, where each weight is fixed before its round runs and the weights add up
to 1. Its error is then a sum of terms that each have mean zero, given the earlier ones.

With weight R still to give out, room B left in the target variance, and variance v for one shot,
R^2 v / B more shots are needed. A round takes a part of them, and the same part of R. The
floor of ``error_bars`` applies to the weighted whole, whose step is the largest weighted one.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pennylane_ht.core.jit import Array
from pennylane_ht.estimation.error_bars import SEEN_PART, UNSEEN_OUTCOMES, Spread, weighted_spread

# A round may be this many times larger than all earlier ones together.
_GROWTH = 20
# The part of the missing shots to take next, while the variance is roughly known and once it is
# well known. Each leaves room for the variance to be larger than it seemed.
_CAUTIOUS_PART, _CONFIDENT_PART = 0.3, 0.6
# The variance counts as well known once this many shots were taken for each that is missing.
_WELL_KNOWN = 0.25
# The last round starts once the missing shots are at most this part of those taken.
_LAST_PART = 0.6
# The last round takes this many times the missing shots, so that it seldom falls short.
_MARGIN = 1.1
# How many standard deviations of a measured variance are allowed for.
_SIGMAS = 1.7
# Rare outcomes are taken to be as large as those seen, and at least this part of the largest step.
_LEAST_STEP = 0.15
# The weights are given up once they need this many times the shots of plain pooling.
_WORST_WASTE = 4


class Round(NamedTuple):
    """What one round showed of each observable, in units of its target error.

    A skew is the third moment over the variance. For one kind of rare outcome, that is its step.
    """

    shots: int
    spread: Spread
    skews: Array


def run_rounds(take: Callable[[int], Round], smallest: int, budget: int) -> list[float]:
    """Take rounds until the errors are within their targets, and return each round's weight.

    Args:
        take: Runs a round. It may round the shots down, but by less than ``smallest``.
        smallest: The fewest shots that are worth a round.
        budget: The most shots to spend.
    """
    rounds = [take(budget if budget < 2 * smallest else smallest)]
    # Nothing is known yet, and this weight is safe even if the whole budget is needed.
    weights, unassigned = [rounds[0].shots / budget], 1 - rounds[0].shots / budget
    while True:
        spent, latest = sum(done.shots for done in rounds), rounds[-1]
        whole = weighted_spread([done.spread for done in rounds], weights)
        left = budget - spent
        if not unassigned and (whole.errors <= 1).all():
            return weights
        if left < smallest:
            return [weight / sum(weights) for weight in weights]
        total = _shots_needed(latest, spent, 1, Spread(*np.zeros_like(whole)))
        missing = _shots_needed(latest, spent, unassigned, whole)
        if missing > _WORST_WASTE * max(total, smallest) and (total < budget or not unassigned):
            # The variance was badly misjudged. Only here do weights depend on their own shots.
            missing = min(max(total - spent, smallest, spent / _GROWTH), left)
            weights = [done.shots / (spent + missing) for done in rounds]
            unassigned = missing / (spent + missing)
        shots, part = _next_round(min(missing, left), spent, smallest, left)
        rounds.append(take(shots))
        weights.append(unassigned * part)
        unassigned *= 1 - part


def _shots_needed(latest: Round, spent: int, weight: float, earlier: Spread) -> float:
    """How many new shots of this weight meet the targets, even if rare outcomes turn up.

    The square root of a count of rare outcomes is uncertain by 1/2. So n shots leave the standard
    deviation s of one shot uncertain by d / (2 sqrt(n)), where d is the size of such an outcome.
    This applies both to the shots so far and to the new ones.
    """
    room = np.minimum(1, (1 - UNSEEN_OUTCOMES * earlier.steps**2) / SEEN_PART) - earlier.seen**2
    if not weight or (room <= 0).any():
        return math.inf
    step = weight * latest.shots * latest.spread.steps
    doubt = _SIGMAS * np.maximum(weight * latest.shots * latest.skews, _LEAST_STEP * step) / 2
    deviation = weight * np.sqrt(latest.shots) * latest.spread.seen + doubt / np.sqrt(spent)
    # The first keeps (deviation + doubt / sqrt(n))^2 / n within the room, the second the floor.
    for_variance = _root(np.sqrt(room), deviation, doubt) ** 2
    floor_room = 1 - SEEN_PART * earlier.seen**2
    for_floor = _root(floor_room, SEEN_PART * deviation**2, UNSEEN_OUTCOMES * step**2)
    return float(np.maximum(for_variance, for_floor).max())


def _root(a: Array, b: Array, c: Array) -> Array:
    """The positive x with a = b / x + c / x^2."""
    return (b + np.sqrt(b**2 + 4 * a * c)) / (2 * a)


def _next_round(missing: float, spent: int, smallest: int, left: int) -> tuple[int, float]:
    """The shots of the next round, and its part of the weight that is left."""
    part = _CONFIDENT_PART if spent >= _WELL_KNOWN * missing else _CAUTIOUS_PART
    shots = max(int(min(part * missing, _GROWTH * spent)), smallest)
    if missing <= _LAST_PART * spent or missing - shots < smallest:
        return min(max(math.ceil(_MARGIN * missing), smallest), left), 1.0
    return shots, shots / missing

"""Unequal shots for the circuits of a batch, as equal lots within the limits of a provider's jobs.

A job takes one number of shots, so a circuit that needs more is repeated. If circuit g should get
s_g shots and gets t_g, the variance of an estimate for which the s_g were optimal grows by the
factor sum(s_g^2 / t_g) / sum(s_g). Its mean does not change, because each circuit's outcomes are
averaged apart, and the t_g are fixed before any is seen.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pennylane.exceptions import DeviceError

from pennylane_ht.core.jit import Array
from pennylane_ht.planning.shots import whole_shots

_TOLERATED_GROWTH = 1.06  # Without prices, a further job is added beyond this factor.
# In units of growth: a repeat of every circuit, which takes time to compile and to simulate, and a
# total that is not spent to the last shot.
_COST_OF_REPEATS, _COST_OF_A_REMAINDER = 0.003, 0.02
_LEAST_SPENT = 0.97  # A job is not saved by dropping more of the shots than this leaves.
_LOT_SIZES_TRIED = 32
_LARGEST_DIVISOR_TRIED = 100_000


@dataclass(frozen=True)
class ShotLimits:
    """The range of shots in a lot, and the most circuits and the range of shots in a job.

    Attributes:
        step: A lot is a multiple of this, unless it is smaller.
        most_repeated: The most shots in a lot of which a circuit gets several.
        relaxed: The limits for a batch that cannot keep these, at some loss.
    """

    least: int = 1
    most: float = math.inf
    job_circuits: float = 1
    job_least: int = 1
    job_most: float = math.inf
    step: int = 1
    most_repeated: float = math.inf
    relaxed: "ShotLimits | None" = None

    @property
    def largest(self) -> float:
        """The most shots in one lot."""
        return min(self.most, self.job_most)

    def rounded(self, lot: int) -> int:
        """Down to a multiple of the step."""
        return lot - lot % self.step or lot


class Lot(NamedTuple):
    """One job: circuits by their index, each of which runs ``shots`` as often as it repeats."""

    circuits: list[int]
    repeats: list[int]
    shots: int


class Fees(NamedTuple):
    """The prices of a job and of each circuit in it, counted in shots."""

    job: float
    circuit: float


def planned_lot(total: int, fewest: int, count: int, limits: ShotLimits) -> int:
    """The lot of which about ``count`` make up a total, and at least the ``fewest`` do."""
    if total < fewest * limits.least and limits.relaxed is not None:
        return planned_lot(total, fewest, count, limits.relaxed)
    if limits.job_circuits == 1:
        return limits.least
    if limits.job_circuits < math.inf:  # Further circuits cost nothing until the job is full.
        count = max(count, int(limits.job_circuits))
    largest = min(total / count, limits.largest, limits.most_repeated)
    first = limits.rounded(max(int(largest), limits.least))
    sizes = range(first, max(first // 2, limits.least - 1), -1)[:_LARGEST_DIVISOR_TRIED]
    return next((lot for lot in sizes if total % lot == 0 and lot == limits.rounded(lot)), first)


def equal_lots(
    shots: Sequence[int], exact: Sequence[bool], limits: ShotLimits, fees: Fees | None = None
) -> list[Lot]:
    """Jobs that give the ``exact`` circuits just their shots, and the others about theirs.

    Raises:
        DeviceError: If no jobs keep the limits without taking more shots in all.
    """
    wanted, fixed = np.array(shots, np.int64), np.array(exact, bool)
    try:
        if limits.job_circuits == 1:
            return _one_circuit_each(wanted, fixed, limits)
        return _several_circuits_each(wanted, fixed, limits, fees)
    except DeviceError:
        if limits.relaxed is None:
            raise
        return equal_lots(shots, exact, limits.relaxed, fees)


def _one_circuit_each(wanted: Array, fixed: Array, limits: ShotLimits) -> list[Lot]:
    """Too few shots are raised at the others' cost, and too many are split."""
    free, least = ~fixed, limits.least
    if (wanted[fixed] < least).any() or wanted[free].sum() < free.sum() * least:
        raise _too_few(wanted, least)
    if (wanted[free] < least).any():
        wanted[free] = whole_shots(wanted[free], int(wanted[free].sum()), least)
    jobs = []
    for index, total in enumerate(wanted.tolist()):
        count = _parts(total, limits.largest)
        if total < count * least:  # A narrow range has totals that no jobs add up to.
            if fixed[index]:
                raise _too_few(wanted, least)
            count -= 1
            total = count * int(limits.largest)
        jobs += [Lot([index], [1], (total + part) // count) for part in range(count)]
    return jobs


class _Choice(NamedTuple):
    """Some jobs, with the sum of s^2 / t and their fees, both counted in shots."""

    jobs: list[Lot]
    cost: float


def _several_circuits_each(
    wanted: Array, fixed: Array, limits: ShotLimits, fees: Fees | None
) -> list[Lot]:
    if not fixed.any():
        return _in_groups(np.arange(len(wanted)), wanted, limits, fees)
    together = _best_lot(np.arange(len(wanted)), wanted, fixed, limits, fees)
    parts = [np.flatnonzero(fixed & (wanted == total)) for total in np.unique(wanted[fixed])]
    apart = [_best_lot(part, wanted, fixed, limits, fees) for part in parts]
    try:
        if not all(apart):
            raise _too_few(wanted[fixed], max(limits.least, limits.job_least))
        jobs = [job for choice in apart if choice for job in choice.jobs]
        jobs += _in_groups(np.flatnonzero(~fixed), wanted, limits, fees)
    except DeviceError:
        if together is None:
            raise
        return together.jobs
    # Totals without a common divisor would be cut into single shots.
    is_cheap = together is not None and together.cost <= 2 * wanted.sum()
    return together.jobs if together and is_cheap and len(together.jobs) < len(jobs) else jobs


def _in_groups(indices: Array, wanted: Array, limits: ShotLimits, fees: Fees | None) -> list[Lot]:
    """Circuits with similar shots share a job, so that those with few get small lots."""
    if not len(indices):
        return []
    order, free = indices[np.argsort(wanted[indices], kind="stable")], np.zeros(len(wanted), bool)
    groups, best = _parts(len(order), limits.job_circuits), None
    while groups <= len(order):
        parts = np.array_split(order, groups)
        found = [own for p in parts if (own := _best_lot(np.sort(p), wanted, free, limits, fees))]
        if len(found) == groups:
            cost = sum(own.cost for own in found)
            if best is None or cost < best.cost:
                best = _Choice([job for own in found for job in own.jobs], cost)
            elif fees is not None:
                break
        elif best is not None:
            break
        is_close = best is not None and best.cost <= _TOLERATED_GROWTH * wanted[order].sum()
        if limits.job_circuits == math.inf or (is_close and fees is None):
            break
        groups += 1 + groups // 8
    # The smallest circuits may not fill a job on their own, and then all must share one lot.
    best = best or _best_lot(indices, wanted, free, limits, fees)
    if best is None:
        raise _too_few(wanted[order], max(limits.least, _parts(limits.job_least, len(order))))
    return best.jobs


def _best_lot(
    indices: Array, wanted: Array, fixed: Array, limits: ShotLimits, fees: Fees | None
) -> _Choice | None:
    """The best way to give some circuits one size of lot, in as few jobs as that allows."""
    wanted, free = wanted[indices], ~fixed[indices]
    total, options = int(wanted.sum()), []
    for lot in _lot_sizes(wanted, free, limits):
        repeats = wanted // lot
        repeats[free] = whole_shots(wanted[free], int(wanted[free].sum()) // lot)
        count, size = int(repeats.sum()), min(limits.job_circuits, limits.job_most // lot)
        jobs = _parts(count, size if size < math.inf else limits.job_circuits)
        if count * lot > total or count // jobs * lot < limits.job_least:
            continue
        if lot > limits.most_repeated and repeats.max() > 1:
            continue
        cost = float(np.sum(wanted / (repeats * lot) * wanted))
        cost += 0 if fees is None else fees.job * jobs + fees.circuit * count
        bulk = _COST_OF_REPEATS * count / len(wanted) * (limits.job_circuits == math.inf)
        rank = cost + total * (bulk + _COST_OF_A_REMAINDER * (count * lot < total))
        is_short = count * lot < _LEAST_SPENT * total
        options.append((is_short, jobs, rank, -lot, cost + total * bulk, repeats))
    if not options:
        return None
    _, jobs, _, lot, cost, repeats = min(options, key=lambda option: option[:4])
    ends, cuts = np.cumsum(repeats), np.arange(jobs + 1) * repeats.sum() // jobs
    rows = np.diff(np.clip(ends, cuts[:-1, None], cuts[1:, None]), prepend=cuts[:-1, None])
    return _Choice(
        [Lot(indices[row > 0].tolist(), row[row > 0].tolist(), -lot) for row in rows], cost
    )


def _lot_sizes(wanted: Array, free: Array, limits: ShotLimits) -> list[int]:
    """Those that are worth trying. Each divides the shots of the circuits that are not free."""
    largest = int(min(limits.largest, wanted[free].mean() if free.any() else wanted.min()))
    common = int(np.gcd.reduce(wanted[~free]))
    sizes = set(_divisors(common or int(wanted.sum()))) | set(_divisors(int(np.gcd.reduce(wanted))))
    if not common and (largest_repeated := min(largest, limits.most_repeated)) >= limits.least:
        smallest = max(limits.least, largest_repeated / max(min(limits.job_circuits, 1000), 2))
        spread = np.geomspace(smallest, largest_repeated, _LOT_SIZES_TRIED)
        sizes |= {*(spread + 1e-6).astype(int).tolist()}
        sizes = set(map(limits.rounded, sizes))
    return [lot for lot in sizes if limits.least <= lot <= largest and lot == limits.rounded(lot)]


def _divisors(number: int) -> list[int]:
    trials = np.arange(1, min(math.isqrt(number), _LARGEST_DIVISOR_TRIED) + 1)
    small = trials[number % trials == 0]
    return [*small.tolist(), *(number // small).tolist()]


def _parts(count: int, size: float) -> int:
    return max(math.ceil(count / size), 1)


def _too_few(shots: Array, least: int) -> DeviceError:
    return DeviceError(
        f"{len(shots)} circuits with {shots.sum()} shots in all do not fit the device's limits, "
        f"which ask for at least {least} shots for each. Nothing was submitted. Use more shots, "
        "or fewer circuits with max_circuits="
    )

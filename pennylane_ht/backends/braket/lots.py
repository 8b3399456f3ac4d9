"""Unequal shots for the circuits of a batch, within the limits of Braket's tasks.

If circuit g should get s_g shots and gets t_g, the variance of an estimate for which the s_g were
optimal grows by the factor sum(s_g^2 / t_g) / sum(s_g). Its mean does not change, because each
circuit's outcomes are averaged apart, and the t_g are fixed before any is seen.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from pennylane.exceptions import DeviceError

from pennylane_ht.core.jit import Array
from pennylane_ht.planning.shots import whole_shots

_TOLERATED_GROWTH = 1.25  # Beyond this factor, the fee for a further task costs less than shots.
_NEGLIGIBLE_GROWTH = 1.02  # Within this factor, spending the exact total matters more.
_LOT_SIZES_TRIED = 48


@dataclass(frozen=True)
class ShotLimits:
    """The range of shots for a circuit, and the most circuits and range of shots for a task."""

    least: int
    most: int
    task_circuits: int = 1
    task_least: int = 1
    task_most: float = math.inf


@dataclass(frozen=True)
class Task:
    """The circuits of one task, by index and with repeats. Each entry runs ``lot`` shots."""

    circuits: list[int]
    lot: int


def single_circuit_tasks(
    shots: Sequence[int], exact: Sequence[bool], limits: ShotLimits
) -> list[Task]:
    """Tasks of one circuit. Too few shots are raised at the others' cost, and too many split."""
    wanted, free = np.array(shots, np.int64), ~np.array(exact, bool)
    if (wanted[~free] < limits.least).any() or wanted[free].sum() < free.sum() * limits.least:
        raise _too_few(wanted, limits.least)
    if (wanted[free] < limits.least).any():
        wanted[free] = whole_shots(wanted[free], int(wanted[free].sum()), limits.least)
    tasks = []
    for index, total in enumerate(wanted.tolist()):
        count = -(-total // limits.most)
        if total < count * limits.least:  # A narrow range has totals that no tasks add up to.
            if exact[index]:
                raise _too_few(wanted, limits.least)
            count -= 1
            total = count * limits.most
        tasks += [Task([index], (total + part) // count) for part in range(count)]
    return tasks


def multi_circuit_tasks(
    shots: Sequence[int], exact: Sequence[bool], limits: ShotLimits, one_lot: bool = False
) -> list[Task]:
    """The fewest tasks of several circuits that keep the variance near that of the wanted shots.

    Circuits with similar shots share a task, so that those with few get small lots. With
    ``one_lot``, all circuits that may be rounded share one size.
    """
    wanted, fixed = np.array(shots, np.int64), np.array(exact, bool)
    result = []
    for total in np.unique(wanted[fixed]).tolist():
        indices = np.flatnonzero(fixed & (wanted == total))
        counts = range(-(-total // _largest_lot(limits)), total // limits.least + 1)
        count = next((count for count in counts if total % count == 0), 0)
        cut = _pack(np.repeat(indices, count), total // count, limits) if count else None
        if cut is None:
            raise _too_few(wanted[indices], max(limits.least, limits.task_least))
        result += cut
    order = np.flatnonzero(~fixed)[np.argsort(wanted[~fixed], kind="stable")]
    if not len(order):
        return result
    best: tuple[float, list[Task]] | None = None
    groups = 1 if one_lot else -(-len(order) // limits.task_circuits)
    while groups <= len(order):
        fits = [_equal_lots(part, wanted[part], limits) for part in np.array_split(order, groups)]
        if all(fits):
            growth = sum(fit[0] for fit in fits if fit) / wanted[order].sum()
            if best is None or growth < best[0]:
                best = growth, [task for fit in fits if fit for task in fit[1]]
        elif best is not None:
            break
        if best is not None and (one_lot or best[0] <= _TOLERATED_GROWTH):
            break
        groups += 1 + groups // 8
    if best is None:
        # The smallest circuits cannot fill a task on their own, so all must share one lot size.
        best = _equal_lots(order, wanted[order], limits)
    if best is None:
        raise _too_few(wanted[order], max(limits.least, -(-limits.task_least // len(order))))
    return result + best[1]


def _equal_lots(
    indices: Array, wanted: Array, limits: ShotLimits
) -> tuple[float, list[Task]] | None:
    """The sum of s^2 / t and the tasks for the best lot size, or None if there is none."""
    total, largest = int(wanted.sum()), _largest_lot(limits)
    fewest = max(len(wanted), -(-total // largest))
    tasks = max(-(-fewest // limits.task_circuits), math.ceil(total / limits.task_most))
    most = min(tasks * limits.task_circuits, total // limits.least)
    if most < fewest:
        return None
    counts = {*np.linspace(fewest, most, _LOT_SIZES_TRIED).astype(int).tolist()}
    counts.add(total // math.gcd(*wanted.tolist()))  # This many would need no rounding at all.
    options = []
    for count in sorted(count for count in counts if fewest <= count <= most):
        lot, repeats = total // count, whole_shots(wanted, count)
        if (cut := _pack(np.repeat(indices, repeats), lot, limits)) is not None:
            options.append((float(np.sum(wanted / (repeats * lot) * wanted)), lot * count, cut))
    if not options:
        return None
    lowest = min(cost for cost, _, _ in options)
    near = [option for option in options if option[0] <= lowest * _NEGLIGIBLE_GROWTH]
    cost, _, cut = min(near, key=lambda option: (len(option[2]), -option[1], option[0]))
    return cost, cut


def _largest_lot(limits: ShotLimits) -> int:
    return int(min(limits.most, limits.task_most))


def _pack(circuits: Array, lot: int, limits: ShotLimits) -> list[Task] | None:
    """The fewest tasks of about equal size, or None if one would be too small."""
    size = int(min(limits.task_circuits, limits.task_most / lot))
    parts = np.array_split(circuits, -(-len(circuits) // size))
    if len(parts[-1]) * lot < limits.task_least:
        return None
    return [Task(part.tolist(), lot) for part in parts]


def _too_few(shots: Array, least: int) -> DeviceError:
    return DeviceError(
        f"{len(shots)} circuits with {shots.sum()} shots in all do not fit the device's limits, "
        f"which ask for at least {least} shots for each. Nothing was submitted. Use more shots, "
        "or fewer circuits with max_circuits="
    )

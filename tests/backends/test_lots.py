"""Shots are fitted to any limits, or refused, and never exceed what was asked for."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pennylane.exceptions import DeviceError
from pennylane_ht.backends.braket.lots import ShotLimits, multi_circuit_tasks, single_circuit_tasks

SHOTS = st.lists(st.integers(1, 30_000), min_size=1, max_size=40)


def received(tasks, count):
    shots = np.zeros(count, int)
    for task in tasks:
        np.add.at(shots, task.circuits, task.lot)
    return shots


@given(SHOTS, st.integers(1, 300), st.integers(600, 5000))
def test_single_circuit_tasks_are_in_range_and_keep_the_total(shots, least, most):
    limits, free = ShotLimits(least, most), [False] * len(shots)
    if sum(shots) < least * len(shots):
        with pytest.raises(DeviceError, match="Nothing was submitted"):
            single_circuit_tasks(shots, free, limits)
        return
    tasks = single_circuit_tasks(shots, free, limits)
    assert all(least <= task.lot <= most for task in tasks)
    assert received(tasks, len(shots)).sum() == sum(shots)
    assert received(tasks, len(shots)).all()


@pytest.mark.slow
@given(SHOTS, st.integers(1, 10), st.integers(1, 120), st.integers(2000, 200_000), st.booleans())
def test_multi_circuit_tasks_keep_every_limit(shots, least, size, most, one_lot):
    shots = [least * count for count in shots]
    tasks = multi_circuit_tasks(
        shots, [False] * len(shots), ShotLimits(least, 20_000, size, 1, most), one_lot
    )
    for task in tasks:
        assert least <= task.lot <= 20_000
        assert len(task.circuits) <= size and task.lot * len(task.circuits) <= most
    got = received(tasks, len(shots))
    assert got.all() and 0.97 * sum(shots) - len(shots) <= got.sum() <= sum(shots)
    assert one_lot or np.sum(np.square(shots) / got) <= 1.25 * sum(shots)


def test_a_few_circuits_fill_one_task_with_the_exact_total():
    tasks = multi_circuit_tasks(
        [8332, 1667, 1], [False] * 3, ShotLimits(1, 20_000, 100, 1, 200_000)
    )
    assert len(tasks) == 1
    assert received(tasks, 3).sum() == 10_000


def test_samples_get_just_their_shots():
    shots, exact = [4001, 700, 900, 50], [True, True, False, False]
    assert list(received(single_circuit_tasks(shots, exact, ShotLimits(100, 2000)), 4)) == [
        4001,
        700,
        850,
        100,
    ]
    assert list(received(multi_circuit_tasks(shots, exact, ShotLimits(1, 5000, 100)), 4)[:2]) == [
        4001,
        700,
    ]
    for fit in (single_circuit_tasks, multi_circuit_tasks):
        with pytest.raises(DeviceError, match="at least 100 shots"):
            fit([50, 5000], [True, False], ShotLimits(100, 2000, 10))


def test_a_least_total_is_kept():
    limits = ShotLimits(1, 20_000, 4, 500, 200_000)
    tasks = multi_circuit_tasks([5, 5, 5, 5, 9000], [False] * 5, limits)
    assert all(task.lot * len(task.circuits) >= 500 for task in tasks)
    with pytest.raises(DeviceError, match="do not fit"):
        multi_circuit_tasks([100, 100], [False] * 2, limits)

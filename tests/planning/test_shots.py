"""Sharing a gradient's shots, against a search through every way of sharing them."""

from itertools import product

import numpy as np
import pytest

from pennylane_ht.measuring.gradients import gradient_budget
from pennylane_ht.planning.shots import whole_shots


@pytest.mark.parametrize("seed", range(10))
def test_shares_are_nearly_the_best_that_keep_the_floors(seed):
    rng = np.random.default_rng(seed)
    sizes, floors, total = rng.exponential(size=3) * [1, 1, seed > 1], rng.integers(1, 12, 3), 60
    counts = whole_shots(sizes, total, floors)
    assert counts.sum() == total
    assert (counts >= floors).all()
    ways = np.array([(a, b, total - a - b) for a, b in product(range(total), repeat=2)])
    ways = ways[(ways >= floors).all(axis=1)]
    assert sizes**2 @ (1 / counts) <= 1.01 * (1 / ways @ sizes**2).min()


def test_floors_come_before_the_total():
    assert whole_shots(np.ones(2), 5, np.array([3, 4])).tolist() == [3, 4]


def test_the_forward_pass_is_paid_for_only_from_a_gain():
    assert gradient_budget(np.ones(4), np.full(4, 100), 100) == 400
    assert gradient_budget(np.array([6.0, 6, 1, 1] * 2), np.full(8, 100), 100) == 700
    assert gradient_budget(np.ones(4), np.full(4, 30), 100) == 120

import numpy as np
import pytest

from pennylane_ht.estimation.error_bars import Spread, largest_steps, weighted_spread
from pennylane_ht.estimation.rounds import Round, run_rounds


def measure(chance, target, budget, rng):
    """The error, the reported error and the shots for one word that is -1 with some chance."""
    rounds = []

    def take(shots):
        mean = 1 - 2 * rng.binomial(shots, chance, 1) / shots
        spread = mean, np.sqrt((1 - mean**2) / (shots - 1)), largest_steps(1.0, mean, shots)
        rounds.append(
            Round(shots, Spread(*np.array(spread) / target), 2 * abs(mean) / shots / target)
        )
        return rounds[-1]

    weights = run_rounds(take, 100, budget)
    assert sum(weights) == pytest.approx(1) and len(weights) <= 9
    whole = weighted_spread([done.spread for done in rounds], weights)
    miss = target * whole.means[0] - (1 - 2 * chance)
    return miss, target * whole.errors[0], sum(done.shots for done in rounds)


# With rare outcomes, stopping at the first small error is biased by half a standard error.
# The last case shows so few of them that the floor widens the bars.
@pytest.mark.parametrize(
    ("chance", "target", "most"), [(0.5, 0.01, 0.72), (0.05, 0.03, 0.72), (0.005, 0.01, 0.9)]
)
def test_stopping_causes_no_bias_and_the_bars_cover(chance, target, most):
    rng = np.random.default_rng(0)
    misses, errors, _ = np.array([measure(chance, target, 10**7, rng) for _ in range(1500)]).T
    assert errors.max() <= target
    assert abs(misses.mean()) < 0.08 * target
    assert 0.64 < np.mean(np.abs(misses) < errors) < most


def test_few_shots_are_wasted():
    _, _, shots = measure(0.3, 0.003, 10**9, np.random.default_rng(0))
    assert 1 < shots / (4 * 0.3 * 0.7 / 0.003**2) < 1.15


@pytest.mark.parametrize("budget", [2, 150, 201, 299, 5000])
def test_a_small_budget_is_spent_as_well_as_in_one_round(budget):
    _, error, shots = measure(0.5, 0.001, budget, np.random.default_rng(0))
    assert shots == budget and error < (1.02 if budget > 2 else 1.1) / np.sqrt(budget - 1)


def test_a_variance_that_jumps_is_still_brought_within_the_target():
    rounds = []

    def take(shots):
        variance = 1e4 if len(rounds) < 2 else 1e5
        rounds.append(Round(shots, Spread(*np.sqrt([[0], [variance / shots], [0]])), np.zeros(1)))
        return rounds[-1]

    weights = np.array(run_rounds(take, 100, 10**9))
    assert weights**2 @ [done.spread.seen[0] ** 2 for done in rounds] <= 1
    assert sum(done.shots for done in rounds) < 2e5

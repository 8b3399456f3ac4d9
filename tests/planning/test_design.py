import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pennylane_ht as ht
from pennylane_ht.planning.shots import as_shares, drawn_shots, whole_shots
from tests.oracles import dense, molecule_terms, random_terms
from tests.planning.checks import FixedDraw, ground_state, h4_plan, mean_and_variance, random_state

SIZES = st.lists(st.floats(0, 1e6), min_size=1, max_size=30).map(np.array)


def moments(plan, settings, vector):
    """The mean and variance of an estimate from given settings, from dense matrices."""
    texts, mean, variance = np.array(plan.terms.words.strings()), plan.offset, 0
    for s in settings:
        weights = s.factors * plan.terms.coefficients[s.indices] + s.constants
        own = mean_and_variance(dict(zip(texts[s.indices], weights, strict=True)), vector)
        mean, variance = mean + own[0], variance + own[1] / s.shots
    return mean, variance


@pytest.mark.slow
@given(SIZES, st.integers(0, 10**12))
def test_whole_shots_add_up(sizes, extra):
    shares, shots = as_shares(sizes), len(sizes) + extra
    counts = whole_shots(shares, shots)
    assert counts.sum() == shots
    assert counts.min() >= 1
    assert np.abs(counts - shots * shares).max() <= len(sizes) + 1


@given(SIZES, st.integers(1, 40))
def test_drawn_shots_are_right_on_average(sizes, shots):
    shares = as_shares(sizes)
    draws = np.array([drawn_shots(shares, shots, start) for start in np.arange(200) / 200])
    assert (draws.sum(axis=1) == shots).all()
    assert draws.min() >= 0
    assert np.allclose(draws.mean(axis=0), shots * shares, atol=0.011)


@pytest.mark.slow
@pytest.mark.parametrize("informed", [False, True])
@pytest.mark.parametrize("shots", [None, 33, 47, 100, 1001, 10**9])
def test_settings_add_up_for_any_coefficients(informed, shots):
    plan = h4_plan(informed)
    settings = plan.settings(shots)
    factors, constants = np.zeros((2, len(plan.terms)))
    for setting in settings:
        factors[setting.indices] += setting.factors
        constants[setting.indices] += setting.constants
    assert np.allclose(factors, 1, rtol=0, atol=1e-12)
    assert np.allclose(constants, 0, atol=1e-12)
    assert plan.settings(shots) is settings
    if shots:
        assert all(type(setting.shots) is int and setting.shots > 0 for setting in settings)
        assert sum(setting.shots for setting in settings) == shots


def test_small_budgets_use_fewer_circuits_and_lose_little():
    plan, state = h4_plan(True), ground_state("H4")
    assert len(plan.settings(None)) <= len(plan.settings(35)) < len(plan)
    assert 200 * plan.variance(state, shots=200) < 1.1 * plan.variance(state)
    assert moments(plan, plan.settings(35), state)[1] == pytest.approx(
        plan.variance(state, shots=35)
    )


@pytest.mark.slow
@pytest.mark.parametrize("allocation", ["optimal", "uniform"])
@pytest.mark.parametrize("shots", [1, 2, 4])
def test_a_draw_is_unbiased_and_has_the_stated_variance(allocation, shots):
    rng = np.random.default_rng(1)
    terms, vector = random_terms(rng, 3, 25) | {"ZZZ": 3.0}, random_state(rng, 3)
    plan = ht.plan_measurements(terms, "none", allocation=allocation, reference="010")
    assert plan.needs_draw(shots)
    draws = [plan.settings(shots, FixedDraw((k + 0.5) / 600)) for k in range(600)]
    assert {sum(setting.shots for setting in draw) for draw in draws} == {shots}
    means, variances = np.array([moments(plan, draw, vector) for draw in draws]).T
    assert means.mean() == pytest.approx(np.vdot(vector, dense(terms) @ vector).real, abs=0.03)
    assert means.var() + variances.mean() == pytest.approx(plan.variance(vector, shots=shots), 0.03)


def test_full_gives_every_circuit_all_the_shots():
    plan = ht.plan_measurements({"X": 1.0, "Y": 2.0, "Z": 3.0}, allocation="full")
    assert plan.allocate(1) == [1, 1, 1]
    assert plan.shots_for(0.1) == 1400


@pytest.mark.slow
@pytest.mark.parametrize("error", [1.0, 0.1, 0.0016])
def test_shots_for_an_error_are_enough_and_not_many_more(error):
    plan, state = h4_plan(True), ground_state("H4")
    shots = plan.shots_for(error, state)
    assert moments(plan, plan.settings(shots), state)[1] <= error**2 * (1 + 1e-6)
    fewer = int(0.9 * shots)
    assert plan.needs_draw(fewer) or plan.variance(state, shots=fewer) > error**2


def test_bad_budgets_are_refused():
    plan = ht.plan_measurements(molecule_terms("H2"))
    for shots in (0, -3, 2.5, True, None, 10**16):
        with pytest.raises(ValueError, match="shots"):
            plan.allocate(shots)
    with pytest.raises(ValueError, match="at least 2 shots"):
        plan.allocate(1)
    for error in (0, -1, np.nan, np.inf, "1", 1e-200):
        with pytest.raises(ValueError, match="error"):
            plan.shots_for(error)

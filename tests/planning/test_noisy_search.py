"""Plans that work around noise."""

import numpy as np
import pytest

import pennylane_ht as ht
from pennylane_ht.planning import statistics
from tests.oracles import random_terms
from tests.planning.checks import assert_valid_plan, noisy_cost, random_state

BELL = {"XX": 1.0, "YY": 1.0, "ZZ": 1.0}


def edges_used(plan):
    return {edge for fragment in plan.fragments for edge in fragment.circuit.edges}


@pytest.mark.parametrize("rate", [0.01, 0.37, 0.42, 0.9])
def test_a_cz_is_used_exactly_while_it_pays(rate):
    plan = ht.plan_measurements(BELL, noise=ht.Noise(cz=rate))
    assert plan.variance() == pytest.approx(min(3 / (1 - 16 * rate / 15) ** 2, 9), rel=1e-3)
    assert_valid_plan(plan, BELL)


@pytest.mark.parametrize("reference", [None, "0000"])
def test_each_edge_is_judged_by_its_own_rate(reference):
    terms = {text: 1.0 for pair in BELL for text in (pair + "II", "II" + pair)}
    noise = ht.Noise(cz={(0, 1): 0.001, (1, 2): 0.7, (2, 3): 0.7})
    plan = ht.plan_measurements(
        terms | {p + "II": 9.0 for p in BELL}, noise=noise, reference=reference
    )
    assert edges_used(plan) == {(0, 1)}


def test_a_bad_qubit_is_read_through_a_symmetry():
    plan = ht.plan_measurements({"ZI": 1.0, "XX": 0.0}, noise=ht.Noise({0: 0.3}), symmetries="ZZ")
    assert plan.variance() == pytest.approx(1, rel=1e-3)


def test_shots_follow_the_likelier_misreading():
    terms, noise = {"ZI": 1.0, "XI": 0.1}, ht.Noise(readout=(0.0, 0.2))
    shares = [
        ht.plan_measurements(terms, noise=noise, reference=vector).fragments[0].share
        for vector in ({"0": 1.0}, {"1": 1.0})
    ]
    assert shares[0] < 0.3 < 0.85 < shares[1]


def test_true_takes_the_rates_of_the_connectivity(tmp_path):
    device = ht.Connectivity([(0, 1)], errors={(0, 1): 0.04}, readout_errors={0: (0.01, 0.02)})
    plan = ht.plan_measurements(BELL, device, noise=True)
    assert plan.noise == ht.Noise({0: (0.01, 0.02)}, {(0, 1): 0.05})
    assert "corrected for the noise" in str(plan)
    assert plan.shots_for(0.01) == pytest.approx(1e4 * plan.variance(), abs=1)
    plan.save(tmp_path / "plan.json")
    assert ht.Plan.load(tmp_path / "plan.json").connectivity == plan.connectivity
    with pytest.raises(ValueError, match="knows its error rates"):
        ht.plan_measurements(BELL, noise=True)
    with pytest.raises(ValueError, match="noise= or error_penalty=, not both"):
        ht.plan_measurements(BELL, device, noise=True, error_penalty=1.0)


@pytest.mark.parametrize(
    "options",
    [
        {"max_cz": 1},
        pytest.param({"solver": "restricted-algebraic"}, marks=pytest.mark.slow),
        {"overlap": False},
        {"allocation": "norm"},
    ],
)
def test_other_options_hold_under_noise(options):
    rng, noise = np.random.default_rng(0), ht.Noise(0.02, {(0, 1): 0.01, (1, 2): 0.1}, 0.01)
    terms, state = random_terms(rng, 3, 20), random_state(rng, 3)
    plan = ht.plan_measurements(terms, noise=noise, reference=state, effort="fast", **options)
    assert_valid_plan(plan, terms)
    assert plan.variance() == pytest.approx(noisy_cost(plan, state, noise)[0])
    assert max(f.circuit.cz_count for f in plan.fragments) <= options.get("max_cz", 2)


def test_long_rows_and_wide_states_have_nearly_the_same_variance(monkeypatch):
    rng = np.random.default_rng(0)
    terms, state = random_terms(rng, 4, 60), random_state(rng, 4)
    even, uneven = (
        ht.plan_measurements(terms, noise=ht.Noise(rates, 0.02, 0.01), effort="fast")
        for rates in (0.03, (0.01, 0.05))
    )
    exact = even.variance(state), uneven.variance(state)
    monkeypatch.setattr(statistics, "_MAX_PAIRED", 6)
    monkeypatch.setattr(statistics, "_MAX_OUTCOMES", 0)
    assert even.variance(state) == pytest.approx(exact[0])
    assert uneven.variance(state) == pytest.approx(exact[1], rel=0.02)


def test_noise_beyond_64_qubits():
    n, noise = 70, ht.Noise(readout=0.01, state=0.03)
    plan = ht.plan_measurements({"Z" * n: 1.0}, noise=noise, reference="0" * n)
    assert plan.variance() == pytest.approx(0.98 ** (-2 * n) - 0.96 ** (2 * n))

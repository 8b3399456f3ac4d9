import numpy as np
import pytest

import pennylane_ht as ht
from pennylane_ht.estimation.outcomes import Tally
from pennylane_ht.estimation.refit import observed_covariance
from pennylane_ht.planning import fit as fitting
from pennylane_ht.planning.fit import circuit_covariances
from pennylane_ht.states.sparse_state import read_reference
from tests.oracles import random_terms
from tests.planning.checks import in_sector, noisy_chances, noisy_cost, random_state

CASES = [(None, {}), (ht.Noise(0.03, 0.02), {}), (ht.Noise(0.03, 0.02), {"ZZZ": -1})]


def setting_up(noise, sector):
    rng = np.random.default_rng(0)
    first, second = (in_sector(random_state(rng, 3), sector) for _ in range(2))
    options = {"noise": noise, "symmetries": sector, "reference": first, "trust": 1}
    return ht.plan_measurements(random_terms(rng, 3, 40), effort="fast", **options), first, second


@pytest.mark.parametrize(("noise", "sector"), CASES)
def test_a_fit_to_another_state_keeps_the_circuits_and_is_better_there(noise, sector):
    plan, _, other = setting_up(noise, sector)
    problem = plan.design.problem.on_state(read_reference(other, "state").state, 1)
    fit = ht.Plan(fitting.fit(plan.design, problem))
    assert [f.circuit for f in fit.fragments] == [f.circuit for f in plan.fragments]
    (before, mean), (after, same_mean) = (
        noisy_cost(p, other, noise or ht.Noise()) for p in (plan, fit)
    )
    assert same_mean == pytest.approx(mean)
    assert fit.design.cost == pytest.approx(after, rel=1e-3)
    assert after < 0.9 * before


@pytest.mark.parametrize(("noise", "sector"), CASES)
def test_outcomes_show_the_covariances_that_the_model_expects(noise, sector):
    plan, state, _ = setting_up(noise, sector)
    design, bits = plan.design, np.arange(8)[:, None] >> np.arange(3)[::-1] & 1
    for g, expected in enumerate(circuit_covariances(design, design.problem.state, 1)):
        rho = np.outer(state, state.conj())
        chances = noisy_chances(design.coverage.circuits[g], rho, noise or ht.Noise())
        seen = observed_covariance(design, g, Tally(bits, chances), design.problem.model())
        assert seen == pytest.approx(expected, abs=1e-4)


def test_measured_covariances_are_saved_with_the_plan(tmp_path):
    plan, _, other = setting_up(None, {})
    matrices = circuit_covariances(plan.design, read_reference(other, "state").state, 0.99)
    problem = plan.design.problem.on_covariances(
        plan.design.coverage, matrices, np.arange(len(plan))
    )
    fit = ht.Plan(fitting.fit(plan.design, problem))
    fit.save(tmp_path / "plan.json")
    loaded = ht.Plan.load(tmp_path / "plan.json")
    assert loaded.design.problem.measured.shots.tolist() == list(range(len(plan)))
    assert loaded.design.cost == pytest.approx(fit.design.cost, rel=1e-3)
    assert loaded.variance(other, shots=40) == pytest.approx(fit.variance(other, shots=40))
    assert fit.variance(other) < plan.variance(other)

"""Noise, symmetries, references and lists, together and against dense matrices."""

import numpy as np
import pytest

import pennylane_ht as ht
from tests.oracles import assert_reads, line, random_terms, spell
from tests.planning.checks import (
    FixedDraw,
    in_sector,
    mean_and_variance,
    noisy_cost,
    random_state,
    setting_statistics,
    word_means,
)

NOISES = {
    "none": None,
    "uniform": ht.Noise(readout=0.03, cz=0.02, state=0.02),
    "uneven": ht.Noise(
        readout={0: (0.01, 0.08), 1: (0.04, 0.0), 3: 0.02},
        cz={(0, 1): 0.01, (1, 2): 0.06, (2, 3): 0.005},
        state={1: 0.03, 2: 0.01},
    ),
}
SECTORS = {"none": {}, "diagonal": {"ZZII": -1, "IIZZ": 1}, "mixed": {"XXXX": -1, "YZYZ": 1}}


def problem(sector, seed=0):
    rng = np.random.default_rng(seed)
    terms = random_terms(rng, 4, 45) | dict.fromkeys(sector, 0.7) | {"IIII": 0.3}
    return terms, in_sector(random_state(rng, 4), sector), in_sector(random_state(rng, 4), sector)


def check_settings(plan, coefficients, state):
    """Any coefficients are estimated without bias, and the stated variance is right."""
    means, other = word_means(plan, state), np.random.default_rng(5).normal(size=coefficients.shape)
    for shots in (None, len(plan), 10**5):
        mean, _ = setting_statistics(plan.settings(shots), other, state)
        assert mean == pytest.approx(other @ means, abs=1e-9)
    if plan.noise is None:
        variance = setting_statistics(plan.settings(200), coefficients, state)[1]
        assert plan.variance(state, shots=200) == pytest.approx(variance, abs=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("informed", [False, True])
@pytest.mark.parametrize("sector", SECTORS.values(), ids=SECTORS)
@pytest.mark.parametrize("noise", NOISES.values(), ids=NOISES)
def test_one_observable(noise, sector, informed, tmp_path):
    terms, reference, state = problem(sector)
    options = {"noise": noise, "symmetries": sector, "reference": reference if informed else None}
    plan = ht.plan_measurements(terms, effort="fast", **options)
    check_settings(plan, plan.terms.coefficients, state)
    total = sum(mean_and_variance(spelled(f.observable), state)[0] for f in plan.fragments)
    assert total + plan.offset == pytest.approx(mean_and_variance(terms, state)[0])
    assert plan.variance(state) == pytest.approx(noisy_cost(plan, state, noise or ht.Noise())[0])
    for fragment in plan.fragments:
        assert_reads(fragment.circuit, list(spelled(fragment.observable)), line(4))
    plan.save(tmp_path / "plan.json")
    loaded = ht.Plan.load(tmp_path / "plan.json")
    assert (loaded.noise, loaded.symmetries) == (noise, plan.symmetries)
    assert loaded.variance(state) == pytest.approx(plan.variance(state))
    assert "nan" not in str(loaded)


def spelled(sentence):
    return {spell(word, 4): weight for word, weight in sentence.items()} or {"IIII": 0.0}


@pytest.mark.slow
@pytest.mark.parametrize("method", ["blind", "joint", "by flip"])
@pytest.mark.parametrize(("noise", "sector"), [("none", "none"), ("uneven", "mixed")])
def test_lists(noise, sector, method, tmp_path, monkeypatch):
    noise, sector, rng = NOISES[noise], SECTORS[sector], np.random.default_rng(1)
    terms, reference, state = problem(sector)
    observables = [terms, {"IIII": 2.0}, *(random_terms(rng, 4, 12) for _ in range(9))]
    if method == "by flip":
        monkeypatch.setattr("pennylane_ht.planning.problem.MAX_WEIGHTS", 0)
    reference = None if method == "blind" else reference
    options = {"noise": noise, "symmetries": sector, "reference": reference}
    plan = ht.plan_measurements(observables, effort="fast", **options)
    check_settings(plan, plan.terms.matrix.toarray(), state)
    means = [
        [mean_and_variance(spelled(s), state)[0] for s in f.observable] for f in plan.fragments
    ]
    exact = [mean_and_variance(observable, state)[0] for observable in observables]
    assert np.sum(means, axis=0) + plan.offset == pytest.approx(exact)
    plan.save(tmp_path / "plan.json")
    loaded = ht.Plan.load(tmp_path / "plan.json")
    assert loaded.variance(state) == pytest.approx(plan.variance(state), abs=1e-12)
    assert list(loaded.offset) == list(plan.offset)
    assert "11 observables" in str(loaded)


@pytest.mark.slow
@pytest.mark.parametrize("sector", SECTORS.values(), ids=SECTORS)
def test_the_planner_minimises_the_true_corrected_cost(sector):
    terms, reference, _ = problem(sector)
    noise = NOISES["uniform"]
    options = {"symmetries": sector, "reference": reference, "trust": 1, "effort": "fast"}
    aware, unaware = (ht.plan_measurements(terms, noise=n, **options) for n in (noise, None))
    cost = noisy_cost(aware, reference, noise)[0]
    assert aware.design.cost == pytest.approx(cost, rel=1e-3)
    assert cost < noisy_cost(unaware, reference, noise)[0]


@pytest.mark.slow
@pytest.mark.parametrize("sector", ["diagonal", "mixed"])
def test_drawn_circuits_are_unbiased(sector):
    terms, reference, state = problem(SECTORS[sector])
    options = {"symmetries": SECTORS[sector], "reference": reference, "noise": NOISES["uniform"]}
    plan = ht.plan_measurements(terms, "none", effort="fast", **options)
    assert plan.needs_draw(2)
    draws = [plan.settings(2, FixedDraw((k + 0.5) / 100)) for k in range(100)]
    means = [setting_statistics(draw, plan.terms.coefficients, state)[0] for draw in draws]
    assert np.mean(means) + plan.offset == pytest.approx(
        mean_and_variance(terms, state)[0], abs=0.05
    )

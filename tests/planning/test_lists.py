"""Plans for several observables."""

import numpy as np
import pennylane as qml
import pytest

import pennylane_ht as ht
from pennylane_ht.core.observable import Observables
from pennylane_ht.core.options import SearchOptions
from pennylane_ht.planning import problem
from pennylane_ht.planning.building import update_coefficients
from tests.oracles import random_terms
from tests.planning.checks import mean_and_variance, random_state, setting_statistics

AXES = [{"X": 3.0}, {"Y": 2.0}, {"Z": 1.0, "I": 5.0}]


@pytest.mark.parametrize("overlap", [True, False])
def test_the_mean_variance_is_minimised(overlap):
    plan = ht.plan_measurements(AXES, overlap=overlap)
    assert plan.variance() == pytest.approx([18, 12, 6], rel=1e-3)
    assert plan.offset.tolist() == [0, 0, 5]
    assert plan.shots_for(0.1) == pytest.approx(1800, rel=3e-3)
    assert plan.shots_for([1, 1, 0.01]) == pytest.approx(60000, rel=3e-3)


@pytest.mark.parametrize("options", [{}, {"overlap": False}, {"reference": [0.8, 0.48 + 0.36j]}])
@pytest.mark.parametrize("precision", [0.01, [0.03, 0.001, 0.02]])
def test_a_precision_for_each_takes_the_fewest_shots(precision, options):
    plan = ht.plan_measurements(AXES, precision=precision, **options)
    state = np.array(options.get("reference", [0, 0]))
    variances = [mean_and_variance(o, state)[1] for o in AXES] if state.any() else [9, 4, 1]
    least = np.sum(np.divide(variances, np.square(precision)))
    assert plan.shots_for(precision) == pytest.approx(least, rel=0.02)


def test_one_observables_words_steady_another():
    state = np.array([0.8, 0.1, 0.1, 0.58])
    observables = [{"ZI": 1.0}, {"ZX": 5.0}, {"IZ": 1.0}, {"XZ": 5.0}, {"ZZ": 1.0}]
    blind, informed = (
        ht.plan_measurements(observables, "none", reference=r) for r in (None, state)
    )
    assert informed.variance(state).mean() < blind.variance(state).mean()
    assert any(len(f.observable[0]) > 1 for f in informed.fragments)


def test_a_list_of_one_is_planned_like_the_observable():
    terms = random_terms(np.random.default_rng(0), 3, 15)
    single, listed = (ht.plan_measurements(o, reference="010") for o in (terms, [terms]))
    assert listed.variance() == pytest.approx([single.variance()], rel=0.05)


@pytest.mark.parametrize("count", [3, 30])
def test_the_fit_knows_each_observables_cost(count, monkeypatch):
    rng = np.random.default_rng(count)
    observables, state = [random_terms(rng, 3, 8) for _ in range(count)], random_state(rng, 3)
    options = {"reference": state, "trust": 1, "effort": "fast"}
    joint = ht.plan_measurements(observables, **options)
    assert joint.design.fitted_costs * joint.design.problem.scale**2 == pytest.approx(
        joint.variance(), 1e-2
    )
    monkeypatch.setattr(problem, "MAX_WEIGHTS", 0)
    assert joint.variance().mean() < ht.plan_measurements(observables, **options).variance().mean()


def test_a_list_follows_new_coefficients_and_words():
    rng = np.random.default_rng(0)
    first, state = [random_terms(rng, 3, 8) for _ in range(3)], random_state(rng, 3)
    plan, device = ht.plan_measurements(first, reference=state), ht.Connectivity.line(3)
    assert (
        update_coefficients(plan.design, Observables.of(first), device, SearchOptions())
        is plan.design
    )
    swapped = Observables.from_matrix(plan.terms.words, plan.terms.matrix[[1, 0, 2]])
    for terms in (swapped, Observables.of([*first, random_terms(rng, 3, 9)])):
        new = ht.Plan(update_coefficients(plan.design, terms, device, SearchOptions()))
        texts, matrix = terms.words.strings(), terms.matrix.toarray()
        exact = [mean_and_variance(dict(zip(texts, row, strict=True)), state)[0] for row in matrix]
        assert setting_statistics(new.settings(500), matrix, state)[0] == pytest.approx(exact)


@pytest.mark.parametrize("reference", [None, "00"])
@pytest.mark.parametrize("observables", [[{"II": 1.0}, {}], [{"ZZ": 0.0}, {"XI": 0.0}]])
def test_lists_with_nothing_to_measure(observables, reference, tmp_path):
    ht.plan_measurements(observables, reference=reference, precision=0.1).save(tmp_path / "p")
    plan = ht.Plan.load(tmp_path / "p")
    assert plan.variance().tolist() == [0, 0]
    assert plan.shots_for(0.1) <= 2
    assert "nan" not in str(plan)


@pytest.mark.parametrize(
    ("observable", "options", "message"),
    [
        ([qml.Z(0), qml.Hadamard(0)], {}, "observable 1 of the list: .*not a sum of Pauli"),
        ([qml.Z(0), qml.X(0), {"Z": 1j}], {}, "observable 2 of the list: .*not Hermitian"),
        ([qml.Z(0), [qml.X(0)]], {}, "observable 1 of the list"),
        ([], {}, "empty"),
        (AXES, {"precision": [0.1, 0.2]}, "2 entries for 3 observables"),
        (AXES, {"precision": [0.1, 0, 1]}, "positive"),
        (AXES, {"precision": "0.1"}, "positive"),
    ],
)
def test_bad_lists_are_named(observable, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ht.plan_measurements(observable, **options)

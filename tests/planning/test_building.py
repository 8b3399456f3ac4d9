import pytest

import pennylane_ht as ht
from tests.oracles import molecule, molecule_terms
from tests.planning.checks import assert_valid_plan, cost, followed, ground_state, h4_plan


def circuits(plan):
    return {fragment.circuit for fragment in plan.fragments}


def test_unchanged_terms_recompute_nothing():
    plan = ht.plan_measurements({"ZZ": 1.0, "XI": 0.5})
    assert followed(plan, {"ZZ": 1.0, "XI": 0.5}).design is plan.design
    assert followed(plan, {"ZZ": 1.0, "XI": 0.5, "II": 3.0}).offset == 3


@pytest.mark.slow
def test_a_new_geometry_keeps_the_circuits_and_nearly_matches_a_new_plan():
    terms, state = molecule_terms("H4", 1.3), ground_state("H4", 1.3)
    plan = followed(h4_plan(True), terms)
    assert_valid_plan(plan, terms)
    assert circuits(plan) == circuits(h4_plan(True))
    fresh = ht.plan_measurements(terms, reference=molecule("H4")[1], effort="fast")
    assert cost(plan, state) < 1.5 * cost(fresh, state)
    assert plan.variance() == pytest.approx(cost(plan, state), rel=1e-3)


@pytest.mark.parametrize(
    "options", [{}, {"reference": "010"}, {"overlap": False}, {"allocation": "uniform"}]
)
def test_words_and_wires_come_and_go(options):
    first = {"XXI": 1.0, "ZZI": -1.0, "IZX": 0.5, "YIY": 0.2}
    plan = start = ht.plan_measurements(first, **options)
    for terms in ({"XXI": -2.0}, {"III": 1.0}, {"YIY": 0.0, "IZX": 1.0}, first):
        plan = followed(plan, terms)
        assert_valid_plan(plan, terms)
    assert circuits(plan) <= circuits(start)
    grown = followed(start, first | {"YYI": 0.3, "XYZ": 0.1})
    assert_valid_plan(grown, first | {"YYI": 0.3, "XYZ": 0.1})
    assert len(circuits(grown) - circuits(start)) == 1


def test_following_checks_the_device_and_the_reference():
    terms = {"XX": 1.0, "ZZ": 1.0}
    plan = ht.plan_measurements(terms, reference="01")
    for new in (terms, terms | {"XX": 2.0}):
        with pytest.raises(ValueError, match="not an edge"):
            followed(plan, new, edges=[])
    with pytest.raises(ValueError, match="state of 2 qubits, but the observable needs 3"):
        followed(plan, {"XXX": 1.0})


def test_a_reference_is_placed_again_when_the_wires_grow():
    plan = followed(ht.plan_measurements({"Z": 1.0}, reference=[1, 0]), {"ZI": 1.0, "ZX": 0.5})
    assert_valid_plan(plan, {"ZI": 1.0, "ZX": 0.5})
    assert plan.variance() == pytest.approx(0, abs=1e-9)

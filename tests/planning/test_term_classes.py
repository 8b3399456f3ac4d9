"""Plans that read terms through symmetries."""

import numpy as np
import pennylane as qml
import pytest

import pennylane_ht as ht
from pennylane_ht.planning.term_classes import TermClasses
from pennylane_ht.states.symmetries import all_products, read_symmetries
from tests.oracles import molecule, molecule_terms, random_terms
from tests.planning.checks import (
    cost,
    followed,
    ground_state,
    h4_plan,
    in_sector,
    mean_and_variance,
    noisy_cost,
    parts,
    random_state,
    setting_statistics,
)

SECTOR = {"XXXX": -1, "YZYZ": 1}


def total_mean(plan, state):
    n = len(state).bit_length() - 1
    return plan.offset + sum(mean_and_variance(part, state)[0] for part in parts(plan, n))


@pytest.mark.parametrize("seed", range(5))
def test_a_class_is_read_exactly_if_one_of_its_words_is(seed):
    rng, group = np.random.default_rng(seed), read_symmetries(SECTOR)[0]
    classes = TermClasses(ht.PauliTable(random_terms(rng, 4, 150)), group)
    edges = [edge for edge in [(0, 1), (1, 2), (2, 3), (0, 3)] if rng.random() < 0.5]
    circuit = ht.ReadoutCircuit(rng.choice(["I", "H", "S", "HSH", "HS", "SH"], 4).tolist(), edges)
    products = all_products(group.words)
    variants = [
        ht.PauliTable.from_bits(classes.words.x ^ x, classes.words.z ^ z, range(4))
        for x, z in zip(products.x, products.z, strict=True)
    ]
    expected = np.flatnonzero(np.any([circuit.reads(words) for words in variants], axis=0))
    assert classes.read_by(circuit).tolist() == expected.tolist()


@pytest.mark.slow
def test_symmetries_save_shots_on_h4():
    (hamiltonian, bits), state = molecule("H4"), ground_state("H4")
    plan = ht.plan_measurements(hamiltonian, reference=bits, symmetries=True, effort="fast")
    assert len(plan.symmetries) == 3
    assert total_mean(plan, state) == pytest.approx(
        mean_and_variance(molecule_terms("H4"), state)[0]
    )
    assert cost(plan, state) < 0.8 * cost(h4_plan(True), state)


def test_checks_cancel_part_of_the_states_error():
    (hamiltonian, bits), state = molecule("H2"), ground_state("H2")
    noise, energy = ht.Noise(0.01, 0.005, 0.02), mean_and_variance(molecule_terms("H2"), state)[0]
    options = {"reference": bits, "noise": noise, "effort": "fast"}
    plans = [ht.plan_measurements(hamiltonian, symmetries=s, **options) for s in (False, True)]
    (plain_cost, plain_mean), (checked_cost, checked_mean) = (
        noisy_cost(p, state, noise) for p in plans
    )
    assert checked_cost < 0.7 * plain_cost
    assert abs(checked_mean - energy) < 0.3 * abs(plain_mean - energy)


@pytest.mark.parametrize("noise", [None, ht.Noise(readout=0.1)])
@pytest.mark.parametrize("reference", [None, "01"])
@pytest.mark.parametrize(
    ("terms", "value"),
    [({"ZZ": 2.0, "II": 1.0}, -1.0), ({"XI": 1.0, "IX": 3.0}, 0.0), ({"ZI": 1.0, "IZ": 1.0}, 0.0)],
)
def test_observables_that_the_sector_fixes(terms, value, reference, noise, tmp_path):
    ht.plan_measurements(terms, symmetries="-ZZ", reference=reference, noise=noise).save(
        tmp_path / "p"
    )
    plan = ht.Plan.load(tmp_path / "p")
    assert len(plan) == 1
    assert plan.variance() == pytest.approx(0, abs=1e-12)
    assert plan.estimate([{"01": 7, "10": 2}]).energy == pytest.approx(value)
    assert total_mean(plan, np.array([0, 0.6, 0.8, 0])) == pytest.approx(value)


def test_a_symmetry_may_reach_beyond_the_observable():
    observable = qml.Z("a") + 2 * qml.Z("b") + qml.X("a")
    words = [qml.Z("a") @ qml.Z(7), -qml.Z("b") @ qml.Z(7)]
    plan = ht.plan_measurements(observable, symmetries=words)
    assert [sum(map(abs, f.observable.values())) for f in plan.fragments] == [pytest.approx(1)]
    assert plan.estimate([{"01": 10}]).energy == pytest.approx(-1)


@pytest.mark.parametrize("options", [{}, {"overlap": False}, {"allocation": "uniform"}])
def test_a_plan_follows_new_terms_within_its_sector(options):
    rng = np.random.default_rng(0)
    state = in_sector(random_state(rng, 4), SECTOR)
    first = random_terms(rng, 4, 30)
    plan = ht.plan_measurements(first, symmetries=SECTOR, reference=state, effort="fast", **options)
    rescaled = {text: value * rng.normal() for text, value in first.items()}
    for terms in (rescaled, {"XXXX": 1.0}, random_terms(rng, 4, 60), first):
        plan = followed(plan, terms)
        exact = mean_and_variance(terms, state)[0]
        assert total_mean(plan, state) == pytest.approx(exact)
        mean = setting_statistics(plan.settings(100), plan.terms.coefficients, state)[0]
        assert mean + plan.offset == pytest.approx(exact)

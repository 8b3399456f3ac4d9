"""Plans that use the particle number."""

import numpy as np
import pennylane as qml
import pytest

import pennylane_ht as ht
from tests.oracles import dense, molecule, molecule_terms, random_terms, spell
from tests.planning.checks import (
    cost,
    ground_state,
    mean_and_variance,
    parts,
    random_state,
    setting_statistics,
)


def numbers(n, mapping):
    """The particle number and twice the spin."""
    occupations = [qml.FermiC(mode) * qml.FermiA(mode) for mode in range(n)]
    sums = [
        sum((s**m * o for m, o in enumerate(occupations[1:], 1)), occupations[0]) for s in (1, -1)
    ]
    return [ht.to_pauli_sentence(operator, mapping=mapping) for operator in sums]


def state_with(pairs, n, rng):
    vector = random_state(rng, n)
    for operator, value in pairs:
        diagonal = np.diag(dense({spell(w, n): c for w, c in operator.items()})).real
        vector = vector * np.isclose(diagonal, value)
    return vector / np.linalg.norm(vector)


@pytest.mark.parametrize(
    ("mapping", "parities", "informed", "noise"),
    [
        ("jordan_wigner", [], False, None),
        ("jordan_wigner", ["ZZZZ"], True, None),
        ("bravyi_kitaev", [], True, None),
        ("bravyi_kitaev", ["IIIZ"], True, ht.Noise(0.02, 0.01)),
    ],
)
def test_identities_never_bias_a_state_of_the_sector(mapping, parities, informed, noise, tmp_path):
    rng, pairs = np.random.default_rng(0), list(zip(numbers(4, mapping), (2, 0), strict=True))
    observables = [random_terms(rng, 4, 600), random_terms(rng, 4, 9)]
    reference, state = state_with(pairs, 4, rng), state_with(pairs, 4, rng)
    options = {"reference": reference if informed else None, "noise": noise, "effort": "fast"}
    plan = ht.plan_measurements(observables, symmetries=pairs + parities, **options)
    assert plan.design.problem.identities is not None
    plan.save(tmp_path / "plan.json")
    plan = ht.Plan.load(tmp_path / "plan.json")
    exact = [mean_and_variance(terms, state)[0] for terms in observables]
    for shots in (len(plan), 10**6):
        mean = setting_statistics(plan.settings(shots), plan.terms.matrix.toarray(), state)[0]
        assert mean + plan.offset == pytest.approx(exact, abs=1e-8)


def test_the_number_operator_itself_costs_nothing():
    number = qml.qchem.particle_number(4)
    plan = ht.plan_measurements(number, symmetries=[(number, 2)])
    assert plan.variance() < 1e-6
    assert plan.estimate([{"0011": 3, "1111": 1}]).energy == pytest.approx(2, abs=1e-3)


@pytest.mark.slow
def test_the_particle_number_saves_shots_on_h4():
    (hamiltonian, bits), state = molecule("H4"), ground_state("H4")
    pairs = list(zip(numbers(8, "bravyi_kitaev"), (4, 0), strict=True))
    plans = [
        ht.plan_measurements(hamiltonian, reference=bits, symmetries=given, effort="fast")
        for given in (True, [True, *pairs])
    ]
    energy = plans[1].offset + sum(mean_and_variance(p, state)[0] for p in parts(plans[1], 8))
    assert energy == pytest.approx(mean_and_variance(molecule_terms("H4"), state)[0])
    assert cost(plans[1], state) < cost(plans[0], state)

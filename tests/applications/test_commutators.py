"""Commutators and generators, against dense matrices and finite differences."""

import numpy as np
import pennylane as qml
import pytest

from pennylane_ht.applications.pool_gradients import read_pool
from pennylane_ht.core import commutators as module
from pennylane_ht.core.commutators import commutators
from pennylane_ht.core.observable import as_pauli_sum
from tests.oracles import random_terms

WIRES = range(4)


def dense(observables):
    words = np.array([word.to_mat(WIRES) for word in observables.words.pauli_words()])
    return np.tensordot(observables.matrix.toarray(), words.reshape(-1, 16, 16), 1)


@pytest.mark.parametrize(
    "gate",
    [
        lambda t: qml.DoubleExcitation(t, [3, 0, 2, 1]),
        lambda t: qml.SingleExcitationPlus(t, [0, 2]),
        lambda t: qml.FermionicDoubleExcitation(t, wires1=[0, 1], wires2=[2, 3]),
        lambda t: qml.FermionicSingleExcitation(t, wires=[0, 1, 2]),
        lambda t: qml.OrbitalRotation(t, [0, 1, 2, 3]),
        lambda t: qml.CRX(t, [2, 1]),
        lambda t: qml.PauliRot(t, "XYZ", [1, 3, 0]),
        lambda t: qml.adjoint(qml.RY(t, 2)),
        lambda t: qml.evolve(qml.X(0) @ qml.Y(1) + 0.3 * qml.Z(1), t),
    ],
)
def test_a_commutator_is_the_derivative_of_the_energy(gate):
    hamiltonian = as_pauli_sum(random_terms(np.random.default_rng(0), 4, 40))
    matrix, step = hamiltonian.sentence().to_mat(WIRES), 1e-5
    after, before = (qml.matrix(gate(t), wire_order=WIRES) for t in (step, -step))
    slope = (after.conj().T @ matrix @ after - before.conj().T @ matrix @ before) / (2 * step)
    assert np.abs(slope).max() > 0.1
    assert dense(commutators(hamiltonian, read_pool([gate(0.0)])))[0] == pytest.approx(
        slope, abs=1e-7
    )


def test_generators_on_many_wires_agree_with_pennylane():
    rng = np.random.default_rng(1)
    hamiltonian, *pool = (as_pauli_sum(random_terms(rng, 70, n)) for n in (30, 3, 5))
    found = commutators(hamiltonian, read_pool(pool))
    for row, generator in zip(found.matrix.toarray(), pool, strict=True):
        expected = 1j * hamiltonian.sentence().commutator(generator.sentence())
        own = {w: c for w, c in zip(found.words.pauli_words(), row, strict=True) if c}
        assert own == pytest.approx(dict(expected))


def test_terms_that_cancel_leave_no_word():
    number = as_pauli_sum({"ZI": 0.1 + 0.2, "IZ": 0.3})
    found = commutators(number, read_pool([qml.SingleExcitation(0.0, [0, 1]), qml.Z(0)]))
    assert found.matrix.shape == (2, 0)


@pytest.mark.parametrize(
    ("pool", "error", "message"),
    [
        ([], ValueError, "empty"),
        (qml.RX(0.0, 0), TypeError, "list of gates"),
        ([qml.X(0), qml.RX(0.2, 0)], ValueError, "entry 1 .* angle 0, but RX has 0.2"),
        ([qml.Rot(0, 0, 0, 0)], ValueError, "entry 0 .* one angle"),
        ([qml.PSWAP(0.0, [0, 1])], ValueError, "not the identity"),
        ([1j * qml.X(0)], ValueError, "entry 0 .* not Hermitian"),
        ([qml.X(0), qml.FermiC(0)], TypeError, "entry 1 .* mapping"),
    ],
)
def test_bad_pools(pool, error, message):
    with pytest.raises(error, match=message):
        read_pool(pool)


def test_too_many_products_are_refused(monkeypatch):
    monkeypatch.setattr(module, "MAX_PRODUCTS", 3)
    with pytest.raises(ValueError, match="in parts"):
        commutators(as_pauli_sum({"X": 1, "Z": 1}), read_pool([qml.X(0), qml.Y(0)]))

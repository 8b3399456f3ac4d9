import numpy as np
import pennylane as qml
import pytest

from pennylane_ht.core.observable import as_pauli_sum
from pennylane_ht.states.selected_ci import MAX_BASIS_STATES, correlated_state
from pennylane_ht.states.sparse_state import read_reference
from tests.oracles import dense, random_terms


def correlate(observable, bits):
    terms = as_pauli_sum(observable)
    start = read_reference(bits, "reference").placed(terms.wires, "reference").state
    return correlated_state(start, terms.words, terms.coefficients)


def vector_of(state):
    vector = np.zeros(2 ** len(state.wires), complex)
    vector[[int(text, 2) for text in state.strings()]] = state.amplitudes
    return vector


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mapping", "basis"),
    [("jordan_wigner", "occupation_number"), ("parity",) * 2, ("bravyi_kitaev",) * 2],
)
def test_hartree_fock_bits_lead_to_the_ground_state_in_any_encoding(mapping, basis):
    system = qml.qchem.Molecule(["H"] * 4, np.outer(range(4), [0, 0, 2.2]))
    hamiltonian, n = qml.qchem.molecular_hamiltonian(system, mapping=mapping)
    exact = np.linalg.eigh(hamiltonian.pauli_rep.to_mat(range(n)))[1][:, 0]
    found = vector_of(correlate(hamiltonian, qml.qchem.hf_state(4, n, basis=basis)))
    assert abs(np.vdot(exact, found)) > 0.9999


def test_complex_matrix_elements():
    terms = random_terms(np.random.default_rng(0), 4, 30)
    exact = np.linalg.eigh(dense(terms))[1][:, 0]
    assert abs(np.vdot(exact, vector_of(correlate(terms, "0000")))) > 0.9999


def test_an_eigenstate_stays_as_it_is():
    assert correlate({"ZI": 1.0, "XX": 1.0, "YY": 1.0}, "00").strings() == ["00"]


def test_the_state_stays_small_on_many_qubits():
    fields = [qml.Z(q) + 0.02 * qml.X(q) for q in range(100)]
    state = correlate(qml.sum(*fields), "1" * 100)
    assert 100 < len(state) <= MAX_BASIS_STATES
    amplitudes = dict(zip(state.strings(), state.amplitudes, strict=True))
    flipped = amplitudes["1" * 99 + "0"] / amplitudes["1" * 100]
    assert flipped == pytest.approx(-np.tan(np.arctan(0.02) / 2), rel=0.02)

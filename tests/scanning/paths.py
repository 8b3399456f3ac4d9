"""Small paths of Hamiltonians, with their exact energies from dense matrices."""

from functools import cache

import numpy as np
import pennylane as qml
from pennylane import X, Z

import pennylane_ht as ht

FIELDS = np.linspace(0.3, 0.8, 6)
SINGLES, DOUBLES = qml.qchem.excitations(2, 6)
BONDS = 0.9, 1.0, 1.1, 1.2, 1.3


def tailored(function, shots=10**8, device=None, seed=0, **options):
    qnode = qml.QNode(function, device or qml.device("default.qubit", seed=seed), shots=shots)
    return ht.tailor_measurements(qnode, effort="fast", **options)


def spins(field):
    return field * X(0) @ X(1) + (1.1 - field / 2) * Z(0) + 0.3 * Z(1) + 0.2 * X(1)


def pair(x, hamiltonian):
    """It reaches every real state of two qubits."""
    qml.RY(x[0], 0)
    qml.CNOT([0, 1])
    qml.RY(x[1], 1)
    qml.RY(x[2], 0)
    return qml.expval(hamiltonian)


def pair_at(x, field):
    return pair(x, spins(field))


PAIR_START = np.array([3.5, 0.1, 0.0])


def ground(hamiltonians):
    return np.array([np.linalg.eigvalsh(qml.matrix(own, [0, 1]))[0] for own in hamiltonians])


def energies_at(function, angles, points, device="default.qubit"):
    plain = qml.QNode(function, qml.device(device))
    return np.array([float(plain(x, point)) for x, point in zip(angles, points, strict=True)])


@cache
def _integrals(bond):
    """Those of a lopsided chain H3+, which has no two orbitals alike."""
    places = np.array([[0, 0, 0], [0, 0, bond], [0, 0, 2.1 * bond]])
    molecule = qml.qchem.Molecule(["H"] * 3, places, charge=1, unit="angstrom")
    return tuple(map(np.array, qml.qchem.electron_integrals(molecule)()))


def chain(bond, orbitals=None, mapping="jordan_wigner"):
    """Its Hamiltonian in some combinations of the orbitals, and its ground state's energy."""
    constant, one, two = _integrals(bond)
    u = np.eye(3) if orbitals is None else np.array(orbitals, float)
    one, two = u @ one @ u.T, np.einsum("ap,bq,cr,ds,pqrs->abcd", u, u, u, u, two)
    fermionic = qml.qchem.fermionic_observable(constant, one, two)
    matrix = qml.jordan_wigner(fermionic, ps=True).to_mat(range(6))
    kept = [index for index in range(64) if index.bit_count() == 2]
    lowest = np.linalg.eigvalsh(matrix[np.ix_(kept, kept)])[0]
    return qml.qchem.qubit_observable(fermionic, mapping=mapping), lowest


def excitations(x, hamiltonian):
    qml.BasisState(np.array([1, 1, 0, 0, 0, 0]), range(6))
    for k, wires in enumerate(DOUBLES + SINGLES):
        (qml.DoubleExcitation if len(wires) == 4 else qml.SingleExcitation)(x[k], wires)
    return qml.expval(hamiltonian)


def encoded_excitations(mapping):
    """Unitary coupled cluster as Pauli rotations, in another encoding."""
    words = [
        qml.FermiC(a) * qml.FermiC(b) * qml.FermiA(j) * qml.FermiA(i) for i, j, a, b in DOUBLES
    ]
    words += [qml.FermiC(a) * qml.FermiA(i) for i, a in SINGLES]
    encode = {"bravyi_kitaev": qml.bravyi_kitaev, "parity": qml.parity_transform}[mapping]
    generators = [encode(word - word.adjoint(), 6, ps=True) for word in words]

    def circuit(x, hamiltonian):
        qml.BasisState(qml.qchem.hf_state(2, 6, basis=mapping), range(6))
        for k, generator in enumerate(generators):
            for word, value in generator.items():
                if abs(value) > 1e-9:
                    qml.PauliRot(value.imag * x[k], "".join(word.values()), list(map(int, word)))
        return qml.expval(hamiltonian)

    return circuit


def assert_found(surface, function, points, lowest, error=1.6e-3, device="default.qubit"):
    """The curve is right, and each point's angles and own energy are its own Hamiltonian's."""
    own = energies_at(function, surface.x, points, device)
    assert surface.converged and (surface.standard_errors <= error).all()
    assert (np.abs(surface.energies - lowest) <= 4 * surface.standard_errors).all()
    assert (own - lowest < 2 * error).all()
    for minimum, energy in zip(surface.minima, own, strict=True):
        assert abs(minimum.energy - energy) <= 4.5 * minimum.standard_error

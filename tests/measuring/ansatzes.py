"""Small variational problems: a molecule, and spin chains."""

from functools import cache

import numpy as np
import pennylane as qml

import pennylane_ht as ht
from tests.oracles import sentence
from tests.states.gates import brick_layers, heisenberg

HARTREE_FOCK = np.array([1, 1, 0, 0, 0, 0])
CONVERGED = np.array([0.2, 0.2, 0.02])


@cache
def trihydrogen(bond=0.9):
    """The Hamiltonian of the triangular ion H3+, with a side in Å."""
    corners = bond * np.array([[0.0, 0.0, 0.0], [1.0, 0.0, 0.0], [0.5, 0.75**0.5, 0.0]])
    molecule = qml.qchem.Molecule(["H"] * 3, corners, charge=1, unit="angstrom")
    return qml.qchem.molecular_hamiltonian(molecule)[0]


def excitations(angles, hamiltonian=None):
    qml.BasisState(HARTREE_FOCK, range(6))
    qml.DoubleExcitation(angles[0], [0, 1, 2, 3])
    qml.DoubleExcitation(angles[1], [0, 1, 4, 5])
    qml.SingleExcitation(angles[2], [0, 2])
    return qml.expval(trihydrogen() if hamiltonian is None else hamiltonian)


@cache
def chain_hamiltonian(n):
    return sentence(heisenberg(n)).operation()


def chain(angles):
    brick_layers(angles)
    return qml.expval(chain_hamiltonian(angles.shape[1]))


def plain(function, shots=None, device="default.qubit", **options):
    device = qml.device(device, seed=5) if isinstance(device, str) else device
    method = {"diff_method": "parameter-shift"} if shots else {}
    return qml.QNode(function, device, shots=shots, **method | options)


def tailored(function, shots=10_000, device="default.qubit", max_diff=1, **options):
    qnode = plain(function, shots, device, max_diff=max_diff)
    return ht.tailor_measurements(qnode, effort="fast", **options)


def exact_gradient(function, angles):
    return qml.jacobian(plain(function))(qml.numpy.array(angles))


class UnknownDevice(qml.devices.DefaultQubit):
    """It has no noise, but nothing says so."""

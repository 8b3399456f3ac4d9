"""QNodes and exact values that the transform's tests share."""

import numpy as np
import pennylane as qml

from tests.oracles import dense, sentence

TERMS = {"XXI": 0.7, "YYI": -0.4, "ZZI": 0.9, "IXY": 0.5, "ZIX": -0.3, "IIZ": 0.2, "III": 1.5}
ANGLES = np.array([0.4, -1.1, 0.8])


def operator(terms):
    return sentence(terms).operation(wire_order=range(len(next(iter(terms)))))


def combination(coefficients, texts=TERMS):
    return qml.Hamiltonian(coefficients, [operator({text: 1.0}) for text in texts])


def ansatz(angles):
    for wire in range(len(angles)):
        qml.RY(angles[wire], wire)
    for wire in range(len(angles) - 1):
        qml.CNOT([wire, wire + 1])
    qml.RX(0.6, len(angles) - 1)
    qml.S(0)
    qml.RY(0.3, 0)


def state_of(angles):
    return qml.matrix(ansatz, wire_order=range(len(angles)))(angles)[:, 0]


def exact(terms, angles=ANGLES):
    state = state_of(angles)
    return float(np.real(state.conj() @ dense(terms) @ state))


def exact_gradient(terms, angles=ANGLES):
    steps = np.pi / 2 * np.eye(len(angles))
    return np.array([exact(terms, angles + s) - exact(terms, angles - s) for s in steps]) / 2


def energy_qnode(device="default.qubit", shots=None, seed=1, **options):
    if isinstance(device, str):
        device = qml.device(device, seed=seed)

    @qml.qnode(device, shots=shots, **options)
    def energy(angles, observable):
        ansatz(angles)
        return qml.expval(observable)

    return energy


def assert_same(got, expected, atol=1e-8):
    """Equal nesting, shapes and values."""
    if isinstance(expected, tuple | list):
        assert type(got) is type(expected)
        assert len(got) == len(expected)
        for first, second in zip(got, expected, strict=True):
            assert_same(first, second, atol)
    else:
        assert qml.math.shape(got) == qml.math.shape(expected)
        np.testing.assert_allclose(qml.math.toarray(got), qml.math.toarray(expected), atol=atol)


def tapes_of(qnode, *args):
    return qml.workflow.construct_batch(qnode, level="device")(*args)[0]

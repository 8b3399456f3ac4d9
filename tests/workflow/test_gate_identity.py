"""Gates that look alike, but differ, share no state, light cone, symmetry or fit."""

import numpy as np
import pennylane as qml
import pytest
from pennylane import numpy as pnp

import pennylane_ht as ht
from tests.oracles import molecule

SHOTS = 10**10


def tailored(function, shots=SHOTS, diff_method="best", **options):
    device = qml.device("default.qubit", seed=1)
    qnode = qml.QNode(function, device, shots=shots, diff_method=diff_method)
    return ht.tailor_measurements(qnode, **options)


@pytest.mark.parametrize("symmetries", [None, True])
def test_two_permutations_of_other_wires(symmetries):
    def circuit(angle):
        qml.Permute([1, 0, 2], [0, 1, 2])
        qml.X(0)
        qml.RY(angle, 1)
        qml.Permute([1, 0, 2], [1, 2, 0])
        return qml.expval(qml.Z(0) + 2 * qml.Z(1) + 4 * qml.Z(2))

    qnode = tailored(circuit, symmetries=symmetries)
    assert qnode(0.7) == pytest.approx(2 * np.cos(0.7) - 3, abs=1e-3)
    assert qml.grad(qnode)(pnp.array(0.7)) == pytest.approx(-2 * np.sin(0.7), abs=1e-3)


class Turn(qml.operation.Operation):
    """It keeps its angle where PennyLane's comparisons do not look."""

    def __init__(self, angle, wires):
        self.angle = angle
        super().__init__(wires=wires)

    def matrix(self, wire_order=None):
        return qml.RY(self.angle, self.wires).matrix(wire_order)

    def decomposition(self):
        return [qml.RY(self.angle, self.wires)]


@pytest.mark.parametrize("options", [{}, {"measure": "expval"}, {"symmetries": True}])
def test_tapes_that_differ_only_in_an_attribute_of_a_gate(options):
    angles = np.array([0.0, 0.4, 2.0])

    @qml.transform
    def each_angle(tape):
        return [tape.copy(operations=[Turn(a, 0), qml.CNOT([0, 1])]) for a in angles], np.array

    def circuit():
        return qml.expval(qml.Z(0) + 2 * qml.X(0) @ qml.X(1))

    qnode = each_angle(qml.QNode(circuit, qml.device("default.qubit", seed=1), shots=10**5))
    found = ht.tailor_measurements(qnode, **options)()
    np.testing.assert_allclose(found, np.cos(angles) + 2 * np.sin(angles), atol=0.03)


@pytest.mark.slow
def test_another_word_in_a_rotation_gets_a_new_fit():
    hamiltonian, bits = molecule("H2")

    def circuit(word):
        qml.BasisState(bits, range(4))
        qml.PauliRot(np.pi / 2, word, range(4))
        return qml.expval(hamiltonian)

    used, fresh = tailored(circuit, 1000), tailored(circuit, 1000)
    used("ZZZZ")
    used_variance, fresh_variance = (np.var([q("XIYI") for _ in range(200)]) for q in (used, fresh))
    assert used_variance < 1.6 * fresh_variance


@pytest.mark.slow
@pytest.mark.parametrize("method", [qml.gradients.hadamard_grad, qml.gradients.param_shift])
def test_a_trained_gate_at_a_clifford_angle_keeps_its_derivative(method):
    jax = pytest.importorskip("jax")

    def circuit(angle):
        qml.RY(angle, 0)
        return qml.expval(qml.Z(0) + qml.X(0))

    options = {"aux_wire": 1} if method is qml.gradients.hadamard_grad else {}
    derivative = method(tailored(circuit, 10**6, symmetries=True), **options)
    assert derivative(jax.numpy.array(np.pi / 2)) == pytest.approx(-1, abs=0.01)

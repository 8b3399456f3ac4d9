"""Both ways of following a circuit agree with PennyLane's own matrices."""

from itertools import product

import numpy as np
import pennylane as qml
import pytest

from pennylane_ht.core.paulis import PauliTable
from pennylane_ht.states.from_gates import gate_rotations
from pennylane_ht.states.from_gates.rotation_circuit import rotation_circuit
from pennylane_ht.states.from_gates.simulation import propagate, simulate
from pennylane_ht.states.sparse_state import phases
from tests.states.gates import brick_layers, exact_means, final_state, random_gates, unusual_gates

TEXTS = ["".join(letters) for letters in product("IXYZ", repeat=4)]


def overlap(state, gates, wires):
    assert state.wires == tuple(wires)
    vector = state.vector().reshape([2] * len(wires)).T.ravel()
    return abs(np.vdot(vector, final_state(gates, wires))) ** 2


def propagated(circuit, wires, most=10**6):
    words = PauliTable(TEXTS)
    signs, images = circuit.images(PauliTable.from_bits(words.x, words.z, wires))
    return propagate(circuit, images.x, images.z, signs * phases(images), most)


@pytest.mark.parametrize("seed", range(6))
def test_random_gates_on_any_labels(seed):
    wires = ["a", (0, 1), 7, -1.5]
    gates = random_gates(np.random.default_rng(seed), wires, 12)
    plain = rotation_circuit(gates, wires, move_cliffords=False)
    state, loss, _ = simulate(plain, 16, 1, np.inf)
    labels = dict(zip(wires, range(4), strict=True))
    numbered = [op.map_wires(labels) for op in gates]
    assert loss == 0
    vector = state.vector().reshape([2] * 4).T.ravel()
    assert abs(np.vdot(vector, final_state(numbered, range(4)))) == pytest.approx(1)
    means = propagated(rotation_circuit(gates, wires), wires)[0]
    assert means == pytest.approx(exact_means(numbered, range(4), TEXTS), abs=2e-3)


def test_templates_matrices_and_gates_made_of_gates():
    rng = np.random.default_rng(0)
    start = brick_layers(rng.uniform(-2, 2, (2, 4))) + [qml.RX(0.4 * q, q) for q in range(4)]
    for gate in unusual_gates(rng):
        gates = [gate, *start] if isinstance(gate, qml.UCCSD) else [*start, gate]
        circuit = rotation_circuit(gates, range(4), move_cliffords=False)
        state = simulate(circuit, 16, 1, np.inf)[0]
        assert overlap(state, gates, range(4)) == pytest.approx(1), gate


def test_the_cliffords_of_a_coupled_cluster_template_cancel():
    gates = unusual_gates(np.random.default_rng(1))[:1]
    circuit = rotation_circuit(gates, range(4))
    assert circuit.frame.is_pauli
    assert len(circuit.angles) == 8 + 2
    assert overlap(simulate(circuit, 4, 0, np.inf)[0], gates, range(4)) == pytest.approx(1)


def test_a_circuit_may_start_from_amplitudes():
    gates = [qml.StatePrep(np.array([0.6, 0, 0.48j, 0.64]), [2, 0]), qml.CRY(0.4, [0, 1]), qml.Y(2)]
    state = simulate(rotation_circuit(gates, range(3)), 8, 0, np.inf)[0]
    assert overlap(state, gates, range(3)) == pytest.approx(1)


def test_a_shifted_gate_gives_the_shifted_state():
    gates = [qml.X(0), qml.SingleExcitation(0.0, [0, 1]), qml.RY(np.pi / 2, 2), qml.Z(1)]
    circuit = rotation_circuit(gates, range(3), free=[1, 2])
    for index in (1, 2):
        new = type(gates[index])(1.1, gates[index].wires)
        state = simulate(circuit.shifted(index, gates[index], new), 8, 0, np.inf)[0]
        changed = [*gates[:index], new, *gates[index + 1 :]]
        assert overlap(state, changed, range(3)) == pytest.approx(1)


def test_what_is_dropped_is_reported():
    gates = [qml.RY(0.5, q) for q in range(8)]
    circuit = rotation_circuit(gates, range(8))
    state, loss, work = simulate(circuit, 20, 1, np.inf)
    assert len(state) == 20
    assert 0.01 < loss == pytest.approx(1 - overlap(state, gates, range(8)), rel=0.1)
    assert simulate(circuit, 20, loss / 2, np.inf) is None
    assert simulate(circuit, 20, 1, work / 2) is None
    deep = rotation_circuit(random_gates(np.random.default_rng(0), range(4), 40), range(4))
    assert propagated(deep, range(4))[1].max() < 1e-3 < propagated(deep, range(4), 500)[1].mean()


def test_channels_measurements_and_long_circuits_are_given_up(monkeypatch):
    with qml.queuing.AnnotatedQueue() as queue:
        qml.cond(qml.measure(0), qml.X)(1)
    for gates in ([qml.BitFlip(0.1, 0)], queue.queue, [qml.H(0), qml.Projector([1], 0)]):
        assert rotation_circuit(gates) is None
    monkeypatch.setattr(gate_rotations, "MAX_GATES", 10)
    assert rotation_circuit([qml.RX(0.1, 0)] * 11) is None


def test_a_gate_is_believed_only_as_far_as_its_matrix_agrees():
    class Mislabelled(qml.operation.Operation):
        num_wires = 1
        compute_matrix = staticmethod(qml.RX.compute_matrix)

        def generator(self):
            return -0.5 * qml.Z(self.wires)

    class Opaque(qml.operation.Operation):
        num_wires = 1

    circuit = rotation_circuit([Mislabelled(0.8, 0)], move_cliffords=False)
    assert overlap(simulate(circuit, 2, 0, np.inf)[0], [qml.RX(0.8, 0)], [0]) == pytest.approx(1)
    assert not rotation_circuit([Opaque(0.8, 0)]).is_known

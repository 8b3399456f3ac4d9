"""What is read from a gate is what the device does, for every gate that PennyLane exports."""

import numpy as np
import pennylane as qml
import pytest

from pennylane_ht.states.from_gates.invariants import proven_symmetries
from pennylane_ht.states.from_gates.rotation_circuit import rotation_circuit
from pennylane_ht.states.from_gates.simulation import simulate
from tests.states.gate_catalogue import examples, exported_gates

NAMES = sorted(exported_gates())
# Some examples of these have no decomposition that is certain to be what the device applies.
MAY_BE_UNKNOWN = {"Pow", "QDrift", "RandomLayers", "MultiControlledX"}
MAY_BE_UNKNOWN |= {"BBQRAM", "HybridQRAM"}


def wires_around(gate):
    return sorted({*gate.wires, *(gate.hyperparameters.get("work_wires") or ()), 0})


def device_state(gates, wires):
    tape = qml.tape.QuantumScript(gates, [qml.state()])
    return qml.execute([tape], qml.device("default.qubit", wires=wires))[0]


def cases(name, seeds):
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        for gate in examples(rng)[name]():
            yield rng, gate, wires_around(gate)


@pytest.mark.parametrize("name", NAMES)
def test_the_state_that_is_read_is_the_devices(name):
    for rng, gate, wires in cases(name, 2):
        start = [qml.Rot(*rng.uniform(-3, 3, 3), wire) for wire in wires]
        for gates in ([gate, *start], [*start, gate]):
            circuit = rotation_circuit(gates, wires, move_cliffords=False)
            if circuit is None or not circuit.is_known:
                assert name in MAY_BE_UNKNOWN
                continue
            state = simulate(circuit, 1 << len(circuit.wires), 1, np.inf)[0]
            vector = state.vector().reshape([2] * len(state.wires)).T.ravel()
            overlap = np.vdot(vector, device_state(gates, state.wires))
            assert abs(overlap) == pytest.approx(1), gate


@pytest.mark.parametrize("name", NAMES)
def test_what_is_proven_for_all_angles_holds_on_the_device(name):
    for rng, gate, wires in cases(name, 5):
        gates = [*(rng.choice([qml.H, qml.X, qml.Z, qml.Z])(wire) for wire in wires), gate]
        words, signs = proven_symmetries(gates, wires, free=range(len(gates)))
        state = device_state(gates, wires) if len(words) else None
        for word, sign in zip(words.pauli_words(), signs, strict=True):
            assert sign * word.to_mat(wires, "csr") @ state == pytest.approx(state), gate

"""Lightning's kernels, standing in for default.qubit's, apply each gate's matrix."""

import numpy as np
import pennylane as qml
import pytest
from scipy.stats import unitary_group

from pennylane_ht.backends.simulators.backend import default_qubit_state

NATIVE = sorted(qml.device("lightning.qubit").capabilities.operations)
SPECIAL = {
    "QubitUnitary": lambda: qml.QubitUnitary(unitary_group.rvs(4, random_state=0), [3, 1]),
    "ControlledQubitUnitary": lambda: qml.ControlledQubitUnitary(
        unitary_group.rvs(2, random_state=0), [2, 0, 1], control_values=[0, 1]
    ),
    "DiagonalQubitUnitary": lambda: qml.DiagonalQubitUnitary(np.exp(1j * np.arange(4)), [2, 0]),
    "MultiControlledX": lambda: qml.MultiControlledX([3, 0, 2], control_values=[0, 1]),
    "PauliRot": lambda: qml.PauliRot(0.7, "XIY", [3, 0, 2]),
    "PCPhase": lambda: qml.PCPhase(0.7, 3, [3, 0]),
    "BlockEncode": lambda: qml.BlockEncode(np.array([[0.1, 0.2], [0.3, 0.4]]), [2, 0]),
}


@pytest.mark.parametrize("name", NATIVE)
def test_each_native_gate(name):
    rng = np.random.default_rng(0)
    if name in SPECIAL:
        gate = SPECIAL[name]()
    else:
        kind = getattr(qml, name)
        wires = [3, 0, 2, 1][: kind.num_wires or 3]
        gate = kind(*rng.uniform(-3, 3, kind.num_params), wires=wires)
    start = unitary_group.rvs(16, random_state=1)[0]
    gates = [qml.StatePrep(start, [2, 0, 3, 1]), gate]
    tape = qml.tape.QuantumScript(gates, [qml.probs(range(5))])
    before = np.kron(start.reshape([2] * 4).transpose(1, 3, 0, 2).ravel(), [1, 0])
    expected = qml.matrix(gate, wire_order=range(5)) @ before
    assert np.ravel(default_qubit_state(None, tape)) == pytest.approx(expected)

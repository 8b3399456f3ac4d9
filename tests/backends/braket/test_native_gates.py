"""Native gates make the same unitary as the gates that they replace."""

import numpy as np
import pennylane as qml
import pytest
from scipy.stats import unitary_group

pytest.importorskip("braket.pennylane_plugin")

from pennylane_ht.backends.braket.native_gates import identity_gates, to_native

SETS = [
    {"PRx", "CZ"},
    {"PRx", "ISWAP"},
    {"PRx", "IsingZZ"},
    {"PRx", "IsingXX", "RZ"},
    {"RX", "RZ", "ISWAP"},
    {"RX", "RZ", "CNOT"},
    {"GPi", "GPi2", "MS"},
]


def overlap(first, second):
    a, b = (qml.matrix(qml.tape.QuantumScript(g), wire_order=[0, 1]) for g in (first, second))
    return abs(np.trace(a.conj().T @ b)) / 4


@pytest.mark.parametrize("names", SETS, ids=lambda names: "-".join(sorted(names)))
def test_same_unitary(names):
    singles = [qml.H(0), qml.S(0), qml.X(0), qml.Y(0), qml.Z(0), qml.SX(0), qml.RY(0.3, 0)]
    singles += [qml.QubitUnitary(u, 0) for u in unitary_group.rvs(2, 4, random_state=0)]
    mixed = [qml.H(0), qml.CNOT([1, 0]), qml.T(1), qml.GlobalPhase(0.2), qml.CZ([0, 1]), qml.H(1)]
    for gates in [*([gate] for gate in singles), mixed]:
        result = to_native(gates, names)
        assert {gate.name for gate in result} <= names
        assert overlap(gates, result) == pytest.approx(1)
        turns = [gate.data[0] / (np.pi / 2) for gate in result if gate.name == "RX"]
        assert np.allclose(np.abs(turns), 1)
    assert identity_gates(0, names) and overlap(
        identity_gates(0, names), [qml.I(0)]
    ) == pytest.approx(1)


def test_an_unknown_set_is_refused():
    with pytest.raises(qml.exceptions.DeviceError, match=r"a CZ in .* \(ECR, PRx\)"):
        to_native([qml.CZ([0, 1])], {"PRx", "ECR"})

"""Gates in the native set of a Braket chip, for verbatim circuits, which Braket does not compile.

Up to a phase, a one-qubit gate is Rz(a) Ry(t) Rz(b). With R(t, p) = Rz(p) Rx(t) Rz(-p), which
Braket calls ``prx``, and for t = pi/2 and pi also ``gpi2`` and ``gpi``, that equals both

    R(pi, (a - b + pi) / 2) R(pi - t, -pi/2 - b)
    R(pi/2, a) R(pi, (a - b - t) / 2) R(pi/2, -b).

Every two-qubit gate comes down to CZs, and a CZ to exp(-i pi/4 ZZ) between one-qubit gates.
"""

from collections.abc import Collection, Iterable, Iterator

import numpy as np
import pennylane as qml
from braket.pennylane_plugin import MS, GPi, GPi2, PRx
from pennylane.exceptions import DeviceError
from pennylane.operation import Operator

from pennylane_ht.core.connectivity import Wire
from pennylane_ht.core.jit import Array

_HALF_PI = np.pi / 2
_TOLERANCE = 1e-12  # An angle below this is zero.


@qml.QueuingManager.stop_recording()
def to_native(gates: Iterable[Operator], names: Collection[str]) -> list[Operator]:
    """Keep native gates as they are, and rewrite one-qubit gates, CNOTs and CZs that are not."""
    result: list[Operator] = []
    pending: dict[Wire, Array] = {}
    for gate in (part for whole in gates for part in _native_entanglers(whole, names)):
        if gate.name not in names:
            pending[gate.wires[0]] = gate.matrix() @ pending.get(gate.wires[0], np.eye(2))
            continue
        for wire in gate.wires:
            if wire in pending:
                result += _rotations(pending.pop(wire), wire, names)
        result.append(gate)
    return result + [gate for wire, u in pending.items() for gate in _rotations(u, wire, names)]


@qml.QueuingManager.stop_recording()
def identity_gates(wire: Wire, names: Collection[str]) -> list[Operator]:
    """Native gates without effect, since Braket measures only the qubits that have a gate."""
    return _rotations(np.eye(2), wire, names, keep=True)


def _native_entanglers(gate: Operator, names: Collection[str]) -> Iterator[Operator]:
    if gate.name in names or (len(gate.wires) == 1 and gate.name != "GlobalPhase"):
        yield gate
    elif gate.name == "CNOT":
        hadamard = qml.Hadamard(gate.wires[1:])
        yield from (hadamard, *_native_entanglers(qml.CZ(gate.wires), names), hadamard)
    elif gate.name == "CZ":
        yield from _cz(gate.wires, names)


def _cz(wires: qml.wires.Wires, names: Collection[str]) -> list[Operator]:
    first, second = wires[:1], wires[1:]
    hadamards = [qml.Hadamard(first), qml.Hadamard(second)]
    if "CNOT" in names:
        return [hadamards[1], qml.CNOT(wires), hadamards[1]]
    if "IsingZZ" in names:
        quarter_zz = [qml.IsingZZ(_HALF_PI, wires)]
    elif "IsingXX" in names:
        quarter_zz = [*hadamards, qml.IsingXX(_HALF_PI, wires), *hadamards]
    elif "MS" in names:
        quarter_zz = [*hadamards, MS(0.0, 0.0, wires), *hadamards]
    elif "ISWAP" in names:
        # Two iSWAPs are ZZ, and between them a rotation about X becomes one about ZY.
        swap, flips = qml.ISWAP(wires), [qml.Z(first), qml.Z(second)]
        quarter_zy = [*flips, swap, qml.RX(_HALF_PI, first), swap]
        quarter_zz = [qml.RX(-_HALF_PI, second), *quarter_zy, qml.RX(_HALF_PI, second)]
    else:
        raise _unsupported("a CZ", names)
    return [*quarter_zz, qml.RZ(-_HALF_PI, first), qml.RZ(-_HALF_PI, second)]


def _rotations(
    matrix: Array, wire: Wire, names: Collection[str], keep: bool = False
) -> list[Operator]:
    """Native gates for a 2 x 2 unitary. The identity needs none, unless ``keep`` asks for some."""
    special = matrix / np.sqrt(complex(np.linalg.det(matrix)))
    t = 2 * float(np.arctan2(abs(special[1, 0]), abs(special[1, 1])))
    total, difference = (2 * float(np.angle(x)) for x in (special[1, 1], special[1, 0]))
    a, b, wires = (total + difference) / 2, (total - difference) / 2, [wire]
    is_diagonal, z_angles_cancel = t < _TOLERANCE, abs(np.sin(total / 2)) < _TOLERANCE
    if is_diagonal and z_angles_cancel and not keep:
        return []
    if "PRx" in names:
        if z_angles_cancel:
            pulses = [(t, a + _HALF_PI)]
        else:
            pulses = [(np.pi - t, -_HALF_PI - b), (np.pi, (a - b + np.pi) / 2)]
        return [PRx(turn, phase % (2 * np.pi), wires) for turn, phase in pulses]
    if "RX" in names and "RZ" in names:  # Such chips take RX only in multiples of pi/2.
        if is_diagonal:
            return [qml.RZ(total, wires)]
        if abs(t - _HALF_PI) < _TOLERANCE:
            middle = [qml.RX(_HALF_PI, wires)]
            return [qml.RZ(b - _HALF_PI, wires), *middle, qml.RZ(a + _HALF_PI, wires)]
        middle = [qml.RX(_HALF_PI, wires), qml.RZ(t, wires), qml.RX(-_HALF_PI, wires)]
        return [qml.RZ(b, wires), *middle, qml.RZ(a, wires)]
    if "GPi" in names and "GPi2" in names:
        return [GPi2(-b, wires), GPi((a - b - t) / 2, wires), GPi2(a, wires)]
    raise _unsupported("a one-qubit gate", names)


def _unsupported(what: str, names: Collection[str]) -> DeviceError:
    return DeviceError(
        f"cannot write {what} in the device's native gates ({', '.join(sorted(names))}); create "
        "the device with disable_qubit_rewiring=True in place of verbatim=True"
    )

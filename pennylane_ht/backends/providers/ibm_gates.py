"""PennyLane's gates as a Qiskit circuit."""

from collections import Counter
from collections.abc import Iterator, Sequence
from hashlib import blake2b
from typing import Any

import numpy as np
from pennylane.operation import Operator
from pennylane_qiskit.converter import QISKIT_OPERATION_MAP
from qiskit import QuantumCircuit

from pennylane_ht.core.connectivity import Edge, Wire

_NO_EFFECT = frozenset({"GlobalPhase", "Adjoint(GlobalPhase)"})
# What a gate counts towards IBM's limit on control instructions, from its guide "Job limits".
_INSTRUCTIONS = {"barrier": 0, "rz": 1, "delay": 1, "sx": 2, "x": 2, "reset": 17}
_OTHER_GATE = 5


def structure_keys(gates: Sequence[Operator]) -> Iterator[bytes]:
    """For each prefix, from the empty one on, a digest of everything but its angles."""
    digest = blake2b(digest_size=16)
    yield digest.digest()
    for gate in gates:
        digest.update(repr((gate.name, gate.wires.labels)).encode())
        for value in gate.parameters:
            if np.ndim(value):
                digest.update(np.asarray(value, complex).tobytes())
        yield digest.digest()


def angles_of(gates: Sequence[Operator]) -> list[float]:
    """The numbers that ``to_qiskit`` replaces by symbols, in order."""
    kept = (gate for gate in gates if gate.name not in _NO_EFFECT)
    return [float(value) for gate in kept for value in gate.parameters if not np.ndim(value)]


def coupled_pairs(gates: Sequence[Operator]) -> Iterator[Edge]:
    """The wires of each two-qubit gate."""
    return (gate.wires.labels for gate in gates if len(gate.wires) == 2)


def to_qiskit(
    gates: Sequence[Operator], qubit_of: dict[Wire, int], width: int, symbols: Iterator[Any] | None
) -> QuantumCircuit:
    """A preparation with symbols for its angles, or a readout, whose repeated CZs are all kept."""
    circuit, seen = QuantumCircuit(width), set()
    for gate in gates:
        qubits = [qubit_of[wire] for wire in gate.wires]
        if gate.name in _NO_EFFECT:
            continue
        if gate.name == "Barrier":
            circuit.barrier(*qubits)
        elif gate.name == "Identity":
            for qubit in qubits:
                circuit.id(qubit)
        else:
            if symbols is None and len(qubits) == 2:
                if frozenset(qubits) in seen:
                    circuit.barrier(*qubits)
                seen.add(frozenset(qubits))
            values = [
                np.asarray(v).tolist() if symbols is None or np.ndim(v) else next(symbols)
                for v in gate.parameters
            ]
            if gate.name in ("QubitUnitary", "StatePrep"):
                qubits.reverse()  # Qiskit's matrices have the first qubit as their lowest bit.
            circuit.append(QISKIT_OPERATION_MAP[gate.name](*values), qubits, copy=False)
    return circuit


def control_instructions(circuit: QuantumCircuit) -> int:
    """The most control instructions that the gates send to any one qubit."""
    counts: Counter[Any] = Counter()
    for instruction in circuit.data:
        for qubit in instruction.qubits:
            counts[qubit] += _INSTRUCTIONS.get(instruction.name, _OTHER_GATE)
    return max(counts.values(), default=0)

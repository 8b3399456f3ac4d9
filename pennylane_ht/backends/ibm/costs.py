"""What a compiled circuit takes of IBM's limits, of the QPU's time, and of its own signal."""

import json
import zlib
from collections import Counter
from functools import cached_property
from typing import Any

from qiskit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit_ibm_runtime import RuntimeEncoder

from pennylane_ht.core.jit import Array

# What a gate counts towards IBM's limit on control instructions, from its guide "Job limits".
_INSTRUCTIONS = {"barrier": 0, "rz": 1, "delay": 1, "sx": 2, "x": 2, "reset": 17}
_OTHER_GATE = 5
_SMALL_GATES, _GATE_BYTES = 400, 50  # A bound that spares the encoding of a few gates.


class Piece:
    """A part of a circuit on the qubits of a backend's ``Target``, which many PUBs may share."""

    def __init__(self, circuit: QuantumCircuit, target: Any) -> None:
        self.circuit, self._target = circuit, target

    @cached_property
    def instructions(self) -> int:
        """The most control instructions that the gates send to any one qubit."""
        counts: Counter[int] = Counter()
        for (name, qubits), count in self._gates.items():
            counts.update(dict.fromkeys(qubits, count * _INSTRUCTIONS.get(name, _OTHER_GATE)))
        return max(counts.values(), default=0)

    @cached_property
    def payload(self) -> int:
        """The bytes that it adds to a job, at most."""
        circuit = self.circuit
        if len(circuit) <= _SMALL_GATES and not circuit.parameters:
            return _GATE_BYTES * len(circuit) + 10 * circuit.num_qubits
        return len(json.dumps(circuit, cls=RuntimeEncoder))

    @cached_property
    def seconds(self) -> float | None:
        """Its length, if the backend states that of every gate."""
        try:
            return float(self.circuit.estimate_duration(self._target)) if len(self.circuit) else 0.0
        except QiskitError:
            return None

    @cached_property
    def fidelity(self) -> float:
        """The chance that none of its gates fails, by the backend's error rates."""
        product = 1.0
        for (name, qubits), count in self._gates.items():
            rate = getattr(gate_properties(self._target, name, qubits), "error", None)
            product *= (1 - min(rate or 0.0, 1.0)) ** count
        return product

    @cached_property
    def _gates(self) -> Counter[tuple[str, tuple[int, ...]]]:
        index = {qubit: place for place, qubit in enumerate(self.circuit.qubits)}
        return Counter(
            (own.name, tuple(map(index.__getitem__, own.qubits))) for own in self.circuit.data
        )


def gate_properties(target: Any, name: str, qubits: tuple[int, ...]) -> Any:
    """A gate's error and duration on some qubits, or None."""
    return target[name].get(qubits) if name in target else None


def table_payload(table: Array) -> int:
    """The bytes that a table of angles adds to a job, which holds it compressed, as text."""
    return len(zlib.compress(table.tobytes())) * 4 // 3

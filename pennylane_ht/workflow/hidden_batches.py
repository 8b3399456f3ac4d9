"""Evolutions that are broadcast over several times, whose batch PennyLane cannot see or split."""

from typing import Any

import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pennylane_ht.workflow.derivatives.shiftable_gates import GateRewriter, holds_exponent
from pennylane_ht.workflow.request import with_true_trainables

_TIMED = qml.ops.Evolution, qml.TrotterProduct, qml.ApproxTimeEvolution, qml.CommutingEvolution


def with_visible_batches(tape: QuantumScript) -> QuantumScript:
    """The tape with broadcast rotations in place of such evolutions."""
    if not any(map(_is_batched, tape.operations)):
        return tape
    with qml.QueuingManager.stop_recording():
        gates = [gate for op in tape.operations for gate in _gates(op)]
        return with_true_trainables(tape.copy(operations=gates))


def _is_batched(op: Operator) -> bool:
    if not any(map(_is_vector, op.data)):
        return False
    return isinstance(op, _TIMED) or (isinstance(op, qml.ops.SymbolicOp) and _is_batched(op.base))


def _is_vector(value: Any) -> bool:
    return getattr(value, "ndim", 0) == 1


def _gates(op: Operator) -> list[Operator]:
    if not _is_batched(op):
        return [op]
    if holds_exponent(op):
        return GateRewriter(_is_vector, shifts=False).gates(op)
    return [gate for part in op.decomposition() for gate in _gates(part)]

"""How far a circuit's state may have moved, judged from its parameters alone.

Turning independent rotations by small angles d_k lowers the fidelity by about sum of d_k² / 4.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from pennylane_ht.core.gate_kinds import gate_kind
from pennylane_ht.core.jit import Array
from pennylane_ht.core.operators import value_of

_MAX_VALUES = 1 << 18  # More parameters than this are a state vector too large to guess from.
_PLAIN = frozenset([float, int, np.ndarray, np.float64, np.float32])


@dataclass(frozen=True, eq=False)
class GateAngles:
    """The parameters of some gates, end to end, and a hash of the gates' kinds and wires."""

    layout: int
    values: Array

    @classmethod
    def of(cls, operations: Sequence[Operator]) -> "GateAngles | None":
        """None if a parameter is abstract, broadcast, or not made of numbers."""
        given = [value for op in operations for value in op.data]
        known = [value if type(value) in _PLAIN else value_of(value) for value in given]
        if any(value is None for value in known) or any(op.batch_size for op in operations):
            return None
        if sum(np.size(value) for value in known if type(value) is np.ndarray) > _MAX_VALUES:
            return None
        values = np.concatenate([[], *known], axis=None)
        if values.dtype.kind not in "fc" or not np.isfinite(values).all():
            return None
        return cls(hash((len(values), *[(gate_kind(op), op.wires) for op in operations])), values)

    def distance(self, other: "GateAngles") -> float:
        """Roughly the infidelity between the two states, or 1 for other gates."""
        if other.layout != self.layout:
            return 1.0
        change = self.values - other.values
        return min(float(np.vdot(change, change).real) / 4, 1.0)


def central_gates(
    circuits: Sequence[Sequence[Operator]], angles: Sequence[GateAngles]
) -> tuple[list[Operator], list[list[int]]]:
    """The gates around which circuits of one layout vary, and where each circuit differs.

    For the tapes of a gradient, these are the unshifted gates.
    """
    gates = list(circuits[0])
    if len(circuits) == 1:
        return gates, [[]]
    sizes = [sum(map(qml.math.size, op.data)) for op in gates]
    owners = np.repeat(np.arange(len(gates)), sizes)
    values = np.array([own.values for own in angles])
    differs = np.zeros((len(circuits), len(gates)), bool)
    for gate in np.unique(owners[(values != values[0]).any(axis=0)]).tolist():
        own = values[:, owners == gate]
        typical = int(np.argmin(np.abs(own - np.median(own.real, axis=0)).sum(axis=1)))
        gates[gate], differs[:, gate] = circuits[typical][gate], (own != own[typical]).any(axis=1)
    return gates, [np.flatnonzero(row).tolist() for row in differs]


@qml.QueuingManager.stop_recording()
def with_plain_numbers(
    operations: Sequence[Operator], convert: Callable[[Any], Any] = value_of
) -> list[Operator]:
    """The same gates, with NumPy values for the tensors of any framework."""
    return [
        op if all(type(value) in _PLAIN for value in op.data) else _converted(op, convert)
        for op in operations
    ]


def _converted(op: Operator, convert: Callable[[Any], Any]) -> Operator:
    try:
        return qml.ops.functions.bind_new_parameters(op, [*map(convert, op.data)])
    except IndexError:  # So for an evolution whose generator has coefficients.
        return with_leaves(op, convert)


def with_leaves(op: Operator, convert: Callable[[Any], Any]) -> Operator:
    """A gate with each of its values converted, also those that are not among its parameters."""
    leaves, structure = qml.pytrees.flatten(op)
    return qml.pytrees.unflatten([*map(convert, leaves)], structure)

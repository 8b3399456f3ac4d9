"""When two gates are the same: they have equal kinds, wires and parameters.

PennyLane's own comparisons do not serve. Its hashes round parameters, and both they and
``qml.equal`` overlook what a gate keeps in its attributes. Here every attribute counts, and a value
that cannot be compared equals only itself. So equal gates may look different, which costs time,
but different gates never look equal.
"""

from collections.abc import Hashable, Mapping
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from pennylane_ht.core.operators import value_of

# These attributes hold the wires and parameters, or what PennyLane derives from the others.
_NOT_SETTINGS = {"data", "_data", "_wires", "_name", "_id", "_pauli_rep", "_batch_size", "_hash"}
_NOT_SETTINGS |= {"_ndim_params", "_num_params", "_mat_cache", "grad_recipe", "queue_idx"}
_NOT_SETTINGS |= {"_has_overlapping_wires", "_overlapping_ops", "_grouping_indices"}
# Common gates whose settings follow from their class, and need not be looked at.
_NAMED_CONTROLLED = frozenset(
    [qml.CNOT, qml.CZ, qml.CY, qml.CRX, qml.CRY, qml.CRZ, qml.ControlledPhaseShift, qml.Toffoli]
)


class GateKind(NamedTuple):
    """What fixes a gate beside the labels of its wires and the values of its parameters.

    Attributes:
        settings: None for a gate that its class alone describes.
        is_standard: It is made of PennyLane's classes and plain values only, so that the kind
            means the same at any later time.
        is_ambiguous: Its parameters do not tell which unitary a device will apply.
    """

    gate: type
    width: int
    settings: Hashable = None
    is_standard: bool = True
    is_ambiguous: bool = False


def gate_kind(op: Operator) -> GateKind:
    """The kind of any gate."""
    gate, width = type(op), len(op.wires)
    if gate in _NAMED_CONTROLLED or (_is_pennylanes(gate) and not settings_of(op)):
        return GateKind(gate, width)
    freezer = _Freezer(op.wires.labels)
    settings = freezer.operator(op, with_parameters=False)
    return GateKind(gate, width, settings, freezer.is_standard, freezer.is_ambiguous)


def same_gate(first: Operator, second: Operator) -> bool:
    """Whether two gates with NumPy parameters are exactly the same."""
    return first is second or (
        first.wires == second.wires
        and len(first.data) == len(second.data)
        and all(map(np.array_equal, first.data, second.data))
        and gate_kind(first) == gate_kind(second)
    )


def _is_pennylanes(kind: type) -> bool:
    return kind.__module__.startswith("pennylane.")


def settings_of(op: Operator) -> dict[str, Any]:
    """A gate's attributes, less its wires, its parameters and what follows from the others."""
    own = vars(op)
    found = {name: own[name] for name in own.keys() - _NOT_SETTINGS}
    if not found.get("_hyperparameters", True):
        del found["_hyperparameters"]
    return found


class _Identity:
    """Equal only for one and the same object, which it keeps alive."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)


class _Freezer:
    """Turns settings into hashable values, with places among a gate's wires for their labels."""

    def __init__(self, wires: tuple[Hashable, ...]) -> None:
        self._places = {wire: place for place, wire in enumerate(wires)}
        self._open: set[int] = set()
        self.is_standard, self.is_ambiguous = True, False

    def operator(self, op: Operator, *, with_parameters: bool) -> Any:
        gate, settings = type(op), settings_of(op)
        self.is_standard &= _is_pennylanes(gate)
        self.is_ambiguous |= _is_ambiguous(op)
        if isinstance(op, qml.ops.op_math.ScalarSymbolicOp):
            settings.pop("scalar", None)  # It repeats a parameter or a hyperparameter.
        # The parameters of a wrapper are those of its parts, except that an evolution has its own.
        wraps = isinstance(op, qml.ops.SymbolicOp | qml.ops.CompositeOp)
        wraps &= not isinstance(op, qml.ops.Evolution)
        data = self._value(op.data, True) if with_parameters else None
        return gate, op.name, self._value(op.wires, True), data, self._value(settings, not wraps)

    def _value(self, value: Any, with_parameters: bool) -> Any:
        if value is None or isinstance(value, str | Number | np.generic):
            # It may or may not be the label of a wire, as in Permute, so both readings count.
            return type(value), value, self._places.get(value)
        if isinstance(value, qml.wires.Wires):
            return tuple(self._places.get(wire, (wire,)) for wire in value)
        if isinstance(value, Operator | Mapping | list | tuple | range):
            if id(value) not in self._open:  # A user's gate may refer to itself.
                self._open.add(id(value))
                parts = self._parts(value, with_parameters)
                self._open.remove(id(value))
                return parts
        elif isinstance(value, type) and _is_pennylanes(value):
            return value
        elif isinstance(value, np.ndarray) or qml.math.get_interface(value) in ("jax", "torch"):
            # A setting that is being trained moves the gate, though it is no parameter of it.
            is_trained = qml.math.requires_grad(value) or qml.math.get_interface(value) == "jax"
            self.is_ambiguous |= is_trained
            array = value_of(value)
            if array is not None and array.dtype.kind in "biufc":
                labels = array.ravel().tolist() if array.dtype.kind in "iu" else ()
                return array.dtype, array.shape, array.tobytes(), self._value(labels, True)
        elif qml.math.get_interface(value) == "autograd":
            self.is_ambiguous = True
        self.is_standard = False
        return _Identity(value)

    def _parts(self, value: Any, with_parameters: bool) -> Hashable:
        if isinstance(value, Operator):
            return self.operator(value, with_parameters=with_parameters)
        if isinstance(value, Mapping):
            return frozenset(self._value(item, with_parameters) for item in value.items())
        frozen = tuple(self._value(part, with_parameters) for part in value)
        try:
            return frozen, self._places.get(value)
        except TypeError:  # What cannot be hashed is no label.
            return frozen


def _is_ambiguous(op: Operator) -> bool:
    if op.hyperparameters.get("seed", 0) is None:  # The device will draw its own gates.
        return True
    # Beyond half a turn, the root of a rotation's matrix does not turn by a part of its angle.
    if isinstance(op, qml.ops.Pow) and op.data and not isinstance(op.z, int):
        return True
    # Simulators know PennyLane's gates by their class, and may pass over a subclass's own matrix.
    for gate in type(op).__mro__:
        if _is_pennylanes(gate):
            return False
        if {"compute_matrix", "matrix"} & vars(gate).keys():
            return any(
                getattr(b, "has_matrix", 0) is True for b in filter(_is_pennylanes, gate.__mro__)
            )
    return False

"""A circuit's own gates at angles that do next to nothing, and what is known of that state."""

import math
from collections.abc import Collection, Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from pennylane_ht.core.connectivity import Wire
from pennylane_ht.core.gate_kinds import gate_kind
from pennylane_ht.core.memo import Memo
from pennylane_ht.core.operators import value_of
from pennylane_ht.states.from_gates.gate_angles import with_plain_numbers
from pennylane_ht.states.from_gates.gate_rotations import (
    GateReader,
    PauliRotation,
    UnreadableCircuitError,
    is_irreversible,
)
from pennylane_ht.states.from_gates.invariants import proven_symmetries
from pennylane_ht.states.from_gates.rotation_circuit import (
    angle_shapes,
    holds_amplitudes,
    is_clifford,
    same_axes,
)
from pennylane_ht.states.symmetries import Symmetries

# Compilers drop a rotation by exactly zero, and then cancel the gates around it.
_NEARLY_ZERO = 1e-6
_NEGLIGIBLE = 100 * _NEARLY_ZERO


class NoReferenceError(ValueError):
    """A circuit has no reference from which its noise could be read."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"mitigate=True found no usable reference: {cause}")


@dataclass(frozen=True, eq=False)
class ReferenceCircuit:
    """The reference of all circuits that differ only in their angles.

    Attributes:
        gates: They keep any noise channels.
        zeroed: The places of the circuit's gates whose angles were replaced.
        symmetries: Those of a perfect device's state, at any angles.
        stabilisers: All that hold at the reference's angles.
        obstacle: The likely cause, in case those are too few.
    """

    gates: list[Operator]
    zeroed: frozenset[int]
    symmetries: Symmetries
    stabilisers: Symmetries
    obstacle: str


@qml.QueuingManager.stop_recording()
def reference_of(
    operations: Sequence[Operator],
    wires: tuple[Wire, ...],
    free: Collection[int],
    known: Memo[Hashable, ReferenceCircuit],
) -> ReferenceCircuit:
    """The reference on some wires. Equal ones are one object, as long as they are ``known``.

    Clifford gates such as a change of basis keep their angles, unless they are ``free`` to vary.
    """
    if any(map(is_irreversible, operations)):
        raise NoReferenceError("the circuit measures or postselects before its end")
    try:
        turning = {k for k, op in enumerate(operations) if has_angles(op)}
        zeroed = {k for k in turning if k in free or not is_clifford(operations[k])} or turning
        if not zeroed:
            raise NoReferenceError("no gate has an angle that could be set to zero")
        rng, gates = np.random.default_rng(0), list[Operator]()
        for index, op in enumerate(operations):
            if not isinstance(op, qml.Snapshot):
                gates += _at_zero(op, rng) if index in zeroed else _with_known_numbers(op)
        values = (np.asarray(value).tobytes() for op in gates for value in op.data)
        kinds = [(gate_kind(op), op.wires) for op in gates]
        key = wires, frozenset(zeroed), tuple(kinds), tuple(values)
        return known.get(key, lambda: _read(operations, gates, wires, frozenset(zeroed)))
    except UnreadableCircuitError:
        raise NoReferenceError("the circuit is too long, or has gates that hide noise") from None


@qml.QueuingManager.stop_recording()
def off_quarter_turns(operations: Sequence[Operator], places: Collection[int]) -> list[Operator]:
    """With some gates' angles moved a little if they are special, so that compilers keep them."""
    rng, gates = np.random.default_rng(0), list(operations)
    for place in sorted(places):
        op = gates[place]
        known = [value_of(value) for value in op.data] if angle_shapes(op) else []
        marks = [own is not None and np.abs(np.sin(2 * own)) < _NEARLY_ZERO for own in known]
        if any(map(np.any, marks)):
            moves = [_NEARLY_ZERO * rng.uniform(1, 2, np.shape(own)) * own for own in marks]
            moved = [v + qml.math.convert_like(m, v) for v, m in zip(op.data, moves, strict=True)]
            gates[place] = qml.ops.functions.bind_new_parameters(op, moved)
    return gates


def without_channels(operations: Sequence[Operator]) -> list[Operator]:
    """What a perfect device would run. Each gate keeps its place."""
    return [
        qml.Identity(op.wires) if isinstance(op, qml.operation.Channel) else op for op in operations
    ]


def _read(
    operations: Sequence[Operator],
    gates: list[Operator],
    wires: tuple[Wire, ...],
    zeroed: frozenset[int],
) -> ReferenceCircuit:
    reader = GateReader()
    ideal = [
        op if isinstance(op, qml.StatePrep) else list(_rounded(reader.rotations(op)))
        for op in without_channels(gates)
    ]
    symmetries = Symmetries.of(*proven_symmetries(without_channels(operations), wires, zeroed))
    stabilisers = Symmetries.of(*proven_symmetries(ideal, wires))
    causes = (
        f"{op.name} on {op.wires.tolist()} is no Clifford gate"
        for op, own in zip(gates, ideal, strict=True)
        if not (isinstance(own, list) and _are_quarter_turns(own))
    )
    obstacle = next(causes, "the measured wires are entangled with others")
    return ReferenceCircuit(gates, zeroed, symmetries, stabilisers, obstacle)


def _are_quarter_turns(rotations: Sequence[PauliRotation]) -> bool:
    return all(abs(_excess(own.angle)) < _NEGLIGIBLE for own in rotations)


def _rounded(rotations: Sequence[PauliRotation]) -> Iterator[PauliRotation]:
    for letters, angle, _ in rotations:
        rest = _excess(angle)
        yield PauliRotation(letters, angle - rest if abs(rest) < _NEGLIGIBLE else angle, True)


def _excess(angle: float) -> float:
    """Over the nearest quarter turn."""
    return math.remainder(angle, math.pi / 2)


def has_angles(op: Operator) -> bool:
    """Whether it has some itself, or may have them in its parts."""
    if isinstance(op, qml.operation.Channel | qml.GlobalPhase) or holds_amplitudes(op):
        return False
    return bool(op.data) and (angle_shapes(op) is not None or op.has_decomposition)


def _with_known_numbers(op: Operator) -> list[Operator]:
    """Without a framework's tensors, so that nobody differentiates the reference."""
    if isinstance(op, qml.GlobalPhase):
        return []
    if op.batch_size is not None or any(map(qml.math.is_abstract, op.data)):
        raise NoReferenceError(f"the parameters of {op.name} are no angles, and are not known")
    return with_plain_numbers([op])


def _at_zero(op: Operator, rng: np.random.Generator) -> list[Operator]:
    """The gate itself if its angles do not choose its parts, or else those parts."""
    # Unequal angles cannot cancel each other.
    shapes = angle_shapes(op) or map(qml.math.shape, op.data)
    angles = [rng.uniform(1, 2, shape)[()] for shape in shapes]
    with suppress(Exception):  # Its parameters may be no angles after all.
        generic, zero = (
            qml.ops.functions.bind_new_parameters(op, [scale * angle for angle in angles])
            for scale in (1, _NEARLY_ZERO)
        )
        if gate_kind(op).settings is None and not any(map(np.ndim, angles)):
            return [zero]
        rotations = GateReader().rotations(zero)
        if _are_quarter_turns(rotations) and same_axes(rotations, GateReader().rotations(generic)):
            return [zero]
    if not op.has_decomposition:
        raise NoReferenceError(f"the angles of {op.name} cannot be set to zero")
    return [
        gate
        for part in op.decomposition()
        for gate in (
            _at_zero(part, rng)
            if has_angles(part) and not is_clifford(part)
            else _with_known_numbers(part)
        )
    ]

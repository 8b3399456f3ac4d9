"""A circuit in the normal form U = C R_m ... R_1: Pauli rotations, then one Clifford C.

Clifford gates are moved to the end. A rotation about P that follows the Cliffords C becomes a
rotation about C' P C, where ' is the adjoint. C is held as its action on Pauli words, and is
built up from quarter turns.
"""

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from pennylane_ht.core.connectivity import Wire, plain_wire
from pennylane_ht.core.gate_kinds import gate_kind
from pennylane_ht.core.jit import Array
from pennylane_ht.core.paulis import PauliTable, pack_bits, unpack_bits
from pennylane_ht.states.from_gates.gate_rotations import (
    GateReader,
    Letters,
    PauliRotation,
    UnreadableCircuitError,
    unknown_gate,
)
from pennylane_ht.states.sparse_state import State, read_reference
from pennylane_ht.states.symmetries import anticommutation

Pauli = tuple[int, int, int]  # (k, x, z) is i ** k X ** x Z ** z, with a bit for each qubit.

_CLIFFORD_TOLERANCE = 1e-12  # In quarter turns. Only rounding, since symmetries must be exact.


def _product(first: Pauli, second: Pauli) -> Pauli:
    phase = first[0] + second[0] + 2 * (first[2] & second[1]).bit_count()
    return phase & 3, first[1] ^ second[1], first[2] ^ second[2]


def sign_of(word: Pauli) -> int:
    """Whether a Hermitian operator is plus or minus the word that its bits spell."""
    return 1 - ((word[0] - (word[1] & word[2]).bit_count()) & 2)


def packed(words: Sequence[Pauli], wires: Sequence[Wire]) -> PauliTable:
    """Pack words, without their signs."""
    size = 8 * max(1, -(-len(wires) // 64))
    x, z = (
        np.frombuffer(bytearray().join(w[k].to_bytes(size, "little") for w in words), np.uint64)
        for k in (1, 2)
    )
    return PauliTable.from_bits(x.reshape(-1, size // 8), z.reshape(-1, size // 8), wires)


def as_integers(rows: Array) -> list[int]:
    """Each row of packed bits as one number, as in a ``Pauli``."""
    return [int.from_bytes(row.tobytes(), "little") for row in rows]


class CliffordFrame:
    """A Clifford C, as the images C' X_q C and C' Z_q C."""

    def __init__(self, wires: Sequence[Wire]) -> None:
        self.places = {wire: q for q, wire in enumerate(wires)}
        self.of_x: list[Pauli] = [(0, 1 << q, 0) for q in range(len(wires))]
        self.of_z: list[Pauli] = [(0, 0, 1 << q) for q in range(len(wires))]

    def image(self, letters: Iterable[tuple[Wire, str]]) -> Pauli:
        """C' P C for a word P."""
        word = (0, 0, 0)
        for wire, letter in letters:
            q = self.places[wire]
            if letter != "Z":
                word = _product((word[0] + (letter == "Y"), *word[1:]), self.of_x[q])
            if letter != "X":
                word = _product(word, self.of_z[q])
        return word

    def turn(self, letters: Letters, quarters: int) -> None:
        """Append a rotation about P by quarter turns. Each sends an anticommuting Q to i P Q."""
        quarters &= 3
        if not quarters:
            return
        phase, x, z = self.image(letters)
        factor = (2, 0, 0) if quarters == 2 else (phase + quarters, x, z)
        for wire, letter in letters:
            q = self.places[wire]
            if letter != "X":
                self.of_x[q] = _product(factor, self.of_x[q])
            if letter != "Z":
                self.of_z[q] = _product(factor, self.of_z[q])

    @property
    def is_pauli(self) -> bool:
        """Whether C changes only the signs of words."""
        pairs = enumerate(zip(self.of_x, self.of_z, strict=True))
        return all(x[1:] == (1 << q, 0) and z[1:] == (0, 1 << q) for q, (x, z) in pairs)


@dataclass(frozen=True, eq=False)
class RotationCircuit:
    """The state C R_m ... R_1 ``start``, where R_k = exp(-i ``angles[k]`` ``axes[k]`` / 2).

    Attributes:
        signs: What moving the Cliffords did to each angle.
        ends: For each gate of the tape, how many rotations there are up to and with it.
    """

    start: State
    axes: PauliTable
    angles: Array
    signs: Array
    frame: CliffordFrame
    ends: Array

    @property
    def wires(self) -> tuple[Wire, ...]:
        """The wires of the gates, and those that were asked for."""
        return self.start.wires

    @cached_property
    def is_known(self) -> bool:
        """Whether every angle is known."""
        return bool(np.isfinite(self.angles).all())

    def span(self, index: int) -> slice:
        """The rotations that come from one gate of the tape."""
        return slice(int(self.ends[index - 1]) if index else 0, int(self.ends[index]))

    def images(self, words: PauliTable) -> tuple[Array, PauliTable]:
        """The signs and the words C' P C, for words P within ``wires``."""
        wires, spelled = words.wires, []
        for row in words.letters():
            spelled.append([(wires[q], "IXZY"[row[q]]) for q in np.flatnonzero(row).tolist()])
        found = [self.frame.image(letters) for letters in spelled]
        return np.array([sign_of(word) for word in found], float), packed(found, self.wires)

    def preimages(self, words: PauliTable) -> tuple[Array, PauliTable]:
        """The signs and the words C P C', for words P on exactly ``wires``."""
        # C P C' has an X part on a qubit if P anticommutes with the image of Z there, and so on.
        x, z = (
            pack_bits(anticommutation(words, packed(images, self.wires)))
            for images in (self.frame.of_z, self.frame.of_x)
        )
        found = PauliTable.from_bits(x, z, self.wires)
        return self.images(found)[0], found

    def shifted(self, index: int, old: Operator, new: Operator) -> "RotationCircuit | None":
        """This circuit with other parameters in one of its free gates, if that keeps its axes."""
        if isinstance(old, qml.operation.StatePrepBase):
            return None
        before, after = (GateReader().rotations(op) for op in (old, new))
        if not same_axes(before, after):
            return None
        angles = [r.angle for r in after if not (r.is_constant and _quarters(r) is not None)]
        span, changed = self.span(index), self.angles.copy()
        if len(angles) != span.stop - span.start:
            return None
        changed[span] = angles * self.signs[span]
        return replace(self, angles=changed)


def rotation_circuit(
    operations: Sequence[Operator | list[PauliRotation]],
    wires: Sequence[Wire] = (),
    free: Collection[int] = (),
    *,
    move_cliffords: bool = True,
) -> RotationCircuit | None:
    """The normal form of some gates, or None if they are not unitary, or too many.

    Args:
        operations: Gates, or their rotations.
        wires: Wires to include even if no gate acts on them.
        free: The places of gates whose angles stay angles, even where they are quarter turns.
        move_cliffords: False leaves every gate a rotation, and C the identity.
    """
    prepared = _prepared_state(operations[0]) if operations else None
    reader = GateReader()
    try:
        gates = [
            op if isinstance(op, list) else reader.rotations(op)
            for op in operations[prepared is not None :]
        ]
    except (UnreadableCircuitError, RecursionError):
        return None
    gates = gates if prepared is None else [[], *gates]
    used = [wire for gate in gates for rotation in gate for wire, _ in rotation.letters]
    first = () if prepared is None else prepared.wires
    register = tuple(map(plain_wire, dict.fromkeys([*wires, *first, *used])))
    frame, axes, angles, ends = CliffordFrame(register), [], [], []
    for index, gate in enumerate(gates):
        for rotation in gate:
            may_move = move_cliffords and (rotation.is_constant or index not in free)
            if may_move and (quarters := _quarters(rotation)) is not None:
                frame.turn(rotation.letters, quarters)
            else:
                axes.append(frame.image(rotation.letters))
                angles.append(rotation.angle)
        ends.append(len(axes))
    signs = np.array([sign_of(axis) for axis in axes], float)
    start, table = _on_register(prepared, register), packed(axes, register)
    return RotationCircuit(start, table, signs * angles, signs, frame, np.array(ends, np.int64))


def generic_circuit(
    operations: Sequence[Operator | list[PauliRotation]],
    free: Collection[int],
    wires: Sequence[Wire] = (),
) -> RotationCircuit | None:
    """The normal form that holds for every value of the parameters of some ``free`` gates.

    Those gates are read at arbitrary angles, where a quarter turn can only be a constant of their
    decomposition. So are gates with abstract or broadcast parameters.
    """
    rng, reader, gates = np.random.default_rng(0), GateReader(), list(operations)
    for index, op in enumerate(operations):
        if isinstance(op, list):
            continue
        unknown = any(map(qml.math.is_abstract, op.data)) or op.batch_size is not None
        if unknown or (index in free and op.data):
            try:
                gates[index] = _at_arbitrary_angles(op, rng, reader)
            except UnreadableCircuitError:
                return None
    return rotation_circuit(gates, wires)


@qml.QueuingManager.stop_recording()
def _at_arbitrary_angles(
    op: Operator, rng: np.random.Generator, reader: GateReader
) -> Operator | list[PauliRotation]:
    if isinstance(op, qml.operation.Channel | qml.Projector | qml.ops.Conditional):
        return op
    if isinstance(op, qml.BasisState) and not qml.math.is_abstract(op.data[0]):
        return op  # Bits have no derivative, though PennyLane may list them as trainable.
    if (shapes := angle_shapes(op)) is None:
        return unknown_gate(op)
    angles = [rng.uniform(1, 2, shape)[()] for shape in shapes]
    try:
        generic = qml.ops.functions.bind_new_parameters(op, angles)
        if not any(shapes) and (len(shapes) == 1 or gate_kind(op).settings is None):
            return generic
        # The parameters of a template may choose its gates too, as those of QDrift do.
        known = [
            angle if qml.math.is_abstract(own) or qml.math.shape(own) != np.shape(angle) else own
            for own, angle in zip(op.data, angles, strict=True)
        ]
        actual = qml.ops.functions.bind_new_parameters(op, known)
        rotations, own = reader.rotations(generic), GateReader().rotations(actual)
    except UnreadableCircuitError:
        raise
    except Exception:  # Its parameters are not angles.
        return unknown_gate(op)
    return rotations if same_axes(rotations, own) else unknown_gate(op)


def angle_shapes(op: Operator) -> list[tuple[int, ...]] | None:
    """The shapes of a gate's parameters without any broadcast, or None if they are no angles."""
    shapes = [qml.math.shape(value) for value in op.data]
    is_matrix = any(len(shape) > 1 and shape[-1] == shape[-2] > 1 for shape in shapes)
    if (
        (is_matrix and len(shapes[0]) == 2)
        or holds_amplitudes(op)
        or any(map(_cannot_be_angle, op.data))
    ):
        return None
    if op.batch_size is None:
        return shapes
    return [s[len(s) - ndim :] for s, ndim in zip(shapes, op.ndim_params, strict=True)]


def is_clifford(op: Operator) -> bool:
    """Whether a gate is made of quarter turns, at the angles that it has."""
    return all(_quarters(rotation) is not None for rotation in GateReader().rotations(op))


def _cannot_be_angle(value: Any) -> bool:
    kind = qml.math.get_dtype_name(value)
    return "complex" in kind or ("float" not in kind and qml.math.is_abstract(value))


def same_axes(first: list[PauliRotation], second: list[PauliRotation]) -> bool:
    return [r.letters for r in first] == [r.letters for r in second]


def holds_amplitudes(op: Operator) -> bool:
    """Whether a gate is given by a state or a matrix."""
    base = getattr(op, "base", None)
    return isinstance(op, qml.operation.StatePrepBase | qml.QubitUnitary) or (
        base is not None and holds_amplitudes(base)
    )


def _quarters(rotation: PauliRotation) -> int | None:
    """The number of quarter turns of a Clifford rotation, or None for any other.

    A parameter of zero does not count as Clifford, since that is where an optimiser starts.
    """
    turns = rotation.angle / (math.pi / 2)
    if not abs(turns) < 1e3 or abs(turns - round(turns)) > _CLIFFORD_TOLERANCE:
        return None
    return round(turns) if round(turns) or rotation.is_constant else None


def _prepared_state(op: Operator | list[PauliRotation]) -> State | None:
    """The amplitudes with which a circuit begins, if it lists them."""
    if not isinstance(op, qml.StatePrep):
        return None
    try:
        state = read_reference(qml.math.unwrap(op.data)[0], "state").amplitudes
    except (TypeError, ValueError):
        return None
    fits = state is not None and len(state.wires) == len(op.wires) and op.batch_size is None
    return replace(state, wires=tuple(op.wires)) if state is not None and fits else None


def _on_register(state: State | None, register: tuple[Wire, ...]) -> State:
    bits = np.zeros((1 if state is None else len(state), len(register)), np.uint8)
    if state is None:
        return State(register, pack_bits(bits), np.ones(1, complex))
    places = [register.index(wire) for wire in state.wires]
    bits[:, places] = unpack_bits(state.basis, len(places))
    return State(register, pack_bits(bits), state.amplitudes)

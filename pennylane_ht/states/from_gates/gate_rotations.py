"""Any PennyLane gate as a product of Pauli rotations exp(-i angle P / 2), up to a global phase.

A gate exp(i t G) whose generator G is a sum of commuting words gives one rotation for each word.
Other gates are decomposed until they are of that kind. Simulators apply a gate's matrix and
hardware its decomposition, so a gate for which those differ counts as unknown.
"""

import math
import warnings
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.pauli import PauliWord

from pennylane_ht.core.connectivity import Wire
from pennylane_ht.core.gate_kinds import GateKind, gate_kind
from pennylane_ht.core.memo import Memo

MAX_GATES = 100_000  # Steps of decomposition for one circuit: a few seconds of PennyLane's time.
_MAX_MATRIX_WIRES = 4  # Decomposing a matrix takes time that grows faster than 4 ** wires.
_MAX_GENERATOR_WIRES = 8  # A generator with controls has 2 ** controls words.
_MAX_CHECKED_WIRES = 8  # For comparing rotations with their gate's matrix.
_MAX_PARAMETER_SIZE = 1 << 12
_TOLERANCE = 1e-5  # Of that comparison. It allows for single precision.
_PROBE = 0.7  # The angle at which a generator is checked against its gate's matrix.
_KNOWN: Memo[Hashable, Any] = Memo(1024)
_PAULIS = {"X": qml.X.compute_matrix(), "Y": qml.Y.compute_matrix(), "Z": qml.Z.compute_matrix()}

Letters = tuple[tuple[Wire, str], ...]


class PauliRotation(NamedTuple):
    """exp(-i ``angle`` P / 2) for the word P that ``letters`` spells. An unknown angle is NaN."""

    letters: Letters
    angle: float
    is_constant: bool = False  # It comes from a gate without parameters.


@dataclass(frozen=True)
class _WrappedLabel:
    label: Wire


class UnreadableCircuitError(Exception):
    """A circuit is not a list of unitary gates, or is too long to follow."""


def is_irreversible(op: Operator) -> bool:
    """Whether an operation measures, postselects, or depends on a measurement."""
    if isinstance(op, qml.ops.MidMeasure | qml.ops.Conditional | qml.Projector):
        return True
    return op.name in ("PauliMeasure", "Allocate", "Deallocate", "QubitDensityMatrix")


class GateReader:
    """Turns the gates of one circuit into rotations, within ``MAX_GATES`` steps."""

    def __init__(self) -> None:
        self._steps = 0

    @qml.QueuingManager.stop_recording()
    def rotations(self, op: Operator) -> list[PauliRotation]:
        """The rotations of a gate, in time order.

        Raises:
            UnreadableCircuitError: For a channel or a measurement, or past the limit on steps.
        """
        self._steps += 1
        if self._steps > MAX_GATES or is_irreversible(op) or isinstance(op, qml.operation.Channel):
            raise UnreadableCircuitError
        if any(isinstance(wire, tuple) for wire in op.wires):
            # Many decompositions mistake such a label for a list of wires.
            wrapped = {wire: _WrappedLabel(wire) for wire in op.wires}
            found = self.rotations(op.map_wires(wrapped))
            used = {wire for rotation in found for wire, _ in rotation.letters}
            return list(_relabelled(found, {w: getattr(w, "label", w) for w in used}))
        kind = gate_kind(op)
        if kind.is_ambiguous:
            return unknown_gate(op)
        if not op.data:
            return _cached(op, kind, self._of_constant)
        angle = real_scalar(op.data[0]) if len(op.data) == 1 else None
        # A user's generator is believed only where the gate's matrix confirms it.
        if angle is not None and (kind.is_standard or op.has_matrix):
            terms = _cached(op, kind, _generator_terms)
            found = [PauliRotation(letters, rate * angle) for letters, rate, _ in terms]
            if found and (kind.is_standard or _agrees_with_matrix(found, op, kind)):
                return found
        return self._decomposed(op, kind)

    def _of_constant(self, op: Operator, kind: GateKind) -> list[PauliRotation]:
        if type(op) is qml.CNOT:  # The one gate that has neither a generator nor a decomposition.
            control, target = (op.wires[0], "Z"), (op.wires[1], "X")
            turns = [((control,), 1), ((target,), 1), ((control, target), -1)]
            return [PauliRotation(letters, sign * math.pi / 2, True) for letters, sign in turns]
        return [rotation._replace(is_constant=True) for rotation in self._decomposed(op, kind)]

    def _decomposed(self, op: Operator, kind: GateKind) -> list[PauliRotation]:
        if isinstance(op, qml.GlobalPhase | qml.Identity | qml.Snapshot | qml.Barrier):
            return []
        parts = _decomposition(op)
        if parts is None:
            return unknown_gate(op)
        found = [rotation for part in parts for rotation in self.rotations(part)]
        is_tested = kind.settings is None and not any(map(qml.math.ndim, op.data))
        return found if is_tested or _agrees_with_matrix(found, op, kind) else unknown_gate(op)


def wires_of(op: Operator) -> list[Wire]:
    """The wires that a gate may touch, with those that its decomposition borrows."""
    return [*op.wires, *(op.hyperparameters.get("work_wires") or ())]


def unknown_gate(op: Operator) -> list[PauliRotation]:
    """Rotations by unknown angles, such that no word on the gate's wires commutes with all."""
    return [PauliRotation(((wire, letter),), math.nan) for wire in wires_of(op) for letter in "XZ"]


def real_scalar(value: Any) -> float | None:
    """A parameter as a float, if it is one known real number."""
    if isinstance(value, float | int):
        return float(value)
    if qml.math.is_abstract(value):
        return None
    plain = np.asarray(qml.math.unwrap([value])[0])
    return float(plain) if plain.ndim == 0 and plain.dtype.kind in "fiu" else None


def _decomposition(op: Operator) -> list[Operator] | None:
    if any(qml.math.is_abstract(value) for value in op.data) or op.batch_size is not None:
        return None
    if sum(math.prod(qml.math.shape(value)) for value in op.data) > _MAX_PARAMETER_SIZE:
        return None
    try:
        with warnings.catch_warnings(action="ignore"):
            if op.has_decomposition:
                return list(op.decomposition())
            if op.has_matrix and len(op.wires) <= _MAX_MATRIX_WIRES:
                matrix = np.asarray(qml.math.unwrap([op.matrix()])[0], complex)
                if np.allclose(matrix @ matrix.conj().T, np.eye(len(matrix)), 0, 1e-10):
                    return list(qml.QubitUnitary(matrix, op.wires).decomposition())
    except Exception:  # A gate that cannot be read only costs shots. The device reports its faults.
        return None
    return None


def _generator_terms(op: Operator, kind: GateKind) -> list[PauliRotation]:
    """The rotations of a gate at the angle 1, or none if its generator does not give them."""
    try:
        with warnings.catch_warnings(action="ignore"):
            sentence = _generator_sentence(op) if op.has_generator else _excitation_sentence(op)
            probe = qml.ops.functions.bind_new_parameters(op, [_PROBE])
    except Exception:  # As in _decomposition.
        return []
    words = [word for word, value in sentence.items() if len(word) and abs(value) > 1e-14]
    if any(not a.commutes_with(b) for i, a in enumerate(words) for b in words[:i]):
        return []
    terms = [PauliRotation(tuple(w.items()), -2 * float(np.real(sentence[w]))) for w in words]
    turned = [term._replace(angle=term.angle * _PROBE) for term in terms]
    return terms if terms and _agrees_with_matrix(turned, probe, kind) else []


def _generator_sentence(op: Operator) -> Any:
    generator = op.generator()
    sentence = generator.pauli_rep
    if sentence is None and len(op.wires) <= _MAX_GENERATOR_WIRES:
        matrix = qml.matrix(generator, wire_order=op.wires)
        sentence = qml.pauli_decompose(matrix, wire_order=op.wires, pauli=True)
    return {} if sentence is None or len(sentence) > 1 << _MAX_GENERATOR_WIRES else sentence


def _excitation_sentence(op: Operator) -> dict[PauliWord, float]:
    """The generator of a fermionic excitation, which PennyLane knows only as hundreds of gates."""
    if type(op) is qml.FermionicSingleExcitation:
        strings, plus, minus = [op.wires], ["YX"], ["XY"]
    elif type(op) is qml.FermionicDoubleExcitation:
        strings = [op.hyperparameters[name] for name in ("wires1", "wires2")]
        plus, minus = ["XXYX", "YXYY", "XYYY", "XXXY"], ["YXXX", "XYXX", "YYYX", "YYXY"]
    else:
        return {}
    if sum(map(len, strings)) != len(set(op.wires)):
        return {}
    ends, size = [wire for own in strings for wire in (own[0], own[-1])], 1 / (4 * len(plus))
    between = dict.fromkeys(op.wires, "Z")
    return {
        PauliWord(between | dict(zip(ends, text, strict=True))): size if text in plus else -size
        for text in plus + minus
    }


def _agrees_with_matrix(rotations: list[PauliRotation], op: Operator, kind: GateKind) -> bool:
    """Whether they act on a random state as the gate's matrix does, where it has one."""
    if not op.has_matrix:
        return True
    wires = list(dict.fromkeys([*op.wires, *(w for r in rotations for w, _ in r.letters)]))
    if len(wires) > _MAX_CHECKED_WIRES:
        return kind.is_standard
    start = np.random.default_rng(0).normal(size=(1 << len(wires), 2)) @ [1, 1j]
    state = (start := start / np.linalg.norm(start)).reshape((2,) * len(wires))
    for letters, angle, _ in rotations:
        image = state
        for wire, letter in letters:
            axis = wires.index(wire)
            image = np.moveaxis(np.tensordot(_PAULIS[letter], image, (1, axis)), 0, axis)
        state = math.cos(angle / 2) * state - 1j * math.sin(angle / 2) * image
    try:
        with warnings.catch_warnings(action="ignore"):
            matrix = qml.math.toarray(op.matrix())
    except Exception:  # As in _decomposition.
        return False
    expected = (matrix @ start.reshape(len(matrix), -1)).ravel()
    phase = np.exp(1j * np.angle(np.vdot(state, expected)))
    return bool(np.linalg.norm(expected - phase * state.ravel()) < _TOLERANCE)


def _cached(
    op: Operator, kind: GateKind, read: Callable[[Operator, GateKind], list[PauliRotation]]
) -> list[PauliRotation]:
    """What ``read`` gives, worked out once for all gates that differ only in wires and angle."""
    if not kind.is_standard:
        return read(op, kind)
    wires = op.wires.labels
    local = _KNOWN.peek(kind)
    if local is None:
        found = read(op, kind)
        borrows = any(wire not in wires for rotation in found for wire, _ in rotation.letters)
        if borrows or any(math.isnan(rotation.angle) for rotation in found):
            return found
        local = list(_relabelled(found, {wire: place for place, wire in enumerate(wires)}))
        _KNOWN.put(kind, local)
    return list(_relabelled(local, wires))


def _relabelled(rotations: list[PauliRotation], labels: Any) -> Iterator[PauliRotation]:
    for letters, angle, is_constant in rotations:
        yield PauliRotation(
            tuple([(labels[w], letter) for w, letter in letters]), angle, is_constant
        )

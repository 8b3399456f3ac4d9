"""Gates rewritten into a form that PennyLane shifts and broadcasts correctly.

PennyLane shifts the imaginary coefficient of ``qml.exp`` along the real axis, fails on
coefficients inside ``qml.evolve``, and takes any two frequencies for a fundamental and its octave.
For a gate without a rule it falls back on a finite difference, which shot noise swamps. It also
cannot see or split the batch of an evolution that is broadcast over several times.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import Adjoint, Conditional, Controlled, Evolution, Exp
from pennylane.ops.qubit.special_unitary import pauli_basis_strings
from pennylane.pauli import PauliWord
from pennylane.tape import QuantumScript

from pennylane_ht.core.gate_kinds import gate_kind
from pennylane_ht.core.operators import value_of, word_operator
from pennylane_ht.states.from_gates.gate_angles import with_leaves
from pennylane_ht.workflow.derivatives.exponentials import (
    FixedExponential,
    commute,
    exponent_of,
    gates_around_value,
    rotations_of,
)
from pennylane_ht.workflow.request import with_true_trainables

_MAX_SPECTRUM_WIRES = 8  # PennyLane finds frequencies from a dense matrix.
_LEAST_FREQUENCY = 1e-2  # PennyLane rounds frequencies to 8 decimals.
_TIMED = qml.ops.Evolution, qml.TrotterProduct, qml.ApproxTimeEvolution, qml.CommutingEvolution


@dataclass(frozen=True)
class GateRewriter:
    """Replaces gates exactly, and leaves those that it cannot improve.

    Attributes:
        is_trained: Whether the derivative by a value is being taken.
        order: The highest order of derivative.
        shifts: False for finite differences, which need only real parameters that they can see.
    """

    is_trained: Callable[[Any], bool]
    order: int = 1
    shifts: bool = True

    def trains(self, op: Operator) -> bool:
        """Whether a gate has a trained value, among its parameters or hidden in an evolution."""
        return any(map(self.is_trained, op.data)) or self.is_misread(op)

    def is_misread(self, op: Operator) -> bool:
        """Whether it has a trained value that no gradient method of PennyLane gets right."""
        return any(map(self.is_trained, _misread(op)))

    def gates(self, op: Operator) -> list[Operator]:
        """The gates to run in place of one."""
        if not self.trains(op):
            # PennyLane fails to turn the tensors of an evolution with coefficients into numbers.
            return [with_leaves(op, value_of) if holds_exponent(op) else op]
        if self._is_fit(op):
            return [op]
        try:
            parts = self._parts(op)
        except Exception:  # PennyLane's decompositions raise many kinds of error.
            return [op]
        if not any(map(self.trains, parts)):  # The decomposition has lost the derivative.
            return [op]
        return [gate for part in parts for gate in self.gates(part)]

    def _is_fit(self, op: Operator) -> bool:
        if isinstance(op, Evolution) and not op.base.data and self.shifts:
            return _passes(_has_cheap_rule, op)
        wraps = isinstance(op, qml.ops.SymbolicOp)
        if isinstance(op, Exp) or self.is_misread(op) or (wraps and not self._is_fit(op.base)):
            return False
        if isinstance(op, qml.SpecialUnitary):  # PennyLane's own rule needs another framework.
            return not self.shifts or qml.math.get_interface(*op.data) != "autograd"
        if not self.shifts or isinstance(op, qml.operation.Channel | FixedExponential):
            return True
        return _passes(_has_right_rule, op)

    def _parts(self, op: Operator) -> list[Operator]:
        """One step of decomposition, with its global phase."""
        if isinstance(op, Exp):
            return self._exponential(op.base, op.coeff)
        if isinstance(op, qml.SpecialUnitary):
            texts = pauli_basis_strings(len(op.wires))
            words = (PauliWord(dict(zip(op.wires, text, strict=True))) for text in texts)
            exponent = {word: -op.data[0][k] for k, word in enumerate(words)}
            return gates_around_value(exponent, is_scaled=False, order=self.order)
        if isinstance(op, Conditional):
            parts = self._switched(op.base, partial(Conditional, op.meas_val))
            return [g for g in parts if not isinstance(getattr(g, "base", g), qml.GlobalPhase)]
        if isinstance(op, Controlled) and not isinstance(op.base, qml.GlobalPhase):
            controls = {"control": op.control_wires, "control_values": op.control_values}
            return self._switched(op.base, partial(qml.ctrl, **controls))
        if isinstance(op, Adjoint):
            return [qml.adjoint(gate, lazy=False) for gate in reversed(self._parts(op.base))]
        if op.has_decomposition or not op.has_generator:
            parts = op.decomposition()
            return [parts] if isinstance(parts, Operator) else parts  # So for a power of qml.exp.
        return self._exponential(op.generator(), 1j * op.data[0])

    def _exponential(self, generator: Operator, factor: Any) -> list[Operator]:
        exponent = exponent_of(generator, factor)
        if commute(exponent):
            return rotations_of(exponent)
        is_scaled = not any(map(self.is_trained, generator.data))
        return gates_around_value(exponent, is_scaled=is_scaled, order=self.order)

    def _switched(self, base: Operator, switch: Callable[[Operator], Operator]) -> list[Operator]:
        """A controlled gate. Two half turns cancel, unless a controlled flip reverses one."""
        if not isinstance(base, qml.PauliRot):
            if base.has_generator and not isinstance(base, qml.ops.SymbolicOp):
                return [*map(switch, self._exponential(base.generator(), 1j * base.data[0]))]
            return [*map(switch, self._parts(base))]
        angle, word = base.data[0], base.hyperparameters["pauli_word"]
        wire, letter = next(pair for pair in zip(base.wires, word, strict=True) if pair[1] != "I")
        flip = switch(word_operator({wire: "X" if letter == "Z" else "Z"}, wire))
        first, second = (qml.PauliRot(sign * angle / 2, word, base.wires) for sign in (1, -1))
        return [first, flip, second, flip]


def holds_exponent(op: Operator) -> bool:
    """Whether a gate is or wraps ``qml.exp``, or an evolution whose generator has coefficients."""
    return _is_wrapper(op.__class__) and any(True for _ in _misread(op))


@cache
def _is_wrapper(gate: type) -> bool:
    """``isinstance`` is too slow for every gate of every call."""
    return issubclass(gate, qml.ops.SymbolicOp | qml.ops.CompositeOp)


def _misread(op: Operator) -> Iterator[Any]:
    """The values of ``qml.exp``, and those inside evolutions, which are not parameters."""
    if isinstance(op, Exp):
        yield from op.base.data if isinstance(op, Evolution) else op.data
    elif isinstance(op, qml.ops.SymbolicOp):
        yield from _misread(op.base)
    elif isinstance(op, qml.ops.CompositeOp):
        for part in op.operands:
            yield from _misread(part)


def _passes(check: Callable[[Any], bool], op: Operator) -> bool:
    try:
        with warnings.catch_warnings(action="ignore"):
            return check(op)
    except Exception:  # Such as a tracer where PennyLane needs a number.
        return False


def _has_cheap_rule(op: Evolution) -> bool:
    """Whether PennyLane's rule for it is right, and takes fewer circuits than its rotations."""
    words = op.base.pauli_rep
    if words is None or len(words) == 1 or len(op.wires) > _MAX_SPECTRUM_WIRES:
        return False
    (frequencies,) = op.parameter_frequencies
    return 0 < len(frequencies) < len(words) and _is_harmonic(frequencies)


def _has_right_rule(op: Operator) -> bool:
    if getattr(op, "grad_method", None) != "A":
        return False
    if isinstance(op, qml.CommutingEvolution):
        return _is_harmonic(op.hyperparameters["frequencies"])
    if gate_kind(op).settings is None or all(recipe is not None for recipe in op.grad_recipe):
        return True
    return all(map(_is_harmonic, op.parameter_frequencies))


def _is_harmonic(frequencies: Any) -> bool:
    """Whether they are 1, 2, 3, ... times the lowest, as PennyLane's usual rule assumes."""
    ordered = np.sort(np.array(frequencies, float))
    multiples = ordered[0] * np.arange(1, len(ordered) + 1)
    return bool(ordered[0] > _LEAST_FREQUENCY and np.allclose(ordered, multiples, rtol=1e-6))


def with_visible_batches(tape: QuantumScript) -> QuantumScript:
    """The tape with broadcast rotations in place of its broadcast evolutions."""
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

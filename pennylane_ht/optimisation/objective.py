"""A QNode as a function of a flat vector: its circuit and observable, and how those change.

The changes come from differences of tapes, so the QNode may be written with any library.
"""

import copy
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from scipy import sparse

from pennylane_ht.core.gate_kinds import gate_kind, same_gate
from pennylane_ht.core.jit import Array
from pennylane_ht.core.memo import Memo
from pennylane_ht.core.notices import warn
from pennylane_ht.core.observable import Observables, PauliSum, as_pauli_sum
from pennylane_ht.core.operators import value_of
from pennylane_ht.measuring.batch import Task
from pennylane_ht.measuring.derivatives.shifts import shift_rule
from pennylane_ht.measuring.options import Options
from pennylane_ht.measuring.run import Engine
from pennylane_ht.measuring.site import postselects
from pennylane_ht.states.from_gates.gate_rotations import is_irreversible
from pennylane_ht.workflow.derivatives.shiftable_gates import GateRewriter
from pennylane_ht.workflow.sampling import Routine, SamplingQNode, only_observable, tape_at_readouts
from pennylane_ht.workflow.tailoring import tailoring_of

_NUDGE = 2.0**-7  # Single precision still gives a slope to five digits.
_SLOPE_ROUNDING = 1e-3  # Of the nudge, for a parameter that counts as linear.
_LARGEST_UNIT = 2.0**14
_JUMP = 0.3  # A second difference of this part of the first is no smooth change.
_LAST_DIGITS = 1e-10  # Of the largest coefficient. PySCF's threads change those from call to call.
_BUILD_IT_ONCE = "Build it once, outside the QNode, and pass it as an argument"


class _Circuit(NamedTuple):
    """Gates with PennyLane's shift rules, and the parameters of those that move.

    Attributes:
        places: Where each of the values stands among the parameters, or -1 if it has no rule.
    """

    gates: list[Operator]
    layout: int
    places: Array
    values: Array


@dataclass(frozen=True, eq=False)
class Point:
    """The objective at some x.

    Attributes:
        tape: Its gates, whose moving parameters are the trainable ones.
        rates: The (x, parameters) derivatives of those.
        slopes: The derivative of the observable by each x, unless that is constant.
        is_irregular: The x that change the circuit in a way for which there is no shift rule.
    """

    x: Array
    tape: QuantumScript
    observable: PauliSum
    rates: sparse.csr_array
    slopes: Observables | None
    is_irregular: Array


class Objective:
    """``qnode(x, *args)``, with an engine that has the options of its decorator.

    Attributes:
        units: For each x, the change that turns its gates by about a radian.
        is_linear: Whether only gates with shift rules move, in proportion to x, as far as is known.
        observable: The first that the QNode gave, unless it changes with x. It stands in for later
            ones that differ only in their last digits, or in signs.
        first: The circuit and its changes at the start.

    Raises:
        TypeError: If it is no QNode, or its observable no Pauli sum.
        ValueError: If x0 is no array of real numbers, or the QNode returns anything but one
            expectation value with one number of shots, or another observable for the same x.
    """

    def __init__(self, qnode: qml.QNode, x0: Any, args: Sequence[Any], caller: str) -> None:
        self._like, self._caller = x0, caller
        self.start = _flat(x0)
        sampling = SamplingQNode.of(qnode, Routine(lambda *both: both, Options(caller)))
        tape, engine = sampling(self.shaped(self.start), *args)
        self.budget: int = tape.shots.total_shots
        self._qnode, self._read = qnode, Memo[int, tuple[Operator, PauliSum]](1)
        self._linear: _Linear | None = None
        own = next(filter(None, map(tailoring_of, qnode.compile_pipeline)), None)
        if own is not None:
            planner = own.engine.planner.with_same_designs()
            engine = replace(engine, options=replace(own.options, caller=caller), planner=planner)
        self.engine: Engine = engine
        self._take(args)

    def with_args(self, args: Sequence[Any]) -> "Objective":
        """The same with other arguments. What is known of the circuit is only checked."""
        other = copy.copy(self)
        other._take(args)
        return other

    def scaled_at(self, x: Array) -> "Objective":
        """The same with the units that suit another start, which matters unless it is linear."""
        if self.is_linear:
            return self
        other, here = copy.copy(self), self._tape(x)
        other.start, other.first = x, other.at(x)
        other.units, _ = other._scales(here, _moving(here, self._tape(_near(x, _NUDGE))))
        return other

    def _take(self, args: Sequence[Any]) -> None:
        self._args, self._has_warned = args, False
        self.observable: PauliSum | None = None
        here, there = (self.task(x) for x in (self.start, _near(self.start, _NUDGE)))
        if _agree(here.observables, there.observables, but_for_signs=True):
            self.observable = here.observables
        self._arbitrary_gates = there.tape.operations
        self.first = self.at(self.start)
        self.units, self.is_linear = self._scales(here.tape, _moving(here.tape, there.tape))

    def has_gates_of(self, other: "Objective") -> bool:
        """Whether both prepare the same states, as far as some arbitrary x shows."""
        first, second = self._arbitrary_gates, other._arbitrary_gates
        return len(first) == len(second) and all(map(same_gate, first, second))

    def shaped(self, x: Array) -> Any:
        """A flat vector with the shape and the framework of x0."""
        values = x.reshape(qml.math.shape(self._like)).copy()
        interface = qml.math.get_interface(self._like)
        if interface == "autograd":
            return qml.numpy.array(values, requires_grad=self._like.requires_grad)
        if interface == "numpy":
            return values[()]
        is_float = "float" in qml.math.get_dtype_name(self._like)
        tensor = qml.math.convert_like(values, self._like)
        return qml.math.cast_like(tensor, self._like) if is_float else tensor

    def task(self, x: Array, shots: Sequence[int] = ()) -> Task:
        """The energy itself."""
        observable = self._observable_of(tape := self._tape(x))
        return Task(tape, observable, shots, observable.wires)

    def at(self, x: Array) -> Point:
        """The circuit and its changes. They are found again only if they are not linear."""
        nearby = _near(x, _NUDGE)
        here, there = self.task(x), self.task(nearby)
        moving = _moving(here.tape, there.tape)
        own, energy = _circuit(here.tape, moving), here.observables
        is_fixed = (energy.key, energy.offset) == (there.observables.key, there.observables.offset)
        known, slopes, near = self._linear, None, _circuit(there.tape, moving)
        if not (is_fixed and known and known.predicts([x, nearby], [own, near])):
            ends = [
                self._tape(x + way * step) for step in _NUDGE * np.eye(len(x)) for way in (1, -1)
            ]
            self.is_linear = False
            known = self._linear = _Linear.through(x, own, [_circuit(end, moving) for end in ends])
            if not is_fixed:
                if not _agree(energy, self.task(x).observables):
                    raise ValueError(
                        f"the QNode gives another observable at each call. {_BUILD_IT_ONCE}"
                    )
                sums = Observables.stacked([self._observable_of(end) for end in ends])
                factors = sparse.diags_array(~known.is_irregular / (2 * _NUDGE))
                central = sparse.kron(factors, [[1, -1]], "csr")
                slopes = sums.from_matrix(sums.words, central @ sums.matrix, central @ sums.offsets)
        used = np.flatnonzero(known.rates.any(axis=0))
        tape = QuantumScript(own.gates, trainable_params=own.places[used].tolist())
        rates = sparse.csr_array(known.rates[:, used])
        return Point(x, tape, energy, rates, slopes, known.is_irregular)

    def _scales(self, here: QuantumScript, moving: Collection[int]) -> tuple[Array, bool]:
        x, point = self.start, self.first
        sizes = np.sqrt((point.rates * point.rates).sum(axis=1))
        units, own = 1 / np.where(sizes > 0, sizes, 1), _circuit(here, moving)
        assert self._linear is not None
        if point.slopes is None:
            far = [_near(x, _NUDGE), _near(x, units.clip(max=1) / 4)]
            if self._linear.predicts(far, [_circuit(self._tape(end), moving) for end in far]):
                return units, True

        def distance(step: Array) -> float:
            ends = [_circuit(self._tape(x + way * step), moving) for way in (1, -1)]
            if any(end.layout != own.layout for end in ends):
                return np.nan
            # An entry of a matrix or a state moves half as far as its angle.
            moves = ((end.values - own.values) * (1 + (own.places < 0)) for end in ends)
            return float(max(np.linalg.norm(move) for move in moves))

        for k, step in enumerate(_NUDGE * np.eye(len(x))):
            if not sizes[k] and point.slopes is not None:
                units[k] = self._unit_in_observable(step)
            if distance(step) > 0:
                while step[k] < _LARGEST_UNIT and distance(2 * step) <= 1:
                    step *= 2
                units[k] = step[k] if step[k] < _LARGEST_UNIT else 1
        return units, False

    def _unit_in_observable(self, step: Array) -> float:
        """1, unless the observable changes by its own size far sooner or later than that."""
        ends = [self.task(self.start + way * step).observables for way in (1, 0, -1)]
        sums = Observables.stacked(ends)
        up, own, down = np.column_stack([sums.matrix.toarray(), sums.offsets])
        size = np.linalg.norm(own[:-1]) or 1.0
        first, second = np.linalg.norm([(up - down) / 2, up + down - 2 * own], axis=1) / size
        length = _NUDGE / (max(first, np.sqrt(second)) or _NUDGE)
        return float(np.clip(1, min(length / 10, _LARGEST_UNIT), length))

    def _tape(self, x: Array) -> QuantumScript:
        return tape_at_readouts(self._qnode, (self.shaped(x), *self._args), {})[0]

    def _observable_of(self, tape: QuantumScript) -> PauliSum:
        operator = only_observable(tape, self._caller)
        found = self._read.get(id(operator), lambda: (operator, as_pauli_sum(operator)))[1]
        known = self.observable
        if known is None or known is found or not _agree(known, found, but_for_signs=True):
            return found
        if not (self._has_warned or _agree(known, found)):
            self._has_warned = True
            warn(
                f"{self._caller}: the signs of the observable's terms change from call to call, as "
                "those of orbitals may. The energy holds, but the angles belong to the first "
                f"observable. {_BUILD_IT_ONCE}"
            )
        return known


@dataclass(frozen=True, eq=False)
class _Linear:
    """The parameters of a circuit to first order around some x."""

    x: Array
    circuit: _Circuit
    rates: Array
    is_irregular: Array

    @classmethod
    def through(cls, x: Array, own: _Circuit, ends: Sequence[_Circuit]) -> "_Linear":
        """From the circuits with each x nudged up and down."""
        rates, is_irregular = np.zeros((len(x), len(own.values))), np.ones(len(x), bool)
        for k, (up, down) in enumerate(zip(ends[::2], ends[1::2], strict=True)):
            if up.layout == own.layout == down.layout:
                first, second = up.values - down.values, up.values + down.values - 2 * own.values
                is_smooth = np.abs(second) <= _JUMP * (np.abs(first) + _NUDGE)
                if is_smooth.all() and not (first != 0)[own.places < 0].any():
                    rates[k], is_irregular[k] = first.real / (2 * _NUDGE), False
        return cls(x, own, rates, is_irregular)

    def predicts(self, xs: Sequence[Array], circuits: Sequence[_Circuit]) -> bool:
        """Whether it gives the parameters at some other x."""
        if self.is_irregular.any() or any(c.layout != self.circuit.layout for c in circuits):
            return False
        moves = np.array(xs) - self.x
        errors = self.circuit.values + moves @ self.rates - [c.values for c in circuits]
        allowed = _SLOPE_ROUNDING * (_NUDGE + np.abs(moves) @ np.abs(self.rates) / 10)
        return bool((np.abs(errors) <= allowed).all())


def _agree(first: PauliSum, second: PauliSum, *, but_for_signs: bool = False) -> bool:
    rows = Observables.stacked([first, second]).matrix.toarray()
    rows = np.column_stack([np.abs(rows) if but_for_signs else rows, [first.offset, second.offset]])
    size = np.abs(rows[:, :-1]).max(initial=0)
    return np.allclose(rows[0], rows[1], rtol=_LAST_DIGITS / 1000, atol=_LAST_DIGITS * size)


def _near(x: Array, sizes: Array | float) -> Array:
    return x + sizes * np.random.default_rng(0).uniform(0.5, 1, len(x))


def _moving(first: QuantumScript, second: QuantumScript) -> set[int]:
    pairs = zip(first.operations, second.operations, strict=False)
    return {index for index, pair in enumerate(pairs) if not same_gate(*pair)}


def _circuit(tape: QuantumScript, moving: Collection[int]) -> _Circuit:
    rewriter = GateRewriter(lambda value: np.ndim(value) < 2 or not np.iscomplexobj(value))
    gates: list[Operator] = []
    values, places, kinds, count = [], [], [], 0
    is_ratio = postselects(tape.operations)  # No shift rule holds for such an energy.
    for index, op in enumerate(tape.operations):
        is_state = isinstance(op, qml.operation.StatePrepBase)
        for gate in rewriter.gates(op) if index in moving and not is_state else [op]:
            for place, value in enumerate(gate.data if index in moving else ()):
                has_rule = not is_ratio and shift_rule(gate, place) is not None
                values.append(np.ravel(value))
                places += [count + place if has_rule else -1] * len(values[-1])
            gates.append(gate)
            # A gate may also change through a setting, such as the exponent of a power.
            has_settings = index in moving and not is_irreversible(gate)
            kinds.append((gate_kind(gate) if has_settings else type(gate), gate.wires))
            count += len(gate.data)
    layout = hash((len(places), *kinds))
    return _Circuit(gates, layout, np.array(places, int), np.concatenate([[], *values]))


def _flat(x0: Any) -> Array:
    try:
        values = np.asarray(x0) if isinstance(x0, list | tuple) else value_of(x0)
    except (TypeError, ValueError):
        values = None
    is_real = values is not None and values.dtype.kind in "iuf" and values.size
    if values is None or not (is_real and np.isfinite(values).all()):
        raise ValueError(f"x0 must be a finite real number or an array of them, got {x0!r:.80}")
    return values.astype(float).ravel()

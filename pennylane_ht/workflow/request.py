"""What a tape asks for, and how estimates become the result that it expects."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import pennylane as qml
from pennylane.measurements import ExpectationMP, MeasurementProcess, VarianceMP
from pennylane.tape import QuantumScript
from pennylane.transforms.core import Transform

from pennylane_ht.core.memo import Memo
from pennylane_ht.core.notices import warn_tailored
from pennylane_ht.core.operators import (
    MAX_MATRIX_WIRES,
    MatrixTooLargeError,
    NotPauliSumError,
    TermReader,
    Terms,
)
from pennylane_ht.workflow.observables import (
    FrozenSum,
    TracedObservables,
    TrainedSum,
    hermitian_parts,
)
from pennylane_ht.workflow.variances import (
    MAX_SQUARE_WORDS,
    MAX_VARIANCE_TERMS,
    centred_and_squared,
    variance_of,
)

Postprocessing = Callable[[Sequence[Any]], Any]
_READOUT = "_ends_a_readout_tape"

# A mean has one observable, or its real and imaginary part. A variance has the sum and its square.
# Any other measurement has none.
Rows = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Request:
    """The Pauli sums whose means a tape needs.

    Attributes:
        rows: For each measurement, the indices of its observables.
    """

    tape: QuantumScript
    observables: TracedObservables
    rows: Sequence[Rows]

    @property
    def others(self) -> list[int]:
        """The measurements that are left to the device."""
        return [index for index, rows in enumerate(self.rows) if not rows]

    @property
    def has_variance(self) -> bool:
        """Whether each result takes two independent estimates."""
        pairs = zip(self.tape.measurements, self.rows, strict=True)
        return any(rows and type(measurement) is VarianceMP for measurement, rows in pairs)

    @property
    def totals(self) -> list[int]:
        """The shots of each independent estimate of the observables. Empty without shots."""
        if not self.has_variance:
            return list(self.tape.shots)
        return [half for total in self.tape.shots for half in (total // 2, total - total // 2)]

    def result(self, estimates: Sequence[Sequence[Any]], others: Sequence[Sequence[Any]]) -> Any:
        """The tape's result, from the observables' values for each of ``totals``.

        ``others`` holds the results of the other measurements, for each entry of a shot vector.
        """
        step = 2 if self.has_variance and self.tape.shots else 1
        copies = []
        for copy, start in enumerate(range(0, len(estimates), step)):
            halves, rest = estimates[start : start + step], iter(others[copy] if others else ())
            pairs = zip(self.tape.measurements, self.rows, strict=True)
            row = [_value(m, rows, halves) if rows else next(rest) for m, rows in pairs]
            copies.append(as_result(row))
        return as_result(copies)


def _value(measurement: MeasurementProcess, rows: Rows, halves: Sequence[Sequence[Any]]) -> Any:
    pairs = [(halves[0][row], halves[-1][row]) for row in rows]
    if type(measurement) is VarianceMP:
        return variance_of(*pairs)
    real, *imaginary = (a if len(halves) == 1 else (a + b) / 2 for a, b in pairs)
    return plus_multiple(real, 1j, imaginary[0]) if imaginary else real


def plus_multiple(first: Any, factor: Any, second: Any) -> Any:
    """``first + factor * second``, also for the nested tuples in which Jacobians come."""
    if isinstance(first, tuple):
        return tuple(plus_multiple(a, factor, b) for a, b in zip(first, second, strict=True))
    return first + factor * second


def is_optional(measurement: MeasurementProcess) -> bool:
    """Whether it is a variance or holds a matrix, and so may be left to the device."""
    operator = measurement.obs
    is_pauli_sum = isinstance(operator, FrozenSum | TrainedSum) or operator.pauli_rep is not None
    return type(measurement) is VarianceMP or not is_pauli_sum


def read_request(
    tape: QuantumScript, known: Memo[Hashable, Any], *, variances: bool, optional: bool = True
) -> Request | None:
    """Read a tape's Pauli-sum measurements, or None if it has none.

    Args:
        tape: Any tape.
        known: Earlier readings, which serve again while their operators are unchanged.
        variances: Whether ``qml.var`` is tailored too.
        optional: Whether the measurements are, for which ``is_optional`` holds.
    """
    kinds = (ExpectationMP, VarianceMP) if variances else (ExpectationMP,)

    def is_wanted(m: MeasurementProcess) -> bool:
        # A subclass of a measurement may mean anything.
        is_plain = type(m) in kinds and m.obs is not None and not hasattr(m, _READOUT)
        return is_plain and (optional or not is_optional(m))

    wanted = [m if is_wanted(m) else None for m in tape.measurements]
    frozen = [m.obs for m in wanted if m is not None]
    if not frozen:
        return None
    if _is_whole_list(frozen):
        rows = [() if m is None else (m.obs.index,) for m in wanted]
        return Request(tape, frozen[0].observables, rows)
    key = tuple(None if m is None else _identity(m) for m in wanted)
    reading = known.peek(key)
    if reading is None or not reading.reader.is_current():
        reading = _Reading(wanted)
        if reading.reader.is_current():  # Keeping a framework's tracers would leak them.
            known.put(key, reading)
    return None if reading.observables is None else Request(tape, reading.observables, reading.rows)


def mark_as_readout(measurements: Sequence[MeasurementProcess]) -> None:
    """Keep the measurements of a readout tape from being split and corrected a second time."""
    for measurement in measurements:
        setattr(measurement, _READOUT, True)


def _is_whole_list(operators: Sequence[Any]) -> bool:
    first = operators[0]
    return all(
        isinstance(op, FrozenSum) and op.observables is first.observables and op.index == index
        for index, op in enumerate(operators)
    ) and len(operators) == len(first.observables)


def _identity(measurement: MeasurementProcess) -> tuple[bool, int]:
    operator = measurement.obs
    name = hash(operator) if isinstance(operator, FrozenSum) else id(operator)
    return type(measurement) is VarianceMP, name


class _Reading:
    """Holds on to its operators, so that no other object can take their ``id``."""

    def __init__(self, measurements: Sequence[MeasurementProcess | None]) -> None:
        self.reader, self._measurements = TermReader(), measurements
        self.rows: list[Rows] = []
        found: list[Terms] = []
        for measurement in measurements:
            own = [] if measurement is None else self._sums(measurement)
            self.rows.append(tuple(range(len(found), len(found) + len(own))))
            found += own
        pairs = zip(measurements, self.rows, strict=True)
        has_square = any(rows and type(m) is VarianceMP for m, rows in pairs)
        self.observables = TracedObservables(found, has_square=has_square) if found else None

    def _sums(self, measurement: MeasurementProcess) -> list[Terms]:
        operator = measurement.obs
        if isinstance(operator, FrozenSum):
            return [operator.observables.terms[operator.index]]
        if isinstance(operator, TrainedSum):
            return [operator.terms]
        # No device samples a sparse matrix, so a small one is expanded even where it stands alone.
        is_sparse = isinstance(operator, qml.SparseHamiltonian)
        try:
            terms = self.reader.read(
                operator, is_sparse and len(operator.wires) <= MAX_MATRIX_WIRES
            )
        except MatrixTooLargeError as error:
            report_untailored(str(error))
            return []
        except NotPauliSumError:
            return []
        parts = hermitian_parts(terms)
        if type(measurement) is ExpectationMP:
            return parts
        if len(parts) > 1:
            return []
        if not (pair := centred_and_squared(terms)):
            report_untailored(
                f"qml.var is tailored only up to {MAX_VARIANCE_TERMS} terms, whose square has at "
                f"most {MAX_SQUARE_WORDS} words"
            )
        return pair


def report_untailored(cause: str) -> None:
    """Warn that an observable is left to the device."""
    warn_tailored(
        f"{cause}. The device measures this observable in its own way, which may take several "
        "times the QNode's shots"
    )


class OtherMeasurements:
    """The measurements that are left to the device, on a tape with the full number of shots.

    Attributes:
        tapes: That tape, or none if there are no such measurements.
    """

    def __init__(self, request: Request) -> None:
        self.tapes: list[QuantumScript] = []
        if request.others:
            tape, self._places = _tape_of(request.tape, request.others)
            self.tapes.append(tape)

    def results(self, results: Sequence[Any]) -> list[list[Any]]:
        """For each entry of a shot vector, the result of each of the other measurements."""
        return [
            [own[place] if len(tape.measurements) > 1 else own for place in self._places]
            for tape, result in zip(self.tapes, results, strict=True)
            for own in by_copy(result, tape.shots.num_copies)
        ]


def by_copy(result: Any, copies: int) -> Sequence[Any]:
    """A tape's result as one entry for each entry of its shot vector."""
    if copies > 1 and not (is_sequence(result) and len(result) == copies):
        raise unexpected_results(f"{copies} results for a shot vector", f"{result!r:.60}")
    return result if copies > 1 else [result]


def as_result(entries: Sequence[Any]) -> Any:
    """PennyLane's form for measurements, parameters or copies: a tuple, or the only entry."""
    return tuple(entries) if len(entries) > 1 else entries[0]


def trainable_gates(tape: QuantumScript) -> list[int]:
    """The trainable parameters among the gates', which keep their indices on every new tape."""
    count = sum(len(op.data) for op in tape.operations)
    return [index for index in tape.trainable_params if index < count]


def with_true_trainables(tape: QuantumScript) -> QuantumScript:
    """Mark what the framework trains on a new tape, where PennyLane would mark every number."""
    tape.trainable_params = qml.math.get_trainable_indices(tape.get_parameters(False))
    return tape


@qml.QueuingManager.stop_recording()
def _tape_of(tape: QuantumScript, others: list[int]) -> tuple[QuantumScript, list[int]]:
    """A tape for the measurements that are left alone, and where each stands on it."""
    # With no wires of its own, a measurement spans all the tape's, so none of them may vanish.
    spans_all = any(not tape.measurements[index].wires for index in others)
    present = set(tape.op_wires if spans_all else tape.wires)
    old = new = sum(len(op.data) for op in tape.operations)
    wanted, trainable = set(tape.trainable_params), trainable_gates(tape)
    measurements: list[MeasurementProcess] = []
    places = []
    for index, measurement in enumerate(tape.measurements):
        size = 0 if measurement.obs is None else len(measurement.obs.data)
        if index in others:
            places.append(len(measurements))
            measurements.append(measurement)
            trainable += [new + k for k in range(size) if old + k in wanted]
            new += size
        else:
            measurements += [qml.probs(wires=[w]) for w in measurement.wires if w not in present]
        present.update(measurement.wires)
        old += size
    if not tape.shots and any(measurement.mv is not None for measurement in measurements):
        # Tree traversal mishandles the statistics of a mid-circuit measurement unless at least
        # two other measurements stand beside them, as they may have on the user's tape.
        measurements += [qml.expval(qml.Z(wires=tape.wires[:1])) for _ in range(2)]
    return QuantumScript(tape.operations, measurements, tape.shots, trainable), places


def is_sequence(result: Any) -> bool:
    """Whether a result is a tuple, a list or autograd's box for one, rather than a tensor."""
    return hasattr(result, "__len__") and not hasattr(result, "shape")


def unexpected_results(expected: str, got: str) -> ValueError:
    """The error for results that do not answer the measurements that were asked for."""
    return ValueError(
        f"tailor_measurements expected {expected} from a tape, but got {got}. A later transform "
        "has changed what the tapes return: apply that one to the QNode without tailoring"
    )


def only_result(results: Sequence[Any]) -> Any:
    """The post-processing of a tape that was left as it is."""
    return results[0]


class NamedTransform(Transform):
    """A public transform. It pickles by name, as PennyLane's own cannot."""

    def __reduce__(self) -> str:
        return self.tape_transform.__name__

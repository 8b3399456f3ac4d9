"""What a tape asks for, and how estimates become the result that it expects."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pennylane as qml
from pennylane.measurements import ExpectationMP, MeasurementProcess, VarianceMP
from pennylane.tape import QuantumScript

from pennylane_ht.core.memo import Memo
from pennylane_ht.core.notices import warn_tailored
from pennylane_ht.core.operators import (
    MAX_MATRIX_WIRES,
    MatrixTooLargeError,
    NotPauliSumError,
    TermReader,
    Terms,
)
from pennylane_ht.tapes.reading.coefficients import Observables, hermitian_parts
from pennylane_ht.tapes.reading.frozen_sum import FrozenSum
from pennylane_ht.tapes.reading.variances import (
    MAX_SQUARE_WORDS,
    MAX_VARIANCE_TERMS,
    centred_and_squared,
    variance_of,
)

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
    observables: Observables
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
            copies.append(tuple(row) if len(row) > 1 else row[0])
        return tuple(copies) if len(copies) > 1 else copies[0]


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
    is_pauli_sum = isinstance(operator, FrozenSum) or operator.pauli_rep is not None
    return type(measurement) is VarianceMP or not is_pauli_sum


def read_request(
    tape: QuantumScript, known: Memo, *, variances: bool, optional: bool = True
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
    return reading.observables and Request(tape, reading.observables, reading.rows)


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
        self.observables = Observables(found, has_square=has_square) if found else None

    def _sums(self, measurement: MeasurementProcess) -> list[Terms]:
        operator = measurement.obs
        if isinstance(operator, FrozenSum):
            return [operator.observables.terms[operator.index]]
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

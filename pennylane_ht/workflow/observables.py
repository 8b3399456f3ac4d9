"""A tape's Pauli sums on one list of words, with coefficients in any autodiff framework."""

import copy
import hashlib
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.pauli import PauliWord
from pennylane.tape import QuantumScript
from pennylane.wires import Wires
from scipy import sparse

from pennylane_ht.core.connectivity import Wire, sorted_wires
from pennylane_ht.core.jit import Array
from pennylane_ht.core.observable import Observables, PauliSum, not_real
from pennylane_ht.core.operators import IDENTITY, Terms, value_of
from pennylane_ht.core.paulis import PauliTable
from pennylane_ht.measuring.batch import Shift

_NUMBER = int | float | complex | np.number


@dataclass(frozen=True, eq=False)
class Traced:
    """The coefficients of one observable that a framework is differentiating or compiling."""

    tensors: Any  # Stacked, in their framework.
    columns: Array
    values: Array  # As numbers, with NaN where they are abstract.


class TracedObservables:
    """Several Pauli sums on the union of their words.

    Attributes:
        terms: Each observable as it was given.
        has_square: Whether one of them is the square of a sum, which a variance needs.
        words: The words to measure. A word whose coefficients are constant zeros is left out.
        wires: The wires of all words, including those left out.
        constants: A sparse (observables, words + 1) matrix of the coefficients that are plain
            numbers. Its last column holds the offsets.
        traced: For each observable, its other coefficients, or None.
        tapes: The readout tapes that have been built for these observables without a schedule.

    Raises:
        ValueError: If a known coefficient is not a finite real number.
    """

    def __init__(self, observables: Sequence[Terms], *, has_square: bool = False) -> None:
        self.terms, self.has_square = tuple(observables), has_square
        self.tapes: dict[Hashable, Any] = {}
        listed = [*dict.fromkeys(word for terms in observables for word in terms if word), IDENTITY]
        table, position = PauliTable(listed), {word: k for k, word in enumerate(listed)}
        columns, numbers, traced = zip(
            *(_read(terms, position, table) for terms in observables), strict=True
        )
        needed = np.zeros(len(table), bool)
        needed[np.concatenate([*columns, *(t.columns for t in traced if t), [-1]])] = True
        renumbered = np.cumsum(needed) - 1
        words = table.take(np.flatnonzero(needed)[:-1])
        self.wires: tuple[Wire, ...] = table.wires
        self.words = words.on_wires(sorted_wires(words.support()))
        starts = np.cumsum([0, *map(len, columns)])
        self.constants = sparse.csr_array(
            (np.concatenate(numbers), renumbered[np.concatenate(columns)], starts),
            shape=(len(observables), len(words) + 1),
        )
        self.traced = [t and Traced(t.tensors, renumbered[t.columns], t.values) for t in traced]

    def __len__(self) -> int:
        return len(self.terms)

    @property
    def is_constant(self) -> bool:
        """Whether every coefficient is a plain number."""
        return not any(self.traced)

    @cached_property
    def known(self) -> PauliSum:
        """The sums with the present values of their coefficients: NaN where they are abstract."""
        values = self.constants
        if not self.is_constant:
            values = values + self._traced_matrix(lambda traced: traced.values)
        offsets = values[:, [-1]].toarray()[:, 0]
        if len(self) > 1:
            return Observables.from_matrix(self.words, values[:, :-1], offsets)
        return PauliSum(self.words, values.toarray()[0, :-1], float(offsets[0]))

    @cached_property
    def traced_mask(self) -> sparse.csr_array | None:
        """An (observables, words) matrix with 1 for each traced coefficient, if there is any."""
        if self.is_constant:
            return None
        return self._traced_matrix(lambda traced: np.ones(len(traced.columns)))[:, :-1]

    def _traced_matrix(self, values_of: Callable[[Traced], Array]) -> sparse.csr_array:
        parts = [
            (values_of(traced), np.full(len(traced.columns), row), traced.columns)
            for row, traced in enumerate(self.traced)
            if traced is not None
        ]
        values, *places = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_array((values, places), shape=self.constants.shape)

    @cached_property
    def digest(self) -> str:
        """Equal for equal words and constant coefficients."""
        constants = self.constants
        digest = hashlib.sha256(repr(self.words.wires).encode())
        for part in (self.words.keys(), constants.data, constants.indices, constants.indptr):
            digest.update(part.tobytes())
        return digest.hexdigest()


def hermitian_parts(terms: Terms) -> list[Terms]:
    """The sum itself, or else its real and imaginary part if the latter is more than rounding."""
    known = [c if isinstance(c, _NUMBER) else value_of(c) for c in terms.values()]
    known = [c for c in known if c is not None]
    single = any(getattr(c, "dtype", None) == np.complex64 for c in known)
    if not len(not_real(np.array(known, np.complex64 if single else complex))):
        return [terms]
    return [{w: qml.math.real(factor * c) for w, c in terms.items()} for factor in (1 + 0j, -1j)]


def _read(
    terms: Terms, position: dict[PauliWord, int], table: PauliTable
) -> tuple[Array, Array, Traced | None]:
    """The columns and values of one observable's nonzero constants, and its other coefficients."""
    columns = np.array([position[word] for word in terms], np.int64)
    given = list(terms.values())
    live = np.array([not isinstance(c, _NUMBER) for c in given], bool)
    numbers = [c for c, is_live in zip(given, live, strict=True) if not is_live]
    single = any(isinstance(c, np.complex64) for c in numbers)
    values, traced = np.zeros(len(given), complex), None
    values[~live] = numbers
    if live.any():
        tensors = qml.math.stack([c for c, is_live in zip(given, live, strict=True) if is_live])
        known = value_of(tensors)
        values[live] = 0 if known is None else known
        single = single or qml.math.get_dtype_name(tensors) == "complex64"
        if qml.math.get_dtype_name(tensors).startswith("complex"):
            tensors = qml.math.real(tensors)
        traced = Traced(
            tensors, columns[live], values[live].real + (np.nan if known is None else 0)
        )
    if not np.isfinite(values).all() or values.imag.any():
        PauliSum.from_terms(table.take(columns), values.astype(np.complex64) if single else values)
    kept = ~live & (values.real != 0)
    return columns[kept], values.real[kept], traced


class FrozenSum(Operator):
    """Stands for ``observables[index]``, whose coefficients are constants.

    It has no parameters. So a gradient transform neither differentiates the coefficients nor
    expands the sum into single terms, and does not copy thousands of terms for every shifted tape.
    With a ``shift``, it stands only for the terms within that light cone.
    """

    num_params = 0
    is_verified_hermitian = True

    def __init__(
        self, observables: TracedObservables, index: int, wires: Wires, shift: Shift | None = None
    ) -> None:
        super().__init__(wires=wires)
        self.observables, self.index, self.shift = observables, index, shift
        # PennyLane's cache of results knows an observable by the text of its hyperparameters.
        cone = None if shift is None else hash(shift.cone.tobytes())
        self.hyperparameters["contents"] = f"{observables.digest} {index} {cone}"

    def __repr__(self) -> str:
        return f"FrozenSum({len(self.observables.terms[self.index])} terms)"


class TrainedSum(Operator):
    """A Pauli sum whose only parameters are the coefficients that a framework is tracing.

    They reach the device as numbers, so the sum is planned like a constant one.

    Attributes:
        trained: The words of those coefficients.
    """

    is_verified_hermitian = True

    def __init__(self, terms: Terms, wires: Wires, trained: Sequence[PauliWord]) -> None:
        self.trained, listed = trained, set(trained)
        self._constants = {word: c for word, c in terms.items() if word not in listed}
        values = [terms[word] for word in self.trained]
        is_complex = any("complex" in qml.math.get_dtype_name(value) for value in values)
        super().__init__(*(map(qml.math.real, values) if is_complex else values), wires=wires)
        self.hyperparameters["contents"] = hash((*self._constants.items(), *self.trained))

    @classmethod
    def of(cls, terms: Terms, wires: Wires) -> "TrainedSum":
        """With every coefficient as a parameter that is not a plain number."""
        return cls(terms, wires, [w for w, c in terms.items() if not isinstance(c, _NUMBER)])

    @property
    def terms(self) -> Terms:
        """The constant ones, and then the trained ones."""
        values = (value[()] if type(value) is np.ndarray else value for value in self.data)
        return self._constants | dict(zip(self.trained, values, strict=True))

    def __repr__(self) -> str:
        return f"TrainedSum({len(self._constants) + len(self.trained)} terms)"


@qml.ops.functions.bind_new_parameters.register
def _with_coefficients(op: TrainedSum, params: Any) -> TrainedSum:
    other = copy.copy(op)
    other.data = tuple(params)
    return other


def shift_of(tape: QuantumScript) -> Shift | None:
    """The mark of a gradient's shifted tape."""
    first = tape.measurements[0].obs
    return first.shift if isinstance(first, FrozenSum) else None

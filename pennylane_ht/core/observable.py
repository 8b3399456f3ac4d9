"""Observables as real sums of packed Pauli words: one sum, or a list of them on shared words."""

import hashlib
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property
from numbers import Rational
from typing import Any, ClassVar

import numpy as np
import pennylane as qml
from pennylane.pauli import PauliSentence, PauliWord
from scipy import sparse

from pennylane_ht.core.connectivity import Wire, sorted_wires
from pennylane_ht.core.jit import Array
from pennylane_ht.core.operators import MatrixTooLargeError, NotPauliSumError, TermReader
from pennylane_ht.core.paulis import PauliTable

# An imaginary part counts as rounding up to this fraction of the largest coefficient.
_ROUNDING = {np.dtype(np.complex64): 1e-6}
_DOUBLE_ROUNDING = 1e-10


@dataclass(frozen=True, eq=False)
class PauliSum:
    """``offset + sum(coefficients[t] * words[t])``.

    The words are distinct and none is the identity. Their wires are their support, in wire
    order. Zero coefficients are kept, since a gradient may need their words.
    """

    words: PauliTable
    coefficients: Array
    offset: float = 0.0

    is_list: ClassVar[bool] = False  # Whether results are arrays with an entry for each row.

    @classmethod
    def from_terms(cls, words: PauliTable, coefficients: Sequence[Any] | Array) -> "PauliSum":
        """Check the coefficients, add up repeated words and split off the identity."""
        values = _numbers(words, coefficients)
        _, first, labels = np.unique(words.keys(), return_index=True, return_inverse=True)
        if len(first) < len(words):
            totals = np.zeros(len(first), values.dtype)
            np.add.at(totals, labels, values)
            words, values = words.take(np.sort(first)), totals[np.argsort(first)]
        values = _real_parts(words, values)
        acts = (words.x | words.z).any(axis=1)
        kept = words.take(acts).on_wires(sorted_wires(words.support()))
        return cls(kept, values[acts], float(values[~acts].sum()))

    @property
    def wires(self) -> tuple[Wire, ...]:
        """The wires on which some word acts."""
        return self.words.wires

    def __len__(self) -> int:
        return len(self.words)

    @cached_property
    def matrix(self) -> Any:
        """A row of coefficients for each observable. One sum has one dense row."""
        return self.coefficients[None]

    @cached_property
    def offsets(self) -> Array:
        """The coefficient of the identity in each observable."""
        return np.array([self.offset])

    @cached_property
    def digest(self) -> bytes:
        """Equal for equal coefficients. It leaves out the words and the offsets."""
        return self.coefficients.tobytes()

    @property
    def key(self) -> Hashable:
        """Equal for equal words and coefficients. It leaves out the offsets."""
        return self.wires, self.words.keys().tobytes(), self.digest

    def means(self, word_means: Array) -> Array:
        """Each observable's, from those of the words and last of the identity."""
        return self.matrix @ word_means[:-1] + np.multiply.outer(self.offsets, word_means[-1])

    def take(self, kept: Array) -> "PauliSum":
        """The sum of only the words of a mask."""
        words = self.words.take(kept)
        words = words.on_wires(sorted_wires(words.support()))
        return PauliSum(words, self.coefficients[kept], self.offset)

    def with_offsets(self, offsets: Array) -> "PauliSum":
        """The same words and coefficients with another offset."""
        return replace(self, offset=float(offsets[0]))

    def sentence(self) -> PauliSentence:
        """The same operator as a PennyLane ``PauliSentence``."""
        terms = dict(zip(self.words.pauli_words(), self.coefficients.tolist(), strict=True))
        return PauliSentence(({PauliWord({}): self.offset} if self.offset else {}) | terms)


@dataclass(frozen=True, eq=False)
class Observables(PauliSum):
    """Observable j is ``offsets[j] + sum(matrix[j, t] * words[t])``.

    As a ``PauliSum``, it holds each word's root mean square coefficient. Groups that suit those
    also suit the mean of the observables' variances.
    """

    matrix: sparse.csr_array = field(kw_only=True)
    offsets: Array = field(kw_only=True)

    is_list: ClassVar[bool] = True

    @classmethod
    def from_matrix(
        cls, words: PauliTable, matrix: Array | sparse.sparray, offsets: Array | None = None
    ) -> "Observables":
        """Wrap an (observables, words) matrix. The words are as in a ``PauliSum``."""
        rows = sparse.csr_array(matrix, dtype=float, copy=True)
        rows.sum_duplicates()
        rows.eliminate_zeros()
        largest = np.fmax.reduce(np.abs(rows.data), initial=0) or 1.0
        squares = np.bincount(rows.indices, (rows.data / largest) ** 2, len(words))
        constants = np.zeros(rows.shape[0]) if offsets is None else np.array(offsets, float)
        return cls(
            words, largest * np.sqrt(squares / rows.shape[0]), matrix=rows, offsets=constants
        )

    @classmethod
    def of(cls, observables: Iterable[Any]) -> "Observables":
        """Read each observable. An error names the position of the one at fault."""
        sums = []
        for position, observable in enumerate(observables):
            try:
                sums.append(as_pauli_sum(observable))
            except (TypeError, ValueError) as error:
                kind = TypeError if isinstance(error, TypeError) else ValueError
                raise kind(f"observable {position} of the list: {error}") from None
        if not sums:
            raise ValueError("the list of observables is empty")
        return cls.stacked(sums)

    @classmethod
    def stacked(cls, sums: Sequence[PauliSum]) -> "Observables":
        """The rows of several sums or lists, on the union of their words."""
        wires = sorted_wires({wire for part in sums for wire in part.wires})
        tables = [part.words.on_wires(wires) for part in sums]
        x, z = np.concatenate([t.x for t in tables]), np.concatenate([t.z for t in tables])
        words = PauliTable.from_bits(x, z, wires)
        _, first, labels = np.unique(words.keys(), return_index=True, return_inverse=True)
        columns = np.argsort(np.argsort(first))[labels]  # Words keep the order of first use.
        rows = sparse.block_diag([sparse.coo_array(part.matrix) for part in sums], format="csr")
        cells = rows.data, columns[rows.indices], rows.indptr
        matrix = sparse.csr_array(cells, shape=(rows.shape[0], len(first)))
        offsets = np.concatenate([part.offsets for part in sums])
        return cls.from_matrix(words.take(np.sort(first)), matrix, offsets)

    @cached_property
    def digest(self) -> bytes:
        """Equal for lists with equal coefficients. It leaves out the words and the offsets."""
        parts = self.matrix.indptr.astype(int), self.matrix.indices.astype(int), self.matrix.data
        return hashlib.sha256(b"".join(part.tobytes() for part in parts)).digest()

    def take(self, kept: Array) -> "Observables":
        """The observables with only the words of a mask."""
        return self.from_matrix(super().take(kept).words, self.matrix[:, kept], self.offsets)

    def with_offsets(self, offsets: Array) -> "Observables":
        """The same words and coefficients with other offsets."""
        return replace(self, offsets=offsets)


def read_observables(given: Any) -> PauliSum:
    """One observable, or a list of them."""
    return Observables.of(given) if isinstance(given, list | tuple) else as_pauli_sum(given)


def as_pauli_sum(observable: Any) -> PauliSum:
    """Read any supported observable, without changing it.

    Raises:
        TypeError: If the observable is not a sum of Pauli words.
        ValueError: If a coefficient is not a finite real number.
    """
    if isinstance(observable, PauliSum):
        return observable
    terms = terms_of(observable)
    return PauliSum.from_terms(PauliTable(terms), list(terms.values()))


def terms_of(observable: Any) -> Mapping[Any, Any]:
    """An observable's words and coefficients, which may still be tensors of any framework."""
    if isinstance(observable, PauliWord):
        return {observable: 1.0}
    if isinstance(observable, Mapping) and not _is_fermionic(observable):
        return observable
    # Recognised by name, so that OpenFermion, which is slow to import, need not be.
    if any(base.__name__ == "QubitOperator" for base in type(observable).__mro__):
        return {PauliWord(dict(word)): value for word, value in observable.terms.items()}
    if isinstance(observable, qml.operation.Operator):
        # A lone matrix is expanded as it is in a sum, but a gate is more likely a mistake.
        is_gate = isinstance(observable, qml.operation.Operation)
        try:
            return TermReader().read(
                observable, not is_gate or isinstance(observable, qml.Projector)
            )
        except MatrixTooLargeError as error:
            raise TypeError(str(error)) from None
        except NotPauliSumError:
            raise TypeError(
                f"{observable.name} on wires {list(observable.wires)} is not a sum of Pauli words "
                "with one known number each; qml.pauli_decompose turns a matrix into one"
            ) from None
    if _is_fermionic(observable):
        raise TypeError(
            f"a {type(observable).__name__} needs a fermion-to-qubit mapping: "
            "pass ht.to_pauli_sentence(operator, mapping=...)"
        )
    raise TypeError(
        "the observable must be a PennyLane operator, a PauliSentence, an OpenFermion "
        "QubitOperator or a mapping from Pauli string to coefficient, "
        f"got {type(observable).__name__}"
    )


def _is_fermionic(observable: Any) -> bool:
    fermionic = {
        "FermiWord",
        "FermiSentence",
        "FermionOperator",
        "InteractionOperator",
        "MolecularData",
    }
    return any(base.__name__ in fermionic for base in type(observable).__mro__)


def _numbers(words: PauliTable, coefficients: Sequence[Any] | Array) -> Array:
    if isinstance(coefficients, np.ndarray) and coefficients.dtype.kind in "iufc":
        return np.asarray(coefficients, float if coefficients.dtype.kind in "iu" else None)
    values = []
    for index, value in enumerate(coefficients):
        if not isinstance(value, float | complex):
            value = plain_number(value)
            if value is None:
                raise ValueError(
                    f"the coefficient of {words.describe(index)} must be one known number, "
                    f"got {coefficients[index]!r}"
                )
            # Judged now, while its precision is known: among doubles it would become one.
            if value.dtype == np.complex64 and not len(not_real(np.atleast_1d(value))):
                value = value.real
        values.append(value)
    return np.array(values)


def plain_number(value: Any) -> Any:
    """The value of a scalar from any framework, or None."""
    if isinstance(value, str | bytes) or value is None:
        return None
    try:
        if isinstance(value, Rational | Decimal):
            return np.float64(value)
        if qml.math.is_abstract(value):
            return None
        plain = np.asarray(qml.math.unwrap([value])[0])
        if plain.dtype.kind not in "fc":
            plain = plain.astype(complex)
        elif str(getattr(value, "dtype", "")).endswith("complex64"):  # Unwrapping widens it.
            plain = plain.astype(np.complex64)
    except (TypeError, ValueError, ImportError, OverflowError):
        return None
    return plain.reshape(())[()] if plain.size == 1 else None


def not_real(values: Array) -> Array:
    """The indices of the values whose imaginary part is more than rounding."""
    tolerance = _ROUNDING.get(values.dtype, _DOUBLE_ROUNDING) * np.abs(values).max(initial=0)
    return np.flatnonzero(np.abs(values.imag) > tolerance)


def _real_parts(words: PauliTable, values: Array) -> Array:
    for index in np.flatnonzero(~np.isfinite(values))[:1]:
        raise ValueError(
            f"the coefficient of {words.describe(index)} is not finite: {values[index]}"
        )
    for index in not_real(values)[:1]:
        raise ValueError(
            f"the observable is not Hermitian: {words.describe(index)} has the complex "
            f"coefficient {values[index]}"
        )
    return values.real.astype(float)

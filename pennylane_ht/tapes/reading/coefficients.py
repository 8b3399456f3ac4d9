"""Several observables on one list of words, with coefficients in any autodiff framework."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.pauli import PauliWord
from scipy import sparse

from pennylane_ht.core.connectivity import Wire, sorted_wires
from pennylane_ht.core.jit import Array
from pennylane_ht.core.observable import PauliSum, not_real
from pennylane_ht.core.operators import IDENTITY, Terms, value_of
from pennylane_ht.core.paulis import PauliTable

OFFSET = -1  # The column of the identity among the coefficients.
_NUMBER = int | float | complex | np.number


@dataclass(frozen=True, eq=False)
class Traced:
    """The coefficients of one observable that a framework is differentiating or compiling."""

    tensors: Any  # Stacked, in their framework.
    columns: Array
    values: Array  # As numbers, with NaN where they are abstract.


class Observables:
    """Several Pauli sums on the union of their words.

    Attributes:
        terms: Each observable as it was given.
        has_square: Whether one of them is the square of a sum, which a variance needs.
        words: The words to measure. A word whose coefficients are constant zeros is left out.
        wires: The wires of all words, including those left out.
        constants: A sparse (observables, words + 1) matrix of the coefficients that are plain
            numbers. Its last column holds the offsets.
        traced: For each observable, its other coefficients, or None.
        derived: The tapes' endings that have been built from these observables.

    Raises:
        ValueError: If a known coefficient is not a finite real number.
    """

    def __init__(self, observables: Sequence[Terms], *, has_square: bool = False) -> None:
        self.terms, self.has_square = tuple(observables), has_square
        self.derived: dict[Any, Any] = {}
        listed = [*dict.fromkeys(word for terms in observables for word in terms if word), IDENTITY]
        table, position = PauliTable(listed), {word: k for k, word in enumerate(listed)}
        columns, numbers, traced = zip(
            *(_read(terms, position, table) for terms in observables), strict=True
        )
        needed = np.zeros(len(table), bool)
        needed[np.concatenate([*columns, *(t.columns for t in traced if t), [OFFSET]])] = True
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
    def values(self) -> sparse.csr_array:
        """Like ``constants``, with the traced coefficients too: NaN where they are abstract."""
        values = self.constants
        for row, traced in enumerate(self.traced):
            if traced is not None:
                places = np.full(len(traced.columns), row), traced.columns
                values = values + sparse.csr_array((traced.values, places), shape=values.shape)
        return values

    @cached_property
    def sizes(self) -> Array:
        """One coefficient a word to plan with, or NaN: the root sum of squares over observables.

        Its sign is that of the first observable, which a reference is taken to describe.
        """
        first = self.values[[0]].toarray()[0, :-1]
        if len(self) == 1:
            return first
        sizes = np.zeros(len(first) + 1)
        np.hypot.at(sizes, self.values.indices, self.values.data)
        return np.copysign(sizes[:-1], first)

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

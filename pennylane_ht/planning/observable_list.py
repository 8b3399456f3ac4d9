"""Several observables on one shared list of Pauli words."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pennylane_ht.core.connectivity import sorted_wires
from pennylane_ht.core.jit import Array
from pennylane_ht.core.observable import PauliSum, as_pauli_sum
from pennylane_ht.core.paulis import PauliTable


@dataclass(frozen=True, eq=False)
class ObservableList(PauliSum):
    """Observable j is ``offsets[j] + sum(matrix[j, t] * words[t])``.

    As a ``PauliSum``, it holds each word's root mean square coefficient. Groups that suit those
    also suit the mean of the observables' variances.
    """

    matrix: sparse.csr_array = field(kw_only=True)
    offsets: Array = field(kw_only=True)

    @classmethod
    def from_matrix(
        cls, words: PauliTable, matrix: Array | sparse.sparray, offsets: Array | None = None
    ) -> "ObservableList":
        """Wrap an (observables, words) matrix. The words are as in a ``PauliSum``."""
        rows = sparse.csr_array(matrix, dtype=float, copy=True)
        rows.sum_duplicates()
        rows.eliminate_zeros()
        largest = np.abs(rows.data).max(initial=0) or 1.0
        squares = np.bincount(rows.indices, (rows.data / largest) ** 2, len(words))
        constants = np.zeros(rows.shape[0]) if offsets is None else np.array(offsets, float)
        return cls(
            words, largest * np.sqrt(squares / rows.shape[0]), matrix=rows, offsets=constants
        )

    @classmethod
    def of(cls, observables: Iterable[Any]) -> "ObservableList":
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
        wires = sorted_wires({wire for part in sums for wire in part.wires})
        tables = [part.words.on_wires(wires) for part in sums]
        x, z = np.concatenate([t.x for t in tables]), np.concatenate([t.z for t in tables])
        words = PauliTable.from_bits(x, z, wires)
        _, first, labels = np.unique(words.keys(), return_index=True, return_inverse=True)
        columns = np.argsort(np.argsort(first))[labels]  # Words keep the order of first use.
        owners = np.repeat(np.arange(len(sums)), [len(part) for part in sums])
        values = np.concatenate([part.coefficients for part in sums])
        matrix = sparse.csr_array((values, (owners, columns)), shape=(len(sums), len(first)))
        offsets = np.array([part.offset for part in sums])
        return cls.from_matrix(words.take(np.sort(first)), matrix, offsets)

    @cached_property
    def digest(self) -> bytes:
        """Equal for lists with equal coefficients. It leaves out the words and the offsets."""
        parts = self.matrix.indptr.astype(int), self.matrix.indices.astype(int), self.matrix.data
        return hashlib.sha256(b"".join(part.tobytes() for part in parts)).digest()


def coefficient_matrix(terms: PauliSum) -> Array | sparse.csr_array:
    """A row of coefficients for each observable: dense for one, and sparse for a list."""
    return terms.matrix if isinstance(terms, ObservableList) else terms.coefficients[None]


def offsets_of(terms: PauliSum) -> Array:
    """The coefficient of the identity in each observable."""
    return terms.offsets if isinstance(terms, ObservableList) else np.array([terms.offset])


def same_coefficients(first: PauliSum, second: PauliSum) -> bool:
    """Whether two sums or lists on the same words differ at most in their offsets."""
    if isinstance(first, ObservableList) and isinstance(second, ObservableList):
        return first.digest == second.digest
    return type(first) is type(second) and np.array_equal(first.coefficients, second.coefficients)

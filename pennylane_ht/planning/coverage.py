"""Which circuits read which words."""

import heapq
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import TypeAlias

import numpy as np
from scipy import sparse

from pennylane_ht.core.circuit import ReadoutCircuit, arrays_of, read_mask
from pennylane_ht.core.jit import Array
from pennylane_ht.core.paulis import PauliTable

# A row for each observable: dense, or sparse where most observables lack most words.
Matrix: TypeAlias = Array | sparse.csr_array | sparse.csc_array


class Coverage:
    """Circuits, each with the ``row`` of words that it reads.

    An *entry* is one word of one row. Arrays with a value for each entry follow ``words``.
    """

    def __init__(
        self, circuits: Iterable[ReadoutCircuit], rows: Iterable[Array], word_count: int
    ) -> None:
        self.circuits, self.word_count = tuple(circuits), word_count
        listed = list(rows)
        self.sizes = np.array([len(row) for row in listed], np.int64)
        self.starts = np.concatenate([[0], np.cumsum(self.sizes)])
        self.words = np.concatenate([np.zeros(0, np.int64), *listed])
        self.rows = self.by_row(self.words)

    def __len__(self) -> int:
        return len(self.circuits)

    def by_row(self, values: Array) -> list[Array]:
        """Cut a value for each entry into rows."""
        return np.split(values, self.starts[1:])[:-1]

    def columns(self, matrix: Matrix) -> Iterator[Array]:
        """Cut an (observables, entries) matrix into one dense block for each circuit."""
        return (as_dense(matrix[:, start:end]) for start, end in pairwise(self.starts.tolist()))

    def spread(self, values: Array) -> Array:
        """Give each entry the value of its circuit."""
        return np.repeat(values, self.sizes)

    def word_sums(self, values: Array) -> Array:
        """Add up the entries of each word."""
        return np.bincount(self.words, values, self.word_count)

    def word_totals(self, matrix: Matrix) -> Matrix:
        """Add up the entries of each word, in each row of a matrix."""
        if isinstance(matrix, np.ndarray):
            return np.array([self.word_sums(row) for row in matrix])
        entries = np.ones(len(self.words)), self.words, np.arange(len(self.words) + 1)
        return matrix @ sparse.csr_array(entries, shape=(len(self.words), self.word_count))

    def circuit_sums(self, values: Array) -> Array:
        """Add up the entries of each circuit. No row is empty."""
        return np.add.reduceat(values, self.starts[:-1])

    @cached_property
    def readers(self) -> Array:
        """How many circuits read each word."""
        return np.bincount(self.words, minlength=self.word_count)

    def first_readers(self) -> Array:
        """For each word, the first circuit that reads it."""
        return self.spread(np.arange(len(self)))[np.unique(self.words, return_index=True)[1]]

    def take(self, chosen: Iterable[int]) -> "Coverage":
        """Some of the circuits."""
        listed = list(chosen)
        rows = [self.rows[index] for index in listed]
        return Coverage([self.circuits[index] for index in listed], rows, self.word_count)

    def joined(self, circuits: Sequence[ReadoutCircuit], rows: Sequence[Array]) -> "Coverage":
        """These circuits, then some more."""
        return Coverage([*self.circuits, *circuits], [*self.rows, *rows], self.word_count)

    def pruned(self, order: Iterable[int], least: int = 0) -> Array:
        """The circuits left after dropping, in order, each whose words all have another reader.

        Dropping stops when only ``least`` are left.
        """
        readers, kept, left = self.readers.copy(), np.ones(len(self), bool), len(self)
        for index in order:
            if left <= least:
                break
            if readers[self.rows[index]].min() > 1:
                readers[self.rows[index]] -= 1
                kept[index], left = False, left - 1
        return np.flatnonzero(kept)

    @cached_property
    def fewest(self) -> Array:
        """A small set of the circuits that still reads every word."""
        # Words with few readers come first, since they force the choice.
        unread = 1 / np.maximum(self.readers, 1) ** 2
        queue = [(-unread[row].sum(), index) for index, row in enumerate(self.rows)]
        heapq.heapify(queue)
        useless: list[int] = []
        chosen: list[int] = []
        while queue:
            index = heapq.heappop(queue)[1]
            gain = unread[self.rows[index]].sum()
            if not gain:
                useless.append(index)
            elif queue and gain < -queue[0][0]:
                heapq.heappush(queue, (-gain, index))
            else:
                chosen.append(index)
                unread[self.rows[index]] = 0
        greedy = self.pruned(useless + chosen[::-1])
        return min(greedy, self.pruned(reversed(range(len(self)))), key=len)


def as_dense(matrix: Matrix) -> Array:
    """A matrix as a NumPy array."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def words_read(circuit: ReadoutCircuit, words: PauliTable) -> Array:
    """The indices of the words that a circuit reads, less its gates on other wires."""
    return np.flatnonzero(read_mask(words, *arrays_of(circuit, words.wires)))


def disjoint_coverage(circuits: Sequence[ReadoutCircuit], labels: Array) -> Coverage:
    """Each circuit with only the words of its own group."""
    ends = np.cumsum(np.bincount(labels, minlength=len(circuits)))
    return Coverage(circuits, np.split(np.argsort(labels, kind="stable"), ends)[:-1], len(labels))

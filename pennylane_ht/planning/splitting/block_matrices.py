"""Sums of small dense matrices, each on some of the words."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy import sparse

from pennylane_ht.core.jit import Array, kernel

_TOLERANCE = 1e-10  # Of a residual, beside its right-hand side: far below any effect on a cost.


class Blocks:
    """Symmetric matrices stored end to end. ``rows[b]`` lists the words of block b."""

    def __init__(self, rows: Sequence[Array], data: Array | None = None) -> None:
        self.sizes = np.array([len(row) for row in rows], np.int64)
        self.starts = np.concatenate([[0], np.cumsum(self.sizes)])
        self.offsets = np.concatenate([[0], np.cumsum(self.sizes**2)])
        self.words = np.concatenate(rows)
        self.data = np.zeros(self.offsets[-1]) if data is None else data

    def matrices(self) -> Iterator[Array]:
        """Each block, as a view that can be written to."""
        for offset, size in zip(self.offsets.tolist(), self.sizes.tolist(), strict=False):
            yield self.data[offset : offset + size * size].reshape(size, size)

    def products(self, vectors: Array) -> Array:
        """Each block times its part of some vectors (rows) over all words, end to end."""
        if len(vectors) == 1:
            out = np.zeros(len(self.words))
            _multiply(self.starts, self.offsets, self.data, vectors[0][self.words], out)
            return out[None]
        columns = np.ascontiguousarray(vectors.T)[self.words]
        for start, matrix in zip(self.starts.tolist(), self.matrices(), strict=False):
            own = columns[start : start + len(matrix)]
            own[:] = matrix @ own
        return columns.T

    def sum_times(self, factors: Array, size: int) -> Callable[[Array], Array]:
        """The function that multiplies some vectors by the sum of ``factors[b]`` times block b."""
        entries = np.repeat(factors, self.sizes), self.words, np.arange(len(self.words) + 1)
        adding = sparse.csc_array(entries, shape=(size, len(self.words)))
        return lambda vectors: (adding @ self.products(vectors).T).T

    def quadratic_forms(self, vectors: Array) -> Array:
        """v' B v for each vector v (rows) and each block B (columns)."""
        terms = self.products(vectors)
        terms *= np.ascontiguousarray(vectors.T)[self.words].T
        return np.add.reduceat(terms, self.starts[:-1], axis=1)

    def as_sparse(self, places: Array) -> sparse.csr_array:
        """The blocks along a diagonal, with the k-th of all their words at ``places[k]``."""
        lengths = np.repeat(self.sizes, self.sizes)
        starts = np.concatenate([[0], np.cumsum(lengths)])
        slots = np.repeat(np.repeat(self.starts[:-1], self.sizes) - starts[:-1], lengths)
        slots += np.arange(len(slots))
        return sparse.csr_array((self.data, places[slots], starts))[np.argsort(places)]

    def total(self, factors: Array, size: int) -> Array:
        """The sum of ``factors[b]`` times block b, with 1 for words that are in no block."""
        out, words = np.zeros(size * size), self.words
        places = np.zeros_like(words), words * size, words
        _add_within_classes(self.starts, self.offsets, self.data, factors, *places, out)
        diagonal = out[:: size + 1]
        diagonal[diagonal == 0] = 1
        return out.reshape(size, size)


class BlockDiagonal:
    """Inverts the part of a sum of ``Blocks`` that lies within classes of words."""

    def __init__(self, classes: Array) -> None:
        # Classes of one size stand together, so that one call inverts them all.
        sizes = np.bincount(classes)
        self._classes = np.argsort(np.argsort(sizes, kind="stable"))[classes]
        order = np.argsort(self._classes, kind="stable")
        self._blocks = Blocks(np.split(order, np.cumsum(np.sort(sizes))[:-1]))
        self._places = np.argsort(order)
        self._columns = self._places - self._blocks.starts[self._classes]
        self._rows = self._blocks.offsets[self._classes] + self._columns * sizes[classes]

    def invert(self, summands: Blocks, factors: Array) -> None:
        """Take the inverse of the sum of ``factors[b]`` times block b, within classes."""
        own = self._blocks
        own.data[:] = 0
        words = summands.words
        places = self._classes[words], self._rows[words], self._columns[words]
        _add_within_classes(
            summands.starts, summands.offsets, summands.data, factors, *places, own.data
        )
        unread = own.data[self._rows + self._columns] == 0
        own.data[(self._rows + self._columns)[unread]] = 1
        for size, first, count in zip(*np.unique(own.sizes, True, return_counts=True), strict=True):
            stack = own.data[own.offsets[first] : own.offsets[first + count]].reshape(
                -1, size, size
            )
            stack[:] = np.linalg.inv(stack)

    def solve(self, vectors: Array) -> Array:
        """The latest inverse times some vectors (rows)."""
        return np.concatenate([self._blocks.products(v[None])[:, self._places] for v in vectors])

    def solve_sparse(self, vectors: sparse.csr_array) -> sparse.csr_array:
        """The same for sparse rows, which fill only the classes that they touch."""
        columns, parts = sparse.csc_array(vectors)[:, self._blocks.words], []
        for start, matrix in zip(
            self._blocks.starts.tolist(), self._blocks.matrices(), strict=False
        ):
            ends = columns.indptr[start : start + len(matrix) + 1]
            rows, places = np.unique(columns.indices[ends[0] : ends[-1]], return_inverse=True)
            sides = np.zeros((len(rows), len(matrix)))
            sides[places, np.repeat(np.arange(len(matrix)), np.diff(ends))] = columns.data[
                ends[0] : ends[-1]
            ]
            words = self._blocks.words[start : start + len(matrix)]
            parts.append(
                ((sides @ matrix).ravel(), rows.repeat(len(words)), np.tile(words, len(rows)))
            )
        values, *coordinates = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_array((values, coordinates), shape=vectors.shape)


def cut_classes(labels: Array, longest: int) -> Array:
    """New labels, in the order of the old ones, that at most ``longest`` words share."""
    order = np.argsort(labels, kind="stable")
    places = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
    return (np.cumsum(places % longest == 0) - 1)[np.argsort(order)]


def conjugate_gradients(
    multiply: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    sides: Array,
    guess: Array | None,
    steps: int,
) -> Array:
    """Solve A y = b for each row b of ``sides``. SciPy's solver takes only one at a time."""
    solution = np.zeros_like(sides) if guess is None else guess.copy()
    residual = sides - (0 if guess is None else multiply(guess))
    direction, last = np.zeros_like(sides), np.full((len(sides), 1), np.inf)
    enough = _TOLERANCE**2 * _dots(sides, sides)
    for _ in range(steps):
        if not (active := _dots(residual, residual) > enough).any():
            break
        preconditioned = precondition(residual)
        size = _dots(residual, preconditioned)
        direction = preconditioned + size / last * direction
        image = multiply(direction)
        curvature = _dots(direction, image)
        length = np.divide(size, curvature, out=0 * size, where=active & (curvature > 0))
        solution += length * direction
        residual -= length * image
        last = np.where(length > 0, size, np.inf)
    return solution


def _dots(first: Array, second: Array) -> Array:
    return np.einsum("sw,sw->s", first, second)[:, None]


@kernel
def _multiply(starts: Array, offsets: Array, data: Array, vector: Array, out: Array) -> None:
    for block in range(len(starts) - 1):
        part = out[starts[block] : starts[block + 1]]
        for i in range(len(part)):
            line, factor = data[offsets[block] + i * len(part) :], vector[starts[block] + i]
            for j in range(len(part)):
                part[j] += factor * line[j]


@kernel
def _add_within_classes(
    starts: Array,
    offsets: Array,
    data: Array,
    factors: Array,
    classes: Array,
    rows: Array,
    columns: Array,
    out: Array,
) -> None:
    """The words of a block come sorted so that each class is one run."""
    for block in range(len(starts) - 1):
        start, end = starts[block], starts[block + 1]
        run = start
        for i in range(start, end):
            if classes[i] != classes[run]:
                run = i
            line, j = offsets[block] + (i - start) * (end - start) - start, run
            while j < end and classes[j] == classes[i]:
                out[rows[i] + columns[j]] += factors[block] * data[line + j]
                j += 1

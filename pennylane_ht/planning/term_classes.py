"""Terms that symmetries make equal, and the words through which a circuit can read them.

Two terms that differ by a symmetry have the same mean, up to a sign, and form one *class*. The
planner works on classes. Without symmetries, each term is a class of its own.

What keeps a circuit from reading a word is a vector of bits that is linear in the word: the left
side of the paper's Eq. (6). A circuit therefore reads some word of a class exactly if that vector
lies in the span of the symmetries' vectors, which Gaussian elimination decides.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from pennylane_ht.core.circuit import (
    SENT_TO_X,
    SENT_TO_Z,
    ReadoutCircuit,
    arrays_of,
    signed_supports,
)
from pennylane_ht.core.jit import Array
from pennylane_ht.core.paulis import PauliTable, unpack_bits
from pennylane_ht.planning.coverage import Matrix, words_read
from pennylane_ht.states.symmetries import Symmetries

# In place of a class: terms that are themselves symmetries, and terms whose mean is zero.
CONSTANT, VANISHING = -1, -2


class TermClasses:
    """The classes of some terms under a group of symmetries.

    Attributes:
        group: The symmetries that act within the terms' wires.
        words: The representative of each class, which is its shortest term.
        representatives: Where each of those stands among the terms.
        of_term: The class of each term, or ``CONSTANT`` or ``VANISHING``.
        signs: In the sector, term t is ``signs[t]`` times its representative, or the identity.
    """

    def __init__(self, terms: PauliTable, symmetries: Symmetries) -> None:
        self.group, self.words = symmetries.within(terms.wires), terms
        self.of_term = self.representatives = np.arange(len(terms))
        self.signs = np.ones(len(terms), np.int64)
        self.is_trivial = not len(symmetries) or not len(terms)
        if self.is_trivial:
            return
        reduced, signs = self.group.reduced(terms)
        self.of_term = np.where(symmetries.vanishing(terms), VANISHING, CONSTANT)
        free = np.flatnonzero((self.of_term == CONSTANT) & (reduced.x | reduced.z).any(axis=1))
        lengths = np.bitwise_count(terms.x | terms.z).sum(axis=1)
        free = free[np.argsort(lengths[free], kind="stable")]
        _, first, labels = np.unique(reduced.keys()[free], return_index=True, return_inverse=True)
        self.representatives = np.sort(free[first])
        self.of_term[free] = np.searchsorted(self.representatives, free[first])[labels]
        self.signs = signs * (self.of_term != VANISHING)
        self.signs[free] *= signs[free[first]][labels]
        self.words = terms.take(self.representatives)
        if not len(free):  # One circuit must still run, to carry the constants.
            self.representatives = np.zeros(1, np.int64)
            self.words = PauliTable.from_bits(0 * terms.x[:1], 0 * terms.z[:1], terms.wires)
        self._with_generators = self.group.words.joined(self.words)

    @cached_property
    def is_representative(self) -> Array:
        """Which terms stand for their class."""
        marked = np.zeros(len(self.of_term), bool)
        marked[self.representatives] = self.of_term[self.representatives] >= 0
        return marked

    def __len__(self) -> int:
        return len(self.words)

    def gathered(self, coefficients: Matrix) -> Matrix:
        """From an (observables, terms) matrix, the coefficients of the classes."""
        if self.is_trivial:
            return coefficients
        free = np.flatnonzero(self.of_term >= 0)
        entries = self.signs[free].astype(float), (free, self.of_term[free])
        return coefficients @ sparse.csr_array(entries, shape=(len(self.signs), len(self)))

    def read_by(self, circuit: ReadoutCircuit) -> Array:
        """The classes of which a circuit reads some word."""
        if not len(self.group) or self.is_trivial:
            return words_read(circuit, self.words)
        obstacles, _, pivots = self._eliminated(circuit)
        obstacles[pivots[pivots >= 0]] = 0
        unread = unpack_bits(np.bitwise_or.reduce(obstacles), len(self._with_generators))
        return np.flatnonzero(unread[len(self.group) :] == 0)

    def supports(self, circuit: ReadoutCircuit, row: Array) -> tuple[Array, Array]:
        """A Z-word for each class of a row, and Z-words that generate the symmetries read.

        Raises:
            ValueError: If the circuit does not read one of the classes.
        """
        if not len(self.group) or self.is_trivial:
            supports = signed_supports(circuit, self.words.take(row))[1]
            return supports, supports[:0]
        obstacles, images, pivots = self._eliminated(circuit)
        solved, checks = np.flatnonzero(pivots >= 0), np.flatnonzero(pivots < 0)
        wanted = np.concatenate([row + len(self.group), checks])
        needs = _columns(obstacles, wanted)
        for index in np.flatnonzero(np.delete(needs, pivots[solved], axis=1).any(axis=1))[:1]:
            raise ValueError(f"the circuit does not read {self.words.describe(row[index])}")
        added = needs[:, pivots[solved]] @ _columns(images, solved)
        supports = (_columns(images, wanted) ^ added & 1).astype(bool)
        return supports[: len(row)], supports[len(row) :]

    def z_words(self, circuit: ReadoutCircuit, row: Array) -> tuple[Array, Array]:
        """Signs and Z-words that stand for the representatives of a row, in the sector."""
        if self.is_trivial:
            return signed_supports(circuit, self.words.take(row))
        supports = self.supports(circuit, row)[0]
        words = words_behind(circuit, supports, self.words)
        signs = signed_supports(circuit, words)[0] * self.relative_signs(words, row)
        return signs, supports

    def relative_signs(self, words: PauliTable, classes: Array) -> Array:
        """The sign by which each word differs from its class's representative or the identity."""
        own = self.group.reduced(self.words.take(np.maximum(classes, 0)))[1]
        return self.group.reduced(words)[1] * np.where(classes == CONSTANT, 1, own)

    def _eliminated(self, circuit: ReadoutCircuit) -> tuple[Array, Array, Array]:
        """Obstacles after elimination, Z-words, and each generator's pivot row or -1.

        Rows are qubits. Packed columns are the generators and then the classes.
        """
        layer, pairs = arrays_of(circuit, self.words.wires)
        planes, qubits = self._with_generators.planes, np.arange(len(layer))
        obstacles, images = (
            planes[qubits, SENT_TO_X[layer] - 1],
            planes[qubits, SENT_TO_Z[layer] - 1],
        )
        for first, second in pairs.tolist():
            obstacles[first] ^= images[second]
            obstacles[second] ^= images[first]
        pivots, unused = np.full(len(self.group), -1), np.ones(len(layer), bool)
        for generator in range(len(self.group)):
            holders = obstacles[:, generator >> 6] & np.uint64(1 << (generator & 63)) > 0
            pivot = np.argmax(holders & unused)
            if holders[pivot] and unused[pivot]:
                pivots[generator], unused[pivot], holders[pivot] = pivot, False, False
                obstacles[holders] ^= obstacles[pivot]
        return obstacles, images, pivots


def words_behind(circuit: ReadoutCircuit, supports: Array, like: PauliTable) -> PauliTable:
    """The words, on the wires of ``like``, that a circuit turns into some Z-words, up to sign."""
    layer, pairs = arrays_of(circuit, like.wires)
    beside = np.zeros_like(supports)
    for first, second in pairs.tolist():
        beside[:, first] ^= supports[:, second]
        beside[:, second] ^= supports[:, first]
    letters = supports * SENT_TO_X[layer] ^ beside * SENT_TO_Z[layer]
    return PauliTable.from_letters(letters, like.wires)


def _columns(planes: Array, chosen: Array) -> Array:
    """Some packed columns, as rows of bytes."""
    return (planes.view(np.uint8)[:, chosen >> 3] >> (chosen & 7).astype(np.uint8) & 1).T

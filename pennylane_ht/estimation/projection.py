"""The words that mitigation measures, and the formula that it puts their means into.

Let P project on some symmetries of the circuit, and let a word W have the mean r on the reference
of a perfect device. Noise is taken to shrink the state's own part by a factor f, and to add a rest
that does not depend on the angles. Then the signal (W - r) P has the mean

    f (<W> - r) + rest

on the circuit, and only the rest on the reference. So <W> = r + (their difference) / f.

Each word has its own f, since an error far from its wires does not reach it. That is the mean of
S P on the reference, over the stabilisers S near the word that are no symmetries. For a basis
state, these are the Z-words on the wires that the word flips, or on its own if it flips none.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from pennylane_ht.core.jit import Array
from pennylane_ht.core.observable import Observables, PauliSum
from pennylane_ht.core.paulis import PauliTable
from pennylane_ht.planning.coverage import Matrix
from pennylane_ht.planning.term_classes import CONSTANT, TermClasses
from pennylane_ht.states.from_gates.reference_circuit import NoReferenceError, ReferenceCircuit
from pennylane_ht.states.symmetries import (
    NO_SYMMETRIES,
    Symmetries,
    all_products,
    anticommutation,
)

# Each symmetry in P doubles the words. More than three hardly lower the bias.
_MOST_CHECKS, _MOST_WORDS = 3, 8192
_MOST_STABILISERS = 4  # Generators behind a word's factor: all for a double excitation.


class Projection:
    """For some terms, on the circuits that have some reference.

    Attributes:
        classes: The terms that the symmetries make equal. One word stands for each class.
        ideal: The r of each class.
        signals: (W - r) P for each class, and last P.
        factors: The observables whose means are the f of each class, and last P.

    Raises:
        NoReferenceError: If the stabilisers do not tell some word's r or f.
    """

    def __init__(self, terms: PauliTable, reference: ReferenceCircuit) -> None:
        self.classes, self._reference = TermClasses(terms, reference.symmetries), reference
        if (self.classes.of_term < 0).all():  # Nothing would be measured.
            self.classes = TermClasses(terms, NO_SYMMETRIES)
        words, self._group = self.classes.words, self.classes.group
        count = int(np.clip(np.log2(_MOST_WORDS / len(words)), 0, _MOST_CHECKS))
        self._checks = _some_products(self._group.words, count)
        known = reference.stabilisers.within(terms.wires)
        self.ideal = _means(words, known)
        each = sparse.eye_array(len(words))
        self.signals = self._projected(words, each, -self.ideal)
        nearby, shares = self._nearby_stabilisers(known)
        self.factors = self._projected(nearby, shares * _means(nearby, known), 0 * self.ideal)

    @cached_property
    def to_terms(self) -> tuple[Array, Array, Array]:
        """For each term a class, a factor on that class's value, and a constant to add."""
        places, signs = self.classes.of_term, 1.0 * self.classes.signs
        return places.clip(0), signs * (places >= 0), signs * (places == CONSTANT)

    def of_terms(self, values: Array) -> Array:
        """Each term's value, from those of the classes."""
        places, scales, constants = self.to_terms
        return values[places] * scales + constants

    def planned(self, observables: PauliSum) -> PauliSum:
        """The sums of signals, which on a perfect device have the same means as the observables."""
        matrix = self.classes.gathered(observables.matrix) @ self.signals.matrix[:-1]
        known = self.of_terms(self.ideal + self.signals.offsets[:-1])
        offsets = observables.offsets + observables.matrix @ known
        if observables.is_list:
            return Observables.from_matrix(self.signals.words, matrix, offsets)
        return PauliSum(self.signals.words, matrix[0], float(offsets[0]))

    def reached(self, marks: Matrix) -> Matrix:
        """From rows that are nonzero on some terms, rows that are 1 on their signals' words."""
        in_classes = abs(self.classes.gathered(marks * self.classes.signs))
        return sparse.csr_array(in_classes @ abs(self.signals.matrix[:-1]) > 0, dtype=float)

    def _projected(self, words: PauliTable, matrix: Matrix, offsets: Array) -> Observables:
        """Some sums of words, each times P, and last P itself."""
        checks, size = self._checks, len(self._checks)
        words = words.joined(checks.take([0]))  # The identity.
        bits = ((own[:, None] ^ other) for own, other in ((words.x, checks.x), (words.z, checks.z)))
        x, z = (own.reshape(len(words) * size, -1) for own in bits)
        products = PauliTable.from_bits(x, z, words.wires)
        signs = self._group.reduced(products)[1] * self._group.reduced(words)[1].repeat(size)
        _, first, labels = np.unique(products.keys(), return_index=True, return_inverse=True)
        spread = sparse.csr_array((signs / size, (np.arange(len(signs)) // size, labels)))
        rows = sparse.block_array([[matrix, offsets[:, None]], [None, [[1.0]]]]) @ spread
        identity = labels[-size]
        sums = Observables.from_matrix(
            products.take(first), rows, rows[:, [identity]].toarray().T[0]
        )
        return sums.take(np.arange(len(first)) != identity)

    def _nearby_stabilisers(self, known: Symmetries) -> tuple[PauliTable, sparse.csr_array]:
        """Those behind the factors, and a (classes, stabilisers) matrix that averages them."""
        words, generators = self.classes.words, known.words
        flipped = anticommutation(words, generators)
        within = ~((words.letters() == 0) @ (generators.letters() != 0).T)
        near = np.where(flipped.any(axis=1, keepdims=True), flipped, within)
        patterns, labels = np.unique(near, axis=0, return_inverse=True)
        found = [_some_products(generators.take(row), _MOST_STABILISERS) for row in patterns]
        x, z = np.concatenate([t.x for t in found]), np.concatenate([t.z for t in found])
        table = PauliTable.from_bits(x, z, words.wires)
        owners = np.repeat(np.arange(len(found)), [*map(len, found)])
        useful = np.flatnonzero(_means(table, self._group) == 0)
        cells = np.ones(len(useful)), (owners[useful], np.arange(len(useful)))
        uses = sparse.csr_array(cells, shape=(len(found), len(useful)))[labels]
        # A word that is a stabiliser itself can serve where no other is near.
        is_alone = (uses.sum(axis=1) == 0) & (self.ideal != 0)
        uses = sparse.hstack([uses, sparse.eye_array(len(words), format="csc")[:, is_alone]])
        counts, is_known = uses.sum(axis=1), flipped.any(axis=1) | (self.ideal != 0)
        for index in np.flatnonzero(~is_known | (counts == 0))[:1]:
            raise NoReferenceError(
                f"with its angles at zero, the circuit gives {words.describe(index)} no simple "
                f"value, as {self._reference.obstacle}"
            )
        nearby = table.take(useful).joined(words.take(is_alone))
        return nearby, sparse.csr_array(uses / counts[:, None])


def _means(words: PauliTable, group: Symmetries) -> Array:
    """Each word's sign if it is in the group, and otherwise zero."""
    rest, signs = group.reduced(words)
    return np.where((rest.x | rest.z).any(axis=1), 0.0, signs)


def _some_products(generators: PauliTable, most: int) -> PauliTable:
    """The group that they generate, or a part of it with at ``most`` so many generators.

    Those are the checks of a Hamming code, so that each of the given ones is in some of them.
    """
    if len(generators) > most:
        columns = np.resize(sorted(range(1, 1 << most), key=int.bit_count), len(generators))
        rows = (columns.astype(int) >> np.arange(most)[:, None] & 1).astype(np.uint64)[:, :, None]
        x, z = (np.bitwise_xor.reduce(rows * own, axis=1) for own in (generators.x, generators.z))
        generators = PauliTable.from_bits(x, z, generators.wires)
    return all_products(generators)

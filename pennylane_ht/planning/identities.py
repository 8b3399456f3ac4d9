"""Combinations of terms whose mean is known because a sum of Z-words, D = N - n, is conserved.

If D sends the state to zero, then D W + W D and D W - W D have the mean zero for every word W. The
first holds the words of D that commute with W, and the second holds the others, each times W. Where
all of those products are terms of the observable, any multiple of the identity can be added to the
coefficients without changing the mean. Coefficient splitting chooses the multiples.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pennylane_ht.core.jit import Array
from pennylane_ht.core.observable import PauliSum
from pennylane_ht.core.paulis import PauliTable, positions
from pennylane_ht.planning.coverage import Matrix
from pennylane_ht.planning.term_classes import CONSTANT, TermClasses
from pennylane_ht.states.sparse_state import fingerprints, parities

_RANK_TOLERANCE = 1e-9  # Relative size below which a pivot or an eigenvalue is rounding.
_MAX_BLOCK = 4096  # Words tied together by identities; a larger set would take minutes to reduce.


@dataclass(frozen=True, eq=False)
class Identities:
    """The span of some identities among the classes of an observable's terms.

    Attributes:
        blocks: Sets of classes, each with the projector onto the span within it.
        projector: The same as one matrix.
        means: A combination v within the span has the mean ``v @ means``.
    """

    blocks: list[tuple[Array, Array]]
    projector: sparse.csr_array
    means: Array

    def remainder(self, coefficients: Matrix) -> Array:
        """The part of each row of coefficients that no identity can make up for."""
        return coefficients - coefficients @ self.projector


def find_identities(terms: PauliTable, classes: TermClasses) -> Identities | None:
    """The identities that follow from the conserved quantities of a group, if there are any."""
    if not classes.group.conserved or not len(terms):
        return None
    found = [
        part
        for sum_ in _separated(classes.group.conserved, terms)
        for part in _relations(terms, *sum_)
    ]
    relations = sparse.vstack(found, format="csr")
    constants = relations @ np.append(classes.signs * (classes.of_term == CONSTANT), 1.0)
    relations = sparse.csr_array(classes.gathered(relations[:, :-1]))
    gram, pull = sparse.csr_array(relations.T @ relations), -(relations.T @ constants)
    labels = connected_components(gram != 0, directed=False)[1]
    order = np.argsort(labels, kind="stable")
    gram, blocks, means = gram[order][:, order], [], np.zeros(len(classes))
    ends = np.cumsum(np.bincount(labels)).tolist()
    diagonal = gram.diagonal()
    for start, end in zip([0, *ends], ends, strict=False):
        if diagonal[start] > _RANK_TOLERANCE and end - start <= _MAX_BLOCK:
            values, vectors = np.linalg.eigh(gram[start:end, start:end].toarray())
            kept, words = values > _RANK_TOLERANCE * values[-1], order[start:end]
            values, vectors = values[kept], vectors[:, kept]
            blocks.append((words, vectors @ vectors.T))
            means[words] = vectors @ (pull[words] @ vectors / values)
    if not blocks:
        return None
    packed = sparse.block_diag([sparse.coo_array(projector) for _, projector in blocks], "coo")
    words = np.concatenate([words for words, _ in blocks])
    entries = packed.data, (words[packed.row], words[packed.col])
    return Identities(blocks, sparse.csr_array(entries, (len(classes),) * 2), means)


def _separated(conserved: tuple[PauliSum, ...], terms: PauliTable) -> list[tuple[Array, Array]]:
    """Short combinations of the sums, as Z parts and factors, with the identity as a word.

    From the particle number and the spin, row reduction gives the number of each spin.
    """
    parts = [part.words.on_wires(terms.wires).z for part in conserved]
    z, labels = np.unique(np.concatenate(parts), axis=0, return_inverse=True)
    rows = np.zeros((len(parts), len(z) + 1))
    owners = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    rows[owners, labels.ravel()] = np.concatenate([part.coefficients for part in conserved])
    rows[:, -1] = [part.offset for part in conserved]
    rows /= np.abs(rows).max(axis=1, keepdims=True)
    z, reduced = np.concatenate([z, 0 * z[:1]]), rows.copy()
    for row in reduced:
        if np.abs(row[:-1]).max() > _RANK_TOLERANCE:
            pivot = np.argmax(np.abs(row[:-1]))
            unit = row / row[pivot]
            reduced -= np.outer(reduced[:, pivot], unit)
            row[:] = unit
    used = np.abs(reduced) > _RANK_TOLERANCE
    return [(z[own], row[own]) for row, own in zip(reduced, used, strict=True) if own[:-1].any()]


def _relations(terms: PauliTable, z: Array, factors: Array) -> Iterator[sparse.csr_array]:
    """Rows over the terms and then the identity, each with the mean zero."""
    x, own_z = (np.concatenate([bits, 0 * bits[:1]]) for bits in (terms.x, terms.z))
    keys, shifts = fingerprints(x) ^ fingerprints(own_z, salt=1), fingerprints(z, salt=1)
    y_counts = np.bitwise_count(x & own_z).sum(axis=1, dtype=np.int64)
    commutes = parities(x, z)
    for word in range(len(z)):  # W is a term times this word, so that D W holds the term.
        needed = commutes == commutes[:, [word]]
        found = positions(keys, keys[:, None] ^ shifts[word] ^ shifts)
        whole = np.flatnonzero(((found >= 0) | ~needed).all(axis=1))
        rows, others = np.nonzero(needed[whole])
        columns = found[whole[rows], others]
        signs = 1 - ((y_counts[columns] - y_counts[whole[rows]]) & 2)
        yield sparse.csr_array((signs * factors[others], (rows, columns)), (len(whole), len(keys)))

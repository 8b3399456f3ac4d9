"""Commutators of Pauli sums, whose means are the derivatives of an energy.

Appending exp(i t G) to a circuit changes the energy at t = 0 at the rate <i [H, G]>. For Pauli
words P and Q, i [P, Q] is zero if they commute, and otherwise 2 i P Q, which is a signed word.
"""

import numpy as np
from scipy import sparse

from pennylane_ht.core.connectivity import sorted_wires
from pennylane_ht.core.jit import Array
from pennylane_ht.core.observable import Observables, PauliSum
from pennylane_ht.core.paulis import PauliTable

MAX_PRODUCTS = 50_000_000  # Pairs of words. Their sorted products take a few gigabytes.
_CHUNK = 1 << 22  # Pairs tested at a time.
_CANCELLED = 1e-12  # What is left of a sum, relative to its parts, and is only rounding.


def commutators(
    hamiltonian: PauliSum, generators: Observables, kept: Array | None = None
) -> Observables:
    """i [H, G] for each generator G, with only the terms of H in a (generators, terms) mask."""
    entries = generators.matrix.tocoo()
    if entries.nnz * len(hamiltonian) > MAX_PRODUCTS:
        raise ValueError(
            f"the pool's {entries.nnz:,} terms and the Hamiltonian's {len(hamiltonian):,} make "
            f"more than {MAX_PRODUCTS:,} products; measure the pool in parts"
        )
    wires = sorted_wires(hamiltonian.wires + generators.wires)
    left, right = hamiltonian.words.on_wires(wires), generators.words.on_wires(wires)
    right = right.take(entries.col)
    h, g = _anticommuting_pairs(left, right)
    if kept is not None:
        h, g = (places[kept[entries.row[g], h]] for places in (h, g))
    products = PauliTable.from_bits(left.x[h] ^ right.x[g], left.z[h] ^ right.z[g], wires)
    # A word is i^y X^x Z^z for its y letters Y, and moving Z^z past X^x gives a sign.
    phases = 1 + _count(left.x & left.z)[h] + _count(right.x & right.z)[g]
    phases += 2 * _count(left.z[h] & right.x[g]) - _count(products.x & products.z)
    values = 2 * (1 - (phases & 2)) * hamiltonian.coefficients[h] * entries.data[g]

    _, first, labels = np.unique(products.keys(), return_index=True, return_inverse=True)
    cells, cell_of = np.unique(
        entries.row[g].astype(int) * len(first) + labels, return_inverse=True
    )
    totals, sizes = (np.bincount(cell_of, part, len(cells)) for part in (values, np.abs(values)))
    left_over = np.abs(totals) > _CANCELLED * sizes
    rows, labels = np.divmod(cells[left_over], max(len(first), 1))
    used, columns = np.unique(labels, return_inverse=True)
    words = products.take(first[used])
    matrix = sparse.csr_array((totals[left_over], (rows, columns)), (entries.shape[0], len(used)))
    return Observables.from_matrix(words.on_wires(words.support()), matrix)


def _anticommuting_pairs(left: PauliTable, right: PauliTable) -> Array:
    """The positions in both tables, as two rows."""
    pairs, step = [np.zeros((2, 0), np.int64)], 1 + _CHUNK // max(left.x.size, 1)
    for start in range(0, len(right), step):
        x, z = right.x[start : start + step], right.z[start : start + step]
        h, g = np.nonzero(_count((left.x[:, None] & z) ^ (left.z[:, None] & x)) & 1)
        pairs.append(np.stack([h, g + start]))
    return np.concatenate(pairs, axis=1)


def _count(bits: Array) -> Array:
    return np.bitwise_count(bits).sum(axis=-1, dtype=np.int64)

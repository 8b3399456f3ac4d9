"""A circuit for any commuting set when every pair of qubits can run a CZ.

Every stabilizer state is a graph state up to one-qubit Cliffords (Fig. 1 of Miller et al.,
arXiv:2203.03646). Gaussian elimination brings the words' exponents to a form in which
X Gamma = Z can be solved for the adjacency matrix Gamma. Local complementations then remove edges.
"""

import numpy as np

from pennylane_ht.core.circuit import CLIFFORD_SENDING, MEASURING
from pennylane_ht.core.jit import Array
from pennylane_ht.core.paulis import X, Y, Z
from pennylane_ht.solvers.problem import Solution


def graph_form(letters: Array) -> Solution:
    """A circuit with few CZs, on any pairs of qubits, that reads commuting words."""
    highest = letters.max(axis=0, initial=0)
    layer = MEASURING[highest]
    # A qubit that shows only one letter is simply measured in it.
    mixed = np.flatnonzero(((letters != 0) & (letters != highest)).any(axis=0))
    if not len(mixed):
        return Solution(layer, np.zeros((0, 2), np.int64))
    graph, to_x, to_z = _graph_of(letters[:, mixed])
    _remove_edges(graph, to_x, to_z)
    layer[mixed] = CLIFFORD_SENDING[to_x, to_z]
    return Solution(layer, mixed[np.argwhere(np.triu(graph))])


def _graph_of(letters: Array) -> tuple[Array, Array, Array]:
    """An adjacency matrix, and the letters A and B that each qubit sends to X and Z."""
    rows, qubits = letters.copy(), letters.shape[1]
    to_x, to_z = np.full(qubits, X, np.uint8), np.full(qubits, Z, np.uint8)
    pivots: list[int] = []
    # Reduce the X parts, then what is left of the Z parts, with X and Z swapped on their pivots.
    for swap in (False, True):
        for qubit in range(qubits):
            rank = len(pivots)
            holders = np.flatnonzero(rows[rank:, qubit] & (Z if swap else X))
            if qubit in pivots or not len(holders):
                continue
            if swap:
                rows[:, qubit] = np.array([0, Z, X, Y], np.uint8)[rows[:, qubit]]
                to_x[qubit], to_z[qubit] = Z, X
            pivot = rows[rank + holders[0]].copy()
            rows[rank + holders[0]] = rows[rank]
            rows[(rows[:, qubit] & X) > 0] ^= pivot
            rows[rank] = pivot
            pivots.append(qubit)
    x, z = (rows[: len(pivots)] & 1).astype(np.int64), (rows[: len(pivots)] >> 1).astype(np.int64)
    # Solve x @ graph = z, with no edges among the qubits that are not pivots.
    others = np.setdiff1d(np.arange(qubits), pivots)
    graph = np.zeros((qubits, qubits), np.uint8)
    graph[np.ix_(np.array(pivots, int), others)] = z[:, others]
    graph |= graph.T
    graph[np.ix_(pivots, pivots)] = (z[:, pivots] + x[:, others] @ z[:, others].T) % 2
    to_x ^= to_z * graph.diagonal()  # A loop is an S gate.
    np.fill_diagonal(graph, 0)
    return graph, to_x, to_z


def _remove_edges(graph: Array, to_x: Array, to_z: Array) -> None:
    """Apply local complementations, which keep the stabilizer group, while they remove edges."""
    while True:
        real = graph.astype(np.float32)
        degrees = real.sum(axis=1)
        savings = (real @ real * real).sum(axis=1) - degrees * (degrees - 1) / 2
        centre = int(np.argmax(savings))
        if savings[centre] <= 0:
            return
        around = np.flatnonzero(graph[centre])
        graph[np.ix_(around, around)] ^= 1 - np.eye(len(around), dtype=np.uint8)
        to_z[centre] ^= to_x[centre]
        to_x[around] ^= to_z[around]

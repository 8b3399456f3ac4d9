"""Random readout circuits for classical shadows, with one layer of CZs on a device's edges.

A circuit measures some disjoint edges in a random Bell basis, and every other wire in X, Y or Z. A
Bell basis reads a given two-qubit word with probability 1/3, where two one-qubit bases have 1/9,
but it reads no word that acts on only one of its qubits. So pairs help words whose wires are
neighbours.
"""

from dataclasses import dataclass
from functools import cached_property

import networkx as nx
import numpy as np

from pennylane_ht.core.circuit import (
    IMAGE,
    MEASURING,
    NAMES,
    SENT_TO_X,
    ReadoutCircuit,
    circuit_from_arrays,
)
from pennylane_ht.core.connectivity import Connectivity, Wire, index_pairs
from pennylane_ht.core.jit import Array

# This part of the circuits has no CZ, so no word costs over three times what Pauli shadows pay.
_UNPAIRED_PART = 1 / 3
# In the others, a free wire takes a free neighbour with this probability. More would favour
# contiguous words of even weight, at the cost of those of odd weight, which need an unpaired wire.
_PAIRING_PROBABILITY = 0.6


@dataclass(frozen=True, eq=False)
class PairedCircuits:
    """Readout circuits whose CZs are disjoint, as (circuits, wires) arrays.

    Attributes:
        layers: The first layer of Cliffords.
        partners: The position of the wire with which each wire shares a CZ, or else its own.
    """

    wires: tuple[Wire, ...]
    layers: Array
    partners: Array

    def __len__(self) -> int:
        return len(self.layers)

    def circuit(self, index: int) -> ReadoutCircuit:
        """One of the circuits."""
        partners = self.partners[index]
        first = np.flatnonzero(partners > np.arange(len(partners)))
        pairs = np.column_stack([first, partners[first]])
        return circuit_from_arrays(self.wires, self.layers[index], pairs)

    @cached_property
    def edges(self) -> Array:
        """The pairs of positions that some circuit joins."""
        circuits, first = np.nonzero(self.partners > np.arange(len(self.wires)))
        return np.unique(np.column_stack([first, self.partners[circuits, first]]), axis=0)

    def reading(self, letters: Array) -> Array:
        """The indices of the circuits that turn a word into a Z-word."""
        left = np.arange(len(self))
        for qubit in np.flatnonzero(letters):
            partner = self.partners[left, qubit]
            own = IMAGE[self.layers[left, qubit], letters[qubit]]
            other = IMAGE[self.layers[left, partner], letters[partner]]
            # The word's Z part must cancel against the Z that a CZ makes of its partner's X part.
            left = left[(other > 0) & (own >> 1 == other & (partner != qubit))]
        return left


def draw_circuits(
    connectivity: Connectivity, count: int, rng: np.random.Generator
) -> tuple[PairedCircuits, Array]:
    """The distinct circuits among ``count`` random ones, and how often each was drawn."""
    partners = _draw_partners(connectivity, count, rng)
    layers = rng.integers(len(NAMES), size=partners.shape, dtype=np.uint8)
    layers = np.where(partners == np.arange(layers.shape[1]), MEASURING[SENT_TO_X[layers]], layers)
    _, first, repeats = np.unique(
        np.hstack([layers, partners]), axis=0, return_index=True, return_counts=True
    )
    order = np.argsort(first)  # Sorted circuits would turn a drift of the device into a bias.
    kept = first[order]
    return PairedCircuits(connectivity.wires, layers[kept], partners[kept]), repeats[order]


def _draw_partners(connectivity: Connectivity, count: int, rng: np.random.Generator) -> Array:
    width = len(connectivity.wires)
    graph = nx.empty_graph(width)
    graph.add_edges_from(index_pairs(connectivity.edges, connectivity.wires).tolist())
    partners = np.tile(np.arange(width, dtype=np.int16), (count, 1))
    # Walking along paths leaves few gaps between pairs. Both directions treat the ends alike.
    walk = list(nx.dfs_preorder_nodes(graph))
    paired = rng.permutation(count)[round(_UNPAIRED_PART * count) :]
    for circuits, order in ((paired[::2], walk), (paired[1::2], walk[::-1])):
        free = np.ones((len(circuits), width), bool)
        for qubit in order:
            neighbours = np.array(list(graph[qubit]), np.int64)
            if len(neighbours):
                draws = rng.random((len(circuits), len(neighbours))) * free[:, neighbours]
                wanted = rng.random(len(circuits)) < _PAIRING_PROBABILITY
                rows = np.flatnonzero(wanted & free[:, qubit] & draws.any(axis=1))
                chosen = neighbours[draws[rows].argmax(axis=1)]
                partners[circuits[rows], qubit], partners[circuits[rows], chosen] = chosen, qubit
                free[rows, chosen] = False
            free[:, qubit] = False
    return partners

"""Arc consistency for Eq. (6), over all templates and Clifford layers at once.

Let A_i and B_i be the letters that qubit i's Clifford sends to X and to Z. Row i of the paper's
Eq. (6) says that a word P is read only if

    [P_i anticommutes with A_i] + sum_j [P_j anticommutes with B_j] = 0 (mod 2),

where j runs over the neighbours of i in the template. This depends only on the qubit's *setting*:
its own Clifford, and a digit for each of its *slots* (edges), which is 0 for an edge with no CZ
and otherwise the neighbour's B. An edge has one of ten *values*, on which its two ends must
agree: 0 with no CZ, and otherwise ``3 * (own B - 1) + neighbour's B``.

Each qubit has a *domain*: those of its settings that read every word so far, and that agree with
some setting of each neighbour. A new word removes settings, and the removals propagate along the
edges until nothing changes. On a forest, a circuit exists exactly when no domain is empty. With
cycles that is only necessary, and the branch and bound in ``propagation`` confirms it.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from pennylane_ht.core.circuit import ANTICOMMUTES, NAMES, SENT_TO_X, SENT_TO_Z
from pennylane_ht.core.jit import ZERO, Array, inlined, lowest_bit, subkernel
from pennylane_ht.core.paulis import pack_bits

MAX_DEGREE = 4  # Enough for a square grid. A qubit of degree d has 6 * 4^d settings.
EDGE_VALUES = 10
ALL_VALUES = (1 << EDGE_VALUES) - 1

# Settings are sorted by their own B, so those of one edge value lie together. H comes first, so
# a qubit that is free stays in the computational basis.
CLIFFORD_ORDER = np.array([NAMES.index(n) for n in ("H", "SH", "I", "S", "HS", "HSH")], np.uint8)

# The same edge value, seen from the other end.
MIRRORED = np.array([0, 1, 4, 7, 2, 5, 8, 3, 6, 9], np.int64)

# The state has four copies: for the words so far, for those and one more, and for the root and
# the current node of the branch-and-bound search.
KEPT, TRIAL, ROOT, NODE = range(4)
# Columns of ``ConstraintNetwork.slots``.
ACROSS, BACK, EDGE = range(3)
# A new word empties a domain, changes none, or shrinks some.
REJECTED, IMPLIED, NARROWED = range(3)


@cache
def _setting_tables(slots: int) -> tuple[Array, Array, Array]:
    """Bitsets over the 6 * 4^slots settings.

    Returns:
        ``fits[pattern]``: the settings that read a word, whose own and neighbours' letters are
        the base-4 digits of ``pattern``; ``having[slot, value]``: the settings that give an edge
        a value; and ``extent[value]``: the range of 64-bit words in which those lie.
    """
    settings, patterns = np.arange(6 * 4**slots), np.arange(4 ** (slots + 1))[:, None]
    cliffords = CLIFFORD_ORDER[settings >> 2 * slots]
    parity = ANTICOMMUTES[patterns & 3, SENT_TO_X[cliffords]]
    having = []
    for slot in range(slots):
        digits = settings >> 2 * slot & 3
        parity ^= ANTICOMMUTES[patterns >> 2 * slot + 2 & 3, digits]
        values = np.where(digits, 3 * (SENT_TO_Z[cliffords] - 1) + digits, 0)
        having.append(pack_bits(values == np.arange(EDGE_VALUES)[:, None]))
    occupied = [np.flatnonzero(row) for row in np.bitwise_or.reduce(having)]
    extent = np.array([(words[0], words[-1] + 1) for words in occupied], np.int64)
    return pack_bits(parity == 0), np.array(having), extent


class ConstraintNetwork(NamedTuple):
    """A subgraph of the device with degree at most ``MAX_DEGREE``, and its qubits' settings."""

    fits: Array
    having: Array
    extent: Array
    slots: Array  # [qubit, slot]: the qubit across, our slot there, and the device edge or -1.
    domains: Array  # [level, qubit]: the settings left.
    values: Array  # [level, qubit, slot]: the edge values left, as bits.
    queue: Array  # [0] is a stack of qubits to revise, and [1] marks them.


def max_degree(qubits: int, pairs: Array) -> int:
    """The most edges at one qubit."""
    return int(np.bincount(pairs.ravel(), minlength=qubits).max(initial=0))


def new_network(qubits: int, pairs: Array) -> ConstraintNetwork:
    """Allocate the state for a device graph."""
    slots = min(max(max_degree(qubits, pairs), 1), MAX_DEGREE)
    fits, having, extent = _setting_tables(slots)
    return ConstraintNetwork(
        fits,
        having,
        extent,
        slots=np.zeros((qubits, slots, 3), np.int64),
        domains=np.zeros((4, qubits, fits.shape[1]), np.uint64),
        values=np.zeros((4, qubits, slots), np.uint16),
        queue=np.zeros((2, qubits), np.int64),
    )


@subkernel
def load_edges(network: ConstraintNetwork, pairs: Array, edges: Array) -> None:
    """Start with no words, on those of the listed edges that find a free slot at both ends."""
    qubits, slots = network.slots.shape[:2]
    degree = network.queue[0]
    for qubit in range(qubits):
        degree[qubit] = 0
    for edge in edges:
        first, second = pairs[edge, 0], pairs[edge, 1]
        if degree[first] < slots and degree[second] < slots:
            for own, across in ((first, second), (second, first)):
                network.slots[own, degree[own], ACROSS] = across
                network.slots[own, degree[own], BACK] = degree[across]
                network.slots[own, degree[own], EDGE] = edge
                network.values[KEPT, own, degree[own]] = ALL_VALUES
            degree[first] += 1
            degree[second] += 1
    for qubit in range(qubits):
        for word in range(network.fits.shape[1]):
            network.domains[KEPT, qubit, word] = network.fits[0, word]
        for slot in range(degree[qubit], slots):
            network.slots[qubit, slot, ACROSS], network.slots[qubit, slot, EDGE] = qubit, -1
            network.values[KEPT, qubit, slot] = 1
            for word in range(network.fits.shape[1]):
                network.domains[KEPT, qubit, word] &= network.having[slot, 0, word]


@inlined
def copy_level(network: ConstraintNetwork, source: int, target: int) -> None:
    """Copy one level of the state to another."""
    for qubit in range(network.domains.shape[1]):
        for word in range(network.domains.shape[2]):
            network.domains[target, qubit, word] = network.domains[source, qubit, word]
        for slot in range(network.values.shape[2]):
            network.values[target, qubit, slot] = network.values[source, qubit, slot]


@inlined
def enqueue(queue: Array, waiting: int, qubit: int) -> int:
    """Mark a qubit for revision, and return the new length of the queue."""
    if queue[1, qubit]:
        return waiting
    queue[0, waiting], queue[1, qubit] = qubit, 1
    return waiting + 1


@inlined
def remove_values(network: ConstraintNetwork, domain: Array, slot: int, lost: int) -> None:
    """Remove the settings that give a slot's edge one of the values in ``lost``."""
    while lost:
        value = lowest_bit(lost)
        lost &= lost - 1
        for word in range(np.uint64(network.extent[value, 0]), np.uint64(network.extent[value, 1])):
            domain[word] &= ~network.having[slot, value, word]


@subkernel
def make_consistent(network: ConstraintNetwork, level: int, waiting: int) -> bool:
    """Revise queued qubits until all edges agree. Returns False if an edge has no value left."""
    queue, domains, values = network.queue, network.domains[level], network.values[level]
    while waiting:
        waiting -= 1
        qubit = queue[0, waiting]
        queue[1, qubit] = 0
        for slot in range(values.shape[1]):
            unchecked = left = np.int64(values[qubit, slot])
            lost_across = 0
            while unchecked:
                value = lowest_bit(unchecked)
                unchecked &= unchecked - 1
                for word in range(
                    np.uint64(network.extent[value, 0]), np.uint64(network.extent[value, 1])
                ):
                    if domains[qubit, word] & network.having[slot, value, word]:
                        break
                else:
                    left ^= 1 << value
                    lost_across |= 1 << MIRRORED[value]
            if left == 0:
                for position in range(waiting):
                    queue[1, queue[0, position]] = 0
                return False
            if lost_across:
                across, back = network.slots[qubit, slot, ACROSS], network.slots[qubit, slot, BACK]
                values[qubit, slot] = left
                values[across, back] &= ~lost_across
                remove_values(network, domains[across], back, lost_across)
                waiting = enqueue(queue, waiting, across)
    return True


@inlined
def _pattern(slots: Array, word: Array, qubit: int) -> np.int64:
    pattern = np.int64(word[qubit])
    for slot in range(slots.shape[1]):
        pattern |= word[np.uint64(slots[qubit, slot, ACROSS])] << 2 * slot + 2
    return pattern


@inlined
def blocking_qubit(network: ConstraintNetwork, word: Array) -> int:
    """A qubit none of whose settings reads a word, or -1. Most words that fail have one."""
    for qubit in range(len(word)):
        pattern = np.uint64(_pattern(network.slots, word, qubit))
        for column in range(network.fits.shape[1]):
            if network.domains[KEPT, qubit, column] & network.fits[pattern, column]:
                break
        else:
            return qubit
    return -1


@subkernel
def propagate_word(network: ConstraintNetwork, word: Array) -> int:
    """Test a word against level ``KEPT``. If ``NARROWED``, the result is in level ``TRIAL``."""
    kept, fits = network.domains[KEPT], network.fits
    waiting = 0
    for qubit in range(len(word)):
        pattern, removed = np.uint64(_pattern(network.slots, word, qubit)), ZERO
        for column in range(fits.shape[1]):
            removed |= kept[qubit, column] & ~fits[pattern, column]
            network.domains[TRIAL, qubit, column] = kept[qubit, column] & fits[pattern, column]
        if removed:
            waiting = enqueue(network.queue, waiting, qubit)
        for slot in range(network.values.shape[2]):
            network.values[TRIAL, qubit, slot] = network.values[KEPT, qubit, slot]
    if waiting == 0:
        return IMPLIED
    return NARROWED if make_consistent(network, TRIAL, waiting) else REJECTED

"""The arrays that the grouping kernels work on, which are allocated once for each thread."""

from typing import NamedTuple

import numpy as np

from pennylane_ht.core.jit import ONE, Array, inlined, lowest_bit, popcount, subkernel
from pennylane_ht.core.paulis import PauliTable, pack_bits
from pennylane_ht.solvers.algebraic import NullSpaces, new_null_spaces
from pennylane_ht.solvers.arc_consistency import ConstraintNetwork, new_network
from pennylane_ht.solvers.propagation import BranchAndBound, new_branch_and_bound

# What decides whether a word may join a group.
PROPAGATION, TEMPLATE, COMMUTATION = range(3)
# What a group is worth: the sum of its gains, that times its size, or its size.
SUM, WEIGHTED, SIZE = range(3)

_REMEMBERED_TEMPLATES = 64  # Of earlier groups. Each new one replaces one at random.


class TermArrays(NamedTuple):
    """The terms to group, in the order in which a group tries them."""

    letters: Array
    planes: Array
    rows: Array  # Packed X exponents, then Z exponents.
    weights: Array  # c^2
    gains: Array  # What a group earns by taking each term.


class GroupRules(NamedTuple):
    """How to look for one group."""

    test: int = PROPAGATION  # With TEMPLATE, attempt k runs on ``Workspace.templates[k]``.
    attempts: int = 1
    template_share: float = 0.0  # With PROPAGATION, the algebraic solver's share of attempts.
    value: int = SUM
    max_cz: int = 0
    penalty: float = 0.0
    subsampled: bool = False  # Whether the degree is too high for propagation on every edge.


class Workspace(NamedTuple):
    """One thread's state. Sets of terms are bitsets; ``members[1]`` is the best group so far."""

    pairs: Array
    errors: Array
    edges: Array  # The edges offered to the network.
    templates: Array  # The templates to try, or those of earlier groups.
    template: Array  # [0]: the one being tried; [1]: that of the best group.
    layer: Array  # The best group's.
    parity: Array
    sets: Array  # See OPEN and the names after it.
    first_terms: Array  # A group tries these before all others.
    members: Array
    unfiltered: Array  # Members whose anticommuting terms are still among the candidates.
    random: Array


# These are the terms that a group may take, those that a move has left without a group, and those
# that may still join the growing group. The last two sets are scratch space for the filters.
OPEN, DISPLACED, CANDIDATES, CLASHES, UNREAD = range(5)


class SearchState(NamedTuple):
    """All that growing a group needs."""

    terms: TermArrays
    work: Workspace
    network: ConstraintNetwork
    brancher: BranchAndBound
    spaces: NullSpaces  # The algebraic solver's state. The two before it are propagation's.


def new_term_arrays(words: PauliTable, weights: Array) -> TermArrays:
    """Lay out words for the kernels."""
    rows = np.concatenate([words.x, words.z], axis=1)
    return TermArrays(words.letters(), words.planes, rows, weights.copy(), weights.copy())


def new_search_state(terms: TermArrays, pairs: Array, errors: Array, cutoff: int) -> SearchState:
    """Allocate one thread's state, with every term open."""
    count, qubits = terms.letters.shape
    work = Workspace(
        pairs,
        errors,
        edges=np.arange(len(pairs)),
        templates=np.zeros((_REMEMBERED_TEMPLATES, len(pairs)), np.uint8),
        template=np.zeros((2, len(pairs)), np.uint8),
        layer=np.zeros(qubits, np.uint8),
        parity=np.zeros(qubits, np.uint8),
        sets=np.zeros((5, terms.planes.shape[2]), np.uint64),
        first_terms=np.zeros(3 * count + 4, np.int64),
        members=np.zeros((2, count), np.int64),
        unfiltered=np.zeros(count, np.int64),
        random=np.zeros(1, np.uint64),
    )
    work.sets[OPEN] = pack_bits(np.ones(count, np.uint8))
    network = new_network(qubits, pairs)
    return SearchState(
        terms,
        work,
        network,
        new_branch_and_bound(network, errors),
        new_null_spaces(qubits, pairs, cutoff),
    )


@subkernel
def uniform(seed: Array) -> float:
    """A number in [0, 1) from SplitMix64. Numba's own generator has one state for each thread."""
    seed[0] += np.uint64(0x9E3779B97F4A7C15)
    bits = (seed[0] ^ seed[0] >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return np.int64(bits >> np.uint64(11)) / 9007199254740992.0


@inlined
def bit_of(term: int) -> np.uint64:
    """A term's bit within block ``term >> 6`` of a set."""
    return ONE << np.uint64(term & 63)


@subkernel
def nth_term(terms: Array, rank: int) -> int:
    """The term of a set that has ``rank`` others before it, or -1."""
    for block in range(len(terms)):
        bits = terms[block]
        if rank < popcount(bits):
            for _ in range(rank):
                bits &= bits - ONE
            return 64 * block + lowest_bit(bits)
        rank -= popcount(bits)
    return -1

"""Growing one group: walk the terms in order, and keep each for which a circuit still exists.

This is the inner loop of Sorted Insertion, and of Algorithm 1 in Miller et al., arXiv:2203.03646.
One of three tests decides whether a circuit exists: commutation alone (on an all-to-all device),
the algebraic solver on a fixed template, or propagation over all templates.

Filters rule out candidate terms 64 at a time, so that few of them reach a solver. A set of terms is
a bitset. ``planes[qubit, letter - 1]`` is the set of terms that anticommute with a letter on a
qubit, so an XOR of planes evaluates a commutator, or one row of Eq. (6), for all terms at once.
"""

from pennylane_ht.core.circuit import ANTICOMMUTES, HADAMARD, SENT_TO_X, SENT_TO_Z
from pennylane_ht.core.jit import (
    ONE,
    ZERO,
    Array,
    inlined,
    lowest_bit,
    pasted,
    popcount,
    subkernel,
    vectorised,
)
from pennylane_ht.grouping.search.workspace import (
    CANDIDATES,
    CLASHES,
    OPEN,
    PROPAGATION,
    TEMPLATE,
    UNREAD,
    SearchState,
    bit_of,
    nth_term,
    uniform,
)
from pennylane_ht.solvers.algebraic import insert_on_template
from pennylane_ht.solvers.arc_consistency import (
    ACROSS,
    CLIFFORD_ORDER,
    IMPLIED,
    KEPT,
    NARROWED,
    REJECTED,
    TRIAL,
    blocking_qubit,
    copy_level,
    propagate_word,
)
from pennylane_ht.solvers.propagation import branch_and_bound

_MOST_SETTINGS = 24  # A qubit with more settings rules out too few terms to repay the work.

RANDOM_TERM = -1  # Among a group's first terms, this stands for a random heavy candidate.
SEARCH_NODES = 30  # A group that needs more nodes to find its circuit is not worth the wait.
_DRAWS = 6  # A random term is drawn again if it fails or constrains nothing, but only so often.
_DRAWN_RANKS = 100.0  # Its rank among the candidates is log-uniform up to this.
# Filtering costs one step for each block of 64 terms, whether or not they are still candidates.
# So each filter runs only while there is a candidate for at least every so many blocks.
_BLOCKS_FOR_SETTINGS_FILTER, _BLOCKS_FOR_COMMUTATION_FILTER = 12, 3


@vectorised
def _open_candidates(sets: Array) -> int:
    """Make every open term a candidate, and return the first block that has one."""
    candidates, available = sets[CANDIDATES], sets[OPEN]
    for block in range(len(candidates)):
        candidates[block] = available[block]
    first = 0
    while first < len(candidates) and candidates[first] == ZERO:
        first += 1
    return first


@vectorised
def _toggle(target: Array, plane: Array) -> None:
    for block in range(len(target)):
        target[block] ^= plane[block]


@vectorised
def _drop(candidates: Array, dropped: Array) -> int:
    """Remove a set from the candidates, clear that set, and count the candidates left."""
    left = 0
    for block in range(len(candidates)):
        candidates[block] &= ~dropped[block]
        dropped[block] = ZERO
        left += popcount(candidates[block])
    return left


@vectorised
def _drop_anticommuting(planes: Array, word: Array, qubits: Array, sets: Array, start: int) -> int:
    """Drop the candidates that anticommute with a word on some qubits; count those left."""
    for qubit in qubits:
        if word[qubit]:
            _toggle(sets[CLASHES, start:], planes[qubit, word[qubit] - 1, start:])
    return _drop(sets[CANDIDATES, start:], sets[CLASHES, start:])


@vectorised
def _drop_unreadable(
    planes: Array, qubit: int, domain: Array, slots: Array, sets: Array, start: int, left: int
) -> int:
    """Drop the candidates that none of a qubit's settings reads, and update their count."""
    settings = 0
    for bits in domain:
        settings += popcount(bits)
    if settings > _MOST_SETTINGS:
        return left
    clashes, unread = sets[CLASHES, start:], sets[UNREAD, start:]
    # ``unread`` starts empty, so it holds its complement until the end.
    for word in range(len(domain)):
        bits = domain[word]
        while bits:
            setting = 64 * word + lowest_bit(bits)
            bits &= bits - ONE
            for slot in range(len(slots)):
                digit = setting >> 2 * slot & 3
                if digit:
                    _toggle(clashes, planes[slots[slot, ACROSS], digit - 1, start:])
            own = planes[qubit, SENT_TO_X[CLIFFORD_ORDER[setting >> 2 * len(slots)]] - 1, start:]
            for block in range(len(unread)):
                unread[block] |= ~(clashes[block] ^ own[block])
                clashes[block] = ZERO
    for block in range(len(unread)):
        unread[block] = ~unread[block]
    return _drop(sets[CANDIDATES, start:], unread)


@subkernel
def circuit_reads(layer: Array, template: Array, pairs: Array, word: Array, parity: Array) -> bool:
    """Eq. (6) for one word."""
    for qubit in range(len(word)):
        parity[qubit] = ANTICOMMUTES[word[qubit], SENT_TO_X[layer[qubit]]]
    for edge in range(len(template)):
        if template[edge]:
            first, second = pairs[edge, 0], pairs[edge, 1]
            parity[first] ^= ANTICOMMUTES[word[second], SENT_TO_Z[layer[second]]]
            parity[second] ^= ANTICOMMUTES[word[first], SENT_TO_Z[layer[first]]]
    failed = 0
    for qubit in range(len(word)):
        failed |= parity[qubit]
    return failed == 0


@inlined
def commute(rows: Array, term: int, other: int) -> bool:
    """Whether two packed words commute."""
    half, clashes = rows.shape[1] >> 1, ZERO
    for word in range(half):
        clashes ^= rows[term, word] & rows[other, half + word]
        clashes ^= rows[term, half + word] & rows[other, word]
    return popcount(clashes) & 1 == 0


@pasted
def grow(state: SearchState, test: int, first_count: int, max_cz: int, confirm: bool) -> int:
    """Fill ``members[0]`` from ``first_terms`` and then the other open terms; return their count.

    The network or the template must be loaded. With ``confirm``, arc consistency is not trusted,
    and branch and bound finds a circuit for the members at every step.
    """
    terms, work, network, brancher, spaces = state
    candidates, qubits = work.sets[CANDIDATES], terms.letters.shape[1]
    end = len(candidates)
    block = _open_candidates(work.sets)
    for qubit in range(qubits):
        brancher.acted_on[qubit], brancher.layer[qubit] = 0, HADAMARD
    for edge in range(len(brancher.template)):
        brancher.template[edge] = 0
    count = unfiltered = given = draws = 0
    left = 64 * end  # At least the number of candidates.
    while True:
        if given < first_count:
            term = work.first_terms[given]
            if term == RANDOM_TERM and draws < _DRAWS:
                draws += 1
                term = nth_term(candidates, int(_DRAWN_RANKS ** uniform(work.random)))
            else:
                given, draws = given + 1, 0
            if term < 0 or not candidates[term >> 6] & bit_of(term):
                continue
        else:
            while block < end and candidates[block] == ZERO:
                block += 1
            if block == end:
                break
            term = 64 * block + lowest_bit(candidates[block])
        candidates[term >> 6] ^= bit_of(term)
        passed = 0
        while passed < unfiltered and commute(terms.rows, term, work.unfiltered[passed]):
            passed += 1
        if passed < unfiltered:
            continue
        word, verdict = terms.letters[term], NARROWED
        if test == TEMPLATE:
            verdict = NARROWED if insert_on_template(spaces, word) else REJECTED
        elif test == PROPAGATION:
            blocker = blocking_qubit(network, word)
            if blocker >= 0:
                # The qubit that rejects this word would reject many more.
                if _BLOCKS_FOR_SETTINGS_FILTER * left > end - block:
                    domain, slots = network.domains[KEPT, blocker], network.slots[blocker]
                    left = _drop_unreadable(
                        terms.planes, blocker, domain, slots, work.sets, block, left
                    )
                continue
            verdict = propagate_word(network, word)
            if verdict == NARROWED:
                for qubit in range(qubits):
                    brancher.acted_on[qubit] |= word[qubit]
                if (
                    confirm
                    and not circuit_reads(
                        brancher.layer, brancher.template, work.pairs, word, work.parity
                    )
                    and not branch_and_bound(network, brancher, TRIAL, max_cz, SEARCH_NODES, 0)[0]
                ):
                    continue
                copy_level(network, TRIAL, KEPT)
        if verdict == REJECTED:
            if count == 0:
                break  # A group without its leader is of no use.
            continue
        work.members[0, count] = term
        count += 1
        if verdict == IMPLIED:
            continue
        if draws:
            draws = _DRAWS
        if test != TEMPLATE and _BLOCKS_FOR_COMMUTATION_FILTER * left <= end - block:
            # Few candidates are left, so each will be checked against this term in its turn.
            work.unfiltered[unfiltered] = term
            unfiltered += 1
            continue
        first = 0
        while first < qubits:  # On a template, words must commute on each component.
            last = spaces.component_end[first] if test == TEMPLATE else qubits
            if test != TEMPLATE or spaces.shrunk[first]:
                part = spaces.qubit_at[first:last]
                left = _drop_anticommuting(terms.planes, word, part, work.sets, block)
            first = last
    return count

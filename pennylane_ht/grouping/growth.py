"""Growing one group: walk the terms in order and keep each for which a circuit still exists."""

from pennylane_ht.cliffords import ANTICOMMUTES, HADAMARD, SENT_TO_X, SENT_TO_Z
from pennylane_ht.grouping.workspace import (
    CANDIDATES,
    CLASHES,
    OPEN,
    PROPAGATION,
    TEMPLATE,
    Engine,
    bit_of,
    nth_term,
    uniform,
)
from pennylane_ht.jit import (
    ZERO,
    Array,
    inlined,
    lowest_bit,
    pasted,
    popcount,
    subkernel,
    vectorised,
)
from pennylane_ht.solvers.algebraic import insert_on_template
from pennylane_ht.solvers.cheapest import choose_circuit
from pennylane_ht.solvers.lattice import (
    IMPLIED,
    KEPT,
    NARROWED,
    REJECTED,
    TRIAL,
    copy_level,
    propagate_word,
)

RANDOM_TERM = -1  # As a seed: some heavy term that constrains the group.
SEARCH_NODES = 30  # A group that needs more to find its circuit is not worth the wait.
_DRAWS = 6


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


@vectorised
def _drop_anticommuting(planes: Array, word: Array, qubits: Array, sets: Array, start: int) -> int:
    """Drop the candidates that anticommute with a word on some qubits; count those left."""
    candidates, clashes = sets[CANDIDATES, start:], sets[CLASHES, start:]
    for qubit in qubits:
        if word[qubit]:
            plane = planes[qubit, word[qubit] - 1, start:]
            for block in range(len(clashes)):
                clashes[block] ^= plane[block]
    left = 0
    for block in range(len(clashes)):
        candidates[block] &= ~clashes[block]
        clashes[block] = ZERO
        left += popcount(candidates[block])
    return left


@vectorised
def _open_candidates(sets: Array) -> int:
    """Make every open term a candidate, and return the first block that has one."""
    for block in range(sets.shape[1]):
        sets[CANDIDATES, block] = sets[OPEN, block]
    first = 0
    while first < sets.shape[1] and sets[OPEN, first] == ZERO:
        first += 1
    return first


@inlined
def commute(rows: Array, term: int, other: int) -> bool:
    """Whether two packed words commute."""
    half, clashes = rows.shape[1] >> 1, ZERO
    for word in range(half):
        clashes ^= rows[term, word] & rows[other, half + word]
        clashes ^= rows[term, half + word] & rows[other, word]
    return popcount(clashes) & 1 == 0


@pasted
def grow(engine: Engine, test: int, seeds: int, max_cz: int, confirm: bool) -> int:
    """Fill ``members[0]`` from the seeds, then from the other open terms.

    The lattice or the template must be loaded. With ``confirm``, arc consistency is not trusted:
    the chooser holds a circuit for the members at every step. Returns the number of members.
    """
    pool, work, lattice, chooser, algebra = engine
    candidates, qubits = work.sets[CANDIDATES], pool.letters.shape[1]
    end = len(candidates)
    block = _open_candidates(work.sets)
    for qubit in range(qubits):
        chooser.acted_on[qubit], chooser.layer[qubit] = 0, HADAMARD
    for edge in range(len(chooser.template)):
        chooser.template[edge] = 0
    count = unfiltered = seed = draws = 0
    crowded = True
    while True:
        if seed < seeds:
            term = work.seeds[seed]
            if term == RANDOM_TERM and draws < _DRAWS:
                draws += 1
                term = nth_term(candidates, int(100.0 ** uniform(work.random)))
            else:
                seed, draws = seed + 1, 0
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
        while passed < unfiltered and commute(pool.rows, term, work.unfiltered[passed]):
            passed += 1
        if passed < unfiltered:
            continue
        word, verdict = pool.letters[term], NARROWED
        if test == TEMPLATE:
            verdict = NARROWED if insert_on_template(algebra, word) else REJECTED
        elif test == PROPAGATION:
            verdict = propagate_word(lattice, word)
            if verdict == NARROWED:
                for qubit in range(qubits):
                    chooser.acted_on[qubit] |= word[qubit]
                if (
                    confirm
                    and not circuit_reads(
                        chooser.layer, chooser.template, work.pairs, word, work.parity
                    )
                    and not choose_circuit(lattice, chooser, TRIAL, max_cz, SEARCH_NODES, 0)[0]
                ):
                    continue
                copy_level(lattice, TRIAL, KEPT)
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
        # A template's components must each commute. Filtering 64 terms at once pays while many
        # are left; after that, the few that come up are checked one by one.
        first = 0
        while first < qubits and (crowded or test == TEMPLATE):
            last = algebra.component_end[first] if test == TEMPLATE else qubits
            if test != TEMPLATE or algebra.shrunk[first]:
                part = algebra.qubit_at[first:last]
                crowded = (
                    _drop_anticommuting(pool.planes, word, part, work.sets, block) > end - block
                )
            first = last
        if not crowded and test != TEMPLATE:
            work.unfiltered[unfiltered] = term
            unfiltered += 1
    return count

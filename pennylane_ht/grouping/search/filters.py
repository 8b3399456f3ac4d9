"""Ruling out candidate terms 64 at a time, so that few of them reach a solver.

A set of terms is a bitset. ``planes[qubit, letter - 1]`` is the set of terms that anticommute with
a letter on a qubit, so an XOR of planes evaluates a commutator, or one row of the paper's Eq. (6),
for all terms at once.
"""

from pennylane_ht.core.circuit import SENT_TO_X
from pennylane_ht.core.jit import ONE, ZERO, Array, lowest_bit, popcount, vectorised
from pennylane_ht.grouping.search.workspace import CANDIDATES, CLASHES, OPEN, UNREAD
from pennylane_ht.solvers.arc_consistency import ACROSS, CLIFFORD_ORDER

_MOST_SETTINGS = 24  # A qubit with more settings rules out too few terms to repay the work.


@vectorised
def open_candidates(sets: Array) -> int:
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
def drop_anticommuting(planes: Array, word: Array, qubits: Array, sets: Array, start: int) -> int:
    """Drop the candidates that anticommute with a word on some qubits; count those left."""
    for qubit in qubits:
        if word[qubit]:
            _toggle(sets[CLASHES, start:], planes[qubit, word[qubit] - 1, start:])
    return _drop(sets[CANDIDATES, start:], sets[CLASHES, start:])


@vectorised
def drop_unreadable(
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

"""Making a whole grouping, and improving it by large-neighbourhood search.

Both lower the cost, the sum over groups g of f_g sqrt(S_g), where S_g is the group's squared norm
(its sum of c²) and f_g is its circuit's noise factor. Both are the same loop: while a term is
ungrouped, find the best group for the heaviest one.

A *move* starts that loop by dissolving one or two groups. The new groups may also take terms from
*donors*, which are groups that are not much heavier. A donor that loses much is dissolved in turn,
so the groups that are regrown together are those that compete for terms. A move that raises the
cost is undone, from a log that the ``Partition`` keeps.
"""

import math
from typing import NamedTuple

import numpy as np

from pennylane_ht.core.circuit import SENT_TO_X
from pennylane_ht.core.jit import ZERO, Array, inlined, large_kernel, subkernel
from pennylane_ht.grouping.search.attempts import best_group, noise_factor
from pennylane_ht.grouping.search.growth import circuit_reads, commute
from pennylane_ht.grouping.search.workspace import (
    COMMUTATION,
    DISPLACED,
    OPEN,
    GroupRules,
    SearchState,
    TermArrays,
    Workspace,
    bit_of,
    nth_term,
    uniform,
)

UNGROUPED = -1
# ``Partition.counts`` holds the slots ever used, the log's length and the next slot to try.
SLOTS, LOGGED, SPARE = range(3)

_ROUNDING = 1e-14  # A smaller change in cost is a tie. The heaviest term alone costs at most 1.
_MOST_DISSOLVED = 5  # A move dissolves fewer donors than this, since long chains seldom pay.
_HEAVIEST_DONOR = 16.0  # In squared norm, relative to the dissolved group. Terms cost less there.
_GROUPED_TERM_GAIN = 0.5  # A term that already has a group is worth less to a new one.
# A partner has a similar weight, so its rank is within this many, plus this part, of the leader's.
_PARTNER_RANKS, _PARTNER_SPREAD = 100, 0.3
_PARTNER_DRAWS = 30  # About half of all terms commute with the leader, so this many suffice.


class Partition(NamedTuple):
    """Each term's group, and each group's norm and circuit, in numbered slots."""

    labels: Array
    sizes: Array
    squared_norms: Array  # The sum of c^2.
    factors: Array
    layers: Array
    templates: Array
    bases: Array  # The letters measured on qubits with no CZ, packed like ``TermArrays.rows``.
    taken: Array  # The squared norm that the newest group took from each other one.
    log: Array  # Each term that moved since the last commit, and the group that it came from.
    logged: Array
    counts: Array
    change: Array  # [0]: the change in cost since the last commit.


def new_partition(terms: TermArrays, edges: int) -> Partition:
    """No groups yet. Slots that stay unused are never touched, and so take no memory."""
    count, qubits = terms.letters.shape
    slots = 2 * count + 1  # Dissolved groups keep their slots until a move is committed.
    return Partition(
        labels=np.full(count, UNGROUPED),
        sizes=np.zeros(slots, np.int64),
        squared_norms=np.zeros(slots),
        factors=np.zeros(slots),
        layers=np.zeros((slots, qubits), np.uint8),
        templates=np.zeros((slots, edges), np.uint8),
        bases=np.zeros((slots, terms.rows.shape[1]), np.uint64),
        taken=np.zeros(slots),
        log=np.zeros((count, 2), np.int64),
        logged=np.zeros(count, np.uint8),
        counts=np.zeros(3, np.int64),
        change=np.zeros(1),
    )


@subkernel
def _move_term(partition: Partition, term: int, weight: float, target: int) -> None:
    """Move a term to another group, or to ``UNGROUPED``."""
    source = partition.labels[term]
    if not partition.logged[term]:
        entry = partition.counts[LOGGED]
        partition.log[entry, 0], partition.log[entry, 1] = term, source
        partition.logged[term], partition.counts[LOGGED] = 1, entry + 1
    partition.labels[term] = target
    for group, step in ((source, -1), (target, 1)):
        if group != UNGROUPED:
            before = partition.squared_norms[group]
            partition.sizes[group] += step
            after = max(before + step * weight, 0.0) if partition.sizes[group] else 0.0
            partition.squared_norms[group] = after
            partition.change[0] += partition.factors[group] * (math.sqrt(after) - math.sqrt(before))


@subkernel
def _close_move(partition: Partition, weights: Array, keep: bool) -> None:
    """Commit or undo all changes since the last call, and let emptied slots be used again."""
    for entry in range(partition.counts[LOGGED]):
        term = partition.log[entry, 0]
        if not keep:
            _move_term(partition, term, weights[term], partition.log[entry, 1])
        partition.logged[term] = 0
    partition.counts[LOGGED] = partition.counts[SPARE] = 0
    partition.change[0] = 0.0
    for group in range(partition.counts[SLOTS]):
        if partition.sizes[group] == 0:
            partition.factors[group] = 0.0


@subkernel
def _open_group(partition: Partition, work: Workspace, factor: float) -> int:
    """Give the workspace's best circuit a slot."""
    group = partition.counts[SPARE]
    while partition.factors[group] != 0:
        group += 1
    partition.counts[SPARE] = group
    partition.counts[SLOTS] = max(partition.counts[SLOTS], group + 1)
    partition.factors[group] = factor
    bases, half = partition.bases[group], partition.bases.shape[1] >> 1
    for qubit in range(len(work.layer)):
        partition.layers[group, qubit] = work.layer[qubit]
        work.parity[qubit] = SENT_TO_X[work.layer[qubit]]
    for edge in range(len(work.pairs)):
        partition.templates[group, edge] = work.template[1, edge]
        if work.template[1, edge]:
            work.parity[work.pairs[edge, 0]] = work.parity[work.pairs[edge, 1]] = 0
    for word in range(2 * half):
        bases[word] = ZERO
    for qubit in range(len(work.layer)):
        bases[qubit >> 6] |= bit_of(qubit) * np.uint64(work.parity[qubit] & 1)
        bases[half + (qubit >> 6)] |= bit_of(qubit) * np.uint64(work.parity[qubit] >> 1)
    return group


@inlined
def _clashes(row: Array, bases: Array) -> bool:
    half, clashes = len(row) >> 1, ZERO
    for word in range(half):
        clashes |= (row[word] & bases[half + word]) ^ (row[half + word] & bases[word])
    return clashes != ZERO


@subkernel
def _reassign_term(partition: Partition, terms: TermArrays, work: Workspace, term: int) -> None:
    """Move a term to the group, of those whose circuit reads it, in which it costs least."""
    own, weight = partition.labels[term], terms.weights[term]
    # Joining a group of squared norm S costs weight / score, where the score is
    # (sqrt(S + weight) + sqrt(S)) / factor.
    squared_norm = partition.squared_norms[own]
    roots = math.sqrt(squared_norm) + math.sqrt(max(squared_norm - weight, 0.0))
    best, best_score = own, roots / partition.factors[own]
    for group in range(partition.counts[SLOTS]):
        squared_norm = partition.squared_norms[group]
        too_light = 4 * (squared_norm + weight) <= best_score * best_score
        if too_light or _clashes(terms.rows[term], partition.bases[group]):
            continue
        if group == own or partition.sizes[group] == 0:
            continue
        roots = math.sqrt(squared_norm + weight) + math.sqrt(squared_norm)
        score = roots / partition.factors[group]
        layer, template = partition.layers[group], partition.templates[group]
        if score > best_score and circuit_reads(
            layer, template, work.pairs, terms.letters[term], work.parity
        ):
            best, best_score = group, score
    if best != own:
        _move_term(partition, term, weight, best)


@subkernel
def _dissolve(partition: Partition, terms: TermArrays, sets: Array, group: int) -> None:
    for term in range(len(partition.labels)):
        if partition.labels[term] == group:
            _move_term(partition, term, terms.weights[term], UNGROUPED)
            sets[DISPLACED, term >> 6] |= bit_of(term)
            terms.gains[term] = terms.weights[term]


@subkernel
def _start_move(partition: Partition, terms: TermArrays, work: Workspace, leader: int) -> None:
    """Dissolve the leader's group, and open the terms of groups that are not much heavier.

    Half the time, the new group must also start with a *partner*: a term of another group that
    commutes with the leader. Otherwise it would often grow back into the old group.
    """
    labels, partner = partition.labels, leader
    for _ in range(_PARTNER_DRAWS if uniform(work.random) < 0.5 else 0):
        reach = _PARTNER_RANKS + _PARTNER_SPREAD * leader
        other = leader + int((2 * uniform(work.random) - 1) * reach)
        if (
            0 <= other < len(labels)
            and labels[other] != labels[leader]
            and commute(terms.rows, other, leader)
        ):
            partner = other
            break
    work.first_terms[0], work.first_terms[1] = leader, partner
    ceiling = max(partition.squared_norms[labels[leader]], partition.squared_norms[labels[partner]])
    ceiling *= _HEAVIEST_DONOR ** uniform(work.random)
    for block in range(work.sets.shape[1]):
        work.sets[OPEN, block] = work.sets[DISPLACED, block] = ZERO
    for term in range(len(labels)):
        light = partition.squared_norms[np.uint64(labels[term])] <= ceiling
        work.sets[OPEN, term >> 6] |= bit_of(term) * np.uint64(light)
        terms.gains[term] = terms.weights[term] * _GROUPED_TERM_GAIN
    if labels[partner] != labels[leader] and uniform(work.random) < 0.5:
        _dissolve(partition, terms, work.sets, labels[partner])
    _dissolve(partition, terms, work.sets, labels[leader])


@subkernel
def _add_best_group(
    partition: Partition,
    terms: TermArrays,
    work: Workspace,
    size: int,
    penalty: float,
    may_dissolve: int,
) -> int:
    """Add the best group and dissolve some donors; return how many more may be dissolved."""
    group = _open_group(partition, work, noise_factor(work.template[1], work.errors, penalty))
    earlier = work.templates[int(uniform(work.random) * len(work.templates))]
    for edge in range(len(earlier)):
        earlier[edge] = work.template[1, edge]
    donors = work.members[0, :size]
    for position in range(size):
        term = work.members[1, position]
        donors[position] = partition.labels[term]
        if donors[position] != UNGROUPED:
            partition.taken[donors[position]] += terms.weights[term]
        _move_term(partition, term, terms.weights[term], group)
        work.sets[OPEN, term >> 6] &= ~bit_of(term)
        work.sets[DISPLACED, term >> 6] &= ~bit_of(term)
    for donor in donors:
        if donor != UNGROUPED and partition.taken[donor] > 0:
            lost = partition.taken[donor] / (
                partition.taken[donor] + partition.squared_norms[donor]
            )
            partition.taken[donor] = 0.0
            if may_dissolve and 2 * lost > uniform(work.random):
                may_dissolve -= 1
                _dissolve(partition, terms, work.sets, donor)
    return may_dissolve


@subkernel
def _move_is_over(
    partition: Partition, terms: TermArrays, work: Workspace, may_dissolve: int, circuits: bool
) -> bool:
    """Commit or undo a move that has no ungrouped term left, or can no longer lower the cost."""
    ungrouped_weight, ungrouped = 0.0, False
    for entry in range(partition.counts[LOGGED]):
        term = partition.log[entry, 0]
        if partition.labels[term] == UNGROUPED:
            ungrouped_weight, ungrouped = ungrouped_weight + terms.weights[term], True
    if ungrouped and (
        may_dissolve > 0 or partition.change[0] + math.sqrt(ungrouped_weight) / 2 <= 0
    ):
        return False
    # A tie is mostly the old group again. It is kept, so the search drifts among equal groupings.
    if circuits and not ungrouped and abs(partition.change[0]) > _ROUNDING:
        for entry in range(partition.counts[LOGGED]):
            _reassign_term(partition, terms, work, partition.log[entry, 0])
    _close_move(partition, terms.weights, not ungrouped and partition.change[0] <= _ROUNDING)
    return True


@large_kernel
def run_steps(
    state: SearchState,
    rules: GroupRules,
    partition: Partition,
    given: int,
    groups: int,
    leaders: Array,
) -> tuple[int, float]:
    """Run the search. It has this one entry point, as a second would double the compile time.

    Exactly one of the last three arguments is in use.

    Args:
        given: Only propose a group from this many first terms, and return as ``best_group`` does.
        groups: Add up to this many groups of open terms, and return how many were added.
        leaders: Make one move for each of these terms, on a complete partition.
    """
    terms, work = state.terms, state.work
    made = moves = may_dissolve = 0
    while True:
        first_count = max(given, 1)
        if len(leaders):
            if _move_is_over(partition, terms, work, may_dissolve, rules.test != COMMUTATION):
                if moves == len(leaders):
                    return made, 0.0
                _start_move(partition, terms, work, leaders[moves])
                first_count, moves = 2, moves + 1
                may_dissolve = int(_MOST_DISSOLVED * uniform(work.random))
            else:
                work.first_terms[0] = nth_term(work.sets[DISPLACED], 0)
        elif given == 0:
            work.first_terms[0] = nth_term(work.sets[OPEN], 0)
            if made == groups or work.first_terms[0] < 0:
                _close_move(partition, terms.weights, True)
                return made, 0.0
        size, value = best_group(state, rules, first_count)
        if given:
            return size, value
        may_dissolve = _add_best_group(partition, terms, work, size, rules.penalty, may_dissolve)
        made += 1

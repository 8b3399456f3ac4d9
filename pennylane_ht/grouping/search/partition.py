"""A grouping under construction, with exact changes in cost and a log to undo them.

The cost is the sum over groups g of f_g sqrt(S_g), where S_g is the group's squared norm (its sum
of c²) and f_g is its circuit's noise factor.
"""

import math
from typing import NamedTuple

import numpy as np

from pennylane_ht.core.circuit import SENT_TO_X
from pennylane_ht.core.jit import ZERO, Array, inlined, subkernel
from pennylane_ht.grouping.search.growth import circuit_reads
from pennylane_ht.grouping.search.workspace import TermArrays, Workspace, bit_of

UNGROUPED = -1
# ``Partition.counts`` holds the slots ever used, the log's length and the next slot to try.
SLOTS, LOGGED, SPARE = range(3)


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
def move_term(partition: Partition, term: int, weight: float, target: int) -> None:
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
def close_move(partition: Partition, weights: Array, keep: bool) -> None:
    """Commit or undo all changes since the last call, and let emptied slots be used again."""
    for entry in range(partition.counts[LOGGED]):
        term = partition.log[entry, 0]
        if not keep:
            move_term(partition, term, weights[term], partition.log[entry, 1])
        partition.logged[term] = 0
    partition.counts[LOGGED] = partition.counts[SPARE] = 0
    partition.change[0] = 0.0
    for group in range(partition.counts[SLOTS]):
        if partition.sizes[group] == 0:
            partition.factors[group] = 0.0


@subkernel
def open_group(partition: Partition, work: Workspace, factor: float) -> int:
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
def reassign_term(partition: Partition, terms: TermArrays, work: Workspace, term: int) -> None:
    """Move a term to the group, of those whose circuit reads it, in which it costs least."""
    own, weight = partition.labels[term], terms.weights[term]
    # Joining a group of squared norm S costs factor * weight / (sqrt(S + weight) + sqrt(S)).
    squared_norm = partition.squared_norms[own]
    best, bar = (
        own,
        (math.sqrt(squared_norm) + math.sqrt(max(squared_norm - weight, 0.0)))
        / partition.factors[own],
    )
    for group in range(partition.counts[SLOTS]):
        squared_norm = partition.squared_norms[group]
        if 4 * (squared_norm + weight) <= bar * bar or _clashes(
            terms.rows[term], partition.bases[group]
        ):
            continue
        if group == own or partition.sizes[group] == 0:
            continue
        reach = (math.sqrt(squared_norm + weight) + math.sqrt(squared_norm)) / partition.factors[
            group
        ]
        layer, template = partition.layers[group], partition.templates[group]
        if reach > bar and circuit_reads(
            layer, template, work.pairs, terms.letters[term], work.parity
        ):
            best, bar = group, reach
    if best != own:
        move_term(partition, term, weight, best)

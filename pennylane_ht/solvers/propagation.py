"""The propagation solver, which solves the paper's Eq. (6) for the template and the layer at once.

It treats the equation as a constraint satisfaction problem, prunes it word by word
(``arc_consistency``), and searches what is left for the fewest CZs. It is not in the paper.

The search is a branch and bound. It minimises the number of edges with a nonzero value, over one
setting for each qubit, where the two ends of every edge must agree. Dynamic programming on a
spanning forest solves a relaxation, in which the ends of all other edges may disagree, and so gives
a lower bound. If no ends disagree, as on any forest, that is the answer. Otherwise the search
branches on one disagreement.
"""

from typing import NamedTuple

import numpy as np

from pennylane_ht.core.jit import ONE, Array, inlined, large_kernel, lowest_bit, subkernel
from pennylane_ht.solvers.arc_consistency import (
    ACROSS,
    ALL_VALUES,
    BACK,
    CLIFFORD_ORDER,
    EDGE,
    EDGE_VALUES,
    KEPT,
    MAX_DEGREE,
    MIRRORED,
    NARROWED,
    NODE,
    REJECTED,
    ROOT,
    TRIAL,
    ConstraintNetwork,
    copy_level,
    enqueue,
    load_edges,
    make_consistent,
    max_degree,
    new_network,
    propagate_word,
    remove_values,
)
from pennylane_ht.solvers.problem import CircuitProblem, Outcome, Solution

_UNSEEN = -2
# An edge costs 1, and error rates add up to this much to a whole circuit, so they only break ties.
_TIE_BREAK = 0.1
_SLACK = 0.25  # Above _TIE_BREAK and below 1/2, so that bounds compare whole numbers of CZs.

_SAMPLED_SUBGRAPHS = 200  # Above MAX_DEGREE, these share the search's nodes.
_QUBIT_VISITS = 400_000  # A limit on nodes times qubits, which keeps one search to about a second.


class BranchAndBound(NamedTuple):
    """Scratch space for the search, and its result in ``layer`` and ``template``."""

    edge_costs: Array  # The cost of a CZ on each device edge.
    acted_on: Array  # The qubits on which a word acts. No other qubit needs a CZ.
    tree: Array  # [0]: the qubits, parents first; [1]: the slot to the parent; [2]: the setting.
    costs: Array  # [qubit, slot, value]: the least cost of all that lies beyond that slot.
    best_settings: Array  # [qubit, value of the edge to its parent]
    decisions: Array  # The search path: qubit, slot, values to remove, branch (0 or 1).
    layer: Array
    template: Array


def new_branch_and_bound(network: ConstraintNetwork, errors: Array) -> BranchAndBound:
    """Allocate the state for a network whose device edges have these error rates."""
    qubits, slots = network.slots.shape[:2]
    return BranchAndBound(
        edge_costs=1 + _TIE_BREAK * errors / (errors.sum() or 1),
        acted_on=np.zeros(qubits, np.uint8),
        tree=np.zeros((3, qubits), np.int64),
        costs=np.zeros((qubits, slots + 1, EDGE_VALUES)),
        best_settings=np.zeros((qubits, 10), np.int64),
        decisions=np.zeros((5 * slots * qubits + 1, 4), np.int64),
        layer=np.zeros(qubits, np.uint8),
        template=np.zeros(len(errors), np.uint8),
    )


@inlined
def _edge_value(setting: int, slot: int, slots: int) -> int:
    digit = setting >> 2 * slot & 3
    return 3 * (setting >> 2 * slots + 1) + digit if digit else 0


@subkernel
def _span_forest(network: ConstraintNetwork, brancher: BranchAndBound) -> None:
    """Root a forest of the edges that may be used. A root's parent is the spare last slot."""
    qubits, slots = network.slots.shape[:2]
    order, parent_slot = brancher.tree[0], brancher.tree[1]
    for qubit in range(qubits):
        parent_slot[qubit] = _UNSEEN
    listed = 0
    for position in range(qubits):
        if position == listed:
            root = 0 if position == 0 else order[position - 1]
            while parent_slot[root] != _UNSEEN:
                root = root + 1 if root + 1 < qubits else 0
            order[listed], parent_slot[root] = root, slots
            listed += 1
        qubit = order[position]
        for slot in range(slots):
            share = 0.0
            if network.values[NODE, qubit, slot] > 1:
                across = network.slots[qubit, slot, ACROSS]
                share = brancher.edge_costs[network.slots[qubit, slot, EDGE]] / 2
                if parent_slot[across] == _UNSEEN:
                    order[listed], parent_slot[across] = across, network.slots[qubit, slot, BACK]
                    listed += 1
            for value in range(EDGE_VALUES):
                brancher.costs[qubit, slot, value] = share if value else 0.0


@subkernel
def _relax(network: ConstraintNetwork, brancher: BranchAndBound) -> float:
    """Choose settings that agree along the forest, at the least cost, and return that cost."""
    qubits, slots = network.slots.shape[:2]
    order, parent_slot, chosen = brancher.tree[0], brancher.tree[1], brancher.tree[2]
    total = 0.0
    for position in range(qubits - 1, -1, -1):
        qubit = order[position]
        up, least = parent_slot[qubit], brancher.costs[qubit, slots]
        for value in range(EDGE_VALUES):
            least[value] = np.inf
        for word in range(network.domains.shape[2]):
            bits = network.domains[NODE, qubit, word]
            while bits:
                setting, cost = 64 * word + lowest_bit(bits), 0.0
                bits &= bits - ONE
                for slot in range(slots):
                    cost += brancher.costs[qubit, slot, _edge_value(setting, slot, slots)]
                value = _edge_value(setting, up, slots) if up < slots else 0
                if cost < least[value]:
                    least[value], brancher.best_settings[qubit, value] = cost, setting
        if up == slots:
            total += least[0]
        else:
            parent, back = network.slots[qubit, up, ACROSS], network.slots[qubit, up, BACK]
            for value in range(EDGE_VALUES):
                brancher.costs[parent, back, MIRRORED[value]] += least[value]
    for qubit in order:
        up, value = parent_slot[qubit], 0
        if up < slots:
            parent, back = network.slots[qubit, up, ACROSS], network.slots[qubit, up, BACK]
            value = MIRRORED[_edge_value(chosen[parent], back, slots)]
        chosen[qubit] = brancher.best_settings[qubit, value]
    return total


@subkernel
def _branch_or_record(network: ConstraintNetwork, brancher: BranchAndBound, depth: int) -> bool:
    """Add a decision on an edge whose ends disagree. With none, record the circuit instead."""
    qubits, slots = network.slots.shape[:2]
    chosen = brancher.tree[2]
    for qubit in range(qubits):
        for slot in range(slots):
            own = _edge_value(chosen[qubit], slot, slots)
            if own:
                across, back = network.slots[qubit, slot, ACROSS], network.slots[qubit, slot, BACK]
                theirs = MIRRORED[_edge_value(chosen[across], back, slots)]
                if own != theirs:
                    decision = brancher.decisions[depth]
                    decision[0], decision[1] = qubit, slot
                    decision[2], decision[3] = ALL_VALUES ^ 1 << theirs, 0
                    return True
    for edge in range(len(brancher.template)):
        brancher.template[edge] = 0
    for qubit in range(qubits):
        brancher.layer[qubit] = CLIFFORD_ORDER[chosen[qubit] >> 2 * slots]
        for slot in range(slots):
            if _edge_value(chosen[qubit], slot, slots):
                brancher.template[network.slots[qubit, slot, EDGE]] = 1
    return False


@subkernel
def branch_and_bound(
    network: ConstraintNetwork,
    brancher: BranchAndBound,
    level: int,
    max_cz: int,
    nodes: int,
    further: int,
) -> tuple[bool, bool]:
    """Search a level of the network for a circuit with at most ``max_cz`` CZs.

    It visits at most ``nodes`` nodes for the first circuit, and ``further`` more for better ones.

    Returns:
        Whether a circuit was found, and whether the search was complete.
    """
    copy_level(network, level, ROOT)
    waiting = 0
    for qubit in range(len(brancher.acted_on)):
        for slot in range(network.slots.shape[1]):
            if not brancher.acted_on[qubit] and network.values[ROOT, qubit, slot] > 1:
                remove_values(network, network.domains[ROOT, qubit], slot, ALL_VALUES - 1)
                waiting = enqueue(network.queue, waiting, qubit)
    if not make_consistent(network, ROOT, waiting):
        return False, True
    ceiling, found, depth, decisions = max_cz + _SLACK, False, 0, brancher.decisions
    while nodes > 0:
        nodes -= 1
        copy_level(network, ROOT, NODE)
        waiting = 0
        for step in range(depth):
            qubit = decisions[step, 0]
            remove_values(
                network, network.domains[NODE, qubit], decisions[step, 1], decisions[step, 2]
            )
            waiting = enqueue(network.queue, waiting, qubit)
        if make_consistent(network, NODE, waiting):
            _span_forest(network, brancher)
            bound = _relax(network, brancher)
            if bound < ceiling:
                if _branch_or_record(network, brancher, depth):
                    depth += 1
                    continue
                nodes = nodes if found else further
                ceiling, found = bound - (1 - _SLACK), True  # Ask for a whole CZ fewer.
        while depth and decisions[depth - 1, 3]:
            depth -= 1
        if depth == 0:
            return found, True
        decisions[depth - 1, 2] ^= ALL_VALUES
        decisions[depth - 1, 3] = 1
    return found, False


class Propagator:
    """Solves one set of words after another on the same device graph."""

    def __init__(self, qubits: int, pairs: Array, errors: Array | None = None) -> None:
        self._pairs = pairs
        self._network = new_network(qubits, pairs)
        self._brancher = new_branch_and_bound(
            self._network, np.zeros(len(pairs)) if errors is None else errors
        )

    def solve(self, letters: Array, edges: Array, max_cz: int, nodes: int) -> Outcome:
        """The circuit with the fewest CZs, on the first ``MAX_DEGREE`` listed edges of a qubit."""
        brancher = self._brancher
        found, complete = _solve(
            self._network, brancher, letters, self._pairs, edges, max_cz, nodes
        )
        if not found:
            return Outcome(None, complete)
        return Outcome(Solution(brancher.layer.copy(), self._pairs[brancher.template > 0]))


def propagation(problem: CircuitProblem) -> Outcome:
    """Exact up to degree ``MAX_DEGREE``. Above it, this tries sampled subgraphs of that degree."""
    qubits, edges = problem.letters.shape[1], len(problem.pairs)
    propagator, nodes = Propagator(qubits, problem.pairs), _QUBIT_VISITS // max(qubits, 1)
    if max_degree(qubits, problem.pairs) <= MAX_DEGREE:
        return propagator.solve(problem.letters, np.arange(edges), problem.max_cz, nodes)
    rng, best, max_cz = np.random.default_rng(problem.seed), None, problem.max_cz
    samples = problem.subgraphs or _SAMPLED_SUBGRAPHS
    for _ in range(samples):
        order = rng.permutation(edges)
        found = propagator.solve(problem.letters, order, max_cz, 1 + nodes // samples).solution
        if found is not None:
            best, max_cz = found, len(found.pairs) - 1
    return Outcome(best, conclusive=False)


@large_kernel
def _solve(
    network: ConstraintNetwork,
    brancher: BranchAndBound,
    letters: Array,
    pairs: Array,
    edges: Array,
    max_cz: int,
    nodes: int,
) -> tuple[bool, bool]:
    load_edges(network, pairs, edges)
    for qubit in range(letters.shape[1]):
        brancher.acted_on[qubit] = 0
    for word in range(len(letters)):
        verdict = propagate_word(network, letters[word])
        if verdict == REJECTED:
            return False, True
        if verdict == NARROWED:
            copy_level(network, TRIAL, KEPT)
            for qubit in range(letters.shape[1]):
                brancher.acted_on[qubit] |= letters[word, qubit]
    return branch_and_bound(network, brancher, KEPT, max_cz, nodes, nodes)

"""The best group for one leading term, out of many attempts to grow it.

A group's value is the sum of its terms' gains (usually c²), divided by the square of its noise
factor. The first attempt is greedy. Each later one forces in a random heavy term and part of the
best group so far, and fills up greedily. Most attempts use propagation, which also chooses a
template. The others run the restricted algebraic solver, on a template near the best one, near
that of an earlier group, or drawn at random.

Given a list of templates, the same loop tries each once, as in the paper's Algorithm 1.
"""

import math

from pennylane_ht.core.jit import ONE, Array, lowest_bit, pasted, subkernel
from pennylane_ht.grouping.problem import BETTER, MAX_NOISE_EXPONENT
from pennylane_ht.grouping.search.growth import RANDOM_TERM, SEARCH_NODES, grow
from pennylane_ht.grouping.search.workspace import (
    DISPLACED,
    PROPAGATION,
    SIZE,
    TEMPLATE,
    WEIGHTED,
    GroupRules,
    SearchState,
    TermArrays,
    Workspace,
    uniform,
)
from pennylane_ht.solvers.algebraic import load_template
from pennylane_ht.solvers.arc_consistency import KEPT, load_edges
from pennylane_ht.solvers.propagation import branch_and_bound

# Good templates resemble each other, so most new ones are small changes to known ones. Each kind
# has its cumulative probability, and the mean number of edges that are then added or removed.
_NEAR_BEST, _NEAR_BEST_CHANGES = 0.5, 1.5
_NEAR_EARLIER, _OTHER_CHANGES = 0.8, 0.3
# An edge is left out with a probability of up to 1 - exp(-this * penalty * error rate). The factor
# is well above the 2 in a group's value, so that some attempts avoid even mildly noisy edges.
_MOST_AVOIDANCE = 8


@subkernel
def noise_factor(template: Array, errors: Array, penalty: float) -> float:
    """By how much a circuit's CZs raise the cost of its group."""
    total = 0.0
    for edge in range(len(template)):
        total += template[edge] * errors[edge]
    return math.exp(min(penalty * total, MAX_NOISE_EXPONENT))


@subkernel
def _value(terms: TermArrays, members: Array, kind: int) -> float:
    gain = 0.0
    for term in members:
        gain += terms.gains[term]
    return len(members) if kind == SIZE else gain * len(members) if kind == WEIGHTED else gain


@subkernel
def _choose_first_terms(work: Workspace, given: int, best: int, vary: bool) -> int:
    """Add a random term, part of the best group and the displaced terms; return the count."""
    count = given
    if vary:
        work.first_terms[count] = RANDOM_TERM
        count += 1
        share = 2 * uniform(work.random) - 1
        for position in range(best if share > 0 else 0):
            if uniform(work.random) < share:
                work.first_terms[count] = work.members[1, position]
                count += 1
    for block in range(work.sets.shape[1]):
        bits = work.sets[DISPLACED, block]
        while bits:
            work.first_terms[count] = 64 * block + lowest_bit(bits)
            count += 1
            bits &= bits - ONE
    return count


@subkernel
def _choose_template(work: Workspace, leader: Array, max_cz: int) -> None:
    """Fill ``template[0]``: near the best one, near an earlier group's, or at random."""
    edges, kind = len(work.pairs), uniform(work.random)
    earlier = work.templates[int(uniform(work.random) * len(work.templates))]
    toggles = _NEAR_BEST_CHANGES if kind < _NEAR_BEST else _OTHER_CHANGES
    probability = uniform(work.random) * min(1.0, 2 * len(leader) / edges)
    for edge in range(edges):
        if kind < _NEAR_EARLIER:
            used = (work.template[1, edge] if kind < _NEAR_BEST else earlier[edge]) != 0
        else:  # The leader hardly ever fits an edge that leaves its support.
            used = (leader[work.pairs[edge, 0]] > 0) == (leader[work.pairs[edge, 1]] > 0)
            used &= uniform(work.random) < probability
        work.template[0, edge] = (used ^ (uniform(work.random) * edges < toggles)) & (max_cz > 0)
        max_cz -= work.template[0, edge]


@subkernel
def _choose_edges(work: Workspace, leader: Array, rules: GroupRules, vary: bool) -> int:
    """Fill ``edges`` for the network, and return how many there are.

    With a penalty, noisy edges are often left out. Where the network cannot hold every edge, it
    takes the early ones, so those of the best template and of the leader's support come first.
    """
    count, avoidance = 0, _MOST_AVOIDANCE * rules.penalty * uniform(work.random)
    favour_best = vary & (uniform(work.random) < 0.5)
    for tier in range(4 if rules.subsampled else 1):
        start = count
        for edge in range(len(work.pairs)):
            spot = count
            if rules.subsampled:
                rank = 3 - (leader[work.pairs[edge, 0]] > 0) - (leader[work.pairs[edge, 1]] > 0)
                if tier != (0 if favour_best & (work.template[1, edge] > 0) else rank):
                    continue
                spot = start + int(uniform(work.random) * (count + 1 - start))
            if avoidance == 0 or uniform(work.random) < math.exp(-avoidance * work.errors[edge]):
                work.edges[count] = work.edges[spot]
                work.edges[spot] = edge
                count += 1
    return count


@subkernel
def _keep_as_best(work: Workspace, count: int, layer: Array, template: Array) -> None:
    for position in range(count):
        work.members[1, position] = work.members[0, position]
    for qubit in range(len(layer)):
        work.layer[qubit] = layer[qubit]
    for edge in range(len(template)):
        work.template[1, edge] = template[edge]


@subkernel
def _prepare_attempt(
    work: Workspace, rules: GroupRules, leader: Array, attempt: int, given: int, best: int
) -> tuple[int, int, int]:
    """Choose an attempt's test, first terms, and edges or template; return test and counts."""
    test, vary, edges = rules.test, attempt > 0, 0
    if test == TEMPLATE:
        vary = False
        for edge in range(len(work.pairs)):
            work.template[0, edge] = work.templates[attempt, edge]
    elif test == PROPAGATION:
        if attempt == 1 and rules.penalty > 0:
            vary = False  # This attempt has no edges, and so pays no penalty.
        elif vary and uniform(work.random) < rules.template_share:
            test, vary = TEMPLATE, uniform(work.random) < 0.5
            _choose_template(work, leader, rules.max_cz)
        else:
            edges = _choose_edges(work, leader, rules, vary)
    return test, _choose_first_terms(work, given, best, vary), edges


@pasted
def best_group(state: SearchState, rules: GroupRules, given: int) -> tuple[int, float]:
    """Find a group that starts with ``first_terms[:given]``, the first of which is its leader.

    Leaves it in ``members[1]``, with its circuit in ``layer`` and ``template[1]``, and returns
    its size and value. The size is 0 if the leader fits none of the given templates.
    """
    terms, work, network, brancher, spaces = state
    best, best_value = 0, -1.0
    test = first_count = edges = attempt = 0
    repeat = False
    while attempt < rules.attempts:
        if not repeat:
            test, first_count, edges = _prepare_attempt(
                work, rules, terms.letters[work.first_terms[0]], attempt, given, best
            )
        if test == PROPAGATION:
            load_edges(network, work.pairs, work.edges[:edges])
        elif test == TEMPLATE:
            load_template(spaces, work.template[0])
        confirm = repeat | (rules.max_cz < len(work.pairs))
        count = grow(state, test, first_count, rules.max_cz, confirm)
        value = _value(terms, work.members[0, :count], rules.value)
        promising = (count > 0) & (value > best_value * BETTER)
        # Only an attempt that would win is worth a search for its circuit, and only one whose
        # search fails is grown again with a search at every step.
        repeat = False
        if promising & (test == PROPAGATION) & (not confirm):
            repeat = not branch_and_bound(network, brancher, KEPT, rules.max_cz, SEARCH_NODES, 0)[0]
        attempt += not repeat
        if promising & (not repeat):
            layer = spaces.layers[0] if test == TEMPLATE else brancher.layer
            template = work.template[0] if test == TEMPLATE else brancher.template
            value /= noise_factor(template, work.errors, rules.penalty) ** 2
            if value > best_value:
                best, best_value = count, value
                _keep_as_best(work, count, layer, template)
    return best, best_value

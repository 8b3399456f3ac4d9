"""The schedule of the default search, and how much work each ``effort`` gives it.

A restart makes one greedy pass, a second pass with many attempts for each group, and then moves on
the better of the two. Before any restart, a short trial checks that there is something to gain.
The search runs on each *variant* of a problem, and the best result among them wins.

Work is counted in attempts and in the letters (terms times qubits) that they may scan, never in
seconds, so that the result does not depend on the machine.
"""

import math
from dataclasses import replace

import numpy as np

from pennylane_ht.core.jit import Array
from pennylane_ht.grouping.problem import BETTER, Assignment, GroupingProblem
from pennylane_ht.grouping.search.grouper import Grouper
from pennylane_ht.grouping.search.workspace import COMMUTATION, PROPAGATION, TEMPLATE
from pennylane_ht.grouping.tasks import Report, part_of

_LETTERS_PER_CALL = 2e8  # This takes about a tenth of a second, after which Ctrl-C is noticed.
_OVERHEAD_TERMS = 500  # Setting up an attempt costs about as much as scanning this many terms.
_MOST_MOVES_PER_CALL = 500  # Each call draws its moves by where the cost lay when it began.
_ATTEMPTS_PER_MOVE = 3  # A move regrows about this many groups.

# The gain from more attempts levels off, so a restart gets the least of these limits.
_ATTEMPTS_PER_TERM, _ATTEMPTS_PER_GROUP, _MOST_ATTEMPTS = 50, 900, 60_000
_BASE_ATTEMPTS, _FURTHER_ATTEMPTS_PER_TERM = 25_000, 4
_LETTERS_PER_RESTART = 6e10
# The second pass and the moves gain about equally, so they get about equal parts of the time.
_SECOND_PASS_SHARE, _MOVES_SHARE = 0.6, 0.15
_MOST_CALLS_PER_GROUP = 5  # One group's attempts cannot be interrupted, so they must end soon.

# Small problems soon stop gaining from more attempts, but still gain from starting over. They get
# a pair of restarts for every few terms, as long as all pairs together stay within a fixed size.
_TERMS_PER_PAIR, _TERMS_OF_ALL_PAIRS = 8, 1000
_WORK = {"fast": 0, "default": 1, "thorough": 5}  # With twice the restarts, thorough is tenfold.
_FAST_CHOICE = 16  # Attempts for each group, where an option of a single pass needs alternatives.

# The trial is for problems with a few large groups, such as spin models, where each attempt is
# slow and the greedy pass is often the best there is. With more groups, searching nearly always
# gains something.
_TRIAL_MOST_GROUPS = 64
# Its stages get these shares of the whole search's attempts. Most gains show in the first stage.
_TRIAL_STAGES = (0.01, 0.04, 0.1)


def restart_count(problem: GroupingProblem) -> int:
    """How many independent restarts the problem's effort pays for."""
    if problem.options.effort == "fast":
        return 1
    terms = len(problem.words)
    pairs = max(1, min(terms // _TERMS_PER_PAIR, _TERMS_OF_ALL_PAIRS // terms))
    return 2 * pairs * (2 if problem.options.effort == "thorough" else 1)


def one_pass(problem: GroupingProblem, test: int, report: Report, attempts: int = 0) -> Grouper:
    """Sorted Insertion with one of the three tests, and by default as few attempts as it needs."""
    grouper = Grouper(problem, test)
    grouper.reseed(problem.options.seed)
    attempts = attempts or grouper.fewest_attempts
    batch = 1 + int(_LETTERS_PER_CALL / _letters(problem) / attempts)
    while grouper.add_groups(batch, attempts):
        report(grouper.share_grouped())
    return grouper


def run_restart(problem: GroupingProblem, test: int, restart: int, report: Report) -> Assignment:
    """The best grouping that one restart finds."""
    if problem.options.effort == "fast":
        return one_pass(problem, test, report, _fast_attempts(problem)).assignment()
    greedy = one_pass(problem, test, part_of(report, 0, 0.1))
    budget = _attempt_budget(problem, len(greedy.group_costs()))
    return _improve(problem, test, greedy, budget, restart, part_of(report, 0.1, 1)).assignment()


def wants_trial(problem: GroupingProblem) -> bool:
    """Whether the search may stop early. A user who sets the amount of work gets all of it."""
    return problem.options.effort == "default" and problem.options.subgraphs is None


def trial(problem: GroupingProblem, test: int, report: Report) -> Assignment | None:
    """None if a short search beats both the greedy pass and qubit-wise Sorted Insertion.

    Otherwise a long search is unlikely to beat them either, and the short one's grouping is final.
    """
    greedy = Grouper(problem, test)
    greedy.reseed(problem.options.seed)
    for _ in range(_TRIAL_MOST_GROUPS):
        greedy.add_groups(1, greedy.fewest_attempts)
        report(0)
    if greedy.share_grouped() < 1:
        return None
    costs = greedy.group_costs()
    qubit_wise = one_pass(problem.on_edges(np.arange(0)), TEMPLATE, part_of(report, 0, 0))
    to_beat = min(costs.sum(), qubit_wise.group_costs().sum())
    whole, best = restart_count(problem) * _attempt_budget(problem, len(costs)), greedy
    for stage, share in enumerate(_TRIAL_STAGES):
        part = part_of(report, stage / len(_TRIAL_STAGES), (stage + 1) / len(_TRIAL_STAGES))
        best = _improve(problem, test, best, int(share * whole), stage, part)
        if best.group_costs().sum() * BETTER < to_beat:
            return None
    return best.assignment()


def _improve(
    problem: GroupingProblem, test: int, greedy: Grouper, budget: int, restart: int, report: Report
) -> Grouper:
    """Spend some attempts on a second pass, and on moves that change the better grouping."""
    seed, best, costs = problem.options.seed, greedy, greedy.group_costs()
    batch = 1 + int(_LETTERS_PER_CALL / _letters(problem))
    if budget > 2 * len(costs):
        # Attempts go where the cost is. The first group is mostly forced, so it gets no extra.
        shares = np.minimum(costs, costs[min(1, len(costs) - 1)])
        wanted = _SECOND_PASS_SHARE * budget * shares / shares.sum()
        attempts = np.minimum(wanted, _MOST_CALLS_PER_GROUP * batch).astype(int)
        second, group = Grouper(problem, test), 0
        second.reseed(seed, restart)
        spent = np.cumsum(attempts + 1) / (attempts + 1).sum()
        while second.add_groups(1, second.fewest_attempts + int(attempts[group])):
            report(0.55 * spent[group])
            group = min(group + 1, len(attempts) - 1)
        best = min(best, second, key=lambda grouper: grouper.group_costs().sum())
    best.reseed(seed, restart, 1)
    rng = np.random.default_rng([seed, restart])
    moves = int(_MOVES_SHARE * budget / best.fewest_attempts)
    batch = min(1 + batch // _ATTEMPTS_PER_MOVE, _MOST_MOVES_PER_CALL)
    for made in range(0, moves, batch):
        best.make_moves(min(batch, moves - made), rng)
        report(0.55 + 0.45 * made / moves)
    return best


def _fast_attempts(problem: GroupingProblem) -> int:
    """The attempts for each group of a single pass, or 0 for the fewest."""
    options = problem.options
    # A single attempt has nothing to be compared with, and never runs the algebraic solver.
    needs_choice = options.value == "size" or options.cutoff is not None
    return options.subgraphs_for(problem.qubits) or (_FAST_CHOICE if needs_choice else 0)


def _attempt_budget(problem: GroupingProblem, groups: int) -> int:
    """The attempts of one restart."""
    terms, subgraphs = len(problem.words), problem.options.subgraphs_for(problem.qubits)
    limits = (
        _ATTEMPTS_PER_TERM * terms,
        _BASE_ATTEMPTS + _FURTHER_ATTEMPTS_PER_TERM * terms,
        _ATTEMPTS_PER_GROUP * groups,
        _MOST_ATTEMPTS,
        _LETTERS_PER_RESTART / _letters(problem),
    )
    return math.floor(
        (subgraphs * groups if subgraphs else min(limits)) * _WORK[problem.options.effort]
    )


def _letters(problem: GroupingProblem) -> int:
    return (len(problem.words) + _OVERHEAD_TERMS) * problem.qubits


def variants_of(problem: GroupingProblem) -> list[tuple[GroupingProblem, int]]:
    """The forms of a problem to search, each with the test that lets a word join a group.

    The test is commutation alone where that may suffice, and propagation where it may not.
    """
    if problem.options.value == "size":
        problem = replace(problem, weights=np.ones(len(problem.words)))
    variants = [(problem, COMMUTATION)] if problem.all_to_all else []
    if not problem.unconstrained:
        variants.append((problem, PROPAGATION))
        # More edges can mislead a greedy search, so the line inside the device competes too.
        line = _line_inside(problem)
        if line is not None and len(line) < len(problem.pairs):
            variants.append((problem.on_edges(line), PROPAGATION))
    return variants


def _line_inside(problem: GroupingProblem) -> Array | None:
    """The edges of a walk from qubit 0 that always takes the lowest new qubit, if it meets all."""
    neighbours: list[set[int]] = [set() for _ in range(problem.qubits)]
    for first, second in problem.pairs.tolist():
        neighbours[first].add(second)
        neighbours[second].add(first)
    walk = [0]
    while onward := neighbours[walk[-1]].difference(walk):
        walk.append(min(onward))
    if len(walk) < problem.qubits:
        return None
    return np.sort(problem.edge_numbers(np.column_stack([walk[:-1], walk[1:]])))

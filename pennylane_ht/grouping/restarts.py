"""One restart of the guided search, and how much work each ``effort`` gives it."""

import numpy as np

from pennylane_ht.grouping.grouper import Grouper
from pennylane_ht.grouping.job import Draft, Job
from pennylane_ht.grouping.tasks import Report, part_of

# Work is counted in letters (terms x qubits) that a try may scan, never in seconds, so that the
# result does not depend on the machine.
_LETTERS_A_CALL = 2e8  # About a tenth of a second, after which Ctrl-C is noticed.
_LETTERS_A_RESTART = 6e10
_TRIES_A_GROUP = 900
_WORK = {"fast": 0, "default": 1, "thorough": 5}


def restart_count(job: Job) -> int:
    """How many independent restarts the job's effort pays for."""
    if job.options.effort == "fast":
        return 1
    # Small problems soon stop gaining from more tries, but still gain from starting over.
    terms = len(job.words)
    pairs = max(1, min(terms // 8, 1000 // terms))
    return 2 * pairs * (2 if job.options.effort == "thorough" else 1)


def _tries_budget(job: Job) -> int:
    """Regrowths for one restart. Their gain levels off, so large problems get fewer a term."""
    terms = len(job.words)
    tries = min(50 * terms, 25_000 + 4 * terms, 60_000, _LETTERS_A_RESTART / _letters(job))
    return int(tries * _WORK[job.options.effort])


def _letters(job: Job) -> int:
    return (len(job.words) + 500) * job.qubits


def one_pass(job: Job, test: int, report: Report) -> Grouper:
    """Sorted Insertion with one of the three tests."""
    grouper = Grouper(job, test)
    grouper.reseed(job.options.seed)
    batch = 1 + int(_LETTERS_A_CALL / _letters(job) / grouper.fewest_tries)
    while grouper.add_groups(batch, grouper.fewest_tries):
        report(grouper.share_grouped())
    return grouper


def run_restart(job: Job, test: int, restart: int, report: Report) -> Draft:
    """One pass; a second with many tries for each group; then moves on the better of the two."""
    budget, batch = _tries_budget(job), 1 + int(_LETTERS_A_CALL / _letters(job))
    if not budget:
        return one_pass(job, test, report).draft()
    best = one_pass(job, test, part_of(report, 0, 0.1))
    costs = best.group_costs()
    # A few huge groups, as in spin models, make each try dear and leave little to find.
    budget = min(budget, _TRIES_A_GROUP * len(costs) * _WORK[job.options.effort])
    if budget > 2 * len(costs):
        # Tries go where the cost is. The first group is mostly forced, so it gets no extra.
        shares = np.minimum(costs, costs[min(1, len(costs) - 1)])
        tries = np.minimum(0.6 * budget * shares / shares.sum(), 5 * batch).astype(int)
        searched, group = Grouper(job, test), 0
        searched.reseed(job.options.seed, restart)
        spent = np.cumsum(tries + 1) / (tries + 1).sum()
        while searched.add_groups(1, searched.fewest_tries + int(tries[group])):
            report(0.1 + 0.5 * spent[group])
            group = min(group + 1, len(tries) - 1)
        best = min(best, searched, key=lambda grouper: grouper.group_costs().sum())
    best.reseed(job.options.seed, restart, 1)
    rng = np.random.default_rng([job.options.seed, restart])
    moves, batch = int(0.15 * budget / best.fewest_tries), min(1 + batch // 3, 500)
    for made in range(0, moves, batch):
        best.make_moves(min(batch, moves - made), rng)
        report(0.6 + 0.4 * made / moves)
    return best.draft()

"""Choosing a plan's circuits by column generation.

The cost, c' (sum of p_g K_g^-1)^-1 c, is convex in the shares p of all circuits that the device
allows, but those are too many to list. So the shares are optimised on a few circuits, and the
Lagrange multipliers y of that solution tell which others would help: those whose marginal value
y' K^-1 y exceeds the cost. Each round adds some, balances again and drops the least used.
"""

import numpy as np

from pennylane_ht.core.jit import Array
from pennylane_ht.core.options import SearchOptions
from pennylane_ht.grouping.tasks import progress_bar
from pennylane_ht.planning.candidates import TRIES, Proposer, offered_words
from pennylane_ht.planning.coverage import Coverage
from pennylane_ht.planning.problem import PlanningProblem
from pennylane_ht.planning.shots import as_shares
from pennylane_ht.planning.splitting.splitter import Split, Splitter

CIRCUITS_A_GROUP = 1.9  # Users also pay for each circuit, and the gain levels off near two.
_NEW_PART = 0.15  # Of the circuits, proposed in each round.
_ENTRY_SHARE = 0.3  # Of an even share, with which a new circuit starts.
_IDLE_SHARE = 1e-3  # Of an even share, below which a spare circuit is not worth running.
_LEAST_GAIN = 0.01  # Less is not worth further circuits, with the noise of their CZs.
_PATIENCE = 3  # Rounds that may pass in vain.
# Rounds of balancing: before and after the search, when circuits enter, and when they leave.
_SETTLING_ROUNDS, _ENTRY_ROUNDS, _EXIT_ROUNDS = 16, 4, 2
# Of the effort. Noise makes each try slower, and the cost settles sooner, as its floor is higher.
_PART_WITH_NOISE, _PART_WITH_SYNDROMES = 0.7, 0.35
_SPARE_WITH_NOISE = 4  # Circuits, so that even a single one can give way to several without CZs.
# Rounds, and the work that they may take. Work is counted in steps of roughly a nanosecond,
# never in seconds, so that the result does not depend on the machine.
_EFFORTS = {"fast": (6, 3e9), "default": (72, 3e10), "thorough": (500, 3e11)}


def within_limit(coverage: Coverage, shares: Array, limit: int | None) -> Array:
    """At most ``limit`` of the circuits, which still read every word."""
    if limit is None or len(coverage) <= limit:
        return np.arange(len(coverage))
    if len(coverage.fewest) > limit:
        raise ValueError(
            f"max_circuits is {limit}, but reading every term takes "
            f"{len(coverage.fewest)} of the circuits found"
        )
    spare = np.setdiff1d(np.arange(len(coverage)), coverage.fewest)
    return coverage.pruned(spare[np.argsort(shares[spare], kind="stable")], limit)


def choose_circuits(
    problem: PlanningProblem,
    splitter: Splitter,
    coverage: Coverage,
    shares: Array,
    search: SearchOptions,
    groups: int,
) -> Split:
    """Swap in the circuits that cut the cost most, up to ``max_circuits`` or about two a group."""
    spare = _SPARE_WITH_NOISE if splitter.model.is_noisy else 0
    usual = max(int(np.ceil(CIRCUITS_A_GROUP * groups)), groups + spare, len(coverage))
    limit = problem.options.max_circuits or usual
    if problem.options.precision:  # This settles the importance of each observable.
        shares = splitter.balance(
            coverage, shares, splitter.affordable(coverage, _SETTLING_ROUNDS)
        ).shares
    splitter = splitter.for_search(coverage, search.seed)
    rounds, count = _schedule(problem, splitter, coverage, limit, search.effort)
    proposer, fruitless = Proposer(problem, splitter, search), 0
    split = start = splitter.balance(coverage, shares, _SETTLING_ROUNDS)
    with progress_bar("Choosing circuits", search.progress) as bar:
        for done in range(rounds):
            circuits, rows = proposer.propose(split, count)
            fruitless = 0 if circuits else fruitless + 1
            if fruitless == _PATIENCE or (done > _PATIENCE and not _pays(split, start)):
                break
            if circuits:
                entering = np.full(len(rows), _ENTRY_SHARE / len(split.coverage))
                shares = as_shares(np.concatenate([split.shares, entering]))
                wider = split.coverage.joined(circuits, rows)
                trial = splitter.balance(wider, shares, _ENTRY_ROUNDS, guess=split.multipliers)
                order = np.argsort(trial.shares, kind="stable")
                trial = _keeping(splitter, trial, wider.pruned(order, limit))
                if len(trial.coverage) <= limit:  # Else new circuits have replaced no old ones.
                    split = trial
            bar.update(100 / rounds)
    split = split if _pays(split, start) else start
    split = splitter.balance(
        split.coverage, split.shares, _SETTLING_ROUNDS, guess=split.multipliers
    )
    order = np.argsort(split.shares, kind="stable")
    idle = split.shares[order] * len(order) < _IDLE_SHARE
    split = _keeping(splitter, split, split.coverage.pruned(order[idle]))
    return _without_losers(splitter, split) if splitter.model.is_noisy else split


def _without_losers(splitter: Splitter, split: Split) -> Split:
    """Drop the circuits that are still losing shots, if the others do as well without them.

    A circuit that differs from a better one only by a noisy CZ loses its share very slowly.
    """
    order = np.argsort(split.values, kind="stable")
    losing = order[split.values[order] < (1 - _LEAST_GAIN) * split.cost]
    trial = _keeping(splitter, split, split.coverage.pruned(losing))
    return trial if trial.cost <= split.cost else split


def _pays(split: Split, start: Split) -> bool:
    return split.cost < (1 - _LEAST_GAIN) * start.cost


def _keeping(splitter: Splitter, split: Split, kept: Array) -> Split:
    if len(kept) == len(split.coverage):
        return split
    shares = as_shares(split.shares[kept])
    return splitter.balance(
        split.coverage.take(kept), shares, _EXIT_ROUNDS, guess=split.multipliers
    )


def _schedule(
    problem: PlanningProblem, splitter: Splitter, coverage: Coverage, limit: int, effort: str
) -> tuple[int, int]:
    """How many rounds to run, and how many circuits to propose in each."""
    rounds, budget = _EFFORTS[effort]
    if splitter.flips is None:  # Without covariances the cost settles far sooner.
        rounds, budget = max(rounds // 4, 3), budget / 4
    elif problem.is_list:  # The many words of a list give the first circuits more overlap.
        budget /= 3
    if splitter.model.is_noisy:
        part = _PART_WITH_SYNDROMES if splitter.model.uses_syndromes else _PART_WITH_NOISE
        rounds, budget = max(int(part * rounds), min(rounds, _EFFORTS["fast"][0])), part * budget
    words = offered_words(problem.classes)
    a_try = 1e5 + len(words) * (40 + len(words.wires)) + splitter.value_work(coverage)
    count = max(4, int(_NEW_PART * min(limit, 4 * len(coverage))))
    a_round = count * TRIES * a_try + 8 * splitter.split_work(coverage)
    rounds = int(np.clip(budget / a_round, 2, rounds))
    return rounds, int(np.clip(budget / (rounds * TRIES * a_try), 4, count))

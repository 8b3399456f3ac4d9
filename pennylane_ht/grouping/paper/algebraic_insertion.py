"""The paper's Algorithms 1 and 2 with the algebraic solver.

Algorithm 1 fixes a list of templates, which includes the empty one. It starts a set with the
heaviest ungrouped term on each template, and adds each further term for which the solver still
finds a Clifford layer. The set of the highest value, m * sum of c² or just its size m, becomes a
group, and the algorithm repeats.

Algorithm 2 is cheaper. Its templates use only edges inside the support of the leading term, and
every other qubit is measured in the basis that is most common there.

Source: Miller et al., arXiv:2203.03646, Supplementary Material.
"""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from pennylane_ht.core.jit import Array
from pennylane_ht.core.paulis import X, Y, Z
from pennylane_ht.grouping.grouping_problem import BETTER, Assignment, GroupingProblem
from pennylane_ht.grouping.search.grouper import Grouper
from pennylane_ht.grouping.search.workspace import SIZE, TEMPLATE, WEIGHTED
from pennylane_ht.grouping.tasks import Report
from pennylane_ht.solvers.algebraic import cutoff_for
from pennylane_ht.solvers.problem import (
    DEFAULT_SUBGRAPHS,
    Solution,
    all_templates,
    sample_templates,
)

_BATCH = 250  # Templates in one piece of work. Fixed, so that the thread count changes nothing.


def algebraic_groups(problem: GroupingProblem, report: Report) -> Assignment:
    """For the heaviest ungrouped word, grow a set on each template and keep the best; repeat."""
    options, letters = problem.options, problem.words.letters()
    exhaustive = options.solver == "exhaustive-algebraic"
    cutoff = cutoff_for(problem.for_solver(), exhaustive=exhaustive)
    rng, value = np.random.default_rng(options.seed), SIZE if options.value == "size" else WEIGHTED
    own = threading.local()

    def templates_on(edges: Array) -> Array:
        count = options.subgraphs_for(problem.qubits) or (None if exhaustive else DEFAULT_SUBGRAPHS)
        if count is None:
            chosen = all_templates(len(edges), problem.max_cz)
        else:
            chosen = sample_templates(problem.pairs[edges], count, problem.max_cz, rng)
        templates = np.zeros((len(chosen), len(problem.pairs)), np.uint8)
        templates[:, edges] = chosen
        return templates

    def best_on(start: int) -> tuple[float, Array, Solution]:
        report(1 - ungrouped.mean())
        if not hasattr(own, "grouper"):
            own.grouper = Grouper(problem, TEMPLATE, cutoff)
        own.grouper.set_open(eligible)
        batch = templates[start : start + _BATCH]
        return own.grouper.propose(np.array([leader]), templates=batch, value=value)

    labels, circuits = np.zeros(len(letters), np.int64), list[Solution]()
    eligible = ungrouped = np.ones(len(letters), bool)
    if options.algorithm == 1:
        templates = templates_on(np.arange(len(problem.pairs)))
    with ThreadPoolExecutor(options.threads, "pennylane-ht") as threads:
        while ungrouped.any():
            leader = int(np.argmax(ungrouped))
            if options.algorithm == 2:
                templates = templates_on(np.flatnonzero(letters[leader][problem.pairs].all(axis=1)))
                eligible = _agreeing_outside(letters, ungrouped, letters[leader])
            best, *others = threads.map(best_on, range(0, len(templates), _BATCH))
            for other in others:
                best = other if other[0] > best[0] * BETTER else best
            labels[best[1]], ungrouped[best[1]] = len(circuits), False
            circuits.append(best[2])
    return Assignment(labels, circuits)


def _agreeing_outside(letters: Array, ungrouped: Array, leader: Array) -> Array:
    """Algorithm 2's candidates: outside the leader's support, they have the most common letters."""
    indices = np.flatnonzero(ungrouped)
    inside = letters[np.ix_(indices, np.flatnonzero(leader))]
    indices = indices[((inside != 0) & (inside != leader[leader != 0])).sum(axis=1) % 2 == 0]
    outside = letters[np.ix_(indices, np.flatnonzero(leader == 0))]
    codes = np.array([Z, X, Y], np.uint8)
    bases = codes[np.argmax([(outside == code).sum(axis=0) for code in codes], axis=0)]
    eligible = np.zeros_like(ungrouped)
    eligible[indices[((outside == 0) | (outside == bases)).all(axis=1)]] = True
    return eligible

"""The passes that one of the paper's grouping algorithms makes at each ``effort``.

The paper's algorithms make a single pass, and so do ``"fast"`` and ``"default"``. ``"fast"`` gives
the restricted solvers fewer templates. ``"thorough"`` adds passes with other random templates and
a slightly shuffled order of the terms, and the best pass wins.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from pennylane_ht.core.options import ALGEBRAIC_SOLVERS
from pennylane_ht.grouping.grouping_problem import Assignment, GroupingProblem
from pennylane_ht.grouping.paper.algebraic_insertion import algebraic_groups
from pennylane_ht.grouping.paper.general_insertion import insertion_groups
from pennylane_ht.grouping.tasks import Report, Task
from pennylane_ht.solvers.problem import DEFAULT_SUBGRAPHS

# Each step in effort is about a factor of ten in work, as in the default search.
_FAST_SUBGRAPHS = DEFAULT_SUBGRAPHS // 10
_THOROUGH_PASSES = 10
_SHUFFLE = 0.5  # The spread of the noise on log c², so that only terms of similar size swap.


def paper_tasks(problem: GroupingProblem) -> list[Task[Assignment]]:
    """One task for each pass. With ``"auto"``, the solver is the restricted algebraic one."""
    options = problem.options
    if options.solver == "auto":
        options = replace(options, solver="restricted-algebraic")
    if options.algorithm == 2 and options.solver not in ALGEBRAIC_SOLVERS:
        raise ValueError(f"algorithm=2 needs an algebraic solver, got {options.solver!r}")
    if options.effort == "fast" and options.solver.startswith("restricted"):
        options = replace(options, subgraphs=options.subgraphs or _FAST_SUBGRAPHS)
    passes = _THOROUGH_PASSES if options.effort == "thorough" else 1
    if passes > 1:  # The passes keep the workers busy, so none needs threads of its own.
        options = replace(options, workers=1)
    return [partial(_run_pass, replace(problem, options=options), n) for n in range(passes)]


def _run_pass(problem: GroupingProblem, number: int, report: Report) -> Assignment:
    search = algebraic_groups if problem.options.solver in ALGEBRAIC_SOLVERS else insertion_groups
    if number == 0:
        return search(problem, report)
    rng = np.random.default_rng([problem.options.seed, number])
    order = np.argsort(-problem.weights * rng.lognormal(0, _SHUFFLE, len(problem.weights)))
    options = replace(problem.options, seed=int(rng.integers(1 << 62)))
    labels, circuits = search(replace(problem.of_words(order), options=options), report)
    return Assignment(labels[np.argsort(order)], circuits)

"""The default solver for one set of words, which combines the others.

Propagation runs first, and is exact on nearly every graph of degree up to 4. Where it leaves the
question open, Gaussian elimination (for dense graphs) and then the algebraic solver look for a
circuit with fewer CZs. ``subgraphs`` and ``cutoff`` limit the searches that sample, and the
algebraic solver samples only where the templates are too many to try.
"""

from dataclasses import replace

from pennylane_ht.solvers.algebraic.algebraic_solver import (
    exhaustive_algebraic,
    restricted_algebraic,
)
from pennylane_ht.solvers.graph_form import graph_form
from pennylane_ht.solvers.interface import CircuitProblem, Outcome
from pennylane_ht.solvers.propagation.propagation_solver import propagation
from pennylane_ht.solvers.templates import count_templates

_AFFORDABLE_TEMPLATES = 1 << 16  # The exhaustive solver tries this many in about a second.


def automatic(problem: CircuitProblem) -> Outcome:
    """Propagation where it is exact; otherwise the fewest CZs that any affordable solver finds."""
    outcome = propagation(problem)
    if outcome.conclusive:
        return outcome
    best = outcome.solution
    max_cz = problem.max_cz if best is None else len(best.pairs) - 1
    dense = graph_form(problem.letters)
    edges = set(map(frozenset, problem.pairs.tolist()))
    if len(dense.pairs) <= max_cz and edges.issuperset(map(frozenset, dense.pairs.tolist())):
        best, max_cz = dense, len(dense.pairs) - 1
    if max_cz < 0:
        return Outcome(best)
    if count_templates(len(problem.pairs), max_cz) <= _AFFORDABLE_TEMPLATES:
        outcome = exhaustive_algebraic(replace(problem, max_cz=max_cz, subgraphs=None, cutoff=None))
    else:
        outcome = restricted_algebraic(replace(problem, max_cz=max_cz))
    return Outcome(outcome.solution or best, outcome.conclusive)

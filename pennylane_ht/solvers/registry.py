"""The solvers by name."""

from collections.abc import Callable
from dataclasses import replace

from pennylane_ht.core.jit import Array
from pennylane_ht.core.options import ALGEBRAIC_SOLVERS, SolverName
from pennylane_ht.solvers.algebraic.algebraic_solver import (
    cutoff_for,
    exhaustive_algebraic,
    restricted_algebraic,
    solve_on_templates,
)
from pennylane_ht.solvers.automatic import automatic
from pennylane_ht.solvers.brute_force import (
    brute_force,
    exhaustive_search,
    restricted_brute_force,
    restricted_search,
)
from pennylane_ht.solvers.components import LayerSolver, first_solution
from pennylane_ht.solvers.interface import CircuitProblem, Solution, Solver
from pennylane_ht.solvers.numerical import informed_numerical, informed_search, naive_numerical
from pennylane_ht.solvers.propagation.propagation_solver import propagation

SOLVER_BY_NAME: dict[SolverName, Solver] = {
    "auto": automatic,
    "restricted-algebraic": restricted_algebraic,
    "exhaustive-algebraic": exhaustive_algebraic,
    "propagation": propagation,
    "brute-force": brute_force,
    "restricted-brute-force": restricted_brute_force,
    "informed-numerical": informed_numerical,
    "naive-numerical": naive_numerical,
}

# These solvers work on one component of a template at a time. Each function checks the solver's
# limits, and gives its templates and its solver for a component.
COMPONENT_SEARCHES: dict[SolverName, Callable[[CircuitProblem], tuple[Array, LayerSolver]]] = {
    "brute-force": exhaustive_search,
    "restricted-brute-force": restricted_search,
    "informed-numerical": informed_search,
}


class FixedTemplateSolver:
    """One of the paper's solvers, for callers that choose the templates themselves.

    Args:
        name: The solver.
        problem: Gives the device and the solver's settings. Its words are not used.
    """

    def __init__(self, name: SolverName, problem: CircuitProblem) -> None:
        self._name, self._problem = name, problem
        self._solve_layer: LayerSolver | None = None
        if name in COMPONENT_SEARCHES:
            _, self._solve_layer = COMPONENT_SEARCHES[name](replace(problem, subgraphs=1))

    def solve(self, letters: Array, templates: Array) -> Solution | None:
        """A circuit that reads commuting words, on the first template for which one is found."""
        problem = replace(self._problem, letters=letters)
        if self._name in ALGEBRAIC_SOLVERS:
            cutoff = cutoff_for(problem, exhaustive=self._name == "exhaustive-algebraic")
            return solve_on_templates(problem, templates, cutoff)
        if self._solve_layer is not None:
            return first_solution(problem, templates, self._solve_layer)
        solutions = (
            naive_numerical(replace(problem, pairs=problem.pairs[template != 0])).solution
            for template in templates
        )
        return next(filter(None, solutions), None)

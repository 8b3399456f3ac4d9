"""One circuit for a set of commuting words, from the solver that the options name.

The default solver combines the others. Propagation runs first, and is exact on nearly every graph
of degree up to 4. Where it leaves the question open, Gaussian elimination (for dense graphs) and
then the algebraic solver look for a circuit with fewer CZs. ``subgraphs`` and ``cutoff`` limit the
searches that sample, and the algebraic solver samples only where the templates are too many to try.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pennylane_ht.core.aliases import ConnectivityLike, WordsLike
from pennylane_ht.core.chips import resolve_connectivity
from pennylane_ht.core.circuit import ReadoutCircuit, circuit_from_arrays, signed_supports
from pennylane_ht.core.connectivity import index_pairs, sorted_wires
from pennylane_ht.core.jit import Array
from pennylane_ht.core.options import ALGEBRAIC_SOLVERS, Hyperparameter, SearchOptions, SolverName
from pennylane_ht.core.paulis import PauliTable, as_table, generators
from pennylane_ht.solvers.algebraic import (
    cutoff_for,
    exhaustive_algebraic,
    restricted_algebraic,
    solve_on_templates,
)
from pennylane_ht.solvers.brute_force import (
    brute_force,
    exhaustive_search,
    restricted_brute_force,
    restricted_search,
)
from pennylane_ht.solvers.components import LayerSolver, first_solution
from pennylane_ht.solvers.graph_form import graph_form
from pennylane_ht.solvers.numerical import informed_numerical, informed_search, naive_numerical
from pennylane_ht.solvers.problem import CircuitProblem, Outcome, Solution, count_templates
from pennylane_ht.solvers.propagation import propagation

_EXHAUSTIVE = ("exhaustive-algebraic", "brute-force")

_AFFORDABLE_TEMPLATES = 1 << 16  # The exhaustive solver tries this many in about a second.


class UndecidedError(RuntimeError):
    """The solver reached its limits without finding a circuit or proving that none exists."""


def diagonalize(
    paulis: WordsLike,
    connectivity: ConnectivityLike = "line",
    *,
    solver: SolverName = "auto",
    subgraphs: Hyperparameter = None,
    cutoff: Hyperparameter = None,
    max_cz: int | None = None,
    seed: int | None = 0,
    strict: bool = False,
) -> ReadoutCircuit | None:
    """Find one hardware-tailored circuit that turns commuting Pauli words into Z-words.

    Args:
        paulis: Pauli strings, ``PauliWord`` objects, operators that are one word each, or a
            ``PauliTable``.
        connectivity: As for ``group_terms``.
        solver: As for ``group_terms``.
        subgraphs: The most subgraphs that the solver samples. ``"auto"`` and ``"propagation"``
            cover all subgraphs at once where they can, and sample only above degree 4. An
            exhaustive solver that finds nothing within this or ``cutoff`` warns, and tries all.
        cutoff: As for ``group_terms``.
        max_cz: The most CZs in the circuit.
        seed: Fixes every random choice.
        strict: Return None only if it is proven that no circuit exists.

    Returns:
        The circuit, whose ``z_words(paulis)`` are the signed Z-words, or None if none was found.

    Raises:
        UndecidedError: With ``strict``, if none was found but one may exist.
        ValueError: If two words anticommute, a wire is missing from the connectivity, or an
            exhaustive search is beyond its limit.

    Example:
        >>> ht.diagonalize(["XX", "ZZ"], "line").cz_count
        1
        >>> ht.diagonalize(["XXZI", "YXYY", "ZZZZ"], "star", strict=True) is None
        True
    """
    options = SearchOptions.from_keywords(
        {"solver": solver, "subgraphs": subgraphs, "cutoff": cutoff, "max_cz": max_cz, "seed": seed}
    )
    given = as_table(paulis)
    words = given.on_wires(sorted_wires(given.support()))
    pairs = index_pairs(resolve_connectivity(connectivity, words.wires).edges, words.wires)
    if not words.wires:
        return ReadoutCircuit()
    qubits, basis = len(words.wires), _commuting_basis(words)
    problem = CircuitProblem(
        basis.letters(),
        pairs,
        max_cz=len(pairs) if max_cz is None else min(int(max_cz), len(pairs)),
        subgraphs=options.subgraphs_for(qubits),
        cutoff=options.cutoff_for(qubits),
        seed=options.seed,
    )
    solution, conclusive = _SOLVER_BY_NAME[options.solver](problem)
    if solution is None and not conclusive and options.solver in _EXHAUSTIVE:
        with suppress(ValueError):  # The whole search may be beyond the solver's limit.
            whole = replace(problem, subgraphs=None, cutoff=None)
            solution, conclusive = _SOLVER_BY_NAME[options.solver](whole)
            cause = f"solver={options.solver!r} found no circuit under that limit, and tried all"
            options.without(["subgraphs", "cutoff"], cause)
    if solution is None:
        if strict and not conclusive:
            raise UndecidedError(
                f"solver={solver!r} found no circuit within its limits, but one may exist"
            )
        return None
    circuit = circuit_from_arrays(words.wires, *solution)
    signed_supports(circuit, words)  # Raises rather than hand out a wrong circuit.
    return circuit


def _commuting_basis(words: PauliTable) -> PauliTable:
    """Independent words that generate all the others, checked to commute."""
    basis = words.take(generators(words))
    for index in range(len(basis)):
        clashes = (basis.x & basis.z[index]) ^ (basis.z & basis.x[index])
        for other in np.flatnonzero(np.bitwise_count(clashes).sum(axis=1) % 2)[:1]:
            raise ValueError(f"{basis.describe(index)} and {basis.describe(other)} do not commute")
    return basis


def _automatic(problem: CircuitProblem) -> Outcome:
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


_SOLVER_BY_NAME: dict[SolverName, Callable[[CircuitProblem], Outcome]] = {
    "auto": _automatic,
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
            return solve_on_templates(problem, templates, cutoff_for(problem, self._name))
        if self._solve_layer is not None:
            return first_solution(problem, templates, self._solve_layer)
        solutions = (
            naive_numerical(replace(problem, pairs=problem.pairs[template != 0])).solution
            for template in templates
        )
        return next(filter(None, solutions), None)

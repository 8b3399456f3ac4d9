"""The entry points for grouping an observable and for diagonalizing one set of words."""

from typing import Any

import numpy as np

from pennylane_ht.circuit import ReadoutCircuit, circuit_from_arrays, signed_supports
from pennylane_ht.connectivity import index_pairs
from pennylane_ht.grouping.result import Grouping
from pennylane_ht.grouping.search import find_grouping
from pennylane_ht.interop.devices import resolve_connectivity
from pennylane_ht.observable import as_pauli_sum
from pennylane_ht.options import Hyperparameter, SearchOptions
from pennylane_ht.paulis import PauliTable, as_table, generators
from pennylane_ht.solvers.interface import Problem
from pennylane_ht.solvers.registry import SOLVER_BY_NAME
from pennylane_ht.wires import sorted_wires


class UndecidedError(RuntimeError):
    """The solver reached its limits without finding a circuit or proving that none exists."""


def group_terms(observable: Any, connectivity: Any = "line", **search: Any) -> Grouping:
    """Partition an observable's terms into groups that each have a hardware-tailored circuit.

    The search raises R-hat (see ``Grouping.shot_reduction``), and never returns less than
    qubit-wise Sorted Insertion. The same input and ``seed`` give the same grouping.

    Args:
        observable: A PennyLane operator with a ``pauli_rep``, a ``PauliSentence``, an OpenFermion
            ``QubitOperator``, or a mapping from Pauli string (wire 0 first) to coefficient.
        connectivity: ``"line"``, ``"ring"``, ``"star"``, ``"all"`` or ``"none"``; a list of wire
            pairs; a ``networkx.Graph``; a ``Connectivity``; or a device with a coupling map.
        **search: Any of the options below.

    Keyword Args:
        effort: ``"fast"`` is one pass, ``"default"`` scales its work to the problem, and
            ``"thorough"`` spends about ten times that. For ``"auto"`` and ``"propagation"``.
        max_cz: The most CZs in one circuit.
        error_penalty: Multiplies a group's cost by ``exp(error_penalty * the sum of its CZs'
            error rates)``, which trades shots for less bias. The default is 0.
        guesses: ``ReadoutCircuit`` objects that take all terms which they read before the search.
        solver: ``"auto"`` (the default), ``"propagation"``, or one of the paper's:
            ``"restricted-algebraic"``, ``"exhaustive-algebraic"``, ``"brute-force"``,
            ``"restricted-brute-force"``, ``"informed-numerical"``, ``"naive-numerical"``.
        subgraphs: How many templates the paper's restricted solvers try: a number, or a function
            of the qubit count.
        cutoff: On how many rank-2 quadrics of a component the restricted algebraic solver
            branches: a number (3 by default), or a function of the qubit count.
        value: Which candidate group wins: ``"weighted"`` (the default) counts coefficients, and
            ``"size"`` counts terms, for fewer circuits.
        algorithm: 2 selects the paper's Algorithm 2 for an algebraic solver. The default is 1.
        seed: Fixes every random choice. The default is 0.
        workers: The number of threads; by default, one for each processor.
        executor: A ``concurrent.futures`` executor for the restarts and shards.
        progress: Whether to show a progress bar. By default, long runs in a terminal or a
            notebook do.

    Raises:
        TypeError: For an unknown option, or an observable that is not a sum of Pauli words.
        ValueError: For a complex or non-finite coefficient, a wire that the connectivity lacks,
            a bad option, or an exhaustive search beyond its limit.

    Example:
        >>> hamiltonian = {"ZZI": 1.0, "XXI": 0.8, "YYI": 0.6, "IXX": 0.1}
        >>> grouping = ht.group_terms(hamiltonian, "line")
        >>> [(len(group.terms), group.circuit.cz_count) for group in grouping.groups]
        [(3, 1), (1, 0)]
    """
    options, terms = SearchOptions.from_keywords(search), as_pauli_sum(observable)
    return find_grouping(terms, resolve_connectivity(connectivity, terms.wires), options)


def diagonalize(
    paulis: Any,
    connectivity: Any = "line",
    *,
    solver: str = "auto",
    subgraphs: Hyperparameter = None,
    cutoff: Hyperparameter = None,
    max_cz: int | None = None,
    seed: int = 0,
    strict: bool = False,
) -> ReadoutCircuit | None:
    """Find one hardware-tailored circuit that turns commuting Pauli words into Z-words.

    Args:
        paulis: Pauli strings, ``PauliWord`` objects, operators that are one word each, or a
            ``PauliTable``.
        connectivity: As for ``group_terms``, like ``solver``, ``subgraphs``, ``cutoff``,
            ``max_cz`` and ``seed``.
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
    options = SearchOptions(
        solver=solver, subgraphs=subgraphs, cutoff=cutoff, max_cz=max_cz, seed=seed
    )
    given = as_table(paulis)
    words = given.on_wires(sorted_wires(given.support()))
    pairs = index_pairs(resolve_connectivity(connectivity, words.wires).edges, words.wires)
    if not words.wires:
        return ReadoutCircuit()
    qubits, basis = len(words.wires), _commuting_basis(words)
    problem = Problem(
        basis.letters(),
        pairs,
        max_cz=len(pairs) if max_cz is None else min(int(max_cz), len(pairs)),
        subgraphs=options.subgraphs_for(qubits),
        cutoff=options.cutoff_for(qubits),
        seed=options.seed,
    )
    solution, conclusive = SOLVER_BY_NAME[solver](problem)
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

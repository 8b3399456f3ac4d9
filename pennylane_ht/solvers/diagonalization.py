"""The entry point that finds one circuit for a set of commuting words."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pennylane_ht.core.aliases import ConnectivityLike, WordsLike
from pennylane_ht.core.chips import resolve_connectivity
from pennylane_ht.core.circuit import ReadoutCircuit, circuit_from_arrays, signed_supports
from pennylane_ht.core.connectivity import index_pairs, sorted_wires
from pennylane_ht.core.options import Hyperparameter, SearchOptions, SolverName
from pennylane_ht.core.paulis import PauliTable, as_table, generators
from pennylane_ht.solvers.interface import CircuitProblem
from pennylane_ht.solvers.registry import SOLVER_BY_NAME

_EXHAUSTIVE = ("exhaustive-algebraic", "brute-force")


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
    solution, conclusive = SOLVER_BY_NAME[options.solver](problem)
    if solution is None and not conclusive and options.solver in _EXHAUSTIVE:
        with suppress(ValueError):  # The whole search may be beyond the solver's limit.
            whole = replace(problem, subgraphs=None, cutoff=None)
            solution, conclusive = SOLVER_BY_NAME[options.solver](whole)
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

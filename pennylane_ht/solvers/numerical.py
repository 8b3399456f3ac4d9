"""The paper's two numerical solvers, which state Eq. (6) as an integer program.

The naive solver has a variable for each entry of the layer and for each edge, and minimises the
number of CZs. The informed solver fixes the template, and looks in the null space of M for a point
lambda with lambda^T Q_i lambda = 1 (mod 2) at every qubit.

Source: Miller et al., arXiv:2203.03646, "Reformulation as an Optimization Problem". The paper's
programs are quadratic. Here their products are linearised, so that SciPy can solve them.
"""

import numpy as np

from pennylane_ht.core.circuit import IMAGE
from pennylane_ht.core.jit import Array
from pennylane_ht.core.paulis import X, Z
from pennylane_ht.solvers.algebraic.null_space import null_space
from pennylane_ht.solvers.components import (
    LayerSolver,
    as_letters,
    first_solution,
    independent_words,
    largest_component,
)
from pennylane_ht.solvers.integer_program import IntegerProgram
from pennylane_ht.solvers.interface import CircuitProblem, Outcome, Solution
from pennylane_ht.solvers.templates import (
    are_all_templates,
    count_templates,
    templates_for,
)

# Past these limits, a search would take hours.
MAX_INFORMED_QUBITS = 64
MAX_INFORMED_SUBGRAPHS = 1 << 15
MAX_NAIVE_QUBITS = 32
MAX_NAIVE_SURPLUS_EDGES = 14  # Cycles make the program hard, far more than qubits do.

# The Clifford that sends X and Z to two given letters.
_CLIFFORD_WITH_IMAGES = np.zeros((4, 4), np.uint8)
_CLIFFORD_WITH_IMAGES[IMAGE[:, X], IMAGE[:, Z]] = range(6)


def informed_numerical(problem: CircuitProblem) -> Outcome:
    """Solve one program for each template: all of them, or ``subgraphs`` random ones."""
    templates, solve_layer = informed_search(problem)
    solution = first_solution(problem, templates, solve_layer)
    tried_all = are_all_templates(templates, problem)
    return Outcome(solution, solution is not None or tried_all)


def informed_search(problem: CircuitProblem) -> tuple[Array, LayerSolver]:
    """The templates of ``informed_numerical``, and its solver for one component."""
    edges, qubits = len(problem.pairs), largest_component(problem.pairs, problem.max_cz)
    if qubits > MAX_INFORMED_QUBITS:
        raise ValueError(
            f"{qubits} connected qubits are beyond the informed numerical solver's limit of "
            f"{MAX_INFORMED_QUBITS}; set max_cz, or use solver='auto'"
        )
    total = count_templates(edges, problem.max_cz)
    if min(total, problem.subgraphs or total) > MAX_INFORMED_SUBGRAPHS:
        raise ValueError(
            f"this search over {edges} edges is beyond the informed numerical solver's limit of "
            f"{MAX_INFORMED_SUBGRAPHS:,} subgraphs; lower subgraphs or max_cz, or use solver='auto'"
        )
    return templates_for(problem, None), informed_layer


def informed_layer(letters: Array, pairs: Array) -> Array | None:
    """Find a point λ of the null space on every quadric of Eq. (7).

    Q_i stays factored as in Eq. (13). With the four parities λ·x_i, λ·z_i, λ·w_i and λ·y_i as
    variables, a qubit needs two products in position of d².
    """
    vectors = null_space(letters, pairs)
    x, z, w, y = vectors.transpose(1, 0, 2)
    quadrics = x[:, :, None] & z[:, None] ^ w[:, :, None] & y[:, None]
    as_forms = np.triu(quadrics) ^ np.triu(quadrics.transpose(0, 2, 1), 1)
    if not as_forms.any(axis=(1, 2)).all():
        return None
    program = IntegerProgram()
    point = program.variables(vectors.shape[2])
    entries = program.layer(len(vectors))
    for entry, vector in zip(entries.ravel(), vectors.reshape(entries.size, -1), strict=True):
        program.require_even([entry, *point[vector != 0]])
    values = program.solve()
    return None if values is None else _cliffords(values[entries])


def naive_numerical(problem: CircuitProblem) -> Outcome:
    """Solve Eq. (6) for the layer and the template at once, with the fewest CZs."""
    check_naive_size(problem)
    qubits = problem.letters.shape[1]
    program = IntegerProgram()
    entries = program.layer(qubits)
    xx, zz, xz, zx = entries.T
    gammas = program.variables(len(problem.pairs))
    program.require(gammas, 1, 0, problem.max_cz)
    # For each qubit, the summands of its row of Eq. (6): (source qubit, factor of r, factor of s).
    summands = [[(qubit, zx[qubit], zz[qubit])] for qubit in range(qubits)]
    for gamma, pair in zip(gammas, problem.pairs.tolist(), strict=True):
        for own, other in (pair, pair[::-1]):
            products = program.product(gamma, xx[other]), program.product(gamma, xz[other])
            summands[own].append((other, *products))
    for word in as_letters(independent_words(problem.letters), range(qubits)):
        for row in summands:
            program.require_even(
                [of_r for source, of_r, _ in row if word[source] & X]
                + [of_s for source, _, of_s in row if word[source] & Z]
            )
    values = program.solve(minimise=gammas)
    if values is None:
        return Outcome(None)
    return Outcome(Solution(_cliffords(values[entries]), problem.pairs[values[gammas] == 1]))


def check_naive_size(problem: CircuitProblem) -> None:
    """Refuse a program too large to finish."""
    qubits, edges = problem.letters.shape[1], len(problem.pairs)
    if qubits > MAX_NAIVE_QUBITS or edges > qubits + MAX_NAIVE_SURPLUS_EDGES:
        raise ValueError(
            f"{qubits} qubits with {edges} edges are beyond the naive numerical solver's limit of "
            f"{MAX_NAIVE_QUBITS} qubits and {MAX_NAIVE_SURPLUS_EDGES} more edges than qubits; "
            "use solver='auto'"
        )


def _cliffords(entries: Array) -> Array:
    xx, zz, xz, zx = entries.T
    return _CLIFFORD_WITH_IMAGES[xx | zx << 1, xz | zz << 1]

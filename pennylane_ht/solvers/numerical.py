"""The paper's two numerical solvers, which state Eq. (6) as an integer program.

The naive solver has a variable for each entry of the layer and for each edge, and minimises the
number of CZs. The informed solver fixes the template, and looks in the null space of M for a point
lambda with lambda^T Q_i lambda = 1 (mod 2) at every qubit.

Source: Miller et al., arXiv:2203.03646, "Reformulation as an Optimization Problem". The paper's
programs are quadratic. Here their products are linearised, so that SciPy's HiGHS can solve them.

A parity, sum of bits = 0 (mod 2), becomes sum of bits = 2 k with an integer slack variable k. A
product p = a b becomes p <= a, p <= b and p >= a + b - 1.
"""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from pennylane_ht.core.circuit import CLIFFORD_SENDING
from pennylane_ht.core.jit import Array
from pennylane_ht.core.paulis import X, Z
from pennylane_ht.solvers.algebraic import null_space
from pennylane_ht.solvers.components import (
    LayerSolver,
    as_letters,
    first_solution,
    independent_words,
    largest_component,
)
from pennylane_ht.solvers.problem import (
    CircuitProblem,
    Outcome,
    Solution,
    are_all_templates,
    count_templates,
    templates_for,
)

# Past these limits, a search would take hours.
MAX_INFORMED_QUBITS = 64
MAX_INFORMED_SUBGRAPHS = 1 << 15
MAX_NAIVE_QUBITS = 32
MAX_NAIVE_SURPLUS_EDGES = 14  # Cycles make the program hard, far more than qubits do.

_OPTIMAL, _INFEASIBLE = 0, 2  # These are status codes of ``milp``.


def informed_numerical(problem: CircuitProblem) -> Outcome:
    """Solve one program for each template: all of them, or ``subgraphs`` random ones."""
    templates, solve_layer = informed_search(problem)
    solution = first_solution(problem, templates, solve_layer)
    tried_all = are_all_templates(templates, problem)
    return Outcome(solution, solution is not None or tried_all)


def informed_search(problem: CircuitProblem) -> tuple[Array, LayerSolver]:
    """The templates of ``informed_numerical``, and its solver for one component."""
    edges, qubits = len(problem.pairs), largest_component(problem)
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
    variables, a qubit needs two products in place of d².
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
    return CLIFFORD_SENDING[zz | zx << 1, xz | xx << 1]


class IntegerProgram:
    """An integer linear program under construction. Variables are column numbers."""

    def __init__(self) -> None:
        self._largest: list[int] = []
        self._rows: list[tuple[Sequence[int] | Array, Sequence[int] | int]] = []
        self._ranges: list[tuple[int, int]] = []

    def variables(self, count: int, largest: int = 1) -> Array:
        """New variables from 0 to ``largest``."""
        self._largest += [largest] * count
        return np.arange(len(self._largest) - count, len(self._largest))

    def require(
        self, variables: Sequence[int] | Array, factors: Sequence[int] | int, low: int, high: int
    ) -> None:
        """Keep a weighted sum of distinct variables within a range."""
        self._rows.append((variables, factors))
        self._ranges.append((low, high))

    def require_even(self, bits: Sequence[int]) -> None:
        """Make a sum of bits vanish modulo 2, through an integer slack variable."""
        (slack,) = self.variables(1, len(bits) // 2)
        self.require([*bits, slack], [1] * len(bits) + [-2], 0, 0)

    def product(self, first: int, second: int) -> int:
        """A bit that equals the product of two others."""
        (both,) = self.variables(1)
        self.require([first, both], [1, -1], 0, 1)
        self.require([second, both], [1, -1], 0, 1)
        self.require([first, second, both], [1, 1, -1], 0, 1)
        return int(both)

    def layer(self, qubits: int) -> Array:
        """For each qubit the bits a^xx, a^zz, a^xz and a^zx, with the determinant of Eq. (11)."""
        entries = self.variables(4 * qubits).reshape(qubits, 4)
        for xx, zz, xz, zx in entries:
            self.require([self.product(xx, zz), self.product(xz, zx)], 1, 1, 1)
        return entries

    def solve(self, minimise: Sequence[int] | Array = ()) -> Array | None:
        """Values with the least sum over ``minimise``, or None if there are none."""
        matrix = np.zeros((len(self._rows), len(self._largest)))
        for row, (variables, factors) in zip(matrix, self._rows, strict=True):
            row[variables] = factors
        cost = np.zeros(len(self._largest))
        cost[list(minimise)] = 1
        result = milp(
            cost,
            integrality=np.ones_like(cost),
            bounds=Bounds(0, self._largest),
            constraints=LinearConstraint(matrix, *np.transpose(self._ranges)),
        )
        if result.status not in (_OPTIMAL, _INFEASIBLE):
            raise RuntimeError(f"the integer program was not solved: {result.message}")
        return np.rint(result.x).astype(np.int64) if result.status == _OPTIMAL else None

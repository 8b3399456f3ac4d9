"""Giving each group a circuit with as few CZs as can be found.

The groups do not change, so neither does R-hat, but each CZ that goes takes its noise with it. By
default, the propagation solver's branch and bound finds the minimum. If one of the paper's solvers
was asked for, that solver tries sparser templates instead.
"""

import numpy as np

from pennylane_ht.core.circuit import HADAMARD
from pennylane_ht.core.jit import Array
from pennylane_ht.core.options import ALGEBRAIC_SOLVERS
from pennylane_ht.grouping.grouping_problem import Assignment, GroupingProblem
from pennylane_ht.grouping.tasks import Report
from pennylane_ht.solvers.arc_consistency import MAX_DEGREE, max_degree
from pennylane_ht.solvers.diagonalization import FixedTemplateSolver
from pennylane_ht.solvers.problem import Solution, all_templates, count_templates
from pennylane_ht.solvers.propagation import Propagator

_NODES = 200  # One node is exact on a forest. With cycles, few groups need more than a handful.
_AFFORDABLE_TEMPLATES = 256  # The algebraic solver tries this many in about a millisecond.


class CzReducer:
    """Finds circuits with fewer CZs for the groups of one problem. Each thread needs its own."""

    def __init__(self, problem: GroupingProblem) -> None:
        self._problem, self._letters = problem, problem.words.letters()
        self._subsampled = max_degree(problem.qubits, problem.pairs) > MAX_DEGREE
        self._solver = (
            FixedTemplateSolver(problem.options.solver, problem.for_solver())
            if problem.options.names_paper_solver
            else Propagator(problem.qubits, problem.pairs, problem.errors)
        )

    def reduce(self, members: Array, circuit: Solution) -> Solution:
        """A circuit for the same words with the fewest CZs found, and no needless gate."""
        problem, letters = self._problem, self._letters[members]
        if isinstance(self._solver, Propagator):
            found = self._by_propagation(self._solver, letters, circuit)
        else:
            found = self._on_sparser_templates(self._solver, letters, circuit)
        noisier = problem.noise_factor(found) > problem.noise_factor(circuit)
        return circuit if noisier else found

    def _by_propagation(self, solver: Propagator, letters: Array, circuit: Solution) -> Solution:
        edges = np.arange(len(self._problem.pairs))
        if self._subsampled:  # Not all edges fit, so the circuit's own come first.
            inside = self._edges_inside(letters)
            unused = self._problem.template_of(circuit)[inside] == 0
            edges = inside[np.argsort(unused, kind="stable")]
        return solver.solve(letters, edges, len(circuit.pairs), _NODES).solution or circuit

    def _on_sparser_templates(
        self, solver: FixedTemplateSolver, letters: Array, circuit: Solution
    ) -> Solution:
        acted_on = np.logical_or.reduce(letters)
        layer = np.where(acted_on, circuit.layer, HADAMARD).astype(np.uint8)
        best = Solution(layer, circuit.pairs[acted_on[circuit.pairs].all(axis=1)])
        while len(best.pairs):
            found = solver.solve(letters, self._sparser_templates(letters, best))
            if found is None:
                break
            best = found
        return best

    def _sparser_templates(self, letters: Array, circuit: Solution) -> Array:
        """All templates with fewer CZs if that is cheap, or else the circuit's less one edge."""
        problem, fewer = self._problem, len(circuit.pairs) - 1
        inside = self._edges_inside(letters)
        cheap = count_templates(len(inside), fewer) <= _AFFORDABLE_TEMPLATES
        if cheap and problem.options.solver in ALGEBRAIC_SOLVERS:
            edges, rows = inside, all_templates(len(inside), fewer)
        else:
            edges, rows = problem.edge_numbers(circuit.pairs), 1 - np.eye(fewer + 1, dtype=np.uint8)
        templates = np.zeros((len(rows), len(problem.pairs)), np.uint8)
        templates[:, edges] = rows
        return templates

    def _edges_inside(self, letters: Array) -> Array:
        """The edges between qubits on which some word acts. No other edge is ever needed."""
        return np.flatnonzero(np.logical_or.reduce(letters)[self._problem.pairs].all(axis=1))


def with_fewest_cz(problem: GroupingProblem, assignment: Assignment, report: Report) -> Assignment:
    """The same groups, each with the circuit of the fewest CZs found."""
    reducer, circuits = CzReducer(problem), []
    for members, circuit in zip(assignment.members(), assignment.circuits, strict=True):
        circuits.append(reducer.reduce(members, circuit))
        report(len(circuits) / len(assignment.circuits))
    return Assignment(assignment.labels, circuits)

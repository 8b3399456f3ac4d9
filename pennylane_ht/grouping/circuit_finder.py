"""Circuits for single groups: growing a new one, and giving one as few CZs as can be found.

A plan's column generation ranks the words itself, and asks for further circuits. They come from
the solver that the options name. The brute-force and numerical solvers are too slow to search
thousands of groups, so the algebraic solver chooses the words and the template for them, and they
solve for the circuit.

Removing CZs leaves the groups as they are, and so R-hat too, but lowers the noise. By default, the
propagation solver's branch and bound finds the minimum. If one of the paper's solvers was asked
for, that solver tries sparser templates instead.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from pennylane_ht.core.circuit import HADAMARD, ReadoutCircuit, arrays_of, circuit_from_arrays
from pennylane_ht.core.connectivity import Connectivity
from pennylane_ht.core.jit import Array
from pennylane_ht.core.options import ALGEBRAIC_SOLVERS, SearchOptions
from pennylane_ht.core.paulis import PauliTable
from pennylane_ht.grouping.problem import BETTER, Assignment, GroupingProblem
from pennylane_ht.grouping.search.grouper import Grouper
from pennylane_ht.grouping.search.workspace import COMMUTATION, PROPAGATION, TEMPLATE
from pennylane_ht.grouping.tasks import Report
from pennylane_ht.solvers.algebraic import DEFAULT_CUTOFF, cutoff_for
from pennylane_ht.solvers.arc_consistency import MAX_DEGREE, max_degree
from pennylane_ht.solvers.diagonalization import FixedTemplateSolver
from pennylane_ht.solvers.problem import Solution, all_templates, count_templates
from pennylane_ht.solvers.propagation import Propagator

_BATCH = 24  # This many templates repay the overhead of one call of the kernel.
_MOST_TEMPLATES = 4 * _BATCH  # This many give a plan as good as propagation's on LiH.
_REMEMBERED = 64  # Winners, from which half of each first batch is drawn.
_CHANGES = 0.7  # The mean number of edges that change, besides the one that always does.

_NODES = 200  # One node is exact on a forest. With cycles, few groups need more than a handful.
_AFFORDABLE_TEMPLATES = 256  # The algebraic solver tries this many in about a millisecond.


class Proposal(NamedTuple):
    """Some words, a first circuit for them, and the factor by which its CZs raise their cost."""

    members: Array
    circuit: ReadoutCircuit
    noise_factor: float


class CircuitFinder:
    """Grows circuits for one table of words on one device. Each thread needs its own."""

    def __init__(
        self, words: PauliTable, connectivity: Connectivity, options: SearchOptions
    ) -> None:
        self._wires = words.wires
        problem = GroupingProblem.on_device(words, np.ones(len(words)), connectivity, options)
        self._problem, self._letters = problem, words.letters()
        self._climber: TemplateClimber | None = None
        self._slow_solver: FixedTemplateSolver | None = None
        if options.names_paper_solver:
            cutoff = DEFAULT_CUTOFF
            if options.solver in ALGEBRAIC_SOLVERS:
                cutoff = cutoff_for(problem.for_solver(), options.solver)
            else:
                self._slow_solver = FixedTemplateSolver(options.solver, problem.for_solver())
            self._grouper = Grouper(problem, TEMPLATE, cutoff)
            self._climber = TemplateClimber(problem, self._grouper)
        else:
            self._grouper = Grouper(problem, COMMUTATION if problem.unconstrained else PROPAGATION)
        self._grouper.reseed(options.seed)
        self._reducer = CzReducer(problem)
        self._gains = np.empty(len(words))
        self._gain_by_rank = 1 / np.arange(1, len(words) + 1)

    def propose(self, order: Array) -> Proposal:
        """Walk all the words in this order, keeping each for which a circuit still exists."""
        self._gains[order] = self._gain_by_rank
        self._grouper.set_gains(self._gains)
        if self._climber is None:
            _, members, solution = self._grouper.propose(order, self._grouper.fewest_attempts)
        else:
            members, solution = self._climber.propose(order)
        if self._slow_solver is not None:
            members, solution = self._solved_by(self._slow_solver, members, solution)
        circuit = circuit_from_arrays(self._wires, *solution)
        return Proposal(np.sort(members), circuit, self._problem.noise_factor(solution))

    def minimize_cz(self, proposal: Proposal) -> ReadoutCircuit:
        """The circuit with the fewest CZs found for a proposal's words."""
        first = Solution(*arrays_of(proposal.circuit, self._wires))
        return circuit_from_arrays(self._wires, *self._reducer.reduce(proposal.members, first))

    def _solved_by(
        self, solver: FixedTemplateSolver, members: Array, proposed: Solution
    ) -> tuple[Array, Solution]:
        """Solve again on a proposed circuit's template, with fewer words if the solver fails."""
        template = self._problem.template_of(proposed)
        templates = np.array([template, 0 * template])  # The empty one reads any single word.
        while (solution := solver.solve(self._letters[members], templates)) is None:
            members = members[: len(members) // 2]
        return members, solution


class TemplateClimber:
    """Hill climbing over templates, to find one group on a grouper whose gains the caller sets.

    A plan asks for thousands of circuits, which is too many to try all of Algorithm 1's templates
    for each. So a first batch holds the empty template, earlier winners, and random templates
    inside the leading term's support. Each later batch adds or removes a few edges of the best
    template so far.
    """

    def __init__(self, problem: GroupingProblem, grouper: Grouper) -> None:
        self._problem, self._grouper, self._letters = problem, grouper, problem.words.letters()
        self._rng = np.random.default_rng(problem.options.seed)
        subgraphs = problem.options.subgraphs_for(problem.qubits) or _MOST_TEMPLATES
        self._count = min(subgraphs, _MOST_TEMPLATES) if len(problem.pairs) else 1
        self._winners = deque([np.zeros(len(problem.pairs), np.uint8)], _REMEMBERED)

    def propose(self, order: Array) -> tuple[Array, Solution]:
        """The words and the circuit of the best group found when words are tried in this order."""
        first = self._first_batch(self._letters[order[0]])[: self._count]
        value, members, circuit = self._grouper.propose(order, templates=first)
        for tried in range(_BATCH, self._count, _BATCH):
            nearby = self._near(self._problem.template_of(circuit))[: self._count - tried]
            found = self._grouper.propose(order, templates=nearby)
            if found[0] > value * BETTER:
                value, members, circuit = found
        self._winners.append(self._problem.template_of(circuit))
        return members, circuit

    def _first_batch(self, leader: Array) -> Array:
        rng, pairs = self._rng, self._problem.pairs
        inside = leader[pairs].all(axis=1)
        # As when templates are sampled, dense graphs get a mean degree of about 2 at most.
        most = min(1.0, np.count_nonzero(leader) / max(inside.sum(), 1))
        templates = inside & (rng.random((_BATCH, len(pairs))) < most * rng.random((_BATCH, 1)))
        for row, winner in enumerate(rng.permutation(len(self._winners))[: _BATCH // 2]):
            templates[2 * row + 1] = self._winners[winner]
        templates[0] = False
        return self._within_max_cz(templates)

    def _near(self, template: Array) -> Array:
        edges = len(template)
        changes = self._rng.random((_BATCH, edges)) < _CHANGES / edges
        changes[np.arange(_BATCH), np.resize(self._rng.permutation(edges), _BATCH)] = True
        return self._within_max_cz(changes ^ (template != 0))

    def _within_max_cz(self, templates: Array) -> Array:
        for row in np.flatnonzero(templates.sum(axis=1) > self._problem.max_cz):
            used = self._rng.permutation(np.flatnonzero(templates[row]))
            templates[row, used[self._problem.max_cz :]] = False
        return templates.astype(np.uint8)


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
        return problem.templates_on(edges, rows)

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

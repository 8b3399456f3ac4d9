"""Single circuits on request, for callers that rank the words themselves.

A plan's column generation uses this to find further circuits. They come from the solver that the
options name. The brute-force and numerical solvers are too slow to search thousands of groups, so
the algebraic solver chooses the words and the template for them, and they solve for the circuit.
"""

from typing import NamedTuple

import numpy as np

from pennylane_ht.core.circuit import ReadoutCircuit, arrays_of, circuit_from_arrays
from pennylane_ht.core.connectivity import Connectivity
from pennylane_ht.core.jit import Array
from pennylane_ht.core.options import ALGEBRAIC_SOLVERS, SearchOptions
from pennylane_ht.core.paulis import PauliTable
from pennylane_ht.grouping.grouping_problem import GroupingProblem
from pennylane_ht.grouping.paper.template_climbing import TemplateClimber
from pennylane_ht.grouping.search.cz_reduction import CzReducer
from pennylane_ht.grouping.search.grouper import Grouper
from pennylane_ht.grouping.search.workspace import COMMUTATION, PROPAGATION, TEMPLATE
from pennylane_ht.solvers.algebraic import DEFAULT_CUTOFF, cutoff_for
from pennylane_ht.solvers.diagonalization import FixedTemplateSolver
from pennylane_ht.solvers.problem import Solution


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
                exhaustive = options.solver == "exhaustive-algebraic"
                cutoff = cutoff_for(problem.for_solver(), exhaustive=exhaustive)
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
        self, solver: FixedTemplateSolver, members: Array, model: Solution
    ) -> tuple[Array, Solution]:
        """A solver's own circuit on a model's template. One that samples may need fewer words."""
        template = self._problem.template_of(model)
        templates = np.array([template, 0 * template])  # The empty one reads any single word.
        while (solution := solver.solve(self._letters[members], templates)) is None:
            members = members[: len(members) // 2]
        return members, solution

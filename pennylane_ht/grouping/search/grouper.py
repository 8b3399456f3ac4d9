"""The interface through which Python code runs the grouping kernels."""

import numpy as np

from pennylane_ht.core.jit import Array
from pennylane_ht.core.paulis import pack_bits
from pennylane_ht.grouping.problem import NO_PAIRS, Assignment, GroupingProblem
from pennylane_ht.grouping.search.moves import new_partition, run_steps
from pennylane_ht.grouping.search.workspace import (
    COMMUTATION,
    OPEN,
    SUM,
    TEMPLATE,
    GroupRules,
    new_search_state,
    new_term_arrays,
)
from pennylane_ht.solvers.algebraic import DEFAULT_CUTOFF
from pennylane_ht.solvers.arc_consistency import MAX_DEGREE, max_degree
from pennylane_ht.solvers.graph_form import graph_form
from pennylane_ht.solvers.problem import Solution

# The algebraic solver gets this share of the attempts. It must guess a template, so it wins less
# often than propagation does. Above degree 4 it alone can use all edges at a qubit, and gets more.
_ALGEBRAIC_SHARE, _HIGH_DEGREE_FACTOR = 0.15, 3
_ATTEMPTS_FOR_A_CHOICE = 4  # One greedy attempt, one with no edges, and two that vary the edges.
_NO_LEADERS = np.zeros(0, np.int64)


class Grouper:
    """Builds and improves one grouping of a problem, or proposes single groups. For one thread.

    Args:
        problem: The words and the device.
        test: What lets a word join a group. ``COMMUTATION`` needs an all-to-all device.
        cutoff: For the algebraic solver, in place of the problem's.
    """

    def __init__(self, problem: GroupingProblem, test: int, cutoff: int | None = None) -> None:
        self._problem = problem
        pairs, errors = (
            (NO_PAIRS, np.zeros(0)) if test == COMMUTATION else (problem.pairs, problem.errors)
        )
        if cutoff is None:
            cutoff = problem.options.cutoff_for(problem.qubits)
        terms = new_term_arrays(problem.words, problem.weights)
        self._state = new_search_state(
            terms, pairs, errors, DEFAULT_CUTOFF if cutoff is None else cutoff
        )
        self._partition = new_partition(terms, len(pairs))
        algebraic = problem.options.solver != "propagation" and len(pairs) > 0
        subsampled = max_degree(problem.qubits, pairs) > MAX_DEGREE
        share = _ALGEBRAIC_SHARE * (_HIGH_DEGREE_FACTOR if subsampled else 1)
        self._rules = GroupRules(
            test=test,
            template_share=share if algebraic else 0.0,
            max_cz=min(problem.max_cz, len(pairs)),
            penalty=problem.penalty,
            subsampled=subsampled,
        )

    @property
    def fewest_attempts(self) -> int:
        """The attempts that one pass needs to see a real choice of edges."""
        return _ATTEMPTS_FOR_A_CHOICE if self._rules.subsampled or self._rules.penalty else 1

    def reseed(self, *seed: int) -> None:
        """Restart the random numbers."""
        self._state.work.random[:] = np.random.SeedSequence(seed).generate_state(1, np.uint64)

    def add_groups(self, count: int, attempts: int) -> int:
        """Add up to ``count`` groups for the heaviest ungrouped words; return how many."""
        rules = self._rules._replace(attempts=attempts)
        return run_steps(self._state, rules, self._partition, 0, count, _NO_LEADERS)[0]

    def make_moves(self, count: int, rng: np.random.Generator) -> None:
        """Try to improve a complete grouping, most often where most of its cost lies."""
        partition, weights = self._partition, self._problem.weights
        squared_norms = np.bincount(partition.labels, weights)
        # The running sums lose the lightest terms, so they are replaced.
        partition.squared_norms[: len(squared_norms)] = squared_norms
        shares = np.cumsum(weights / np.sqrt(squared_norms[partition.labels]))
        leaders = np.searchsorted(shares, rng.random(count) * shares[-1])
        rules = self._rules._replace(attempts=self.fewest_attempts)
        run_steps(self._state, rules, partition, 0, 0, leaders)

    def share_grouped(self) -> float:
        """The share of the words that have a group."""
        ungrouped = int(np.bitwise_count(self._state.work.sets[OPEN]).sum())
        return 1 - ungrouped / len(self._problem.words)

    def group_costs(self) -> Array:
        """The cost of each group, largest first."""
        squared_norms = np.bincount(self._partition.labels, self._problem.weights)
        costs = np.sqrt(squared_norms) * self._partition.factors[: len(squared_norms)]
        return -np.sort(-costs[squared_norms > 0])

    def assignment(self) -> Assignment:
        """The complete grouping."""
        slots, labels = np.unique(self._partition.labels, return_inverse=True)
        layers, templates = self._partition.layers[slots], self._partition.templates[slots] > 0
        pairs = self._state.work.pairs
        assignment = Assignment(
            labels, [Solution(a, pairs[b]) for a, b in zip(layers, templates, strict=True)]
        )
        if self._rules.test != COMMUTATION:
            return assignment
        letters = self._state.terms.letters
        return Assignment(
            labels, [graph_form(letters[members]) for members in assignment.members()]
        )

    def set_open(self, mask: Array) -> None:
        """Choose the words that ``propose`` may take."""
        self._state.work.sets[OPEN] = pack_bits(mask)

    def set_gains(self, gains: Array) -> None:
        """Choose what each word is worth to ``propose``."""
        self._state.terms.gains[:] = gains

    def propose(
        self,
        first_terms: Array,
        attempts: int = 1,
        templates: Array | None = None,
        value: int = SUM,
    ) -> tuple[float, Array, Solution]:
        """The value, words and circuit of the best group that starts with some terms.

        With ``templates``, the algebraic solver tries each of them once. The group is empty if the
        first term fits none.
        """
        state, rules = self._state, self._rules._replace(attempts=attempts, value=value)
        work = state.work
        if templates is not None:
            state = state._replace(work=work._replace(templates=templates))
            rules = rules._replace(test=TEMPLATE, attempts=len(templates))
        work.first_terms[: len(first_terms)] = first_terms
        size, worth = run_steps(state, rules, self._partition, len(first_terms), 0, _NO_LEADERS)
        members = work.members[1, :size].copy()
        if rules.test == COMMUTATION:
            return worth, members, graph_form(state.terms.letters[members])
        return worth, members, Solution(work.layer.copy(), work.pairs[work.template[1] > 0])

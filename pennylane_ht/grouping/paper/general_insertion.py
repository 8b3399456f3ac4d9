"""The paper's Algorithm 1 in plain Python, for the brute-force and numerical solvers.

``algebraic_insertion`` states the algorithm. These solvers are too slow to gain from its kernels.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pennylane_ht.core.jit import Array
from pennylane_ht.grouping.grouping_problem import Assignment, GroupingProblem
from pennylane_ht.grouping.tasks import Report
from pennylane_ht.solvers.components import (
    Basis,
    ComponentSolver,
    TemplateSet,
    as_integers,
    as_letters,
    commutes_with_all,
    stabilizers,
    with_word,
)
from pennylane_ht.solvers.diagonalization import COMPONENT_SEARCHES
from pennylane_ht.solvers.numerical import check_naive_size, naive_numerical
from pennylane_ht.solvers.problem import CircuitProblem, Solution


def insertion_groups(problem: GroupingProblem, report: Report) -> Assignment:
    """For the heaviest ungrouped word, grow a set on each template and keep the best; repeat."""
    empty_sets = _set_maker(problem)
    words, labels = as_integers(problem.words.letters()), np.full(len(problem.words), -1)
    circuits: list[Solution] = []
    while remaining := np.flatnonzero(labels < 0).tolist():
        leader = [words[remaining[0]]]
        candidates = [index for index in remaining if commutes_with_all(words[index], leader)]
        members, circuit = _best_set(
            problem,
            empty_sets(),
            [words[index] for index in candidates],
            problem.weights[candidates],
            partial(report, 1 - len(remaining) / len(words)),
        )
        labels[np.take(candidates, members)] = len(circuits)
        circuits.append(circuit)
    return Assignment(labels, circuits)


class _FreeTemplateSet:
    """A growing set for the naive solver, which chooses the template itself."""

    def __init__(self, problem: CircuitProblem) -> None:
        self._problem, self._qubits = problem, range(problem.letters.shape[1])
        self._basis: Basis = ()
        self._refused: list[int] = []
        self._solution: Solution | None = None

    def add(self, word: int) -> bool:
        """Take in the word if a circuit still exists."""
        if not commutes_with_all(word, self._basis):
            return False
        basis = with_word(self._basis, word)
        if self._solution is None or not commutes_with_all(
            word, stabilizers(self._qubits, *self._solution)
        ):
            # A circuit that reads a set reads its products, so none may be a refused word.
            if any(with_word(basis, refused) is basis for refused in self._refused):
                return False
            problem = replace(self._problem, letters=as_letters(basis, self._qubits))
            if (solution := naive_numerical(problem).solution) is None:
                self._refused.append(word)
                return False
            self._solution = solution
        self._basis = basis
        return True

    def solution(self) -> Solution:
        """The circuit with the fewest CZs for the words so far."""
        assert self._solution is not None
        return self._solution


_GrowingSet = TemplateSet | _FreeTemplateSet


def _set_maker(problem: GroupingProblem) -> Callable[[], Iterator[_GrowingSet]]:
    """Check the solver's limits, and give a function that starts a set for each template."""
    settings = problem.for_solver()
    if problem.options.solver == "naive-numerical":
        check_naive_size(settings)
        # This solver grows a single set. Where sets are to be compared, one with no CZ competes.
        compared = problem.penalty or problem.options.value == "size"
        limits = [0, settings.max_cz] if compared else [settings.max_cz]
        return lambda: (_FreeTemplateSet(replace(settings, max_cz=limit)) for limit in limits)
    templates, solve_layer = COMPONENT_SEARCHES[problem.options.solver](settings)
    shared = ComponentSolver(problem.qubits, solve_layer)
    return lambda: (TemplateSet(shared, problem.pairs[template != 0]) for template in templates)


def _best_set(
    problem: GroupingProblem,
    empty_sets: Iterator[_GrowingSet],
    words: Sequence[int],
    weights: Array,
    allow_interrupt: Callable[[], None],
) -> tuple[list[int], Solution]:
    """Grow each set from the first word. Of equal values the first, with fewer CZs, wins."""
    weighted = problem.options.value == "weighted"
    clashing: dict[int, int] = {}
    best_value, best = -1.0, None

    def value_of(members: list[int]) -> float:
        return len(members) * (float(weights[members].sum()) if weighted else 1.0)

    for growing in empty_sets:
        allow_interrupt()
        if not growing.add(words[0]):
            continue
        members, waiting = [0], list(range(len(words) - 1, 0, -1))
        # Stop as soon as even all the waiting words could not beat the best set.
        while waiting and value_of(members + waiting[::-1]) > best_value:
            allow_interrupt()
            if growing.add(words[index := waiting.pop()]):
                members.append(index)
                if index not in clashing:
                    clashing[index] = _clashes(words[index], words)
                waiting = [other for other in waiting if not clashing[index] >> other & 1]
        circuit = growing.solution()
        if (value := value_of(members) / problem.noise_factor(circuit) ** 2) > best_value:
            best_value, best = value, (members, circuit)
    assert best is not None  # The empty template reads any one word.
    return best


def _clashes(word: int, words: Sequence[int]) -> int:
    """Bit t says that word t anticommutes with this one."""
    return sum(1 << t for t, other in enumerate(words) if not commutes_with_all(word, [other]))

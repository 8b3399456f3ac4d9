"""The paper's Algorithms 1 and 2, which try a fixed list of templates for each group.

Algorithm 1 fixes a list of templates, which includes the empty one. It starts a set with the
heaviest ungrouped term on each template, and adds each further term for which the solver still
finds a Clifford layer. The set of the highest value, m * sum of c² or just its size m, becomes a
group, and the algorithm repeats.

Algorithm 2 is cheaper. Its templates use only edges inside the support of the leading term, and
every other qubit is measured in the basis that is most common there.

Both run on the algebraic solver's kernels. The brute-force and numerical solvers are too slow to
gain from those, so for them Algorithm 1 runs in plain Python.

The paper's algorithms make a single pass, and so do ``"fast"`` and ``"default"``. ``"fast"`` gives
the restricted solvers fewer templates. ``"thorough"`` adds passes with other random templates and
a slightly shuffled order of the terms, and the best pass wins.

Source: Miller et al., arXiv:2203.03646, Supplementary Material.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np

from pennylane_ht.core.jit import Array
from pennylane_ht.core.options import ALGEBRAIC_SOLVERS
from pennylane_ht.core.paulis import X, Y, Z
from pennylane_ht.grouping.problem import BETTER, Assignment, GroupingProblem
from pennylane_ht.grouping.search.grouper import Grouper
from pennylane_ht.grouping.search.workspace import SIZE, TEMPLATE, WEIGHTED
from pennylane_ht.grouping.tasks import Report, Task
from pennylane_ht.solvers.algebraic import cutoff_for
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
from pennylane_ht.solvers.problem import (
    DEFAULT_SUBGRAPHS,
    CircuitProblem,
    Solution,
    all_templates,
    sample_templates,
)

# Each step in effort is about a factor of ten in work, as in the default search.
_FAST_SUBGRAPHS = DEFAULT_SUBGRAPHS // 10
_THOROUGH_PASSES = 10
_SHUFFLE = 0.5  # The spread of the noise on log c², so that only terms of similar size swap.

_BATCH = 250  # Templates in one piece of work. Fixed, so that the thread count changes nothing.


def paper_tasks(problem: GroupingProblem) -> list[Task[Assignment]]:
    """One task for each pass. With ``"auto"``, the solver is the restricted algebraic one."""
    options = problem.options
    if options.solver == "auto":
        options = replace(options, solver="restricted-algebraic")
    if options.algorithm == 2 and options.solver not in ALGEBRAIC_SOLVERS:
        raise ValueError(f"algorithm=2 needs an algebraic solver, got {options.solver!r}")
    if options.effort == "fast" and options.solver.startswith("restricted"):
        options = replace(options, subgraphs=options.subgraphs or _FAST_SUBGRAPHS)
    passes = _THOROUGH_PASSES if options.effort == "thorough" else 1
    if passes > 1:  # The passes keep the workers busy, so none needs threads of its own.
        options = replace(options, workers=1)
    return [partial(_run_pass, replace(problem, options=options), n) for n in range(passes)]


def _run_pass(problem: GroupingProblem, number: int, report: Report) -> Assignment:
    search = _algebraic_groups if problem.options.solver in ALGEBRAIC_SOLVERS else insertion_groups
    if number == 0:
        return search(problem, report)
    rng = np.random.default_rng([problem.options.seed, number])
    order = np.argsort(-problem.weights * rng.lognormal(0, _SHUFFLE, len(problem.weights)))
    options = replace(problem.options, seed=int(rng.integers(1 << 62)))
    labels, circuits = search(replace(problem.of_words(order), options=options), report)
    return Assignment(labels[np.argsort(order)], circuits)


def _algebraic_groups(problem: GroupingProblem, report: Report) -> Assignment:
    """For the heaviest ungrouped word, grow a set on each template and keep the best; repeat."""
    options, letters = problem.options, problem.words.letters()
    exhaustive = options.solver == "exhaustive-algebraic"
    cutoff = cutoff_for(problem.for_solver(), options.solver)
    rng, value = np.random.default_rng(options.seed), SIZE if options.value == "size" else WEIGHTED
    own = threading.local()

    def templates_on(edges: Array) -> Array:
        count = options.subgraphs_for(problem.qubits) or (None if exhaustive else DEFAULT_SUBGRAPHS)
        if count is None:
            chosen = all_templates(len(edges), problem.max_cz)
        else:
            chosen = sample_templates(problem.pairs[edges], count, problem.max_cz, rng)
        return problem.templates_on(edges, chosen)

    def best_on(start: int) -> tuple[float, Array, Solution]:
        report(1 - ungrouped.mean())
        if not hasattr(own, "grouper"):
            own.grouper = Grouper(problem, TEMPLATE, cutoff)
        own.grouper.set_open(eligible)
        batch = templates[start : start + _BATCH]
        return own.grouper.propose(np.array([leader]), templates=batch, value=value)

    labels, circuits = np.zeros(len(letters), np.int64), list[Solution]()
    eligible = ungrouped = np.ones(len(letters), bool)
    if options.algorithm == 1:
        templates = templates_on(np.arange(len(problem.pairs)))
    with ThreadPoolExecutor(options.threads, "pennylane-ht") as threads:
        while ungrouped.any():
            leader = int(np.argmax(ungrouped))
            if options.algorithm == 2:
                templates = templates_on(np.flatnonzero(letters[leader][problem.pairs].all(axis=1)))
                eligible = _agreeing_outside(letters, ungrouped, letters[leader])
            best, *others = threads.map(best_on, range(0, len(templates), _BATCH))
            for other in others:
                best = other if other[0] > best[0] * BETTER else best
            labels[best[1]], ungrouped[best[1]] = len(circuits), False
            circuits.append(best[2])
    return Assignment(labels, circuits)


def _agreeing_outside(letters: Array, ungrouped: Array, leader: Array) -> Array:
    """Algorithm 2's candidates: outside the leader's support, they have the most common letters."""
    indices = np.flatnonzero(ungrouped)
    inside = letters[np.ix_(indices, np.flatnonzero(leader))]
    indices = indices[((inside != 0) & (inside != leader[leader != 0])).sum(axis=1) % 2 == 0]
    outside = letters[np.ix_(indices, np.flatnonzero(leader == 0))]
    codes = np.array([Z, X, Y], np.uint8)
    bases = codes[np.argmax([(outside == code).sum(axis=0) for code in codes], axis=0)]
    eligible = np.zeros_like(ungrouped)
    eligible[indices[((outside == 0) | (outside == bases)).all(axis=1)]] = True
    return eligible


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

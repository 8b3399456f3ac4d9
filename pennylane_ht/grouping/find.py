"""From an observable and a device to a grouping: which searches run, and which one wins.

A huge Hamiltonian is split into *shards*, which are bands of terms of similar weight. The work of
a pass grows with the square of the terms, so k shards need 1/k of it, and they run side by side.
Groups mostly hold terms of similar weight, so little is lost.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from typing import Unpack

import numpy as np

from pennylane_ht.core.aliases import ConnectivityLike, ObservableLike
from pennylane_ht.core.chips import resolve_connectivity
from pennylane_ht.core.circuit import (
    ReadoutCircuit,
    arrays_of,
    circuit_from_arrays,
    read_mask,
    restricted,
)
from pennylane_ht.core.connectivity import Connectivity
from pennylane_ht.core.jit import Array
from pennylane_ht.core.observable import PauliSum, as_pauli_sum
from pennylane_ht.core.options import SearchKeywords, SearchOptions
from pennylane_ht.core.paulis import PauliTable
from pennylane_ht.grouping.circuit_finder import with_fewest_cz
from pennylane_ht.grouping.grouping import Grouping, require_edges
from pennylane_ht.grouping.paper import paper_tasks
from pennylane_ht.grouping.problem import (
    BETTER,
    Assignment,
    GroupingProblem,
    as_grouping,
    weights_of,
)
from pennylane_ht.grouping.search.restarts import (
    restart_count,
    run_restart,
    trial,
    variants_of,
    wants_trial,
)
from pennylane_ht.grouping.sorted_insertion import sorted_insertion_groups
from pennylane_ht.grouping.tasks import Report, Task, part_of, run_tasks
from pennylane_ht.solvers.problem import Solution

_TIE_DIGITS = 9  # Weights that agree to this many digits differ only by rounding.

SHARD_TERMS = 1 << 17  # Up to here one pass takes seconds, so splitting would gain little.
# Dropping placed words costs more than reading them, so it is done rarely.
_GROUPS_PER_TABLE = 1000


def group_terms(
    observable: ObservableLike,
    connectivity: ConnectivityLike = "line",
    **search: Unpack[SearchKeywords],
) -> Grouping:
    """Partition an observable's terms into groups that each have a hardware-tailored circuit.

    The search raises R-hat (see ``Grouping.shot_reduction``), and never returns less than
    qubit-wise Sorted Insertion. The same input and ``seed`` give the same grouping.

    Args:
        observable: A PennyLane operator with a ``pauli_rep``, a ``PauliSentence``, an OpenFermion
            ``QubitOperator``, or a mapping from Pauli string (wire 0 first) to coefficient.
        connectivity: A name (``"line"``, ``"ring"``, ``"star"``, ``"all"``, ``"none"``,
            ``"square-lattice"``, ``"grid:2x3"`` or ``"heavy-hex:3x9"``), a list of wire pairs, a
            ``networkx.Graph``, a ``Connectivity``, or a device with a coupling map.
        **search: Any of the options below. One that the solver has no use for gets a warning.

    Keyword Args:
        effort: ``"fast"`` makes one pass. ``"default"`` scales its work to the problem, and stops
            early if it finds no gain. ``"thorough"`` spends about ten times the default's work.
        max_cz: The most CZs in one circuit.
        error_penalty: Multiplies a group's cost by ``exp(error_penalty * the sum of its CZs'
            error rates)``, which trades shots for less bias. The default is 0.
        guesses: ``ReadoutCircuit`` objects that take all terms which they read before the search.
        solver: ``"auto"`` (the default), ``"propagation"``, or one of the paper's:
            ``"restricted-algebraic"``, ``"exhaustive-algebraic"``, ``"brute-force"``,
            ``"restricted-brute-force"``, ``"informed-numerical"``, ``"naive-numerical"``.
            One of the paper's solvers, once named, makes every circuit.
        subgraphs: How many subgraphs of the device to try for each group: a number, or a function
            of the qubit count. For the paper's solvers these are random templates. For ``"auto"``
            and ``"propagation"`` they are attempts, each of which chooses its own subgraph.
        cutoff: On how many rank-2 quadrics of a component the algebraic solver branches (3 by
            default): a number, or a function of the qubit count. Brute force tries 6^cutoff layers.
        value: Which candidate group wins: ``"weighted"`` (the default) counts coefficients, and
            ``"size"`` counts terms, for fewer circuits.
        algorithm: 2 selects the paper's Algorithm 2 for an algebraic solver. The default is 1.
        seed: Fixes every random choice. The default is 0.
        workers: The number of threads; by default, one for each processor. With ``executor``, the
            most tasks that it is given at once.
        executor: A ``concurrent.futures`` executor for the restarts, passes and shards.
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


def find_grouping(terms: PauliSum, connectivity: Connectivity, options: SearchOptions) -> Grouping:
    """Group all terms. Those that one of ``options.guesses`` reads stay with that circuit."""
    require_edges(options.guesses, connectivity)
    options.require_within_max_cz(options.guesses, "guesses")
    weights = weights_of(terms.coefficients)
    assignment = _complete(terms.words, weights, options.guesses, connectivity, options)
    return as_grouping(terms.words, weights, assignment, connectivity)


def extend_grouping(
    grouping: Grouping, terms: PauliSum, connectivity: Connectivity, options: SearchOptions
) -> Grouping:
    """Add the words that a grouping lacks: to circuits that read them, else to new ones.

    The connectivity must hold the grouping's wires too. A few new words gain little from a long
    search, so the default effort makes a single pass.
    """
    missing = grouping.words.find(terms.words) < 0
    if not missing.any():
        return grouping
    new_words = terms.words.take(missing)
    words = grouping.words.joined(new_words)
    connectivity.require_wires(terms.wires)
    require_edges(options.guesses, connectivity)
    options.require_within_max_cz(options.guesses, "guesses")
    circuits = [restricted(c, words.wires) for c in (*grouping.circuits, *options.guesses)]
    quick = replace(options, effort="fast") if options.effort == "default" else options
    labels, found = _complete(
        new_words.on_wires(words.wires),
        weights_of(terms.coefficients[missing]),
        circuits,
        connectivity,
        quick,
    )
    circuits += [circuit_from_arrays(words.wires, *circuit) for circuit in found[len(circuits) :]]
    return Grouping(words, np.concatenate([grouping.labels, labels]), circuits, connectivity)


def _complete(
    words: PauliTable,
    weights: Array,
    circuits: Sequence[ReadoutCircuit],
    connectivity: Connectivity,
    options: SearchOptions,
) -> Assignment:
    """Give each word to the first of the circuits that reads it, and search for the others."""
    connectivity.require_wires(words.wires)
    labels, solutions = np.full(len(words), -1), []
    for circuit in circuits:
        solutions.append(Solution(*arrays_of(circuit, words.wires)))
        labels[read_mask(words, *solutions[-1]) & (labels < 0)] = len(solutions) - 1
    rest = np.flatnonzero(labels < 0)
    if len(rest):
        problem = GroupingProblem.on_device(words.take(rest), weights[rest], connectivity, options)
        order = _search_order(problem)
        assignment = _search(
            problem.of_words(order), np.lexsort((order, -problem.weights[order])), options
        )
        labels[rest[order]] = len(solutions) + assignment.labels
        solutions += assignment.circuits
    return Assignment(labels, solutions)


def _search_order(problem: GroupingProblem) -> Array:
    """Heaviest first. Ties, up to rounding, go by the word, so the input's order has no effect."""
    mantissas, exponents = np.frexp(problem.weights)
    rounded = np.ldexp(np.round(mantissas, _TIE_DIGITS), exponents)
    return np.lexsort((*problem.words.z.T, *problem.words.x.T, -rounded))


def _search(problem: GroupingProblem, baseline_order: Array, options: SearchOptions) -> Assignment:
    """Run every search that applies. Sorted Insertion always competes, as a baseline."""
    baselines: list[Task[Assignment]] = [
        partial(sorted_insertion_groups, problem, baseline_order, False)
    ]
    # The short stages before and after the search show a bar only if they turn out to be long.
    short_stage = replace(options, progress=None if options.progress else options.progress)
    if options.names_paper_solver or options.algorithm == 2:
        shards, searches = [problem], [paper_tasks(problem)]
    else:
        shards = [problem.of_words(part) for part in _shard_slices(problem)]
        searches = [_restart_tasks(shard, short_stage) for shard in shards]
        if problem.all_to_all:
            baselines.append(partial(sorted_insertion_groups, problem, baseline_order, True))
    results = iter(run_tasks([*chain.from_iterable(searches), *baselines], options))
    winners = [
        _best(shard, list(islice(results, len(tasks))))
        for shard, tasks in zip(shards, searches, strict=True)
    ]
    finish = partial(_finish, problem, winners, list(results))
    return run_tasks([finish], replace(short_stage, executor=None))[0]


def _restart_tasks(problem: GroupingProblem, options: SearchOptions) -> list[Task[Assignment]]:
    """The restarts on each variant of a problem, unless short trials find no gain on any."""
    variants, restarts = variants_of(problem), restart_count(problem)
    if wants_trial(problem):
        trials = run_tasks([partial(trial, *variant) for variant in variants], options)
        final = [assignment for assignment in trials if assignment is not None]
        if len(final) == len(variants):
            return [partial(_given, assignment) for assignment in final]
    return [partial(run_restart, *variant, n) for variant in variants for n in range(restarts)]


def _given(assignment: Assignment, report: Report) -> Assignment:
    """The task for an assignment that is known already."""
    return assignment


def _finish(
    problem: GroupingProblem, shards: list[Assignment], baselines: list[Assignment], report: Report
) -> Assignment:
    merged = _merge_shards(problem, shards, part_of(report, 0, 0.5))
    return with_fewest_cz(problem, _best(problem, [merged, *baselines]), part_of(report, 0.5, 1))


def _best(problem: GroupingProblem, assignments: list[Assignment]) -> Assignment:
    """The cheapest assignment within ``max_cz``; among equals, the first with the fewest CZs."""
    counts = [[len(circuit.pairs) for circuit in assignment.circuits] for assignment in assignments]
    costs = [
        problem.cost(d) if max(c) <= problem.max_cz else np.inf
        for d, c in zip(assignments, counts, strict=True)
    ]
    equals = [index for index, cost in enumerate(costs) if cost <= min(costs) * BETTER]
    return assignments[min(equals, key=lambda index: sum(counts[index]))]


def _shard_slices(problem: GroupingProblem) -> list[slice]:
    """Equal bands of the problem's words, each of at most ``SHARD_TERMS``."""
    terms = len(problem.words)
    size = -(-terms // -(-terms // SHARD_TERMS))
    return [slice(start, start + size) for start in range(0, terms, size)]


def _merge_shards(
    problem: GroupingProblem, assignments: list[Assignment], report: Report
) -> Assignment:
    """Join the bands' groupings, and move each word to the heaviest circuit that reads it."""
    if len(assignments) == 1:
        return assignments[0]
    starts = np.cumsum([0] + [len(assignment.circuits) for assignment in assignments])
    labels = np.concatenate(
        [assignment.labels + starts[k] for k, assignment in enumerate(assignments)]
    )
    circuits = [circuit for assignment in assignments for circuit in assignment.circuits]
    # A word costs its weight times its circuit's noise factor over its group's norm.
    strengths = np.sqrt(np.bincount(labels, problem.weights)) / [
        problem.noise_factor(c) for c in circuits
    ]
    waiting, words, placed = np.arange(len(labels)), problem.words, np.zeros(len(labels), bool)
    for step, group in enumerate(np.argsort(-strengths, kind="stable")):
        if (step + 1) % _GROUPS_PER_TABLE == 0:
            waiting = np.flatnonzero(~placed)
            words = problem.words.take(waiting)
        read = waiting[read_mask(words, *circuits[group])]
        read = read[~placed[read]]
        labels[read], placed[read] = group, True
        report(step / len(circuits))
    used, labels = np.unique(labels, return_inverse=True)
    return Assignment(labels, [circuits[group] for group in used])

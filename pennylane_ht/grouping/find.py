"""From an observable and a device to a grouping: which searches run, and which one wins."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, islice

import numpy as np

from pennylane_ht.core.circuit import (
    ReadoutCircuit,
    arrays_of,
    circuit_from_arrays,
    read_mask,
    restricted,
)
from pennylane_ht.core.connectivity import Connectivity
from pennylane_ht.core.jit import Array
from pennylane_ht.core.observable import PauliSum
from pennylane_ht.core.options import SearchOptions
from pennylane_ht.core.paulis import PauliTable
from pennylane_ht.grouping.grouping import Grouping, require_edges
from pennylane_ht.grouping.grouping_problem import (
    BETTER,
    Assignment,
    GroupingProblem,
    as_grouping,
    weights_of,
)
from pennylane_ht.grouping.paper.passes import paper_tasks
from pennylane_ht.grouping.search.cz_reduction import with_fewest_cz
from pennylane_ht.grouping.search.restarts import restart_count, run_restart, trial, wants_trial
from pennylane_ht.grouping.search.shards import merge_shards, shard_slices
from pennylane_ht.grouping.search.variants import variants_of
from pennylane_ht.grouping.sorted_insertion import sorted_insertion_groups
from pennylane_ht.grouping.tasks import Report, Task, part_of, run_tasks
from pennylane_ht.solvers.problem import Solution

_TIE_DIGITS = 9  # Weights that agree to this many digits differ only by rounding.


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
    brief = replace(options, progress=None if options.progress else options.progress)
    if options.names_paper_solver or options.algorithm == 2:
        shards, searches = [problem], [paper_tasks(problem)]
    else:
        shards = [problem.of_words(part) for part in shard_slices(problem)]
        searches = [_restart_tasks(shard, brief) for shard in shards]
        if problem.all_to_all:
            baselines.append(partial(sorted_insertion_groups, problem, baseline_order, True))
    results = iter(run_tasks([*chain.from_iterable(searches), *baselines], options))
    winners = [
        _best(shard, list(islice(results, len(tasks))))
        for shard, tasks in zip(shards, searches, strict=True)
    ]
    finish = partial(_finish, problem, winners, list(results))
    return run_tasks([finish], replace(brief, executor=None))[0]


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
    return assignment


def _finish(
    problem: GroupingProblem, shards: list[Assignment], baselines: list[Assignment], report: Report
) -> Assignment:
    merged = merge_shards(problem, shards, part_of(report, 0, 0.5))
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

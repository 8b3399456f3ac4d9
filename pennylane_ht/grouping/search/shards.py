"""Splitting a huge Hamiltonian into bands of similar weight, and joining their groupings.

The work of a pass grows with the square of the terms, so k shards need 1/k of it, and they run
side by side. Groups mostly hold terms of similar weight, so little is lost.
"""

import numpy as np

from pennylane_ht.core.circuit import read_mask
from pennylane_ht.grouping.grouping_problem import Assignment, GroupingProblem
from pennylane_ht.grouping.tasks import Report

SHARD_TERMS = 1 << 17  # Up to here one pass takes seconds, so splitting would gain little.
_GROUPS_A_TABLE = 1000  # Dropping placed words costs more than reading them, so it is done rarely.


def shard_slices(problem: GroupingProblem) -> list[slice]:
    """Equal bands of the problem's words, each of at most ``SHARD_TERMS``."""
    terms = len(problem.words)
    size = -(-terms // -(-terms // SHARD_TERMS))
    return [slice(start, start + size) for start in range(0, terms, size)]


def merge_shards(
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
        if (step + 1) % _GROUPS_A_TABLE == 0:
            waiting = np.flatnonzero(~placed)
            words = problem.words.take(waiting)
        read = waiting[read_mask(words, *circuits[group])]
        read = read[~placed[read]]
        labels[read], placed[read] = group, True
        report(step / len(circuits))
    used, labels = np.unique(labels, return_inverse=True)
    return Assignment(labels, [circuits[group] for group in used])

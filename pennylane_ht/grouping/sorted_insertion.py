"""Sorted Insertion, the baseline for tailored groupings.

It takes the terms by falling |c|, and puts each into the first group with which it commutes, either
qubit-wise or in general. Qubit-wise commutation is what the algebraic solver tests on the empty
template, and that is how it runs here. The algorithm is due to Crawford et al., Quantum 5, 385.
"""

from dataclasses import replace
from typing import Literal

import numpy as np

from pennylane_ht.core.aliases import ObservableLike
from pennylane_ht.core.connectivity import Connectivity
from pennylane_ht.core.jit import Array
from pennylane_ht.core.observable import as_pauli_sum
from pennylane_ht.core.options import SearchOptions
from pennylane_ht.grouping.grouping import Grouping
from pennylane_ht.grouping.problem import Assignment, GroupingProblem, as_grouping, weights_of
from pennylane_ht.grouping.search.restarts import one_pass
from pennylane_ht.grouping.search.workspace import COMMUTATION, TEMPLATE
from pennylane_ht.grouping.tasks import Report, unwatched


def sorted_insertion(
    observable: ObservableLike, commutation: Literal["qubit-wise", "general"] = "qubit-wise"
) -> Grouping:
    """Put each term, heaviest first, into the first group with which it commutes.

    Args:
        observable: As for ``group_terms``. Terms of equal size are taken in its order.
        commutation: ``"qubit-wise"`` needs no CZ; ``"general"`` needs an all-to-all device.

    Raises:
        ValueError: For an unknown ``commutation`` or a bad coefficient.

    Example:
        >>> hamiltonian = {"XX": 1.0, "YY": 0.5, "XI": 0.2}
        >>> [len(group) for group in ht.sorted_insertion(hamiltonian).groups]
        [2, 1]
    """
    if commutation not in ("qubit-wise", "general"):
        raise ValueError(f"commutation must be 'qubit-wise' or 'general', got {commutation!r}")
    terms, general = as_pauli_sum(observable), commutation == "general"
    device = Connectivity.complete(terms.wires) if general else Connectivity(wires=terms.wires)
    problem = GroupingProblem.on_device(
        terms.words, weights_of(terms.coefficients), device, SearchOptions()
    )
    order = np.argsort(-problem.weights, kind="stable")
    return as_grouping(
        terms.words,
        problem.weights,
        sorted_insertion_groups(problem, order, general, unwatched),
        device,
    )


def sorted_insertion_groups(
    problem: GroupingProblem, order: Array, general: bool, report: Report
) -> Assignment:
    """Sorted Insertion on a problem's words, taken in the given order."""
    if not len(order):
        return Assignment(order, [])
    plain = replace(problem.of_words(order).on_edges(order[:0]), options=SearchOptions())
    labels, circuits = one_pass(plain, COMMUTATION if general else TEMPLATE, report).assignment()
    return Assignment(labels[np.argsort(order)], circuits)

"""Making a plan from a grouping, and following new coefficients with it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pennylane_ht.circuit import ReadoutCircuit, restricted
from pennylane_ht.connectivity import Connectivity
from pennylane_ht.estimation.allocation import named_shares
from pennylane_ht.estimation.coverage import Coverage, words_read
from pennylane_ht.estimation.options import PlanOptions
from pennylane_ht.estimation.plan import Plan
from pennylane_ht.estimation.splitting import Splitter
from pennylane_ht.grouping.result import Grouping
from pennylane_ht.jit import Array
from pennylane_ht.observable import PauliSum
from pennylane_ht.options import SearchOptions
from pennylane_ht.wires import Wire


def build_plan(
    terms: PauliSum,
    grouping: Grouping,
    connectivity: Connectivity,
    plan_options: PlanOptions,
    search_options: SearchOptions,
    *,
    add_circuits: bool,
    register: Sequence[Wire] = (),
) -> Plan:
    """Plan the measurement of ``terms``, starting from the circuits of a grouping."""
    return _plan(
        terms, grouping.circuits, grouping.labels_of(terms.words), connectivity, plan_options
    )


def follow(
    plan: Plan, terms: PauliSum, connectivity: Connectivity, search_options: SearchOptions
) -> Plan:
    """The same circuits with shares and weights for new coefficients."""
    found = plan.terms.words.find(terms.words)
    if (
        np.array_equal(found, np.arange(len(plan.terms)))
        and np.array_equal(terms.coefficients, plan.terms.coefficients)
        and terms.offset == plan.offset
    ):
        return plan
    pool, labels = plan.pool, np.append(plan.labels, -1)[found]
    for index, circuit in enumerate(pool):
        row = words_read(circuit, terms.words)
        labels[row[labels[row] < 0]] = index
    if (unread := labels < 0).any():
        from pennylane_ht.grouping.search import find_grouping

        rest = PauliSum.from_terms(terms.words.take(unread), terms.coefficients[unread])
        extra = find_grouping(rest, connectivity, replace(search_options, effort="fast"))
        labels[unread] = len(pool) + extra.labels_of(rest.words)
        pool += extra.circuits
    return _plan(terms, pool, labels, connectivity, plan.options)


def _plan(
    terms: PauliSum,
    pool: tuple[ReadoutCircuit, ...],
    labels: Array,
    connectivity: Connectivity,
    options: PlanOptions,
) -> Plan:
    used, homes = np.unique(labels, return_inverse=True)
    circuits = [restricted(pool[index], terms.wires) for index in used]
    rows = [
        words_read(c, terms.words) if options.overlap else np.flatnonzero(homes == g)
        for g, c in enumerate(circuits)
    ]
    coverage, splitter = Coverage(circuits, rows, len(terms)), Splitter(terms.coefficients)
    shares = named_shares(options.allocation, splitter.coefficients, homes, len(used))
    if options.allocation == "optimal" and len(terms):
        shares = splitter.balance(coverage, shares, 30).shares
    return Plan(terms, coverage, shares, labels, pool, connectivity, options)

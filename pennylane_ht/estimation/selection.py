"""Choosing a plan's circuits."""

import numpy as np

from pennylane_ht.estimation.coverage import Coverage
from pennylane_ht.estimation.design import Problem
from pennylane_ht.estimation.splitting import Split, Splitter
from pennylane_ht.jit import Array
from pennylane_ht.options import SearchOptions


def within_limit(coverage: Coverage, shares: Array, limit: int | None) -> Array:
    """At most ``limit`` of the circuits, which still read every word."""
    if limit is None or len(coverage) <= limit:
        return np.arange(len(coverage))
    if len(coverage.fewest) > limit:
        raise ValueError(
            f"max_circuits is {limit}, but reading every term takes "
            f"{len(coverage.fewest)} of the circuits found"
        )
    spare = np.setdiff1d(np.arange(len(coverage)), coverage.fewest)
    return coverage.pruned(spare[np.argsort(shares[spare], kind="stable")], limit)


def choose_circuits(
    problem: Problem, splitter: Splitter, coverage: Coverage, shares: Array, search: SearchOptions
) -> Split:
    """Add the circuits that cut the cost most."""
    return splitter.balance(coverage, shares, 1)

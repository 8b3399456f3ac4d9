"""Shares of the shots, and their rounding to whole numbers."""

import numpy as np

from pennylane_ht.core.jit import Array

MAX_SHOTS = 10**15  # Doubles count whole shots exactly up to about nine times this.
# The part of the shots that is spread evenly, so that no circuit's share is zero.
_EVEN_PART = 1e-4
_FRESH_PART = 0.1  # Of the shares that a new fit starts from, so that idle circuits can come back.


def as_shares(sizes: Array) -> Array:
    """Positive shares in proportion to some sizes."""
    total = sizes.sum()
    if not total > 0:
        return np.ones(len(sizes)) / max(len(sizes), 1)
    return (1 - _EVEN_PART) * (sizes / total) + _EVEN_PART / len(sizes)


def named_shares(allocation: str, coefficients: Array, labels: Array, count: int) -> Array:
    """The shares of ``count`` disjoint groups under a rule that looks at no state."""
    squares = np.bincount(labels, coefficients**2, count)
    if allocation == "heuristic":
        squares = squares * np.bincount(labels, minlength=count)
    return as_shares(np.ones(count) if allocation in ("uniform", "full") else np.sqrt(squares))


def warm_start_shares(shares: Array, coefficients: Array, labels: Array) -> Array:
    """Shares from which to start a fit to other coefficients or another state."""
    fresh = named_shares("norm", coefficients, labels, len(shares))
    return as_shares(shares + _FRESH_PART * (fresh + 1 / max(len(shares), 1)))


def with_floor(shares: Array, floor: float) -> Array:
    """Raise small shares to a floor of at most 1 / their number, and scale the others down."""
    descending = np.sort(shares)[::-1]
    scales = (1 - floor * np.arange(len(shares))[::-1]) / np.cumsum(descending)
    return np.maximum(shares * scales.min(), floor)


def whole_shots(sizes: Array, total: int, floors: Array | int = 1) -> Array:
    """Whole numbers that add up to ``total``, in proportion to some sizes but above their floors.

    This rounds the shots of circuits, of a gradient's tapes and of a provider's tasks. If the
    floors add up to more than the total, they are the result.
    """
    least = np.broadcast_to(floors, len(sizes)).astype(np.int64)
    if total <= least.sum() or not sizes.any():
        return least
    # The entries leave their floors in this order as the total grows.
    order = np.argsort(-sizes / least, kind="stable")
    at_floor = least.sum() - np.cumsum(least[order])
    ideal = sizes * np.min((total - at_floor) / np.cumsum(sizes[order]))
    counts = np.maximum(np.floor(ideal * (1 - 1e-13)), least).astype(np.int64)
    while (left := total - int(counts.sum())) > 0:
        # One more shot cuts an entry's variance by ideal² / (n (n + 1)).
        gains = ideal / counts * ideal / (counts + 1)
        counts[np.argsort(-gains, kind="stable")[:left]] += 1
    return counts


def drawn_shots(shares: Array, shots: int, start: float) -> Array:
    """Systematic sampling: for a uniform ``start`` in [0, 1), the mean is ``shots * shares``."""
    ends = np.minimum(np.ceil(np.cumsum(shots * shares) - start), shots).astype(np.int64)
    ends[-1] = shots
    return np.diff(ends, prepend=0)

"""The minimum of a measured curve between its points, with the errors that it may have."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from pennylane_ht.core.jit import Array

_DRAWS = 1000
_LEAST_POINTS = 4  # With fewer, nothing would show the error of the interpolation.


class Equilibrium(NamedTuple):
    """The position and the energy of the minimum.

    Attributes:
        lowest: Those two.
        doubt: How far another interpolation moves them.
        draws: Them and then all the energies, for curves that are drawn from the covariance.
    """

    lowest: Array
    doubt: Array
    draws: Array


def equilibrium_of(positions: Array, energies: Array, covariance: Array) -> Equilibrium:
    """That of a cubic spline through the points that have an energy."""
    used = np.flatnonzero(np.isfinite(energies))
    used = used[np.argsort(positions[used], kind="stable")]
    places, values = positions[used], energies[used]
    if len(used) < _LEAST_POINTS or not np.diff(places).all():
        raise ValueError(
            f"the curve's minimum needs at least {_LEAST_POINTS} energies, at different positions"
        )
    (lowest,) = _minima(places, values[None])
    if lowest[0] in places[[0, -1]]:
        raise ValueError(f"the curve is lowest at its end, at {lowest[0]:g}; scan beyond that")
    sizes, vectors = np.linalg.eigh(covariance[np.ix_(used, used)])
    noise = np.random.default_rng(0).normal(size=(_DRAWS, len(used))) * np.sqrt(sizes.clip(0))
    drawn = np.full((_DRAWS, len(energies)), np.nan)
    drawn[:, used] = values + noise @ vectors.T
    # A polynomial through the nearest points, of which two lie on either side of the minimum.
    distances = np.abs(np.arange(len(used)) - np.searchsorted(places, lowest[0]) + 0.49)
    near = np.sort(np.argsort(distances)[: min(_LEAST_POINTS, len(used) - 1)])
    doubt = np.abs(_minima(places[near], values[None, near])[0] - lowest)
    return Equilibrium(lowest, doubt, np.column_stack([_minima(places, drawn[:, used]), drawn]))


def _minima(places: Array, curves: Array) -> Array:
    found = []
    for values in curves:
        spline = CubicSpline(places, values)
        turns = spline.derivative().roots(extrapolate=False)
        candidates = np.append(places[[0, -1]], turns[np.isfinite(turns)])
        best = candidates[np.argmin(spline(candidates))]
        found.append((best, float(spline(best))))
    return np.array(found)

"""The minimum of a measured curve between its points, with the errors that it may have."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from scipy.interpolate import CubicSpline

from pennylane_ht.core.jit import Array

_DRAWS = 1000
_LEAST_POINTS = 4  # With fewer, nothing would show the error of the interpolation.


class Equilibrium(NamedTuple):
    """The position and the energy of the minimum.

    Attributes:
        lowest: Those two.
        doubt: How far other interpolations move them, in all.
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
    lowest = _of_spline(places, values)
    if lowest[0] in places[[0, -1]]:
        raise ValueError(f"the curve is lowest at its end, at {lowest[0]:g}; scan beyond that")
    sizes, vectors = np.linalg.eigh(covariance[np.ix_(used, used)])
    noise = np.random.default_rng(0).normal(size=(_DRAWS, len(used))) * np.sqrt(sizes.clip(0))
    drawn = np.full((_DRAWS, len(energies)), np.nan)
    drawn[:, used] = values + noise @ vectors.T
    minima = [_of_spline(places, own) for own in drawn[:, used]]
    # The others are polynomials through the nearest points on either side.
    order = np.argsort(np.abs(np.arange(len(used)) - np.searchsorted(places, lowest[0]) + 0.49))
    nearest = [order[:count] for count in ((4, 5) if len(used) > _LEAST_POINTS else (3,))]
    others = [_of_polynomial(places[near], values[near]) for near in nearest]
    return Equilibrium(lowest, np.abs(others - lowest).sum(axis=0), np.hstack([minima, drawn]))


def _of_spline(places: Array, values: Array) -> Array:
    spline = CubicSpline(places, values)
    return _lowest(spline, spline.derivative().roots(extrapolate=False), places)


def _of_polynomial(places: Array, values: Array) -> Array:
    polynomial = Polynomial.fit(places, values, len(places) - 1)
    return _lowest(polynomial, polynomial.deriv().roots().real, places)


def _lowest(curve: Callable[[Array], Any], turns: Array, places: Array) -> Array:
    low, high = places.min(), places.max()
    candidates = np.append([low, high], turns[(low < turns) & (turns < high)])
    values = curve(candidates)
    return np.array([candidates[np.argmin(values)], values.min()])

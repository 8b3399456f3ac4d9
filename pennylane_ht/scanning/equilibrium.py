"""The minimum of a measured curve between its points, with the errors that it may have.

A bond's energy rises far faster on one side, which a spline follows poorly on a coarse grid. So the
spline runs over Morse's variable (1 - exp(-a d)) / a, for the distance d from the lowest point and
the a that fits best. For a = 0 that is d itself.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from scipy.interpolate import CubicSpline
from scipy.special import exprel

from pennylane_ht.core.jit import Array

_DRAWS = 1000
_LEAST_POINTS = 4  # With fewer, nothing would show the error of the interpolation.
_FITTED_POINTS = 5
_CHANCE = 3  # A point within so many standard errors of the lowest may be lower.
_STEEPNESS = np.linspace(-8, 8, 321)  # The values of a d to try, at the farthest fitted point.
_SATURATED = 20  # Past this a d, the variable no longer tells points apart.


class Equilibrium(NamedTuple):
    """The position and the energy of the minimum.

    Attributes:
        lowest: Those two.
        doubt: Their errors from the interpolation.
        draws: Them and then all the energies, for curves that are drawn from the covariance.
    """

    lowest: Array
    doubt: Array
    draws: Array


def equilibrium_of(positions: Array, energies: Array, covariance: Array) -> Equilibrium:
    """That of the curve through the points that have an energy."""
    used = np.flatnonzero(np.isfinite(energies))
    used = used[np.argsort(positions[used], kind="stable")]
    places, values, covariance = positions[used], energies[used], covariance[np.ix_(used, used)]
    if len(used) < _LEAST_POINTS or not np.diff(places).all():
        raise ValueError(
            f"the curve's minimum needs at least {_LEAST_POINTS} energies, at different positions"
        )
    best = int(np.argmin(values))
    if best in (0, len(used) - 1):
        raise ValueError(f"the curve is lowest at its end, at {places[best]:g}; scan beyond that")
    variances = covariance.diagonal() + covariance[best, best] - 2 * covariance[best]
    low = np.flatnonzero(values - values[best] <= _CHANCE * np.sqrt(variances.clip(0)))
    distances = places - places[best]
    ends = distances[np.clip([low[0] - 1, low[-1] + 1], 0, len(used) - 1)]
    near = np.sort(np.argsort(np.abs(np.arange(len(used)) - best - 0.1))[:_FITTED_POINTS])

    def morse(a: float) -> tuple[Polynomial, float]:
        variable = _variable(distances[near], a)
        parabola = Polynomial.fit(variable, values[near] - values[best], 2)
        return parabola, float(np.linalg.norm(parabola(variable) + values[best] - values[near]))

    def minimum(a: float, heights: Array, curve: Polynomial | None = None) -> Array:
        is_kept, (first, last) = np.abs(a * distances) < _SATURATED, _variable(ends, a)
        spline = CubicSpline(_variable(distances[is_kept], a), heights[is_kept] - values[best])
        turns = spline.derivative().roots() if curve is None else curve.deriv().roots()
        tried = np.append([first, last], turns[(first < turns) & (turns < last)])
        found = spline(tried) if curve is None else curve(tried)
        variable = tried[np.argmin(found)]
        distance = -np.log1p(-a * variable) / a if a else variable
        return np.array([places[best] + distance, values[best] + found.min()])

    a = min(_STEEPNESS / np.abs([*ends, *distances[near]]).max(), key=lambda a: morse(a)[1])
    lowest = minimum(a, values)
    doubt = np.hypot((minimum(0, values) - lowest) / 2, minimum(a, values, morse(a)[0]) - lowest)
    sizes, vectors = np.linalg.eigh(covariance)
    noise = np.random.default_rng(0).normal(size=(_DRAWS, len(used))) * np.sqrt(sizes.clip(0))
    drawn = np.full((_DRAWS, len(energies)), np.nan)
    drawn[:, used] = values + noise @ vectors.T
    minima = [minimum(a, own) for own in drawn[:, used]]
    return Equilibrium(lowest, doubt, np.hstack([minima, drawn]))


def _variable(distances: Array, a: float) -> Array:
    return distances * exprel(-a * distances)

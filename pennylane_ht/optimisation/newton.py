"""Newton's step, held back by a quartic term, and the height above the minimum that follows.

The energy after a step s is taken to be g.s + s.J s / 2 + wall |s|^4. Its minimum is at
s = -(J + damping)^-1 g, with damping = 4 wall |s|^2. So flat directions get a finite step, and a
saddle is left along its negative curvature.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from pennylane_ht.core.jit import Array

_LIKELY_DISTANCE = 0.4  # Of the minimum along a direction, unless the gradient shows otherwise.
_SIGNIFICANCE = 2  # That takes this multiple of its variance.
_BEYOND_DOUBT, _FAR = 16, 10  # The same for a verdict, and the most that it adds, in walls.


class Descent(NamedTuple):
    """A step, what it gains, and the inverse of the damped curvature."""

    step: Array
    gain: float
    inverse: Array


class Curvature:
    """A Hessian, whose eigenvalues may each be wrong by ``doubt``."""

    def __init__(self, matrix: Array, doubt: float = 0.0) -> None:
        self.matrix, self.doubt = matrix, doubt
        self._values, self._vectors = np.linalg.eigh(matrix)

    @property
    def typical(self) -> float:
        """The root mean square of the eigenvalues."""
        return float(np.sqrt(np.mean(self._values**2) + self.doubt**2))

    def descent(self, gradient: Array, wall: float) -> Descent:
        """The best step."""
        values = np.where(self._values < -self.doubt, self._values, np.abs(self._values))
        return self._solved(values, self._vectors.T @ gradient, wall)

    def significant(self, gradient: Array, covariance: Array) -> Array:
        """A gradient without the noise that would send a step far along a flat direction."""
        slopes, noise = self._vectors.T @ gradient, self._variances(covariance)
        expected = (_LIKELY_DISTANCE * self._values) ** 2
        signal = expected + (slopes**2 - _SIGNIFICANCE * noise).clip(0)
        return self._vectors @ (slopes * signal / (signal + noise + np.finfo(float).tiny))

    def _variances(self, covariance: Array) -> Array:
        return np.sum(self._vectors * (covariance @ self._vectors), axis=0).clip(0)

    def height(self, gradient: Array, covariance: Array, wall: float) -> Descent:
        """As for a gradient whose part along each eigenvector has its root mean square size."""
        slopes, noise = self._vectors.T @ gradient, self._variances(covariance)
        values = self._values - self._values.clip(-self.doubt, self.doubt)
        found = self._solved(values, np.sqrt(slopes**2 + noise), wall)
        # A slope that is beyond doubt counts in full, however far away its minimum lies.
        clear = (slopes**2 - _BEYOND_DOUBT * noise).clip(0) / (np.abs(self._values) + self.doubt)
        return found._replace(gain=max(found.gain, min(float(clear.sum()) / 2, _FAR * wall)))

    def _solved(self, values: Array, slopes: Array, wall: float) -> Descent:
        least = max(-values.min(), 0)
        gaps, slopes = values + least, slopes.copy()
        # On a saddle itself, either way down will do.
        slopes[np.argmin(values)] = slopes[np.argmin(values)] or 1e-9 * wall

        def excess(log: float) -> float:
            squared_length = np.sum((slopes / (gaps + np.exp(log))) ** 2)
            return np.log(4 * wall * squared_length / (least + np.exp(log)))

        extra = np.exp(brentq(excess, np.log(wall) - 200, np.log(wall) + 200))
        step = -slopes / (gaps + extra)
        gain = -float(slopes @ step + values @ step**2 / 2)
        inverse = self._vectors / (np.abs(values) + least + extra) @ self._vectors.T
        return Descent(self._vectors @ step, gain, inverse)


class Outlook(NamedTuple):
    """What is expected near a point: the inverse curvature, the height, and the next step."""

    inverse: Array
    height: float
    step: Array

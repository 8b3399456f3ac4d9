"""The result of a measurement: values with their standard errors."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pennylane_ht.core.jit import Array


class Mitigation(NamedTuple):
    """What ``mitigate=True`` has done to a value, or with arrays to a list of them.

    Attributes:
        survival: The part of the reference that the noise has left, for the word that keeps least.
        correction: What was added to the value that these shots give without the reference.
        likely_bias: Roughly the bias that is left near a minimum. The error bar leaves it out.
            It follows the noise that the reference shows, and so misses pure dephasing.
    """

    survival: float
    correction: Any
    likely_bias: Any

    def of_row(self, row: int) -> "Mitigation":
        """That of one value of a list."""
        return Mitigation(self.survival, float(self.correction[row]), float(self.likely_bias[row]))


class _Pair(NamedTuple):
    energy: Any
    standard_error: Any


class Estimate(_Pair):
    """A measured value and its standard error. It unpacks like a pair.

    Attributes:
        energy: A float, or an array with one value for each of a list of observables.
        standard_error: The one-sigma error, in the same shape. It allows for rare outcomes that the
            shots may have missed, and is 0 only for a value that is known without shots.
        shots: How many shots were spent.
        converged: False if the budget ended before the ``error`` that was asked for was reached.
        mitigation: With ``mitigate=True``, the ``survival`` of the reference, the ``correction``
            that was added, and the ``likely_bias`` that is left. Otherwise None.

    Example:
        >>> estimate = ht.plan_measurements({"Z": 1.0}).estimate([{"0": 75, "1": 25}])
        >>> energy, error = estimate
        >>> energy, round(error, 3), estimate.shots
        (0.5, 0.087, 100)
    """

    shots: int = 0
    converged: bool = True
    mitigation: Mitigation | None = None
    _find_covariance: Callable[[], Array] | None = None
    # The standard error of a weighted sum of the values, as if that sum had been measured itself.
    _error_of: Callable[[Array], float] | None = None

    @property
    def value(self) -> Any:
        """Another name for ``energy``, which suits other observables."""
        return self.energy

    @cached_property
    def covariance(self) -> Array:
        """The covariance matrix of the values, with the squared standard errors on its diagonal.

        Observables that share shots are correlated, so the combination ``a @ estimate.value`` has
        the variance ``a @ estimate.covariance @ a``. The matrix is computed on first use.
        """
        if self._find_covariance is None:
            return np.diag(np.ravel(self.standard_error) ** 2)
        return self._find_covariance()

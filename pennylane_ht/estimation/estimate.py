"""The result of a measurement: values with their standard errors."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pennylane_ht.core.jit import Array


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

    Example:
        >>> estimate = ht.plan_measurements({"Z": 1.0}).estimate([{"0": 75, "1": 25}])
        >>> energy, error = estimate
        >>> energy, round(error, 3), estimate.shots
        (0.5, 0.087, 100)
    """

    shots: int = 0
    converged: bool = True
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

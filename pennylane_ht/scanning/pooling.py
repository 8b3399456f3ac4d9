"""One curve from energies and the differences between neighbours, by generalised least squares.

Each point's shots give three values: its energy, and the changes of that energy if its Hamiltonian
became the one before or the one after. A link averages the two values for its difference. The
misfits between links and energies have mean zero, so they serve as control variates: the curve is
the energies, less what the misfits predict of their errors.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import eigh

from pennylane_ht.core.jit import Array
from pennylane_ht.optimisation.evidence import log_likelihoods

ENERGY, TO_BEFORE, TO_AFTER = range(3)

_RIDGE = 1e-9  # Of each misfit's variance.
_ITERATIONS = 60
_INERTIA = 0.4  # The price of a point's shots rises with this power of the growth of its share.
_USEFUL_POINTS = 0.6  # Of a chain, as the errors that its links share take their toll.
_CLEAR_MISFIT = 9  # Twice the gain in log-likelihood: three standard deviations.
_DISCREPANCIES = np.geomspace(1e-3, 1e6, 91)  # Their variances, over that of the misfits.


class Chain:
    """So many points, of which some (links, 2) pairs share their shots.

    Attributes:
        combination: From all values to the energies and then the links.
        contrasts: From those to the misfits.
    """

    def __init__(self, count: int, pairs: Array) -> None:
        (first, second), units = pairs.T, sparse.eye_array(3 * count, format="csr")
        links = (units[3 * first + TO_AFTER] - units[3 * second + TO_BEFORE]) / 2
        self.combination = sparse.vstack([units[ENERGY::3], links], format="csr")
        units = sparse.eye_array(count + len(pairs), format="csr")
        self.contrasts = units[second] - units[first] - units[count:]

    def covariance(self, blocks: Array) -> Array:
        """That of the energies and the links, from that of each point's values."""
        places = np.arange(len(blocks) + 1)
        whole = sparse.bsr_array((blocks, places[:-1], places))
        return self.combination @ (self.combination @ whole).toarray().T


@dataclass(frozen=True, eq=False)
class Pooling:
    """What is known of some points and the links between them.

    Attributes:
        values: The (points, 3) measured values.
        unit_noise: For each point, shots x the covariance of its values.
        unit_floor: The squared shots x what that gains for outcomes that they may have missed.
        lasting: The covariance of the errors that more shots would not cut, for the energies and
            then the links.
        unit_shared: All shots x the covariance that comes from shared references, for the same.
    """

    chain: Chain
    values: Array
    unit_noise: Array
    unit_floor: Array
    shots: Array
    lasting: Array
    unit_shared: Array | float = 0.0

    @property
    def energies(self) -> Array:
        """The pooled ones."""
        return self.values[:, ENERGY] - self._gains @ self._misfits

    @property
    def covariance(self) -> Array:
        """That of the pooled energies."""
        covariance = self._weights @ self._covariance @ self._weights.T
        return (covariance + covariance.T) / 2

    @property
    def unpooled_errors(self) -> Array:
        """The standard errors of the energies as they were measured."""
        return np.sqrt(self._noise[:, ENERGY, ENERGY])

    def for_targets(self, targets: Array, most: float, floor: float) -> "Pooling":
        """The same with about the fewest further shots that meet some errors, up to a total.

        Each variance has a price in shots, which rises for as long as it is above its target.
        While prices are sought, each point keeps the part ``floor`` of the shots that it has had.
        """
        shots = np.maximum(self.shots * (self.unpooled_errors / targets) ** 2, self.shots)
        planned, prices = replace(self, shots=shots), shots / targets**2
        for _ in range(_ITERATIONS):
            slopes = self.unit_noise + 2 * self.unit_floor / planned.shots[:, None, None]
            weights = (self.chain.combination.T @ planned._weights.T).reshape(len(shots), 3, -1)
            gains = np.sum(slopes @ weights * weights, axis=1).clip(0) @ prices
            # Neighbours measure nearly the same, so noise would hand all shots from one to another.
            growth = shots / self.shots * self.shots.sum() / shots.sum()
            best = np.sqrt(gains / growth**_INERTIA)
            shots = np.maximum(np.sqrt(best * shots), floor * self.shots)  # Whole steps overshoot.
            planned = replace(self, shots=shots)
            prices *= (planned.covariance.diagonal() / targets**2).clip(0.5, 2) ** 2
        return replace(self, shots=np.maximum(shots * min(1, most / shots.sum()), self.shots))

    def allowing_for(self, discrepancy: Array) -> "Pooling":
        """With a multiple of this covariance added to the links', if the misfits clearly ask."""
        if not discrepancy.any():
            return self
        sizes, vectors = eigh(discrepancy, self._misfit_covariance)
        factors = np.append(0, _DISCREPANCIES / sizes.max())
        scores = -2 * log_likelihoods(self._misfits, (sizes, vectors), factors)
        if scores[0] - scores.min() < _CLEAR_MISFIT:
            return self
        factor = factors[scores <= scores.min() + 1].max()
        return replace(
            self, lasting=self.lasting + np.pad(factor * discrepancy, (len(self.values), 0))
        )

    @property
    def _misfits(self) -> Array:
        return self.chain.contrasts @ (self.chain.combination @ self.values.ravel())

    @cached_property
    def _covariance(self) -> Array:
        return (
            self.chain.covariance(self._noise) + self.lasting + self.unit_shared / self.shots.sum()
        )

    @property
    def _noise(self) -> Array:
        shots = self.shots[:, None, None]
        return self.unit_noise / shots + self.unit_floor / shots**2

    @cached_property
    def _misfit_covariance(self) -> Array:
        covariance = self.chain.contrasts @ (self.chain.contrasts @ self._covariance).T
        own = covariance.diagonal()
        return covariance + np.diag(np.where(own > 0, _RIDGE * own, 1))

    @cached_property
    def _gains(self) -> Array:
        shared = self.chain.contrasts @ self._covariance[:, : len(self.values)]
        return np.linalg.solve(self._misfit_covariance, shared).T

    @cached_property
    def _weights(self) -> Array:
        return np.eye(len(self.values), len(self.lasting)) - self._gains @ self.chain.contrasts


def expected_saving(count: int, link_error: float, target: float) -> float:
    """Roughly the factor by which a chain of linked points cuts the shots for a standard error.

    A long chain is a random walk that is seen through noise. With errors r of the energies and s of
    the links, its pooled variance is r s / 2. That of a short one is r^2 / count.
    """
    walk = (link_error / target) ** 2 / 8
    return max(1 / (walk + np.hypot(walk, 1 / (_USEFUL_POINTS * count))), 1.0)

"""What all the measured gradients together say of the gradient here: a Kalman filter.

A step s changes the gradient by scale x J s, plus an error that grows with the step. The shots tell
the scale and the size of such errors, and so check the curvature J, which may be a mere guess. After
a long step earlier rounds count for little, and after a short one they are averaged.
"""

import numpy as np
from scipy.linalg import block_diag, eigh

from pennylane_ht.core.jit import Array
from pennylane_ht.optimisation.newton import Curvature

_SCALE_DOUBT, _SCALES = 0.3, (0.1, 4.0)  # The device's curvature over the guessed one.
_FIRST_ORDER, _SECOND_ORDER = 0.1, 0.3  # A step's errors at a roughness of 1, in units of J.
_ROUGHNESS = np.geomspace(1e-2, 1e3, 26)
_ROUGHNESS_SPREAD, _ROUGHNESS_MEMORY = 1.5, 0.7  # Of its logarithm, from one step to the next.
_CORRECTION_RANGE = 0.5  # A step this long makes what was learnt of the curvature fade.
# The variances that a component of the first gradient may have, in units of its noise.
_SIGNALS = np.array([0, 1, 4, 16, 100, 1e4, 1e6, 1e9])
_SIGNAL_PRIOR = 0.5


class Evidence:
    """The mean and the covariance of the gradient at the latest point.

    Attributes:
        roughness: How far the steps have strayed from the curvature, as a factor on variances.
    """

    def __init__(self, gradient: Array, covariance: Array) -> None:
        self._mean = np.append(gradient, 1.0)  # The last entry is the scale.
        self._covariance = block_diag(covariance, _SCALE_DOUBT**2)
        self._correction = np.zeros_like(covariance)
        self._change = np.zeros_like(gradient)
        self.roughness = 1.0

    def corrected(self, curvature: Array) -> Array:
        """A curvature with what the steps have shown of its errors."""
        return np.clip(self._mean[-1], *_SCALES) * curvature + self._correction

    def forget_correction(self) -> None:
        """Start again from a curvature that has just been measured."""
        self._correction[:] = 0

    def wall(self, curvature: Curvature) -> float:
        """The energy that the errors of a step of length 1 are expected to cost."""
        return self.roughness * _SECOND_ORDER**2 * curvature.typical / 2

    def errors_of(self, step: Array, curvature: Curvature) -> Array:
        """The variance that a step adds to each component of the gradient, at a roughness of 1."""
        first = (_FIRST_ORDER * curvature.matrix @ step) ** 2
        stiffness = np.abs(curvature.matrix.diagonal()) + 0.1 * curvature.typical
        stiffness /= stiffness.sum()
        second = (_SECOND_ORDER * curvature.typical * (step @ step)) ** 2
        return first + stiffness * (first.sum() + second)

    def add(
        self, step: Array, curvature: Array, errors: Array, gradient: Array, noise: Array
    ) -> None:
        """Move by a step along which there is this mean curvature, and take in a new gradient."""
        size, move = len(step), np.eye(len(step) + 1)
        move[:size, size] = curvature @ step
        mean, covariance = move @ self._mean, move @ self._covariance @ move.T
        mean[:size] += self._correction @ step
        self._change += mean[:size] - self._mean[:size]
        covariance[size, size] += _SCALE_DOUBT**2 * min(step @ step, 1) / 4
        surprise = gradient - mean[:size]
        self.roughness = self._likely_roughness(surprise, covariance[:size, :size] + noise, errors)
        covariance[range(size), range(size)] += self.roughness * errors
        inverse = np.linalg.inv(covariance[:size, :size] + noise)
        gain = covariance[:, :size] @ inverse
        self._mean, covariance = mean + gain @ surprise, covariance - gain @ covariance[:size]
        self._covariance = (covariance + covariance.T) / 2
        # Powell's symmetric update, for the part of the surprise that shot noise does not explain.
        if length := float(step @ step):
            missed = self.roughness * errors * (inverse @ surprise) / length
            half = np.outer(missed - (missed @ step) * step / (2 * length), step)
            self._correction += half + half.T
            self._correction *= np.exp(-length / _CORRECTION_RANGE**2)

    @property
    def covariance(self) -> Array:
        """That of the gradient, from the shots alone."""
        return self._covariance[:-1, :-1]

    def gradient(self) -> tuple[Array, Array]:
        """The mean and the covariance, allowing for angles that were right from the start.

        A symmetry leaves many of them with no gradient, and to follow their noise would only cost
        energy. How many there are is fitted to the measured values, by empirical Bayes.
        """
        noise, first = self.covariance, self._mean[:-1] - self._change
        squares = first**2 / noise.diagonal()
        logs = -(squares[:, None] / (1 + _SIGNALS) + np.log1p(_SIGNALS)) / 2
        likelihoods, shares = np.exp(logs - logs.max(axis=1, keepdims=True)), np.ones(len(_SIGNALS))
        for _ in range(50):
            kinds = likelihoods * shares / (likelihoods @ shares)[:, None]
            shares = kinds.sum(axis=0) + _SIGNAL_PRIOR
        lost = kinds @ (1 / (1 + _SIGNALS))
        doubt = first**2 * (kinds @ (1 + _SIGNALS) ** -2.0 - lost**2)
        pull = np.linalg.solve(noise + np.diag(noise.diagonal() * (1 / lost - 1)), noise).T
        return self._mean[:-1] - pull @ first, noise - pull @ noise + np.diag(doubt)

    def _likely_roughness(self, surprise: Array, known: Array, errors: Array) -> float:
        values, vectors = eigh(np.diag(errors), known)
        variances = 1 + np.outer(_ROUGHNESS, values.clip(0))
        logs = -np.sum((vectors.T @ surprise) ** 2 / variances + np.log(variances), axis=1) / 2
        expected = _ROUGHNESS_MEMORY * np.log(self.roughness)
        logs -= ((np.log(_ROUGHNESS) - expected) / _ROUGHNESS_SPREAD) ** 2 / 2
        return float(np.exp(np.average(np.log(_ROUGHNESS), weights=np.exp(logs - logs.max()))))

"""What all the measured gradients together say of the gradient here: a Kalman filter.

A step s changes the gradient by scale x J s, plus an error that grows with the step. The shots
tell the scale and the size of such errors, and so check the curvature J, which may be a mere guess.
After a long step earlier rounds count for little, and after a short one they are averaged.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from pennylane_ht.core.jit import Array
from pennylane_ht.optimisation.newton import Curvature

_SCALE_DOUBT, _SCALES = 0.3, (0.1, 4.0)  # The device's curvature over the guessed one.
_KNOWN_SCALE, _MOST_ROUGHNESS = 0.15, 25
_FIRST_ORDER, _SECOND_ORDER = 0.1, 0.3  # A step's errors at a roughness of 1, in units of J.
_ROUGHNESS = np.geomspace(1e-2, 1e3, 26)
_ROUGHNESS_SPREAD, _ROUGHNESS_MEMORY = 1.5, 0.7  # Of its logarithm, from one step to the next.
_CLEAR_EXCESS = 3  # Times the usual sum of squares.
_CORRECTION_RANGE = 0.5  # A step this long makes what was learnt of the curvature fade.
# The variances that a component of the first gradient may have, in units of its noise.
# A verdict also allows for many small ones, which no single component would show.
_SIGNALS, _FAINT_SIGNALS = [0, 9, 100, 1e4, 1e6, 1e9], [0.25, 1, 3]
_SIGNAL_PRIOR = 0.5
# The variances by which an earlier run's knowledge may be wrong, in units of this run's noise.
_STALENESS = np.array([0, 0.1, 0.3, 1, 3, 10, 100, 1e4, 1e6, 1e9])
_STALENESS_ODDS = np.array([20, *[1] * 9])


class Belief(NamedTuple):
    """A gradient with its covariance."""

    mean: Array
    covariance: Array

    def scaled(self, factors: Array) -> "Belief":
        """With each component multiplied by a number."""
        return Belief(self.mean * factors, self.covariance * np.outer(factors, factors))


class Prior(NamedTuple):
    """What an earlier run has shown: a gradient, and the scale of the curvature."""

    gradient: Belief
    scale: float
    scale_variance: float


class Evidence:
    """What is known of the gradient at the latest point.

    Attributes:
        mean: The gradient, from this run's shots alone.
        covariance: That of the mean.
        roughness: How far the steps have strayed from the curvature, as a factor on variances.
    """

    def __init__(self, gradient: Array, covariance: Array, prior: Prior | None = None) -> None:
        self._prior = prior and prior.gradient
        self.mean, self.covariance, self.roughness = gradient, covariance, 1.0
        self._scale, self._scale_variance = prior[1:] if prior else (1.0, _SCALE_DOUBT**2)
        self._correction = np.zeros_like(covariance)
        self._change = np.zeros_like(gradient)

    @property
    def knows_scale(self) -> bool:
        """Whether the steps have been long enough to check the curvature."""
        return self._scale_variance < _KNOWN_SCALE**2

    @property
    def is_refuted(self) -> bool:
        """Whether the device has nothing like the given curvature."""
        return self._scale in _SCALES or self.roughness > _MOST_ROUGHNESS

    def corrected(self, curvature: Curvature, *, cautious: bool = False) -> Curvature:
        """A curvature with what the steps have shown of its errors.

        For a ``cautious`` verdict, the shots can scale it down but not up.
        """
        scale = min(self._scale, 1) if cautious else self._scale
        return Curvature(scale * curvature.matrix + self._correction, curvature.doubt)

    def rise(self, step: Array, guessed: float) -> float:
        """The same for what the curvature adds to the energy along a step."""
        return self._scale * guessed + float(step @ self._correction @ step) / 2

    def excess(self, guessed: Array) -> Array:
        """A guessed gradient less the measured one, or zeros unless that is far beyond noise."""
        excess = self._scale * guessed - self.mean
        noise = self.covariance + self._scale_variance * np.outer(guessed, guessed)
        is_clear = excess @ np.linalg.solve(noise, excess) > _CLEAR_EXCESS * (len(excess) + 4)
        return is_clear * excess / self._scale

    def forget_correction(self) -> None:
        """Start again from a curvature that has just been measured."""
        self._scale, self._correction = 1.0, np.zeros_like(self._correction)

    def add(
        self, step: Array, guessed: Array, errors: Array, gradient: Array, noise: Array
    ) -> None:
        """Take a step, whose curvature adds ``guessed`` to the gradient, and a new measurement."""
        change, length = self._correction @ step, float(step @ step)
        self._scale_variance += _SCALE_DOUBT**2 * min(length, 1) / 4
        # A step that has followed noise would make the plain mean seem to show a larger scale.
        before, known = self.gradient()
        surprise, known = gradient - before - self._scale * guessed - change, known + noise
        unscaled = self._scale_variance * np.outer(guessed, guessed)
        self.roughness = self._likely_roughness(surprise, known + unscaled, errors)
        strayed = self.roughness * errors
        total = known + unscaled + np.diag(strayed)
        weighted, pull = np.linalg.solve(total, np.column_stack([surprise, guessed])).T
        scale = self._scale + self._scale_variance * guessed @ weighted
        self._scale = float(np.clip(scale, *_SCALES))
        self._scale_variance *= 1 - self._scale_variance * guessed @ pull
        change += self._scale * guessed
        if length:  # Powell's symmetric update, for what neither noise nor the scale explains.
            missed = strayed * weighted / length
            half = np.outer(missed - (missed @ step) * step / (2 * length), step)
            self._correction += half + half.T
            self._correction *= np.exp(-length / _CORRECTION_RANGE**2)

        drift = np.diag(strayed) + self._scale_variance * np.outer(guessed, guessed)
        if self._prior is not None:
            self._prior = Belief(self._prior.mean + change, self._prior.covariance + drift)
        mean, covariance = self.mean + change, self.covariance + drift
        gain = np.linalg.solve(covariance + noise, covariance).T
        self.mean, covariance = mean + gain @ (gradient - mean), gain @ noise
        self.covariance, self._change = (covariance + covariance.T) / 2, self._change + change

    def handed_on(self, gradient: Belief) -> Prior:
        """A gradient with the scale, for a later run."""
        return Prior(gradient, self._scale, self._scale_variance)

    def with_prior(self) -> Belief:
        """The gradient from all shots. The prior counts for less if this run's disagree with it."""
        if self._prior is None:
            return Belief(self.mean, self.covariance)
        noise, own = self.covariance, np.diag(self.covariance.diagonal())
        surprise = self.mean - self._prior.mean
        logs = log_likelihoods(surprise, eigh(own, noise + self._prior.covariance), _STALENESS)
        staleness = np.average(_STALENESS, weights=_STALENESS_ODDS * np.exp(logs - logs.max()))
        pull = np.linalg.solve(noise + self._prior.covariance + staleness * own, noise).T
        return Belief(self.mean - pull @ surprise, noise - pull @ noise)

    def gradient(self, *, cautious: bool = False) -> tuple[Array, Array]:
        """The mean and the covariance, allowing for angles that were right from the start.

        A symmetry leaves many of them with no gradient, and to follow their noise would only cost
        energy. How many there are is fitted to the measured values, by empirical Bayes.
        """
        if self._prior is not None:  # It knows more of those angles than one run's values do.
            return self.with_prior()
        noise, first = self.covariance, self.mean - self._change
        signals = np.array(_SIGNALS + _FAINT_SIGNALS * cautious)
        squares = first**2 / noise.diagonal()
        logs = -(squares[:, None] / (1 + signals) + np.log1p(signals)) / 2
        likelihoods, shares = np.exp(logs - logs.max(axis=1, keepdims=True)), np.ones(len(signals))
        for _ in range(50):
            kinds = likelihoods * shares / (likelihoods @ shares)[:, None]
            shares = kinds.sum(axis=0) + _SIGNAL_PRIOR
        lost = kinds @ (1 / (1 + signals))
        doubt = first**2 * (kinds @ (1 + signals) ** -2.0 - lost**2)
        pull = np.linalg.solve(noise + np.diag(noise.diagonal() * (1 / lost - 1)), noise).T
        return self.mean - pull @ first, noise - pull @ noise + np.diag(doubt)

    def _likely_roughness(self, surprise: Array, known: Array, errors: Array) -> float:
        logs = log_likelihoods(surprise, eigh(np.diag(errors), known), _ROUGHNESS)
        expected = _ROUGHNESS_MEMORY * np.log(self.roughness)
        logs -= ((np.log(_ROUGHNESS) - expected) / _ROUGHNESS_SPREAD) ** 2 / 2
        return float(np.exp(np.average(np.log(_ROUGHNESS), weights=np.exp(logs - logs.max()))))


def log_likelihoods(surprise: Array, spectrum: tuple[Array, Array], factors: Array) -> Array:
    """Those of a Gaussian with the covariance K + factor x A, given ``eigh(A, K)``.

    They leave out a constant that is the same for all factors.
    """
    values, vectors = spectrum
    variances = 1 + np.outer(factors, values.clip(0))
    return -np.sum((surprise @ vectors) ** 2 / variances + np.log(variances), axis=1) / 2


def errors_of(step: Array, curvature: Curvature) -> Array:
    """The variance that a step adds to each component of the gradient, at a roughness of 1."""
    first = (_FIRST_ORDER * curvature.matrix @ step) ** 2
    stiffness = np.abs(curvature.matrix.diagonal()) + 0.1 * curvature.typical
    stiffness /= stiffness.sum()
    second = (_SECOND_ORDER * curvature.typical * (step @ step)) ** 2
    return first + stiffness * (first.sum() + second)


def wall_of(curvature: Curvature, roughness: float) -> float:
    """The energy that the errors of a step of length 1 are expected to cost."""
    return roughness * _SECOND_ORDER**2 * curvature.typical / 2

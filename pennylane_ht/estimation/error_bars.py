"""Values, standard errors and covariances from measured bit strings.

Each shot of circuit g gives one number f_g for each observable: the weighted sum of the words that
the circuit reads. The estimate is the sum over g of the mean of f_g. Circuits are independent, so
its covariance is the sum over g of the sample covariance of f_g, divided by the shots of g.

That variance V is too small, or 0, when the shots have missed a rare outcome. Let d be the most
that one more shot could move the estimate. Then V / d^2 is the number of such outcomes that would
explain V, and the reported variance is max(V, 2 d^2 + V / 2). So a sample counts as having shown
at least two of them, and V stands as it is once it amounts to four.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from pennylane_ht.core.jit import Array
from pennylane_ht.core.paulis import unpack_bits
from pennylane_ht.estimation.estimate import Estimate
from pennylane_ht.estimation.setting_weights import Coefficients
from pennylane_ht.planning.shots.budget import MAX_SHOTS, Setting
from pennylane_ht.states.reference import bit_string
from pennylane_ht.states.sparse_state import basis_of_strings

_CHUNK = 1 << 20  # Values of a word on an outcome held at a time.
# The floor under a variance V is UNSEEN_OUTCOMES d^2 + SEEN_PART V.
UNSEEN_OUTCOMES, SEEN_PART = 2, 1 / 2
# Unseen outcomes may move observables together or one by one, and covariances allow for both.
_UNSEEN_CORRELATION = 0.5


class Tally(NamedTuple):
    """The distinct outcomes of one circuit, as an (outcomes, wires) array, and their counts."""

    bits: Array
    counts: Array


def read_tally(counts: Any, width: int, owner: str, reverse: bool = False) -> Tally:
    """Check a mapping from bit string to count. None stands for a circuit that was not run."""
    if not isinstance(counts, Mapping | None):
        raise TypeError(f"{owner} must map bit strings to counts, got {type(counts).__name__}")
    strings, numbers = [], []
    for key, given in (counts or {}).items():
        text = bit_string(key, owner)
        if len(text) != width:
            raise ValueError(f"{owner} holds {text!r:.80}, but the circuit measures {width} wires")
        count = given.item() if getattr(given, "shape", None) == () else given
        if not isinstance(count, Real) or not 0 <= float(count) <= MAX_SHOTS or count % 1:
            raise ValueError(f"{owner} gives {text!r} the count {given!r}, not a number of shots")
        strings.append(text[::-1] if reverse else text)
        numbers.append(count)
    return Tally(unpack_bits(basis_of_strings(strings, width), width), np.array(numbers, np.int64))


def counts_of(tally: Tally) -> dict[str, int]:
    """The mapping from bit string to count: the inverse of ``read_tally``."""
    strings = (row.tobytes().decode() for row in tally.bits.astype(np.uint8) + ord("0"))
    return dict(zip(strings, tally.counts.tolist(), strict=True))


def pooled(tallies: Sequence[Tally]) -> Tally:
    """The outcomes of several runs of one circuit, as one tally."""
    if len(tallies) == 1:
        return tallies[0]
    bits, labels = np.unique(np.concatenate([t.bits for t in tallies]), axis=0, return_inverse=True)
    counts = np.bincount(labels.ravel(), np.concatenate([t.counts for t in tallies]), len(bits))
    return Tally(bits, counts.astype(np.int64))


class Spread(NamedTuple):
    """For each observable: its mean without the offset, its sample standard error, and its d."""

    means: Array
    seen: Array
    steps: Array

    @property
    def errors(self) -> Array:
        """The standard errors to report."""
        floor = np.hypot(np.sqrt(UNSEEN_OUTCOMES) * self.steps, np.sqrt(SEEN_PART) * self.seen)
        return np.maximum(self.seen, floor)


def largest_steps(radii: Array, means: Array, shots: float) -> Array:
    """The d of means of some shots, each of which lies within a radius of zero."""
    # No state has a variance above radius^2 / shots, so very few shots need allow for no more.
    return np.minimum((radii + np.abs(means)) / shots, radii / np.sqrt(UNSEEN_OUTCOMES * shots))


def weighted_spread(spreads: Sequence[Spread], weights: Sequence[float]) -> Spread:
    """That of a weighted sum of independent samples, which pays the floor only once."""
    means, seen, steps = np.array(spreads).transpose(1, 2, 0) * weights
    return Spread(means.sum(axis=1), np.hypot.reduce(seen, axis=1), steps.max(axis=1))


def make_estimate(
    spread: Spread, offset: float | Array, shots: int, seen_covariance: Callable[[], Array]
) -> Estimate:
    """The result for one observable, or for a list if ``offset`` is an array."""
    if np.ndim(offset):
        estimate = Estimate(offset + spread.means, spread.errors)
        estimate._find_covariance = partial(_covariance, spread, seen_covariance)
    else:
        estimate = Estimate(float(offset + spread.means[0]), float(spread.errors[0]))
    estimate.shots = shots
    return estimate


def _covariance(spread: Spread, seen_covariance: Callable[[], Array]) -> Array:
    unseen = spread.errors**2 - spread.seen**2
    # An outcome that was missed would most likely move each mean towards zero.
    moves = np.copysign(np.sqrt(_UNSEEN_CORRELATION * unseen), spread.means)
    covariance = seen_covariance() + np.outer(moves, moves)
    np.fill_diagonal(covariance, spread.errors**2)
    return covariance


class _Part(NamedTuple):
    """What a circuit adds to some observables. Their covariance gains D^T D, for deviations D."""

    setting: Setting
    counts: Array
    observables: Array
    weights: Array
    means: Array
    deviations: Array


@dataclass(eq=False)
class Sample:
    """The outcomes of some settings, given what 0 and 1 count as on each wire."""

    settings: Sequence[Setting]
    tallies: Sequence[Tally]
    table: Coefficients
    eigenvalues: Array

    @cached_property
    def spread(self) -> Spread:
        """That of each observable."""
        return self.spread_of(None)

    def spread_of(self, combination: Array | None) -> Spread:
        """That of one weighted sum of the observables, or for None of each."""
        means, seen, steps = np.zeros((3, self.table.count if combination is None else 1))
        for setting, counts, own, weights, mean, deviations in self.parts(combination):
            middles, radii = value_ranges(setting, weights, self.eigenvalues)
            # Squares of very large or very small coefficients would leave the range of floats.
            scaled = deviations / np.where(radii > 0, radii, np.inf)
            means[own] += mean
            seen[own] = np.hypot(seen[own], radii * np.linalg.norm(scaled, axis=0))
            steps[own] = np.maximum(steps[own], largest_steps(radii, mean - middles, counts.sum()))
        return Spread(means, seen, steps)

    def skews(self) -> Array:
        """Third moment over variance. For one kind of rare outcome, this is the step it makes."""
        seen, thirds = self.spread.seen, np.zeros(self.table.count)
        for part in self.parts(None):
            scaled = part.deviations / np.where(seen > 0, seen, np.inf)[part.observables]
            thirds[part.observables] += part.counts.clip(1) ** -0.5 @ (scaled * scaled * scaled)
        return seen * np.abs(thirds)

    def parts(self, combination: Array | None) -> Iterator[_Part]:
        """One for each setting."""
        word_totals, word_shots = np.zeros((2, self.table.word_count))
        lone = []
        for setting, tally in zip(self.settings, self.tallies, strict=True):
            observables, weights = self.table.weights(setting)
            if combination is not None:
                observables, weights = np.zeros(1, int), combination[None, observables] @ weights
            values, totals = _evaluate(setting, weights, tally, self.eigenvalues)
            shots = float(tally.counts.sum())
            # With symmetries, several entries of a setting may stand for one word.
            np.add.at(word_totals, setting.indices, totals)
            np.add.at(word_shots, setting.indices, shots)
            if shots == 1:
                lone.append((setting, observables, weights, totals))
                continue
            means = tally.counts @ values / shots
            deviations = (values - means) * np.sqrt(tally.counts / (shots * (shots - 1)))[:, None]
            yield _Part(setting, tally.counts, observables, weights, means, deviations)
        for setting, observables, weights, own in lone:
            # One shot shows no spread. Its distance from what the other circuits saw, or from zero
            # if they saw nothing, is on average at least that spread.
            indices, varies = setting.indices, setting.supports.any(axis=1)
            _, word = np.unique(indices, return_inverse=True)
            other_shots = np.maximum(word_shots[indices] - np.bincount(word)[word], 1)
            elsewhere = (word_totals[indices] - np.bincount(word, own)[word]) / other_shots
            deviations = (weights @ ((own - elsewhere) * varies))[None]
            yield _Part(setting, np.ones(1), observables, weights, weights @ own, deviations)


def estimate_from(
    samples: Sequence[Sample], weights: Sequence[float], offset: float | Array, shots: int
) -> Estimate:
    """Combine independent samples of the same observables, with weights that add up to 1."""
    spread = weighted_spread([sample.spread for sample in samples], weights)
    estimate = make_estimate(spread, offset, shots, partial(_seen_covariance, samples, weights))
    if np.ndim(offset):
        estimate._error_of = partial(_combined_error, samples, weights)
    return estimate


def _seen_covariance(samples: Sequence[Sample], weights: Sequence[float]) -> Array:
    covariance = np.zeros((samples[0].table.count,) * 2)
    for sample, weight in zip(samples, weights, strict=True):
        for part in sample.parts(None):
            deviations = weight * part.deviations
            covariance[np.ix_(part.observables, part.observables)] += deviations.T @ deviations
    return covariance


def _combined_error(samples: Sequence[Sample], weights: Sequence[float], factors: Array) -> float:
    return float(weighted_spread([s.spread_of(factors) for s in samples], weights).errors[0])


def value_ranges(setting: Setting, weights: Array, eigenvalues: Array) -> tuple[Array, Array]:
    """For each row of weights, a middle and a radius that hold its sum on every outcome."""
    packed = np.ascontiguousarray(np.packbits(setting.supports, axis=1))
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    # With symmetries, entries may share a Z-word and cancel, or be the identity.
    order = np.argsort(keys)
    _, starts = np.unique(keys[order], return_index=True)
    merged = np.add.reduceat((weights * setting.signs)[:, order], starts, axis=1)
    supports = setting.supports[order[starts]]
    varies = supports.any(axis=1)
    sizes = np.exp(supports @ np.log(np.abs(eigenvalues).max(axis=1)))
    return merged @ ~varies, np.abs(merged) @ (sizes * varies)


def _evaluate(
    setting: Setting, weights: Array, tally: Tally, eigenvalues: Array
) -> tuple[Array, Array]:
    """Each observable's weighted sum on each outcome, and each entry's total over all shots."""
    supports, sizes = setting.supports.T.astype(float), np.log(np.abs(eigenvalues))
    values, totals = [], np.zeros(len(setting.indices))
    step = 1 + _CHUNK // max(len(totals), 1)
    for start in range(0, len(tally.counts), step):
        bits = tally.bits[start : start + step]
        words = (1.0 - 2 * ((bits @ supports).astype(np.int32) & 1)) * setting.signs
        if sizes.any():
            words *= np.exp(sizes[np.arange(len(sizes)), bits] @ supports)
        values.append(words @ weights.T)
        totals += tally.counts[start : start + step] @ words
    return np.concatenate(values), totals

"""Values, standard errors and covariances from measured bit strings.

Each shot of circuit g gives one number f_g for each observable: the weighted sum of the words that
the circuit reads. The estimate is the sum over g of the mean of f_g. Circuits are independent, so
its covariance is the sum over g of the sample covariance of f_g, divided by the shots of g.

That variance V is too small, or 0, when the shots have missed a rare outcome. Let d be how far one
such shot would move the estimate. Then V / d^2 is the number of such outcomes that would explain V,
and the reported variance is max(V, 2 d^2 + 2 V / 3). So a sample counts as having shown at least
two of them, and V stands as it is once it amounts to six.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy.special import xlogy

from pennylane_ht.core.jit import Array
from pennylane_ht.core.paulis import unpack_bits
from pennylane_ht.estimation.estimate import Estimate
from pennylane_ht.estimation.setting_weights import Coefficients
from pennylane_ht.planning.shots.budget import MAX_SHOTS, Setting
from pennylane_ht.states.sparse_state import basis_of_strings, bit_string

_CHUNK = 1 << 20  # Values of a word on an outcome held at a time.
# The floor under a variance V is UNSEEN_OUTCOMES d^2 + SEEN_PART V.
UNSEEN_OUTCOMES, SEEN_PART = 2, 2 / 3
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
    means: Array
    deviations: Array
    radii: Array
    steps: Array
    worst_steps: Array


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
        count = self.table.count if combination is None else 1
        means, seen, steps, radii, logs = np.zeros((5, count))
        for part in self.parts(combination):
            own = part.observables
            means[own] += part.means
            seen[own] = np.hypot(seen[own], _norms(part.deviations.T))
            steps[own] = np.maximum(steps[own], part.steps)
            radii[own] += part.radii
            logs[own] += xlogy(part.radii, part.worst_steps)
        # The worst outcome of the worst circuit would swamp the bars of a plan that is fitted to
        # a state. So worst outcomes count by their geometric mean, weighted by the radii.
        worst = np.exp(logs / np.where(radii > 0, radii, 1)) * (radii > 0)
        return Spread(means, seen, np.maximum(steps, worst))

    def parts(self, combination: Array | None = None) -> Iterator[_Part]:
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
            means = tally.counts @ values / shots
            sizes = np.sqrt(tally.counts / shots / max(shots - 1, 1))[:, None]
            ranges = _ranges(setting, weights, self.eigenvalues, means, shots)
            part = _Part(
                setting, tally.counts, observables, means, (values - means) * sizes, *ranges
            )
            if shots == 1:
                lone.append((part, weights, totals))
            else:
                yield part
        for part, weights, own in lone:
            # One shot shows no spread. Its distance from what the other circuits saw, or from zero
            # if they saw nothing, is on average at least that spread.
            indices, varies = part.setting.indices, part.setting.supports.any(axis=1)
            _, word = np.unique(indices, return_inverse=True)
            other_shots = np.maximum(word_shots[indices] - np.bincount(word)[word], 1)
            elsewhere = (word_totals[indices] - np.bincount(word, own)[word]) / other_shots
            deviations = (weights @ ((own - elsewhere) * varies))[None]
            yield part._replace(counts=np.ones(1), deviations=deviations)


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
        for part in sample.parts():
            deviations = weight * part.deviations
            covariance[np.ix_(part.observables, part.observables)] += deviations.T @ deviations
    return covariance


def _combined_error(samples: Sequence[Sample], weights: Sequence[float], factors: Array) -> float:
    return float(weighted_spread([s.spread_of(factors) for s in samples], weights).errors[0])


def _ranges(
    setting: Setting, weights: Array, eigenvalues: Array, means: Array, shots: float
) -> tuple[Array, Array, Array]:
    """For each row of weights: the radius of its sum, and the d of a likely and a worst outcome."""
    packed = np.ascontiguousarray(np.packbits(setting.supports, axis=1))
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    # With symmetries, entries may share a Z-word and cancel, or be the identity.
    order = np.argsort(keys)
    _, starts = np.unique(keys[order], return_index=True)
    merged = np.add.reduceat((weights * setting.signs)[:, order], starts, axis=1)
    supports = setting.supports[order[starts]]
    varies = supports.any(axis=1)
    sizes = np.abs(merged) * (varies * np.exp(supports @ np.log(np.abs(eigenvalues).max(axis=1))))
    centred, radii = np.abs(means - merged @ ~varies), sizes.sum(axis=1)
    # A rare outcome may well mirror the usual ones, or lie as far out as a random one does.
    likely = np.minimum(np.maximum(centred, np.sqrt(2) * _norms(sizes)), radii)
    return radii, largest_steps(likely, centred, shots), largest_steps(radii, centred, shots)


def _norms(rows: Array) -> Array:
    # Squares of very large or very small coefficients would leave the range of floats.
    scales = np.abs(rows).max(axis=1, initial=np.finfo(float).tiny)
    return scales * np.linalg.norm(rows / scales[:, None], axis=1)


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

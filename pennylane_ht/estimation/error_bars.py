"""Values, standard errors and covariances from measured bit strings.

Each shot of circuit g gives one number f_g for each observable: the weighted sum of the words that
the circuit reads. The estimate is the sum over g of the mean of f_g. Circuits are independent, so
its covariance is the sum over g of the sample covariance of f_g, divided by the shots of g.

That variance V is too small, or 0, when the shots have missed a rare outcome. Let d be how far one
such shot would move the estimate. Then V / d^2 is the number of such outcomes that would explain V,
and the reported variance is max(V, 2 d^2 + 2 V / 3). So a sample counts as having shown at least
two of them, and V stands as it is once it amounts to six.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import xlogy

from pennylane_ht.core.jit import Array
from pennylane_ht.core.observable import PauliSum
from pennylane_ht.estimation.estimate import Estimate, Mitigation
from pennylane_ht.estimation.outcomes import Tally, pooled, word_values
from pennylane_ht.estimation.schedule import Readout, Schedule

# The floor under a variance V is UNSEEN_OUTCOMES d^2 + SEEN_PART V.
UNSEEN_OUTCOMES, SEEN_PART = 2, 2 / 3
# Unseen outcomes may move observables together or one by one, and covariances allow for both.
_UNSEEN_CORRELATION = 0.5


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
    spread: Spread, observables: PauliSum, shots: int, seen_covariance: Callable[[], Array]
) -> Estimate:
    """The result for one observable, or with arrays for a list."""
    if observables.is_list:
        estimate = Estimate(observables.offsets + spread.means, spread.errors)
        estimate._find_covariance = partial(_covariance, spread, seen_covariance)
    else:
        estimate = Estimate(float(observables.offset + spread.means[0]), float(spread.errors[0]))
    estimate.shots = shots
    return estimate


def _covariance(spread: Spread, seen_covariance: Callable[[], Array]) -> Array:
    unseen = spread.errors**2 - spread.seen**2
    # An outcome that was missed would most likely move each mean towards zero.
    moves = np.copysign(np.sqrt(_UNSEEN_CORRELATION * unseen), spread.means)
    covariance = seen_covariance() + np.outer(moves, moves)
    np.fill_diagonal(covariance, spread.errors**2)
    return covariance


class CircuitPart(NamedTuple):
    """What a circuit adds to some observables. Their covariance gains D^T D, for deviations D."""

    readout: Readout
    counts: Array
    observables: Array
    means: Array
    deviations: Array
    radii: Array
    steps: Array
    worst_steps: Array


@dataclass(eq=False)
class Sample:
    """What one run of a schedule has shown of some observables.

    Attributes:
        tallies: The outcomes of each readout. Error bars need them.
        means: In their place, the means of the readouts' words, as some backends give them.
        is_postselected: Whether the tallies may lack shots that were spent.
    """

    schedule: Schedule
    observables: PauliSum
    tallies: Sequence[Tally] = ()
    means: Array | None = None
    is_postselected: bool = False

    @property
    def values(self) -> Array:
        """The value of each observable."""
        return self.schedule.values(self.entry_means, self.observables)

    @property
    def word_means(self) -> Array:
        """The mean of each of the observables' words, and last that of the identity."""
        return self.schedule.weights.of_words(np.append(self.entry_means, 1.0))

    @property
    def mitigation(self) -> Mitigation | None:
        """What a reference has done to the values, if there was one."""
        return None

    @property
    def seen_covariance(self) -> Array:
        """The covariance of the values that the outcomes show, with no floor for rare ones."""
        covariance = np.zeros((len(self.observables.offsets),) * 2)
        for part in self.parts():
            own = np.ix_(part.observables, part.observables)
            covariance[own] += part.deviations.T @ part.deviations
        return covariance

    @cached_property
    def entry_means(self) -> Array:
        """The means of the readouts' words, end to end."""
        return self.schedule.after(()).means(self.tallies) if self.means is None else self.means

    @property
    def shots(self) -> int:
        """The shots that were spent, including those that postselection dropped."""
        if self.is_postselected or not self.tallies:
            return int(self.schedule.shots.sum())
        # A provider may round the scheduled shots, as Braket does to equal lots.
        return int(sum(tally.counts.sum() for tally in self.tallies))

    @cached_property
    def spread(self) -> Spread:
        """That of each observable."""
        return self.spread_of(None)

    def spread_of(self, combination: Array | None) -> Spread:
        """That of one weighted sum of the observables, or for None of each."""
        count = len(self.observables.offsets) if combination is None else 1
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

    def parts(self, combination: Array | None = None) -> Iterator[CircuitPart]:
        """One for each circuit."""
        word_totals, word_shots = np.zeros((2, len(self.observables)))
        eigenvalues, lone = self.schedule.eigenvalues, []
        for readout, entries, tally, observables, weights in self._circuits():
            if combination is not None:
                observables, weights = np.zeros(1, int), combination[None, observables] @ weights
            words = self.schedule.weights.columns[entries]
            signs = self.schedule.weights.signs[entries]
            signed = weights * signs
            chunks, totals, shots = [], np.zeros(len(words)), float(tally.counts.sum())
            for counts, chunk in word_values(tally, readout.supports, eigenvalues):
                chunks.append(chunk @ signed.T)
                totals += counts @ chunk * signs
            # With symmetries, several entries of a circuit may stand for one word.
            np.add.at(word_totals, words, totals)
            np.add.at(word_shots, words, shots)
            values = np.concatenate(chunks)
            means = tally.counts @ values / shots
            sizes = np.sqrt(tally.counts / shots / max(shots - 1, 1))[:, None]
            ranges = _ranges(readout.supports, signed, eigenvalues, means, shots)
            deviations = (values - means) * sizes
            part = CircuitPart(readout, tally.counts, observables, means, deviations, *ranges)
            if shots == 1:
                lone.append((part, words, weights, totals))
            else:
                yield part
        for part, indices, weights, own in lone:
            # One shot shows no spread. Its distance from what the other circuits saw, or from zero
            # if they saw nothing, is on average at least that spread.
            varies = part.readout.supports.any(axis=1)
            _, word = np.unique(indices, return_inverse=True)
            other_shots = np.maximum(word_shots[indices] - np.bincount(word)[word], 1)
            elsewhere = (word_totals[indices] - np.bincount(word, own)[word]) / other_shots
            deviations = (weights @ ((own - elsewhere) * varies))[None]
            yield part._replace(counts=np.ones(1), deviations=deviations)

    def _circuits(self) -> Iterator[tuple[Readout, Array, Tally, Array, Array]]:
        """Each circuit's entries and outcomes, the observables that it adds to, and their weights.

        The twirled forms of a circuit are pooled, so that the spread between them counts too.
        """
        weights = self.schedule.weights
        linear = self.observables.matrix[:, weights.columns[:-1]] * weights.factors[:-1]
        table = sparse.csc_array(linear + weights.constants[:, :-1])
        runs = zip(self.schedule.readouts, self.schedule.entries, self.tallies, strict=True)
        for _, forms in groupby(runs, lambda run: id(run[0].supports)):
            readouts, (entries, *_), tallies = zip(*forms, strict=True)
            # SciPy's own slices cost more than all the rest of a small circuit.
            starts = table.indptr[entries[0] : entries[-1] + 2]
            stored = slice(starts[0], starts[-1])
            is_used = np.bincount(table.indices[stored]) > 0
            observables = np.flatnonzero(is_used)
            rows = (np.cumsum(is_used) - 1)[table.indices[stored]]
            block = np.zeros((len(observables), len(entries)))
            block[rows, np.repeat(np.arange(len(entries)), np.diff(starts))] = table.data[stored]
            scale = sum(readout.shots for readout in readouts) / readouts[0].shots
            yield readouts[0], entries, pooled(tallies), observables, scale * block


def estimate_from(samples: Sequence[Sample], weights: Sequence[float]) -> Estimate:
    """Combine independent samples of the same observables, with weights that add up to 1."""
    observables, shots = samples[0].observables, sum(sample.shots for sample in samples)
    spread = weighted_spread([sample.spread for sample in samples], weights)
    estimate = make_estimate(
        spread, observables, shots, partial(_seen_covariance, samples, weights)
    )
    if observables.is_list:
        estimate._error_of = partial(_combined_error, samples, weights)
    if report := mean_mitigation([sample.mitigation for sample in samples], weights):
        estimate.mitigation = report if observables.is_list else report.of_row(0)
    return estimate


def mean_mitigation(
    reports: Sequence[Mitigation | None], weights: Sequence[float]
) -> Mitigation | None:
    """That of a weighted mean of samples."""
    if not all(reports):
        return None
    survival, *sizes = (np.average(own, 0, weights) for own in zip(*reports, strict=True))
    return Mitigation(float(survival), *sizes)


def _seen_covariance(samples: Sequence[Sample], weights: Sequence[float]) -> Array:
    return reduce(
        np.add, (w * w * s.seen_covariance for s, w in zip(samples, weights, strict=True))
    )


def _combined_error(samples: Sequence[Sample], weights: Sequence[float], factors: Array) -> float:
    return float(weighted_spread([s.spread_of(factors) for s in samples], weights).errors[0])


def _ranges(
    supports: Array, weights: Array, eigenvalues: Array | None, means: Array, shots: float
) -> tuple[Array, Array, Array]:
    """For each row of weights: the radius of its sum, and the d of a likely and a worst outcome."""
    packed = np.ascontiguousarray(np.packbits(supports, axis=1))
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    # With symmetries, entries may share a Z-word and cancel, or be the identity.
    order = np.argsort(keys)
    _, starts = np.unique(keys[order], return_index=True)
    merged = np.add.reduceat(weights[:, order], starts, axis=1)
    supports = supports[order[starts]]
    varies = supports.any(axis=1)
    sizes = np.abs(merged) * varies
    if eigenvalues is not None:
        sizes *= np.exp(supports @ np.log(np.abs(eigenvalues).max(axis=1)))
    centred, radii = np.abs(means - merged @ ~varies), sizes.sum(axis=1)
    # A rare outcome may well mirror the usual ones, or lie as far out as a random one does.
    likely = np.minimum(np.maximum(centred, np.sqrt(2) * _norms(sizes)), radii)
    return radii, largest_steps(likely, centred, shots), largest_steps(radii, centred, shots)


def _norms(rows: Array) -> Array:
    # Squares of very large or very small coefficients would leave the range of floats.
    scales = np.abs(rows).max(axis=1, initial=np.finfo(float).tiny)
    return scales * np.linalg.norm(rows / scales[:, None], axis=1)

"""Values that are corrected with a reference, with their error bars and a report.

Three independent runs enter: the circuit, the reference with the same readouts and weights, and the
reference with the readouts for the factors. To first order, each adds the variance of a linear sum.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from pennylane.operation import Operator
from scipy import sparse

from pennylane_ht.core.connectivity import Wire
from pennylane_ht.core.jit import Array
from pennylane_ht.core.observable import Observables, PauliSum
from pennylane_ht.estimation.error_bars import CircuitPart, Sample, Spread
from pennylane_ht.estimation.estimate import Mitigation
from pennylane_ht.estimation.outcomes import Tally
from pennylane_ht.estimation.projection import Projection
from pennylane_ht.estimation.schedule import Experiment, Readout, Schedule

LEAST_SURVIVAL = 0.05  # Below this, the bias rivals the whole distance from the reference.
# The bias that is left, over |ln f| x the distance from the reference (benchmarks/mitigation.py).
_BIAS_PER_LOSS = 0.25


@dataclass(frozen=True, eq=False)
class ReferenceRun:
    """What runs at the reference's angles, for one or several estimates.

    Attributes:
        survival: The schedule for the words of their factors.
        repeats: Their own readouts, each once, on the ``wires``.
        has_shots: False where a simulator gives exact means.
    """

    gates: Sequence[Operator]
    survival: Schedule
    repeats: Sequence[Readout]
    wires: tuple[Wire, ...]
    has_shots: bool

    @property
    def experiments(self) -> list[Experiment]:
        """One for the factors, and one for any repeats."""
        repeats = Experiment(self.gates, self.wires, self.repeats)
        return [self.survival.after(self.gates), repeats][: 1 + bool(self.repeats)]


@dataclass(frozen=True, eq=False)
class Correction:
    """How one schedule for the signals of some observables gives their corrected values.

    Attributes:
        factors: The projection's, on the words of the run's schedule for them.
        repeats: For each of its readouts, the place among the run's. A shifted tape needs none,
            since the reference's own mean cancels from a derivative.
        is_measured: A mask of the classes that the schedule reads.
        is_shifted: Whether the values mean something only within a derivative.
        zeroed: The places of the circuit's gates that have other angles in the reference.
    """

    observables: PauliSum
    projection: Projection
    run: ReferenceRun
    factors: Observables
    repeats: Sequence[int]
    is_measured: Array
    is_shifted: bool
    zeroed: Collection[int]

    def repeated(self, schedule: Schedule) -> Schedule:
        """The same weights, with the reference's shots."""
        pairs = zip(schedule.readouts, self.repeats, strict=True)
        # With supports of their own, twirled forms stay apart, as their shots need not be even.
        readouts = [
            replace(own, shots=self.run.repeats[k].shots, supports=own.supports.copy())
            for own, k in pairs
        ]
        return replace(schedule, readouts=readouts)


class Corrected:
    """What the means of words say, on the circuit, on the reference and for the factors.

    Attributes:
        survivals: The f of each class, which are kept from zero.
        in_sector: The mean of P on the circuit and on the reference.
        changes: Each class's corrected distance from its value on the reference.
    """

    def __init__(
        self, correction: Correction, own: Array, repeated: Array | None, survival: Array
    ) -> None:
        self.correction, self._own, projection = correction, own, correction.projection
        signals, factors = projection.signals.means(own), correction.factors.means(survival)
        self._least = float(factors[:-1][correction.is_measured].min(initial=1))
        self.survivals = factors[:-1].clip(LEAST_SURVIVAL)
        self.in_sector = float(signals[-1]), float(factors[-1])
        if repeated is not None:
            signals = signals - projection.signals.means(repeated)
        self.changes = correction.is_measured * signals[:-1] / self.survivals

    @cached_property
    def coefficients(self) -> sparse.csr_array:
        """Those of the classes in each observable."""
        matrix = self.correction.observables.matrix
        return sparse.csr_array(self.correction.projection.classes.gathered(matrix))

    @property
    def typical_survival(self) -> float:
        """The mean of the f, which scales the weights that only cut the variance."""
        return float(self.survivals.mean())

    @cached_property
    def report(self) -> Mitigation:
        """Its sizes are arrays with an entry for each observable."""
        projection, losses = self.correction.projection, np.abs(np.log(self.survivals))
        raw = self._own[projection.signals.words.find(projection.classes.words)]
        sizes = abs(self.coefficients * self.changes)
        loss = sizes @ losses / np.maximum(sizes.sum(axis=1), np.finfo(float).tiny)
        return Mitigation(
            self._least,
            self.coefficients @ (projection.ideal + self.changes - raw),
            _BIAS_PER_LOSS * loss * np.abs(self.coefficients @ self.changes),
        )


class MitigatedSample(Sample):
    """A sample of some observables, from one of their signals and the outcomes of a reference.

    Args:
        signals: The sample on the circuit itself.
        outcomes: Those of each of the run's experiments.
        extra: The part of the run's shots that counts as this sample's.
    """

    def __init__(
        self,
        signals: Sample,
        correction: Correction,
        outcomes: Sequence[Sequence[Tally]],
        extra: int,
    ) -> None:
        super().__init__(signals.schedule, correction.observables, signals.tallies)
        self._correction, self._extra, projection = correction, extra, correction.projection
        signals = replace(signals, observables=projection.signals)
        survival, repeated = Sample(correction.run.survival, correction.factors, outcomes[0]), None
        if correction.repeats:
            tallies = [outcomes[1][place] for place in correction.repeats]
            repeated = Sample(correction.repeated(self.schedule), signals.observables, tallies)
        means = signals.word_means, repeated.word_means if repeated else None, survival.word_means
        self.corrected = corrected = Corrected(correction, *means)
        weights = corrected.coefficients * (correction.is_measured / corrected.survivals)
        scale = 1 / corrected.typical_survival
        self._own = _linear(signals, weights, projection.signals, scale)
        self._repeated = repeated and _linear(repeated, -weights, projection.signals, -scale)
        self._survival = _linear(survival, -weights * corrected.changes, correction.factors, 0.0)

    @cached_property
    def values(self) -> Array:
        """The value of each observable."""
        projection, observables = self._correction.projection, self.observables
        start = observables.offsets + observables.matrix @ projection.of_terms(projection.ideal)
        return start + self._own.values + (self._repeated.values if self._repeated else 0)

    @property
    def word_means(self) -> Array:
        """The mean of each of the observables' words, and last that of the identity."""
        projection = self._correction.projection
        return np.append(projection.of_terms(projection.ideal + self.corrected.changes), 1.0)

    @property
    def shots(self) -> int:
        """Those of the circuit, and its part of the reference's."""
        return super().shots + self._extra

    @property
    def mitigation(self) -> Mitigation:
        """What the correction did."""
        return self.corrected.report

    def spread_of(self, combination: Array | None) -> Spread:
        """That of one weighted sum of the observables, or for None of each."""
        means = self.values - self.observables.offsets
        means = means if combination is None else np.array([combination @ means])
        return super().spread_of(combination)._replace(means=means)

    def parts(self, combination: Array | None = None) -> Iterator[CircuitPart]:
        """One for each circuit of each run."""
        yield from self._own.parts(combination)
        yield from self.shared_parts(combination)

    def shared_parts(self, combination: Array | None = None) -> Iterator[CircuitPart]:
        """Those of the reference."""
        for sample in filter(None, (self._repeated, self._survival)):
            yield from sample.parts(combination)


def _linear(sample: Sample, weights: sparse.sparray, sums: Observables, scale: float) -> Sample:
    """The same outcomes for combinations of all sums but the last, with the constants scaled."""
    old = sample.schedule.weights
    constants = sparse.csr_array((weights.shape[0], len(old.columns)))
    if scale:
        constants = scale * sparse.csr_array(old.constants)
    both = (sparse.csr_array(weights) @ own[:-1] for own in (sums.matrix, sums.offsets))
    rows = Observables.from_matrix(sums.words, *both)
    schedule = replace(sample.schedule, weights=replace(old, constants=constants))
    return Sample(schedule, rows, sample.tallies, sample.entry_means)

"""A schedule as the last gates and measurements of some tapes, and the way back from results."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any, Protocol

import numpy as np
import pennylane as qml
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator

from pennylane_ht.core.connectivity import Wire
from pennylane_ht.core.operators import IDENTITY, word_operator
from pennylane_ht.estimation.schedule import Schedule, Weights
from pennylane_ht.planning.coverage import as_dense
from pennylane_ht.workflow.observables import TracedObservables
from pennylane_ht.workflow.request import is_sequence, mark_as_readout, unexpected_results
from pennylane_ht.workflow.z_measurements import Marginal, Words, choose_blocks, like


@dataclass(frozen=True, eq=False)
class ReadoutTape:
    """The last gates of one tape, and its measurements. A ``preparation`` replaces the user's."""

    gates: list[Operator]
    measurements: list[MeasurementProcess]
    preparation: Sequence[Operator] | None = None


class ReadoutTapes(Protocol):
    """The readout tapes of one estimate, less the gates that prepare the state."""

    tapes: list[ReadoutTape]

    def values(
        self, results: Sequence[Any], observables: TracedObservables, batch_size: int | None
    ) -> list[Any]:
        """Each observable's value, from one result for each tape."""


class WordTapes:
    """Tapes that measure single words, with the coefficients left to the post-processing."""

    def __init__(
        self, gates: list[list[Operator]], blocks: list[list[Marginal | Words]], weights: Weights
    ) -> None:
        self._blocks, self.weights = blocks, weights
        self.tapes = [
            ReadoutTape(own, [m for block in row for m in block.measurements])
            for own, row in zip(gates, blocks, strict=True)
        ]

    @classmethod
    @qml.QueuingManager.stop_recording()
    def of(cls, schedule: Schedule, max_outcomes: int) -> "WordTapes":
        """A tape for each readout, which returns at most ``max_outcomes`` probabilities."""
        wires = schedule.wires
        plain = np.tile([1.0, -1.0], (len(wires), 1))
        eigenvalues = plain if schedule.eigenvalues is None else schedule.eigenvalues
        blocks: list[list[Marginal | Words]] = []
        entries, signs = [], []
        for readout, own in zip(schedule.readouts, schedule.entries, strict=True):
            supports = readout.supports
            if not blocks:
                supports = np.vstack([supports, np.zeros(len(wires), bool)])
                own = np.append(own, -1)
            row, order = choose_blocks(wires, supports, eigenvalues, max_outcomes)
            mark_as_readout([m for block in row for m in block.measurements])
            flips = np.zeros(len(wires)) if readout.flips is None else readout.flips.astype(float)
            blocks.append(row)
            entries.append(own[order])
            signs.append(1 - 2 * (supports[order] @ flips % 2))
        weights = schedule.weights.take(np.concatenate(entries), np.concatenate(signs))
        return cls([readout.operations() for readout in schedule.readouts], blocks, weights)

    @classmethod
    @qml.QueuingManager.stop_recording()
    def exact(cls, observables: TracedObservables, spare_wire: Wire) -> "WordTapes":
        """One tape with no gates, for a simulator that computes any word's mean directly."""
        words = [*observables.words.pauli_words(), IDENTITY]
        block = Words([word_operator(word, spare_wire) for word in words])
        return cls([[]], [[block]], Weights.of_identity(len(words)))

    def values(
        self, results: Sequence[Any], observables: TracedObservables, batch_size: int | None
    ) -> list[Any]:
        """Each observable's value, from one result for each tape."""
        return weighted_values(self.weights, self.means(results, batch_size), observables)

    def means(self, results: Sequence[Any], batch_size: int | None = None) -> Any:
        """Those of the entries of the weights. A derivative has a tuple of them."""
        parts = []
        for tape, blocks, result in zip(self.tapes, self._blocks, results, strict=True):
            each = iter(_by_measurement(result, len(tape.measurements)))
            parts += [(b, b.gather([next(each) for _ in b.measurements])) for b in blocks]
        return _means(parts, batch_size)


def _means(parts: list[tuple[Any, list[Any]]], batch_size: int | None) -> Any:
    if is_sequence(first := parts[0][1][0]):  # A derivative, with an entry for each parameter.
        return tuple(
            _means([(block, [own[k] for own in results]) for block, results in parts], batch_size)
            for k in range(len(first))
        )
    return qml.math.concatenate([block.means(results, batch_size) for block, results in parts])


def weighted_values(weights: Weights, means: Any, observables: TracedObservables) -> list[Any]:
    """Each observable's value, in the framework of the means or of its coefficients."""
    if isinstance(means, tuple):
        branches = [weighted_values(weights, own, observables) for own in means]
        return [tuple(branch[m] for branch in branches) for m in range(len(observables))]
    if observables.is_constant and type(means) is np.ndarray and means.ndim <= 2:
        return list(weights.values(means, observables.known).astype(means.dtype))
    return [_value(weights, means, observables, row) for row in range(len(observables))]


def _value(own: Weights, means: Any, observables: TracedObservables, row: int) -> Any:
    weights = own.factors * observables.constants[[row]].toarray()[0, own.columns]
    if own.suit(len(observables)):
        weights += as_dense(own.constants[[row]])[0]
    weights *= own.signs
    if (traced := observables.traced[row]) is None:
        weights = like(weights, means)
    else:
        places = np.full(own.width, -1)
        places[traced.columns] = range(len(traced.columns))
        places = places[own.columns]
        scales = qml.math.convert_like(own.factors * own.signs * (places >= 0), traced.tensors)
        live = scales * traced.tensors[np.maximum(places, 0)]
        weights = live + like(weights, live)
    value = qml.math.tensordot(weights, means, axes=[[0], [0]])
    return value[()] if type(value) is np.ndarray else value


class SumTapes:
    """Tapes without shots that measure their part of each constant sum whole.

    A simulator then pays for one observable a tape rather than one a word, which matters most for
    adjoint gradients.
    """

    def __init__(self, tapes: list[ReadoutTape]) -> None:
        self.tapes = tapes

    @classmethod
    def of(cls, schedule: Schedule, observables: TracedObservables) -> "SumTapes":
        """A tape for each readout."""
        weights, wires = schedule.weights, schedule.wires
        tapes: list[ReadoutTape] = []
        for readout, entries in zip(schedule.readouts, schedule.entries, strict=True):
            words = [dict.fromkeys(compress(wires, row), "Z") for row in readout.supports]
            if not tapes:
                words, entries = [*words, {}], np.append(entries, -1)
            factors = weights.factors[entries] * weights.signs[entries]
            rows = observables.constants[:, weights.columns[entries]].toarray() * factors
            sums = [_expval(words, row, wires[0]) for row in rows]
            mark_as_readout(sums)
            tapes.append(ReadoutTape(readout.operations(), sums))
        return cls(tapes)

    @classmethod
    def exact(cls, observables: TracedObservables, spare_wire: Wire) -> "SumTapes":
        """One tape with no gates, for a simulator that computes any word's mean directly."""
        words, matrix = [*observables.words.pauli_words(), IDENTITY], observables.constants
        rows = (matrix[[index]] for index in range(len(observables)))
        sums = [_expval([words[k] for k in row.indices], row.data, spare_wire) for row in rows]
        return cls([ReadoutTape([], sums)])

    def values(
        self, results: Sequence[Any], observables: TracedObservables, batch_size: int | None
    ) -> list[Any]:
        """Each observable's value, from one result for each tape."""
        rows = [_by_measurement(result, len(observables)) for result in results]
        return [_total(parts) for parts in zip(*rows, strict=True)]


@qml.QueuingManager.stop_recording()
def _expval(words: Sequence[Any], weights: Any, spare_wire: Wire) -> MeasurementProcess:
    """Never of a ``Sum``, whose eigenvalues PennyLane caches without regard to its wire order."""
    kept = [pair for pair in zip(words, weights.tolist(), strict=True) if pair[1]] or [({}, 0.0)]
    operators = [word_operator(word, spare_wire) for word, _ in kept]
    return qml.expval(qml.ops.LinearCombination([weight for _, weight in kept], operators))


def _by_measurement(result: Any, count: int) -> Sequence[Any]:
    if count > 1 and not (is_sequence(result) and len(result) == count):
        raise unexpected_results(f"a tuple of {count} results", f"{result!r:.60}")
    return result if count > 1 else [result]


def _total(parts: Sequence[Any]) -> Any:
    if is_sequence(parts[0]):  # A derivative, with an entry for each parameter.
        return tuple(_total([part[k] for part in parts]) for k in range(len(parts[0])))
    return sum(parts[1:], parts[0])

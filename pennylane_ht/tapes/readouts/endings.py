"""An estimator as the gates and measurements that end some tapes, for a device to run."""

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
from pennylane_ht.tapes.reading.coefficients import Observables
from pennylane_ht.tapes.reading.request import mark_as_readout
from pennylane_ht.tapes.readouts.estimator import Estimator, Weights
from pennylane_ht.tapes.readouts.z_measurements import (
    Marginal,
    Words,
    choose_blocks,
    is_sequence,
    unexpected_results,
)


@dataclass(frozen=True, eq=False)
class Ending:
    """The last gates of one tape, and its measurements."""

    gates: list[Operator]
    measurements: list[MeasurementProcess]


class Endings(Protocol):
    """Tapes' endings, and the way from their results to an estimate."""

    endings: list[Ending]

    def values(
        self, results: Sequence[Any], observables: Observables, batch_size: int | None
    ) -> list[Any]:
        """Each observable's value, from one result for each ending."""


class WordEndings:
    """Tapes that measure single words, with the coefficients left to the post-processing."""

    def __init__(
        self, gates: list[list[Operator]], blocks: list[list[Marginal | Words]], weights: Weights
    ) -> None:
        self._blocks, self._weights = blocks, weights
        self.endings = [
            Ending(own, [m for block in row for m in block.measurements])
            for own, row in zip(gates, blocks, strict=True)
        ]

    @classmethod
    @qml.QueuingManager.stop_recording()
    def of(cls, estimator: Estimator, max_outcomes: int) -> "WordEndings":
        """An ending for each readout, which returns at most ``max_outcomes`` probabilities."""
        wires, identity = estimator.wires, sum(estimator.sizes)
        plain = np.tile([1.0, -1.0], (len(wires), 1))
        eigenvalues = plain if estimator.eigenvalues is None else estimator.eigenvalues
        blocks: list[list[Marginal | Words]] = []
        entries, signs, start = [], [], 0
        for readout, size in zip(estimator.readouts, estimator.sizes, strict=True):
            supports, own = readout.supports, np.arange(start, start + size)
            assert supports is not None
            if not blocks:
                supports = np.vstack([supports, np.zeros(len(wires), bool)])
                own = np.append(own, identity)
            row, order = choose_blocks(wires, supports, eigenvalues, max_outcomes)
            mark_as_readout([m for block in row for m in block.measurements])
            flips = np.zeros(len(wires)) if readout.flips is None else readout.flips.astype(float)
            blocks.append(row)
            entries.append(own[order])
            signs.append(1 - 2 * (supports[order] @ flips % 2))
            start += size
        weights = estimator.weights.take(np.concatenate(entries), np.concatenate(signs))
        return cls([readout.operations() for readout in estimator.readouts], blocks, weights)

    @classmethod
    @qml.QueuingManager.stop_recording()
    def exact(cls, observables: Observables, spare_wire: Wire) -> "WordEndings":
        """One ending with no gates, for a simulator that computes any word's mean directly."""
        words = [*observables.words.pauli_words(), IDENTITY]
        block = Words([word_operator(word, spare_wire) for word in words])
        count = len(words)
        return cls([[]], [[block]], Weights(np.arange(count), np.ones(count), np.zeros((1, count))))

    def values(
        self, results: Sequence[Any], observables: Observables, batch_size: int | None
    ) -> list[Any]:
        """Each observable's value, from one result for each ending."""
        parts = []
        for ending, blocks, result in zip(self.endings, self._blocks, results, strict=True):
            each = iter(_by_measurement(result, len(ending.measurements)))
            parts += [(b, b.gather([next(each) for _ in b.measurements])) for b in blocks]
        return self._values(parts, observables, batch_size)

    def _values(
        self, parts: list[tuple[Any, list[Any]]], observables: Observables, batch_size: int | None
    ) -> list[Any]:
        first = parts[0][1][0]
        if is_sequence(first):  # A derivative, with an entry for each parameter.
            branches = [
                self._values(
                    [(block, [result[k] for result in results]) for block, results in parts],
                    observables,
                    batch_size,
                )
                for k in range(len(first))
            ]
            return [tuple(branch[m] for branch in branches) for m in range(len(observables))]
        means = qml.math.concatenate([block.means(results, batch_size) for block, results in parts])
        return self._weights.values(means, observables)


class SumEndings:
    """Tapes without shots that measure their part of each constant sum whole.

    A simulator then pays for one observable a tape rather than one a word, which matters most for
    adjoint gradients.
    """

    def __init__(self, endings: list[Ending]) -> None:
        self.endings = endings

    @classmethod
    def of(cls, estimator: Estimator, observables: Observables) -> "SumEndings":
        """An ending for each readout."""
        weights, wires, start = estimator.weights, estimator.wires, 0
        endings: list[Ending] = []
        for readout, size in zip(estimator.readouts, estimator.sizes, strict=True):
            assert readout.supports is not None
            words = [dict.fromkeys(compress(wires, row), "Z") for row in readout.supports]
            entries = list(range(start, start + size))
            if not endings:
                words, entries = [*words, {}], [*entries, -1]
            columns = weights.columns[entries] % observables.constants.shape[1]
            rows = observables.constants[:, columns].toarray() * weights.factors[entries]
            sums = [_expval(words, row, wires[0]) for row in rows]
            mark_as_readout(sums)
            endings.append(Ending(readout.operations(), sums))
            start += size
        return cls(endings)

    @classmethod
    def exact(cls, observables: Observables, spare_wire: Wire) -> "SumEndings":
        """One ending with no gates, for a simulator that computes any word's mean directly."""
        words, matrix = [*observables.words.pauli_words(), IDENTITY], observables.constants
        rows = (matrix[[index]] for index in range(len(observables)))
        sums = [_expval([words[k] for k in row.indices], row.data, spare_wire) for row in rows]
        return cls([Ending([], sums)])

    def values(
        self, results: Sequence[Any], observables: Observables, batch_size: int | None
    ) -> list[Any]:
        """Each observable's value, from one result for each ending."""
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

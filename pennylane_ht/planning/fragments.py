"""From the weights of classes to the words that each circuit really measures."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from pennylane.pauli import PauliSentence
from scipy import sparse

from pennylane_ht.core.circuit import ReadoutCircuit, signed_supports
from pennylane_ht.core.jit import Array
from pennylane_ht.core.observable import PauliSum
from pennylane_ht.core.paulis import PauliTable
from pennylane_ht.planning.covariance_model import CovarianceModel
from pennylane_ht.planning.coverage import Coverage, Matrix, as_dense
from pennylane_ht.planning.problem import PlanningProblem
from pennylane_ht.planning.term_classes import CONSTANT, words_behind


class Fragment:
    """The part of an observable that one ``circuit`` measures, with its ``share`` of the shots."""

    def __init__(
        self, circuit: ReadoutCircuit, words: PauliTable, weights: Matrix, share: float
    ) -> None:
        self.circuit, self._words, self._weights, self.share = circuit, words, weights, share

    @property
    def observable(self) -> PauliSentence | list[PauliSentence]:
        """The weighted words, as they are before the circuit turns them into Z-words.

        The plan of a list gives a list, with the part of each observable.
        """
        if self._weights.ndim == 1:
            return PauliSum(self._words, self._weights).sentence()
        words = self._words.pauli_words()
        return [
            PauliSentence({words[t]: float(row[t]) for t in np.flatnonzero(row)})
            for row in as_dense(self._weights)
        ]

    def __repr__(self) -> str:
        return (
            f"<Fragment: {len(self._words)} terms, {self.circuit.cz_count} CZs, "
            f"share {self.share:.3g}>"
        )


@dataclass(frozen=True, eq=False)
class Setting:
    """One circuit to run, and what its outcomes add to an estimate.

    For any coefficients c, it adds ``(factors * c[indices] + constants) * signs`` times the
    noise-free means of the Z-words that ``supports`` marks. With symmetries, entries may repeat an
    index or a support, and an empty support is the identity. For a list of observables,
    ``constants`` is a sparse matrix with a row for each.
    """

    circuit: ReadoutCircuit
    shots: int | None
    indices: Array
    factors: Array
    constants: Matrix
    signs: Array
    supports: Array


@dataclass(frozen=True, eq=False)
class WeightedWords:
    """The words that a circuit measures. The first stand for the classes of its row, in order.

    Attributes:
        classes: The class of each word, or ``CONSTANT`` for the identity and the symmetries.
        relative_signs: In the sector, each word is this sign times its class's representative.
        signs: The circuit turns each word into this sign times the Z-word of ``supports``.
        weights: For each observable, the weight of each word times its relative sign.
    """

    circuit: ReadoutCircuit
    words: PauliTable
    classes: Array
    relative_signs: Array
    signs: Array
    supports: Array
    weights: Array

    def plus_identity(self, weights: Array) -> "WeightedWords":
        """The same with the identity as the last word, and some more weight on it."""
        if not self.supports[-1].any():
            total = np.column_stack([self.weights[:, :-1], self.weights[:, -1] + weights])
            return replace(self, weights=total)
        x, z = (np.concatenate([bits, 0 * bits[:1]]) for bits in (self.words.x, self.words.z))
        return WeightedWords(
            self.circuit,
            PauliTable.from_bits(x, z, self.words.wires),
            np.append(self.classes, CONSTANT),
            np.append(self.relative_signs, 1),
            np.append(self.signs, np.int8(1)),
            np.concatenate([self.supports, np.zeros_like(self.supports[:1])]),
            np.column_stack([self.weights, weights]),
        )


def weighted_words(
    model: CovarianceModel, circuit: ReadoutCircuit, row: Array, weights: Array, spread: bool = True
) -> WeightedWords:
    """Choose words for the classes of a row: several for each if that pays and may ``spread``."""
    classes = model.classes
    if classes.is_trivial:
        words, labels, relative = classes.words.take(row), row, np.ones(len(row), np.int8)
    else:
        if spread:
            supports, labels, weights = model.distributed(circuit, row, weights)
        else:
            supports, labels = model.supports(circuit, row)[0], row
        words = words_behind(circuit, supports, classes.words)
        relative = classes.relative_signs(words, labels)
    return WeightedWords(
        circuit, words, labels, relative, *signed_supports(circuit, words), weights
    )


def measured_words(
    problem: PlanningProblem,
    coverage: Coverage,
    weights: Matrix,
    identity_circuit: int | None = None,
) -> Iterator[WeightedWords]:
    """The words of each circuit.

    The ``identity_circuit`` takes the constant that identities leave. Without one, the weights are
    plain fractions of the coefficients, and each class is read through one word.
    """
    spread = identity_circuit is not None
    model = problem.model() if spread and problem.options.symmetries else plain_model(problem)
    for g, part in enumerate(coverage.columns(weights)):
        words = weighted_words(model, coverage.circuits[g], coverage.rows[g], part, spread)
        if g == identity_circuit and problem.identities is not None:
            added = coverage.word_totals(weights) - problem.coefficients
            words = words.plus_identity(-(added @ problem.identities.means))
        yield words


def plain_model(problem: PlanningProblem) -> CovarianceModel:
    """A model that knows the noise and the symmetries, but nothing of the state."""
    return CovarianceModel(problem.classes, problem.options.noise, None, 0.0)


def setting_of(
    problem: PlanningProblem,
    part: WeightedWords,
    shots: int | None,
    fractions: Array,
    extra: Array,
    *,
    with_constants: bool,
) -> Setting:
    """The setting that gives each class of a row a fraction of its terms' coefficients.

    Args:
        problem: The problem.
        part: The words.
        shots: The shots.
        fractions: One for each class of the row.
        extra: The (observables, words) weights beyond those fractions, in units of the scale.
        with_constants: Whether this setting also adds the terms that are symmetries.
    """
    classes, signs, supports = problem.classes, part.signs, part.supports
    indices, factors = part.classes, fractions
    if problem.options.symmetries:
        # Each word has an entry for its representative. Other terms of a class share its word.
        place = np.full(len(classes) + 2, -1)
        place[part.classes[: len(fractions)]] = np.arange(len(fractions))
        place[CONSTANT] = len(signs) if with_constants else -1
        others = np.flatnonzero((place[classes.of_term] >= 0) & ~classes.is_representative)
        words = np.concatenate([np.arange(len(signs)), place[classes.of_term[others]]])
        indices = np.concatenate([classes.representatives[np.maximum(part.classes, 0)], others])
        factors = np.pad(
            fractions * classes.is_representative.any(), (0, len(signs) - len(fractions))
        )
        factors = np.append(factors, 1.0)[words]
        signs = np.append(signs * part.relative_signs, 1)[words].astype(np.int8)
        signs[len(part.signs) :] *= classes.signs[others].astype(np.int8)
        supports = np.concatenate([supports, np.zeros_like(supports[:1])])[words]
        extra = np.pad(extra, ((0, 0), (0, len(others))))
    constants = (
        sparse.csr_array(extra * problem.scale) if problem.is_list else extra[0] * problem.scale
    )
    return Setting(part.circuit, shots, indices, factors, constants, signs, supports)

"""What one tape measures, and how its results become the means of Z-words.

A device spends about a millisecond on each sampled ``expval``, and almost nothing on ``probs``,
which in turn grows as 2^wires and has no adjoint derivative. So there are two ways to read.
"""

from collections.abc import Sequence
from itertools import compress, product
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from pennylane_ht.core.connectivity import Wire
from pennylane_ht.core.jit import Array
from pennylane_ht.core.operators import word_operator
from pennylane_ht.workflow.request import is_sequence, unexpected_results

MARGINAL_WIRES = 12  # Wider registers are read as several marginals of about this size.
_MAX_SUBWORDS = 1 << 12
_MAX_CORRECTED_OUTCOMES = 1 << 22


class Marginal:
    """Z-words that are read from the probabilities of some wires.

    A word's eigenvalues are a product of a row for the first half of the wires and a row for the
    second, so two small tables replace one of size words x 2^wires.
    """

    def __init__(self, wires: Sequence[Wire], supports: Array, eigenvalues: Array) -> None:
        self.measurements = [qml.probs(wires=qml.wires.Wires(list(wires)))]
        values = np.where(supports[:, :, None], eigenvalues, 1.0)
        half = len(wires) // 2
        self._left, self._right = _kron_rows(values[:, :half]), _kron_rows(values[:, half:])
        self._outcomes = 1 << len(wires)

    def gather(self, results: Sequence[Any]) -> list[Any]:
        """Undo ``mitigate_with_zne``'s splitting of a vector into a tuple of scalars."""
        (result,) = results
        split = is_sequence(result) and len(result) == self._outcomes
        if split and not is_sequence(result[0]) and not qml.math.ndim(result[0]):
            return [qml.math.stack(list(result))]
        return [result]

    def means(self, results: Sequence[Any], batch_size: int | None) -> Any:
        """The words' means along the first axis, then the batch and any derivative axes."""
        (probabilities,) = results
        shape = tuple(qml.math.shape(probabilities))
        if batch_size is not None and shape[:2] == (batch_size, self._outcomes):
            probabilities = qml.math.swapaxes(probabilities, 0, 1)
            shape = (shape[1], shape[0], *shape[2:])
        if not shape and np.isnan(qml.math.toarray(probabilities)):  # No shot was kept.
            return np.full(len(self._left), np.nan)
        if shape == (0,):  # A gradient with respect to no parameter.
            return np.zeros((len(self._left), 0))
        if shape[:1] != (self._outcomes,):
            raise unexpected_results(f"{self._outcomes} probabilities", f"shape {shape}")
        left, right = like(self._left, probabilities), like(self._right, probabilities)
        rows = left @ qml.math.reshape(probabilities, (self._left.shape[1], -1))
        rows = qml.math.reshape(rows, (*self._right.shape, -1))
        return qml.math.reshape(qml.math.sum(rows * right[:, :, None], axis=1), (-1, *shape[1:]))


class Words:
    """Words that are read as one expectation value each, which a matrix may then mix."""

    def __init__(self, operators: Sequence[Operator], mixing: Array | None = None) -> None:
        self.measurements, self._mixing = [qml.expval(word) for word in operators], mixing

    def gather(self, results: Sequence[Any]) -> list[Any]:
        """The results as they are."""
        return list(results)

    def means(self, results: Sequence[Any], batch_size: int | None) -> Any:
        """The words' means along the first axis, then the batch and any derivative axes."""
        means = qml.math.stack(results)
        if self._mixing is None:
            return means
        return qml.math.tensordot(like(self._mixing, means), means, axes=[[1], [0]])


def choose_blocks(
    wires: Sequence[Wire], supports: Array, eigenvalues: Array, max_outcomes: int
) -> tuple[list[Marginal | Words], Array]:
    """Read Z-words from probabilities, if few enough do, or else as expectation values.

    The blocks give the words in the order that is returned with them.

    Args:
        wires: The labels of the columns of ``supports``.
        supports: A Boolean (words, wires) matrix. A row of False is the identity.
        eigenvalues: For each wire, the values of the outcomes 0 and 1.
        max_outcomes: How many probabilities the tape may return. 0 asks for expectation values.
    """
    if max_outcomes:
        cover = _cover(supports)
        outcomes = sum(1 << int(columns.sum()) for columns, _ in cover)
        limit = min(max_outcomes, len(supports) << MARGINAL_WIRES)
        if _shifts(eigenvalues).any():  # Expectation values would need all their subwords.
            limit = _MAX_CORRECTED_OUTCOMES
        if outcomes <= limit:
            blocks: list[Marginal | Words] = [
                Marginal(
                    list(compress(wires, columns)),
                    supports[rows][:, columns],
                    eigenvalues[columns],
                )
                for columns, rows in cover
            ]
            return blocks, np.concatenate([rows for _, rows in cover])
    order, mixing = np.arange(len(supports)), None
    if (eigenvalues != (1, -1)).any():
        supports, mixing = _subwords(supports, eigenvalues)
    words = [word_operator(dict.fromkeys(compress(wires, row), "Z"), wires[0]) for row in supports]
    return [Words(words, mixing)], order


def like(constants: Array, tensor: Any) -> Any:
    """Constants in a tensor's precision, and in its framework where that is needed to mix them."""
    if qml.math.get_interface(tensor) == "torch":
        return tensor.new_tensor(constants)
    single = qml.math.get_dtype_name(tensor) == "float32"
    return constants.astype(np.float32) if single else constants


def _cover(supports: Array) -> list[tuple[Array, Array]]:
    """Sets of wires, each with the words that it holds: first fit, widest word first."""
    everything = np.logical_or.reduce(supports)
    if not everything.any():
        everything[0] = True
    whole = [(everything, np.arange(len(supports)))]
    if everything.sum() <= MARGINAL_WIRES:
        return whole
    columns: list[Array] = []
    members: list[list[int]] = []
    for word in np.argsort(-supports.sum(axis=1), kind="stable"):
        for held, rows in zip(columns, members, strict=True):
            if (held | supports[word]).sum() <= max(MARGINAL_WIRES, held.sum()):
                held |= supports[word]
                rows.append(word)
                break
        else:
            columns.append(supports[word].copy())
            members.append([word])
    if sum(1 << int(held.sum()) for held in columns) >= 1 << int(everything.sum()):
        return whole
    return [(held, np.array(rows)) for held, rows in zip(columns, members, strict=True)]


def _kron_rows(values: Array) -> Array:
    """For each word, the Kronecker product of its (wires, 2) values."""
    rows = np.ones((len(values), 1))
    for wire in range(values.shape[1]):
        rows = (rows[:, :, None] * values[:, None, wire]).reshape(len(values), -1)
    return rows


def _shifts(eigenvalues: Array) -> Array:
    """The b in a corrected Z, which is a Z + b I. It is zero if both flips are equally likely."""
    return eigenvalues.sum(axis=1) / 2


def _subwords(supports: Array, eigenvalues: Array) -> tuple[Array, Array]:
    """Multiply out corrected words: the plain words that occur, and the matrix that mixes them."""
    shifts = _shifts(eigenvalues)
    scales = eigenvalues[:, 0] - shifts
    columns: dict[bytes, int] = {}
    entries = []
    for row, support in enumerate(supports):
        optional = np.flatnonzero(support & (shifts != 0))
        for dropped in product((False, True), repeat=len(optional)):
            kept = support.copy()
            kept[optional[list(dropped)]] = False
            column = columns.setdefault(kept.tobytes(), len(columns))
            entries.append((row, column, scales[kept].prod() * shifts[support & ~kept].prod()))
            if len(columns) > _MAX_SUBWORDS:
                raise ValueError(
                    f"readout_errors with unequal flip chances need more than {_MAX_SUBWORDS} "
                    f"expectation values for words on {support.sum()} wires; give each wire "
                    "one rate for both flips"
                )
    mixing = np.zeros((len(supports), len(columns)))
    for row, column, value in entries:
        mixing[row, column] = value
    return np.array([np.frombuffer(key, bool) for key in columns]), mixing

"""The measured bit strings of a circuit, and the values that they give to Z-words."""

from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from pennylane_ht.core.jit import Array
from pennylane_ht.core.paulis import unpack_bits
from pennylane_ht.planning.shots import MAX_SHOTS
from pennylane_ht.states.sparse_state import basis_of_strings, bit_string

_CHUNK = 1 << 20  # Values of a word on an outcome held at a time.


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


def word_values(
    tally: Tally, supports: Array, eigenvalues: Array | None
) -> Iterator[tuple[Array, Array]]:
    """The counts of some outcomes at a time, and the value of each Z-word on each of them.

    Args:
        tally: The outcomes.
        supports: A Boolean (words, wires) matrix.
        eigenvalues: For each wire, the values of the outcomes 0 and 1, or None for +1 and -1.
    """
    columns, step = supports.T.astype(float), 1 + _CHUNK // max(len(supports), 1)
    for start in range(0, len(tally.counts), step):
        bits = tally.bits[start : start + step]
        values = 1.0 - 2 * ((bits @ columns).astype(np.int32) & 1)
        if eigenvalues is not None:
            values *= np.exp(np.log(np.abs(eigenvalues))[np.arange(len(columns)), bits] @ columns)
        yield tally.counts[start : start + step], values


def word_means(tally: Tally, supports: Array, eigenvalues: Array | None) -> Array:
    """The means of some Z-words over the outcomes, or NaN if there are none."""
    parts = (counts @ values for counts, values in word_values(tally, supports, eigenvalues))
    return sum(parts, np.zeros(len(supports))) / (tally.counts.sum() or np.nan)

"""The variance of a Pauli sum, from expectation values.

Var(H) = <H H> - <H>^2. The square of an estimate of <H> is too large by that estimate's own
variance. So the shots are cut into two independent halves a and b, and

    (<H H>_a + <H H>_b) / 2 - <H>_a <H>_b

is unbiased. The offset of H is left out first, since it changes nothing but the noise.
"""

from typing import Any

import numpy as np

from pennylane_ht.core.observable import PauliSum
from pennylane_ht.core.operators import Terms, multiply
from pennylane_ht.core.paulis import PauliTable

MAX_VARIANCE_TERMS = 3000  # Their square takes 4.5 million products.
MAX_SQUARE_WORDS = 500_000  # The square of any 1,000 terms has no more.
_ROUNDING = 1e-14  # Of the largest product, below which the products have cancelled.


def centred_and_squared(terms: Terms) -> list[Terms]:
    """A sum without its offset, and the square of that. Nothing if they are beyond the limits."""
    centred = {word: value for word, value in terms.items() if word}
    if len(centred) > MAX_VARIANCE_TERMS:
        return []
    if not centred or not all(isinstance(v, int | float | complex) for v in centred.values()):
        return [centred, multiply(centred, centred)]
    square = _square(PauliSum.from_terms(PauliTable(centred), list(centred.values())))
    return [centred, dict(square.sentence())] if len(square) <= MAX_SQUARE_WORDS else []


def variance_of(means: tuple[Any, Any], squares: tuple[Any, Any]) -> Any:
    """The variance from two independent estimates each of <H> and <H H>."""
    return (squares[0] + squares[1]) / 2 - means[0] * means[1]


def _square(terms: PauliSum) -> PauliSum:
    """Anticommuting pairs cancel, and each commuting pair counts twice."""
    x, z, values = terms.words.x, terms.words.z, terms.coefficients

    def overlaps(first: Any, second: Any) -> Any:
        return np.bitwise_count(first & second).sum(axis=1, dtype=np.int64)

    s, t = np.triu_indices(len(terms), 1)
    product_x, product_z, ys = x[s] ^ x[t], z[s] ^ z[t], overlaps(x, z)
    phases = ys[s] + ys[t] + 2 * overlaps(z[s], x[t]) - overlaps(product_x, product_z)
    real = phases % 2 == 0
    pairs = PauliSum.from_terms(
        PauliTable.from_bits(product_x[real], product_z[real], terms.wires),
        (2 * values[s] * values[t] * (1 - (phases & 2)))[real],
    )
    kept = np.abs(pairs.coefficients) > _ROUNDING * np.abs(values).max() ** 2
    return PauliSum(pairs.words.take(kept), pairs.coefficients[kept], float(values @ values))

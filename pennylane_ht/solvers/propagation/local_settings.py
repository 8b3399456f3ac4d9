"""The variables of the propagation solver, and bitset tables of their values.

Let A_i and B_i be the letters that qubit i's Clifford sends to X and to Z. Row i of the paper's
Eq. (6) says that a word P is read only if

    [P_i anticommutes with A_i] + sum_j [P_j anticommutes with B_j] = 0 (mod 2),

where j runs over the neighbours of i in the template. This depends only on the qubit's *setting*:
its own Clifford, and a digit for each of its *slots* (edges), which is 0 for an edge with no CZ
and otherwise the neighbour's B. An edge has one of ten *values*, on which its two ends must
agree: 0 with no CZ, and otherwise ``3 * (own B - 1) + neighbour's B``.
"""

from functools import cache

import numpy as np

from pennylane_ht.core.circuit import ANTICOMMUTES, NAMES, SENT_TO_X, SENT_TO_Z
from pennylane_ht.core.jit import Array
from pennylane_ht.core.paulis import pack_bits

MAX_DEGREE = 4  # Enough for a square grid. A qubit of degree d has 6 * 4^d settings.
EDGE_VALUES = 10
ALL_VALUES = (1 << EDGE_VALUES) - 1

# Settings are sorted by their own B, so those of one edge value lie together. H comes first, so
# a qubit that is free stays in the computational basis.
CLIFFORD_ORDER = np.array([NAMES.index(n) for n in ("H", "SH", "I", "S", "HS", "HSH")], np.uint8)

# The same edge value, seen from the other end.
MIRRORED = np.array([0, 1, 4, 7, 2, 5, 8, 3, 6, 9], np.int64)


@cache
def setting_tables(slots: int) -> tuple[Array, Array, Array]:
    """Bitsets over the 6 * 4^slots settings.

    Returns:
        ``fits[pattern]``: the settings that read a word, whose own and neighbours' letters are
        the base-4 digits of ``pattern``; ``having[slot, value]``: the settings that give an edge
        a value; and ``extent[value]``: the range of 64-bit words in which those lie.
    """
    settings, patterns = np.arange(6 * 4**slots), np.arange(4 ** (slots + 1))[:, None]
    cliffords = CLIFFORD_ORDER[settings >> 2 * slots]
    parity = ANTICOMMUTES[patterns & 3, SENT_TO_X[cliffords]]
    having = []
    for slot in range(slots):
        digits = settings >> 2 * slot & 3
        parity ^= ANTICOMMUTES[patterns >> 2 * slot + 2 & 3, digits]
        values = np.where(digits, 3 * (SENT_TO_Z[cliffords] - 1) + digits, 0)
        having.append(pack_bits(values == np.arange(EDGE_VALUES)[:, None]))
    occupied = [np.flatnonzero(row) for row in np.bitwise_or.reduce(having)]
    extent = np.array([(words[0], words[-1] + 1) for words in occupied], np.int64)
    return pack_bits(parity == 0), np.array(having), extent

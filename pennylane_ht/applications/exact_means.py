"""The means of many Pauli words on a simulated state, for QNodes without shots.

The mean of X^x Z^z is the sum over b of (-1)^(z.b) rho[b, b ^ x]. So one Walsh-Hadamard transform
gives the means of all words with the same x.
"""

from collections.abc import Sequence

import numpy as np

from pennylane_ht.core.connectivity import Wire
from pennylane_ht.core.jit import Array
from pennylane_ht.core.paulis import PauliTable
from pennylane_ht.states.sparse_state import phases


def exact_means(state: Array, wires: Sequence[Wire], words: PauliTable) -> Array:
    """The means on a state vector or a density matrix, whose highest bit is ``wires[0]``."""
    words = words.on_wires(tuple(wires)[::-1])
    flips, labels = np.unique(words.x[:, 0].astype(np.int64), return_inverse=True)
    basis, means = np.arange(len(state)), np.zeros(len(words), complex)
    for label, flip in enumerate(flips):
        row = state[basis, basis ^ flip] if state.ndim == 2 else state * state[basis ^ flip].conj()
        for _ in wires:  # Each pass transforms the lowest bit, and makes it the highest.
            row = np.concatenate([row[0::2] + row[1::2], row[0::2] - row[1::2]])
        means[labels == label] = row[words.z[labels == label, 0]]
    return (means * phases(words)).real

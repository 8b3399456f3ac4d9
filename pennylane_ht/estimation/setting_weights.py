"""The weights that one or many observables give to the entries of a setting."""

import numpy as np
from scipy import sparse

from pennylane_ht.core.jit import Array
from pennylane_ht.planning.shots.budget import Setting


class Coefficients:
    """One observable's coefficients, or a dense or sparse (observables, words) matrix of them."""

    def __init__(self, coefficients: Array | sparse.sparray) -> None:
        self.count, self.word_count = (1, *coefficients.shape)[-2:]
        self._single = np.asarray(coefficients, float) if coefficients.ndim == 1 else None
        if self._single is None:
            self._table = sparse.csc_array(coefficients, dtype=float)

    def weights(self, setting: Setting) -> tuple[Array, Array]:
        """The observables that a setting adds to, and their (observables, entries) weights."""
        if self._single is not None:
            own = setting.factors * self._single[setting.indices] + setting.constants
            return np.zeros(1, np.int64), own[None]
        # SciPy's own slices and sums cost more than all the rest of a small setting.
        table, width = self._table, len(setting.indices)
        ends = table.indptr[setting.indices + 1]
        sizes = ends - table.indptr[setting.indices]
        columns = np.repeat(np.arange(width), sizes)
        stored = (ends - np.cumsum(sizes))[columns] + np.arange(len(columns))
        constants: sparse.csr_array = setting.constants
        if getattr(constants, "format", None) != "csr":
            constants = sparse.csr_array(constants)
        owners = np.repeat(np.arange(self.count), np.diff(constants.indptr))
        rows = np.concatenate([table.indices[stored], owners])
        is_used = np.bincount(rows, minlength=self.count) > 0
        observables = np.flatnonzero(is_used)
        cells = (np.cumsum(is_used) - 1)[rows] * width + np.concatenate(
            [columns, constants.indices]
        )
        values = np.concatenate([table.data[stored] * setting.factors[columns], constants.data])
        block = np.bincount(cells, values, len(observables) * width)
        return observables, block.reshape(len(observables), width)

"""The independent elements of fermionic density matrices, as Hermitian Pauli sums.

In OpenFermion's convention, D1[p, q] = <a'_p a_q> and D2[p, q, r, s] = <a'_p a'_q a_r a_s>, where '
is the adjoint. Both are Hermitian, and D2 changes sign with p and q, or r and s. So it suffices to
measure the real and imaginary parts for p <= q, and for p < q, r < s and (p, q) <= (r, s).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, combinations_with_replacement

import numpy as np
from scipy import sparse

from pennylane_ht.core.connectivity import Wire, sorted_wires
from pennylane_ht.core.jit import Array
from pennylane_ht.core.observable import Observables
from pennylane_ht.core.paulis import PauliTable
from pennylane_ht.interop.encodings import Masks, ladder_masks, pauli_expansion
from pennylane_ht.states.from_gates.rotation_circuit import packed

MAX_ELEMENTS = 40_000  # Two-body matrices of 20 modes, or one-body matrices of 200.


@dataclass(frozen=True, eq=False)
class DensityElements:
    """Observable j is the real or the imaginary part of the element with ``indices[j]``.

    Attributes:
        wires: The wire of each qubit of the encoding.
        indices: The modes (p, q, r, s), with r = s = -1 for a one-body element.
    """

    observables: Observables
    mapping: str
    bodies: int
    wires: tuple[Wire, ...]
    indices: Array
    is_imaginary: Array

    @property
    def is_real(self) -> bool:
        """Whether no imaginary part is measured."""
        return not self.is_imaginary.any()

    def tensor(self, bodies: int, values: Array, signed: bool = True) -> Array:
        """All elements of one matrix. Errors, which are not ``signed``, are only copied around."""
        if bodies > self.bodies:
            raise ValueError("the two-body matrix was not measured; leave out bodies=1")
        own = (self.indices[:, 2] >= 0) == (bodies == 2)
        parts = values[own] * np.where(self.is_imaginary[own], 1j, 1)
        tensor = np.zeros((len(self.wires),) * 2 * bodies, complex)
        np.add.at(tensor, tuple(self.indices[own, : 2 * bodies].T), parts)
        mirror = tensor.T if bodies == 1 else tensor.transpose(2, 3, 0, 1)
        tensor = np.where(tensor != 0, tensor, mirror.conj() if signed else mirror)
        for axes in ((1, 0, 2, 3), (0, 1, 3, 2)) if bodies == 2 else ():
            tensor = tensor + (-1 if signed else 1) * tensor.transpose(axes)
        return tensor.real if self.is_real else tensor


def density_elements(
    mapping: str, wires: Sequence[Wire], bodies: int, real: bool
) -> DensityElements:
    """The elements up to ``bodies``, for as many modes as wires. ``real`` omits imaginary parts."""
    modes = len(wires)
    count = modes**2 + (bodies == 2) * (modes * (modes - 1) // 2) ** 2
    if count > MAX_ELEMENTS:
        raise ValueError(
            f"the density matrices of {modes} modes have {count:,} independent elements, and the "
            f"limit is {MAX_ELEMENTS:,}" + "; try bodies=1" * (bodies == 2)
        )
    masks = ladder_masks(mapping, modes)
    columns: dict[Masks, int] = {(0, 0): 0}
    entries: list[tuple[int, int, float]] = []
    indices: list[tuple[int, ...]] = []
    is_imaginary = []
    for element in _independent(modes, bodies):
        ladders = [(mode, place < len(element) // 2) for place, mode in enumerate(element)]
        terms = pauli_expansion(ladders, masks)
        for imaginary in (False,) if real else (False, True):
            parts = [(word, value.imag if imaginary else value.real) for word, value in terms]
            if parts := [(word, value) for word, value in parts if value]:
                entries += [
                    (len(indices), columns.setdefault(w, len(columns)), v) for w, v in parts
                ]
                indices.append((*element, -1, -1)[:4])
                is_imaginary.append(imaginary)
    rows, words, values = zip(*entries, strict=True)
    matrix = sparse.csc_array((values, (rows, words)))
    table: PauliTable = packed([(0, x, z) for x, z in list(columns)[1:]], wires)
    observables = Observables.from_matrix(
        table.on_wires(sorted_wires(wires)), matrix[:, 1:], matrix[:, :1].toarray()[:, 0]
    )
    return DensityElements(
        observables, mapping, bodies, tuple(wires), np.array(indices), np.array(is_imaginary)
    )


def _independent(modes: int, bodies: int) -> Iterator[tuple[int, ...]]:
    yield from combinations_with_replacement(range(modes), 2)
    if bodies == 2:
        pairs = combinations(range(modes), 2)
        yield from (left + right for left, right in combinations_with_replacement(pairs, 2))

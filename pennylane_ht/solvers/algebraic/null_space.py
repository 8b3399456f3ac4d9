"""The linear half of the algebraic solver: the null space of the paper's matrix M.

On a fixed template, Eq. (6) is linear in the entries a of the Clifford layer, and reads M a = 0
(Eq. 9). Its solutions are a = sum_j lambda_j v_j (Eq. 10). A qubit's Clifford is the matrix
[[x, w], [y, z]] over F_2, and we store each entry as an affine form in lambda: a row of bits, with
the constant in bit 0. These rows are the paper's vectors x_i, z_i, w_i and y_i.

Every step is the one operation ``impose``, which solves an equation for one coordinate and
substitutes it in all rows. A new word therefore only shrinks the null space that the last word
left. The connected components of a template are independent, and each has its own null space.

Source: Miller et al., arXiv:2203.03646, "Mathematical Results".
"""

from typing import NamedTuple

import numpy as np

from pennylane_ht.core.circuit import HADAMARD
from pennylane_ht.core.jit import ONE, ZERO, Array, inlined, large_kernel, lowest_bit, subkernel
from pennylane_ht.core.paulis import unpack_bits

MAX_CUTOFF = 24  # The search over quadrics takes up to 4^cutoff steps.


class NullSpaces(NamedTuple):
    """The solver's state. Each component of the template takes one range of positions."""

    adjacency: Array  # For each end of each device edge: the qubit across, and the edge.
    adjacency_start: Array
    qubit_at: Array
    position_of: Array
    component_end: Array  # By the component's first position.
    links: Array  # Each position's neighbours in the template.
    link_start: Array
    forms: Array  # [0] is the null space; the search over quadrics works in the further levels.
    equation: Array
    layers: Array  # [0] reads all words so far; [1] is its successor.
    cases: Array  # [0] is each quadric's case; [1] and [2] are the branches and their choices.
    shrunk: Array  # Whether the last word shrank a null space, by its first position.
    cutoff: int


def new_null_spaces(qubits: int, pairs: Array, cutoff: int) -> NullSpaces:
    """Allocate the state for a device graph."""
    cutoff = min(cutoff, qubits)
    if cutoff > MAX_CUTOFF:
        raise ValueError(f"cutoff={cutoff} is beyond the limit of {MAX_CUTOFF}")
    ends = np.concatenate([pairs, pairs[:, ::-1]])
    order = np.argsort(ends[:, 0], kind="stable")
    width = (4 * qubits + 64) // 64 if len(pairs) else 1
    return NullSpaces(
        adjacency=np.column_stack([ends[order, 1], order % max(len(pairs), 1)]),
        adjacency_start=np.searchsorted(ends[order, 0], np.arange(qubits + 1)),
        qubit_at=np.arange(qubits),
        position_of=np.zeros(qubits, np.int64),
        component_end=np.zeros(qubits, np.int64),
        links=np.zeros(len(ends), np.int64),
        link_start=np.zeros(qubits + 1, np.int64),
        forms=np.zeros((cutoff + 2, 4 * qubits, width), np.uint64),
        equation=np.zeros(width, np.uint64),
        layers=np.zeros((2, qubits), np.uint8),
        cases=np.zeros((3, qubits + 1), np.int64),
        shrunk=np.zeros(qubits, np.uint8),
        cutoff=int(cutoff),
    )


@subkernel
def load_template(spaces: NullSpaces, template: Array) -> None:
    """Split a template into connected components, and start with no words."""
    qubit_at, position_of = spaces.qubit_at, spaces.position_of
    for qubit in range(len(position_of)):
        position_of[qubit] = -1
    placed = linked = 0
    for root in range(len(position_of)):
        if position_of[root] >= 0:
            continue
        first = position = placed
        qubit_at[placed], position_of[root] = root, placed
        placed += 1
        while position < placed:
            qubit = qubit_at[position]
            for end in range(spaces.adjacency_start[qubit], spaces.adjacency_start[qubit + 1]):
                if template[spaces.adjacency[end, 1]]:
                    across = spaces.adjacency[end, 0]
                    if position_of[across] < 0:
                        qubit_at[placed], position_of[across] = across, placed
                        placed += 1
                    spaces.links[linked] = across
                    linked += 1
            spaces.layers[0, qubit] = HADAMARD
            position += 1
            spaces.link_start[position] = linked
        spaces.component_end[first] = placed
        for row in range(4 * first, 4 * placed):
            bit = 1 + row - 4 * first
            for word in range((4 * (placed - first) + 64) >> 6):
                spaces.forms[0, row, word] = (
                    ONE << np.uint64(bit & 63) if word == bit >> 6 else ZERO
                )


@inlined
def impose(forms: Array, equation: Array, first: int, end: int) -> int:
    """Restrict to where ``equation`` is 0. Returns 1 if the space shrank, and -1 if it emptied."""
    width = (4 * (end - first) + 64) >> 6
    for word in range(width):
        variables = equation[word] & ~ONE if word == 0 else equation[word]
        if variables:
            pivot = np.uint64(lowest_bit(variables))
            for row in range(4 * first, 4 * end):
                has_pivot = ZERO - (forms[row, word] >> pivot & ONE)
                if width == 1:
                    forms[row, 0] ^= equation[0] & has_pivot
                elif has_pivot:
                    for column in range(width):
                        forms[row, column] ^= equation[column]
            return 1
    return -1 if equation[0] else 0


@subkernel
def shrink_null_space(spaces: NullSpaces, forms: Array, word: Array, first: int) -> bool:
    """Impose a word's rows of M on one component. Returns whether any of them was new."""
    end, shrank = spaces.component_end[first], False
    for position in range(first, end):
        letter = word[spaces.qubit_at[position]]
        for column in range((4 * (end - first) + 64) >> 6):
            total = forms[4 * position + 3, column] * np.uint64(letter & 1)
            total ^= forms[4 * position + 1, column] * np.uint64(letter >> 1)
            for link in range(spaces.link_start[position], spaces.link_start[position + 1]):
                across = spaces.links[link]
                row = 4 * spaces.position_of[across]
                total ^= forms[row, column] * np.uint64(word[across] & 1)
                total ^= forms[row + 2, column] * np.uint64(word[across] >> 1)
            spaces.equation[column] = total
        shrank |= impose(forms, spaces.equation, first, end) > 0
    return shrank


@inlined
def copy_forms(forms: Array, level: int, first: int, end: int) -> None:
    for column in range((4 * (end - first) + 64) >> 6):
        for row in range(4 * first, 4 * end):
            forms[level + 1, row, column] = forms[level, row, column]


def null_space(letters: Array, template_pairs: Array) -> Array:
    """The vectors x_i, z_i, w_i and y_i of a basis of the null space of M, as (qubits, 4, d)."""
    qubits = letters.shape[1]
    everything = np.ones((1, len(template_pairs)), np.uint8)
    spaces = new_null_spaces(qubits, template_pairs, 0)
    _null_space(spaces, np.ascontiguousarray(letters), everything[0])
    vectors = np.zeros((qubits, 4, 4 * qubits), np.uint8)
    first = 0
    while first < qubits:
        end = int(spaces.component_end[first])
        rows = unpack_bits(spaces.forms[0, 4 * first : 4 * end], 4 * (end - first) + 1)[:, 1:]
        vectors[spaces.qubit_at[first:end], :, 4 * first : 4 * end] = rows.reshape(
            end - first, 4, -1
        )
        first = end
    return vectors[:, :, vectors.any(axis=(0, 1))]


@large_kernel
def _null_space(spaces: NullSpaces, letters: Array, template: Array) -> None:
    load_template(spaces, template)
    first = 0
    while first < letters.shape[1]:
        for word in range(len(letters)):
            shrink_null_space(spaces, spaces.forms[0], letters[word], first)
        first = spaces.component_end[first]

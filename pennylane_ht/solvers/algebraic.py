"""The paper's algebraic solver, which finds a Clifford layer for one template at a time.

It solves Eq. (6), Gamma (A^xx R + A^xz S) = A^zx R + A^zz S, for the layer A, given the template
Gamma and the words' exponents R and S. The restricted solver tries s(n) random templates with the
cutoff c(n). The exhaustive solver tries them all, with no cutoff.

On a fixed template, Eq. (6) is linear in the entries a of the Clifford layer, and reads M a = 0
(Eq. 9). Its solutions are a = sum_j lambda_j v_j (Eq. 10). A qubit's Clifford is the matrix
[[x, w], [y, z]] over F_2, and we store each entry as an affine form in lambda: a row of bits, with
the constant in bit 0. These rows are the paper's vectors x_i, z_i, w_i and y_i.

Every step is the one operation ``_impose``, which solves an equation for one coordinate and
substitutes it in all rows. A new word therefore only shrinks the null space that the last word
left. The connected components of a template are independent, and each has its own null space.

Qubit i's matrix must be invertible: det = x z + w y = lambda^T Q_i lambda = 1 (Eqs. 7 and 11).
The solutions form a quadric. If Q_i has rank 1, the quadric is one affine space. If it has rank 2,
it is the union of the four affine spaces A, B, C and D (Eqs. 15 to 19). The solver intersects
these spaces by depth-first search. It branches on the first ``cutoff`` quadrics of rank 2, and
keeps only the space A of each further one.

Source: Miller et al., arXiv:2203.03646, "Mathematical Results", "Restricting the Algebraic Solver"
and "Solver Overview".
"""

from typing import NamedTuple

import numpy as np

from pennylane_ht.core.circuit import ANTICOMMUTES, CLIFFORD_SENDING, HADAMARD, SENT_TO_X, SENT_TO_Z
from pennylane_ht.core.jit import ONE, ZERO, Array, inlined, large_kernel, lowest_bit, subkernel
from pennylane_ht.core.options import SolverName
from pennylane_ht.core.paulis import unpack_bits
from pennylane_ht.solvers.problem import (
    DEFAULT_SUBGRAPHS,
    CircuitProblem,
    Outcome,
    Solution,
    are_all_templates,
    templates_for,
)

MAX_CUTOFF = 24  # The search over quadrics takes up to 4^cutoff steps.

# An equation sets a sum of a qubit's four rows to 0, or to 1 if it has the flag _IS_ONE.
_X, _Z, _W, _Y, _IS_ONE = 1, 2, 4, 8, 16
_CASES = np.array(
    [
        [_X, _W | _IS_ONE, _Y | _IS_ONE, 0],  # The affine spaces A, B, C and D of a rank-2 quadric.
        [_W, _X | _IS_ONE, _Z | _IS_ONE, 0],
        [_X | _IS_ONE, _Z, _W | _IS_ONE, _Y | _IS_ONE],
        [_X | _IS_ONE, _Z | _IS_ONE, _W | _IS_ONE, _Y],
        [_W | _IS_ONE, _Y | _IS_ONE, 0, 0],  # Rank 1, as x = 0 or z = 0,
        [_X | _IS_ONE, _Z | _IS_ONE, 0, 0],  # as w = 0 or y = 0,
        [_X | _IS_ONE, _Z | _Y | _IS_ONE, 0, 0],  # as x = w,
        [_Z | _IS_ONE, _X | _W | _IS_ONE, 0, 0],  # or as z = y.
    ],
    np.int64,
)
_NO_XZ, _NO_WY, _X_IS_W, _Z_IS_Y = 4, 5, 6, 7  # These are the last four rows of _CASES.
_RANK_TWO, _EMPTY = -1, -2

DEFAULT_CUTOFF = 3  # The smaller of the paper's two choices for hydrogen chains.
_TEMPLATES_PER_CALL = 256  # Between calls of the kernel, Ctrl-C gets through.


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
def _impose(forms: Array, equation: Array, first: int, end: int) -> int:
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
def _shrink_null_space(spaces: NullSpaces, forms: Array, word: Array, first: int) -> bool:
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
        shrank |= _impose(forms, spaces.equation, first, end) > 0
    return shrank


@inlined
def _copy_forms(forms: Array, level: int, first: int, end: int) -> None:
    for column in range((4 * (end - first) + 64) >> 6):
        for row in range(4 * first, 4 * end):
            forms[level + 1, row, column] = forms[level, row, column]


def null_space(letters: Array, template_pairs: Array) -> Array:
    """The vectors x_i, z_i, w_i and y_i of a basis of the null space of M, as (qubits, 4, d)."""
    qubits = letters.shape[1]
    spaces = new_null_spaces(qubits, template_pairs, 0)
    _null_space(spaces, np.ascontiguousarray(letters), np.ones(len(template_pairs), np.uint8))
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
            _shrink_null_space(spaces, spaces.forms[0], letters[word], first)
        first = spaces.component_end[first]


@inlined
def _classify_quadric(forms: Array, position: int, width: int) -> int:
    """The row of ``_CASES`` that solves det = xz + wy = 1, or ``_RANK_TWO``, or ``_EMPTY``."""
    any_x = any_z = any_w = any_y = x_not_w = z_not_y = not_mirrored = ZERO
    for column in range(width):
        x, z = forms[4 * position, column], forms[4 * position + 1, column]
        w, y = forms[4 * position + 2, column], forms[4 * position + 3, column]
        any_x, any_z, any_w, any_y = any_x | x, any_z | z, any_w | w, any_y | y
        x_not_w, z_not_y = x_not_w | x ^ w, z_not_y | z ^ y
        not_mirrored |= (x ^ y) | (z ^ w)
    no_xz, no_wy = (any_x == ZERO) | (any_z == ZERO), (any_w == ZERO) | (any_y == ZERO)
    if (no_xz & no_wy) | (x_not_w | z_not_y == ZERO) | (not_mirrored == ZERO):
        return _EMPTY
    if no_xz | no_wy:
        return _NO_XZ if no_xz else _NO_WY
    if x_not_w == ZERO:
        return _X_IS_W
    return _Z_IS_Y if z_not_y == ZERO else _RANK_TWO


@subkernel
def _intersect(
    forms: Array, equation: Array, first: int, end: int, position: int, case: int
) -> bool:
    """Intersect with one affine space of a qubit. Returns whether anything is left."""
    for step in range(4):
        recipe = _CASES[case, step]
        if recipe == 0:
            break
        for column in range((4 * (end - first) + 64) >> 6):
            total = ZERO
            for entry in range(4):
                total ^= forms[4 * position + entry, column] * np.uint64(recipe >> entry & 1)
            equation[column] = total
        equation[0] ^= np.uint64(recipe >> 4)
        if _impose(forms, equation, first, end) < 0:
            return False
    return True


@subkernel
def _solve_quadrics(spaces: NullSpaces, first: int) -> bool:
    """Find a point of the null space in ``forms[1]`` at which every determinant is 1."""
    forms, end = spaces.forms, spaces.component_end[first]
    quadrics, branching, choices = spaces.cases[0], spaces.cases[1], spaces.cases[2]
    branches = 0
    for position in range(first, end):
        quadrics[position] = _classify_quadric(forms[1], position, (4 * (end - first) + 64) >> 6)
        if quadrics[position] == _EMPTY:
            return False
    for position in range(first, end):
        if quadrics[position] == _RANK_TWO and branches < spaces.cutoff:
            branching[branches] = position
            branches += 1
        # Past the cutoff, a rank-2 quadric keeps only its space A, which is case 0.
        elif not _intersect(
            forms[1], spaces.equation, first, end, position, max(quadrics[position], 0)
        ):
            return False
    depth = choices[0] = 0
    while depth < branches:
        if choices[depth] == 4:
            if depth == 0:
                return False
            depth -= 1
            continue
        _copy_forms(forms, depth + 1, first, end)
        case = choices[depth]
        choices[depth] += 1
        if _intersect(forms[depth + 2], spaces.equation, first, end, branching[depth], case):
            depth += 1
            choices[depth] = 0
    point = forms[branches + 1]  # At lambda = 0, each entry is its constant.
    for position in range(first, end):
        to_x = (point[4 * position + 1, 0] & ONE) | (point[4 * position + 3, 0] & ONE) << ONE
        to_z = (point[4 * position + 2, 0] & ONE) | (point[4 * position, 0] & ONE) << ONE
        spaces.layers[1, spaces.qubit_at[position]] = CLIFFORD_SENDING[to_x, to_z]
    return True


@inlined
def _layer_fits(spaces: NullSpaces, word: Array, first: int) -> bool:
    """Eq. (6) for the current layer, on one component."""
    for position in range(first, spaces.component_end[first]):
        qubit = spaces.qubit_at[position]
        parity = ANTICOMMUTES[word[qubit], SENT_TO_X[spaces.layers[0, qubit]]]
        for link in range(spaces.link_start[position], spaces.link_start[position + 1]):
            across = spaces.links[link]
            parity ^= ANTICOMMUTES[word[across], SENT_TO_Z[spaces.layers[0, across]]]
        if parity:
            return False
    return True


@subkernel
def insert_on_template(spaces: NullSpaces, word: Array) -> bool:
    """Add a word if a layer is found that reads it too. If not, nothing changes."""
    first = 0
    while first < len(word):
        end = spaces.component_end[first]
        spaces.shrunk[first] = not _layer_fits(spaces, word, first)
        if spaces.shrunk[first]:
            _copy_forms(spaces.forms, 0, first, end)
            _shrink_null_space(spaces, spaces.forms[1], word, first)
            if not _solve_quadrics(spaces, first):
                return False
        first = end
    first = 0
    while first < len(word):
        end, acts = spaces.component_end[first], False
        for position in range(first, end):
            qubit = spaces.qubit_at[position]
            acts |= word[qubit] != 0
            if spaces.shrunk[first]:
                spaces.layers[0, qubit] = spaces.layers[1, qubit]
        if acts:
            spaces.shrunk[first] = _shrink_null_space(spaces, spaces.forms[0], word, first)
        first = end
    return True


@large_kernel
def _first_fitting(spaces: NullSpaces, letters: Array, templates: Array) -> int:
    """The first template on which a layer is found, or -1. The layer is left in ``layers[1]``."""
    for index in range(len(templates)):
        load_template(spaces, templates[index])
        first, solved = 0, True
        while solved and first < letters.shape[1]:
            for word in range(len(letters)):
                _shrink_null_space(spaces, spaces.forms[0], letters[word], first)
            _copy_forms(spaces.forms, 0, first, spaces.component_end[first])
            solved = _solve_quadrics(spaces, first)
            first = spaces.component_end[first]
        if solved:
            return index
    return -1


def solve_on_templates(problem: CircuitProblem, templates: Array, cutoff: int) -> Solution | None:
    """A circuit on the first of the templates for which the solver finds a layer."""
    spaces = new_null_spaces(problem.letters.shape[1], problem.pairs, cutoff)
    for start in range(0, len(templates), _TEMPLATES_PER_CALL):
        index = _first_fitting(
            spaces, problem.letters, templates[start : start + _TEMPLATES_PER_CALL]
        )
        if index >= 0:
            return Solution(spaces.layers[1].copy(), problem.pairs[templates[start + index] > 0])
    return None


def cutoff_for(problem: CircuitProblem, solver: SolverName) -> int:
    """The problem's cutoff. By default, the exhaustive solver has one that restricts nothing."""
    if solver != "exhaustive-algebraic":
        return DEFAULT_CUTOFF if problem.cutoff is None else problem.cutoff
    largest = _largest_component(problem)
    return largest if problem.cutoff is None else min(problem.cutoff, largest)


def exhaustive_algebraic(problem: CircuitProblem) -> Outcome:
    """Try every template with no cutoff, sparsest first, so the circuit has the fewest CZs."""
    return _solve(
        problem, templates_for(problem, None), cutoff_for(problem, "exhaustive-algebraic")
    )


def restricted_algebraic(problem: CircuitProblem) -> Outcome:
    """Try ``subgraphs`` random templates, branching on at most ``cutoff`` quadrics a component."""
    templates = templates_for(problem, DEFAULT_SUBGRAPHS)
    return _solve(problem, templates, cutoff_for(problem, "restricted-algebraic"))


def _solve(problem: CircuitProblem, templates: Array, cutoff: int) -> Outcome:
    complete = are_all_templates(templates, problem) and cutoff >= _largest_component(problem)
    return Outcome(solve_on_templates(problem, templates, cutoff), complete)


def _largest_component(problem: CircuitProblem) -> int:
    """No template has a connected component of more qubits."""
    return min(problem.letters.shape[1], min(len(problem.pairs), problem.max_cz) + 1)

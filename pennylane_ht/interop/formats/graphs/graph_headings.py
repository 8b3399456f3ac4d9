"""Tells the titles and the heading of a graph's table from the rows below them."""

import re
from collections.abc import Sequence

from pennylane_ht.interop.formats.graphs.graph_collector import parse_qubit, parse_truth
from pennylane_ht.interop.formats.graphs.graph_tables import names_columns, split_pair
from pennylane_ht.interop.formats.numerals import looks_numeric
from pennylane_ht.interop.formats.tables import SAMPLE_ROWS, Row, counts_rows


def is_data(cells: Sequence[str]) -> bool:
    """Whether a row holds two qubit numbers or matrix entries, or a pair of qubit numbers."""
    values = [looks_numeric(cell) or parse_truth(cell) is not None for cell in cells]
    pairs = (split_pair(cell) or () for cell in cells)
    return sum(values) > 1 or any(pair and all(map(str.isdigit, pair)) for pair in pairs)


def first_data_row(rows: Sequence[Row], indented: bool) -> int:
    """The index of the row below the heading, or 0 if there is no heading.

    Args:
        rows: All rows of the table.
        indented: Whether the first row was printed further right than the next.
    """
    start = next((k for k, row in enumerate(rows[:SAMPLE_ROWS]) if is_data(row.cells)), None)
    if start is None:
        return int(_heads_named_qubits(rows))
    if _labels_the_columns(rows[start].cells, rows[start + 1 :], indented):
        return start + 1
    return 0 if start and _is_damaged_row(rows[start - 1].cells) else start


def _heads_named_qubits(rows: Sequence[Row]) -> bool:
    """Whether "a b" or "q1 q2" is a heading, and not an edge like those below it."""
    if len(rows) < 2 or len(rows[0].cells) < 2 or not names_columns(rows[0].cells):
        return False
    ends, others = rows[0].cells[:2], {cell for row in rows[1:] for cell in row.cells[:2]}
    return others.isdisjoint(ends) and not all(re.fullmatch(r"[qQ]\d+", end) for end in ends)


def _is_damaged_row(cells: Sequence[str]) -> bool:
    """Whether a row was meant as an edge, so that passing over it would lose that edge."""
    if len(cells) == 1 and re.search(r"^\W*\d|\d\W+\d", cells[0]):
        return True
    return any(re.match(r"[+-]?\d(?![qQ])", cell) for cell in cells[:3])  # "2Q error" is a name.


def _labels_the_columns(first: list[str], below: Sequence[Row], indented: bool) -> bool:
    """Whether a row of numbers is a heading, as pandas writes one for numbered columns."""
    labels, filled = _filled(first), [_filled(row.cells) for row in below]
    if not filled or not all(filled):
        return False
    row_names, widths = [cells[0] for cells in filled], set(map(len, filled))
    if len(below) > 1 and labels[1:] == row_names and len(set(labels)) == len(labels):
        return not looks_numeric(labels[0])  # The corner holds a name, such as "qubit".
    has_corner = len(first) - len(labels) > min(margin(row.cells) for row in below)
    has_rates = len(labels) == 2 and any(re.search(r"\.\d*[1-9]|e-", row[-1]) for row in filled)
    if has_corner or (indented and widths == {len(labels) + 1} and not has_rates):
        return counts_rows(labels) or sorted(labels) == sorted(row_names)
    # Without an index, a heading is distinct qubits above a square matrix with a zero diagonal.
    is_square = len(labels) > 2 and widths == {len(labels)} == {len(below)}
    are_qubits = len({parse_qubit(label) for label in labels} - {None}) == len(labels)
    return is_square and are_qubits and not any(r[k].strip("0.") for k, r in enumerate(filled))


def margin(cells: Sequence[str]) -> int:
    """The number of empty cells at the start of a row."""
    return next((index for index, cell in enumerate(cells) if cell), 0)


def _filled(cells: Sequence[str]) -> list[str]:
    return [cell for cell in cells if cell]

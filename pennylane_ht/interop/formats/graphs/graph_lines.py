"""Cuts the lines of a graph's file into cells, and hands them to the reader that fits."""

import re
from collections.abc import Sequence
from itertools import islice

from pennylane_ht.core.shapes import CONNECTIVITY_NAMES
from pennylane_ht.interop.formats.graphs.graph_collector import (
    GraphCollector,
    parse_qubit,
)
from pennylane_ht.interop.formats.graphs.graph_headings import first_data_row, is_data, margin
from pennylane_ht.interop.formats.graphs.graph_rows import (
    is_adjacency_list,
    read_adjacency_list,
    read_rows,
)
from pennylane_ht.interop.formats.graphs.graph_tables import read_headed, split_pair
from pennylane_ht.interop.formats.numerals import looks_numeric, with_decimal_points
from pennylane_ht.interop.formats.plain_text import PlacedError, content_lines, line_at, quoted
from pennylane_ht.interop.formats.tables import (
    DELIMITERS,
    SAMPLE_ROWS,
    Row,
    Table,
    counts_rows,
    require_names,
    require_whole,
    split_rows,
)

_ONLY_NUMBERS = re.compile(r"""[\d\s.,;eE+"'-]*+""", re.ASCII)
_DECIMAL_COMMA = re.compile(r'\d"?[;\t ]"?\d++,\d')
# An edge such as 0-1, 0 - 1 or 0 -> 1. In "0 -1" the sign belongs to the number.
_JOINED_PAIR = re.compile(
    r"(?m)^([ \t]*+[qQ]?\d++) *+(?:<->|-{1,2}>|--|(?<! )-(?! )|(?<= )- ) *+(?=[qQ]?\d)"
)
_NEIGHBOURS = re.compile(r"(?:\s*+\w++ *+:[\w ,\t\[\]]*+$)++\s*+", re.MULTILINE)


def read_graph_lines(text: str, graph: GraphCollector) -> None:
    """Read a matrix, edges or an adjacency list, with or without a heading and an index."""
    if text.count(":") > 1 and _NEIGHBOURS.fullmatch(text):  # As in "1: 0, 2".
        lines = content_lines(text)
        read_adjacency_list([Row(n, re.findall(r"\w+", line)) for n, line in lines], graph)
        return
    rows = _cells(text)
    require_whole(rows)
    if is_adjacency_list(rows):
        read_adjacency_list(rows, graph)
    else:
        read_cells(rows, graph, _starts_with_gap(text))


def read_cells(rows: Sequence[Row], graph: GraphCollector, indented: bool = False) -> None:
    """Read rows of cells, of which the first may be titles and a heading."""
    start = first_data_row(rows, indented)
    if not start:
        _refuse_mere_words(rows)
        read_rows(_plain_rows(rows), graph)
        return
    heading, body = rows[start - 1].cells, rows[start:]
    width = max((len(row.cells) for row in body), default=0)
    if len(heading) == 1 and width > 1:  # A title, which says nothing about the columns.
        read_rows(_plain_rows(body), graph)
        return
    if width == len(heading) + 1 and len({row.cells[0] for row in body}) == len(body):
        labels = [row.cells[0].strip("[,]") for row in body]
        if indented or counts_rows(labels) or set(labels) == set(heading):
            heading = ["", *heading]  # R and printed tables give the row names no heading.
    require_names(heading, body)
    read_headed(Table.of(heading, body), graph)


def _refuse_mere_words(rows: Sequence[Row]) -> None:
    """Words are the names of qubits only in several edges. Otherwise they may be any text."""
    cells = [cell for _, row in rows[:SAMPLE_ROWS] for cell in row if cell]
    if not cells or is_data(rows[0].cells) or looks_numeric(cells[0]) or "(" in cells[0]:
        return
    repeats = len(rows[0].cells) > 1 and len(set(cells)) < len(cells)
    if not repeats and not isinstance(parse_qubit(cells[0]), int) and "{" not in cells[-1]:
        raise PlacedError(
            rows[0].place,
            f"{quoted(cells[0])} is not a qubit number, a matrix entry or one of the names "
            + ", ".join(CONNECTIVITY_NAMES),
        )


def _starts_with_gap(text: str) -> bool:
    """Whether the first line starts further right than the second, as over an index."""
    gaps = [len(gap[1]) for gap in islice(re.finditer(r"(?m)^([ \t]*+)\S", text), 2)]
    return len(gaps) == 2 and gaps[0] > gaps[1] + 1


def _cells(text: str) -> list[Row]:
    # pandas leaves the first cell of the heading empty, and no other row's.
    has_corner = re.match(r'\s*?(?:"")?([,;\t]) ?\S+?\1', text) and re.search(r'\n"?\d', text)
    if _ONLY_NUMBERS.fullmatch(text) and not has_corner and not _DECIMAL_COMMA.search(text):
        return [Row(number, _numbers(line)) for number, line in content_lines(text)]
    for delimiter in DELIMITERS[:-1]:
        sample = list(islice(split_rows(text, delimiter), SAMPLE_ROWS))
        if any(_is_split_well(row.cells) for row in sample[-3:]):
            return list(split_rows(text, delimiter))
    return list(split_rows(_JOINED_PAIR.sub(r"\1 ", text), " "))


def _numbers(row: str) -> list[str]:
    """The cells of a row of nothing but numbers, where any mix of separators will do."""
    return re.findall(r"[^\s,;]+", _JOINED_PAIR.sub(r"\1 ", re.sub("[\"']", "", row)))


def _is_split_well(cells: Sequence[str]) -> bool:
    """Whether a delimiter cut a row into values, and not through an edge's attributes."""
    if len(cells) < 2 or any(re.match(r"[^{]+\{|\([^)]*$", cell) for cell in cells):
        return False
    return is_data(cells) or sum(parse_qubit(cell) is not None for cell in cells) > 1


def _plain_rows(rows: Sequence[Row]) -> list[Row]:
    """The rows without a spreadsheet's empty columns and decimal commas, and with pairs split."""
    empty = min((margin(row.cells) for row in rows), default=0)
    converted = iter(with_decimal_points([cell for row in rows for cell in row.cells[empty:]]))
    plain = []
    for row in rows:
        cells = [next(converted) for _ in row.cells[empty:]]
        pair = split_pair(cells[0]) if len(cells) == 1 else None
        plain.append(Row(row.place, list(pair or cells)))
    return plain


def bracketed_rows(text: str) -> list[Row]:
    """The innermost lists of numbers in JSON, in Python, or in a printed NumPy array."""
    if sum(map(text.count, "[(")) != sum(map(text.count, "])")):
        raise PlacedError(line_at(text, len(text.rstrip())), "the brackets do not match")
    rows, line, position = [], 1, 0
    for inner in re.finditer(r"[\[(]([^\[\]()]*+)[\])]|\Z", text):
        between = text[position : inner.start()]
        line, position = line + between.count("\n"), inner.end()
        if stray := between.strip("[](), \t\n"):
            require_whole([Row(line, [stray])])
            raise PlacedError(line, f"{quoted(stray)} stands outside the rows")
        if cells := _numbers(inner[1] or ""):
            rows.append(Row(line, cells))
            require_whole(rows[-1:])
        line += inner[0].count("\n")
    return rows

"""A device graph as a table: cutting lines into cells, finding the heading, and reading under it.

Under a heading stands a labelled adjacency matrix, or edges with named columns.
"""

import re
from collections.abc import Sequence
from itertools import islice

from pennylane_ht.core.connectivity import CONNECTIVITY_NAMES
from pennylane_ht.interop.formats.graphs import (
    ERROR_NAME,
    FIDELITY_NAME,
    GraphCollector,
    is_adjacency_list,
    is_symmetric_square,
    parse_qubit,
    parse_truth,
    read_adjacency_list,
    read_matrix,
    read_rows,
)
from pennylane_ht.interop.formats.text import (
    DELIMITERS,
    SAMPLE_ROWS,
    PlacedError,
    Row,
    Table,
    content_lines,
    counts_rows,
    is_missing,
    line_at,
    looks_numeric,
    plain_name,
    quoted,
    require_names,
    require_whole,
    split_rows,
    with_decimal_points,
)

_ONLY_NUMBERS = re.compile(r"""[\d\s.,;eE+"'-]*+""", re.ASCII)
_DECIMAL_COMMA = re.compile(r'\d"?[;\t ]"?\d++,\d')
# An edge such as 0-1, 0 - 1 or 0 -> 1. In "0 -1" the sign belongs to the number.
_JOINED_PAIR = re.compile(
    r"(?m)^([ \t]*+[qQ]?\d++) *+(?:<->|-{1,2}>|--|(?<! )-(?! )|(?<= )- ) *+(?=[qQ]?\d)"
)
_NEIGHBOURS = re.compile(r"(?:\s*+\w++ *+:[\w ,\t\[\]]*+$)++\s*+", re.MULTILINE)

# The two ends of an edge, as headings name them.
END_NAME = (
    r"(source|src|target|tgt|dst|dest|destination|from|to|control|ctrl|first|second|start|end)"
    r"( (qubit|node|id))?|(qubit|node|vertex|wire|site|q) ?[012abij]|[uvabij]"
)
PAIR_NAME = r"(qubit )?(edge|pair|qubits|coupling|coupler|link|connection)s?|node ids"
_OTHER_NAME = rf"{ERROR_NAME}|{FIDELITY_NAME}|weight|[xy]|[vx]\d+|(col|column) ?\d+"

# What R and spreadsheets call columns that have no names. They count from 1.
_DEFAULT_LABEL = re.compile(r"(?:V|X|Column ?|\[,)(\d+)\]?")
_NO_NAME = re.compile(rf"\d+|{_DEFAULT_LABEL.pattern}")  # pandas counts from 0.
_PAIR = re.compile(r"[(\[]?\s*([^\W_]+)\s*(?:[,;_ ]|-+>?|<->)\s*([^\W_]+)\s*[)\]]?")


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
    start = _first_data_row(rows, indented)
    if not start:
        _refuse_plain_text(rows)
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


def _refuse_plain_text(rows: Sequence[Row]) -> None:
    """Refuse text without numbers, unless a name recurs in it as a qubit's does in edges."""
    cells = [cell for _, row in rows[:SAMPLE_ROWS] for cell in row if cell]
    if not cells or _is_data(rows[0].cells) or looks_numeric(cells[0]) or "(" in cells[0]:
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
    return _is_data(cells) or sum(parse_qubit(cell) is not None for cell in cells) > 1


def _plain_rows(rows: Sequence[Row]) -> list[Row]:
    """The rows without a spreadsheet's empty columns and decimal commas, and with pairs split."""
    empty = min((_margin(row.cells) for row in rows), default=0)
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


def _is_data(cells: Sequence[str]) -> bool:
    """Whether a row holds two qubit numbers or matrix entries, or a pair of qubit numbers."""
    values = [looks_numeric(cell) or parse_truth(cell) is not None for cell in cells]
    pairs = (split_pair(cell) or () for cell in cells)
    return sum(values) > 1 or any(pair and all(map(str.isdigit, pair)) for pair in pairs)


def _first_data_row(rows: Sequence[Row], indented: bool) -> int:
    """The index of the row below the heading, or 0 if there is no heading.

    Args:
        rows: All rows of the table.
        indented: Whether the first row was printed further right than the next.
    """
    start = next((k for k, row in enumerate(rows[:SAMPLE_ROWS]) if _is_data(row.cells)), None)
    if start is None:
        return int(_heads_named_qubits(rows))
    if _labels_the_columns(rows[start].cells, rows[start + 1 :], indented):
        return start + 1
    return 0 if start and _is_damaged_row(rows[start - 1].cells) else start


def _heads_named_qubits(rows: Sequence[Row]) -> bool:
    """Whether "a b" or "q1 q2" is a heading, and not an edge like those below it."""
    if len(rows) < 2 or len(rows[0].cells) < 2 or not _names_columns(rows[0].cells):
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
    has_corner = len(first) - len(labels) > min(_margin(row.cells) for row in below)
    has_rates = len(labels) == 2 and any(re.search(r"\.\d*[1-9]|e-", row[-1]) for row in filled)
    if has_corner or (indented and widths == {len(labels) + 1} and not has_rates):
        return counts_rows(labels) or sorted(labels) == sorted(row_names)
    # Without an index, a heading is distinct qubits above a square matrix with a zero diagonal.
    is_square = len(labels) > 2 and widths == {len(labels)} == {len(below)}
    are_qubits = len({parse_qubit(label) for label in labels} - {None}) == len(labels)
    return is_square and are_qubits and not any(r[k].strip("0.") for k, r in enumerate(filled))


def _margin(cells: Sequence[str]) -> int:
    """The number of empty cells at the start of a row."""
    return next((index for index, cell in enumerate(cells) if cell), 0)


def _filled(cells: Sequence[str]) -> list[str]:
    return [cell for cell in cells if cell]


def split_pair(cell: str) -> tuple[str, str] | None:
    """The two qubits of a cell such as ``0-1``, ``0_1``, ``0 -> 1`` or ``(0, 1)``."""
    pair = _PAIR.fullmatch(cell)
    return (pair[1], pair[2]) if pair else None


def _names_columns(cells: Sequence[str]) -> bool:
    """Whether a row is a heading of edges, rather than an edge between qubits with such names."""
    known = f"{END_NAME}|{PAIR_NAME}|{_OTHER_NAME}"
    return any(re.fullmatch(known, plain_name(cell)) for cell in cells)


def read_headed(table: Table, graph: GraphCollector) -> None:
    """Read a table that has a heading."""
    table = table.with_decimal_points()
    if not _read_labelled_matrix(table, graph):
        _read_named_edges(table, graph)


def _read_labelled_matrix(table: Table, graph: GraphCollector) -> bool:
    """Read the table if it is square, with or without a first column of labels."""
    size, heading = len(table.rows), table.heading or []
    if table.width not in (size, size + 1) or size < 2:
        return False
    labels = heading[-size:]
    rows = [Row(place, cells[-size:]) for place, cells in table.rows]
    names = table.column(0) if table.width > size else None
    defaults = [_DEFAULT_LABEL.fullmatch(label) for label in labels]
    if all(defaults) and counts_rows([found[1] for found in defaults if found]):
        positions = [str(qubit) for qubit in range(size)]
        numbered = names is None or counts_rows([name.strip("[,]") for name in names])
        labels, names = positions if numbered or names is None else names, None
    elif all(defaults) and all(label.startswith("X") for label in labels):
        labels = [label[1:] for label in labels]  # R puts an X before a name that is a number.
    if None in map(parse_qubit, labels):
        return False
    labelled = names is not None and sorted(names) == sorted(set(labels))
    if names is not None and labelled:
        order = dict(zip(names, rows, strict=True))
        rows = [order[label] for label in labels]
    elif names is not None and not counts_rows(names):
        return False
    binary = all(parse_truth(c.removesuffix(".0") or "0") is not None for _, r in rows for c in r)
    if size == 2:  # Two edges are square too, so two qubits need their labels or plain entries.
        is_matrix = is_symmetric_square(rows) and binary and (labelled or counts_rows(labels))
    else:
        is_matrix = binary or is_symmetric_square(rows) or (size > 3 and labelled)
    if not is_matrix:
        return False
    read_matrix(rows, labels, graph)
    return True


def _read_named_edges(table: Table, graph: GraphCollector) -> None:
    heading = table.heading or []
    ends = table.named(END_NAME)
    pairs = [k for k in table.named(PAIR_NAME) if all(split_pair(cell) for cell in table.column(k))]
    if len(ends) != 2 and not pairs:
        ends = _unnamed_ends(table)
        if len(ends) == 3 and all(_NO_NAME.fullmatch(heading[k]) for k in ends):
            read_rows([Row(r.place, [r.cells[k] for k in ends]) for r in table.rows], graph)
            return
    if table.rows and len(ends) != 2 and not pairs:
        raise PlacedError(
            table.rows[0].place,
            f"the columns {quoted(', '.join(heading))} are neither a square matrix nor clearly "
            "edges; name two of them 'source' and 'target'",
        )
    for place, cells in table.rows:
        first, second = (cells[k] for k in ends) if len(ends) == 2 else _pair(cells[pairs[0]])
        graph.add_described_edge(first, second, place, dict(zip(heading, cells, strict=True)))


def _pair(cell: str) -> tuple[str, str]:
    return split_pair(cell) or ("", "")


def _unnamed_ends(table: Table) -> list[int]:
    """The columns that may hold qubits, when the heading does not say which two do."""
    described = table.named(rf"{ERROR_NAME}|{FIDELITY_NAME}|weights?")
    found = [
        k
        for k in range(table.width)
        if k not in described and any(looks_numeric(c) or parse_qubit(c) for c in table.column(k))
    ]
    if len(found) > 2 and table.is_index(found[0]):
        del found[0]
    numbered = [
        k
        for k in found
        if all(isinstance(parse_qubit(c), int) for c in table.column(k) if not is_missing(c))
    ]
    default_names = all(_NO_NAME.fullmatch((table.heading or [])[k]) for k in found)
    return numbered if len(numbered) == 2 and not default_names else found

"""Rows under a heading: a labelled adjacency matrix, or edges with named columns."""

import re
from collections.abc import Sequence

from pennylane_ht.interop.formats.graphs.graph_collector import (
    ERROR_NAME,
    FIDELITY_NAME,
    GraphCollector,
    parse_qubit,
    parse_truth,
)
from pennylane_ht.interop.formats.graphs.graph_rows import (
    is_symmetric_square,
    read_matrix,
    read_rows,
)
from pennylane_ht.interop.formats.numerals import looks_numeric, with_decimal_points
from pennylane_ht.interop.formats.plain_text import PlacedError, quoted
from pennylane_ht.interop.formats.tables import Row, Table, counts_rows, is_missing, plain_name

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


def split_pair(cell: str) -> tuple[str, str] | None:
    """The two qubits of a cell such as ``0-1``, ``0_1``, ``0 -> 1`` or ``(0, 1)``."""
    pair = _PAIR.fullmatch(cell)
    return (pair[1], pair[2]) if pair else None


def names_columns(cells: Sequence[str]) -> bool:
    """Whether a row is a heading of edges, rather than an edge between qubits with such names."""
    known = f"{END_NAME}|{PAIR_NAME}|{_OTHER_NAME}"
    return any(re.fullmatch(known, plain_name(cell)) for cell in cells)


def read_headed(table: Table, graph: GraphCollector) -> None:
    """Read a table that has a heading."""
    columns = [with_decimal_points(table.column(k)) for k in range(table.width)]
    rows = [Row(row.place, [c[k] for c in columns]) for k, row in enumerate(table.rows)]
    table = Table(table.heading, rows)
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

"""Rows without a heading: an adjacency matrix, an edge on each row, or an adjacency list."""

from collections.abc import Sequence

from pennylane_ht.core.connectivity import MAX_QUBITS
from pennylane_ht.interop.formats.graphs.graph_collector import (
    GraphCollector,
    parse_qubit,
    parse_rate,
    parse_truth,
)
from pennylane_ht.interop.formats.literals import Fields, flattened, parse_literal
from pennylane_ht.interop.formats.numerals import finite_number, parse_number
from pennylane_ht.interop.formats.plain_text import Place, PlacedError, describe_place, quoted
from pennylane_ht.interop.formats.tables import Row, counts_rows, is_missing, is_whole

# No working gate fails this often, so unnamed numbers that are all this large are something else.
_IMPLAUSIBLE_RATE = 0.5

_NAME_THE_COLUMN = "put the heading 'source target error' or 'source target weight' above the edges"


def read_rows(rows: Sequence[Row], graph: GraphCollector) -> None:
    """Tell whether the rows are a matrix or edges, and read them."""
    if not rows:
        return
    for place, cells in rows:
        if len(cells) > MAX_QUBITS:
            raise PlacedError(place, f"{len(cells)} qubits are more than the limit of {MAX_QUBITS}")
    if _is_matrix(rows):
        read_matrix(rows, [str(qubit) for qubit in range(len(rows[0].cells))], graph)
    else:
        _read_edges(rows, graph)


def _entry(cell: str) -> complex | None:
    truth = parse_truth(cell)
    return parse_number(cell) if truth is None else truth


def is_adjacency_list(rows: Sequence[Row]) -> bool:
    """Whether each qubit has a row, and one stands alone or every edge is listed at both ends."""
    neighbours = {cells[0]: cells[1:] for _, cells in rows if cells}
    if len(neighbours) < max(2, len(rows)) or any(parse_qubit(q) is None for q in neighbours):
        return False
    pairs = [(qubit, other) for qubit, others in neighbours.items() for other in others]
    distinct = set(pairs)
    if (
        not pairs
        or len(distinct) < len(pairs)
        or any(a == b or b not in neighbours for a, b in pairs)
    ):
        return False
    return not all(neighbours.values()) or all((b, a) in distinct for a, b in pairs)


def _is_matrix(rows: Sequence[Row]) -> bool:
    width = len(rows[0].cells)
    if width > 3:
        return all(_entry(cell) is not None for cell in rows[0].cells)
    if len(rows) > 3 and width == 2:
        return False
    entries = [[_entry(cell) for cell in cells] for _, cells in rows]
    if all(set(row) <= {0, 1} for row in entries):
        weighted_edge = all(row in ([0, 1, 1], [1, 0, 1]) for row in entries) and len(rows) < 3
        return not weighted_edge and (width != 2 or len(rows) == 2)
    return width == 3 and is_symmetric_square(rows)


def is_symmetric_square(rows: Sequence[Row]) -> bool:
    """Whether the rows are a symmetric matrix of numbers with a diagonal of zeros."""
    if any(len(cells) != len(rows) for _, cells in rows):
        return False
    entries = [[_entry(cell or "0") for cell in cells] for _, cells in rows]
    return all(
        entry is not None and entry == (0 if a == b else entries[b][a])
        for a, row in enumerate(entries)
        for b, entry in enumerate(row)
    )


def read_matrix(rows: Sequence[Row], labels: Sequence[str], graph: GraphCollector) -> None:
    """A symmetric matrix, or one triangle. Row k and column k belong to ``labels[k]``."""
    size = len(labels)
    if len(rows) != size:
        raise PlacedError(
            rows[-1].place,
            f"the matrix has {len(rows)} rows of {size} entries; if the rows are edges, name "
            "their columns in a heading",
        )
    joined: dict[tuple[int, int], complex] = {}
    for qubit, (place, cells) in enumerate(rows):
        if len(cells) != size:
            raise PlacedError(place, f"this row has {len(cells)} entries, but the first has {size}")
        for other, cell in enumerate(cells):
            if cell != "0" and not is_missing(cell) and (entry := _matrix_entry(cell, place)):
                joined[qubit, other] = entry
        if (qubit, qubit) in joined:
            raise PlacedError(place, f"qubit {labels[qubit]} is joined to itself")
    both_triangles = len({a < b for a, b in joined}) == 2
    for label, row in zip(labels, rows, strict=True):
        graph.add_qubit(label, row.place)
    for a, b in joined:
        if both_triangles and (b, a) not in joined:
            first, second = labels[a], labels[b]
            raise PlacedError(
                rows[a].place,
                f"the matrix joins qubit {first} to {second}, but not {second} to {first}",
            )
        graph.add_edge(labels[a], labels[b], rows[a].place)
    if set(joined.values()) - {1}:
        graph.notes.append(
            "every entry of the matrix that is not 0 is taken as an edge, and its size is not "
            "used; give error rates in a list of edges"
        )


def _matrix_entry(cell: str, place: Place) -> complex:
    truth = parse_truth(cell)
    entry = finite_number(cell, place, "matrix entry") if truth is None else truth
    if entry.imag or entry.real < 0:
        raise PlacedError(place, f"the matrix entry {quoted(cell)} is not 0, 1 or a weight")
    return entry


def read_adjacency_list(rows: Sequence[Row], graph: GraphCollector) -> None:
    """On each row, a qubit and then its neighbours."""
    for place, (qubit, *others) in rows:
        graph.add_qubit(qubit, place)
        for other in others:
            graph.add_edge(qubit, other, place)


def _read_edges(rows: Sequence[Row], graph: GraphCollector) -> None:
    for place, cells in rows:
        if len(cells) not in (2, 3) or any(_is_fraction(cell) for cell in cells[:2]):
            raise PlacedError(place, "an edge is two qubit numbers, then perhaps its error rate")
    rated = _third_numbers_are_rates(rows, graph)
    for place, (first, second, *rest) in rows:
        if rest and rest[0].startswith("{"):  # networkx writes an edge's attributes so.
            graph.add_described_edge(first, second, place, _attributes(rest[0], place))
        else:
            graph.add_edge(
                first, second, place, parse_rate(rest[0], place) if rest and rated else None
            )


def _is_fraction(cell: str) -> bool:
    number = None if is_whole(cell) else parse_number(cell)
    return number is not None and not number.real.is_integer()


def _attributes(cell: str, place: Place) -> dict[str, str]:
    try:
        record = parse_literal(cell)
    except ValueError:
        record = ""
    if not isinstance(record, Fields):
        raise PlacedError(place, f"{quoted(cell)} is not a mapping of an edge's attributes")
    return dict(flattened(record))


def _may_be_indexed(rows: Sequence[Row]) -> bool:
    """Whether the rows could also be a row number followed by an edge."""
    is_edge = all(is_whole(cells[2]) and cells[1] != cells[2] for _, cells in rows)
    return is_edge and counts_rows([cells[0] for _, cells in rows])


def _third_numbers_are_rates(rows: Sequence[Row], graph: GraphCollector) -> bool:
    """An unnamed third number is an error rate, unless no edge would then be left."""
    thirds = [(place, _entry(cells[2])) for place, cells in rows if len(cells) == 3]
    numbers = [(place, number.real) for place, number in thirds if number is not None]
    if not numbers:
        return True
    least, (place, most) = min(n for _, n in numbers), max(numbers, key=lambda pair: pair[1])
    if least >= 1 and len(numbers) == len(rows):
        if least < most and _may_be_indexed(rows):
            raise PlacedError(
                rows[0].place,
                f"the first column could be an index, or the third a weight; {_NAME_THE_COLUMN}",
            )
        return False
    if most > 1:
        raise PlacedError(
            place, f"the error rate {most:g} is not between 0 and 1; {_NAME_THE_COLUMN}"
        )
    if most == 1 or least >= _IMPLAUSIBLE_RATE:
        graph.notes.append(
            f"{describe_place(place)}: the third number is taken as an error rate, and 1 as a dead "
            f"edge, but it could be a weight or a fidelity; {_NAME_THE_COLUMN}"
        )
    return True

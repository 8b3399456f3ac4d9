"""A device graph from plain rows: an adjacency matrix, an edge on each row, or an adjacency list.

Every reader gives its qubits, edges and error rates to a ``GraphCollector``, which checks each.
"""

import re
from collections.abc import Mapping, Sequence

from pennylane_ht.core.connectivity import MAX_QUBITS, Connectivity, Edge, Wire, check_qubit_count
from pennylane_ht.core.placement import Chip
from pennylane_ht.interop.formats.literals import Fields, flattened, parse_literal
from pennylane_ht.interop.formats.text import (
    Place,
    PlacedError,
    Row,
    counts_rows,
    describe_place,
    finite_number,
    is_missing,
    is_whole,
    parse_number,
    plain_name,
    quoted,
)

# The names under which an edge's error rate, or its complement, is found.
_GATE = r"((cz|cx|cnot|ecr|gate|edge|two qubit|2 ?q) )*"
ERROR_NAME = rf"{_GATE}(err|error|errors|infidelity)( rates?)?"
FIDELITY_NAME = rf"{_GATE}fidelity"
WORKING_NAME = r"operational|enabled|active|working|connected|coupled"

_QUBIT_NUMBER = re.compile(
    r"(?:q(?:ubit)?[ _]?)?\+?((?:\d++\.?+\d*+)(?:e[+-]?\d++)?)|q[(\[](\d++)[)\]]",
    re.IGNORECASE | re.ASCII,
)
_TRUTH = dict.fromkeys(("true", "yes", "1"), True) | dict.fromkeys(("false", "no", "0"), False)

# No working gate fails this often, so unnamed numbers that are all this large are something else.
_IMPLAUSIBLE_RATE = 0.5

_NAME_THE_COLUMN = "put the heading 'source target error' or 'source target weight' above the edges"


def parse_qubit(cell: str) -> Wire | None:
    """The wire that a cell names: 3, 3.0 and Q3 are the number; (0, 1) a tuple; a name is text."""
    if number := _QUBIT_NUMBER.fullmatch(cell):
        value = float(number[1] or number[2])
        return int(value) if value.is_integer() else None
    if re.fullmatch(r"\(\d{1,9}(, ?\d{1,9})+\)", cell, re.ASCII):
        return tuple(map(int, cell[1:-1].split(",")))
    return cell if re.fullmatch(r"[^\W\d]\w*", cell) and not is_missing(cell) else None


def parse_truth(cell: str) -> bool | None:
    """A cell such as TRUE or No as a truth value, or None."""
    return _TRUTH.get(cell.lower())


def parse_rate(cell: str, place: Place, percent: bool = False) -> float | None:
    """A probability, or None for a missing one."""
    if is_missing(cell):
        return None
    value = finite_number(cell.removesuffix("%").strip(), place, "error rate")
    rate = value.real / (100 if percent or cell.endswith("%") else 1)
    if value.imag or not 0 <= rate <= 1:
        raise PlacedError(place, f"the error rate {cell:.30} is not between 0 and 1")
    return rate


class GraphCollector:
    """A device graph under construction."""

    def __init__(self) -> None:
        self.notes: list[str] = []  # What the user should know about how the file was read.
        self.readout_errors: dict[Wire, tuple[float, float]] = {}
        self.stated_size = 0  # The number of qubits, if the file gives it.
        self._wires: dict[str, Wire] = {}
        self._broken: set[Wire] = set()
        self._edges: list[Edge] = []
        self._errors: dict[Edge, float] = {}

    def add_qubit(self, cell: str, place: Place) -> Wire:
        """Add the qubit that a cell must name."""
        if cell in self._wires:
            return self._wires[cell]
        wire = parse_qubit(cell)
        if wire is None:
            raise PlacedError(place, f"{quoted(cell)} is not a qubit number")
        if isinstance(wire, int) and wire >= MAX_QUBITS:
            raise PlacedError(place, f"qubit {wire} is beyond the limit of {MAX_QUBITS} qubits")
        first = next(iter(self._wires.values()), wire)
        if isinstance(first, int) != isinstance(wire, int):  # Most likely a heading or a typo.
            name = wire if isinstance(first, int) else first
            raise PlacedError(
                place, f"{quoted(str(name))} is not a qubit number, as the others are"
            )
        self._wires[cell] = wire
        return wire

    def add_edge(self, first: str, second: str, place: Place, rate: float | None = None) -> None:
        """Add an edge. Of several rates for one edge, the worst counts."""
        edge = self.add_qubit(first, place), self.add_qubit(second, place)
        if edge[0] == edge[1]:
            raise PlacedError(place, f"qubit {edge[0]!r} is joined to itself")
        self._edges.append(edge)
        if rate is not None:
            self._errors[edge] = max(rate, self._errors.get(edge, 0.0))

    def add_described_edge(
        self, first: str, second: str, place: Place, attributes: Mapping[str, str]
    ) -> None:
        """Add an edge with named attributes. Only an error rate and "operational" matter."""
        rates = []
        for key, cell in attributes.items():
            name = plain_name(key)
            if re.fullmatch(WORKING_NAME, name) and parse_truth(cell) is False:
                rates.append(1.0)
            elif re.fullmatch(f"{ERROR_NAME}|{FIDELITY_NAME}", name):
                if (rate := parse_rate(cell, place, "%" in key)) is not None:
                    rates.append(1 - rate if re.fullmatch(FIDELITY_NAME, name) else rate)
            elif "error" in name:
                self.note_unread(key)
        self.add_edge(first, second, place, max(rates, default=None))

    def chip(self) -> Chip:
        """The qubits and edges so far."""
        return Chip(self.result().wires, tuple(self._edges))

    def add_rates(self, chip: Chip) -> None:
        """Take a chip's rates for the edges and qubits that the graph has."""
        edges, qubits = {frozenset(edge): edge for edge in self._edges}, set(chip.qubits)
        for pair, rate in chip.errors:
            if edge := edges.get(frozenset(pair)):
                self._errors[edge] = max(rate, self._errors.get(edge, 0.0))
        self.readout_errors |= {q: rates for q, rates in chip.readout_errors if q in qubits}

    def disconnect(self, wire: Wire) -> None:
        """Mark a qubit as out of order, so that all its edges are dead."""
        self._broken.add(wire)

    def note_unread(self, name: str) -> None:
        """Note error rates that are in the file, but are not read."""
        note = f"{quoted(name)} is not read; only an edge's own 'error' gives its error rate"
        if note not in self.notes:
            self.notes.append(note)

    def result(self) -> Connectivity:
        """The graph."""
        wires = set(self._wires.values())
        check_qubit_count(max(len(wires), self.stated_size))
        if wires <= set(range(self.stated_size)):  # Otherwise the numbers do not start at 0.
            wires.update(range(self.stated_size))
        errors = self._errors | {e: 1.0 for e in self._edges if not self._broken.isdisjoint(e)}
        return Connectivity(
            self._edges, wires=wires, errors=errors, readout_errors=self.readout_errors
        )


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

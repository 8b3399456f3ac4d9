"""Gathers the qubits, edges and error rates that a reader finds, and checks each."""

import re
from collections.abc import Mapping

from pennylane_ht.core.connectivity import MAX_QUBITS, Connectivity, Edge, Wire, check_qubit_count
from pennylane_ht.core.placement import Chip
from pennylane_ht.interop.formats.numerals import finite_number
from pennylane_ht.interop.formats.plain_text import Place, PlacedError, quoted
from pennylane_ht.interop.formats.tables import is_missing, plain_name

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
                self.pass_over(key)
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

    def pass_over(self, name: str) -> None:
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

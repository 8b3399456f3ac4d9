"""Error rates in the providers' own files.

These are the CSV from IBM's web site, an IBM backend's properties as JSON, and the rates that stand
beside the graph in Braket's and Rigetti's JSON.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from pennylane_ht.core.chips import edge_error, with_braket_rates
from pennylane_ht.core.placement import Chip, cz_errors, infidelity
from pennylane_ht.interop.formats.graphs import GraphCollector, parse_rate, parse_truth
from pennylane_ht.interop.formats.literals import Fields, Value, as_builtins, as_text
from pennylane_ht.interop.formats.text import (
    DELIMITERS,
    Place,
    PlacedError,
    Table,
    is_missing,
    plain_name,
    quoted,
    require_names,
    split_rows,
)

_GATES = "cz|ecr|cnot|cx"  # Each makes a CZ in one use.
_GATE_COLUMN = rf"({_GATES}) error( rate)?"

# Files have had "cx0_1: 0.01, ...", then "0_1:0.01;...", and now only the neighbour: "1:0.01;...".
_RATED_EDGE = re.compile(rf"(?:(?:{_GATES})?(\d+)_)?(\d+)\s*:\s*(\S*)")
_HEADING = re.compile(rf"(?im)^.*\b(?:{_GATES}) error.*$")
_HEAD = 1 << 14  # The heading and the first rows stand within this many characters.


def is_calibration_table(text: str) -> bool:
    """Whether a text has a column of two-qubit errors whose cells name their edges."""
    heading = _HEADING.search(text, 0, _HEAD)
    cell = re.compile(r"(?<![\d:T ])\d+(?:_\d+)?: ?\d(?![\d:])|\d_\d+:")
    return heading is not None and cell.search(text, heading.end(), _HEAD) is not None


def read_calibration_table(text: str, graph: GraphCollector) -> None:
    """One row for each qubit, with its readout errors and the rates of its edges."""
    line = _HEADING.search(text)
    assert line is not None
    rows = list(split_rows(text, max(DELIMITERS[:-1], key=line[0].count)))
    start = next((k for k, row in enumerate(rows) if _HEADING.match(" ".join(row.cells))), 0)
    heading = rows[start].cells
    require_names(heading, rows[start + 1 :])
    table = Table.of(heading, rows[start + 1 :]).with_decimal_points()
    names = [plain_name(name) for name in table.heading or ()]
    qubit_columns = table.named("qubit") or table.named("")  # pandas gives its index no name.
    for number, (place, cells) in enumerate(table.rows):
        qubit = cells[qubit_columns[0]] if qubit_columns else str(number)
        _add_qubit(qubit, dict(zip(names, cells, strict=True)), place, graph)
        for index in table.named(_GATE_COLUMN):
            _add_edges(qubit, cells[index], place, graph)


def _add_edges(qubit: str, cell: str, place: Place, graph: GraphCollector) -> None:
    for item in [] if is_missing(cell) else re.split(r";|,(?=\s*+\w++\s*+:)", cell):
        if item.strip():
            edge = _RATED_EDGE.fullmatch(item.strip())
            if edge is None:
                raise PlacedError(place, f"{quoted(item)} is not an edge such as 1_0:0.01")
            graph.add_edge(edge[1] or qubit, edge[2], place, parse_rate(edge[3], place))


def _add_qubit(qubit: str, values: Mapping[str, str], place: Place, graph: GraphCollector) -> None:
    wire = graph.add_qubit(qubit, place)
    if parse_truth(values.get("operational", "")) is False:
        graph.disconnect(wire)
    mean = values.get("readout assignment error") or values.get("readout error", "")
    up, down = (
        parse_rate(values.get(name, ""), place) for name in ("prob meas1 prep0", "prob meas0 prep1")
    )
    if up is not None and down is not None:
        graph.readout_errors[wire] = up, down
    elif (rate := parse_rate(mean, place)) is not None:
        graph.readout_errors[wire] = rate, rate


def read_properties(qubits: list[Value], gates: list[Value], graph: GraphCollector) -> None:
    """The fields ``qubits`` and ``gates`` of ``backend.properties().to_dict()``."""
    for number, entries in enumerate(qubits):
        _add_qubit(str(number), _by_name(entries), f"qubit {number}", graph)
    for number, gate in enumerate(gates):
        match dict(gate.items) if isinstance(gate, Fields) else None:
            case {"gate": str(name), "qubits": [str(a), str(b)], "parameters": parameters}:
                if re.fullmatch(_GATES, name):
                    values = _by_name(parameters)
                    graph.add_described_edge(a, b, f"gate {number}", values)


def _by_name(entries: Value) -> dict[str, str]:
    listed = entries if isinstance(entries, list) else []
    records = [dict(entry.items) for entry in listed if isinstance(entry, Fields)]
    return {plain_name(as_text(r.get("name", ""))): as_text(r.get("value", "")) for r in records}


def read_provider_rates(fields: dict[str, Value], graph: GraphCollector) -> None:
    """Add the rates in a device's record to the graph that was read from it."""
    with_rates: Callable[[Chip, Any], Chip]
    if "standardized" in fields:
        maker = str(as_builtins(fields.get("braketSchemaHeader", "")))
        name, with_rates = "standardized", partial(with_braket_rates, maker=maker)
    elif {"architecture", "instructions"} <= fields.keys():
        name, with_rates = "instructions", _with_rigetti_rates
    else:
        return
    try:
        graph.add_rates(with_rates(graph.chip(), as_builtins(fields[name])))
    except (AttributeError, LookupError, TypeError, ValueError) as error:  # The edges still serve.
        cause = error if isinstance(error, ValueError) else "it lacks parts of its schema"
        graph.notes.append(f"the error rates in the field {name!r} are not read: {cause}")


def _with_rigetti_rates(chip: Chip, calibration: Any) -> Chip:
    """Each instruction lists its sites, with a fidelity such as fCZ or fRO."""
    gates, readout, served = [], {}, set()
    for instruction in calibration or ():
        name = instruction["name"]
        for site in instruction["sites"]:
            qubits = tuple(map(int, site["node_ids"]))
            served |= {frozenset(qubits)} if len(qubits) == 2 else set()
            for figure in site["characteristics"]:
                if figure["name"] == "fRO":
                    readout[qubits[0]] = infidelity(figure["value"]), infidelity(figure["value"])
                elif figure["name"] == f"f{name}" and len(qubits) == 2:
                    gates.append((qubits, name.lower(), edge_error(figure["value"], True)))
    # The architecture also lists couplers on which no gate runs.
    dead = [(pair, 1.0) for pair in chip.pairs or () if served and frozenset(pair) not in served]
    return replace(chip, errors=(*cz_errors(gates), *dead), readout_errors=tuple(readout.items()))

"""A device graph in a nested document: JSON or Python, GraphML or GML.

The JSON and Python come from networkx, pandas, Qiskit, IBM, Braket or Rigetti. networkx parses
GraphML and GML.
"""

import re
from itertools import combinations
from xml.etree.ElementTree import ParseError

import networkx as nx

from pennylane_ht.core.connectivity import check_qubit_count
from pennylane_ht.interop.formats.calibration import read_properties, read_provider_rates
from pennylane_ht.interop.formats.graph_tables import END_NAME, read_cells, read_headed, split_pair
from pennylane_ht.interop.formats.graphs import GraphCollector, parse_qubit, read_rows
from pennylane_ht.interop.formats.literals import (
    Fields,
    Value,
    as_text,
    entry_rows,
    flattened,
    parse_literal,
    table_of_columns,
    table_of_records,
    table_of_split_frame,
)
from pennylane_ht.interop.formats.text import (
    PlacedError,
    Row,
    Table,
    is_whole,
    looks_numeric,
    plain_name,
    quoted,
)

# Fields that hold the graph, or a record that holds it. The first that is present is read.
_GRAPH_NAMES = (
    r"coupling ?(map|list|graph)|connectivity graph",
    r"edges|edge ?list|links|couplers|couplings|connections|pairs",
    r"adjacency( matrix| list)?|matrix",
    r"connectivity|topology( graph)?|paradigm|configuration|device|backend|graph|data",
    r"architecture|device capabilities",
)
_SIZE_NAME = r"(n|num|number of) qubits"


def read_graph_value(value: Value, graph: GraphCollector) -> None:
    """Read a parsed literal."""
    if isinstance(value, str):
        raise ValueError(f"expected a list of edges, but found {quoted(value)}")
    if isinstance(value, list):
        _read_list(value, graph)
    elif (frame := table_of_split_frame(value)) is not None:
        read_headed(frame, graph)
    elif not _read_device_record(value, graph):
        _read_mapping(value, graph)


def _read_list(entries: list[Value], graph: GraphCollector) -> None:
    records = [entry for entry in entries if isinstance(entry, Fields)]
    if records and len(records) == len(entries):
        read_headed(table_of_records(records), graph)
    elif len(entries) == 2 and all(isinstance(e, str) and is_whole(e) for e in entries):
        read_rows(entry_rows([entries]), graph)
    elif any(isinstance(e, list) and e and isinstance(e[-1], Fields) for e in entries):
        for number, entry in enumerate(entries, 1):  # As networkx prints edges with their data.
            match entry:
                case [first, second, Fields() as record]:
                    ends, attributes = (as_text(first), as_text(second)), dict(flattened(record))
                    graph.add_described_edge(*ends, f"entry {number}", attributes)
                case _:
                    raise PlacedError(f"entry {number}", "expected two qubits and a mapping")
    else:
        read_cells(entry_rows(entries), graph)


def _read_device_record(record: Fields, graph: GraphCollector) -> bool:
    """Read a record in which a named field holds the graph, if this is one."""
    fields = {plain_name(key): value for key, value in record.items}
    match fields:
        case {"qubits": [[*_], *_] as qubits, "gates": list(gates)}:
            read_properties(list(qubits), gates, graph)
            return True
    names = [name for pattern in _GRAPH_NAMES for name in fields if re.fullmatch(pattern, name)]
    if not names:
        return False
    if len(fields) < len(record.items):
        raise ValueError("a field appears twice")
    nodes = _read_qubits(fields, graph)
    match fields:
        # Braket lists no edges for such a chip. On other chips, it may number the qubits from 1.
        case {"qubit count": str(count), "connectivity": Fields(items)} if is_whole(count) and (
            as_text(dict(items).get("fullyConnected", "")).lower() == "true"
        ):
            check_qubit_count(int(count))
            graph.stated_size = int(count)
            for first, second in combinations(range(int(count)), 2):
                graph.add_edge(str(first), str(second), "the field 'fullyConnected'")
        case {"fully connected": "true" | "True"}:
            raise ValueError("this device is fully connected, so its connectivity is 'all'")
        case {"adjacency": list(lists), "nodes": list()} if len(lists) == len(nodes) and any(
            isinstance(item, Fields) for row in lists if isinstance(row, list) for item in row
        ):
            for node, row in zip(nodes, lists, strict=True):  # networkx's adjacency_data.
                for item in row if isinstance(row, list) else ():
                    attributes = dict(flattened(item)) if isinstance(item, Fields) else {}
                    other = attributes.get("id", "")
                    graph.add_described_edge(node, other, f"qubit {node}", attributes)
        case {"device capabilities": str(text)}:  # Braket's service answers with JSON in a string.
            read_graph_value(parse_literal(text), graph)
        case _ if fields[names[0]] in ("null", "None"):
            raise ValueError(
                f"the field {names[0]!r} is empty; a simulator's connectivity is 'all'"
            )
        case _:
            read_graph_value(fields[names[0]], graph)
    read_provider_rates(fields, graph)
    for key, _ in record.items:
        if re.search(r"error|fidelit", key.lower()):
            graph.note_unread(key)
    return True


def _read_qubits(fields: dict[str, Value], graph: GraphCollector) -> list[str]:
    """Add the qubits that a record lists or counts, which may have no edge."""
    listed = fields.get("nodes", fields.get("qubits"))
    if isinstance(listed, list):
        records = (
            dict(node.items) if isinstance(node, Fields) else {"id": node} for node in listed
        )
        nodes = (record.get("id", record.get("node_id")) for record in records)
        labels = [as_text(node) for node in nodes if node is not None]
        for label in labels:
            graph.add_qubit(label, "the list of qubits")
        return labels
    for name, value in fields.items():
        if re.fullmatch(_SIZE_NAME, name) and isinstance(value, str) and is_whole(value):
            graph.stated_size = int(value)
    return []


def _read_mapping(mapping: Fields, graph: GraphCollector) -> None:
    """Columns by their names, edges with their rates, or each qubit with its neighbours."""
    if not mapping.items:
        raise ValueError("the file holds no connectivity")
    keys, values = [key for key, _ in mapping.items], [value for _, value in mapping.items]
    nested = not any(isinstance(value, str) for value in values)
    inner = {key for value in values if isinstance(value, Fields) for key, _ in value.items}
    inner |= {as_text(item) for value in values if isinstance(value, list) for item in value}
    is_closed = nested and inner <= set(keys)  # Every neighbour has an entry of its own.
    if nested and not is_closed and sum(map(_names_an_end, keys)) == 2:
        read_headed(table_of_columns(mapping.items), graph)
    elif nested and sum(map(_names_an_end, inner - set(keys))) == 2:
        _read_list(values, graph)
    elif not (is_closed and inner) and all(map(_is_pair, keys)):
        _read_list([[*(split_pair(key) or ()), value] for key, value in mapping.items], graph)
    elif not nested or not all(parse_qubit(key) is not None for key in keys):
        raise ValueError(
            f"found a JSON object with the fields {quoted(', '.join(keys))}, but none such as "
            "'edges' or 'coupling_map'"
        )
    elif _is_frame(values):
        table = table_of_columns(mapping.items)
        labels = [key for key, _ in values[0].items] if isinstance(values[0], Fields) else []
        rows = [Row(row.place, [k, *row.cells]) for k, row in zip(labels, table.rows, strict=True)]
        read_headed(Table(["", *keys], rows), graph)
    else:
        _read_neighbours(mapping, graph)


def _names_an_end(key: str) -> bool:
    return re.fullmatch(END_NAME, plain_name(key)) is not None


def _is_pair(key: str) -> bool:
    pair = split_pair(key)
    return pair is not None and all(isinstance(parse_qubit(cell), int) for cell in pair)


def _is_frame(columns: list[Value]) -> bool:
    """Whether these are a data frame's columns: numbers under the same labels."""
    mappings = [column for column in columns if isinstance(column, Fields) and column.items]
    return (
        len(mappings) == len(columns)
        and len({tuple(key for key, _ in mapping.items) for mapping in mappings}) == 1
        and all(looks_numeric(as_text(cell)) for m in mappings for _, cell in m.items)
    )


def _read_neighbours(mapping: Fields, graph: GraphCollector) -> None:
    edges: list[Value] = []
    for qubit, others in mapping.items:
        graph.add_qubit(qubit, f"the key {quoted(qubit)}")
        if isinstance(others, Fields):
            edges += [[qubit, other, data] for other, data in others.items]
        else:
            for other in others:
                graph.add_edge(qubit, as_text(other), f"the key {quoted(qubit)}")
    _read_list(edges, graph)


def read_graphml(text: str, graph: GraphCollector) -> None:
    """Read GraphML. A file that defines entities is refused, since they can expand without end."""
    if "<!ENTITY" in text:
        raise ValueError("GraphML that defines XML entities is not read")
    try:
        parsed = nx.parse_graphml(text.strip())
    except (ParseError, nx.NetworkXError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"this is not valid GraphML ({error})") from None
    _add_graph(parsed, graph)


def read_gml(text: str, graph: GraphCollector) -> None:
    """Read GML. Qubits are named by their labels, or by their numbers if they have none."""
    try:
        parsed = nx.parse_gml(text, label="label" if "label" in text else "id")
    except (nx.NetworkXError, RecursionError, TypeError, AttributeError, IndexError) as error:
        raise ValueError(f"this is not valid GML ({str(error).splitlines()[0]:.80})") from None
    _add_graph(parsed, graph)


def _add_graph(parsed: nx.Graph, graph: GraphCollector) -> None:
    for node in parsed:
        graph.add_qubit(str(node), "the list of nodes")
    for number, (first, second, data) in enumerate(parsed.edges(data=True), 1):
        attributes = {str(key): str(value) for key, value in data.items()}
        graph.add_described_edge(str(first), str(second), f"edge {number}", attributes)

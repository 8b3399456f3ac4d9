"""Tells the format of a device graph from its text, and hands it to that format's reader."""

import re
from itertools import islice

from pennylane_ht.core.connectivity import (
    Connectivity,
    canonical_name,
    check_qubit_count,
    named_connectivity,
)
from pennylane_ht.interop.formats.graphs import ibm_calibration
from pennylane_ht.interop.formats.graphs.graph_collector import GraphCollector
from pennylane_ht.interop.formats.graphs.graph_documents import read_graph_value
from pennylane_ht.interop.formats.graphs.graph_lines import bracketed_rows, read_graph_lines
from pennylane_ht.interop.formats.graphs.graph_markup import read_gml, read_graphml
from pennylane_ht.interop.formats.graphs.graph_rows import read_rows
from pennylane_ht.interop.formats.literals import is_literal, parse_literal
from pennylane_ht.interop.formats.plain_text import PlacedError, content_lines, quoted, tidy

_EXPORT_EDGES = "export its edges, as with networkx.write_edgelist"

# Text that holds a graph or looks like one, but is not read, with the way forward.
_OTHER_FORMATS = {
    r'"cliffords"|"format": "pennylane-ht ': "this is a saved result, not a connectivity",
    r"\A%%MatrixMarket": "this is a Matrix Market file; load it with scipy.io.mmread, and "
    + _EXPORT_EDGES,
    r"(?i)\A\s*+\*(?:vertices|network)": f"this is a Pajek file; {_EXPORT_EDGES}",
    r"\A\s*+(?:strict )?(?:di)?graph\b[^\n\[{]*+\{": f"this is a Graphviz file; {_EXPORT_EDGES}",
    r"\A\s*+\w*Graph (?:named .* )?with \d+ nodes": f"this only sums up a graph; {_EXPORT_EDGES}",
    r"\A\s*+<[\w ]+ sparse (?:array|matrix)": "this is a printed sparse matrix; save its toarray()",
}
_HEAD = 1 << 16  # A format shows within this many characters.

_NUMBERS_IN_BRACKETS = re.compile(
    r"""\s*+[\[(](?!,|\s*+["'](?![\d.eE+]++["']))[\d\s.,;eE+"'()\[\]-]*+""", re.ASCII
)
# networkx names the sites of a lattice by pairs, which are then no edges.
_LIST_OF_SITES = re.compile(r"\s*+\[\(\(\d")
_LINES_OF_SITES = re.compile(r"\s*+\([\d, ]++\)[ \t]\([\d, ]++\)[ \t][\d{]")


def shape_name(text: str) -> str | None:
    """The name of a shape, such as "line", if a tidied text holds one."""
    lines = list(islice(content_lines(text), 2))
    name = canonical_name(lines[0][1]) if lines else None
    for line, content in lines[1:] if name else ():
        raise PlacedError(line, f"{quoted(content)} follows a shape's name, which must stand alone")
    return name


def parse_connectivity(original: str, n_qubits: int | None) -> tuple[Connectivity, list[str]]:
    """The graph that a file's text spells, and notes for the user on how it was read."""
    for sign, description in _OTHER_FORMATS.items():
        if re.search(sign, original[:_HEAD]):
            raise ValueError(description)
    text, graph = tidy(original), GraphCollector()
    if next(content_lines(text), None) is None:
        raise ValueError("the file holds no connectivity")
    if (name := shape_name(text)) is not None:
        return _shape(name, n_qubits), []
    if len(text) > _HEAD and not re.search(r"(?i)\d|true|false", text[:_HEAD]):
        raise ValueError("this is not a connectivity: it starts with long text without a number")
    if "<graphml" in original[:_HEAD]:
        read_graphml(original, graph)
    elif re.match(r"\s*+(?:\w++ .*+\s*+){0,3}?graph\s*+\[", text):
        read_gml(text, graph)
    elif _LINES_OF_SITES.match(text):
        read_graph_lines(text, graph)
    elif _NUMBERS_IN_BRACKETS.fullmatch(text) and not _LIST_OF_SITES.match(text):
        rows = bracketed_rows(text)
        graph.stated_size = 0 if rows else n_qubits or 0
        read_rows(rows, graph)
    elif is_literal(text):
        read_graph_value(parse_literal(text), graph)
    elif ibm_calibration.is_calibration_table(text):
        ibm_calibration.read_calibration_table(text, graph)
    else:
        read_graph_lines(text, graph)
    return graph.result(), graph.notes


def _shape(name: str, n_qubits: int | None) -> Connectivity:
    if n_qubits is None and ":" not in name:
        raise ValueError(f"the shape {name!r} has no size of its own; pass n_qubits")
    check_qubit_count(n_qubits or 0)
    if not n_qubits and ":" not in name:
        return Connectivity()
    return named_connectivity(name, range(n_qubits or 0)) or Connectivity()

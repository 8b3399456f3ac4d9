"""Random graphs, as the real libraries print and export them, read back the same."""

import io
import json
import warnings

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pennylane_ht as ht
from tests.interop.reading import read_from_text


@st.composite
def graphs(draw):
    size = draw(st.integers(2, 12))
    pairs = st.lists(st.integers(0, size - 1), min_size=2, max_size=2, unique=True)
    graph = nx.empty_graph(size)
    for first, second in draw(st.lists(pairs, min_size=1, max_size=14)):
        graph.add_edge(first, second, error=draw(st.integers(1, 999)) / 10_000, weight=1)
    return graph


def written(write, *arguments, **options):
    write(*arguments, stream := io.BytesIO(), **options)
    return stream.getvalue().decode()


def savetxt(array, **options):
    np.savetxt(stream := io.StringIO(), array, **options)
    return stream.getvalue()


def pandas():
    return pytest.importorskip("pandas")


def edge_frame(graph, **renamed):
    pandas()
    return nx.to_pandas_edgelist(graph).rename(columns=renamed)


def matrix_frame(graph, name=int):
    pandas()
    return nx.to_pandas_adjacency(nx.relabel_nodes(graph, name), dtype=int)


def coupling_map(graph):
    return pytest.importorskip("qiskit.transpiler").CouplingMap(list(graph.to_directed().edges))


def as_r_writes(array, delimiter, corner):
    rows = [[f'"{number}"', *map(str, row)] for number, row in enumerate(array.astype(int), 1)]
    heading = [*corner, *(f'"V{number}"' for number in range(1, array.shape[1] + 1))]
    return "\n".join(delimiter.join(row) for row in [heading, *rows])


def as_r_prints(array):
    rows = [[f"[{number},]", *map(str, row)] for number, row in enumerate(array.astype(int), 1)]
    heading = ["", *(f"[,{number}]" for number in range(1, array.shape[1] + 1))]
    return "\n".join("".join(cell.rjust(6) for cell in row) for row in [heading, *rows])


def as_ibm_writes(graph, spell, joint=";", quote=""):
    lines = ["Qubit,T1 (us),Readout assignment error ,CNOT error ,Gate time (ns)"]
    for qubit, edges in graph.adjacency():
        cell = joint.join(spell.format(qubit, other, e["error"]) for other, e in edges.items())
        lines.append(f"{qubit},101.5,0.02,{quote}{cell}{quote},")
    return "\n".join(lines)


# Each form, with what it keeps beyond the edges: error rates, and qubits without an edge.
EDGES = {
    "networkx, bare": lambda g: written(nx.write_edgelist, g, data=False),
    "networkx, default": lambda g: written(nx.write_edgelist, nx.Graph(list(g.edges))),
    "networkx, weighted": lambda g: written(nx.write_weighted_edgelist, g),
    "networkx, print": lambda g: str(g.edges),
    "networkx, repr": lambda g: repr(g.edges),
    "Qiskit, print": lambda g: str(coupling_map(g)),
    "Qiskit, edges": lambda g: str(coupling_map(g).get_edges()),
    "coupling map": lambda g: json.dumps({"name": "a", "coupling_map": list(g.edges)}),
    "NumPy, edges": lambda g: savetxt(np.array(g.edges)),
    "NumPy, repr of edges": lambda g: repr(np.array(g.edges)),
    "pandas, no names": lambda g: pandas().DataFrame(list(g.edges)).to_csv(),
    "pandas, other names": lambda g: pandas().DataFrame(g.edges, columns=["von", "nach"]).to_csv(),
    "R, edges": lambda g: as_r_writes(np.array(g.edges), ",", ['""']),
    "heading": lambda g: "Qubit 1\tQubit 2\n" + "\n".join(f"Q{a}\tQ{b}" for a, b in g.edges),
    "short heading": lambda g: "q1 q2\n" + "\n".join(f"{a} {b}" for a, b in g.edges),
    "arrows": lambda g: "\n".join(f"{a} -> {b}" for a, b in g.edges),
}
RATES = {
    "networkx, data": lambda g: written(nx.write_edgelist, g),
    "networkx, commas": lambda g: written(nx.write_edgelist, g, delimiter=",", data=["error"]),
    "networkx, print data": lambda g: repr(g.edges(data=True)),
    "rated pairs": lambda g: str(nx.get_edge_attributes(g, "error")),
    "pandas, CSV": lambda g: edge_frame(g).to_csv(),
    "pandas, decimal commas": lambda g: edge_frame(g).to_csv(sep=";", decimal=","),
    "pandas, print": lambda g: str(edge_frame(g)),
    "pandas, own names": lambda g: edge_frame(g, source="control", error="CZ error").to_csv(),
    "pairs in a column": lambda g: (
        "My chip\n\nEdge,Error rate\n"
        + "\n".join(f"{a}-{b},{rate}" for a, b, rate in g.edges(data="error"))
    ),
} | {
    f"pandas, JSON {layout}": lambda g, layout=layout: edge_frame(g).to_json(orient=layout)
    for layout in ("columns", "records", "index", "split", "table")
}
QUBITS = {
    "networkx, adjacency list": lambda g: written(nx.write_adjlist, g),
    "networkx, lists": lambda g: str(nx.to_dict_of_lists(g)),
    "Braket": lambda g: json.dumps(
        {"connectivityGraph": {q: [str(other) for other in g[q]] for q in g}}
    ),
    "counted": lambda g: json.dumps({"n_qubits": len(g), "edges": list(g.edges)}),
    "NumPy, savetxt": lambda g: savetxt(nx.to_numpy_array(g), delimiter=","),
    "NumPy, print": lambda g: str(nx.to_numpy_array(g)),
    "NumPy, repr": lambda g: repr(nx.to_numpy_array(g, dtype=np.int8)),
    "NumPy, truth": lambda g: str(nx.to_numpy_array(g, dtype=bool)),
    "pandas, matrix": lambda g: matrix_frame(g).to_csv(),
    "pandas, shuffled": lambda g: matrix_frame(g).iloc[::-1, ::-1].to_csv(),
    "pandas, no index": lambda g: matrix_frame(g).to_csv(index=False),
    "pandas, named qubits": lambda g: matrix_frame(g, "q{}".format).to_csv(index_label="qubit"),
    "pandas, print matrix": lambda g: matrix_frame(g).to_string(),
    "pandas, print names": lambda g: matrix_frame(g, "Q{}".format).to_string(),
    "pandas, JSON matrix": lambda g: matrix_frame(g).to_json(),
    "R, write.csv": lambda g: as_r_writes(nx.to_numpy_array(g), ",", ['""']),
    "R, write.table": lambda g: as_r_writes(nx.to_numpy_array(g), " ", []),
    "R, print": lambda g: as_r_prints(nx.to_numpy_array(g)),
}
EVERYTHING = {
    "networkx, dicts": lambda g: str(nx.to_dict_of_dicts(g)),
    "networkx, node-link": lambda g: json.dumps(nx.node_link_data(g)),
    "networkx, adjacency": lambda g: json.dumps(nx.adjacency_data(g)),
    "networkx, GML": lambda g: written(nx.write_gml, g),
    "networkx, GraphML": lambda g: written(nx.write_graphml, g),
    "IBM, pairs": lambda g: as_ibm_writes(g, "{}_{}:{}"),
    "IBM, neighbours": lambda g: as_ibm_writes(g, "{1}:{2}", quote='"'),
    "IBM, gate names": lambda g: as_ibm_writes(g, "cx{}_{}: {:e}", ", ", '"'),
}
FORMS = EDGES | RATES | QUBITS | EVERYTHING


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=20)
@given(graph=graphs())
def test_every_form_gives_the_same_graph(form, graph):
    text = FORMS[form](graph)
    with warnings.catch_warnings(action="error"):
        found = read_from_text(ht.read_connectivity, text)
    rates = {tuple(sorted((a, b))): rate for a, b, rate in graph.edges(data="error")}
    assert set(found.edges) == set(rates), text
    assert found.errors == (rates if form in RATES | EVERYTHING else {}), text
    qubits = graph if form in QUBITS | EVERYTHING else {q for edge in rates for q in edge}
    assert found.wires == tuple(sorted(qubits)), text


@pytest.mark.parametrize(
    "form",
    [
        "networkx, default",
        "networkx, weighted",
        "networkx, print",
        "networkx, lists",
        "networkx, node-link",
        "networkx, GraphML",
        "pandas, CSV",
    ],
)
@pytest.mark.parametrize(
    "graph", [nx.grid_2d_graph(2, 3), nx.path_graph(["a", "b", "anc", "d"])], ids=["sites", "names"]
)
def test_qubits_keep_their_labels(form, graph):
    nx.set_edge_attributes(graph, 1, "weight")
    assert read_from_text(ht.read_connectivity, FORMS[form](graph)) == ht.Connectivity(graph.edges)


@pytest.mark.slow
def test_a_backends_files_agree_with_the_backend():
    backend = pytest.importorskip("qiskit_ibm_runtime.fake_provider").FakeManilaV2()
    expected = ht.device_connectivity(backend)
    properties, configuration = (
        read_from_text(ht.read_connectivity, json.dumps(record.to_dict(), default=str))
        for record in (backend.properties(), backend.configuration())
    )
    assert properties.edges == configuration.edges == expected.edges
    assert properties.errors == expected.errors
    assert properties.readout_errors == expected.readout_errors

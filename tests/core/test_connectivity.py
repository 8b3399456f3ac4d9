"""Wire order, and graphs from edges and from names."""

import pickle
import random

import networkx as nx
import numpy as np
import pytest

from pennylane_ht import Connectivity
from pennylane_ht.core.connectivity import (
    MAX_QUBITS,
    as_connectivity,
    check_qubit_count,
    index_pairs,
    plain_wire,
    sorted_wires,
)

IN_ORDER = (-1, 0.5, 2, 10, "10", "a", "q02", "q2", "q10", (0, 2), (0, 10), (0, "a"), ("a",), None)


@pytest.mark.parametrize("seed", range(5))
def test_wire_order_does_not_depend_on_the_order_given(seed):
    shuffled = random.Random(seed).sample(IN_ORDER * 2, 2 * len(IN_ORDER))
    assert sorted_wires(shuffled) == IN_ORDER


def test_numpy_labels_become_plain():
    assert [type(plain_wire(w)) for w in (np.uint8(3), np.str_("a"), (1,))] == [int, str, tuple]
    assert repr(sorted_wires([np.int64(1), 1, np.str_("a"), "a"])) == "(1, 'a')"


def test_the_qubit_limit():
    check_qubit_count(MAX_QUBITS)
    with pytest.raises(ValueError, match="4097 qubits are more than the limit of 4096"):
        check_qubit_count(MAX_QUBITS + 1)


def graph(connectivity):
    result = nx.Graph(list(connectivity.edges))
    result.add_nodes_from(connectivity.wires)
    return result


@pytest.mark.parametrize("n", [1, 2, 3, 6])
def test_builders_match_networkx(n):
    expected = {
        Connectivity.line: nx.path_graph(n),
        Connectivity.ring: nx.cycle_graph(n) if n > 2 else nx.path_graph(n),
        Connectivity.star: nx.star_graph(n - 1),
        Connectivity.complete: nx.complete_graph(n),
    }
    for build, peer in expected.items():
        assert nx.utils.graphs_equal(graph(build(n)), peer)
    lattice = nx.relabel_nodes(nx.grid_2d_graph(3, n), lambda at: at[0] * n + at[1])
    assert nx.utils.graphs_equal(graph(Connectivity.grid(3, n)), lattice)


def test_builders_follow_the_order_given():
    assert Connectivity.line(["b", "a", "c"]).edges == (("a", "b"), ("a", "c"))
    assert Connectivity.star([2, 0, 1]).edges == ((0, 2), (1, 2))


def test_heavy_hex_is_made_of_rings_of_twelve():
    lattice = graph(Connectivity.heavy_hex(3, 11))
    assert len(lattice) == 3 * 11 + 3 + 3
    assert nx.is_connected(lattice)
    assert [len(cycle) for cycle in nx.minimum_cycle_basis(lattice)] == [12] * 4
    assert all(lattice.degree[a] + lattice.degree[b] <= 5 for a, b in lattice.edges)


@pytest.mark.parametrize(
    ("name", "wires", "edges"),
    [
        ("line", [0, 2, 1, 3], [(0, 1), (1, 2), (2, 3)]),
        ("line", [0, 1, 3, 4], [(0, 1), (3, 4)]),
        ("line", ["q10", "q2", "q1"], [("q1", "q2"), ("q2", "q10")]),
        ("ring", [2, 0, 1], [(0, 1), (0, 2), (1, 2)]),
        ("ring", [1, 0], [(0, 1)]),
        ("star", [5, 3, 4], [(3, 4), (3, 5)]),
        ("all", [5, 3, 4], [(3, 4), (3, 5), (4, 5)]),
        ("none", [0, 1], []),
    ],
)
def test_named_shapes_follow_wire_order(name, wires, edges):
    for order in (wires, wires[::-1]):
        connectivity = as_connectivity(name, order)
        assert (list(connectivity.edges), set(connectivity.wires)) == (edges, set(wires))
    assert as_connectivity(name, []).wires == ()
    assert as_connectivity(name, ["a"]).edges == ()


def test_edge_lists_arrays_and_graphs_agree():
    expected = Connectivity.line(3)
    edges = [(2, 1), (0, 1), (1, 0)]
    for given in (edges, iter(edges), np.array(edges), nx.MultiDiGraph(edges), expected):
        connectivity = as_connectivity(given, [0])
        assert (connectivity, hash(connectivity)) == (expected, hash(expected))
        assert repr(connectivity.edges) == "((0, 1), (1, 2))"
    assert index_pairs(expected.edges, [2, 1]).tolist() == [[1, 0]]


def test_the_worst_rate_of_an_edge_counts():
    device = nx.MultiDiGraph()
    device.add_weighted_edges_from(
        [(0, 1, 0.3), (1, 0, 0.1), (1, 2, 1.0), (1, 2, 0.1), (2, 3, None)], weight="error"
    )
    connectivity = as_connectivity(device, [2])
    assert (connectivity.edges, connectivity.errors) == (((0, 1), (2, 3)), {(0, 1): 0.3})


def test_a_part_keeps_its_own_data():
    device = Connectivity(
        [(0, 1), (1, 2)],
        errors={(1, 0): 0.1, (1, 2): 0.2},
        readout_errors={0: (0.01, 0.02), 2: (0.03, 0.04)},
        layout={0: 7, 1: 8, 2: 9},
    )
    assert device.restricted_to([1, 0]) == Connectivity(
        [(0, 1)], errors={(0, 1): 0.1}, readout_errors={0: (0.01, 0.02)}, layout={0: 7, 1: 8}
    )
    assert device != Connectivity.line(3)
    assert device.has_edge(2, 1) and not device.has_edge(0, 2)
    assert pickle.loads(pickle.dumps(device)) == device
    with pytest.raises(TypeError):
        device.errors[0, 1] = 0.5


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Connectivity([(1, 1)]), "self-loop on wire 1"),
        (lambda: Connectivity([(0, 1, 2)]), "must be a pair"),
        (lambda: Connectivity(["ab"]), "must be a pair"),
        (lambda: Connectivity([0, 1]), "must be a pair"),
        (lambda: Connectivity([([0], 1)]), "must be a pair"),
        (lambda: Connectivity([(0, 1)], errors={(0, 2): 0.1}), "not an edge"),
        (lambda: Connectivity([(0, 1)], errors={(0, 1): 1.5}), "between 0 and 1"),
        (lambda: Connectivity([(0, 1)], errors={(0, 1): np.nan}), "between 0 and 1"),
        (lambda: Connectivity([(0, 1)], readout_errors={0: 0.1}), "pair of rates"),
        (lambda: Connectivity([(0, 1)], readout_errors={5: (0, 0)}), "wire 5 is not in"),
        (lambda: Connectivity([(0, 1)], layout={0: 3, 1: 3}), "share the qubit 3"),
        (lambda: Connectivity.line(0), "positive whole number"),
        (lambda: Connectivity.line(2.5), "positive whole number"),
        (lambda: Connectivity.ring([0, 1, 0]), "wire 0 is listed twice"),
        (lambda: Connectivity.complete(10**9), "limit of 4096"),
        (lambda: Connectivity.grid(10**6, 10**6), "limit of 4096"),
        (lambda: Connectivity.heavy_hex(10**6, 10**6), "limit of 4096"),
        (lambda: as_connectivity("chain", [0]), "unknown connectivity 'chain'"),
        (lambda: as_connectivity([(0, 1)], [0, "a"]), "wire 'a' is not in the connectivity"),
        (lambda: as_connectivity(nx.Graph([(0, 0)]), [0]), "self-loop"),
        (lambda: as_connectivity(nx.Graph([(0, 1, {"error": "low"})]), [0]), "between 0 and 1"),
    ],
)
def test_bad_connectivities_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("given", [None, 3, {0: [1]}])
def test_other_objects_are_told_what_is_accepted(given):
    with pytest.raises(TypeError, match="connectivity must be one of"):
        as_connectivity(given, [0])


@pytest.mark.parametrize(
    ("name", "wires", "edges"),
    [
        ("grid:2x2", [0, 3], [(0, 1), (0, 2), (1, 3), (2, 3)]),
        ("Grid 2 x 2", "abc", [("a", "b"), ("a", "c")]),
        ("grid:1x3", [(0, 0), (0, 2)], [((0, 0), (0, 1)), ((0, 1), (0, 2))]),
        ("square_lattice", [0, 4], [(0, 1), (0, 3), (1, 2), (1, 4), (3, 4)]),
        ("square-lattice", [(0, 1), (1, 0), (1, 1)], [((0, 1), (1, 1)), ((1, 0), (1, 1))]),
        ("heavy-hex:2x2", [0], [(0, 1), (0, 2), (2, 3), (3, 4)]),
        ("Cycle", [0, 1, 2], [(0, 1), (0, 2), (1, 2)]),
    ],
)
def test_lattice_names_and_synonyms(name, wires, edges):
    assert list(as_connectivity(name, list(wires)).edges) == edges


@pytest.mark.parametrize(
    ("name", "wires", "message"),
    [
        ("grid:2x2", [4], "wire 4 is not in"),
        ("grid:2x2", [(2, 0)], r"wire \(2, 0\) is not in"),
        ("grid:1x2", "abc", "too few for 3 wires"),
        ("grid:0x2", [0], "rows must be"),
        ("grid:9999x9999", [0], "limit"),
        ("square-lattice", [10**9], "limit"),
        ("grid", [0], "grid:ROWSxCOLUMNS"),
    ],
)
def test_a_lattice_that_does_not_fit_is_refused(name, wires, message):
    with pytest.raises(ValueError, match=message):
        as_connectivity(name, list(wires))

import json
from itertools import product

import numpy as np
import pennylane as qml
import pytest
import stim

import pennylane_ht as ht
from tests.oracles import assert_valid_grouping, line, random_terms, spell

NAMES = ["I", "H", "S", "SH", "HS", "HSH"]


def document():
    return {
        "runtime [seconds]": 1,
        "connectivity": [[0, 1], [1, 2]],
        "grouping": [
            {"operators": ["III", "ZIZ"], "edges": [], "cliffords": ["H", "H", "H"]},
            {"operators": ["XXI", "YYZ"], "edges": [[0, 1]], "cliffords": ["I", "H", "H"]},
        ],
    }


@pytest.fixture
def load(tmp_path):
    def load(content):
        (tmp_path / "result.json").write_text(json.dumps(content, indent=1), encoding="utf-16")
        return ht.read_ht_grouper(tmp_path / "result.json")

    return load


def is_diagonal(text, group):
    """By the format's own definition: each name acts from its right end, then CZs, then H."""
    gates = [f"{g} {q}" for q, name in enumerate(group["cliffords"]) for g in reversed(name)]
    gates += [f"CZ {a} {b}" for a, b in group["edges"]] + [f"H {q}" for q in range(len(text))]
    return not stim.PauliString(text).after(stim.Circuit("\n".join(gates))).to_numpy()[0].any()


def test_a_result_loads_without_its_identity(load):
    grouping = load(document())
    assert_valid_grouping(grouping, dict.fromkeys(["ZIZ", "XXI", "YYZ"]), [(0, 1)])
    assert grouping.connectivity.edges == ((0, 1), (1, 2))


def test_without_a_connectivity_the_used_edges_stand_in(load):
    assert load({"grouping": document()["grouping"]}).connectivity.edges == ((0, 1),)
    assert len(load({"grouping": []})) == 0


def test_an_unescaped_windows_path_is_no_fault(tmp_path):
    text = r'{"input filename": "C:\data\h.json",' + json.dumps(document())[1:]
    (tmp_path / "result.json").write_text(text)
    assert len(ht.read_ht_grouper(tmp_path / "result.json")) == 2


@pytest.mark.parametrize("cliffords", list(product(NAMES, repeat=2)))
def test_clifford_names_mean_what_they_mean_there(load, cliffords):
    group = {"edges": [[0, 1]], "cliffords": cliffords}
    read = [a + b for a, b in product("IXYZ", repeat=2) if is_diagonal(a + b, group)]
    grouping = load({"grouping": [group | {"operators": read}]})
    assert len(read) == 4
    assert_valid_grouping(grouping, dict.fromkeys(read), [(0, 1)])


def test_written_files_are_right_by_the_formats_definition(tmp_path):
    terms = {f"I{text}": c for text, c in random_terms(np.random.default_rng(0), 4, 60).items()}
    grouping = ht.group_terms(terms, "line", effort="fast")
    ht.write_ht_grouper(grouping, tmp_path / "out.json", n_qubits=6)
    written = json.loads((tmp_path / "out.json").read_text())
    assert written["connectivity"] == [list(edge) for edge in line(5)[1:]]
    for record, group in zip(written["grouping"], grouping.groups, strict=True):
        assert record["operators"] == [spell(word, 6) for word in group.terms]
        assert len(record["cliffords"]) == 6
        assert all(is_diagonal(text, record) for text in record["operators"])
    assert ht.read_ht_grouper(tmp_path / "out.json").circuits == grouping.circuits


def test_only_numbered_wires_can_be_written(tmp_path):
    with pytest.raises(ValueError, match="no wire 'a'"):
        ht.write_ht_grouper(ht.group_terms(qml.X("a")), tmp_path / "out.json")
    with pytest.raises(ValueError, match="n_qubits must be a whole number >= 4"):
        ht.write_ht_grouper(ht.group_terms(qml.X(3)), tmp_path / "out.json", n_qubits=3)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("cliffords", ["I", "H"], "group 1: the field 'cliffords' must hold 3 names"),
        ("cliffords", ["I", "T", []], "group 1: the field 'cliffords'"),
        ("cliffords", ["S", "H", "H"], "group 1: the circuit does not read X"),
        ("edges", [[0, 3]], "group 1: the field 'edges' holds"),
        ("edges", [[0, 2]], r"CZ on \(0, 2\), which is not an edge"),
        ("edges", None, "group 1: the field 'edges' has the wrong type"),
        ("operators", ["XX"], "group 1: the term 'XX' is not a string of 3 letters"),
        ("operators", ["XXI", "XXI"], "appears more than once"),
    ],
)
def test_damage_is_named(load, name, value, message):
    damaged = document()
    damaged["grouping"][1][name] = value
    with pytest.raises(ValueError, match=rf"result\.json is not a valid .*{message}"):
        load(damaged)


def test_the_wrong_reader_points_to_the_right_one(load, tmp_path):
    load(document())
    with pytest.raises(ValueError, match="read_ht_grouper"):
        ht.Grouping.load(tmp_path / "result.json")

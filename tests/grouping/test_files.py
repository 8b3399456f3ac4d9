import json
import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pennylane.pauli import PauliWord

import pennylane_ht as ht
from pennylane_ht.grouping.grouping import grouping_from_groups
from tests.oracles import assert_valid_grouping

# Written by the first release. It must load for ever, so never regenerate it.
VERSION_1 = Path(__file__).parents[1] / "data" / "grouping_v1.json"


def example(a=0, b=1, c=2):
    def words(*texts):
        return [PauliWord(dict(zip((a, b, c), text, strict=True))) for text in texts]

    return grouping_from_groups(
        [
            (words("ZIZ", "IZI"), ht.ReadoutCircuit()),
            (words("XXY", "YYI"), ht.ReadoutCircuit({a: "I", b: "H", c: "SH"}, [(a, b)])),
        ],
        ht.Connectivity([(a, b), (b, c)], errors={(a, b): 0.015}),
    )


def assert_equal(first, second):
    assert [group.terms for group in first.groups] == [group.terms for group in second.groups]
    assert first.circuits == second.circuits
    assert first.connectivity == second.connectivity
    assert repr(first.wires) == repr(second.wires)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "grouping.json"


def test_a_version_1_file_loads():
    grouping = ht.Grouping.load(VERSION_1)
    assert_valid_grouping(grouping, dict.fromkeys(["ZIZ", "IZI", "XXY", "YYI"]), [(0, 1)])
    assert_equal(grouping, example())


@pytest.mark.parametrize(
    "wires",
    [
        (0, 1, 2),
        ("1", 1, (1,)),
        (np.int64(7), np.str_("q"), -3),
        (("a", (0, 1)), (), 2.5),
        ('"],\n', "\u00e5\U0001f600", ""),
        (10**30, "\ud800", "\ufeff\r"),
    ],
    ids=ascii,
)
def test_round_trip(path, wires):
    example(*wires).save(path)
    assert_equal(ht.Grouping.load(path), example(*wires))
    first = path.read_bytes()
    ht.Grouping.load(str(path)).save(str(path))
    assert path.read_bytes() == first


def test_an_empty_grouping_round_trips(path):
    grouping_from_groups([], ht.Connectivity()).save(path)
    assert ht.Grouping.load(path).groups == ()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_reformatting_is_no_damage(path, encoding):
    text = json.dumps(json.loads(VERSION_1.read_text()), indent=4, sort_keys=True)
    path.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert_equal(ht.Grouping.load(path), example())


def test_a_wire_that_json_cannot_hold_is_refused(path):
    with pytest.raises(ValueError, match="cannot save wire frozenset"):
        example(frozenset({1})).save(path)
    assert not path.exists()


@pytest.mark.parametrize("step", ["fsync", "replace"])
@pytest.mark.parametrize("failure", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_save_leaves_the_old_file_and_no_other(path, monkeypatch, step, failure):
    def fail(*_):
        raise failure

    path.write_text("old")
    monkeypatch.setattr(os, step, fail)
    with pytest.raises(type(failure)):
        example().save(path)
    assert path.read_text() == "old"
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="sets the permissions of a group")
def test_saving_keeps_links_and_permissions(path):
    path.write_text("old")
    path.chmod(0o640)
    link = path.with_name("link.json")
    link.symlink_to(path)
    example().save(link)
    assert link.is_symlink()
    assert path.stat().st_mode & 0o777 == 0o640
    assert_equal(ht.Grouping.load(path), example())


def test_a_read_only_file_is_not_replaced(path, monkeypatch):
    path.write_text("old")
    monkeypatch.setattr(os, "access", lambda *_: False)  # chmod would not stop the root user.
    with pytest.raises(PermissionError):
        example().save(path)
    assert path.read_text() == "old"


@pytest.mark.parametrize("name", ["missing/grouping.json", ".", "new/"])
def test_an_unwritable_path_is_named(tmp_path, name):
    with pytest.raises(OSError) as caught:
        example().save(f"{tmp_path}/{name}")
    assert caught.value.filename == f"{tmp_path}/{name}"
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 2', "'version' is 2, .* upgrade"),
        ('"version": 1', '"version": true', "'version' has the wrong type"),
        ('"version": 1', '"version": 1, "version": 1', "'version' appears twice"),
        ('"version": 1,', '"version": 1', "line 4, column 1: this is not JSON"),
        ("pennylane-ht grouping", "pennylane-ht plan", "'format' is 'pennylane-ht plan'"),
        ('"checksum"', '"sum"', "'checksum' is missing"),
        ('"wires"', '"qubits"', "'wires' is missing"),
        ("[0, 1, 2]", "[0, 1, 1]", "'wires' lists a wire twice"),
        ("[0, 1, 2]", "[0, 1, null]", "'wires' holds None"),
        ("[0, 1, 2]", "[0, 1, NaN]", "'wires' holds nan"),
        ("[0, 1, 2]", "[0, 1, 3]", "'checksum' does not match"),
        ("[[0, 1], [1, 2]]", "[[0, 1], [1, 3]]", "'edges' holds"),
        ("[[0, 1], [1, 2]]", "[[0, 2], [1, 2]]", r"CZ on \(0, 1\), which is not an edge"),
        ("[0.015, null]", "[0.015]", "'edge_errors' must have one entry for each edge"),
        ("[0.015, null]", '["low", null]', "'edge_errors' holds 'low'"),
        ('"cz": [[0, 1]]', '"cz": [[0, 1], [1, 0]]', "'cz' lists a pair twice"),
        ('"cz": [[0, 1]]', '"cz": []', "group 1: the circuit does not read"),
        ("I H SH", "I H T", "'cliffords' must hold 3 names"),
        ('"XXY"', '"XX"', "'XX' is not a string of 3 letters"),
        ('"XXY"', '"XXQ"', "'XXQ' has a letter other than"),
        ('"XXY"', '"YYI"', "appears more than once"),
        ('"XXY"', '"III"', "the identity is not a term"),
        ('"XXY", ', "", "'checksum' does not match"),
    ],
)
def test_damage_is_named(path, old, new, message):
    assert old in VERSION_1.read_text()
    path.write_text(VERSION_1.read_text().replace(old, new))
    with pytest.raises(ValueError, match=rf"grouping\.json is not a valid .*{message}"):
        ht.Grouping.load(path)


def test_a_file_cut_anywhere_is_refused(path):
    text = VERSION_1.read_text().rstrip()
    for length in range(len(text)):
        path.write_text(text[:length])
        with pytest.raises(ValueError, match=r"is empty|line \d+"):
            ht.Grouping.load(path)


def test_deep_nesting_is_refused(path):
    path.write_text("[" * 200_000)
    with pytest.raises(ValueError, match="nested too deeply"):
        ht.Grouping.load(path)


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text("IXH ", max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.just("terms"), inner),
    max_leaves=6,
)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["wires", "edges", "edge_errors", "groups", "terms", "cz"])
@given(value=JSON)
def test_any_value_in_any_field_is_a_value_error(tmp_path_factory, name, value):
    path = tmp_path_factory.getbasetemp() / "fuzzed.json"
    document = json.loads(VERSION_1.read_text()) | {"checksum": "none"}
    (document if name in document else document["groups"][1])[name] = value
    path.write_text(json.dumps(document))
    with pytest.raises(ValueError, match="not a valid grouping file"):
        ht.Grouping.load(path)

"""A cache with a folder: what a later run reuses, and that no fault of the folder does harm."""

import os
import pickle
import shutil
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import pennylane_ht as ht
from pennylane_ht.core.connectivity import as_connectivity
from pennylane_ht.core.hashing import stable_hash
from pennylane_ht.core.observable import as_pauli_sum
from pennylane_ht.core.options import SearchOptions
from tests.oracles import assert_valid_grouping, line, random_terms

TERMS = random_terms(np.random.default_rng(0), 5, 30)


def run(folder, terms=TERMS, connectivity="line", guessed=False, **options):
    """One run of a program: its grouping, and how often it searched."""
    cache, terms = ht.GroupingCache(folder), as_pauli_sum(terms)
    device, search = as_connectivity(connectivity, terms.wires), SearchOptions(**options)
    return cache._lookup(terms, device, search, guessed=guessed)[1], cache.searches


def test_a_later_run_loads_the_same_grouping_whatever_the_coefficients(tmp_path):
    first, searches = run(tmp_path / "new" / "folder")
    (file,) = (tmp_path / "new" / "folder").iterdir()
    assert searches == 1
    assert ht.Grouping.load(file).circuits == first.circuits
    again, searches = run(file.parent, workers=1)
    assert (searches, again.circuits) == (0, first.circuits)
    assert again.labels.tolist() == first.labels.tolist()
    other, searches = run(file.parent, dict.fromkeys(reversed(TERMS), 1.0))
    assert searches == 0
    assert_valid_grouping(other, TERMS, line(5))


@pytest.mark.parametrize(
    "change",
    [
        {"connectivity": "ring"},
        {"max_cz": 1},
        {"seed": 1},
        {"cutoff": lambda n: n - 4},
        {"guesses": [ht.ReadoutCircuit({0: "I"}, [(0, 1)])]},
        {"terms": dict(list(TERMS.items())[1:])},
    ],
)
def test_another_problem_gets_its_own_entry(tmp_path, change):
    run(tmp_path, effort="fast")
    assert [run(tmp_path, effort="fast", **change)[1] for _ in range(2)] == [1, 0]


def test_a_search_without_coefficients_never_serves_one_with_them(tmp_path):
    assert [run(tmp_path, guessed=g, effort="fast")[1] for g in (True, True, False)] == [1, 0, 1]
    assert [run(tmp_path / "b", guessed=g, effort="fast")[1] for g in (False, True)] == [1, 0]


@pytest.mark.parametrize(
    "damage",
    [
        lambda file: file.write_bytes(b""),
        lambda file: file.write_bytes(file.read_bytes()[:200]),
        lambda file: file.write_bytes(bytes(range(256))),
        lambda file: file.write_text(file.read_text().replace('"version": 1', '"version": 99')),
        lambda file: ht.group_terms({"XX": 1.0}).save(file),
        lambda file: ht.group_terms(TERMS, "all", effort="fast").save(file),
    ],
    ids=["empty", "cut", "binary", "newer", "other words", "other edges"],
)
def test_a_damaged_entry_is_rebuilt_with_a_warning(tmp_path, damage):
    run(tmp_path, effort="fast")
    (file,) = tmp_path.iterdir()
    damage(file)
    with pytest.warns(UserWarning, match=f"damaged.*{file.name}"):
        grouping, searches = run(tmp_path, effort="fast")
    assert_valid_grouping(grouping, TERMS, line(5))
    assert (searches, run(tmp_path, effort="fast")[1]) == (1, 0)


def test_an_entry_that_cannot_be_saved_is_still_used(tmp_path):
    terms = {ht.PauliTable.from_letters(np.ones((1, 1), "u1"), [range(2)]).pauli_words()[0]: 1.0}
    with pytest.warns(UserWarning, match="could not be kept"):
        assert len(run(tmp_path, terms)[0]) == 1
    assert not list(tmp_path.iterdir())


def test_the_folder_may_vanish_and_the_cache_may_be_pickled(tmp_path):
    cache = pickle.loads(pickle.dumps(ht.GroupingCache(folder=tmp_path / "a")))
    shutil.rmtree(tmp_path / "a")
    cache._lookup(as_pauli_sum(TERMS), ht.Connectivity.line(5), SearchOptions(), guessed=False)
    assert run(tmp_path / "a")[1] == 0


def test_clear_deletes_only_its_own_files(tmp_path):
    run(tmp_path, effort="fast")[0].save(tmp_path / "grouping-mine.json")
    ht.GroupingCache(tmp_path).clear()
    assert [file.name for file in tmp_path.iterdir()] == ["grouping-mine.json"]


def test_a_folder_that_is_none_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(NotADirectoryError, match="is a file"):
        ht.GroupingCache(tmp_path / "file")
    with pytest.raises(TypeError, match="must be a path"):
        ht.GroupingCache(8)


def test_readers_and_writers_never_see_half_an_entry(tmp_path):
    def read_or_rebuild(turn):
        if turn % 3 == 0:
            ht.GroupingCache(tmp_path).clear()
        return run(tmp_path, effort="fast")[0].circuits

    with warnings.catch_warnings(action="error"), ThreadPoolExecutor(4) as threads:
        assert len(set(threads.map(read_or_rebuild, range(40)))) == 1


def test_keys_differ_exactly_when_their_content_does():
    keys = [None, "None", 1, True, 1.5, "1", b"1", (1,), ((1,),), ("a", "b"), ("ab",), {1: 2}]
    keys += [{2: 1}, np.zeros(2), np.zeros((1, 2)), SearchOptions(), SearchOptions(seed=1)]
    assert len(set(map(stable_hash, keys))) == len(keys)
    assert stable_hash({"a": 1, "b": np.int64(2)}) == stable_hash({"b": 2, "a": 1})


PROGRAM = """
import sys, warnings
import pennylane as qml, pennylane_ht as ht
warnings.simplefilter("error", UserWarning)
cache = ht.GroupingCache(sys.argv[1])
observable = qml.X("a") @ qml.X("b") + 0.5 * qml.Z("a") @ qml.Z("b") + 0.2 * qml.Z("c")
qnode = qml.QNode(lambda: qml.expval(observable), qml.device("default.qubit"), shots=100)
ht.tailor_measurements(qnode, cache=cache)()
print(cache.searches)
"""


@pytest.mark.slow
def test_processes_share_a_folder_whatever_their_hash_seeds(tmp_path):
    def start(seed):
        command = [sys.executable, "-c", PROGRAM, str(tmp_path)]
        environment = os.environ | {"PYTHONHASHSEED": str(seed)}
        return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)

    assert 1 <= sum(int(process.communicate()[0]) for process in [start(1), start(2)]) <= 2
    written = {file: file.stat().st_mtime_ns for file in tmp_path.iterdir()}
    assert {file.name.split("-")[0] for file in written} == {"grouping", "plan"}
    assert int(start(3).communicate()[0]) == 0
    assert {file: file.stat().st_mtime_ns for file in tmp_path.iterdir()} == written

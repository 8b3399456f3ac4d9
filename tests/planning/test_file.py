import json
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest

import pennylane_ht as ht
from tests.oracles import molecule_terms
from tests.planning.checks import (
    assert_valid_plan,
    cost,
    followed,
    ground_state,
    h4_plan,
    mean_and_variance,
    parts,
    setting_statistics,
)

SAMPLE = Path(__file__).parents[1] / "data" / "plan_v1.json"
VERSION_2 = "plan_v2.json", "plan_v2_list.json"
SAMPLE_TERMS = {"III": 0.5, "ZII": 1.0, "IZI": 0.8, "IIZ": 0.6, "XXI": 0.3, "YYI": 0.2, "IXX": 0.1}


def reloaded(plan, folder):
    plan.save(folder / "plan.json")
    return ht.Plan.load(folder / "plan.json")


@pytest.mark.slow
def test_a_loaded_plan_is_the_same_and_follows_as_well(tmp_path):
    plan, state = h4_plan(True), ground_state("H4", 1.3)
    loaded = reloaded(plan, tmp_path)
    assert [(f.circuit, f.share) for f in loaded.fragments] == [
        (f.circuit, f.share) for f in plan.fragments
    ]
    assert parts(loaded, 8) == [pytest.approx(part, rel=1e-14) for part in parts(plan, 8)]
    assert loaded.allocate(30) == plan.allocate(30)
    costs = [cost(followed(p, molecule_terms("H4", 1.3)), state) for p in (plan, loaded)]
    assert costs[1] == pytest.approx(costs[0], rel=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"reference": {"01": 0.6, "10": 0.8j}, "trust": 0.9},
        {"reference": qml.BasisState([1, 0, 1], [("q", 1), "spare", "<b>"])},
        {"allocation": "heuristic", "overlap": False, "max_circuits": 5},
    ],
)
def test_options_and_labels_survive(tmp_path, options):
    a, b = "<b>", ("q", 1)
    words = [{a: "Z"}, {b: "Z"}, {a: "X", b: "X"}, {a: "Z", b: "Y"}]
    observable = {qml.pauli.PauliWord(word): 1.0 + k for k, word in enumerate(words)}
    plan = ht.plan_measurements(observable, **options)
    loaded = reloaded(plan, tmp_path)
    assert loaded.wires == (a, b)
    assert loaded.variance() == pytest.approx(plan.variance())
    assert loaded.options.key()[1:] == plan.options.key()[1:]


def test_an_empty_plan_survives(tmp_path):
    loaded = reloaded(ht.plan_measurements({"II": 2.0}), tmp_path)
    assert (loaded.fragments, loaded.offset) == ((), 2.0)


def test_version_1_stays_readable():
    plan = ht.Plan.load(SAMPLE)
    assert_valid_plan(plan, SAMPLE_TERMS)
    assert plan.variance() < 0.5 * plan.variance(np.full(8, 8**-0.5))


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        (["version"], 3, "reads up to 2"),
        (["format"], "pennylane-ht grouping", "format"),
        (["offset"], 0.6, "checksum"),
        (["coefficients", 0], 1.1, r"weights of Z\(0\) do not add up"),
        (["coefficients", 0], "1", "finite numbers"),
        (["terms", 1], "ZII", "twice"),
        (["wires"], [1, 0, 2], "wire order"),
        (["groups", 0], 99, "positions below"),
        (["trust"], 2, "trust"),
        (["allocation"], "best", "allocation"),
        (["reference", "bits"], "11", "one bit for each"),
        (["fragments", 0, "share"], 0, "fragment 0: the field 'share'"),
        (["fragments", 0, "share"], 1e-3, "shares add up"),
        (["fragments", 0, "weights"], [], "fragment 0: the field 'weights'"),
        (["fragments", 0, "cliffords"], "S S S", "fragment 0: the circuit does not read"),
        (["fragments", 0], None, "fragment 0"),
        (["edges", 0], [0, 2], "not an edge"),
    ],
)
def test_damage_is_named(tmp_path, path, value, message):
    assert_refused(SAMPLE, tmp_path, path, value, message)


def assert_refused(sample, tmp_path, path, value, message):
    record = document = json.loads(sample.read_text())
    for step in path[:-1]:
        record = record[step]
    record[path[-1]] = value
    (tmp_path / "damaged.json").write_text(json.dumps(document))
    with pytest.raises(ValueError, match=f"damaged.json is not a valid plan file: .*{message}"):
        ht.Plan.load(tmp_path / "damaged.json")


def test_version_2_stays_readable():
    single, listed = (ht.Plan.load(SAMPLE.with_name(name)) for name in VERSION_2)
    assert single.noise == ht.Noise(
        {0: (0.01, 0.02), 1: 0.01}, {(0, 1): 0.005, (1, 2): 0.01}, 0.002
    )
    assert single.symmetries == [(qml.Z(0) @ qml.Z(1) @ qml.Z(2)).pauli_rep]
    state = np.array([0, 0, 0, 0.48j, 0, 0.6, 0.64, 0])
    exact = [mean_and_variance(t, state)[0] for t in (SAMPLE_TERMS, {"ZZI": 1.0, "XYI": 0.5})]
    total = sum(mean_and_variance(part, state)[0] for part in parts(single, 3))
    assert total + single.offset == pytest.approx(exact[0])
    means = setting_statistics(listed.settings(10**6), listed.terms.matrix.toarray(), state)[0]
    assert means + listed.offset == pytest.approx(exact)
    assert listed.options.precision == (0.01, 0.02)


@pytest.mark.parametrize(
    ("sample", "path", "value", "message"),
    [
        (0, ["symmetries", "signs", 0], 2, "only 1 and -1"),
        (0, ["symmetries", "signs", 0], -1, "reference contradicts"),
        (0, ["symmetries", "words", 0], "ZZ", "3 letters"),
        (0, ["symmetries"], [], "wrong type"),
        (0, ["noise"], {}, "missing"),
        (0, ["readout_errors"], [None], "one entry for each wire"),
        (0, ["readout_errors", 0], [2, "x"], "2 finite numbers"),
        (0, ["fragments", 0, "seen"], 5, "'covariance' is missing"),
        (1, ["precision"], [1, 2, 3], "3 entries for 2 observables"),
        (1, ["offset"], [], "offset"),
        (1, ["coefficients", 1, "observable"], 2, "names observable 2"),
        (1, ["coefficients", 0, "values", 0], 7.0, "do not add up"),
        (1, ["fragments", 0, "weights", 0, "positions"], [99], "positions below"),
        (1, ["symmetries", "conserved", 0, "terms", 0], "XII", "sums of Z-words"),
    ],
)
def test_damage_to_the_new_fields_is_named(tmp_path, sample, path, value, message):
    assert_refused(SAMPLE.with_name(VERSION_2[sample]), tmp_path, path, value, message)

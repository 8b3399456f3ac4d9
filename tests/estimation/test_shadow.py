import json
import pickle
from itertools import product
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest

import pennylane_ht as ht
from pennylane_ht.core import storage
from pennylane_ht.estimation.outcomes import Tally
from pennylane_ht.estimation.shadow_circuits import draw_circuits
from tests.noisy_devices import noisy_chances
from tests.oracles import dense, random_terms

SAMPLE = Path(__file__).parents[1] / "data" / "shadow-1.json"
STATE = np.random.default_rng(0).normal(size=(8, 2)) @ [1, 1j]
STATE /= np.linalg.norm(STATE)
BITS = np.array(list(product([0, 1], repeat=3)), np.uint8)
WORDS = ["".join(letters) for letters in product("IXYZ", repeat=3)]


def exact(terms):
    return np.vdot(STATE, dense(terms) @ STATE).real


def chances_of(circuits, **errors):
    start = qml.StatePrep(STATE, range(3))
    gates = (circuits.circuit(index).operations() for index in range(len(circuits)))
    return [noisy_chances([start, *own], range(3), **errors) for own in gates]


def test_every_word_is_exact_on_ideal_counts_of_a_noisy_device():
    errors = {"readout": {0: (0.02, 0.1), 2: (0.05, 0.0)}, "cz": {(0, 1): 0.1, (2, 0): 0.03}}
    circuits, _ = draw_circuits(ht.Connectivity.ring(3), 250, np.random.default_rng(0))
    tallies = [Tally(BITS, np.rint(1e10 * p).astype(int)) for p in chances_of(circuits, **errors)]
    wanted, observables = [exact({word: 1}) for word in WORDS], [{word: 1} for word in WORDS]
    shadow = ht.Shadow(circuits, tallies, ht.Noise(**errors))
    assert shadow.expval(observables).value == pytest.approx(wanted, abs=1e-8)
    assert (
        np.abs(ht.Shadow(circuits, tallies, None).expval(observables).value - wanted).max() > 0.03
    )


@pytest.mark.slow
def test_errors_and_covariances_match_the_scatter_over_draws_and_shots():
    rng = np.random.default_rng(1)
    first = random_terms(rng, 3, 5) | {"III": 0.3}
    observables = [first, first | {"IZI": 1.0}]
    pool, repeats = draw_circuits(ht.Connectivity.line(3), 300, rng)
    chances, results = np.array(chances_of(pool)), []
    for _ in range(300):
        drawn = rng.choice(len(pool), 300, p=repeats / 300)
        circuits = type(pool)(pool.wires, pool.layers[drawn], pool.partners[drawn])
        tallies = [Tally(BITS, counts) for counts in rng.multinomial(20, chances[drawn])]
        results.append(ht.Shadow(circuits, tallies, None).expval(observables))
    values, errors = np.array(results).transpose(1, 0, 2)
    misses = values - [exact(terms) for terms in observables]
    assert (np.abs(misses.mean(axis=0)) < 4 * errors.mean(axis=0) / np.sqrt(300)).all()
    assert np.mean(np.abs(misses) < errors) == pytest.approx(0.68, abs=0.07)
    assert np.cov(values.T) == pytest.approx(np.mean([r.covariance for r in results], 0), rel=0.25)


@pytest.mark.parametrize("name", ["line", "star", "complete"])
def test_circuits_have_one_layer_of_czs_on_the_edges(name):
    graph = getattr(ht.Connectivity, name)(["a", 3, (0, 1), "b", 0])
    circuits, repeats = draw_circuits(graph, 200, np.random.default_rng(0))
    listed = [circuits.circuit(index) for index in range(len(circuits))]
    assert repeats.sum() == 200 and len(set(listed)) == len(listed)
    assert max(circuit.cz_depth for circuit in listed) == 1
    assert {edge for circuit in listed for edge in circuit.edges} == set(graph.edges)


def test_contiguous_words_are_read_far_more_often_than_by_pauli_shadows():
    rng = np.random.default_rng(0)
    circuits, repeats = draw_circuits(ht.Connectivity.line(12), 20_000, rng)

    def chance(qubits):
        letters = np.zeros((20, 12), np.uint8)
        letters[:, qubits] = rng.integers(1, 4, (20, len(qubits)))
        return np.mean([repeats[circuits.reading(row)].sum() for row in letters]) / 20_000

    assert min(chance(range(start, start + 6)) for start in range(7)) > 3 / 3**6
    assert chance([0, 4, 8]) > 0.3 / 3**3


def sample():
    return ht.Shadow.load(SAMPLE)


def test_version_1_still_opens():
    shadow = sample()
    assert (shadow.wires, shadow.shots) == ((0, "a"), 60)
    assert shadow.noise == ht.Noise(cz=0.09375)
    assert shadow.expval(qml.X(0) @ qml.Z("a")).value == pytest.approx(0.8 / 0.9)
    assert shadow.expval(qml.Z("a")).value == pytest.approx(-0.6)


def test_what_the_data_cannot_tell_is_refused():
    with pytest.raises(ValueError, match=r"cannot estimate Y\(0\).*max_circuits"):
        sample().expval(qml.Z(0) + qml.Y(0))
    with pytest.raises(ValueError, match="did not measure wire 5"):
        sample().expval(qml.Z(5))
    with pytest.raises(TypeError, match="observable 1 of the list"):
        sample().expval([qml.Z(0), qml.Hadamard(0)])
    assert sample().expval(2 * qml.I(7) + 0 * qml.Y(0)) == (2, 0)


def test_a_few_shots_that_agree_still_have_an_error():
    circuits, _ = draw_circuits(ht.Connectivity.line(1), 1, np.random.default_rng(0))
    letter = {"I": "X", "S": "Y"}.get(circuits.circuit(0).cliffords.get(0), "Z")
    for shots, error in [(1, (5 / 3) ** 0.5), (4, 0.5), (100, 2**0.5 * 2 / 100)]:
        shadow = ht.Shadow(circuits, [Tally(np.zeros((1, 1), np.uint8), np.array([shots]))], None)
        assert shadow.expval({letter: 1}).standard_error == pytest.approx(error)


def test_saving_and_pickling_keep_everything(tmp_path):
    pickle.loads(pickle.dumps(sample())).save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == SAMPLE.read_text()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"counts": {"0": 1}}, "measures 3 wires"),
        ({"counts": {"000": -1}}, "not a number of shots"),
        ({"cz": [[0, 1], [1, 2]]}, "two CZs on one wire"),
    ],
)
def test_a_damaged_circuit_is_refused(change, message, tmp_path):
    record = {"cliffords": "I I I", "cz": [], "counts": {"000": 1}} | change
    body = json.loads(SAMPLE.read_text()) | {"wires": [0, 1, 2], "circuits": [record]}
    body = {name: body[name] for name in ("wires", "noise", "circuits")}
    storage.save_document(tmp_path / "damaged.json", "shadow", 1, body)
    with pytest.raises(ValueError, match=message):
        ht.Shadow.load(tmp_path / "damaged.json")

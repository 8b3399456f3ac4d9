import copy
import json
import pickle
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest

import pennylane_ht as ht
from pennylane_ht.core.circuit import NAMES
from pennylane_ht.core.noise import checked_noise, cz_damping, decode_noise, encode_noise
from tests.noisy_devices import noisy_chances

SAMPLE = Path(__file__).parents[1] / "data" / "noise-1.json"
LABELLED = ht.Noise({0: (0.01, 0.03), "a": 0.02}, {("a", 0): 0.005, ("a", (1, 2)): 0.01}, 0.015)


@pytest.mark.parametrize("seed", range(4))
def test_damping_matches_a_density_matrix(seed):
    rng = np.random.default_rng(seed)
    edges = [(0, 1), (2, 1), (2, 3), (0, 2), (3, 0)][: 2 + seed]
    rates = {edge: rng.uniform(0, 0.3) for edge in edges}
    circuit = ht.ReadoutCircuit(rng.choice(NAMES, 4).tolist(), edges)
    state = rng.normal(size=16) + 1j * rng.normal(size=16)
    gates = [qml.StatePrep(state / np.linalg.norm(state), range(4)), *circuit.operations()]
    bits = np.arange(16)[:, None] >> np.arange(4)[::-1] & 1
    ideal, noisy = (
        noisy_chances(gates, range(4), cz=cz) @ (-1) ** (bits @ bits.T) for cz in (0, rates)
    )
    damping = cz_damping(ht.Noise(cz=rates), circuit, range(4), bits > 0)
    assert noisy == pytest.approx(damping * ideal)
    narrow = cz_damping(ht.Noise(cz=rates), circuit, (1, 2, 3), bits[:8, 1:] > 0)
    assert narrow == pytest.approx(damping[:8])


@pytest.mark.parametrize(
    ("rates", "message"),
    [
        ({"readout": {"a": 0.5}}, "wire 'a'.*cannot be inverted"),
        ({"readout": {3: (0.1, -0.1)}}, "wire 3 must be a probability"),
        ({"readout": (0.1, 0.1, 0.1)}, "probability"),
        ({"readout": True}, "probability"),
        ({"cz": {(0, 1): 15 / 16}}, r"edge \(0, 1\).*no signal"),
        ({"cz": {(0, 1): 0.1, (1, 0): 0.2}}, "each direction"),
        ({"cz": {0: 0.1}}, "pair of wires"),
        ({"cz": np.nan}, "probability"),
        ({"state": {2: 0.75}}, "wire 2.*no signal"),
        ({"state": "0.1"}, "probability"),
    ],
)
def test_bad_rates_are_refused_by_name(rates, message):
    with pytest.raises(ValueError, match=message):
        ht.Noise(**rates)


def test_a_noise_is_an_immutable_value():
    rates = {(1, 0): 0.1}
    noise = ht.Noise(np.float64(0.01), rates)
    rates[1, 0] = 0.2
    assert {noise} == {ht.Noise((0.01, 0.01), {(0, 1): 0.1})} != {ht.Noise(0.01, 0.1)}
    with pytest.raises(AttributeError):
        noise.cz = 0.0
    with pytest.raises(TypeError):
        noise.cz[0, 1] = 0.0
    assert pickle.loads(pickle.dumps(LABELLED)) == copy.deepcopy(LABELLED) == LABELLED


def test_rates_for_other_labels_are_not_ignored():
    line, wires = ht.Connectivity.line(4), (0, 1, 2)
    for rates in ({"readout": {"0": 0.1}}, {"state": {7: 0.1}}, {"cz": {(0, 2): 0.1}}):
        with pytest.raises(ValueError, match="name none of the"):
            checked_noise(ht.Noise(**rates), line, wires)
    for rates in ({"readout": {0: 0.1, "1": 0.1}}, {"cz": {(0, 1): 0.1, (0, 2): 0.1}}):
        with pytest.warns(UserWarning, match="not among the"):
            checked_noise(ht.Noise(**rates), line, wires)


@pytest.mark.filterwarnings("error")
def test_rates_of_a_larger_chip_serve_a_part_of_it():
    noise = ht.Noise(dict.fromkeys(range(6), 0.01), dict.fromkeys(ht.Connectivity.ring(6).edges, 0))
    assert checked_noise(noise, ht.Connectivity.line(3), (0, 1, 2)) is noise
    assert checked_noise(noise, ht.Connectivity(wires=[0, 2]), (0, 2)) is noise


def test_true_reads_the_measured_part_of_a_device():
    flips = {0: (0.01, 0.02), 2: (0.5, 0.6)}
    chip = ht.Connectivity([(0, 1), (1, 2)], errors={(0, 1): 0.008}, readout_errors=flips)
    assert checked_noise(True, chip, (0, 1)) == ht.Noise({0: (0.01, 0.02)}, {(0, 1): 0.01})
    with pytest.raises(ValueError, match="wire 2"):
        checked_noise(True, chip, (1, 2))
    with pytest.raises(ValueError, match="knows its error rates"):
        checked_noise(True, ht.Connectivity.line(2), ())
    with pytest.raises(TypeError, match=r"ht\.Noise"):
        checked_noise(0.01, chip, (0,))


@pytest.mark.parametrize("noise", [LABELLED, ht.Noise(), ht.Noise({}, {}, {5: 0.1})])
def test_a_saved_noise_loads(noise, tmp_path):
    noise.save(tmp_path / "noise.json")
    assert ht.Noise.load(tmp_path / "noise.json") == noise


def test_version_1_still_opens():
    assert ht.Noise.load(SAMPLE) == LABELLED


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"readout": [{"wire": 3, "rate": 0.1}]}, "not a position"),
        ({"readout": [{"wire": 0, "rate": 0.1}] * 2}, "twice"),
        ({"cz": [{"edge": [0, 0], "rate": 0.1}]}, "two positions"),
        ({"cz": [{"edge": [0, 1]}]}, "'rate' is missing"),
        ({"cz": [0.1]}, "probability"),
        ({"state": None}, "wrong type"),
    ],
)
def test_a_damaged_record_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        decode_noise(json.loads(json.dumps(encode_noise(LABELLED))) | change)

"""Programs that were right in 0.1.0 stay right. An option that cannot act gets one warning."""

import json
from contextlib import contextmanager

import numpy as np
import pennylane as qml
import pytest
from scipy.linalg import expm

import pennylane_ht as ht
from pennylane_ht import cli
from tests.oracles import assert_reads, assert_valid_grouping, dense, line, sentence

TERMS = {"XXI": 1.0, "YYI": 0.8, "ZZI": 0.6, "IXX": 0.5, "IZZ": 0.3}
STATE = np.random.default_rng(0).normal(size=(8, 2)) @ [1, 1j]
STATE /= np.linalg.norm(STATE)
ENERGY = np.vdot(STATE, dense(TERMS) @ STATE).real

GUESS = ht.ReadoutCircuit(["H", "I", "I"], [(0, 1)])
UNUSED_BY_SOLVER = [
    ("propagation", "cutoff"),
    ("informed-numerical", "cutoff"),
    ("naive-numerical", "cutoff"),
    ("naive-numerical", "subgraphs"),
]
IDLE_BESIDE_GROUPING = [
    {"effort": "fast"},
    {"guesses": [GUESS]},
    {"guesses": ht.ReadoutCircuit(["H", "I", "I"], [(0, 2)])},  # It would not fit on the line.
    {"solver": "brute-force", "algorithm": 2},  # They would conflict in a search.
    {"subgraphs": 5, "cutoff": lambda n: n},
    {"value": "size", "error_penalty": 1},
]


@contextmanager
def warned_of(*names):
    """Each option is named by one warning, which points at the user's file."""
    with pytest.warns(UserWarning) as caught:
        yield
    assert sorted(str(warning.message).split("=")[0] for warning in caught) == sorted(names)
    assert {warning.filename for warning in caught} == {__file__}


def energy(shots=None, **options):
    @ht.tailor_measurements(**options)
    @qml.qnode(qml.device("default.qubit", seed=1), shots=shots)
    def qnode():
        qml.StatePrep(STATE, range(3))
        return qml.expval(sentence(TERMS).operation())

    return qnode()


def assert_right_plan(**options):
    plan = ht.plan_measurements(TERMS, **options)
    total = sum(qml.matrix(part.observable, wire_order=range(3)) for part in plan.fragments)
    assert np.allclose(total, dense(TERMS))
    return [(part.circuit, part.share) for part in plan.fragments]


def assert_right_evolution(**options):
    found = qml.matrix(ht.evolve(TERMS, 0.05, order=4, **options), wire_order=range(3))
    assert np.allclose(found, expm(-0.05j * dense(TERMS)), atol=1e-6)
    return found.tolist()


def assert_right_energy(**options):
    assert energy(**options) == pytest.approx(ENERGY)


def assert_right_grouping(**options):
    assert_valid_grouping(ht.group_terms(TERMS, **options), TERMS, line(3))


def assert_right_circuit(**options):
    assert_reads(ht.diagonalize(["XXI", "ZZZ"], **options), ["XXI", "ZZZ"], line(3))


def assert_right_state(**options):
    gates = ht.prepare_stabilizer_state(["XXX", "-ZZI", "IZZ"], **options)
    state = qml.matrix(qml.tape.QuantumScript(gates), wire_order=range(3))[:, 0]
    assert np.allclose(dense({"XXX": 1, "ZZI": -1, "IZZ": 1}) @ state, 3 * state)


SEARCHES = [assert_right_grouping, assert_right_plan, assert_right_evolution, assert_right_energy]


@pytest.mark.slow
@pytest.mark.parametrize("check", [*SEARCHES, assert_right_circuit, assert_right_state])
@pytest.mark.parametrize(("solver", "name"), UNUSED_BY_SOLVER)
def test_a_setting_that_the_solver_has_no_use_for(check, solver, name):
    with warned_of(name):
        check(solver=solver, **{name: 2})


@pytest.mark.parametrize("check", [assert_right_circuit, assert_right_state])
@pytest.mark.parametrize("solver", ["exhaustive-algebraic", "brute-force"])
def test_an_exhaustive_solver_finds_a_circuit_beyond_its_settings(check, solver):
    with warned_of("subgraphs", "cutoff"):
        check(solver=solver, subgraphs=1, cutoff=0)


@pytest.mark.parametrize(
    ("qubits", "options"),
    [
        (8, {"solver": "brute-force", "cutoff": 8}),
        (30, {"solver": "exhaustive-algebraic", "cutoff": 30, "max_cz": 1}),
    ],
)
def test_a_large_cutoff_for_an_exhaustive_solver(qubits, options):
    words = ["X" * qubits, "ZZ".ljust(qubits, "I")]
    assert_reads(ht.diagonalize(words, **options), words, line(qubits))


@pytest.mark.parametrize("check", [assert_right_plan, assert_right_evolution])
@pytest.mark.parametrize("options", [*IDLE_BESIDE_GROUPING, {"max_cz": 0}], ids=" ".join)
def test_search_options_beside_a_grouping(check, options):
    grouping = ht.group_terms(TERMS)
    with warned_of(*options):
        found = check(grouping=grouping, **options)
    assert found == check(grouping=grouping)


@pytest.mark.parametrize("name", ["grouping", "plan"])
@pytest.mark.parametrize("options", IDLE_BESIDE_GROUPING, ids=" ".join)
def test_search_options_beside_the_circuits_given_to_the_transform(name, options):
    given = {name: ht.group_terms(TERMS) if name == "grouping" else ht.plan_measurements(TERMS)}
    with warned_of(*options):
        found = energy(10**4, **given, **options)
    assert found == energy(10**4, **given) == pytest.approx(ENERGY, abs=0.1)


def test_guesses_read_the_terms_that_a_given_plan_lacks():
    plan, guesses = (
        ht.plan_measurements({"IIY": 1.0, "YII": 1.0, "IYI": 1.0}),
        ht.group_terms(TERMS).circuits,
    )
    # A search would refuse the penalty, as this connectivity has no error rates.
    with pytest.warns(UserWarning, match="no circuit of the given plan"):
        found = energy(10**4, plan=plan, guesses=guesses, error_penalty=1)
    assert found == pytest.approx(ENERGY, abs=0.1)


@pytest.mark.parametrize("check", SEARCHES)
@pytest.mark.parametrize("progress", ["yes", ""])
def test_progress_that_is_only_true_or_false_in_effect(check, progress, capsys):
    with warned_of("progress"):
        check(progress=progress, seed=41)  # The seed keeps evolve from recalling another search.
    assert ("Grouping terms" in capsys.readouterr().err) == bool(progress)


@pytest.mark.parametrize("check", SEARCHES)
@pytest.mark.parametrize("algorithm", [1.0, 2.0, np.array(2)])
def test_an_algorithm_that_is_not_an_int(check, algorithm):
    assert check(algorithm=algorithm) == check(algorithm=int(algorithm))


@pytest.mark.parametrize("others", [{1: False}, {1: 0, 7: 0.6}, {1: 0, 7: None}])
def test_readout_errors_with_a_false_rate_or_a_broken_qubit_elsewhere(others):
    plan = ht.plan_measurements({"ZI": 1.0, "IZ": 0.5})
    value, _ = plan.estimate([{"00": 90, "10": 10}], {0: 0.1} | others)
    assert value == pytest.approx(1.5)


@pytest.mark.parametrize(
    ("command", "idle"),
    [
        ("group h.json --solver propagation -o -", "--cutoff 2"),
        ("plan h.json --solver naive-numerical -o -", "--subgraphs 2"),
        ("plan h.json --grouping g.json -o -", "--effort fast"),
        ("plan h.json --grouping g.json -o -", "--max-cz 0"),
        ("group h.json --grouping g.json -o -", "--effort fast"),
        ("group h.json --grouping g.json -o -", "--max-cz 0"),
        ("group h.json --grouping part.json -o -", "--max-cz 0"),
        ("group h.json", "--format ht-grouper"),
        ("inspect g.json", "--qiskit-order"),
        ("inspect p.json", "--qiskit-order"),
        ("inspect h.json", "--circuits"),
    ],
)
@pytest.mark.filterwarnings("always")
def test_a_flag_that_cannot_act(command, idle, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "h.json").write_text(json.dumps(TERMS), encoding="utf-8")
    ht.group_terms(TERMS).save("g.json")
    ht.group_terms({word: TERMS[word] for word in list(TERMS)[:-1]}).save("part.json")
    ht.plan_measurements(TERMS).save("p.json")
    assert cli.main(command.split()) == 0
    plain = capsys.readouterr()
    assert cli.main(f"{command} {idle}".split()) == 0
    out, err = capsys.readouterr()
    (warning,) = [text for text in err.splitlines() if text not in plain.err.splitlines()]
    assert warning.startswith(f"pennylane-ht: warning: {idle.split()[0]}")
    assert ("has no effect" in warning, out) == (True, plain.out)

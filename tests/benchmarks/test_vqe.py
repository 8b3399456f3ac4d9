"""The benchmark of whole optimisations, and its fast model against PennyLane itself."""

import json
from types import SimpleNamespace

import numpy as np
import pennylane as qml
import pytest
from scipy.optimize import minimize

import pennylane_ht as ht
from benchmarks import vqe, vqe_tuning
from benchmarks.vqe_methods import ACCURACY, Descent, ExcitationSolve, Run, run_peer
from benchmarks.vqe_model import exact_model, shot_model

pytest.importorskip("pyscf")
pytest.importorskip("matplotlib")

pytestmark = pytest.mark.slow


H2, H4 = "H2 0.7 Å", "H4 1.0 Å"


def run(folder, *arguments, name="vqe"):
    """The rows of the command's table by their first cell, each with its cells by column."""
    vqe.main(["--quick", "--output", str(folder), *arguments])
    lines = (folder / f"{name}.md").read_text(encoding="utf-8").splitlines()
    columns, _, *rows = [line[2:-2].split(" | ") for line in lines if line.startswith("|")]
    return {row[0]: dict(zip(columns, row, strict=True)) for row in rows}


def weighted(model, shots):
    qnode = qml.set_shots(model.exact.molecule.qnode(seed=0), shots)
    return qml.transforms.split_non_commuting(qnode, shot_dist="weighted")


def random_angles(model):
    return np.random.default_rng(0).normal(scale=0.5, size=model.size)


@pytest.mark.parametrize(
    ("case", "determinants"), [(H4, 36), ("LiH 1.6 Å", 225), ("N2 1.1 Å", 3136)]
)
def test_the_exact_energy_is_pennylanes(case, determinants):
    model = exact_model(case)
    angles = random_angles(model)
    assert len(model.basis) == determinants
    assert model.energies(angles)[0] == pytest.approx(model.molecule.qnode(0)(angles), abs=1e-9)


def test_the_minimum_is_that_of_finite_differences():
    model = exact_model(H4)
    found = minimize(lambda x: model.energies(x)[0], np.zeros(model.size))
    assert model.lowest == pytest.approx(found.fun, abs=1e-7)


def test_the_model_has_the_mean_and_variance_of_pennylanes_samples():
    model, angles, shots, repeats = shot_model(H2), np.array([1.0, 0.5, -0.7]), 200, 1000
    (mean,), (variance,) = model.moments(angles, shots)
    qnode = weighted(model, shots)
    real = [qnode(angles) for _ in range(repeats)]
    drawn = model.sample(np.tile(angles, (repeats, 1)), shots, np.random.default_rng(0))
    for values in (real, drawn):
        assert np.mean(values) == pytest.approx(mean, abs=4 * np.sqrt(variance / repeats))
        assert np.var(values) == pytest.approx(variance, rel=4 * np.sqrt(2 / repeats))


def test_the_model_has_the_shots_and_the_exact_variance_of_pennylanes_tapes():
    model, shots = shot_model(H4), 5000
    angles = random_angles(model.exact)
    tapes, _ = qml.workflow.construct_batch(weighted(model, shots), level="user")(angles)
    assert [tape.shots.total_shots for tape in tapes] == list(model.shots_of_groups(shots))
    terms, variance = model.exact.molecule.hamiltonian.pauli_rep, 0
    state = qml.device("default.qubit", wires=8).execute(
        qml.tape.QuantumScript(tapes[0].operations, [qml.state()])
    )
    for tape in tapes:
        words = [next(iter(m.obs.pauli_rep)) for m in tape.measurements]
        image = qml.pauli.PauliSentence({w: terms[w] for w in words}).to_mat(range(8)) @ state
        variance += (
            np.vdot(image, image) - np.vdot(state, image) ** 2
        ).real / tape.shots.total_shots
    assert model.moments(angles, shots)[1][0] == pytest.approx(variance)


def test_a_step_of_the_descent_is_pennylanes():
    model, shots = shot_model(H2), 10**14
    optimiser, expected = qml.GradientDescentOptimizer(0.7), qml.numpy.zeros(3)
    rounds = Descent(0.7, shots, 1.0).rounds(model, np.random.default_rng(0))
    for _ in range(2):
        expected = optimiser.step(model.exact.molecule.qnode(0), expected)
        angles, spent = next(rounds)
        assert angles[0] == pytest.approx(np.array(expected), abs=1e-5)
        assert spent == 4 * 3 * shots


@pytest.mark.parametrize("order", ["forward", "backward", "shuffled", "ranked"])
def test_excitationsolve_finds_the_minimum_along_each_angle(order):
    """With a wrong period it would not."""
    pytest.importorskip("excitationsolve")
    model, shots = shot_model(H4), 10**14
    rounds = ExcitationSolve(order, shots, 1.0).rounds(model, np.random.default_rng(0))
    before, (steps, spent) = next(rounds)[0][-1], next(rounds)
    assert spent == 4 * shots
    for angles in steps:
        line = np.outer(np.linspace(0, 4 * np.pi, 2001), angles != before)
        assert np.count_nonzero(line[1]) <= 1
        assert model.exact.energies(angles)[0] <= model.exact.energies(angles + line).min() + 1e-9
        before = angles


def test_a_peer_stops_where_all_its_shots_are_least():
    model, peer, spent, totals = shot_model(H4), Descent(1.0, 5000, 1.2), 0, []
    for angles, shots in peer.rounds(model, np.random.default_rng(0)):
        spent += shots
        room = ACCURACY**2 - model.exact.heights(angles)[0] ** 2
        if room > 0:
            totals.append(spent + model.variances_of_one_shot(angles)[0] / room)
        if spent > 1e10:
            break
    assert run_peer(peer, model, seed=0).all_shots == pytest.approx(min(totals), abs=1)
    assert run_peer(peer, model, seed=0, budget=0.9 * min(totals)).all_shots is None


def test_only_the_last_arrival_counts_and_a_failure_counts_as_the_longest():
    back_again = Run([0, 10**6, 2 * 10**6, 3 * 10**6], [0.1, 1e-3, 2e-3, 1e-3], 4 * 10**6)
    failed = Run([0, 10], [0.1, 0.1], None)
    (row,) = vqe.summary({H2: {"descent": [back_again, back_again, failed]}})
    assert row["million shots to accuracy"] == "3.00 (3.00 to never)"
    assert row["all shots, millions"] == "4.00 (4.00 to never)"
    assert row["arrived"] == "2 of 3"


def test_the_stored_settings_are_inside_their_grids():
    for method, peers in vqe_tuning.TUNED.items():
        for case in vqe.COMPARED:
            grid = vqe_tuning.grid_of(method, case)
            assert all(value in axis for value, axis in zip(peers[case], grid, strict=True))
            assert not vqe_tuning.edges(peers[case], grid)


def test_the_search_passes_over_settings_that_diverge_or_waste_shots(tmp_path, monkeypatch):
    monkeypatch.setattr(vqe_tuning, "grid_of", lambda *_: ((1.0, 9.0), (1000, 10**6), (1.5,)))
    (row,) = run(tmp_path, "--tune", "--methods", "descent", name="vqe_tuning").values()
    assert row["best setting"] == repr(Descent(1.0, 1000, 1.5))
    assert row["at the grid's edge"] == "step_size, first_shots, growth"


def test_the_peers_arrive(tmp_path):
    pytest.importorskip("excitationsolve")
    rows = run(tmp_path, "--methods", "peers")
    assert [row["arrived"] for row in rows.values()] == ["21 of 21"] * 3
    assert (tmp_path / "vqe.png").exists()


def test_separate_runs_are_merged_and_minimize_is_judged_by_the_exact_energy(tmp_path, monkeypatch):
    def stay_at_the_start(qnode, x, error):
        qml.set_shots(qnode, 1000)(x)
        history = [SimpleNamespace(x=x, shots=500, words=7)]
        return SimpleNamespace(
            x=x, shots=1000, standard_error=error, converged=True, history=history
        )

    monkeypatch.setattr(ht, "minimize", stay_at_the_start, raising=False)
    (tmp_path / "vqe.json").write_text(json.dumps({"H4 scan": {"PennyLane": [[]]}}))
    first = run(tmp_path, "--methods", "descent")
    descent, ours = run(tmp_path, "--methods", "minimize", "--seeds", "1").values()
    assert first[descent["case"]].items() <= descent.items()
    assert (ours["arrived"], ours["converged"], ours["jobs"]) == ("0 of 1", "1 of 1", "1")
    assert ours["true rms error, mHa"].startswith("18.9")


@pytest.mark.parametrize(
    "arguments", [["--seeds", "0"], ["--tune", "--sizes"], ["--tune", "--methods", "minimize"]]
)
def test_senseless_options_are_refused(tmp_path, arguments):
    with pytest.raises(SystemExit):
        run(tmp_path, *arguments)


def test_minimize_arrives(tmp_path):
    (row,) = run(tmp_path, "--methods", "minimize", "--seeds", "1").values()
    assert row["arrived"] == row["converged"] == "1 of 1"


def test_sizes(tmp_path):
    row = run(tmp_path, "--sizes", name="vqe_sizes")[H2]
    assert (row["qubits"], row["angles"]) == ("4", "3")
    assert abs(float(row["height, mHa"])) < 1e3 * ACCURACY

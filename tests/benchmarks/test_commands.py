"""Each benchmark command in its quick mode."""

import importlib
import json

import numpy as np
import pytest

from benchmarks import compare, hamiltonians, report
from tests.oracles import dense, random_terms

pyscf = pytest.importorskip("pyscf")
pytest.importorskip("qiskit")
pytest.importorskip("matplotlib")
variance = importlib.import_module("benchmarks.variance")

pytestmark = pytest.mark.slow


def run(name, folder, *arguments):
    """The rows of the command's tables, by their first cell."""
    main = importlib.import_module(f"benchmarks.{name}").main
    main(["--quick", "--output", str(folder), *arguments])
    lines = (folder / f"{name}.md").read_text(encoding="utf-8").splitlines()
    rows = [line[2:-2].split(" | ") for line in lines if line.startswith("|")]
    return {row[0]: row[1:] for row in reversed(rows)}


def test_compare_on_a_file(tmp_path):
    path = tmp_path / "bell.json"
    path.write_text(json.dumps({"XX": 1.0, "YY": 1.0, "ZZ": 1.0, "II": 5.0}))
    rows = run("compare", tmp_path, str(path))
    assert rows["PennyLane"][:3] == rows["Qiskit"][:3] == ["1.00", "3", "0.0 / 0"]
    assert rows['HT, effort="fast"'][:3] == ["3.00", "1", "1.0 / 1"]


def test_compare_skips_a_peer_that_would_not_fit(monkeypatch):
    monkeypatch.setattr(report, "memory_bytes", lambda: 2**20)
    case = compare.build_case("heavy-hex", "line")
    assert len(case.connectivity.wires) > 100
    assert next(compare.compare(case))["R-hat"].startswith("skipped")


def test_variance(tmp_path):
    rows = run("variance", tmp_path)
    methods = "HT plan, Hartree-Fock bits", "HT plan, no reference", "PennyLane, equal shots"
    best, blind, plain = (float(rows[method][0]) for method in methods)
    assert 0 < best < blind < plain


def test_the_ground_state_and_its_variances_agree_with_dense_matrices():
    terms = hamiltonians.hydrogen_chain(4, block_spin=False)
    state = variance.GroundState(hamiltonians.Molecule(terms, [1, 0, 1, 0, 0, 0, 0, 0]))
    energies, vectors = np.linalg.eigh(dense(terms))
    other = random_terms(np.random.default_rng(0), 8, 10)
    image = dense(other) @ vectors[:, 0]
    expected = np.vdot(image, image) - np.vdot(vectors[:, 0], image) ** 2
    assert state.energy == pytest.approx(energies[0])
    assert state.variances([other, terms]) == pytest.approx([expected.real, 0], abs=1e-6)


def test_mitigation(tmp_path):
    pytest.importorskip("pennylane_qiskit")
    rows = run("mitigation", tmp_path)
    names = "raw", "readout corrected", "mitigate=True, calibrated"
    raw, readout, mitigated = (float(rows[name][0].split()[0]) for name in names)
    assert raw > readout > 40 and abs(mitigated) < 8


def test_reproduce(tmp_path):
    pytest.importorskip("qiskit_aer")
    pytest.importorskip("qiskit_ibm_runtime")
    rows = run("reproduce", tmp_path)
    assert rows["qubit-wise"][0] == "35"
    for method in ("HT, the paper's algorithm", "HT, default"):
        assert int(rows[method][0]) <= 10 and float(rows[method][3]) >= 1.76
    assert sorted(path.name for path in tmp_path.glob("*.png")) == [
        f"figure-{number}.png" for number in (3, 4, 5)
    ]


def test_guess_counts_the_papers_191_terms(tmp_path):
    assert run("guess", tmp_path)["20"][:2] == ["7,151", "191"]


def test_surface(tmp_path):
    rows = run("surface", tmp_path)
    methods = "ht.scan", "ht.minimize at each point", "plain loop"
    scan, each, loop = (rows[f"H2, {method}"] for method in methods)
    assert float(scan[0].split()[0]) < float(each[0].split()[0]) < float(loop[0].split()[0])
    assert float(scan[1]) < 5 and abs(float(rows["H2 0.8 Å"][0])) < 1e-3
    assert (tmp_path / "surface.png").exists()


def test_trotter(tmp_path):
    _, _, theirs, ours, _, _ = run("trotter", tmp_path)["Hubbard, line of 6"]
    assert 0 < int(ours) < int(theirs)


def test_simulators_reports_the_ratio_of_its_two_times(tmp_path):
    device, shots, plain, tailored, ratio, _ = run("simulators", tmp_path)["H2 energy"]
    assert (device, shots) == ("default.qubit", "1,000")
    plain, tailored = (float(time.replace(",", "")) for time in (plain, tailored))
    assert float(ratio) == pytest.approx(plain / tailored, rel=0.02)


def test_providers(tmp_path):
    pytest.importorskip("pennylane_qiskit")
    rows = run("providers", tmp_path)
    jobs, pubs = rows["H2 0.7 Å, gradient"][:2]
    assert jobs == "2" and int(pubs) <= 6
    for kind in ("energy", "gradient"):
        ratios = [float(cell.split()[0]) for cell in rows[f"H2 0.7 Å, {kind}, 10,000 shots"]]
        assert all(0.95 < ratio <= 1.1 for ratio in ratios)
    cells = rows["H2 0.7 Å, gradient to 10 mHa, $0.0009 a shot"]
    default, tuned, priced = (float(cell.split()[0][1:]) for cell in cells)
    assert priced < min(0.8 * default, 1.05 * tuned)

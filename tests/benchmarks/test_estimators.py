"""The benchmarks of shadows, of runs to a given error and of the noise floor."""

import importlib

import numpy as np
import pennylane as qml
import pytest

import pennylane_ht as ht
from pennylane_ht.estimation.schedule import Readout

pytest.importorskip("pyscf")


def run(name, folder):
    """The rows of the command's tables, by their first cell. The first table wins."""
    importlib.import_module(f"benchmarks.{name}").main(["--quick", "--output", str(folder)])
    lines = (folder / f"{name}.md").read_text(encoding="utf-8").splitlines()
    rows = [line[2:-2].split(" | ") for line in lines if line.startswith("|")]
    return {row[0]: row[1:] for row in reversed(rows)}


def test_shadow_variance(tmp_path):
    theirs, ours, _, _ = map(float, run("shadow_variance", tmp_path)["scattered, weight 2"])
    assert theirs == pytest.approx(9, rel=0.15) and theirs < ours < 3.5 * theirs


@pytest.mark.slow
def test_run_to_error(tmp_path):
    _, known, spent, *_ = run("run_to_error", tmp_path)["H4, Hartree-Fock bits"]
    assert 0.7 < int(spent.replace(",", "")) / int(known.replace(",", "")) < 1.6


@pytest.mark.slow
def test_a_fake_chip_misreads_as_recorded():
    pytest.importorskip("qiskit_aer")
    pytest.importorskip("qiskit_ibm_runtime")
    chip = importlib.import_module("benchmarks.fake_chips").FakeChip("FakeGuadalupeV2", 2)
    (chances,) = chip.chances([qml.X(0)], [Readout(ht.ReadoutCircuit(), 1)])
    (_, down), (up, _) = (chip.connectivity.readout_errors[wire] for wire in range(2))
    assert chances == pytest.approx(np.kron([down, 1 - down], [1 - up, up]), abs=1e-3)

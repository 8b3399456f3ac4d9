"""Each tutorial runs, gets the right answer, and opens as a notebook."""

import runpy
from pathlib import Path

import numpy as np
import pytest

FOLDER = Path(__file__).parents[1] / "tutorials"

pytestmark = pytest.mark.filterwarnings("error:tailor_measurements")


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(name, *needed):
        for module in needed:
            pytest.importorskip(module)
        return runpy.run_path(str(FOLDER / f"{name}.py"))

    return run


def test_quick_start(run):
    result = run("quick_start")
    assert result["estimate"].standard_error == pytest.approx(1.6e-3, rel=0.05)
    assert result["estimate"].energy == pytest.approx(result["exact"], abs=4 * 1.6e-3)
    assert 10 * result["tailored_shots"] < result["plain_shots"]


def test_energy_scan(run, tmp_path):
    result = run("energy_scan", "matplotlib")
    assert np.allclose(result["measured"], result["exact"], atol=0.015)
    assert result["cache"].searches == 1
    assert (tmp_path / "energy_scan.png").exists()


def test_jax_forces(run):
    result = run("jax_forces", "jax")
    assert result["bond"] == pytest.approx(1.389, abs=0.02)
    assert result["relaxed_energy"] == pytest.approx(-1.1373, abs=0.005)


def test_noisy_backend(run):
    result = run("noisy_backend", "matplotlib", "pennylane_qiskit")
    assert result["corrected"] == pytest.approx(result["exact"], abs=0.15)
    assert abs(result["corrected"] - result["exact"]) < abs(result["raw"] - result["exact"])


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.py")), ids=lambda path: path.stem)
def test_opens_as_a_notebook(path):
    cells = pytest.importorskip("jupytext").read(path).cells
    assert cells[0].cell_type == "markdown" and cells[0].source.startswith("# ")
    assert sum(cell.cell_type == "code" for cell in cells) >= 3

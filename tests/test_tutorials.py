"""Each tutorial runs, gets the right answer, and opens as a notebook.

The runs also leave the pages from which the documentation site is built.
"""

from pathlib import Path

import numpy as np
import pytest

from docs.site import tutorial_pages
from tests.optional_libraries import skip_unless_installed

each_tutorial = pytest.mark.parametrize("path", tutorial_pages.TUTORIALS, ids=lambda p: p.stem)


def check_quick_start(result):
    found = result["result"]
    assert found.converged and found.standard_error <= 1.6e-3
    assert found.energy == pytest.approx(result["exact"], abs=4 * 1.6e-3)
    assert 10 * found.shots < result["plain_shots"]


def check_adapt_vqe(result):
    assert 0 <= result["reached"] - result["exact"] < 1.6e-3
    assert 100 * result["tailored_shots"] < result["plain_shots"]


def check_energy_scan(result):
    surface, exact = result["surface"], result["exact"]
    assert surface.converged and np.allclose(surface.energies, exact, atol=4 * 1.6e-3)
    assert result["length"].value == pytest.approx(1.547, abs=4 * result["length"].standard_error)
    assert result["depth"].value == pytest.approx(exact[-1] - min(exact), abs=0.01)
    assert result["cache"].searches == 1
    assert Path("energy_scan.png").exists()


def check_forecast_and_resume(result):
    bill, first, second, found = (result[name] for name in ("bill", "first", "second", "result"))
    assert found.converged and 0 <= result["ideal"] - result["exact"] < 0.003
    assert 0 < first["shots"] == found.shots - second["shots"]
    assert bill.is_estimate and bill.low.shots <= found.shots <= bill.high.shots < 3 * bill.shots
    assert bill.low.jobs <= first["batches"] + second["batches"] <= bill.high.jobs


def check_jax_forces(result):
    assert result["bond"] == pytest.approx(1.389, abs=0.02)
    assert result["relaxed_energy"] == pytest.approx(-1.1373, abs=0.005)


def check_noisy_backend(result):
    found, offsets = result["result"], result["offsets"]
    assert found.converged
    assert found.energy == pytest.approx(result["molecule"].fci_energy, abs=0.008)
    assert abs(offsets["mitigated"]) < 0.01 and 0.1 < offsets["readout corrected"] < offsets["raw"]


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning:__main__")
@each_tutorial
def test_runs_and_gets_the_right_answer(path, tmp_path, monkeypatch):
    skip_unless_installed(path.read_text("utf-8"))
    monkeypatch.chdir(tmp_path)
    result = tutorial_pages.run(path)
    assert 'title="Output"' in tutorial_pages.page_of(path)[0]
    if check := globals().get(f"check_{path.stem}"):
        check(result)


@each_tutorial
def test_opens_as_a_notebook(path):
    cells = pytest.importorskip("jupytext").read(path).cells
    assert cells[0].cell_type == "markdown" and cells[0].source.startswith("# ")
    assert sum(cell.cell_type == "code" for cell in cells) >= 3


def test_a_page_shows_output_and_plots_and_follows_its_script(tmp_path, monkeypatch):
    pytest.importorskip("matplotlib")
    monkeypatch.setattr(tutorial_pages, "KEPT_PAGES", tmp_path / "pages")
    script = tmp_path / "demo.py"
    code = "import matplotlib.pyplot as plt\nprint(6 * 7)\nplt.plot([1])"
    script.write_text(f"# %% [markdown]\n# # Title\n\n# %%\n{code}\n")
    tutorial_pages.run(script)
    text, (image,) = tutorial_pages.page_of(script)
    assert text.startswith(f'# Title\n\n```python\n{code}\n```\n\n```text title="Output"\n42\n```')
    assert f"]({image.name})" in text

    kept = tutorial_pages._page_name(script)
    script.write_text(script.read_text().replace("7", "8"))
    assert tutorial_pages._page_name(script) != kept

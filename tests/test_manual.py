"""The manual's examples run, its links lead somewhere, and its reference is fresh."""

import re
import runpy
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest

import pennylane_ht as ht

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
TEXTS = {name: path.read_text(encoding="utf-8") for name, path in PAGES.items()}


@pytest.mark.parametrize("name", [name for name, text in TEXTS.items() if "```python" in text])
def test_examples_run(name, tmp_path, monkeypatch):
    if name == "interop.md":
        pytest.importorskip("pennylane_qiskit")
    monkeypatch.chdir(tmp_path)
    script = tmp_path / "examples.py"
    script.write_text("\n".join(re.findall(r"```python\n(.*?)```", TEXTS[name], re.S)), "utf-8")
    imports = {"ht": ht, "np": np, "qml": qml}
    defined = runpy.run_path(str(script), imports)
    assert {key for key in defined if not key.startswith("__")} > set(imports)


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", TEXTS[name]):
        target = PAGES[name].parent / path if path else PAGES[name]
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", TEXTS[target.name], re.M)
            assert anchor in {re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles}


def test_the_reference_is_fresh_and_whole():
    builder = runpy.run_path(str(ROOT / "docs" / "build_api.py"))
    assert sorted(" ".join(builder["TOPICS"].values()).split()) == sorted(ht.__all__)
    assert builder["reference"]() == TEXTS["api.md"], "run python docs/build_api.py"

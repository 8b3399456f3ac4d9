"""Skips a page of the manual, or a tutorial, that needs a library which is not installed."""

import re
from importlib.util import find_spec

import pytest

# Each optional library, with the text by which an example shows that it needs that library.
OPTIONAL_LIBRARIES = {
    "braket": r"braket",
    "catalyst": r"catalyst|qjit",
    "distributed": r"distributed|dask",
    "jax": r"\bjax\b",
    "matplotlib": r"matplotlib|\bplot_|\.plot\(",
    "pandas": r"pandas",
    "pennylane_cirq": r"\"cirq\.",
    "pennylane_qiskit": r"(import|from) qiskit|\"qiskit\.",
    "pyscf": r"pyscf",
    "torch": r"\btorch\b",
}


def skip_unless_installed(code):
    for library, sign in OPTIONAL_LIBRARIES.items():
        if re.search(sign, code) and find_spec(library) is None:
            pytest.skip(f"the example needs {library}")

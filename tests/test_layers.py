"""Imports point one way, also those inside functions."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pennylane_ht

PACKAGE = Path(pennylane_ht.__file__).parent
FOLDERS = [
    "core",
    "solvers",
    "grouping",
    "states",
    "planning",
    "estimation",
    "backends",
    "measuring",
    "workflow",
    "plan",
    "make_plan",
    "transform",
    "interop",
    "applications",
    "optimisation",
    "plotting",
    "scanning",
    "forecasting",
]


def layer(module):
    top = module.split(".")[0]
    return FOLDERS.index(top) if top in FOLDERS else len(FOLDERS)


def imports():
    files = {
        ".".join(path.relative_to(PACKAGE).with_suffix("").parts): path
        for path in PACKAGE.rglob("*.py")
    }
    graph = {}
    for module, path in files.items():
        tree = ast.parse(path.read_text(encoding="utf-8"))
        named = {
            name.removeprefix("pennylane_ht.")
            for node in ast.walk(tree)
            if isinstance(node, ast.ImportFrom) and node.module.startswith("pennylane_ht")
            for name in (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
        }
        graph[module] = named & files.keys()
    return graph


def test_no_module_imports_a_later_layer_or_is_in_a_cycle():
    graph = imports()
    assert "core.paulis" in graph["core.circuit"]
    assert [(a, b) for a in graph for b in graph[a] if layer(b) > layer(a)] == []
    TopologicalSorter(graph).prepare()

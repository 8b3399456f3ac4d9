"""Imports point one way."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pennylane_ht

PACKAGE = Path(pennylane_ht.__file__).parent
FOLDERS = ["solvers", "grouping", "estimation", "interop", "tapes"]
ENTRY_POINTS = {"api", "planning", "transform", "evolution", "stabilizer", "plotting", "cli"}


def layer(module):
    top = module.split(".")[0]
    if top in ENTRY_POINTS or top.startswith("__"):
        return len(FOLDERS)
    return FOLDERS.index(top) if top in FOLDERS else -1


def imports():
    files = {
        ".".join(path.relative_to(PACKAGE).with_suffix("").parts): path
        for path in PACKAGE.rglob("*.py")
    }
    graph = {}
    for module, path in files.items():
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        named = {
            name.removeprefix("pennylane_ht.")
            for node in nodes
            if isinstance(node, ast.ImportFrom) and node.module.startswith("pennylane_ht")
            for name in (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
        }
        graph[module] = named & files.keys()
    return graph


def test_no_module_imports_a_later_layer_or_is_in_a_cycle():
    graph = imports()
    assert "grouping.search" in graph["api"]
    assert [(a, b) for a in graph for b in graph[a] if layer(b) > layer(a)] == []
    TopologicalSorter(graph).prepare()

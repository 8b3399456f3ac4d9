"""Imports point one way, also those inside functions."""

import ast
from collections import Counter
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
    "plan_measurements",
    "transform",
    "interop",
    "applications",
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


def test_no_two_classes_share_a_name():
    trees = [ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py")]
    names = Counter(n.name for tree in trees for n in tree.body if isinstance(n, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_no_two_modules_share_a_name():
    names = Counter(path.name for path in PACKAGE.rglob("*.py") if path.name != "__init__.py")
    assert [name for name, count in names.items() if count > 1] == []

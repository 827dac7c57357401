"""Imports run one way."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import qifsurvey

PACKAGE = Path(qifsurvey.__file__).parent
ORDER = [
    *["exceptions", "_support", "_pickling", "panel", "design", "_operators", "cov_struct"],
    *["estimation", "selection", "inference", "models", "datasets", "graphics"],
    *["__init__", "simulation", "demo"],
]


def imports():
    """For each module, as 'panel.build', the modules of the package that it imports."""
    paths = {
        ".".join(p.relative_to(PACKAGE).with_suffix("").parts): p for p in PACKAGE.rglob("*.py")
    }
    graph = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("qifsurvey"):
                parent = node.module.split(".")[1:]
                for alias in node.names:
                    options = [[*parent, alias.name], parent, [*parent, "__init__"]]
                    graph[name].add(next(m for m in map(".".join, options) if m in paths))
    return graph


def test_a_module_imports_only_from_above():
    def rank(module):
        return ORDER.index(module.split(".")[0])

    graph = imports()
    assert "panel.panel" in graph["estimation.equations"]
    assert [(a, b) for a, used in graph.items() for b in used if rank(b) > rank(a)] == []


def test_no_import_cycle():
    graph = imports()
    assert set(TopologicalSorter(graph).static_order()) == set(graph)

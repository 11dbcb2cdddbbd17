"""Imports point one way, as docs/architecture.md says."""

import ast
from pathlib import Path

import qnopt

PACKAGE = Path(qnopt.__file__).parent
PARTS = ("curvature", "linesearch", "trustregion", "directionsets", "scalar", "constraints")
LEVELS = {"core": 0, "solvers": 2} | dict.fromkeys(PARTS, 1)
TOP = 3


def test_no_module_imports_from_a_higher_level():
    upward = []
    for path in PACKAGE.rglob("*.py"):
        own = LEVELS.get(path.relative_to(PACKAGE).parts[0], TOP)
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("qnopt"):
                folder = [*node.module.split("."), None][1]
                if LEVELS.get(folder, TOP) > own:
                    upward.append(f"{path.name}: {node.module}")
    assert not upward

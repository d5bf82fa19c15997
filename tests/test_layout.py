"""The folders are the architecture: a layer imports only from the layers before it."""

import ast
from pathlib import Path

import pytest

import jaxmot

PACKAGE = Path(jaxmot.__file__).parent
LAYERS = [
    "_support",
    "_planner",
    "_structures",
    "_costs",
    "_constraints",
    "_problem",
    "_paper",
    "_annealing",
    "_proof",
    "_solvers",
    "_exact",
]


def wrong_way(source, layer):
    """The package's modules that this source imports, and that its layer may not."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = "jaxmot.relative" if node.level else node.module
            names += [f"{module}.{alias.name}" for alias in node.names]
    allowed = [["jaxmot", earlier] for earlier in LAYERS[: LAYERS.index(layer) + 1]]
    parts = [name.split(".") for name in names]
    return [".".join(name) for name in parts if name[0] == "jaxmot" and name[:2] not in allowed]


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    for path in (PACKAGE / layer).rglob("*.py"):
        assert wrong_way(path.read_text(encoding="utf-8"), layer) == [], path


def test_each_form_of_a_wrong_import_is_seen():
    for source in ["import jaxmot._exact.atoms", "from jaxmot import costs", "from .. import plot"]:
        assert wrong_way(f"def late():\n    {source}", "_proof")


def test_only_the_public_modules_and_the_layers_lie_at_the_top():
    names = {path.stem for path in PACKAGE.glob("[!.]*") if not path.name.startswith("__")}
    assert names - set(jaxmot.__all__) == {*LAYERS, "_old_paths", "py"}

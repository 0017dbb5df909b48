"""What `solving` may use of `exact`, and which models it takes."""

import ast
from pathlib import Path

import numpy as np
import pytest

import exact
import qsmc
from qsmc.solving import api

SOURCES = sorted(Path(api.__file__).parent.glob("*.py"))


def private_uses(source):
    """Names of `exact` that it does not export, and other objects' underscore attributes."""
    for node in ast.walk(ast.parse(source)):
        names = []
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Attribute):
            names = [f"{node.value.id}.{node.attr}"] if isinstance(node.value, ast.Name) else []
            is_private = node.attr.startswith("_") and not node.attr.endswith(("__", "_replace"))
            if is_private and ast.unparse(node.value) != "self":
                yield ast.unparse(node)
        for name in names:
            if name.startswith("exact.") and name.removeprefix("exact.") not in exact.__all__:
                yield name


@pytest.mark.parametrize("path", SOURCES, ids=lambda path: path.name)
def test_solving_uses_no_private_name_of_exact(path):
    assert list(private_uses(path.read_text(encoding="utf-8"))) == []


@pytest.mark.parametrize(
    "source",
    [
        "import exact.chain",
        "from exact import ordering",
        "from exact.chain import Chain",
        "exact.arrays.log(1)",
        "exact.solve(chain)._dominant",
    ],
)
def test_a_private_name_is_noticed(source):
    assert list(private_uses(source))


class Decay(qsmc.Model):
    def __init__(self):
        self.name, self.parameters, self.variables = "decay", {}, ("n",)
        self.start = np.array([3])

    def transitions(self, state):
        return [(state[0], (state[0] - 1,))] if state[0] else []


@pytest.mark.parametrize(
    "call", [qsmc.solve, api.check_solvable, lambda model: qsmc.evolve(model, [1])]
)
def test_a_kind_without_a_solver_is_refused(call):
    with pytest.raises(qsmc.InputError, match=r"^Decay has no exact solver.*simulate it"):
        call(Decay())

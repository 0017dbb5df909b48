"""The three evaluators of a tree agree: NumPy's, the interpreter, and both kernels."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qsmc
from qsmc.engines.direct import kernels
from qsmc.engines.interface import BLOCK_TERMS, TIME, Origin, WalkOptions
from qsmc.engines.random import seeded
from qsmc.engines.reactions import ENGINE
from qsmc.models.operations import COMPARISONS, ELEMENTARY, compute

FORMS = [
    *(f"{name}({{0}})" for name in ELEMENTARY),
    *(f"({{0}} {sign} {{1}})" for sign in [*"+-*/%^", "and", "or", *COMPARISONS]),
    *(f"{name}({{0}}, {{1}})" for name in ("min", "max", "falling")),
    *("(-{0})", "(not {0})", "({0}^2)", "if({0}, {1}, {2})", "({0} * {1} * {2})"),
    "floor(log({1}^3 * 15.625) / log(5))",
]
texts = st.recursive(
    st.sampled_from(["A", "B", "k", "2", "0", "(A / 7)"]),
    lambda parts: st.builds(str.format, st.sampled_from(FORMS), parts, parts, parts),
    max_leaves=20,
)


def check(text):
    model = qsmc.define(
        species={"A": 3, "B": 2},
        parameters={"k": -0.3},
        reactions=[{"equation": "A -> 0", "rate": 1}],
        observables={"x": f"A * 0 + {text}"},
    )
    expected = compute(model.definition.expressions[-1], {"A": 3.0, "B": 2.0, "k": -0.3})
    interpreted = model.evaluate(model.start, 3, 1)[0, 0]
    np.testing.assert_allclose(interpreted, expected, rtol=1e-9, atol=1e-12)
    for lanes in (16, 1) if np.isfinite(interpreted) else ():
        with mock.patch.object(kernels, "lanes_for", return_value=lanes):
            walker = ENGINE.walker(model, WalkOptions(), Origin(seeded(np.random.SeedSequence(0))))
        walker.walk(1)
        assert walker.sums()[[TIME, BLOCK_TERMS + 2]].tolist() == [1, interpreted]


@pytest.mark.parametrize("form", FORMS)
def test_every_operation(form):
    check(form.format("(A / 7)", "B", "k"))
    check(f"({form.format('log(-A)', '(B - A)', 'A')} > 0)")


@pytest.mark.parametrize(
    "text", ["acosh(A)", "floor((A + 997)^(1 / 3))", "ceil(log(A + 122) / log(5))"]
)
def test_values_that_the_forms_miss(text):
    check(text)


@given(texts)
def test_random_expressions(text):
    check(text)


def test_the_deepest_expression_fits_the_stack():
    check("(A - B) + (" * 95 + "A" + ")" * 95)

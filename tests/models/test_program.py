"""The three evaluators of a tree agree: NumPy's, the interpreter, and both kernels."""

from itertools import compress
from unittest import mock

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import qsmc
from qsmc.engines import reactions
from qsmc.engines.interface import Origin, WalkOptions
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


def observing(texts):
    """The first term keeps equal texts apart, and makes each depend on the state."""
    return qsmc.define(
        species={"A": 3, "B": 2},
        parameters={"k": -0.3},
        reactions=[{"equation": "A -> 0", "rate": 1}],
        observables={f"x{at}": f"(A - 3) * {at} + {text}" for at, text in enumerate(texts)},
    )


def check(*texts):
    """One model observes them all, since each model's kernels take long to compile."""
    model = observing(texts)
    values = {"A": 3.0, "B": 2.0, "k": -0.3}
    expected = [compute(tree, values) for tree in model.definition.expressions[3:]]
    interpreted = model.evaluate(model.start, 3, len(texts))[0]
    np.testing.assert_allclose(interpreted, expected, rtol=1e-9, atol=1e-12)
    is_finite = np.isfinite(interpreted)
    model = observing(compress(texts, is_finite))
    for lanes in (16, 1):
        with mock.patch.object(reactions, "lanes_for", return_value=lanes):
            walker = ENGINE.walker(model, WalkOptions(), Origin(seeded(np.random.SeedSequence(0))))
        walker.walk(1)
        assert walker.sums().time == 1
        assert walker.sums().terms[2:].tolist() == interpreted[is_finite].tolist()


def test_every_operation():
    check(*(form.format("(A / 7)", "B", "k") for form in FORMS))


def test_every_operation_on_nan():
    check(*(f"({form.format('log(-A)', '(B - A)', 'A')} > 0)" for form in FORMS))


def test_values_that_the_forms_miss():
    check("acosh(A)", "floor((A + 997)^(1 / 3))", "ceil(log(A + 122) / log(5))")


@settings(max_examples=7)
@given(st.lists(texts, min_size=8, max_size=8, unique=True))
def test_random_expressions(batch):
    check(*batch)


def test_the_deepest_expression_fits_the_stack():
    check("(A - B) + (" * 95 + "A" + ")" * 95)

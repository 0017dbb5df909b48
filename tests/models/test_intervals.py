"""Bounds over a stretch of time hold at every moment of it, and close in as it shrinks."""

import numpy as np
import pytest

from qsmc.errors import InputError
from qsmc.models.expressions import Scope
from qsmc.models.intervals import EARLIEST, LATEST, Enclosure
from qsmc.models.operations import ELEMENTARY, TIME, compute

EXPRESSIONS = [
    *(
        f"{name}(0.9 * sin(t) + {2 * (name in ('acosh', 'sqrt', 'log', 'log10'))})"
        for name in ELEMENTARY
    ),
    *(f"(t % 3) {sign} A / 4" for sign in ("<", "<=", ">", ">=", "+", "-", "*")),
    "tan(t)",
    "cos(t * A - k)^4 * (7 - A)",
    "(1 + cos(t))^1.5 + 2^sin(t) + (t - 5)^2 + (t - 5)^3",
    "A * A / (3 + sin(t) + A) - k / (t - 4)",
    "exp(k * (1 - A / (20 + 5 * cos(t))))",
    "max(0, k * sin(t) * cos(3 * t) * A, min(t, 2))",
    "A if 2 < t % 5 <= 3 or not floor(t) != 7 else k * t",
    "(floor(t) == 3 and A > 2) + (-t) % 3 + t % k + 9 % (t + 1)",
    "factorial(floor(t)) + (-1)^floor(t)",
]


def bounds(text, earliest, latest, counts):
    tree, enclosure = Scope(["A"], ["k"], {}).read(text, timed=True), Enclosure(["A"])
    found = enclosure.bounds(tree)
    values = {"A": counts, "k": -1.5, EARLIEST: earliest, LATEST: latest}
    for name, step in enclosure.steps.items():
        values[name] = compute(step, values)
    moments = earliest + (latest - earliest) * np.linspace(0, 1, 41)[:, None]
    return *(compute(each, values) for each in found), compute(tree, values | {TIME: moments})


@pytest.mark.parametrize("text", EXPRESSIONS)
def test_bounds_hold_and_close_in(text):
    random = np.random.default_rng(0)
    earliest, counts = random.uniform(0, 12, 500), 1.0 * random.integers(12, size=500)
    low, high, values = bounds(text, earliest, earliest + 10 ** random.uniform(-2, 1, 500), counts)
    slack = 1e-9 * (1 + np.abs(values))
    assert not ((values < low - slack) | (values > high + slack)).any()
    low, high, values = bounds(
        text.replace(" + 9 % (t + 1)", ""), earliest, earliest + 1e-9, counts
    )
    assert (high - low < 1e-3 * (1 + np.abs(values[0]))).all()


def test_bounds_that_would_grow_beyond_all_size_are_refused():
    text = "t"
    for _ in range(30):
        text = f"(A - 5) * cos({text})"
    with pytest.raises(InputError, match="mixed too deeply"):
        bounds(text, 0.0, 1.0, 1.0)

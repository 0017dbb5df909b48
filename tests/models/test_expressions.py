import math

import numpy as np
import pytest

from qsmc.errors import InputError
from qsmc.models.expressions import Scope
from qsmc.models.operations import compute


def value(text, **names):
    return float(compute(Scope((), names, {}).read(text), names))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1/140", 1 / 140),
        ("2 * 3^2", 18),
        ("2^3^2", 512),
        ("-2^2", -4),
        ("2**-1", 0.5),
        ("7 - 2 - 1", 4),
        ("8 / 4 / 2", 1),
        ("-7 % 3", 2),
        ("1e3 + .5 + 2. + 1_000 + 007", 2009.5),
        ("3 × 4 − 2", 10),
        ("1 +\n 2", 3),
        ("10 if 1 < 2 <= 2 else 20", 10),
        ("if(1 > 2, 10, 20)", 20),
        ("not 1 == 2 and (0 or 3)", 1),
        ("!(1 != 1) && (false || true)", 1),
        ("(2 > 1) * 5", 5),
        ("min(3, 1, 2) + max(4, 5)", 6),
        ("ln(exp(2)) + log2(8) + log10(100)", 7),
        ("round(2.5) + floor(-0.5) + ceil(0.5) + abs(-1)", 4),
        ("factorial(5) + falling(5, 2) + falling(3, 400)", 140),
        ("cos(pi) + sqrt(4) + pow(2, 3) + mod(7, 4)", 12),
        ("asinh(sinh(2)) + acosh(cosh(3)) + atanh(tanh(0.5))", 5.5),
        ("floor(exp(ln(5))) + floor(8^(2/3)) + floor(log10(0.001))", 6),
        ("9^9^9^9", math.inf),
        ("factorial(1e15)", math.inf),
        (" + ".join(["1"] * 2000), 2000),
    ],
    ids=lambda case: str(case)[:30],
)
def test_arithmetic(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-15)


@pytest.mark.parametrize("form", ["log(x) / log(b)", "log10(x) / log10(b)", "x^(1 / n) - b + n"])
def test_floor_and_ceil_are_right_at_every_whole_power_and_beside_it(form):
    cases = [(b, n) for b in range(2, 200) for n in range(2, 40) if b**n < 10**12]
    b, n = np.array(cases, dtype=float).T
    floor, ceil = (Scope("xbn", (), {}).read(f"{f}({form})") for f in ("floor", "ceil"))
    for offset in (-1, 0, 1):
        names = {"x": b**n + offset, "b": b, "n": n}
        assert (compute(floor, names) == n - (offset < 0)).all()
        assert (compute(ceil, names) == n + (offset > 0)).all()


@pytest.mark.parametrize(
    "name", ["lambda", "None", "if", "not", "or", "exp", "pi", "e", "β", "R₀", "दर", "_0"]
)
def test_any_name_is_a_name(name):
    assert value(f"{name} * 2 if {name} > 1 else exp({name})", **{name: 3.0}) == 6


def test_micro_sign_is_mu():
    assert value("\u00b5", **{"\u03bc": 3.0}) == 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os')", "not allowed"),
        ("x.real", "not allowed"),
        ("x[0]", "not allowed"),
        ("lambda: 1", "not allowed"),
        ("eval(x)", "unknown function 'eval'"),
        ("sqr(x)", "did you mean 'sqrt'"),
        ("xx", "did you mean 'x'"),
        ("x = 0", "compare with =="),
        ("2 x", "operator is missing"),
        ("2 (x)", r"\* is missing"),
        ("(x", "brackets"),
        ("", "cannot read"),
        ("0,5", "cannot read"),
        ("x // 2", "cannot read.*write floor"),
        ("max(*x)", "cannot read"),
        ("exp(1, 2)", "takes 1 argument"),
        ("1e999", "too large"),
        ("sin(t)", "may depend on the time t"),
        ("mean(x)", "belongs in observables"),
        ("x + " * 3000 + "x", "10000 characters"),
        ("(" * 500 + "x" + ")" * 500, "100 deep"),
        ("-" * 9000 + "x", "100 deep"),
        ("x-" * 4000 + "x", "100 deep"),
        ("factorial(" * 40 + "x" + ")" * 40, "operations in all"),
    ],
    ids=lambda case: case[:20],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message) as caught:
        value(text, x=1.0)
    assert len(str(caught.value)) < 300


def test_derived_names_cannot_explode_or_loop():
    doubling = {"d0": "x", **{f"d{i + 1}": f"d{i} + d{i}" for i in range(40)}}
    with pytest.raises(InputError, match="operations in all"):
        Scope(["x"], (), doubling)
    with pytest.raises(InputError, match=r"a is defined by itself \(a -> b -> a\)"):
        Scope(["x"], (), {"a": "b + 1", "b": "2 * a"})

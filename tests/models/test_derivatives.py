import math

import numpy as np
import pytest

import qsmc
from qsmc.models.derivatives import Derivative, chosen_parameters


def with_death(rate, **parameters):
    reactions = [{"jump": {"n": -1}, "rate": rate}]
    return qsmc.define(species={"n": 3}, reactions=reactions, parameters=parameters)


@pytest.mark.parametrize(
    ("rate", "a", "slope"),
    [
        ("n + a * n^2", 1e-30, 9),
        ("n + a * n^2", 0, 9),
        ("n * sqrt(a)", 1e40, 1.5e-20),
        ("n^a", 2, 9 * math.log(3)),
        ("(n - a)^2 + exp(-a * n)", 5, 4 - 3 * math.exp(-15)),
        ("abs(n - a) + max(a, n) + floor(a) + a % 2", 4.5, 3),
        ("falling(a, n)", 5, 47),
        ("a * n if n < a else n", 3.5, 3),
        ("1 + abs(n - a)", 3, math.nan),
        ("min(a, n)", 3, math.nan),
        ("2 if n == a else 1", 3, math.nan),
        ("n * ceil(a)", 3, math.nan),
        ("n + sqrt(a)", 0, math.nan),
        ("n + max(a, 0)", {"default": 0, "min": 0}, 1),
    ],
)
def test_a_rate_has_its_derivative_or_none(rate, a, slope):
    found = Derivative(with_death(rate, a=a), "a").rates(np.array([[3]]))
    assert found[0, 0] == pytest.approx(slope, rel=1e-13, abs=0, nan_ok=True)


def test_a_default_follows_until_it_is_given(tmp_path):
    model = with_death("b * n + a", a=2.0, b="a^2")
    qsmc.solve(model).save(tmp_path / "a.h5")
    models = model, qsmc.load(tmp_path / "a.h5")[0].model, model.with_values({"b": 4})
    assert [Derivative(x, "a").rates(np.array([[3]]))[0, 0] for x in models] == [13, 13, 1]


def test_all_leaves_out_what_has_no_derivative():
    sis = {
        "parameters": {"hosts": 50.0, "first": 2, "beta": 2, "least": 0, "unit": 3, "scale": 10},
        "species": {"S": "round(hosts) - first", "I": "first"},
        "absorbing": "I <= least",
        "size": "scale",
        "reactions": [
            {"equation": "S + I -> 2 I", "k": "beta / hosts"},
            {"equation": "I -> S", "k": 1},
        ],
        "observables": {"cost": "unit * I"},
    }
    model = qsmc.define(**sis)
    assert chosen_parameters(model, ["all"]) == ["beta", "unit", "scale"]
    assert "hosts" in chosen_parameters(model.with_values({"start": [48, 2]}), ["all"])
    for name, cause in {"hosts": "conserve", "first": "no rate", "least": "absorb"}.items():
        with pytest.raises(qsmc.InputError, match=cause):
            chosen_parameters(model, [name])

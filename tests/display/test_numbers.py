import math
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

import qsmc
from qsmc.display.numbers import estimate_text, observable_text, plain, with_error
from qsmc.quantities import Estimate
from qsmc.results.result import Result


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (14.30123, 0.00412, "14.3012 ± 0.0041"),
        (14.3, 0.0996, "14.30 ± 0.10"),
        (-1234.5, 123, "-1230 ± 120"),
        (123456789, 1234, "(1.234568 ± 0.000012)e+08"),
        (1e-7, 3e-9, "(1.000 ± 0.030)e-07"),
        (0, 0.01, "0.000 ± 0.010"),
        (1 / 3, 0, "0.3333333333"),
        (1, 1e-17, "1 ± 1e-17"),
        (3, math.nan, "3 ± ?"),
        (math.nan, math.nan, "?"),
    ],
)
def test_a_value_has_as_many_digits_as_its_error_allows(value, error, text):
    assert with_error(value, error) == text


@given(st.floats(1e-200, 1e200), st.floats(1e-12, 1e3))
def test_rounding_moves_neither_number_by_more_than_a_twentieth_of_the_error(value, relative):
    error = value * relative
    shown, bar, power = re.fullmatch(
        r"\(?(\S+) ± ([^)]+)\)?(.*)", with_error(value, error)
    ).groups()
    assert abs(float(shown + power) - value) <= 0.051 * error
    assert abs(float(bar + power) - error) <= 0.051 * error


def test_a_bound_is_rounded_down_so_that_it_holds():
    assert estimate_text(Estimate(1999.9, math.nan, lower_bound=True)) == "> 1990"


@pytest.mark.parametrize(
    ("logarithm", "text"), [(837.5, "3.16228e+837"), (999.9999999, "1.00000e+1000")]
)
def test_a_lifetime_beyond_a_double_comes_from_its_logarithm(logarithm, text):
    observables = {"lifetime": Estimate(math.inf, 0), "log10_lifetime": Estimate(logarithm, 0)}
    result = Result(qsmc.model("contact", size=10, lam=2), "exact", observables, {})
    assert observable_text(result, "lifetime", 6) == text


def test_parameters_hide_the_rounding_of_a_sweep_but_no_digit_of_a_count():
    assert [plain(0.1 + 0.2), plain(10**15 + 1), plain("a")] == ["0.3", "1000000000000001", "a"]

"""Numbers written with as many digits as are known."""

import math
from decimal import ROUND_FLOOR, Context
from numbers import Integral, Real

from qsmc.quantities import Estimate, ResultData

WITHHELD, _UNKNOWN = "withheld", "?"
EXACT_DIGITS = 10
TABLE_DIGITS = 6
BOUND_ADVICE = (
    "a lifetime after > is only a lower bound; raise events, or if it is far longer use the method"
    " splitting"
)


def plain(value: object, digits: int = 12) -> str:
    """A parameter or a count. Twelve digits hide the rounding of a computed sweep."""
    if isinstance(value, Integral) or not isinstance(value, Real):
        return str(value)
    return _UNKNOWN if math.isnan(value) else f"{float(value):.{digits}g}"


def with_error(value: float, error: float, digits: int = EXACT_DIGITS) -> str:
    """`14.3012 ± 0.0041`: two digits of the error, or `digits` of a value that has none."""
    if not math.isfinite(value) or error == 0:
        return plain(value, digits)
    if not math.isfinite(error):
        return f"{value:.4g} ± {_UNKNOWN}"
    if error < abs(value) * 1e-13:
        return f"{value:.{digits}g} ± {error:.0e}"

    last_place = _exponent(error) - 1
    leading = _exponent(max(abs(value), error))
    if leading >= -3 and last_place <= 0:
        return f"{value:.{-last_place}f} ± {error:.{-last_place}f}"
    if 0 <= leading < 5:
        return f"{round(value, -last_place):.0f} ± {round(error, -last_place):.0f}"
    places, unit = leading - last_place, max(10.0**leading, math.ulp(0))
    return f"({value / unit:.{places}f} ± {error / unit:.{places}f})e{leading:+03d}"


def estimate_text(estimate: Estimate, digits: int = EXACT_DIGITS) -> str:
    """A value with its error, or `> x` for a bound, which is rounded down so that it holds."""
    if estimate.lower_bound and math.isfinite(estimate.value):
        bound = Context(prec=3, rounding=ROUND_FLOOR).create_decimal(repr(float(estimate.value)))
        return f"> {float(bound):g}"
    return with_error(estimate.value, estimate.error, digits)


def observable_text(result: ResultData, name: str, digits: int = EXACT_DIGITS) -> str:
    """One of the `estimates`, or nothing if the result lacks it. A time may be beyond a double."""
    observables = result.estimates
    if name not in observables:
        return ""
    if result.withholds(name):
        return WITHHELD
    if observables[name].value == math.inf:
        logarithm = observables.get(f"log10_{name}")
        if logarithm is not None and math.isfinite(logarithm.value):
            if logarithm.error:
                return _large_with_error(logarithm)
            return _power_of_ten(logarithm.value, digits)
    return estimate_text(observables[name], digits)


def slope_text(slope: Estimate | None) -> str:
    """A derivative or an elasticity, for a table."""
    if slope is None:
        return ""
    return WITHHELD if math.isnan(slope.value) else estimate_text(slope, TABLE_DIGITS)


def needs_splitting(result: ResultData) -> bool:
    """Whether its lifetime is only a bound, which that method would make a number."""
    lifetime = result.observables.get("lifetime")
    return bool(lifetime and lifetime.lower_bound and result.method != "splitting")


def _large_with_error(logarithm: Estimate) -> str:
    whole = math.floor(logarithm.value)
    mantissa = 10 ** (logarithm.value - whole)
    return f"({with_error(mantissa, mantissa * math.log(10) * logarithm.error)})e+{whole}"


def _exponent(value: float) -> int:
    """The power of ten of `value` once it is rounded to two digits."""
    return int(f"{value:.1e}".partition("e")[2])


def _power_of_ten(logarithm: float, digits: int) -> str:
    # Each digit of the exponent costs the mantissa one of the logarithm's digits.
    whole = math.floor(logarithm)
    places = max(min(digits - 1, 11 - len(str(whole))), 0)
    mantissa, _, carry = f"{10 ** (logarithm - whole):.{places}e}".partition("e")
    return f"{mantissa}e+{whole + int(carry)}"

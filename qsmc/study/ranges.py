"""Lists and ranges in a run file."""

from collections.abc import Mapping
from decimal import Decimal
from fractions import Fraction
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from qsmc.errors import InputError, unknown
from qsmc.study.points import MAX_POINTS


class Range(BaseModel):
    """`count` values from `start` to `stop`, both included."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, frozen=True)

    start: int | float
    stop: int | float
    count: int = Field(ge=1, le=MAX_POINTS)
    spacing: Literal["linear", "log"] = "linear"
    whole: bool = False

    def values(self) -> list[int | float]:
        """The values as a person would type them: 0.9, not 0.8999999999999999."""
        if self.count == 1 and self.start != self.stop:
            raise InputError("a range with count = 1 must have start = stop")
        if self.spacing == "log" and min(self.start, self.stop) <= 0:
            raise InputError("a logarithmic range must start and stop above 0")
        inner = [self._at(Fraction(step, self.count - 1)) for step in range(1, self.count - 1)]
        values = [self.start, *inner, self.stop]
        integers = isinstance(self.start, int) and isinstance(self.stop, int)
        if self.whole or (integers and all(value == round(value) for value in values)):
            return list(dict.fromkeys(round(value) for value in values))
        return list(dict.fromkeys(map(float, values)))

    def _at(self, part: Fraction) -> float:
        if self.spacing == "linear":
            start, stop = Fraction(repr(self.start)), Fraction(repr(self.stop))
            return float(start + part * (stop - start))
        # Decimal arithmetic gives the same digits on every machine, which pow does not promise.
        low, high = Decimal(repr(self.start)), Decimal(repr(self.stop))
        value = low * (high / low) ** (Decimal(part.numerator) / part.denominator)
        return float(f"{value:.12g}")


def is_range(value: Any) -> bool:
    """Whether a table is meant as a range, and not as the counts of a start."""
    return isinstance(value, Mapping) and len({"start", "stop", "count"} & set(value)) >= 2


def swept_values(value: Any) -> list[Any]:
    """The values that a parameter takes."""
    if isinstance(value, Mapping):
        try:
            return Range.model_validate(dict(value)).values()
        except ValidationError as invalid:
            raise InputError(_range_error(invalid)) from None
    if getattr(value, "ndim", None) == 1 and hasattr(value, "tolist"):
        value = value.tolist()
    if not isinstance(value, list | tuple | range):
        return [value]
    if not 0 < len(value) <= MAX_POINTS:
        raise InputError(f"a list must have from 1 to {MAX_POINTS:,} values")
    return list(value)


def _range_error(invalid: ValidationError) -> str:
    first = min(invalid.errors(), key=lambda error: error["type"] != "extra_forbidden")
    key = str(first["loc"][0])
    if first["type"] == "extra_forbidden":
        return str(unknown("key of a range", key, Range.model_fields))
    if first["type"] == "missing":
        return f"a range needs start, stop and count, and this one has no {key}"
    if key in ("start", "stop"):
        return f"the range's {key} must be a finite number, not {first['input']!r}"
    return f"the range's {key} {first['msg'].removeprefix('Input ')}, not {first['input']!r}"

"""Checks on the fields of a model file, and on the values that users give its parameters."""

import math
import unicodedata
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from numbers import Integral, Real
from typing import Any

from qsmc.errors import InputError, unknown
from qsmc.models.expressions import NAME, quoted

MAX_COUNT = 10**15
"""Counts up to here, and their neighbours, are exact as doubles."""


@contextmanager
def within(place: str) -> Iterator[None]:
    """Say where an error arose."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def table(value: Any, what: str, keys: Collection[str] | None = None) -> Mapping[str, Any]:
    """A mapping, with only the given `keys` if there are any."""
    if not isinstance(value, Mapping):
        raise InputError(f"{what} must be a table, not {quoted(value)}")
    for key in value:
        if keys is not None and key not in keys:
            raise unknown("key", str(key), keys)
    return value


def named(document: Mapping[str, Any], key: str, limit: int) -> Mapping[str, Any]:
    """An optional table whose keys are names that the user chose."""
    entries = table(document.get(key, {}), key)
    if len(entries) > limit:
        raise InputError(f"{key} may have {limit} entries, not {len(entries)}")
    for name in entries:
        if not (NAME.fullmatch(name) and name.isprintable() and len(name) <= 200):
            raise InputError(
                f"{key}: {quoted(name)} is not a name; use up to 200 letters, digits and _"
            )
    return entries


def line(value: Any, what: str) -> str:
    """Text, with each run of white space made one space."""
    if not isinstance(value, str):
        raise InputError(f"{what} must be text in quotes, not {quoted(value)}")
    text = " ".join(value.split())
    if any(unicodedata.category(character) in ("Cc", "Cs") for character in text):
        raise InputError(f"{what} may not hold control characters, as {quoted(value)} does")
    return text


def finite(value: Any, what: str) -> int | float:
    """A plain int or float."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"{what} must be a number, not {quoted(value)}")
    plain = int(value) if isinstance(value, Integral) else float(value)
    if not abs(plain) < 1e308:
        shown = "one so large" if isinstance(plain, int) else plain
        raise InputError(f"{what} must be a finite number, not {shown}")
    return plain


def whole(value: float) -> int | None:
    """The integer that `value` is but for rounding, if there is one."""
    if math.isfinite(value) and abs(value - round(value)) <= 1e-9 + 4 * math.ulp(value):
        return round(value)
    return None


def spelling(name: str, known: Collection[str]) -> str | None:
    """The known name that looks like `name`: the micro sign is a mu, however it was typed."""
    if name in known:
        return name
    plain = unicodedata.normalize("NFKC", name)
    return next((other for other in known if unicodedata.normalize("NFKC", other) == plain), None)

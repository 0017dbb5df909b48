"""Checks on the fields of a model file, and the limits of a state."""

import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from qsmc.errors import InputError, quoted, unknown

_LETTER = r"(?:[A-Za-z_]|[^\x00-\x7f\s−–×·÷≤≥≠→∅])"
NAME = re.compile(rf"{_LETTER}(?:{_LETTER}|[0-9])*")

MAX_COUNT = 10**15
"""Counts up to here, and their neighbours, are exact as doubles."""
LEAST_TOTAL_RATE = 1e-300
"""Below this, a holding time would overflow, and a state counts as stuck."""


@contextmanager
def within(place: str) -> Iterator[None]:
    """Say where an error arose."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def checked_table(value: Any, what: str, keys: Collection[str] | None = None) -> Mapping[str, Any]:
    """A mapping, with only the given `keys` if there are any."""
    if not isinstance(value, Mapping):
        raise InputError(f"{what} must be a table, not {quoted(value)}")
    for key in value:
        if keys is not None and key not in keys:
            raise unknown("key", str(key), keys)
    return value


def named_entries(document: Mapping[str, Any], key: str, limit: int) -> Mapping[str, Any]:
    """An optional table whose keys are names that the user chose."""
    entries = checked_table(document.get(key, {}), key)
    if len(entries) > limit:
        raise InputError(f"{key} may have {limit} entries, not {len(entries)}")
    for name in entries:
        if not (NAME.fullmatch(name) and name.isprintable() and len(name) <= 200):
            raise InputError(
                f"{key}: {quoted(name)} is not a name; use up to 200 letters, digits and _"
            )
    return entries


def one_line(value: Any, what: str) -> str:
    """Text, with each run of white space made one space."""
    if not isinstance(value, str):
        raise InputError(f"{what} must be text in quotes, not {quoted(value)}")
    text = " ".join(value.split())
    if any(unicodedata.category(character) in ("Cc", "Cs") for character in text):
        raise InputError(f"{what} may not hold control characters, as {quoted(value)} does")
    return text


def equation_sides(equation: str, noun: str, example: str) -> list[str]:
    """What stands before and after the one arrow of a reaction or a rule."""
    if re.search("<[-=]|[⇌↔]", equation):
        raise InputError(f"write a reversible {noun} as two, each with ->")
    if len(sides := re.split("-->|->|=>|→", equation)) != 2:
        raise InputError(f'an equation needs one ->, as in "{example}"')
    return sides


def known_spelling(name: str, known: Collection[str]) -> str | None:
    """The known name that looks like `name`: the micro sign is a mu, however it was typed."""
    if name in known:
        return name
    plain = unicodedata.normalize("NFKC", name)
    return next((other for other in known if unicodedata.normalize("NFKC", other) == plain), None)


def switch(value: Any, what: str) -> bool:
    """True or false, as Python, TOML or the command line gives it."""
    word = str(value).lower()
    if word not in ("true", "yes", "1", "false", "no", "0"):
        raise InputError(f"{what} must be true or false, not {quoted(value)}")
    return word in ("true", "yes", "1")


ALL = "all"


def chosen_names(value: Any, what: str, known: Sequence[str], kind: str = "reaction") -> list[str]:
    """From `"A,B"`, a list, `"all"` or `"none"`: the names in their known order, or `[ALL]`."""
    parts = value if isinstance(value, list | tuple | set) else [value]
    if not all(isinstance(part, str) for part in parts):
        raise InputError(f"{what} must name a {kind}, as in {what}={known[0]}, not {quoted(value)}")
    names = set(" ".join(parts).replace(",", " ").split())
    for name in sorted(names.difference(known)):
        if names == {name} and name in (ALL, "none"):
            return [ALL] if name == ALL else []
        with within(what):
            raise unknown(kind, name, known[:50])
    return [name for name in dict.fromkeys(known) if name in names]


def listed(names: Sequence[str]) -> str:
    """A few of the names, for a one-line message."""
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")

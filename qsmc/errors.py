"""The errors that qsmc raises on purpose. Each message is one line that names the cause."""

from collections.abc import Iterable
from difflib import get_close_matches


class QsmcError(Exception):
    """Work that cannot be done: a solver that did not converge, a full disk. Exit code 2."""


class InputError(QsmcError, ValueError):
    """A name, value, model or file that is wrong. Exit code 2."""


class Damaged(InputError):
    """A result file, or a state in it, that qsmc cannot have written as it is now."""


class Interrupted(QsmcError):
    """The work stopped early, and the same call resumes it. Exit code 3."""


def quoted(text: object) -> str:
    """A user's text for a one-line message."""
    shown = repr(text)
    return shown if len(shown) <= 80 else f"{shown[:76]}..."


def unknown(kind: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a misspelt name, with the nearest right one or else the whole choice."""
    choices = list(known)
    by_lower_case = {choice.lower(): choice for choice in choices}
    nearest = get_close_matches(name.lower(), by_lower_case, n=1)
    if nearest:
        hint = f"did you mean {by_lower_case[nearest[0]]!r}?"
    else:
        hint = f"choose from {', '.join(choices)}" if choices else "there are none"
    return InputError(f"unknown {kind} {name!r}; {hint}")

"""The errors that qsmc raises on purpose. Each message is one line that names the cause."""

import traceback
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from itertools import takewhile
from pathlib import Path
from typing import Any


class QsmcError(Exception):
    """Work that cannot be done, such as a solver that does not converge, or a full disk.

    It is the base of all of qsmc's errors. Its message is one line that names the cause. The
    command line prints that line and exits with code 2.

    Attributes
    ----------
    results : Sequence[Result]
        If it ends a run that has no output file: the points that are finished, and those that are
        under way with the warning `unfinished`.

    Examples
    --------
    >>> try:
    ...     qsmc.solve(qsmc.model("contact", size=10**6, lam=2), max_states=100)
    ... except qsmc.QsmcError as error:
    ...     print("too large" in str(error))
    True
    """

    results: Sequence[Any] = ()

    def _render_traceback_(self) -> list[str]:
        """What a notebook shows: the user's own line and the message, without qsmc's frames."""
        package = str(Path(__file__).parent)
        frames = traceback.extract_tb(self.__traceback__)
        callers = [*takewhile(lambda frame: not frame.filename.startswith(package), frames)]
        where = [f"Line {frame.lineno}: {frame.line}" for frame in callers[-1:] if frame.line]
        return [*where, f"{type(self).__name__}: {self}", *getattr(self, "__notes__", ())]


class InputError(QsmcError, ValueError):
    """A name, value, model or file that is wrong. It is also a `ValueError`.

    Examples
    --------
    >>> qsmc.model("contcat")
    Traceback (most recent call last):
    qsmc.errors.InputError: unknown model 'contcat'; did you mean 'contact'?
    """


class Damaged(InputError):
    """A result file, or a state in it, that qsmc cannot have written as it is now."""


class Interrupted(QsmcError):
    """A signal or a time limit stopped the work early.

    If the work has an output file, it is saved there, and the same call resumes it. If not,
    it is in `results`. The command line exits with code 3.

    Examples
    --------
    >>> study = {"model": "contact", "parameters": {"size": 100, "lam": 1.2}, "events": 1e14}
    >>> try:
    ...     qsmc.run(study, output="long.h5", time_limit=1)
    ... except qsmc.Interrupted:
    ...     print("stopped")
    stopped
    """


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

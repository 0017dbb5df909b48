"""Shared file systems, on which a file vanishes under its readers when its writer saves."""

import errno
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from qsmc.errors import InputError

T = TypeVar("T")

PAUSES = (0.0,) * 8 + (0.01, 0.03, 0.1, 0.3, 1.0, 1.0, 2.0, 5.0)
"""Seconds before each further attempt."""


class Replaced(InputError):
    """A file that was replaced while it was open, or being opened."""

    def __init__(self, path: Path) -> None:
        super().__init__(f"{path} was replaced while being read; try again")


def is_stale(error: BaseException | None) -> bool:
    """Whether opening the file again may help."""
    return isinstance(error, Replaced) or getattr(error, "errno", None) == errno.ESTALE


def retried(action: Callable[[], T]) -> T:
    """Do something that opens its files anew each time, until none of them goes stale."""
    for pause in PAUSES:
        try:
            return action()
        except (Replaced, OSError) as error:
            if not is_stale(error):
                raise
        time.sleep(pause)
    return action()

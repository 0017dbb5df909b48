"""Lengths of time, as seconds or in Slurm's forms."""

import re
from contextlib import suppress
from typing import Any

from qsmc.errors import InputError, quoted
from qsmc.numeric import number

_TIME = re.compile(r"(?:(\d{1,4})-)?(\d{1,7})(?::(\d{1,2}))?(?::(\d{1,2}))?")
_ENDLESS = ("UNLIMITED", "INFINITE")


def check_seconds(name: str, value: Any) -> None:
    """Refuse what is neither None nor a number of seconds."""
    if value is not None:
        number(value, f"{name}, in seconds,", most=1e12, positive=True)


def limit_seconds(limit: Any) -> float | None:
    """A run's `time_limit`, or None for none. A bare number is seconds, unlike in Slurm."""
    if isinstance(limit, str):
        text = limit.strip()
        if text.upper() in _ENDLESS:
            return None
        limit = _seconds(text)
        with suppress(ValueError):
            limit = float(text)
        if limit is None:
            raise InputError(
                f"time_limit is written as seconds, H:MM:SS or D-HH:MM:SS, not {quoted(text)}"
            )
    check_seconds("time_limit", limit)
    return limit


def job_seconds(time: str) -> int | None:
    """A job's time as `sbatch --time` reads it, or None for no limit."""
    seconds = 0 if time.upper() in (*_ENDLESS, "-1") else _seconds(time)
    if seconds is None:
        raise InputError(
            f"time is written as minutes, H:MM:SS or D-HH:MM:SS, not {time!r}; or as UNLIMITED"
        )
    return seconds or None


def _seconds(time: str) -> int | None:
    """M, M:S, H:M:S, D-H, D-H:M or D-H:M:S; None for any other text."""
    match = _TIME.fullmatch(time)
    if match is None:
        return None
    days, *parts = match.groups()
    given = [int(part) for part in parts if part is not None]
    scale = (3600, 60, 1) if days or len(given) == 3 else (60, 1)
    return int(days or 0) * 86400 + sum(n * unit for n, unit in zip(given, scale, strict=False))

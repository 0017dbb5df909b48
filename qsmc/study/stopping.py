"""Signals and the time limit, turned into a request to stop; and times as Slurm writes them."""

import re
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from qsmc.errors import InputError, Interrupted, quoted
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


SIGNALS = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGUSR1") if hasattr(signal, n)]


class Stop:
    """Inside a `with` block in the main thread, the signals set the request and raise nothing."""

    def __init__(self, time_limit: float | str | None = None) -> None:
        seconds = limit_seconds(time_limit)
        self._deadline = None if seconds is None else time.monotonic() + seconds
        self._signal: str | None = None
        self._raises = False
        self._handlers: dict[signal.Signals, Any] = {}

    def __enter__(self) -> "Stop":
        if threading.current_thread() is threading.main_thread():
            self._handlers = {kind: signal.signal(kind, self._note) for kind in SIGNALS}
        return self

    def __exit__(self, *_: object) -> None:
        for kind, handler in self._handlers.items():
            signal.signal(kind, signal.SIG_DFL if handler is None else handler)

    def check(self) -> None:
        """Raise `Interrupted` if it is time to stop."""
        self._check_signal()
        if self._deadline is not None and time.monotonic() >= self._deadline:
            raise Interrupted("stopped at the time limit")

    @contextmanager
    def at_once(self) -> Iterator[None]:
        """For a slow step that has nothing to lose, such as reading a network: a signal raises."""
        self._check_signal()
        self._raises = True
        try:
            yield
        finally:
            self._raises = False
            self._check_signal()  # a library may have swallowed the exception, or made it another

    def _check_signal(self) -> None:
        if self._signal:
            raise Interrupted(f"stopped by {self._signal}")

    def _note(self, kind: int, _: object) -> None:
        self._signal = signal.Signals(kind).name
        if self._raises:
            self._raises = False
            self._check_signal()

"""Signals and the time limit, turned into a request to stop that the work looks at."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from qsmc.errors import Interrupted
from qsmc.study.durations import limit_seconds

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

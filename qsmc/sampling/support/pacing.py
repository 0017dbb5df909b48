"""Cutting work into slices short enough for signals and checkpoints to get a turn."""

import time
from collections.abc import Callable

SLICE_SECONDS = 0.1


class Pacer:
    """Learns how many events fit in a call. The cuts never change a result."""

    def __init__(self) -> None:
        self._events = 2**14

    def slice(self, step: Callable[[int], bool]) -> bool:
        """Call `step(events)` until it says that the work is done, or the slice is over."""
        began = now = time.perf_counter()
        while now - began < SLICE_SECONDS:
            if step(self._events):
                return True
            before, now = now, time.perf_counter()
            if now - before < SLICE_SECONDS / 4:
                self._events = min(2 * self._events, 2**26)
            elif now - before > SLICE_SECONDS:
                self._events = max(self._events // 4, 16)
        return False

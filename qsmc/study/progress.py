"""How far a run has got: the progress bar, and the time that is left."""

import sys
import time
from typing import Any


class Progress:
    """Counts events against the budget, and points against their number."""

    def __init__(self, budget: int, done: int, points: int, show: bool | None) -> None:
        self._budget, self._before, self._made = budget, done, 0
        self._points, self._points_done = points, 0
        self._began: float | None = None
        self._bar: Any = None
        if points and (show or (show is None and sys.stderr and sys.stderr.isatty())):
            from tqdm.auto import tqdm

            self._bar = tqdm(
                total=budget or points,
                initial=min(done, budget),
                unit=" events" if budget else " points",
                unit_scale=bool(budget),
                miniters=0,
                smoothing=0.05,
                leave=False,
                delay=0.3,
                dynamic_ncols=True,
            )

    def add(self, events: int, seconds: float) -> None:
        """Count a turn. The clock starts with the first, which leaves out the compilation."""
        self._made += events
        if self._began is None:
            self._began = time.monotonic() - seconds

    def end_point(self, unspent: int) -> None:
        """Count a point, and take off the budget what it did not need."""
        self._budget -= unspent
        self._points_done += 1

    def show(self, under_way: int) -> None:
        """Redraw the bar, given the events of the turns that have not ended."""
        if self._bar is None:
            return
        done = self._points_done
        if self._budget:
            self._bar.total = self._budget
            done = min(self._before + self._made + under_way, self._budget)
            if self._points > 1:
                self._bar.set_postfix_str(f"{self._points_done}/{self._points} points", False)
        self._bar.update(done - self._bar.n)

    def seconds_left(self) -> float | None:
        """The time to spend the rest of the budget at the pace so far."""
        if self._began is None or not self._made:
            return None
        left = max(0, self._budget - self._before - self._made)
        return left * (time.monotonic() - self._began) / self._made

    def close(self) -> None:
        """Clear the bar."""
        if self._bar is not None:
            self._bar.close()

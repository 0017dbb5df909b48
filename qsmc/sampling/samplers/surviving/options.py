"""What a user may choose about surviving samples."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from qsmc.errors import InputError
from qsmc.numeric import number, positive_number
from qsmc.sampling.settings import Settings, option

MAX_TIMES = 10_000


@dataclass(frozen=True)
class Options(Settings):
    t_max: float | None = option("number", "the length of a trial. Default: chosen.")
    times: tuple[float, ...] | None = option("numbers", "the time grid, as in 0,1,2,5.")

    @classmethod
    def checked_own(cls, given: dict[str, Any]) -> dict[str, Any]:
        t_max = positive_number(given["t_max"], "t_max") if "t_max" in given else None
        return {"t_max": t_max, "times": _grid(given["times"], t_max) if "times" in given else None}

    @property
    def least_stage(self) -> int:
        # The length of a trial is chosen for the whole budget, so a stage must hold several.
        return self.events // 2 if self.events <= 10**8 else 10**8


def _grid(times: Any, t_max: float | None) -> tuple[float, ...]:
    if isinstance(times, str) or not hasattr(times, "__len__") or not 0 < len(times) <= MAX_TIMES:
        raise InputError(f"times must be a list of 1 to {MAX_TIMES} numbers")
    grid = tuple(float(number(time, "each of the times")) for time in times)
    if min(grid) < 0:
        raise InputError("times must be finite numbers that are not negative")
    if any(later <= earlier for earlier, later in pairwise(grid)):
        raise InputError("times must increase")
    if t_max is None and grid[-1] == 0:
        raise InputError("times must reach past 0")
    if t_max is not None and grid[-1] > t_max:
        raise InputError(f"times run to {grid[-1]:g}, which is past t_max = {t_max:g}")
    return grid

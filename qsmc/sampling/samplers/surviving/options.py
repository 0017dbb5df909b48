"""What a user may choose about surviving samples."""

import math
from collections.abc import Mapping, Sized
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, cast

from qsmc.errors import InputError
from qsmc.numeric import number, positive_number
from qsmc.sampling.settings import Settings, option

MAX_TIMES = 10_000
_PER_DECADE = 10


@dataclass(frozen=True)
class Options(Settings):
    t_max: float | None = option("number", "the length of a trial. Default: chosen.")
    times: tuple[float, ...] | None = option("numbers", "the time grid, as in 0,1,2,5.")
    log_times: None = option("numbers", "a logarithmic grid: FIRST,LAST[,TIMES PER DECADE].")
    """It is turned into `times`."""

    @classmethod
    def checked_own(cls, given: dict[str, Any]) -> dict[str, Any]:
        if "log_times" in given:
            if "times" in given:
                raise InputError("times and log_times both set the time grid; give only one")
            given = given | {"times": _logarithmic(given["log_times"])}
        t_max = positive_number(given["t_max"], "t_max") if "t_max" in given else None
        return {"t_max": t_max, "times": _grid(given["times"], t_max) if "times" in given else None}

    @property
    def least_stage(self) -> int:
        # The length of a trial is chosen for the whole budget, so a stage must hold several.
        return self.events // 2 if self.events <= 10**8 else 10**8


def _logarithmic(given: Any) -> list[float]:
    if isinstance(given, str | Mapping) or not isinstance(given, Sized) or len(given) not in (2, 3):
        raise InputError(
            "log_times takes the first time, the last, and perhaps the times per decade, as in"
            " 1,1000 or 1,1000,20"
        )
    numbers = [positive_number(each, "each of log_times") for each in cast(Any, given)]
    first, last, per_decade = [*numbers, _PER_DECADE][:3]
    if first >= last:
        raise InputError(f"log_times must rise, but runs from {first:g} to {last:g}")
    low, high = math.log10(first), math.log10(last)
    if (high - low) * per_decade > MAX_TIMES - 1:
        raise InputError(f"log_times gives more than {MAX_TIMES} times")
    steps = max(1, round((high - low) * per_decade))
    # Rounding gives the same grid on every machine, which a power alone does not promise.
    inner = (float(f"{10 ** (low + (high - low) * step / steps):.6g}") for step in range(1, steps))
    return sorted({first, *(time for time in inner if first < time < last), last})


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

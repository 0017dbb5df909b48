"""The weights that the replicas of a splitting run share."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from qsmc.sampling.samplers.interface import Plan
from qsmc.sampling.samplers.reinsertion.plan import ReinsertionPlan

MOST_LEVELS = 2**14
PLAIN = ReinsertionPlan(method="reinsertion", scheme="history", occupancy=False)
"""The plan that stands in where absorptions are common."""


@dataclass(frozen=True, kw_only=True)
class SplittingPlan(Plan):
    level: str | None = None
    heights: list[float]
    """Minus the logarithm of each level's weight. With none, the run is one of reinsertion."""
    step: float = 1.0
    """The width of a level."""
    log_scale: float = 0.0
    """About the logarithm of the lifetime. The flux is tallied in units of one over that."""
    has_reached: bool = True
    """Whether the pilot learned the weights all the way to absorption."""
    interval: float = 1.0
    """The time between the main walker's snapshots."""
    warm_up: int = 0
    """Each replica's events before it splits."""
    pilot_events: int = 0
    """Each replica's share of the pilot's cost."""

    def __post_init__(self) -> None:
        heights = np.array(self.heights, dtype=float)
        is_whole = all(isinstance(n, int) and n >= 0 for n in (self.warm_up, self.pilot_events))
        is_finite = np.isfinite([*heights, self.step, self.log_scale, self.interval]).all()
        in_range = len(heights) <= MOST_LEVELS and self.step > 0 and self.interval > 0
        if not (is_whole and is_finite and in_range and (heights >= 0).all()):
            raise ValueError("the plan's weights are not valid")
        if not isinstance(self.level, str | None):
            raise ValueError("the plan's level is no text")

    def brief(self) -> Self:
        return replace(self, warm_up=0, pilot_events=0, heights=[0.0] * len(self.heights))

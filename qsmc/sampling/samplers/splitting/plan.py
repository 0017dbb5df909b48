"""The weights that the replicas of a splitting run share."""

import math
from dataclasses import dataclass, replace
from typing import Self

from qsmc.sampling.engines.splitting.tree import MOST_HEIGHT
from qsmc.sampling.samplers.interface import Plan
from qsmc.sampling.samplers.reinsertion.plan import ReinsertionPlan

MOST_LEVELS = 2**14
PLAIN = ReinsertionPlan(method="reinsertion", scheme="history", occupancy=False)
"""The plan that stands in where absorptions are common."""


@dataclass(frozen=True, kw_only=True)
class SplittingPlan(Plan):
    level: str | None = None
    heights: list[int]
    """A level's weight is 2 to minus its height. With none, the run is one of reinsertion."""
    step: float = 1.0
    """The width of a level."""
    scale: int = 0
    """The flux is tallied times 2 to this power, which is about the lifetime."""
    has_reached: bool = True
    """Whether the pilot learned the weights all the way to absorption."""
    interval: float = 1.0
    """The time between the main walker's snapshots."""
    warm_up: int = 0
    """Each replica's events before it splits."""
    pilot_events: int = 0
    """Each replica's share of the pilot's cost."""

    def __post_init__(self) -> None:
        counts = [*self.heights, abs(self.scale), self.warm_up, self.pilot_events]
        is_whole = all(isinstance(count, int) and count >= 0 for count in counts)
        fits = len(self.heights) <= MOST_LEVELS and max(counts[:-2]) < MOST_HEIGHT
        if not (is_whole and fits and 0 < self.step < math.inf and 0 < self.interval < math.inf):
            raise ValueError("the plan's weights are not valid")
        if not isinstance(self.level, str | None):
            raise ValueError("the plan's level is no text")

    def brief(self) -> Self:
        return replace(self, warm_up=0, pilot_events=0, heights=[0] * len(self.heights))

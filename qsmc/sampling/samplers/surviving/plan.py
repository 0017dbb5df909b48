"""How long surviving-sample trials last, and when they are observed."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from qsmc.arrays import Floats
from qsmc.sampling.samplers.interface import Plan

MOST_PROBES = 64_000


@dataclass(frozen=True)
class SurvivingPlan(Plan):
    t_max: float
    times: list[float]
    """The grid of the time series."""
    horizon: float
    """Up to when there are survivors worth observing."""
    edges: list[float]
    """They cut time into the stretches from which the analysis picks its window."""
    probes: int
    """The number of even observations up to the horizon, which feed the window's averages."""
    batches: int
    """A replica deals its trials into so many, so that even one replica has an error."""
    trial_events: int
    pilot_events: int
    """Each replica's share of the pilot's cost."""

    def __post_init__(self) -> None:
        grids = np.array(self.times, dtype=float), np.array(self.edges, dtype=float)
        in_order = all(g[0] >= 0 and g[-1] <= self.t_max and (np.diff(g) >= 0).all() for g in grids)
        counts = self.probes, self.batches, self.trial_events, self.pilot_events
        is_whole = all(isinstance(count, int) and count >= 0 for count in counts)
        if not (in_order and is_whole and 0 < self.horizon <= self.t_max < np.inf):
            raise ValueError("the plan's times are out of order")
        if self.probes > MOST_PROBES:
            raise ValueError("the plan has too many probes")

    @cached_property
    def observation_times(self) -> Floats:
        """The `times`, `t_max` and the probes, in order."""
        probes = np.round(np.linspace(0, 1, self.probes + 1), 12) * self.horizon
        return np.unique(np.concatenate([tidy(probes[:-1]), self.times, [self.t_max]]))

    def brief(self) -> Self:
        instant = 1e-300
        times = replace(self, times=[instant], edges=[0.0, instant], t_max=instant, horizon=instant)
        return replace(times, probes=1, trial_events=0, pilot_events=0)


def tidy(times: Floats) -> Floats:
    """Times with the noise of arithmetic removed, so that equal ones compare equal."""
    return np.array([float(f"{time:.10g}") for time in times.tolist()])

"""A point while it is being worked on."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from qsmc.models.base import Model
from qsmc.results.estimation import estimated, next_budget
from qsmc.results.result import Result
from qsmc.samplers.interface import Plan
from qsmc.samplers.options import Settings
from qsmc.samplers.replica import share
from qsmc.store.contents import Replica
from qsmc.study.points import Point


@dataclass(eq=False)
class Job:
    """A point's replicas, of which this process advances those in `numbers`."""

    point: Point
    numbers: Sequence[int]
    plan: Plan | None = None
    replicas: dict[int, Replica] = field(default_factory=dict)
    stage: int | None = None
    """The budget in force, in events over all replicas. A target error raises it step by step."""
    seconds: float = 0.0
    """Wall time in which at least one of the replicas was sampling."""
    busy: set[int] = field(default_factory=set)
    """The numbers of the replicas that are in a turn just now."""
    shared: Any = None
    """The model as the runner passes it."""
    _spans: list[tuple[float, float]] = field(default_factory=list)

    @property
    def settings(self) -> Settings:
        """Those of a simulated point."""
        assert self.point.settings is not None
        return self.point.settings

    @property
    def is_whole(self) -> bool:
        """Whether all of the point is done here, so that it can be estimated here."""
        return len(self.numbers) == self.settings.replicas

    def begin(self, plan: Plan) -> None:
        """Take the plan, and enter the first stage or the one that was under way."""
        self.plan = plan
        if self.settings.target_error is None or self.stage is None:
            self.stage = next_budget(self.settings, None, None)
        else:
            self.stage = min(self.stage, self.settings.events)

    def budget(self, number: int) -> int:
        """A replica's share of the stage."""
        assert self.stage is not None
        return share(self.stage, self.settings.replicas, number)

    def is_due(self, number: int) -> bool:
        """Whether a replica is short of its share."""
        held = self.replicas.get(number)
        return (held.unit.completed if held else 0) < self.budget(number)

    def ordered(self) -> list[Replica]:
        """The replicas by number, whichever order they ran in."""
        return [self.replicas[number] for number in sorted(self.replicas)]

    def clock(self, began: float, ended: float) -> None:
        """Add a turn's time to `seconds`, less its overlap with the turns counted before."""
        self.seconds += ended - began
        low, high = began, ended
        while self._spans and self._spans[-1][1] > began:
            start, end = self._spans.pop()
            self.seconds -= max(0.0, min(end, ended) - max(start, began))
            low, high = min(low, start), max(high, end)
        self._spans = [*self._spans[-len(self.numbers) :], (low, high)]

    def estimate(self, model: Model) -> Result:
        """The result so far. No replica may be busy."""
        assert self.plan is not None
        units, _, tallies = zip(*self.ordered(), strict=True)
        return estimated(
            model, self.point.options, self.plan.as_json(), units, tallies, self.seconds
        )

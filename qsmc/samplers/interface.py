"""What a method of sampling is: a plan that all replicas share, and a sampler for each replica."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, Self

from qsmc.arrays import Arrays, Words
from qsmc.errors import Damaged
from qsmc.findings import Finding
from qsmc.models.base import Model
from qsmc.tallies.schema import Schema, Stored

SLICE_SECONDS = 0.1


class Pacer:
    """Cuts work into slices short enough for signals and checkpoints. No cut changes a result."""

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


@dataclass(frozen=True)
class Plan:
    """What all the replicas of a point must share. Each method adds its own fields."""

    method: str
    spent: int | None = field(default=None, kw_only=True)
    """The events that each replica made under the plan that this one has replaced."""

    def as_json(self) -> dict[str, Any]:
        """The plan as a result file holds it."""
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        return {name: value for name, value in values.items() if value is not None}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        try:
            return cls(**stored)
        except (TypeError, ValueError, LookupError):
            raise Damaged("a stored plan is damaged") from None

    @property
    def allows_controls(self) -> bool:
        """Whether control variates may stand between the tallies and the estimates."""
        return False

    def brief(self) -> Self:
        """A plan with the same kernels, on which a replica's first events take no time."""
        return self


class Sampler(ABC):
    """One replica of one method at one point. Its module names the class as `SAMPLER`."""

    stream: ClassVar[int]
    """Sets its random streams apart from other methods'. The number 2 is the pilots'."""
    plan_type: ClassVar[type[Plan]]
    events: int

    @staticmethod
    @abstractmethod
    def prepare(
        model: Model, settings: Any, generator: Words, should_stop: Callable[[], bool]
    ) -> Plan | Finding:
        """The plan, or why another method suits better. The generator is blind to the seed."""

    @staticmethod
    @abstractmethod
    def schema(model: Model, plan: Any) -> Schema:
        """Its tallies."""

    @classmethod
    @abstractmethod
    def start(cls, model: Model, plan: Any, generator: Words, replica: int) -> Self:
        """A replica that has made no event yet."""

    @classmethod
    @abstractmethod
    def restore(cls, model: Model, plan: Any, state: Stored) -> Self:
        """The replica whose `tallies` and `state` these are."""

    @abstractmethod
    def advance(self, budget: int) -> bool:
        """Work for one slice towards `budget` events in all, and say whether that is done."""

    @abstractmethod
    def tallies(self) -> Arrays:
        """What the estimates derive from: the arrays of its schema, and its histograms."""

    @abstractmethod
    def state(self) -> Arrays:
        """All else that is needed to go on."""

    @staticmethod
    def side_by_side(model: Model) -> int:
        """How many of a point's replicas it pays to give to `advance_together`."""
        return 1

    @staticmethod
    def advance_together(replicas: Sequence[Any], budgets: Sequence[int]) -> list[bool]:
        """`advance` for each of several replicas, with the same bits as if it were alone."""
        return [each.advance(budget) for each, budget in zip(replicas, budgets, strict=True)]

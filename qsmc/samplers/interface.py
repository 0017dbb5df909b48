"""What a method of sampling supplies."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Generic, Protocol, Self, TypeVar

from qsmc.arrays import Arrays, Words
from qsmc.errors import Damaged
from qsmc.models.base import Model
from qsmc.samplers.options import Settings
from qsmc.tallies.schema import Stored

# Cutting work into slices short enough for signals and checkpoints to get a turn.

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


@dataclass(frozen=True)
class Plan:
    """What all the replicas of a point must share. Each method adds its own fields."""

    method: str

    def as_json(self) -> dict[str, Any]:
        """The plan as a result file holds it."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if value is not None}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        try:
            return cls(**stored)
        except (TypeError, ValueError, LookupError):
            raise Damaged("a stored plan is damaged") from None

    def brief(self) -> Self:
        """A plan with the same kernels, on which a replica's first events take no time."""
        return self


class Sampler(Protocol):
    """One replica of one method at one point."""

    events: int

    def advance(self, budget: int) -> bool:
        """Work for about 0.1 s towards `budget` events in all, and say whether that is done."""

    def tallies(self) -> Arrays:
        """What the analysis needs."""

    def state(self) -> Arrays:
        """The tallies under the same keys, and all else that is needed to go on."""


def _one_by_one(samplers: Sequence[Sampler], budgets: Sequence[int]) -> list[bool]:
    return [sampler.advance(budget) for sampler, budget in zip(samplers, budgets, strict=True)]


S = TypeVar("S", bound=Settings)
P = TypeVar("P", bound=Plan)


@dataclass(frozen=True)
class Method(Generic[S, P]):
    """The `METHOD` of the module `method` in a sampler's folder."""

    options: type[S]
    plan: type[P]
    stream: int
    """Sets its random streams apart from other methods'. The number 2 is the pilots'."""
    prepare: Callable[[Model, S, Words, Callable[[], bool]], P]
    """The plan. It gets a generator for a pilot, which is blind to the seed, and `should_stop`."""
    start: Callable[[Model, P, Words, int], Sampler]
    """A replica that has made no event yet, from its generator and its number."""
    restore: Callable[[Model, P, Stored], Sampler]
    """The replica that returned a state."""
    side_by_side: Callable[[Model], int] = lambda model: 1
    """How many of a point's replicas it pays to give to `advance_together`."""
    advance_together: Callable[[Sequence[Any], Sequence[int]], list[bool]] = _one_by_one
    """`advance` for each of several replicas, with the same bits as if it were alone."""

"""A walker and trials that outlast a change of engine, in mid-run or between versions of qsmc.

In mid-run, the change comes at an event that does not depend on how the work was cut into calls.
"""

from collections.abc import Sequence
from typing import Self

import numpy as np

from qsmc.arrays import Arrays, Floats, Ints, Words
from qsmc.engines.interface import (
    Observations,
    Origin,
    Resumable,
    Trials,
    Walker,
    WalkOptions,
    WatchedTrials,
    engine_of,
)
from qsmc.engines.versions import origin_of, version_of
from qsmc.models.base import Model
from qsmc.tallies.histograms import Bins, histogram_axes, joined, packed
from qsmc.tallies.schema import Stored


class AnyWalker:
    """The model's `Walker`, with the open sums and histograms of the engines before it."""

    def __init__(self, model: Model, options: WalkOptions, engine: Walker) -> None:
        self._model, self._options, self.engine = model, options, engine
        self._kind = engine_of(model)
        self._sums: Floats | None = None
        self._histograms: dict[str, Bins] = {}

    @classmethod
    def begin(cls, model: Model, options: WalkOptions, generator: Words) -> Self:
        return cls(model, options, engine_of(model).walker(model, options, Origin(generator)))

    @classmethod
    def restore(
        cls,
        model: Model,
        options: WalkOptions,
        state: Stored,
        sums: Floats,
        histograms: dict[str, Bins],
    ) -> Self:
        """The walker that gave `state`, when it also gave these `sums` and `histograms`."""
        engine, version = engine_of(model), version_of(model, state)
        reader = engine.restore_walker.get(version)
        if reader and (same := reader(model, options, state)):
            walker, carried = cls(model, options, same), state.under("carried")
            if "sums" in carried:
                walker._sums = carried.floats("sums", len(sums), signed=True)
            walker._histograms = carried.histograms(histogram_axes(model))
        else:
            origin = origin_of(model, version, state)
            walker = cls(model, options, engine.walker(model, options, origin))
            walker._sums, walker._histograms = sums, histograms
        return walker

    @staticmethod
    def walk_together(walkers: Sequence["AnyWalker"], events: Sequence[int]) -> list[int]:
        made = walkers[0]._kind.walk_together([walker.engine for walker in walkers], events)
        for walker, count in zip(walkers, made, strict=True):
            if not count:
                walker._hand_over_if_due()
        return made

    def _hand_over_if_due(self) -> None:
        if successor := self._kind.successor(self._model, self._options, self.engine):
            self._sums, self._histograms = self.sums(), self.histograms()
            self.engine = successor

    def sums(self) -> Floats:
        return self.engine.sums() if self._sums is None else self.engine.sums() + self._sums

    def end_block(self, keep: float) -> None:
        self._sums = None
        self.engine.end_block(keep)
        self._hand_over_if_due()

    def histograms(self) -> dict[str, Bins]:
        histograms = self.engine.histograms()
        for name, bins in self._histograms.items():
            histograms[name] = joined([bins, histograms[name]]) if name in histograms else bins
        return histograms

    def clear_histograms(self) -> None:
        self._histograms = {}
        self.engine.clear_histograms()

    def state(self) -> Arrays:
        sums = {} if self._sums is None else {"carried/sums": self._sums}
        return _versioned(self.engine) | sums | packed("carried", self._histograms)


class AnyTrials:
    """The model's `Trials`."""

    def __init__(self, engine: Trials) -> None:
        self._engine = engine

    @classmethod
    def begin(cls, model: Model, times: Floats, generator: Words) -> Self:
        return cls(engine_of(model).trials(model, times, Origin(generator)))

    @classmethod
    def restore(cls, model: Model, times: Floats, state: Stored) -> Self:
        engine, version = engine_of(model), version_of(model, state)
        origin = origin_of(model, version, state)
        state.require(origin.tick < len(times) and origin.clock <= times[origin.tick], "clock")
        if version in engine.restore_trials:
            return cls(engine.restore_trials[version](model, times, state))
        return cls(engine.trials(model, times, origin))

    def watch(self, ticks: Ints) -> None:
        assert isinstance(self._engine, WatchedTrials)
        self._engine.watch(ticks)

    def run(self, events: int, trials: int, likely: int = 1) -> Observations:
        return self._engine.run(events, trials, likely)

    def state(self) -> Arrays:
        return _versioned(self._engine)


def _versioned(engine: Resumable) -> Arrays:
    name, number = engine.version
    return engine.state() | {f"version/{name}": np.array([number])}

"""A walker and trials that outlast a change of engine, in mid-run or between versions of qsmc.

In mid-run, the change comes at an event that does not depend on how the work was cut into calls.
"""

from typing import Self

import numpy as np

from qsmc.arrays import Arrays, Floats, Words
from qsmc.models.base import Model
from qsmc.sampling.engines.interface import (
    BLOCK_TERMS,
    Observations,
    Origin,
    Resumable,
    Trials,
    Walker,
    WalkOptions,
    engine_of,
)
from qsmc.sampling.engines.versions import origin_of, version_of
from qsmc.sampling.support.bins import Bins, joined, packed
from qsmc.sampling.support.histogram import histogram_axes
from qsmc.sampling.support.stored import Stored


class AnyWalker:
    """The model's `Walker`, with the open sums and histograms of the engines before it."""

    def __init__(self, model: Model, options: WalkOptions, engine: Walker) -> None:
        self._model, self._options, self.engine = model, options, engine
        self._sums: Floats | None = None
        self._histograms: dict[str, Bins] = {}

    @classmethod
    def begin(cls, model: Model, options: WalkOptions, generator: Words) -> Self:
        return cls(model, options, engine_of(model).walker(model, options, Origin(generator), None))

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
        if version in engine.restore_walker:
            walker = cls(model, options, engine.restore_walker[version](model, options, state))
            carried = state.under("carried")
            if "sums" in carried:
                walker._sums = carried.floats(
                    "sums", BLOCK_TERMS + len(model.averaged), signed=True
                )
            walker._histograms = carried.histograms(histogram_axes(model))
        else:
            origin = origin_of(model, version, state)
            walker = cls(model, options, engine.walker(model, options, origin, None))
            walker._sums, walker._histograms = sums, histograms
        return walker

    def walk(self, events: int) -> int:
        made = self.engine.walk(events)
        if self.engine.exhausted:
            model, old = self._model, self.engine
            self._sums, self._histograms = self.sums(), self.histograms()
            origin = origin_of(model, old.version, Stored(old.state()))
            self.engine = engine_of(model).walker(model, self._options, origin, old.version)
        return made

    def sums(self) -> Floats:
        return self.engine.sums() if self._sums is None else self.engine.sums() + self._sums

    def end_block(self, keep: float) -> None:
        self._sums = None
        self.engine.end_block(keep)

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

    def __init__(self, model: Model, times: Floats, engine: Trials) -> None:
        self._model, self._times, self._engine = model, times, engine

    @classmethod
    def begin(cls, model: Model, times: Floats, generator: Words) -> Self:
        return cls(model, times, engine_of(model).trials(model, times, Origin(generator), None))

    @classmethod
    def restore(cls, model: Model, times: Floats, state: Stored) -> Self:
        engine, version = engine_of(model), version_of(model, state)
        origin = origin_of(model, version, state)
        state.require(origin.tick < len(times) and origin.clock <= times[origin.tick], "clock")
        if version in engine.restore_trials:
            return cls(model, times, engine.restore_trials[version](model, times, state))
        return cls(model, times, engine.trials(model, times, origin, None))

    def run(self, events: int, trials: int) -> Observations:
        seen = self._engine.run(events, trials)
        if self._engine.exhausted:
            model, old = self._model, self._engine
            origin = origin_of(model, old.version, Stored(old.state()))
            self._engine = engine_of(model).trials(model, self._times, origin, old.version)
        return seen

    def state(self) -> Arrays:
        return _versioned(self._engine)


def _versioned(engine: Resumable) -> Arrays:
    name, number = engine.version
    return engine.state() | {f"version/{name}": np.array([number])}

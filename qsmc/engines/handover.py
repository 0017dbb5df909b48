"""A walker and trials that outlast a change of engine.

In mid-run, the change comes at an event that does not depend on how the work was cut into calls.
A stored state is either an engine's own, under the name of its version, or an `Origin`.
"""

from collections.abc import Collection, Sequence
from typing import Self

import numpy as np

from qsmc.arrays import Arrays, Floats, Ints, Words
from qsmc.engines.configurations import checked_clock, checked_configurations
from qsmc.engines.interface import (
    Observations,
    Origin,
    Resumable,
    Trials,
    Version,
    Walker,
    WalkOptions,
    engine_of,
)
from qsmc.models.base import Model
from qsmc.tallies.histograms import Bins, joined, packed, walk_axes
from qsmc.tallies.schema import Stored
from qsmc.tallies.sums import Sums, block_type


class AnyWalker:
    """The model's `Walker`, with the open sums and histograms of the engines before it."""

    def __init__(self, model: Model, options: WalkOptions, engine: Walker) -> None:
        self._model, self._options, self.engine = model, options, engine
        self._kind = engine_of(model)
        self._sums: Sums | None = None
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
        sums: Sums,
        histograms: dict[str, Bins],
    ) -> Self:
        """The walker that gave `state`, when it also gave these `sums` and `histograms`."""
        engine = engine_of(model)
        if origin := stored_origin(model, state):
            walker = cls(model, options, engine.walker(model, options, origin))
            walker._sums, walker._histograms = sums, histograms
            return walker
        restore = engine.restore_walker[_version(state, engine.restore_walker)]
        walker = cls(model, options, restore(model, options, state))
        carried, kind = state.under("carried"), block_type(model)
        if "sums" in carried:
            walker._sums = Sums.of(
                carried.floats("sums", kind.itemsize // 8, signed=True).view(kind)
            )[0]
        walker._histograms = carried.histograms(walk_axes(model))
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

    def sums(self) -> Sums:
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
        state = _versioned(self.engine) | packed("carried", self._histograms)
        if self._sums is not None:
            state["carried/sums"] = self._sums[None].records(block_type(self._model)).view(float)
        return state


class AnyTrials:
    """The model's `Trials`."""

    def __init__(self, engine: Trials) -> None:
        self._engine = engine

    @classmethod
    def begin(cls, model: Model, times: Floats, generator: Words) -> Self:
        return cls(engine_of(model).trials(model, times, Origin(generator)))

    @classmethod
    def restore(cls, model: Model, times: Floats, state: Stored) -> Self:
        engine = engine_of(model)
        if origin := stored_origin(model, state):
            checked_clock(state.under("origin"), times)
            return cls(engine.trials(model, times, origin))
        restore = engine.restore_trials[_version(state, engine.restore_trials)]
        return cls(restore(model, times, state))

    def watch(self, ticks: Ints) -> None:
        self._engine.watch(ticks)

    def run(self, events: int, trials: int, likely: int = 1) -> Observations:
        return self._engine.run(events, trials, likely)

    def state(self) -> Arrays:
        return _versioned(self._engine)


def _versioned(engine: Resumable) -> Arrays:
    name, number = engine.version
    return engine.state() | {f"version/{name}": np.array([number])}


def _version(state: Stored, known: Collection[Version]) -> Version:
    names = state.under("version").keys()
    state.require(len(names) == 1, "version")
    version = names[0], state.under("version").integer(names[0])
    state.require(version in known, "version")
    return version


def origin_state(origin: Origin) -> Arrays:
    """An origin as arrays. Its configuration comes first among those of the memory."""
    assert origin.configuration is not None
    configurations = [origin.configuration, *origin.memory]
    return {
        "origin/generator": origin.generator,
        "origin/lengths": np.array([len(each) for each in configurations]),
        "origin/values": np.concatenate(configurations).astype(np.int64),
        "origin/weights": origin.weights,
        "origin/clock": np.array([float(origin.clock)]),
        "origin/tick": np.array([origin.tick]),
    }


def stored_origin(model: Model, state: Stored) -> Origin | None:
    """The inverse of `origin_state`, or None if the state is an engine's own."""
    own = state.under("origin")
    if "generator" not in own:
        return None
    here, *memory = checked_configurations(model, own)
    weights, clock = own.floats("weights", len(memory)), float(own.floats("clock", 1)[0])
    return Origin(own.words("generator"), here, memory, weights, clock, own.integer("tick"))

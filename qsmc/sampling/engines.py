"""Which engine runs a model.

A reaction model begins on a jump table. If the table stops paying, the direct engine takes over
in mid-run, at an event that does not depend on how the work was cut into calls.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qsmc.arrays import Arrays, Floats, Words
from qsmc.models.base import Model
from qsmc.models.reactions import ReactionModel
from qsmc.sampling.bins import joined, packed, unpacked
from qsmc.sampling.engine import Bins, Sightings, Trials, Walker
from qsmc.sampling.tabulated.table import worth_trying
from qsmc.sampling.tabulated.trials import TableTrials
from qsmc.sampling.tabulated.walker import TableWalker

Plan = Mapping[str, Any]


def new_walker(model: Model, plan: Plan, generator: Words, second_start: bool) -> Walker:
    if not isinstance(model, ReactionModel):
        return _graphs().walker.GraphWalker(model, plan, generator, second_start)
    start = model.second_start if second_start and model.second_start is not None else model.start
    if not worth_trying(model):
        return _direct().walker.DirectWalker(model, plan, generator, start)
    return _HandingWalker(model, plan, TableWalker.begin(model, plan, generator, start), {})


def restore_walker(model: Model, plan: Plan, state: Arrays) -> Walker:
    if not isinstance(model, ReactionModel):
        return _graphs().walker.GraphWalker.restore(model, plan, state)
    if "table/states" in state:
        return _HandingWalker(model, plan, TableWalker(model, plan, state), {})
    carried = {key: array for key, array in state.items() if key.startswith("carried/")}
    return _HandingWalker(
        model, plan, _direct().walker.DirectWalker.restore(model, plan, state), carried
    )


def new_trials(model: Model, times: Floats, generator: Words) -> Trials:
    if not isinstance(model, ReactionModel):
        return _graphs().trials.GraphTrials(model, times, generator)
    if not worth_trying(model):
        return _direct().trials.DirectTrials(model, times, generator)
    return _HandingTrials(model, times, TableTrials.begin(model, times, generator))


def restore_trials(model: Model, times: Floats, state: Arrays) -> Trials:
    if not isinstance(model, ReactionModel):
        return _graphs().trials.GraphTrials.restore(model, times, state)
    if "table/states" in state:
        return _HandingTrials(model, times, TableTrials(model, times, state))
    return _direct().trials.DirectTrials.restore(model, times, state)


def _direct() -> Any:
    import qsmc.sampling.direct.trials
    import qsmc.sampling.direct.walker

    return qsmc.sampling.direct


def _graphs() -> Any:
    import qsmc.sampling.graphs.trials
    import qsmc.sampling.graphs.walker

    return qsmc.sampling.graphs


class _HandingWalker:
    """A walker that carries the table's open sums and histograms across the change of engine."""

    def __init__(self, model: ReactionModel, plan: Plan, inner: Walker, carried: Arrays) -> None:
        self._model, self._plan, self._inner, self._carried = model, plan, inner, carried

    def walk(self, events: int) -> int:
        made = self._inner.walk(events)
        table = self._inner
        if isinstance(table, TableWalker) and table.overflowed:
            self._carried = {"carried/sums": table.sums(), **packed("carried", table.histograms())}
            self._inner = _direct().walker.DirectWalker(self._model, self._plan, *table.legacy())
        return made

    def sums(self) -> Floats:
        return self._inner.sums() + self._carried.get("carried/sums", np.zeros(1))

    def end_block(self, keep: float) -> None:
        self._carried.pop("carried/sums", None)
        self._inner.end_block(keep)

    def histograms(self) -> dict[str, Bins]:
        histograms = self._inner.histograms()
        for name, bins in unpacked("carried", self._carried).items():
            histograms[name] = joined([bins, histograms[name]]) if name in histograms else bins
        return histograms

    def clear_histograms(self) -> None:
        self._carried = {}
        self._inner.clear_histograms()

    def memory_limit(self) -> int:
        return self._inner.memory_limit()

    def return_to_start(self, share: float) -> None:
        self._inner.return_to_start(share)

    def state(self) -> Arrays:
        return self._inner.state() | self._carried


class _HandingTrials:
    def __init__(self, model: ReactionModel, times: Floats, inner: Trials) -> None:
        self._model, self._times, self._inner = model, times, inner

    def run(self, events: int, trials: int) -> Sightings:
        sightings = self._inner.run(events, trials)
        table = self._inner
        if isinstance(table, TableTrials) and table.overflowed:
            self._inner = _direct().trials.DirectTrials(self._model, self._times, *table.legacy())
        return sightings

    def state(self) -> Arrays:
        return self._inner.state()

"""The direct engine, for any kernel."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from qsmc.arrays import Floats, Ints, Words
from qsmc.compiling import bare_kernel
from qsmc.engines.direct import lanes
from qsmc.engines.direct import lanes as rows
from qsmc.engines.direct.lanes import (
    VERSION,
    Kernel,
    Lanes,
    MachineCode,
    Purpose,
    clear_stops,
    step_lanes,
)
from qsmc.engines.direct.splitter import CountSplitter
from qsmc.engines.direct.trials import DirectTrials
from qsmc.engines.direct.walker import DirectWalker, walk_together
from qsmc.engines.interface import Engine, Origin, Reached, Trials, Walker, WalkOptions
from qsmc.models.base import Model
from qsmc.tallies.schema import Stored

# One copy of a process on counts, advanced by the direct method.


class DirectProcess:
    """A `Process` whose configuration is its counts. It uses the first lane."""

    def __init__(self, model: Model, kernel: Kernel, generator: Words) -> None:
        self._model, self._kernel = model, kernel
        self.clock, self.generator = 0.0, generator.copy()
        self.load(model.start)

    def save(self) -> Ints:
        return self._kernel.lanes.counts[:, 0].astype(np.int64)

    observe = save

    def load(self, saved: Ints) -> None:
        lanes = self._kernel.lanes
        lanes.counts[:], lanes.stops[rows.MOVED] = np.asarray(saved)[:, None], 1
        self._absorbed = bool(self._model.is_absorbing(self.save()[None])[0])

    def advance(
        self, events: int, until: float = math.inf, low: float = -math.inf, high: float = math.inf
    ) -> tuple[int, Reached]:
        if self._absorbed or events < 1:
            return 0, Reached.ABSORPTION if self._absorbed else Reached.EVENTS
        kernel, lanes = self._kernel, self._kernel.lanes
        lanes.generators[:, 0] = self.generator
        lanes.reals[rows.CLOCK : rows.SUMS, 0] = self.clock, until, low, high
        made = _advance(kernel.code, lanes, min(events, kernel.steps_per_call))
        if lanes.stops[rows.WRONG]:
            kernel.explain(lanes.before[:, 0])
        self.generator[:] = lanes.generators[:, 0]
        if lanes.stops[rows.TIMED_OUT]:  # a wait has no memory, so the rest of it can be dropped
            lanes.counts[:, 0], lanes.stops[rows.MOVED] = lanes.before[:, 0], 1
            self.clock = max(self.clock, until)
            return made - 1, Reached.TIME
        self.clock, self._absorbed = lanes.reals[rows.CLOCK, 0], bool(lanes.stops[rows.ABSORBED])
        kernel.check_growth(lanes.counts[:, :1].T)
        if self._absorbed:
            return made, Reached.ABSORPTION
        return made, Reached.LEVEL if lanes.stops[rows.CROSSED] else Reached.EVENTS


@bare_kernel
def _advance(code: MachineCode, lanes: Lanes, events: int) -> int:
    clear_stops(lanes)
    return step_lanes(code, lanes, 1, events)


def direct_engine(
    kernel: Callable[[Any, Purpose], Kernel], side_by_side: Callable[[Any], int]
) -> Engine:
    """`kernel(model, purpose)` makes what steps `side_by_side(model)` lanes."""

    def walking(model: Any, options: WalkOptions) -> Kernel:
        return kernel(model, lanes.WALK if options.list_size is None else lanes.LIST_WALK)

    def walker(model: Any, options: WalkOptions, origin: Origin) -> Walker:
        return DirectWalker.begin(model, walking(model, options), options, origin)

    def restore_walker(model: Any, options: WalkOptions, state: Stored) -> Walker:
        return DirectWalker.restore(model, walking(model, options), options, state)

    def trials(model: Any, times: Floats, origin: Origin) -> Trials:
        return DirectTrials.begin(model, kernel(model, lanes.TRIALS), times, origin)

    def restore_trials(model: Any, times: Floats, state: Stored) -> Trials:
        return DirectTrials.restore(model, kernel(model, lanes.TRIALS), times, state)

    def paths(model: Any, times: Floats, key: Words) -> Trials:
        return DirectTrials(model, kernel(model, lanes.PATHS), times, key)

    return Engine(
        process=lambda model, words: DirectProcess(model, kernel(model, lanes.LEVELS), words),
        paths=paths,
        walker=walker,
        trials=trials,
        splitter=lambda model, *rest: CountSplitter(model, kernel(model, lanes.RETRIALS), *rest),
        restore_walker={VERSION: restore_walker},
        restore_trials={VERSION: restore_trials},
        side_by_side=side_by_side,
        walk_together=walk_together,
    )

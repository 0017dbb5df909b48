"""The direct engine, for any kernel."""

from collections.abc import Callable
from typing import Any

from qsmc.arrays import Floats, Words
from qsmc.sampling.engines.direct import lanes
from qsmc.sampling.engines.direct.batch import walk_together
from qsmc.sampling.engines.direct.lanes import VERSION, Kernel, Purpose
from qsmc.sampling.engines.direct.process import DirectProcess
from qsmc.sampling.engines.direct.trials import DirectTrials
from qsmc.sampling.engines.direct.walker import DirectWalker
from qsmc.sampling.engines.interface import Engine, Origin, Trials, Walker, WalkOptions
from qsmc.sampling.engines.splitting.counts import CountSplitter
from qsmc.sampling.support.stored import Stored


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

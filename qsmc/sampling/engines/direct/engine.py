"""The direct engine, for any way of making one step."""

from collections.abc import Callable
from typing import Any

from qsmc.arrays import Floats
from qsmc.sampling.engines.direct.process import DirectProcess
from qsmc.sampling.engines.direct.step import VERSION, Purpose, StepFunction
from qsmc.sampling.engines.direct.trials import DirectTrials
from qsmc.sampling.engines.direct.walker import DirectWalker
from qsmc.sampling.engines.interface import Engine, Origin, Trials, Walker, WalkOptions
from qsmc.sampling.engines.versions import origin_of
from qsmc.sampling.support.stored import Stored


def direct_engine(step: Callable[[Any, Purpose], StepFunction]) -> Engine:
    """`step(model, purpose)` makes the function that the kernels call at each event."""

    def walker(model: Any, options: WalkOptions, origin: Origin, _: object) -> Walker:
        return DirectWalker.begin(model, step(model, "walk"), options, origin)

    def trials(model: Any, times: Floats, origin: Origin, _: object = None) -> Trials:
        return DirectTrials(model, step(model, "trials"), times, origin)

    def restore_walker(model: Any, options: WalkOptions, state: Stored) -> Walker:
        return DirectWalker(model, step(model, "walk"), options, state)

    def restore_trials(model: Any, times: Floats, state: Stored) -> Trials:
        return trials(model, times, origin_of(model, VERSION, state))

    return Engine(
        process=lambda model, words: DirectProcess(model, step(model, "levels"), words),
        paths=lambda model, times, words: DirectTrials(
            model, step(model, "paths"), times, Origin(words), absorbs=False
        ),
        walker=walker,
        trials=trials,
        restore_walker={VERSION: restore_walker},
        restore_trials={VERSION: restore_trials},
    )

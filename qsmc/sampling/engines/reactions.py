"""The engine of a reaction model: a jump table while that pays, and then the direct method."""

from dataclasses import replace

from qsmc.arrays import Floats
from qsmc.models.reactions import ReactionModel
from qsmc.sampling.engines.direct.compiled_step import CompiledStep
from qsmc.sampling.engines.direct.engine import direct_engine
from qsmc.sampling.engines.interface import Origin, Trials, Version, Walker, WalkOptions
from qsmc.sampling.engines.tabulated.table import VERSION as TABLE
from qsmc.sampling.engines.tabulated.table import worth_trying
from qsmc.sampling.engines.tabulated.trials import TableTrials
from qsmc.sampling.engines.tabulated.walker import TableWalker

_DIRECT = direct_engine(CompiledStep)


def _walker(
    model: ReactionModel, options: WalkOptions, origin: Origin, exhausted: Version | None
) -> Walker:
    if exhausted is None and worth_trying(model, len(origin.memory)):
        return TableWalker.begin(model, options, origin)
    return _DIRECT.walker(model, options, origin, exhausted)


def _trials(
    model: ReactionModel, times: Floats, origin: Origin, exhausted: Version | None
) -> Trials:
    if exhausted is None and worth_trying(model, len(origin.memory)):
        return TableTrials.begin(model, times, origin)
    return _DIRECT.trials(model, times, origin, exhausted)


ENGINE = replace(
    _DIRECT,
    walker=_walker,
    trials=_trials,
    restore_walker={**_DIRECT.restore_walker, TABLE: TableWalker},
    restore_trials={**_DIRECT.restore_trials, TABLE: TableTrials},
)

"""The engine of a reaction model: the direct method, and a jump table where that is better.

On the direct engine each absorption holds up all the lanes, and frequent ones need a memory that
sees nearly every event. A table counts every visit anyway, so a walk that dies often among few
states moves to one. So does a walk among a handful of states, whose histograms gain from seeing
every event.
"""

from dataclasses import replace

from qsmc.engines import table
from qsmc.engines.direct.engine import direct_engine
from qsmc.engines.direct.kernels import ReactionKernel, lanes_for
from qsmc.engines.direct.walker import DirectWalker
from qsmc.engines.interface import Origin, Walker, WalkOptions
from qsmc.engines.table import TableWalker
from qsmc.engines.versions import origin_of
from qsmc.models.reactions import ReactionModel
from qsmc.tallies.schema import Stored

_EVENTS_PER_LIFE, _LEAST_ABSORPTIONS = 1000, 8
_FEW_STATES, _EVENTS_TO_TELL = 100, 2**15
_SPREAD = 32
"""A table comes to hold about this many times the memory's `likely_states`."""

_DIRECT = direct_engine(ReactionKernel, lanes_for)


def _successor(model: ReactionModel, options: WalkOptions, walker: Walker) -> Walker | None:
    def origin() -> Origin:
        return origin_of(model, walker.version, Stored(walker.state()))

    if isinstance(walker, TableWalker):
        return _DIRECT.walker(model, options, origin()) if walker.is_full else None
    assert isinstance(walker, DirectWalker)
    if not (walker.is_between_blocks and _suits_a_table(model, walker)):
        return None
    return TableWalker.begin(model, options, origin())


def _suits_a_table(model: ReactionModel, walker: DirectWalker) -> bool:
    if (memory := walker.history) is None or 4 * len(memory) > table.most_rows(model):
        return False
    if len(memory) <= _FEW_STATES and walker.events >= _EVENTS_TO_TELL:
        return True
    dies_often = walker.absorptions >= max(_LEAST_ABSORPTIONS, walker.events / _EVENTS_PER_LIFE)
    return dies_often and _SPREAD * memory.likely_states() <= table.most_rows(model)


ENGINE = replace(
    _DIRECT,
    restore_walker={**_DIRECT.restore_walker, table.VERSION: TableWalker},
    successor=_successor,
)

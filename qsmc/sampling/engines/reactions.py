"""The engine of a reaction model: the direct method, and a jump table where that is faster.

Each absorption holds up all the lanes of the direct engine, and must be answered by a finely kept
memory. A table of few states has that memory for nothing, so a walk that dies often moves to one.
"""

from dataclasses import replace

from qsmc.models.reactions import ReactionModel
from qsmc.sampling.engines.direct.engine import direct_engine
from qsmc.sampling.engines.direct.kernels import ReactionKernel, lanes_for
from qsmc.sampling.engines.direct.walker import DirectWalker
from qsmc.sampling.engines.interface import Origin, Walker, WalkOptions
from qsmc.sampling.engines.tabulated import table
from qsmc.sampling.engines.tabulated.walker import TableWalker
from qsmc.sampling.engines.versions import origin_of
from qsmc.sampling.support.stored import Stored

EVENTS_PER_ABSORPTION = 1000
"""With fewer, a table is faster."""
_LEAST_ABSORPTIONS = 8
_SPREAD = 32
"""A table gets about so many times the states in which a memory has most of its weight."""

_DIRECT = direct_engine(ReactionKernel, lanes_for)


def _successor(model: ReactionModel, options: WalkOptions, walker: Walker) -> Walker | None:
    def origin() -> Origin:
        return origin_of(model, walker.version, Stored(walker.state()))

    if isinstance(walker, TableWalker):
        return _DIRECT.walker(model, options, origin()) if walker.is_full else None
    assert isinstance(walker, DirectWalker)
    if walker.absorptions < max(_LEAST_ABSORPTIONS, walker.events / EVENTS_PER_ABSORPTION):
        return None
    if not walker.is_between_blocks or (memory := walker.history) is None:
        return None
    if max(4 * len(memory), _SPREAD * memory.likely_states()) > table.most_rows(model):
        return None
    return TableWalker.begin(model, options, origin())


def _restore_table(model: ReactionModel, options: WalkOptions, state: Stored) -> Walker | None:
    """Lists were once kept on tables too."""
    return TableWalker(model, options, state) if options.list_size is None else None


ENGINE = replace(
    _DIRECT,
    restore_walker={**_DIRECT.restore_walker, table.VERSION: _restore_table},
    successor=_successor,
)

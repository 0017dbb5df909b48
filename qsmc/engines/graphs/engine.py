"""The record of the engine for lattices and networks."""

from qsmc.arrays import Floats, Words
from qsmc.engines.graphs.process import GraphProcess
from qsmc.engines.graphs.splitter import GraphSplitter
from qsmc.engines.graphs.system import VERSION
from qsmc.engines.graphs.trials import GraphTrials
from qsmc.engines.graphs.walker import GraphWalker
from qsmc.engines.interface import Engine, Origin
from qsmc.models.graphs.model import GraphModel


def _paths(model: GraphModel, times: Floats, generator: Words) -> GraphTrials:
    return GraphTrials(model, times, Origin(generator), absorbs=False)


ENGINE = Engine(
    process=GraphProcess,
    paths=_paths,
    walker=lambda model, options, origin: GraphWalker.begin(model, options, origin),
    trials=lambda model, times, origin: GraphTrials(model, times, origin),
    splitter=GraphSplitter,
    restore_walker={VERSION: GraphWalker.restore},
    restore_trials={VERSION: GraphTrials.restore},
)

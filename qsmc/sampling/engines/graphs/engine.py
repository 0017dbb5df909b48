"""The record of the engine for lattices and networks."""

from qsmc.sampling.engines.graphs.attempts import VERSION
from qsmc.sampling.engines.graphs.process import GraphProcess
from qsmc.sampling.engines.graphs.trials import GraphTrials
from qsmc.sampling.engines.graphs.walker import GraphWalker
from qsmc.sampling.engines.interface import Engine, Origin
from qsmc.sampling.engines.splitting.graphs import GraphSplitter

ENGINE = Engine(
    process=GraphProcess,
    # Nothing happens on an empty graph, and a path's later values are 0 already.
    paths=lambda model, times, generator: GraphTrials(model, times, Origin(generator)),
    walker=lambda model, options, origin: GraphWalker.begin(model, options, origin),
    trials=lambda model, times, origin: GraphTrials(model, times, origin),
    splitter=GraphSplitter,
    restore_walker={VERSION: GraphWalker.restore},
    restore_trials={VERSION: GraphTrials.restore},
)

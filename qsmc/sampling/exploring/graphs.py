"""The `Explorer` of graphs. It tries a full network, and small foci in its densest parts."""

from collections.abc import Iterator

import numpy as np

from qsmc.arrays import Ints
from qsmc.models.graphs.model import GraphModel
from qsmc.models.graphs.structure import Lattice
from qsmc.sampling.engines.graphs.process import GraphProcess
from qsmc.sampling.exploring.exact_runs import ProcessRun
from qsmc.sampling.exploring.interface import Box, drawn_words

_FOCI = 4
_MOST_SITES = 10**6
"""On a larger network, a test run could not afford to leave its start."""


def step_cost(model: GraphModel) -> float:
    return 0.3


def test_runs(
    model: GraphModel, box: Box, states: Ints, random: np.random.Generator
) -> Iterator[ProcessRun]:
    if isinstance(model.graph, Lattice) or not model.lam or model.size > _MOST_SITES:
        return  # all parts of a lattice are alike
    process = GraphProcess(model, drawn_words(random))
    adjacency, degrees = model.graph.adjacency, model.graph.adjacency.degrees
    reachable = np.ones(model.size, dtype=bool)
    if model.start_site is not None:
        reachable = model.graph.components == model.graph.components[model.start_site]

    def as_start(memory: list[Ints]) -> str:
        sites = memory[0][:-1]
        if len(sites) > box.high[-1] and len(sites) > reachable.sum() / 10:
            return "start=full"
        return f"start.node={model.nodes[sites[degrees[sites].argmax()]]}"

    def begun_on(sites: Ints) -> Iterator[ProcessRun]:
        if not box.low[-1] <= len(sites) <= box.high[-1]:
            process.load(np.append(sites, len(sites)))
            yield ProcessRun(model, box, process, random, model.graph.connected, as_start)

    free = reachable.copy()
    for _ in range(_FOCI):
        if free.any():
            hub = int((degrees * free).argmax())
            near = adjacency.neighbours[adjacency.offsets[hub] : adjacency.offsets[hub + 1]]
            focus = np.unique(np.append(near, hub)).astype(np.int64)
            free[focus] = False
            yield from begun_on(focus)
            if box.low[-1] > 8 and len(focus) >= box.low[-1]:
                yield from begun_on(np.union1d(focus[: int(box.low[-1]) // 2], [hub]))
    yield from begun_on(np.flatnonzero(reachable))

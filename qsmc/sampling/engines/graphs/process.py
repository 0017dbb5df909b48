"""One copy of a process on a graph."""

import math

import numpy as np

from qsmc.arrays import Ints, Words
from qsmc.compiling import bare_kernel
from qsmc.models.graphs.model import GraphModel
from qsmc.sampling.engines.graphs import attempts
from qsmc.sampling.engines.graphs.attempts import Configuration, attempt, load_census, store_census
from qsmc.sampling.engines.graphs.layout import Layout, Regular, laid_out
from qsmc.sampling.engines.interface import Reached
from qsmc.sampling.support.random import exponential, load, store


class GraphProcess:
    """A `Process` that saves and loads at a cost that follows the population."""

    def __init__(self, model: GraphModel, generator: Words) -> None:
        self._layout, self._regular = laid_out(model)
        self.clock, self.generator = 0.0, generator.copy()
        self._now = attempts.empty_configuration(self._layout)
        attempts.start_afresh(self._layout, self._now, *attempts.start_of(model), self.generator)

    def save(self) -> Ints:
        """The occupied sites, and then the population an attempt ago, on which a draw depends."""
        sites = attempts.occupied_sites(self._layout, self._now)
        return np.append(sites.astype(np.int64), int(self._now.census[2]))

    def load(self, saved: Ints) -> None:
        attempts.occupy_only(self._layout, self._now, saved[:-1])
        self._now.census[2] = saved[-1]

    def observe(self) -> Ints:
        return self._now.census[:1].astype(np.int64)

    def advance(
        self, events: int, until: float = math.inf, low: float = -math.inf, high: float = math.inf
    ) -> tuple[int, Reached]:
        graph, limits = (self._layout, self._regular), (float(until), float(low), float(high))
        made, self.clock, reached = _advance(
            *graph, self._now, self.generator, float(self.clock), events, *limits
        )
        return made, Reached(reached)


@bare_kernel
def _advance(
    layout: Layout,
    regular: Regular | None,
    now: Configuration,
    words: Words,
    clock: float,
    events: int,
    until: float,
    low: float,
    high: float,
) -> tuple[int, float, int]:
    generator, census = load(words), load_census(now)
    made, work, reached = 0, 0, Reached.EVENTS.value
    while census[0] and made < events and work < attempts.ATTEMPTS_PER_CALL:
        wait, generator = exponential(generator)
        wait /= layout.unit * np.int64(census[1])
        if clock + wait > until:  # a wait has no memory, so the rest can be dropped
            clock, reached = max(clock, until), Reached.TIME.value
            break
        _, filled, emptied, census, generator = attempt(layout, regular, now, census, generator)
        changed = int(np.int64(filled | emptied))
        made, work, clock = made + changed, work + 1, clock + wait
        if changed and not low < np.int64(census[0]) < high:
            reached = Reached.LEVEL.value
            break
    store_census(regular, now, census)
    store(words, generator)
    return made, clock, reached if census[0] else Reached.ABSORPTION.value

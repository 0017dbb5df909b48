"""One copy of a process on a graph, in real time."""

import math

import numpy as np

from qsmc.arrays import Ints, Words
from qsmc.compiling import bare_kernel
from qsmc.engines.graphs import machines
from qsmc.engines.graphs.census import TIMED
from qsmc.engines.graphs.machines import Machine
from qsmc.engines.graphs.system import System
from qsmc.engines.interface import Reached
from qsmc.engines.random import exponential, load, store
from qsmc.models.graphs.model import GraphModel


class GraphProcess:
    """A `Process` that saves and loads at a cost that follows the population."""

    def __init__(self, model: GraphModel, generator: Words) -> None:
        self.system, self.clock, self.generator = System(model), 0.0, generator.copy()
        self.system.start(model.first_start, self.generator, alive=True)

    def save(self) -> Ints:
        """The parts of the system's state, after the lengths of the first two."""
        sites, order, memo = self.system.state().values()
        return np.concatenate([[len(sites), len(order)], sites, order, memo])

    @staticmethod
    def occupied(saved: Ints) -> Ints:
        """The entries of a saved configuration."""
        return saved[2 : 2 + saved[0]]

    def load(self, saved: Ints) -> None:
        self.system.load(*np.split(saved[2:], saved[:2].cumsum()))

    def observe(self) -> Ints:
        return self.system.variables

    def advance(
        self, events: int, until: float = math.inf, low: float = -math.inf, high: float = math.inf
    ) -> tuple[int, Reached]:
        limits = events, float(until), float(low), float(high)
        made, self.clock, reached, wait = _advance(
            self.system.machine, self.generator, float(self.clock), *limits
        )
        if math.isnan(wait):
            self.system.explain()
        return made, Reached(reached) if wait < math.inf else Reached.ABSORPTION


@bare_kernel
def _advance(
    machine: Machine, words: Words, clock: float, events: int, until: float, low: float, high: float
) -> tuple[int, float, int, float]:
    generator, census = load(words), machines.census(machine)
    made, work, reached = 0, 0, Reached.EVENTS.value
    while census[1] < math.inf and made < events and work < machines.ATTEMPTS_PER_CALL:
        wait, generator = exponential(generator)
        wait *= census[1]
        if clock + wait > until:  # a wait has no memory, so the rest can be dropped
            clock, reached = max(clock, until), Reached.TIME.value
            break
        changes, _, census, generator = machines.attempt(machine, census, generator, TIMED)
        made, work, clock = made + (changes > 0), work + 1, clock + wait
        if changes and not low < np.int64(census[0]) < high:
            reached = Reached.LEVEL.value
            break
    machines.store(machine, census)
    store(words, generator)
    return made, clock, reached, census[1]

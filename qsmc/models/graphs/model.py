"""A process whose state is the set of occupied sites of a graph.

An occupied site empties at rate 1. It also tries to occupy each of its k neighbours: at rate
lam / k in the contact process, and at rate lam in SIS. The empty graph is absorbing.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from qsmc.arrays import Floats
from qsmc.errors import InputError
from qsmc.models.base import Model, ModelRecord, Value
from qsmc.models.bytecode import Program
from qsmc.models.graphs.readers.options import OPTIONS
from qsmc.models.graphs.structure import Lattice, Name, Network
from qsmc.models.kinds import GRAPH

SOURCE = ("edges", *OPTIONS)
"""The parameters that say where a network comes from."""

_MOST_SITES_FOR_SECOND_START = 512
"""Filling a larger graph from one site would use up much of an ordinary budget."""


@dataclass(frozen=True, eq=False, repr=False)
class GraphModel(Model):
    """The contact process or SIS on a lattice or a network."""

    name: str
    parameters: Mapping[str, Value]
    graph: Lattice | Network
    lam: float
    per_edge: bool
    """Whether `lam` is the rate along each edge, as in SIS, or is shared among a site's edges."""
    start_count: int
    """How many sites are occupied at the start. They are drawn at random for each trial."""
    start_site: int | None = None
    """The one site that is occupied at the start, if the user named it."""

    kind = GRAPH
    variables = ("n",)

    @property
    def size(self) -> int:
        return self.graph.sites

    @property
    def nodes(self) -> Sequence[Name]:
        """The name of each node, in the order of the `occupancy` histogram."""
        return self.graph.nodes

    @property
    def summary(self) -> str:
        """What was read as the network, and what was done to it. Empty for a lattice."""
        if isinstance(self.graph, Lattice):
            return ""
        return f"{self.parameters['edges']}: {self.graph.summary}"

    @property
    def has_second_start(self) -> bool:
        # Only where every configuration leads to every other is the limit sure to be the same.
        small = 1 < self.size <= _MOST_SITES_FOR_SECOND_START
        return small and self.lam > 0 and self.graph.connected

    @cached_property
    def caveats(self) -> tuple[str, ...]:
        """Warnings that hold for every simulation of this model."""
        if isinstance(self.graph, Lattice) or self.start_site is not None or not self.lam:
            return ()
        sizes = np.sort(np.bincount(self.graph.components))
        if len(sizes) < 2 or sizes[-2] < max(2, sizes[-1] / 10):
            return ()
        return (
            f"the network has rival components: the two largest have {sizes[-1]} and {sizes[-2]}"
            " nodes, and in the QS limit only the longest-lived one is active, which a simulation"
            " may not find out; choose one with start.node=NAME",
        )

    def with_values(self, values: Mapping[str, Any]) -> Model:
        return self.kind.load("reader").rebuild(self.record(), {**self.parameters, **values})

    def level(self, text: str | None) -> Program:
        if text is not None and text.strip() not in ("n", "population"):
            raise InputError("on a graph the level is always the population, n; leave level out")
        return super().level(None)

    def check_start(self) -> None:
        """A start that was accepted has an occupied site, and so is alive."""

    def by_size(self) -> Model:
        if isinstance(self.graph, Lattice):
            return self
        others = {name: value for name, value in self.parameters.items() if name != "edges"}
        return replace(self, parameters={"nodes": self.size, **others})

    def edge_rates(self) -> Floats:
        """The rate at which each site, when occupied, tries each one of its neighbours."""
        degrees = self.graph.adjacency.degrees
        return self.lam / (np.ones(self.size) if self.per_edge else np.maximum(degrees, 1))

    def record(self) -> ModelRecord:
        definition = {"kind": self.kind.name, "name": self.name}
        if isinstance(self.graph, Lattice):
            return ModelRecord(definition)
        graph = {"sites": self.size, "identity": self.graph.identity, "summary": self.graph.summary}
        source = {key: self.parameters[key] for key in SOURCE if key in self.parameters}
        return ModelRecord(definition | graph | {"source": source}, self.graph.arrays())

    def physics(self) -> Any:
        return {
            "process": "sis" if self.per_edge else "contact",
            "graph": self.graph.identity,
            "lam": self.lam,
            "start": [self.start_count, self.start_site],
        }

"""Which parts of a network a process can reach from its start, and whether they compete."""

from typing import TYPE_CHECKING

import numpy as np

from qsmc.arrays import Ints
from qsmc.models.expressions import of_states
from qsmc.models.graphs.rules import BACKGROUND, Rule
from qsmc.models.graphs.structure import Lattice
from qsmc.models.operations import compute, names_in

if TYPE_CHECKING:
    from qsmc.models.graphs.model import GraphModel


def rival_components(model: "GraphModel") -> tuple[str, ...]:
    """A warning, if more than one component might be the one that lasts."""
    graph, start = model.graph, model.first_start
    if isinstance(graph, Lattice) or graph.connected or not _couples_sites(model):
        return ()
    sizes = np.bincount(graph.components)
    if start.named and not start.is_random:
        sizes = np.bincount(graph.components[model.reachable_sites])
    first, second = np.sort(np.append(sizes, 0))[:-3:-1]
    if graph.directed and first == second == 1:
        return (
            "the network has no cycle: the QS limit lies at the ends of its longest paths, and is"
            " neared only as a power of the time, so no simulation reaches it; use solve, or"
            " compare time series",
        )
    if second < max(2, first / 10):  # test runs look into the smaller ones
        return ()
    return (
        f"the network has rival components: the two largest have {first} and {second}"
        " nodes, and in the QS limit only the longest-lived one is active, which a simulation"
        " may not find out; choose one with start.node=NAME",
    )


def reachable_sites(model: "GraphModel") -> Ints:
    """The sites that may ever leave the background. It errs on the side of too many."""
    start, rules = model.first_start, model.site_rates.active_rules
    is_local = (
        start.named and not start.is_random and not any(_is_spontaneous(model, r) for r in rules)
    )
    if isinstance(model.graph, Lattice) or not is_local:
        return np.arange(model.size)
    # A site is reached along the edges if only a path's first site, or `near`, can wake it.
    is_downstream = all(len(rule.before) == 1 or rule.before[0] for rule in rules)
    return model.graph.reached_from([site for site, _ in start.named], is_downstream)


def _couples_sites(model: "GraphModel") -> bool:
    return any(len(r.before) > 1 or not r.is_constant for r in model.site_rates.active_rules)


def _is_spontaneous(model: "GraphModel", rule: Rule) -> bool:
    """Whether it may fire where a site and all around it are in the background."""
    if any(rule.before) or rule.is_constant:
        return not any(rule.before)
    degrees = model.graph.adjacency.strengths
    near = {of_states("near", name): 0.0 for name in model.states[1:]}
    if of_states("near", model.states[BACKGROUND]) in names_in(rule.k):
        return True
    return bool(np.any(compute(rule.k, {**model.values, **near, "degree": degrees})))

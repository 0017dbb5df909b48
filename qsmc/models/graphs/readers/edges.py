"""Edges as a source gives them, and the checks before they are taken as a plain network."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qsmc.errors import InputError
from qsmc.models.graphs.readers.options import ReadOptions
from qsmc.models.graphs.structure import Name, Network, counted, simple_network, sorted_distinct


@dataclass(frozen=True, eq=False)
class Edges:
    """What every reader returns. It keeps weights, directions, repeats and self-loops."""

    names: Sequence[Name]
    pairs: NDArray[Any]
    """`[edge, end]`, which index `names`."""
    weights: NDArray[Any] | None = None
    """NaN where the source has something that is no number."""
    directed: bool | NDArray[np.bool_] = False
    """Whether an edge runs from its first end to its second only: for all of them, or for each."""
    remarks: Sequence[str] = ()
    weight_name: str | None = None
    """The value of the parameter `weight` that selects these weights."""

    def noting(self, *remarks: str) -> "Edges":
        """The same edges, with more for the summary."""
        return replace(self, remarks=[*self.remarks, *remarks])

    def without(self, unwanted: NDArray[np.bool_], remark: str) -> "Edges":
        """The other edges. If any go, `remark` joins the summary with their number."""
        if not unwanted.any():
            return self
        return replace(
            self,
            pairs=self.pairs[~unwanted],
            weights=None if self.weights is None else self.weights[~unwanted],
            directed=self.directed if isinstance(self.directed, bool) else self.directed[~unwanted],
        ).noting(f"{remark} ({unwanted.sum():,})")

    def describe(self, pair: Any) -> str:
        return f"the edge from {self.names[pair[0]]!r} to {self.names[pair[1]]!r}"


def to_network(label: str, edges: Edges, options: ReadOptions) -> Network:
    """The undirected, unweighted network. Directions and weights are lost only on request."""
    losses = {}
    if edges.weights is not None and options.weight != "none":
        edges, weighted = _unweighted(label, edges, options)
        if weighted:
            losses["weights"] = f"weighted ({weighted})"
    if pair := _one_way(edges):
        losses["directions"] = f"directed ({edges.describe(pair)} has no reverse)"
    if losses and not options.flatten:
        raise InputError(
            f"{label} is {' and '.join(losses.values())}, which these models do not use;"
            f" set flatten=true to ignore the {' and '.join(losses)}"
            + (" (an edge of weight 0 is left out)" if "weights" in losses else "")
        )
    remarks = [*edges.remarks, *(f"ignored the {loss}" for loss in losses)]
    return simple_network(label, edges.names, edges.pairs, remarks)


def _unweighted(label: str, edges: Edges, options: ReadOptions) -> tuple[Edges, str | None]:
    """The edges that their weights leave standing, and an example of a weight that matters."""
    if options.missing == "drop":
        edges = edges.without(np.isnan(_weights(edges)), "left out the edges without a weight")
    weights = _weights(edges)
    absent, zero = np.isnan(weights), weights == 0
    if absent.any() and not options.missing and (options.weight or not options.flatten):
        raise InputError(
            f"{label} is weighted, but the weight of {edges.describe(edges.pairs[absent][0])} is"
            " not a number; set missing=drop to leave such edges out, or missing=keep"
        )
    example = None
    if len(odd := np.flatnonzero((weights != 1) & ~absent & ~zero)):
        example = f"{edges.describe(edges.pairs[odd[0]])} has weight {weights[odd[0]]:g}"
    elif zero.any() and edges.weight_name and not (options.weight or options.flatten):
        raise InputError(
            f"{label} is weighted ({edges.describe(edges.pairs[zero][0])} has weight 0); set"
            f" weight={edges.weight_name} or flatten=true to leave out the edges of weight 0,"
            " or weight=none to keep them"
        )
    if doubtful := int(np.sum(absent | (weights < 0))):
        edges = edges.noting(f"kept {counted(doubtful, 'edge')} of negative or missing weight")
    return edges.without(zero, "left out the edges of weight 0"), example


def _weights(edges: Edges) -> NDArray[Any]:
    """The weights, with 1 for a self-loop, which is dropped whatever its weight."""
    assert edges.weights is not None
    loops = edges.pairs[:, 0] == edges.pairs[:, 1]
    return np.where(loops, 1, edges.weights) if loops.any() else edges.weights


def _one_way(edges: Edges) -> tuple[int, int] | None:
    """A directed edge that has no reverse, if there is one."""
    if not np.any(edges.directed):
        return None
    pairs, sites = edges.pairs, len(edges.names)
    if not isinstance(edges.directed, bool):
        pairs = np.concatenate([pairs, pairs[~edges.directed, ::-1]])
    first, second = pairs.astype(np.int64).T
    forward, back = sorted_distinct(first * sites + second), sorted_distinct(second * sites + first)
    if np.array_equal(forward, back):
        return None
    return divmod(int(np.setdiff1d(forward, back, assume_unique=True)[0]), sites)

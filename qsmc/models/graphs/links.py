"""Edges as a source gives them, and the checks before they are taken as a plain network."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qsmc.errors import InputError
from qsmc.models.graphs.structure import Name, Network, simple_network, sorted_distinct

NUMBER = re.compile(r"[+-]?([0-9]{1,40}\.?[0-9]{0,40}|\.[0-9]{1,40})([eE][+-]?[0-9]{1,2})?")


@dataclass(frozen=True, eq=False)
class Links:
    """`pairs[edge, end]` index `names`. There may be repeats and self-loops."""

    names: Sequence[Name]
    pairs: NDArray[Any]
    weights: NDArray[Any] | None = None
    directed: bool = False
    """Whether the source says that an edge runs from its first end to its second only."""
    remarks: Sequence[str] = ()


def node_names(words: Sequence[str]) -> Sequence[Name]:
    """The words as integers if they all spell one, as `7`, `7.0` and `7e+00` do; else unchanged."""
    numbers = []
    for word in words:
        if word.isdecimal() and len(word) <= 40:
            numbers.append(int(word))
        elif NUMBER.fullmatch(word) and (number := Decimal(word)) == int(number):
            numbers.append(int(number))
        else:
            return words
    return numbers


def to_network(label: str, links: Links, flatten: bool) -> Network:
    """The undirected, unweighted network. Directions and weights are lost only on request."""
    pairs, losses = links.pairs, {}
    if links.weights is not None:
        odd = np.flatnonzero((links.weights != 1) & (pairs[:, 0] != pairs[:, 1]))
        if len(odd):
            edge = _describe(links, pairs[odd[0]])
            losses["weights"] = f"weighted (the edge {edge} has weight {links.weights[odd[0]]:g})"
            pairs = pairs[links.weights != 0]
    if links.directed and (pair := _one_way(pairs, len(links.names))):
        losses["directions"] = f"directed (the edge {_describe(links, pair)} has no reverse)"
    if losses and not flatten:
        raise InputError(
            f"{label} is {' and '.join(losses.values())}, which these models do not use;"
            f" set flatten=true to ignore the {' and '.join(losses)}"
        )
    remarks = [*links.remarks, *(f"ignored the {loss}" for loss in losses)]
    if len(pairs) < len(links.pairs):
        remarks.append(f"left out the edges of weight 0 ({len(links.pairs) - len(pairs):,})")
    return simple_network(label, links.names, pairs, remarks)


def _one_way(pairs: NDArray[Any], sites: int) -> tuple[int, int] | None:
    first, second = pairs.astype(np.int64).T
    forward, back = sorted_distinct(first * sites + second), sorted_distinct(second * sites + first)
    if np.array_equal(forward, back):
        return None
    return divmod(int(np.setdiff1d(forward, back, assume_unique=True)[0]), sites)


def _describe(links: Links, pair: Any) -> str:
    return f"from {links.names[pair[0]]!r} to {links.names[pair[1]]!r}"

"""Networks with two kinds of node, which may each be numbered from 1."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qsmc.errors import InputError
from qsmc.models.graphs.readers.cells import distinct_names
from qsmc.models.graphs.readers.edges import Edges
from qsmc.models.graphs.readers.headers import titled_ends
from qsmc.models.graphs.structure import Name

_KIND = re.compile(
    r"user|item|movie|film|actor|author|paper|plant|pollinator|host|parasite|species|site|person"
    r"|people|group|event|customer|product|gene|disease|drug|patient|ward|student|course|left|right"
)
_SAYS_SO = re.compile(r"(?<!non-)(?<!not )\b(bipartite|(two|2)-mode)", re.IGNORECASE)


def both_sides(
    left: Sequence[Name], right: Sequence[Name], pairs: NDArray[Any], weights: NDArray[Any] | None
) -> Edges:
    """The edges `pairs[edge, side]`, which index `left` and `right`."""
    remark = f"took the sides as two kinds of node, {len(left):,} and {len(right):,}"
    if not (names := distinct_names([*left, *right])):
        names = [f"L:{name}" for name in left] + [f"R:{name}" for name in right]
        remark += f", named as in {names[0]} and {names[-1]}"
    return Edges(names, pairs + np.array([0, len(left)]), weights, remarks=[remark])


def split_sides(edges: Edges) -> Edges:
    """An edge list whose two columns hold different nodes, even where these have one name."""
    (left, first), (right, second) = (np.unique(end, return_inverse=True) for end in edges.pairs.T)
    sides = [[edges.names[at] for at in side.tolist()] for side in (left, right)]
    split = both_sides(sides[0], sides[1], np.column_stack([first, second]), edges.weights)
    return replace(split, weight_name=edges.weight_name, remarks=[*edges.remarks, *split.remarks])


def check_one_kind(
    label: str, edges: Edges, titles: Sequence[str], comments: Sequence[str]
) -> Edges:
    """Ask, or remark, where the two columns may number different things with the same numbers."""
    kinds = {found[0] for title in titles if (found := _KIND.search(title.lower()))}
    said = any(map(_SAYS_SO.search, comments))
    opens_with_1_1 = not titles and not edges.pairs[0].any() and edges.names[0] in (0, 1)
    hinted = said or opens_with_1_1 or (titles and not titled_ends(titles))
    if not hinted or isinstance(edges.names[0], str):
        return edges
    first, second = (np.bincount(end, minlength=len(edges.names)) > 0 for end in edges.pairs.T)
    if not (first & second).any():
        return edges
    lowest = min(range(len(edges.names)), key=edges.names.__getitem__)
    from_one = first[lowest] and second[lowest]
    if len(kinds) == 2 or (said and from_one):
        raise InputError(
            f"{label} seems to join two kinds of node, but its two columns share numbers; set"
            " bipartite=true if each column is numbered on its own, or bipartite=false"
        )
    if said or from_one:
        return edges.noting("took a number in either column as one node (or set bipartite=true)")
    return edges

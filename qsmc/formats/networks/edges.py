"""Edges as a source lists them, and the checks and changes that make them a network."""

import json
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import count, islice
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from qsmc.arrays import Floats, Ints
from qsmc.errors import InputError
from qsmc.formats.networks.options import ReadOptions
from qsmc.formats.networks.rows import (
    MISSING,
    SPREADSHEET_ERROR,
    distinct_names,
    letters,
    titled_ends,
)
from qsmc.models.graphs.nodes import NUMBER, node_names
from qsmc.models.graphs.structure import (
    Name,
    Network,
    check_size,
    components,
    counted,
    sorted_distinct,
)

MAX_WEIGHT = 1e100


@dataclass(frozen=True)
class UnusedNumbers:
    """Numbers on the edges that the user may have meant as weights."""

    name: str

    def __str__(self) -> str:
        advice = "set weight to that name to use it, or weight=none"
        return f"took no weights from {self.name!r} ({advice})"


Remark = str | UnusedNumbers
"""Something for the summary of how a network was read."""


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
    remarks: Sequence[Remark] = ()
    weight_name: str | None = None
    """The value of the parameter `weight` that selects these weights."""

    def noting(self, *remarks: Remark) -> "Edges":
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
    """The network. Weights and directions are used on request, and lost only on request."""
    weighted = None
    if edges.weights is not None and options.weight != "none":
        edges, weighted = _filtered_by_weight(label, edges, options)
    elif options.uses_weights:
        raise InputError(
            f"{label} has no column or attribute that is plainly a weight; name it with weight=NAME"
            " or its number"
        )
    weights = _checked_weights(label, edges) if weighted and options.uses_weights else None
    pairs = edges.pairs
    is_refused = weighted and weights is None and not options.flatten
    compared = np.nan_to_num(_weights(edges).real).astype(float) if is_refused else weights
    one_way = None if options.directed else _one_way(edges, compared)
    losses = {"weights": weighted} if weighted and weights is None else {}
    losses |= {"directions": one_way} if one_way else {}
    waived = {"directions"} if options.directed is False else set()
    if not options.flatten and (unasked := {k: v for k, v in losses.items() if k not in waived}):
        raise _question(label, edges, unasked, weights is not None)
    if options.directed:
        back = ~np.broadcast_to(edges.directed, len(pairs)) & (pairs[:, 0] != pairs[:, 1])
        pairs = np.concatenate([pairs, pairs[back, ::-1]])
        weights = None if weights is None else np.append(weights, weights[back])
    remarks = [*map(str, edges.remarks), *(f"ignored the {loss}" for loss in losses)]
    return _simple_network(label, edges.names, pairs, remarks, weights, bool(options.directed))


def _question(label: str, edges: Edges, losses: dict[str, str], is_weighted: bool) -> InputError:
    """The error that asks about weights or directions. `losses` has an example of each."""
    kinds = {"weights": "weighted", "directions": "directed"}
    uses = {"weights": f"weight={edges.weight_name or 'true'}", "directions": "directed=true"}
    found = " and ".join(f"{kinds[loss]} ({example})" for loss, example in losses.items())
    ignoring = "flatten=true to ignore them"
    if is_weighted:
        ignoring = "directed=false to take the mean of the two ways, or flatten=true to ignore both"
    return InputError(
        f"{label} is {found}; set {' '.join(uses[loss] for loss in losses)} to use the"
        f" {' and '.join(losses)}, or {ignoring}"
        + (" (an edge of weight 0 is left out)" if "weights" in losses else "")
    )


def _filtered_by_weight(label: str, edges: Edges, options: ReadOptions) -> tuple[Edges, str | None]:
    """The edges less those of weight 0, and words for one whose weight is not 1, if there is one.

    Edges without a weight go or stay as `missing` says.
    """
    if options.uses_weights and len(edges.pairs) and np.isnan(_weights(edges)).all():
        raise InputError(f"{label}: none of its weights is a number; convert them, or drop weight")
    if options.missing == "drop":
        edges = edges.without(np.isnan(_weights(edges)), "left out the edges without a weight")
    weights = _weights(edges)
    absent, zero = np.isnan(weights), weights == 0
    if absent.any() and not options.missing and (options.weight or not options.flatten):
        raise InputError(
            f"{label} is weighted, but the weight of {edges.describe(edges.pairs[absent][0])} is"
            " not a number; set missing=drop to leave such edges out, or missing=keep and"
            " flatten=true"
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


def _checked_weights(label: str, edges: Edges) -> Floats:
    given = _weights(edges)
    is_sound = np.isreal(given) & (given.real >= 1 / MAX_WEIGHT) & (given.real <= MAX_WEIGHT)
    for wrong in np.flatnonzero(~is_sound)[:1]:
        raise InputError(
            f"{label}: {edges.describe(edges.pairs[wrong])} has weight {given[wrong]:g};"
            f" a weight must be 0, or from {1 / MAX_WEIGHT:g} to {MAX_WEIGHT:g}"
        )
    return given.real.astype(float)


def _weights(edges: Edges) -> NDArray[Any]:
    """The weights, with 1 for a self-loop, which is dropped whatever its weight."""
    assert edges.weights is not None
    loops = edges.pairs[:, 0] == edges.pairs[:, 1]
    return np.where(loops, 1, edges.weights) if loops.any() else edges.weights


def _one_way(edges: Edges, weights: Floats | None) -> str | None:
    """An edge whose reverse has another weight, or a directed one without any, if there is one."""
    if weights is None and not np.any(edges.directed):
        return None
    sites, (first, second) = len(edges.names), edges.pairs.astype(np.int64).T
    keys = first * sites + second
    if np.any(edges.directed):
        undirected = keys[~np.broadcast_to(edges.directed, len(keys))]
        forward = sorted_distinct(np.append(keys, _reversed_keys(undirected, sites)))
        back = np.sort(_reversed_keys(forward, sites))
        if not np.array_equal(forward, back):
            key = int(np.setdiff1d(forward, back, assume_unique=True)[0])
            return f"{edges.describe(divmod(key, sites))} has no reverse"
    if weights is None:
        return None
    keys, totals, _ = _summed(keys, weights)
    _, there, reverse = np.intersect1d(keys, _reversed_keys(keys, sites), True, return_indices=True)
    for at in np.flatnonzero(~np.isclose(totals[there], totals[reverse], rtol=1e-9, atol=0))[:1]:
        edge = edges.describe(divmod(int(keys[there[at]]), sites))
        return f"{edge} has weight {totals[there[at]]:g}, and its reverse {totals[reverse[at]]:g}"
    return None


def _simple_network(
    label: str,
    names: Sequence[Name],
    pairs: NDArray[Any],
    remarks: Sequence[str],
    weights: Floats | None,
    directed: bool,
) -> Network:
    """The network with the edges `pairs[edge, end]`, which index `names`.

    Nodes are put in the order of their names, so that the order of a file's lines is immaterial.
    The weights of a repeated edge add up. Without directions, an edge that is listed both ways has
    the mean of its two weights.
    """
    sites = len(names)
    check_size(label, sites, len(pairs))
    if not sites:
        raise InputError(f"{label} has no nodes")
    order = sorted(range(sites), key=names.__getitem__)
    rank = np.empty(sites, dtype=np.int64)
    rank[order] = np.arange(sites)
    kept = pairs[:, 0] != pairs[:, 1]
    keys, changes = (rank[pairs[:, 0]] * sites + rank[pairs[:, 1]])[kept], []
    if weights is not None:
        keys, weights, _ = _summed(keys, weights[kept])
        if repeats := int(kept.sum()) - len(keys):
            changes.append(f"added the weights of {counted(repeats, 'repeated edge')}")
    listed = len(keys)
    if not directed:
        keys = np.minimum(keys, _reversed_keys(keys, sites))
    if weights is None:
        keys = sorted_distinct(keys)
    else:
        keys, totals, ways = _summed(keys, weights)
        weights = totals / ways
    if listed > len(keys):
        what = "duplicate edge" if directed else "duplicate or reversed edge"
        how = "" if weights is None else ", with the mean of their weights"
        changes.append(f"merged {counted(listed - len(keys), what)}{how}")
    if not kept.all():
        changes.append(f"dropped {counted(int(np.sum(~kept)), 'self-loop')}")
    edges = np.column_stack(np.divmod(keys, sites)).astype(np.uint32)
    text = json.dumps([names[index] for index in order], separators=(",", ":"))
    summary = "; ".join([_counts(sites, edges, weights, directed), *changes, *remarks])
    return Network(sites, edges, np.frombuffer(text.encode(), np.uint8), summary, weights, directed)


def _summed(keys: Ints, weights: Floats) -> tuple[Ints, Floats, Ints]:
    """The distinct keys, and the sum and number of each one's weights, whatever their order."""
    order = np.lexsort((weights, keys))
    firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    totals = np.add.reduceat(weights[order], firsts) if len(keys) else weights
    return keys[order[firsts]], totals, np.diff(firsts, append=len(keys))


def _reversed_keys(keys: Ints, sites: int) -> Ints:
    """An edge's key is `first * sites + second`."""
    return keys % sites * sites + keys // sites


def _counts(sites: int, edges: NDArray[Any], weights: Floats | None, directed: bool) -> str:
    sizes = np.bincount(components(sites, edges, directed))
    links = counted(len(edges), "directed edge" if directed else "edge")
    if weights is not None and len(weights):
        links += f" of weights {weights.min():g} to {weights.max():g}"
    parts = counted(len(sizes), "strongly connected component" if directed else "component")
    if len(sizes) > 1:
        lone = 0 if directed else int(np.sum(sizes == 1))
        parts += f" (the largest has {counted(sizes.max(), 'node')}"
        parts += f"; {counted(lone, 'isolated node')})" if lone else ")"
    return ", ".join([counted(sites, "node"), links, parts])


# Networks with two kinds of node, which may each be numbered from 1.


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


# The words of an edge list as nodes: missing values, strays, and numbers spelt in two ways.


def named(label: str, edges: Edges, missing: str | None) -> Edges:
    """`edges`, whose names are still the file's words, with the nodes that those stand for."""
    words = cast(Sequence[str], edges.names)
    names = node_names(words)
    if gaps := _missing_nodes(words, names, missing):
        if missing == "drop":
            rows = np.isin(edges.pairs, gaps).sum(axis=1) > 0
            return named(label, without_rows(label, edges, rows, "with a missing node"), missing)
        if names is words:
            word = words[gaps[0]]
            what = f"the spreadsheet error {word}" if word.startswith("#") else repr(word)
            raise InputError(
                f"{label} has {what} in place of a node; set missing=drop to leave out such rows,"
                " or missing=keep if that is a node's name"
            )
        edges = edges.noting(f"took {names[gaps[0]]} as a node (or set missing=drop)")
    if names is words:
        _refuse_stray_words(label, words)
        return edges.noting(*_spelling_remarks(words))
    if len(set(names)) == len(names):
        return replace(edges, names=names)
    merged: dict[Name, int] = defaultdict(count().__next__)  # 7 and 7.0 are one node
    pairs = np.array([merged[name] for name in names])[edges.pairs]
    return replace(edges, names=list(merged), pairs=pairs)


def without_rows(label: str, edges: Edges, rows: NDArray[np.bool_], which: str) -> Edges:
    """Without those rows, and without the names that only they had."""
    if rows.all():
        raise InputError(f"{label} holds no edges, only rows {which}")
    edges = edges.without(rows, f"left out the rows {which}")
    used, pairs = np.unique(edges.pairs.ravel(), return_inverse=True)
    return replace(edges, names=[edges.names[at] for at in used], pairs=pairs.reshape(-1, 2))


def _missing_nodes(words: Sequence[str], names: Sequence[Name], missing: str | None) -> list[int]:
    """The words that stand for no node. Among numbers, that is a single negative one."""
    if missing == "keep":
        return []
    if names is words:
        is_error = SPREADSHEET_ERROR.fullmatch
        return [at for at, w in enumerate(words) if w in MISSING or (w[0] == "#" and is_error(w))]
    numbers = cast(Sequence[int], names)
    negative = [at for at, name in enumerate(numbers) if name < 0] if min(numbers) < 0 else []
    return negative if len({numbers[at] for at in negative}) == 1 else []


def _refuse_stray_words(label: str, words: Sequence[str]) -> None:
    """Among numbered nodes, a word or two is a second header or a total."""
    stray = list(islice((w for w in words if not (NUMBER.fullmatch(w) or w in MISSING)), 3))
    if 0 < len(stray) < 3 and len(words) > 2 * len(stray) + 2:
        raise InputError(
            f"{label}: every node is a number but {' and '.join(map(repr, stray))}; remove that"
            " line, or give the node a number"
        )


def _spelling_remarks(words: Sequence[str]) -> list[str]:
    """What suggests that the names are not as they were meant."""
    if all(map(NUMBER.fullmatch, words)):
        return ["took the numbers as names, since some are not whole"]
    spellings: dict[str, str] = {}
    for word in words:
        other = spellings.setdefault(letters(word), word)
        if other != word and re.findall(r"-?\d+", other) == re.findall(r"-?\d+", word):
            return [f"kept apart names that are nearly the same, such as {other!r} and {word!r}"]
    return []

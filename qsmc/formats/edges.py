"""What every reader of networks takes and returns, and how its edges become a `Network`."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qsmc.arrays import Floats, Ints
from qsmc.errors import InputError, quoted, unknown
from qsmc.formats.tables import letters
from qsmc.models.fields import switch
from qsmc.models.graphs.nodes import node_names
from qsmc.models.graphs.structure import (
    SOURCE,
    Name,
    Network,
    check_size,
    components,
    counted,
    sorted_distinct,
)

MAX_WEIGHT = 1e100
NO_WEIGHT = re.compile(r"t|.*(time(stamp)?|date|day|year)|index|key|(edge)?id|(unnamed)?\d*")
_SWITCHES = ("header", "flatten", "directed", "bipartite", "comments")
_WORDS = {
    "format": ("edgelist", "adjlist", "matrix"),
    "missing": ("drop", "keep"),
    "decimal": ("point", "comma"),
}


@dataclass(frozen=True)
class ReadOptions:
    """What the user said. None leaves a matter to the file."""

    columns: tuple[str, ...] | None = None
    header: int | None = None
    """True, False, or the number of its line."""
    flatten: bool | None = None
    weight: str | None = None
    """A column's number or title, an attribute's name, `true` for the usual ones, or `none`."""
    directed: bool | None = None
    format: str | None = None
    bipartite: bool | None = None
    missing: str | None = None
    comments: bool | None = None
    member: str | None = None
    graph: str | None = None
    decimal: str | None = None

    @classmethod
    def among(cls, values: Mapping[str, Any]) -> "ReadOptions":
        """The options among a model's parameters, checked."""
        return cls(**{key: _checked(key, values[key]) for key in SOURCE[1:] if key in values})

    @property
    def named_weight(self) -> str | None:
        return None if self.weight in ("true", "none") else self.weight

    def as_parameters(self) -> dict[str, str]:
        """As text, which stays out of a point's key and which `among` reads back."""
        texts = {key: str(value) for key, value in asdict(self).items() if value is not None}
        texts |= {key: texts[key].lower() for key in _SWITCHES if key in texts}
        return texts | ({"columns": ",".join(self.columns)} if self.columns else {})

    def allow(self, what: str, *allowed: str) -> None:
        """Refuse an option that would do nothing for this source."""
        given = replace(self, weight=self.named_weight).as_parameters()
        for key in sorted(given.keys() - {*allowed, "flatten", "directed", "missing", "decimal"}):
            advice = "; set weight=true to use its weights" if key == "weight" else ""
            raise InputError(f"{key}={given[key]} does not apply to {what}{advice}")


def _checked(key: str, value: Any) -> Any:
    if key == "header" and str(value).isdecimal() and int(value) > 1:
        return int(value)
    if key in _SWITCHES:
        return switch(value, key)
    if key == "columns":
        parts = value if isinstance(value, list | tuple | np.ndarray) else str(value).split(",")
        if not len(ends := tuple(str(part).strip() for part in parts)) == len(set(ends)) == 2:
            raise InputError(
                f"columns must be two different ones, as in columns=2,3; not {value!r}"
            )
        return ends
    word = str(value).lower()
    if key in _WORDS and word not in _WORDS[key]:
        raise unknown(f"value of {key}", str(value), _WORDS[key])
    if key in _WORDS or (key == "weight" and word in ("none", "false", "true")):
        return word.replace("false", "none")
    if isinstance(value, bool) or not isinstance(value, str | int | np.integer) or not word:
        raise InputError(f"{key} must be a name or a number counted from 1, not {quoted(value)}")
    return str(value)


@dataclass(frozen=True, eq=False)
class Edges:
    """As a source lists them, with their weights, directions, repeats and self-loops."""

    names: Sequence[Name]
    pairs: NDArray[Any]
    """`[edge, end]`, which index `names`."""
    weights: NDArray[Any] | None = None
    """NaN where one is missing."""
    directed: bool | NDArray[np.bool_] = False
    """Whether an edge runs from its first end to its second only: for all of them, or for each."""
    remarks: Sequence[str] = ()
    weight_name: str | None = None
    """The value of the parameter `weight` that selects these weights."""
    unused: str | None = None
    """A remark on numbers that the user may have meant as weights."""

    def noting(self, *remarks: str | None) -> "Edges":
        return replace(self, remarks=[*self.remarks, *filter(None, remarks)])

    def without(self, unwanted: NDArray[np.bool_], which: str) -> "Edges":
        """The other edges. If any go, the summary says so."""
        if not unwanted.any():
            return self
        return replace(
            self,
            pairs=self.pairs[~unwanted],
            weights=None if self.weights is None else self.weights[~unwanted],
            directed=np.broadcast_to(self.directed, len(unwanted))[~unwanted],
        ).noting(f"left out the edges {which} ({unwanted.sum():,})")

    def describe(self, pair: Any) -> str:
        return f"the edge from {self.names[pair[0]]!r} to {self.names[pair[1]]!r}"


def unused_numbers(titles: Iterable[Any], options: ReadOptions) -> str | None:
    """The remark on the first title of numbers that are not plainly times or identifiers."""
    title = next((each for each in titles if not NO_WEIGHT.fullmatch(letters(each))), None)
    if title is None or options.weight or options.flatten:
        return None
    return f"took no weights from {title!r} (set weight to that name to use it, or weight=none)"


def distinct_names(labels: Iterable[Any]) -> Sequence[Name] | None:
    """Names for nodes that are known to differ, or None unless each has a label of its own."""
    words = ["" if label is None else str(label) for label in labels]
    if "" in words or len(set(words)) < len(words):
        return None
    names = node_names(words)
    return names if len(set(names)) == len(words) else words


def two_sided(edges: Edges, left: Sequence[Name], right: Sequence[Name]) -> Edges:
    """Edges whose first ends index `left`, and whose second ends `right`."""
    remark = f"took the sides as two kinds of node, {len(left):,} and {len(right):,}"
    if not (names := distinct_names([*left, *right])):
        names = [f"L:{name}" for name in left] + [f"R:{name}" for name in right]
        remark += f", named as in {names[0]} and {names[-1]}"
    return replace(edges, names=names, pairs=edges.pairs + np.array([0, len(left)])).noting(remark)


def to_network(label: str, edges: Edges, options: ReadOptions) -> Network:
    """The network. Weights and directions are used on request, and lost only on request."""
    uses_weights, losses = options.weight not in (None, "none") and not options.flatten, {}
    if edges.weights is None and uses_weights:
        raise InputError(
            f"{label} has no column or attribute that is plainly a weight; name it with weight=NAME"
            " or its number"
        )
    if options.weight == "none":
        edges = replace(edges, weights=None)
    edges = edges if edges.weights is None else _weighted(label, edges, options)
    pairs, weights = edges.pairs, edges.weights
    if weights is not None:
        for at in np.flatnonzero(~((weights > 0) & (weights <= MAX_WEIGHT)) & uses_weights)[:1]:
            raise InputError(
                f"{label}: {edges.describe(pairs[at])} has weight {weights[at]:g}; a weight must"
                f" be from 0 to {MAX_WEIGHT:g}"
            )
        for at in np.flatnonzero((weights != 1) & (not uses_weights))[:1]:
            losses["weights"] = f"weighted ({edges.describe(pairs[at])} has weight {weights[at]:g})"
    if not options.directed and (example := _one_way(edges, None if options.flatten else weights)):
        losses["directions"] = f"directed ({example})"
    unasked = [loss for loss in losses if loss == "weights" or options.directed is None]
    if unasked and not options.flatten:
        uses = {"weights": f"weight={edges.weight_name or 'true'}", "directions": "directed=true"}
        mean = "directed=false to take the mean of the two ways, or " if uses_weights else ""
        raise InputError(
            f"{label} is {' and '.join(losses[loss] for loss in unasked)}; set"
            f" {' '.join(uses[loss] for loss in unasked)} to use the {' and '.join(unasked)}, or"
            f" {mean}flatten=true to ignore {'both' if uses_weights else 'them'}"
        )
    edges = edges.noting(edges.unused, *(f"ignored the {loss}" for loss in losses))
    edges = replace(edges, weights=weights if uses_weights else None)
    return _simple_network(label, edges, bool(options.directed))


def _weighted(label: str, edges: Edges, options: ReadOptions) -> Edges:
    """Without the edges of weight 0, and with no weights if all the others are 1."""
    assert edges.weights is not None
    weights = np.where(edges.pairs[:, 0] == edges.pairs[:, 1], 1.0, edges.weights)
    if (absent := np.isnan(weights)).any() and not options.missing:
        raise InputError(
            f"{label} is weighted, but {edges.describe(edges.pairs[absent][0])} has no weight; set"
            " missing=drop to leave such edges out, or missing=keep and flatten=true"
        )
    may_be_flags = edges.weight_name and np.isin(weights, (0, 1)).all() and not weights.all()
    if may_be_flags and not (options.weight or options.flatten):
        raise InputError(
            f"{label} is weighted with 0 and 1; set weight={edges.weight_name} or flatten=true to"
            " leave out the edges of weight 0, or weight=none to keep them"
        )
    edges = replace(edges, weights=weights)
    if options.missing == "drop":
        edges = edges.without(absent, "without a weight")
    edges = edges.without(np.asarray(edges.weights) == 0, "of weight 0")
    return replace(edges, weights=None) if np.all(edges.weights == 1) else edges


def _one_way(edges: Edges, weights: Floats | None) -> str | None:
    """Words for a directed edge without a reverse, or for one whose reverse has another weight."""
    if weights is None and not np.any(edges.directed):
        return None
    sites, (first, second) = len(edges.names), edges.pairs.astype(np.int64).T
    keys, reverses = first * sites + second, second * sites + first
    is_directed = np.broadcast_to(edges.directed, len(keys))
    known = sorted_distinct(np.append(keys, reverses[~is_directed]))
    is_answered = known.take(known.searchsorted(reverses), mode="clip") == reverses
    for pair in edges.pairs[is_directed & ~is_answered][:1]:
        return f"{edges.describe(pair)} has no reverse"
    if weights is None:
        return None
    keys, totals, _ = _summed(keys, np.nan_to_num(weights))
    _, there, back = np.intersect1d(keys, _reversed(keys, sites), True, return_indices=True)
    for at in np.flatnonzero(~np.isclose(totals[there], totals[back], rtol=1e-9, atol=0))[:1]:
        edge = edges.describe(divmod(int(keys[there[at]]), sites))
        return f"{edge} has weight {totals[there[at]]:g}, and its reverse {totals[back[at]]:g}"
    return None


def _simple_network(label: str, edges: Edges, directed: bool) -> Network:
    """Nodes are put in the order of their names, so that the order of a file's lines is immaterial.

    The weights of a repeated edge add up. Without directions, an edge that is listed both ways has
    the mean of its two weights.
    """
    sites, changes = len(edges.names), []
    check_size(label, sites, len(edges.pairs))
    if not sites:
        raise InputError(f"{label} has no nodes")
    order = sorted(range(sites), key=edges.names.__getitem__)
    first, second = np.argsort(order)[edges.pairs.T]
    kept = first != second
    keys = (first * sites + second)[kept]
    weights = None if edges.weights is None else edges.weights[kept]
    two_way = ~np.broadcast_to(edges.directed, len(kept))[kept]
    if directed:
        keys = np.append(keys, _reversed(keys[two_way], sites))
        weights = None if weights is None else np.append(weights, weights[two_way])
    merged = len(keys)
    keys, weights, _ = _summed(keys, weights)
    merged -= len(keys)
    if merged and weights is not None:
        changes.append(f"added the weights of {counted(merged, 'repeated edge')}")
        merged = 0
    if not directed:
        listed = len(keys)
        keys, weights, ways = _summed(np.minimum(keys, _reversed(keys, sites)), weights)
        weights = None if weights is None else weights / ways
        if two_way.all():  # in a matrix, the reverse is no duplicate
            merged += listed - len(keys)
    if merged:
        what = "duplicate edge" if directed else "duplicate or reversed edge"
        how = "" if weights is None else ", with the mean of their weights"
        changes.append(f"merged {counted(merged, what)}{how}")
    if not kept.all():
        changes.append(f"dropped {counted(int(np.sum(~kept)), 'self-loop')}")
    pairs = np.column_stack(np.divmod(keys, sites)).astype(np.uint32)
    names = json.dumps([edges.names[index] for index in order], separators=(",", ":")).encode()
    summary = "; ".join([_counts(sites, pairs, weights, directed), *changes, *edges.remarks])
    return Network(sites, pairs, np.frombuffer(names, np.uint8), summary, weights, directed)


def _summed(keys: Ints, weights: Floats | None) -> tuple[Ints, Any, Any]:
    """The distinct keys, and the sum and number of each one's weights, whatever their order."""
    if weights is None or not len(keys):
        return sorted_distinct(keys), weights, 1
    order = np.lexsort((weights, keys))
    firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    totals = np.add.reduceat(weights[order], firsts)
    return keys[order[firsts]], totals, np.diff(firsts, append=len(keys))


def _reversed(keys: Ints, sites: int) -> Ints:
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

"""Edges that are held in Python: a list of pairs, an array or a pandas DataFrame."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qsmc.errors import InputError, quoted
from qsmc.formats.networks.columns import check_flags, column_roles
from qsmc.formats.networks.edges import Edges, both_sides, split_sides, without_rows
from qsmc.formats.networks.graph_files import unused_attribute, weight_attribute
from qsmc.formats.networks.options import ReadOptions
from qsmc.formats.networks.rows import SAMPLE, distinct_names, value_of
from qsmc.formats.networks.sparse import from_sparse
from qsmc.models.graphs.structure import Name, check_size

_TRIPLE = ("source", "target", "weight")
_GAPS = ("", "None", "nan", "<NA>", "NaT")
"""How Python, NumPy and pandas print a value that is missing."""


def from_rows(label: str, source: Iterable[Any], options: ReadOptions) -> Edges:
    """Pairs, `(u, v, weight)`, `(u, v, attributes)`, records, or the rows of a matrix."""
    if is_edge_view(source):
        edges = _from_rows(label, list(source() if callable(source) else source), options)
        has_directions = type(source).__name__.startswith(("Out", "In"))
        return replace(edges, directed=has_directions)
    return _from_rows(label, list(source), options)


def is_edge_view(source: Any) -> bool:
    """Whether it is the `edges` of a networkx graph."""
    return type(source).__module__ == "networkx.classes.reportviews"


def from_array(label: str, array: NDArray[Any], options: ReadOptions) -> Edges:
    """A row for each edge, or an adjacency matrix."""
    array = np.asarray(array)
    if titles := array.dtype.names:
        return _from_columns(label, titles, [array[title] for title in titles], options)
    if array.ndim == 1 and array.dtype == object:
        return _from_rows(label, array.tolist(), options)
    if not array.size:
        raise InputError(f"{label} holds no edges")
    if array.ndim != 2:
        raise InputError(f"{label} has the shape {array.shape}; give a row for each edge")
    if _is_matrix(label, array, options):
        return _from_matrix(label, array, options)
    return _from_columns(label, [], list(array.T), options)


def from_frame(label: str, frame: Any, options: ReadOptions) -> Edges:
    """A row for each edge, or an adjacency matrix with the nodes as its labels."""
    if frame.index.nlevels == 2:  # as groupby leaves it, with the two nodes in the index
        values = frame.to_frame(frame.name or "weight") if frame.ndim == 1 else frame
        return from_frame(label, values.reset_index(), replace(options, columns=(1, 2)))
    rows, columns = frame.index.tolist(), frame.columns.tolist()
    has_row_labels = rows != list(range(len(rows)))
    is_adjacency = len(rows) == len(columns) and set(map(str, rows)) == set(map(str, columns))
    if columns == list(range(len(columns))) and not (has_row_labels and is_adjacency):
        return from_array(label, frame.to_numpy(), options)
    is_incidence = options.bipartite and any(isinstance(row, str) for row in rows)
    if options.format == "matrix" or (not options.format and (is_adjacency or is_incidence)):
        return _from_labelled_matrix(label, frame, options)
    values = [frame.iloc[:, at].to_numpy() for at in range(len(columns))]
    return _from_columns(label, list(map(str, columns)), values, options)


def with_numbered_columns(given: Mapping[str, Any]) -> Mapping[str, Any]:
    """A model's values, in which `columns` may have named two of a DataFrame's columns."""
    titles, wanted = list(getattr(given["edges"], "columns", ())), given.get("columns")
    if isinstance(wanted, list | tuple) and all(isinstance(x, str) and x in titles for x in wanted):
        return {**given, "columns": [titles.index(title) + 1 for title in wanted]}
    return given


def _from_rows(label: str, rows: list[Any], options: ReadOptions) -> Edges:
    if not rows:
        raise InputError(f"{label} holds no edges")
    if all(isinstance(row, Mapping) for row in rows):
        keys = list(rows[0])
        columns = [[row.get(key) for row in rows] for key in keys]
        return _from_columns(label, list(map(str, keys)), columns, options)
    for row in rows:
        if not isinstance(row, Collection) or isinstance(row, str | bytes | Mapping):
            raise InputError(f"{label} holds {quoted(row)}; an edge is a pair, such as (1, 2)")
        if len(row) != len(rows[0]) or len(row) < 2:
            other = "" if row is rows[0] else f" beside {quoted(rows[0])}"
            raise InputError(f"{label} holds {quoted(row)}{other}; give all as pairs or as triples")
    columns = [list(column) for column in zip(*rows, strict=True)]
    if len(columns) == 3 and all(isinstance(each, Mapping) for each in columns[2]):
        if name := weight_attribute((key for each in columns[2] for key in each), options):
            weights = [each.get(name, 1) for each in columns[2]]
            chosen = replace(options, weight=name)
            return _from_columns(label, [*_TRIPLE[:2], name], [*columns[:2], weights], chosen)
        edges = _from_columns(label, [], columns[:2], options)
        return edges.noting(*unused_attribute(columns[2][0], options))
    may_be_matrix = options.format == "matrix" or not isinstance(rows[0], tuple) or len(columns) > 3
    if may_be_matrix and len(rows) == len(columns) and all(map(_are_numbers, columns)):
        return from_array(label, np.array(rows), options)
    return _from_columns(label, getattr(rows[0], "_fields", ()), columns, options)


def _are_numbers(values: Iterable[Any]) -> bool:
    return all(isinstance(value, Real | np.bool_) for value in values)


def _is_matrix(label: str, array: NDArray[Any], options: ReadOptions) -> bool:
    """Only a square array of two or three columns can be in doubt."""
    if options.format or options.columns or array.dtype.kind not in "biuf":
        return options.format == "matrix"
    height, width = array.shape
    if array.dtype == bool or (options.bipartite and (width > 3 or np.isin(array, (0, 1)).all())):
        return True
    if height != width or width > 3:
        return height == width
    ends = np.sort(array[:, :2])
    is_simple = (ends[:, 0] < ends[:, 1]).all() and len(np.unique(ends, axis=0)) == height
    fits_a_list = is_simple and (ends % 1 == 0).all()
    if not array.diagonal().any():
        return width == 3 or not fits_a_list or options.uses_weights
    if fits_a_list:
        return False
    raise InputError(
        f"{label} may be a matrix; set format='matrix' if it is, or format='edgelist' if each row"
        " is one edge"
    )


def _from_matrix(label: str, values: NDArray[Any], options: ReadOptions) -> Edges:
    options.allow(f"{label}, which is a matrix", "format", "bipartite")
    try:
        numbers = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{label} is taken as a matrix, but not all of it is numbers") from None
    return from_sparse(label, numbers, options).noting("read it as a matrix")


def _from_labelled_matrix(label: str, frame: Any, options: ReadOptions) -> Edges:
    rows, columns = distinct_names(frame.index.tolist()), distinct_names(frame.columns.tolist())
    if rows is None or columns is None:
        raise InputError(f"{label} has a label that is empty or repeated; give each node its own")
    if options.bipartite:
        edges = _from_matrix(label, frame.to_numpy(), options)
        return both_sides(rows, columns, edges.pairs - [0, len(rows)], edges.weights)
    if set(rows) == set(columns):
        position = {name: at for at, name in enumerate(rows)}
        frame = frame.iloc[[position[name] for name in columns]]
    elif list(rows) != list(range(len(rows))):
        raise InputError(
            f"{label} has different labels on its rows and its columns; set bipartite=True if they"
            " are two kinds of node, or else give a row for each edge"
        )
    return replace(_from_matrix(label, frame.to_numpy(), options), names=columns)


def _from_columns(
    label: str, titles: Sequence[str], columns: Sequence[Any], options: ReadOptions
) -> Edges:
    """The columns play the roles that they would in a file. A third without a title is a weight."""
    count = len(columns[0]) if columns else 0
    if not count:
        raise InputError(f"{label} holds no edges")
    check_size(label, 0, count)
    if not titles and not options.columns:
        if count in (2, 3) and len(columns) > 3:
            raise InputError(f"{label} has {count} long rows; transpose it, to one for each edge")
        titles = _TRIPLE if len(columns) == 3 and options.weight not in ("1", "2") else []
    if options.format == "adjlist":
        raise InputError(f"format='adjlist' applies to a file, not to {label}")
    sample = [(at + 1, [str(each[at]) for each in columns]) for at in range(min(count, SAMPLE))]
    roles = column_roles(label, titles, sample, options)
    remarks = [] if tuple(titles) == _TRIPLE else list(roles.remarks)
    for at in roles.flags:
        remarks += check_flags(label, roles, at, set(map(str, columns[at])))
    names, pairs = _nodes(label, *(columns[end] for end in roles.ends))
    edges = Edges(names, pairs, directed=bool(options.directed), remarks=remarks)
    if roles.direction is not None:
        words = [str(each).lower() for each in columns[roles.direction]]
        edges = replace(edges, directed=np.isin(words, ("directed", "true")))
    if roles.weight is not None:
        weights = np.fromiter(map(_weight, columns[roles.weight]), float, count)
        name = roles.titles[roles.weight] or str(roles.weight + 1)
        edges = replace(edges, weights=weights, weight_name="true" if name == "weight" else name)
    edges = _without_gaps(label, edges, options)
    return split_sides(edges) if options.bipartite else edges


def _weight(value: Any) -> float:
    """A span of time is no number until its unit is chosen, although NumPy would make it one."""
    return math.nan if isinstance(value, np.timedelta64 | np.datetime64) else value_of(value)


def _nodes(label: str, first: Any, second: Any) -> tuple[Sequence[Name], NDArray[Any]]:
    """The nodes, with "" for a missing one, and the two ends of each edge as indices into them."""
    if all(isinstance(ends, np.ndarray) and ends.dtype.kind == "i" for ends in (first, second)):
        numbers, indices = np.unique(np.concatenate([first, second]), return_inverse=True)
        return numbers.tolist(), indices.reshape(2, -1).T
    index: dict[str, int] = {}
    ends = [[index.setdefault(_word(label, x), len(index)) for x in end] for end in (first, second)]
    return list(index), np.array(ends).T


def _word(label: str, node: Any) -> str:
    """A node as text, in which 7 and 7.0 are the same."""
    if isinstance(node, bytes):
        return node.decode(errors="replace")
    if isinstance(node, str):
        return str(node).strip()
    if str(node) in _GAPS:
        return ""
    if isinstance(node, float | np.floating):
        if not float(node).is_integer():
            raise InputError(
                f"{label} has {node:g} in place of a node; say which two columns hold the nodes, as"
                " in columns=(1, 2), or set format='matrix' if it is one"
            )
        return str(int(node))
    return str(node)


def _without_gaps(label: str, edges: Edges, options: ReadOptions) -> Edges:
    """The edges that have both their nodes, which are numbers if all of them can be."""
    if not isinstance(edges.names[0], str):
        return edges
    if "" in edges.names:
        rows = (edges.pairs == edges.names.index("")).any(axis=1)
        if options.missing != "drop":
            raise InputError(
                f"{label} lacks a node in its row {rows.argmax() + 1}; set missing='drop' to leave"
                " out such rows"
            )
        edges = without_rows(label, edges, rows, "with a missing node")
    return replace(edges, names=distinct_names(edges.names) or edges.names)

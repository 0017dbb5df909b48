"""Networks from files and from Python objects: which reader takes what."""

import os
import re
import warnings
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from functools import lru_cache
from itertools import chain
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from qsmc.errors import InputError, quoted
from qsmc.formats import graph_files
from qsmc.formats.edge_lists import (
    from_columns,
    read_adjacency_list,
    read_edge_list,
    side_of,
    titled_ends,
    titled_row,
)
from qsmc.formats.edges import Edges, ReadOptions, to_network
from qsmc.formats.files import choose, located, unpack
from qsmc.formats.graph_files import Link, from_links, from_networkx
from qsmc.formats.matrices import from_sparse, is_matrix, read_matrix, read_matrix_market
from qsmc.formats.tables import Table, read_table, sheets_of, table_of, table_of_numbers
from qsmc.models.graphs.structure import Network
from qsmc.textfiles import decode

_COMMENTS = r"(?:\s*+[#%].*+)*+\s*+"
_XML = r"(?s:\s*+(?:<\?.*?\?>|<!--.*?-->|<!doctype[^\[>]*+(?:\[.*?\]\s*)?>))*+\s*+<(\w+:)?"
_GML = rf'{_COMMENTS}(?:(?:creator|version|comment)\s++(?:"[^"]*+"|\S++){_COMMENTS})*+graph\s*\['
_FORMATS: dict[str, tuple[Any, ...]] = {
    "Matrix Market": (r"\s*%+ ?matrixmarket", read_matrix_market, "bipartite"),
    "GEXF": (_XML + r"gexf\b", graph_files.read_xml, "weight"),
    "GraphML": (_XML + r"graphml\b", graph_files.read_xml, "weight", "graph"),
    "GML": (_GML, graph_files.read_gml, "weight"),
    "Pajek": (r"(?:.*+\n)*?[ \t]*\*vertices\s+\d", graph_files.read_pajek, "graph"),
    "DIMACS": (r"(\s*+c\b.*+)*+\s*+p +[a-z]+ +\d+ +\d+", graph_files.read_dimacs),
}
"""How each format's text opens, its reader, and the options that apply."""
_OTHER_FORMATS = {
    "DOT": r"(/\*.*\*/\s*|//.*\s*)*+(strict\s+)?(di)?graph\b[^\n{]*\s*\{(?!['}])",
    "JSON": r"[\[{]\s*[\"\[{]",
    "UCINET DL": r"dl[\s,]+n[rcm]?\s*=",
    "LEDA": r"leda\.graph",
    "HTML or XML": r"<(\?xml|!--|!doctype|html)",
    "Git LFS pointer": r"version https://git-lfs",
}
_MALFORMED = (SyntaxError, ValueError, LookupError, TypeError, AttributeError, RecursionError)
_OF_TABLES = ("columns", "weight", "format", "bipartite")

_kept: ContextVar[dict[Hashable, tuple[object, tuple[str, Network]]]] = ContextVar("readings")


@contextmanager
def shared_readings() -> Iterator[None]:
    """In this block, each Python object is read once for each choice of options.

    An object has no time stamp to show that it has changed, so the user's code must not run in it.
    """
    token = _kept.set({})
    try:
        yield
    finally:
        _kept.reset(token)


def network_from(source: Any, base: Path | None, options: ReadOptions) -> tuple[str, Network]:
    """The network that the parameter `edges` stands for, and a short label for it."""
    if isinstance(source, str | os.PathLike):
        label = os.fsdecode(source)
        try:
            return label, _read_once(*located(label, base), label, options)
        except OSError as error:
            if label.startswith("<") and label.endswith(">"):  # as a model shows what was no file
                raise InputError(f"to read the {label[1:-1]} anew, give edges again") from None
            raise InputError(f"cannot read the network {label}: {error.strerror}") from None
    kept, key = _kept.get({}), (id(source), options)
    if key not in kept:  # holding the source keeps its id from being reused
        kind, reader, allowed = _reader_of(source)
        options.allow(f"the {kind}", *allowed)
        edges = reader(f"the {kind}", source, options)
        kept[key] = source, (f"<{kind}>", to_network(f"the {kind}", edges, options))
        if edges.unused:  # in Python, nobody may look at the summary
            warnings.warn(f"qsmc {edges.unused}", stacklevel=1)
    return kept[key][1]


@lru_cache(maxsize=8)
def _read_once(path: Path, version: tuple[int, ...], label: str, options: ReadOptions) -> Network:
    """The points of a sweep share one reading, until `version` shows that the file has changed."""
    data, member, is_workbook = unpack(path, label, options.member)
    rest = replace(options, member=None) if member else options
    if is_workbook:
        sheets = sheets_of(label, data)
        member = list(sheets)[choose(label, "member", list(sheets), rest.member)]
        edges = _from_table(sheets[member], replace(rest, member=None))
    else:
        text, data = decode(data, label), b""
        edges = _from_text(label, text, Path(member or path).suffixes, rest)
    return to_network(label, edges.noting(member and f"read {quoted(member)}"), options)


def _from_text(label: str, text: str, suffixes: Sequence[str], options: ReadOptions) -> Edges:
    opening = text[: 2**20].lower()
    for name, (pattern, reader, *allowed) in _FORMATS.items():
        if re.match(pattern, opening):
            options.allow(f"the {name} file {label}", *allowed)
            try:
                return reader(label, text, options)
            except InputError:
                raise
            except (*_MALFORMED, OverflowError) as error:
                reason = " ".join(str(error).split())[:200]
                raise InputError(f"{label} cannot be read as {name}: {reason}") from None
    others = [name for name, x in _OTHER_FORMATS.items() if re.match(_COMMENTS + x, opening)]
    for name in ["LGL"] if ".lgl" in suffixes else others:
        raise InputError(f"{label} is in the {name} format; save it as an edge list or GraphML")
    lines = re.findall(r"(?m)^[ \t]*[^#%\s].*", opening[:9999])[:20]
    has_colons = lines and all(re.fullmatch(r"[^:,;\t{]+:(\s[^:]*)?", line) for line in lines)
    if has_colons:  # as in 1: 2 3
        text = re.sub(r"(?m)^([^:#%\n]+):", r"\1," if "," in "".join(lines) else r"\1 ", text)
        text = re.sub(r"[][{}]|\B'|'\B", "", text)
    by_networkx = "\n# gmt " in f"\n{opening[:999]}"
    if (has_colons or by_networkx or ".adjlist" in suffixes) and not options.columns:
        options = replace(options, format=options.format or "adjlist")
    return _from_table(read_table(label, text, options.comments), options)


def _from_table(table: Table, options: ReadOptions) -> Edges:
    options.allow(table.label, *_OF_TABLES, "header", "comments")
    if not len(table):
        raise InputError(f"{table.label} holds no edges")
    if options.format == "matrix" or (not options.format and is_matrix(table, options)):
        return read_matrix(table, options)
    return (read_adjacency_list if options.format == "adjlist" else read_edge_list)(table, options)


def _reader_of(source: Any) -> tuple[str, Any, tuple[str, ...]]:
    """What a Python object is called, its reader, and the options that apply."""
    if hasattr(source, "is_directed") and hasattr(source, "adj"):
        return "networkx graph", from_networkx, ("weight",)
    if hasattr(source, "tocoo"):
        return "sparse matrix", from_sparse, ("bipartite",)
    if hasattr(source, "iloc") and (source.ndim == 2 or source.index.nlevels == 2):
        return "DataFrame", _from_frame, _OF_TABLES
    if isinstance(source, np.ndarray):
        return "array", _from_array, _OF_TABLES
    is_mapping = isinstance(source, Mapping) and not _is_edge_view(source)
    if isinstance(source, Iterable) and not (is_mapping or isinstance(source, bytes)):
        return "list of edges", _from_rows, _OF_TABLES
    hint = "; for neighbours by node, give networkx.Graph(mapping)" if is_mapping else ""
    raise InputError(
        "edges must be a file's path, a list of pairs, an array, a DataFrame, a networkx graph or a"
        f" SciPy sparse matrix, not {type(source).__name__}{hint}"
    )


def _is_edge_view(source: Any) -> bool:
    """Whether it is the `edges` of a networkx graph."""
    return type(source).__module__ == "networkx.classes.reportviews"


def _from_frame(label: str, frame: Any, options: ReadOptions) -> Edges:
    """A row for each edge, or an adjacency matrix with the nodes as its labels."""
    if frame.ndim == 1:
        frame = frame.to_frame(frame.name or "weight")
    is_keyed = frame.index.nlevels == 2 and (frame.shape[1] < 2 or None not in frame.index.names)
    if is_keyed and (options.columns or not titled_ends(frame.columns)):  # as groupby leaves it
        frame = frame.reset_index()
        if not (options.columns or titled_ends(frame.columns[:2])):
            options = replace(options, columns=("1", "2"))
    index, titles = frame.index.tolist(), frame.columns.tolist()
    rows = frame.astype(object).to_numpy().tolist()  # big integers beside a gap stay whole
    is_plain = titles == list(range(len(titles)))
    if is_plain and index == list(range(len(index))):
        return _from_rows(label, rows, options)
    is_square = len(index) == len(titles) and set(map(str, index)) == set(map(str, titles))
    is_incidence = options.bipartite and any(isinstance(each, str) for each in index)
    if options.format == "matrix" or (not options.format and (is_square or is_incidence)):
        rows = [["", *titles], *([name, *row] for name, row in zip(index, rows, strict=True))]
        return read_matrix(table_of(label, enumerate(rows), is_file=False), options)
    return _from_cells(label, [] if is_plain else titles, rows, options)


def _from_array(label: str, array: Any, options: ReadOptions) -> Edges:
    """A row for each edge, or an adjacency matrix. Only a small square one can be in doubt."""
    if not array.dtype.names and np.ma.is_masked(array):
        raise InputError(f"{label} has masked entries; fill them, or leave their rows out")
    if (array := np.asarray(array)).dtype.names:
        return _from_cells(label, array.dtype.names, array.tolist(), options)
    if array.dtype.kind not in "biuf" or array.ndim != 2 or not array.size:
        return _from_rows(label, np.atleast_1d(array).tolist(), options)
    (height, width), kind = array.shape, options.format or (options.columns and "edgelist")
    is_incidence = options.bipartite and (width > 3 or np.isin(array, (0, 1)).all())
    if not kind and (array.dtype == bool or is_incidence or height == width > 3):
        kind = "matrix"
    elif not kind and height == width:
        edges = {frozenset(row[:2]) for row in array.tolist() if not any(x % 1 for x in row[:2])}
        is_simple = sum(map(len, edges)) == 2 * height
        if not array.diagonal().any() and (width == 3 or not is_simple or options.weight):
            kind = "matrix"
        elif not is_simple:
            raise InputError(f"{label} may be a matrix; set format='matrix' or format='edgelist'")
    if kind != "matrix":
        return _from_cells(label, [], array, options)
    options.allow(f"{label}, which is a matrix", "format", "bipartite")
    return from_sparse(label, array, options).noting("read it as a matrix")


def _from_rows(label: str, source: Any, options: ReadOptions) -> Edges:
    """Pairs, `(u, v, weight)`, `(u, v, attributes)`, records, or the rows of a matrix."""
    is_view = _is_edge_view(source)
    if not (rows := list(source() if is_view and callable(source) else source)):
        raise InputError(f"{label} holds no edges")
    if all(isinstance(row, Mapping) for row in rows):
        keys = list(dict.fromkeys(chain(*rows)))
        return _from_cells(label, keys, [list(map(row.get, keys)) for row in rows], options)
    for row in rows:
        if not isinstance(row, Collection) or isinstance(row, str | bytes | Mapping):
            raise InputError(f"{label} holds {quoted(row)}; an edge is a pair, such as (1, 2)")
        if len(row) != len(rows[0]) or len(row) < 2:
            raise InputError(f"{label} holds {quoted(row)}; give all as pairs or as triples")
    directed = type(source).__name__.startswith(("Out", "In")) if is_view else options.directed
    if len(rows[0]) == 3 and all(isinstance(list(row)[2], Mapping) for row in rows):
        return from_links(label, {}, (Link(a, b, x, bool(directed)) for a, b, x in rows), options)
    is_square = len(rows) == len(rows[0]) and not (isinstance(rows[0], tuple) and len(rows) < 4)
    may_be_matrix = is_square or options.format == "matrix"
    if may_be_matrix and all(isinstance(x, Real | np.bool_) and x < 2**53 for x in chain(*rows)):
        return _from_array(label, np.array(list(map(list, rows)), dtype=float), options)
    edges = _from_cells(label, getattr(rows[0], "_fields", ()), rows, options)
    return replace(edges, directed=bool(directed)) if is_view else edges


def _from_cells(label: str, titles: Any, rows: Any, options: ReadOptions) -> Edges:
    """The columns play the roles that they would in a file. A third without a title is a weight."""
    if options.format not in (None, "edgelist"):
        raise InputError(f"{label} cannot be read with format={options.format!r}")
    if isinstance(rows, np.ndarray):
        table = table_of_numbers(label, rows)
    else:
        cells = ([x if x.__hash__ else str(x) for x in row] for row in rows)
        table = table_of(label, enumerate(cells, 1), is_file=False)
    if not len(table):
        raise InputError(f"{label} holds no edges")
    may_be_titles = not titles and (options.columns or any(map(side_of, table.row(0))))
    if may_be_titles and len(table) > 1 and titled_row(table, options) == 0:  # as from csv.reader
        titles, table = table.row(0), table.below(1, "a header")
    if not (titles or options.columns):
        if len(rows) in (2, 3) and len(rows[0]) > 3:
            raise InputError(
                f"{label} has {len(rows)} long rows; transpose it, to one for each edge"
            )
        if len(rows[0]) == 3 and options.weight not in ("1", "2"):
            titles = ["source", "target", "weight"]
    return from_columns(table, titles, options)

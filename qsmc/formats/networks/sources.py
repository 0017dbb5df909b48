"""Networks from files and from Python objects: which reader takes what."""

import os
import re
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from qsmc.errors import InputError
from qsmc.formats.networks import objects
from qsmc.formats.networks.archives import unpack
from qsmc.formats.networks.edges import Edges, UnusedNumbers, to_network
from qsmc.formats.networks.graph_files import (
    from_networkx,
    read_dimacs,
    read_gexf,
    read_gml,
    read_graphml,
    read_pajek,
)
from qsmc.formats.networks.options import ReadOptions
from qsmc.formats.networks.sparse import from_sparse, read_matrix_market
from qsmc.formats.networks.tables import read_table
from qsmc.models.graphs.structure import Network
from qsmc.textfiles import decode, is_windows_1252

Reader = Callable[[str, str, ReadOptions], Edges]

_COMMENTS = r"(?:\s*+[#%].*+)*+\s*+"
_XML_PROLOGUE = r"(?s:\s*+(?:<\?.*?\?>|<!--.*?-->|<!doctype[^\[>]*+(?:\[.*?\]\s*)?>))*+\s*+"
_GML_PROLOGUE = r'(?:(?:creator|version|comment)\s++(?:"[^"]*+"|\S++)' + _COMMENTS + ")*+"

_FORMATS: list[tuple[str, str, Reader, tuple[str, ...]]] = [
    ("Matrix Market", r"\s*%+ ?matrixmarket", read_matrix_market, ("bipartite",)),
    ("GEXF", _XML_PROLOGUE + r"<(\w+:)?gexf\b", read_gexf, ("weight",)),
    ("GraphML", _XML_PROLOGUE + r"<(\w+:)?graphml\b", read_graphml, ("weight", "graph")),
    ("GML", _COMMENTS + _GML_PROLOGUE + r"graph\s*\[", read_gml, ("weight",)),
    ("Pajek", _COMMENTS + r"\*(vertices|network)\b", read_pajek, ("graph",)),
    ("DIMACS", r"(\s*+c\b.*+)*+\s*+p +[a-z]+ +\d+ +\d+", read_dimacs, ("columns", "header")),
]
"""Each format's name, how its text opens, its reader, and the options that apply."""

_OTHER_FORMATS = {
    "DOT": r"(/\*.*\*/\s*|//.*\s*)*+(strict\s+)?(di)?graph\b[^\n{]*\s*\{(?!['}])",
    "JSON": r"[\[{]\s*[\"\[{]",
    "UCINET DL": r"dl[\s,]+n[rcm]?\s*=",
    "LEDA": r"leda\.graph",
    "HTML or XML": r"<(\?xml|!--|!doctype|html)",
    "Git LFS pointer": r"version https://git-lfs",
}
_OPENING = 2**20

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
        kept[key] = source, _from_object(source, options)
    return kept[key][1]


def _from_object(source: Any, options: ReadOptions) -> tuple[str, Network]:
    kind, reader, allowed = _reader_of(source)
    label = f"the {kind}"
    if options.header is not None or (options.columns and "columns" not in allowed):
        raise InputError("columns and header apply to an edge list in a file only")
    options.for_reader().allow(label, *allowed)
    edges = reader(label, source, options.for_reader())
    network = to_network(label, edges, options)
    for remark in edges.remarks:
        if isinstance(remark, UnusedNumbers):  # in Python, nobody may look at the summary
            warnings.warn(f"qsmc {remark}", stacklevel=1)
    return f"<{kind}>", network


def _reader_of(source: Any) -> tuple[str, Callable[..., Edges], tuple[str, ...]]:
    """What a Python object is called, its reader, and the options that apply."""
    of_tables = ("columns", "weight", "format", "bipartite")
    if hasattr(source, "is_directed") and hasattr(source, "adj"):
        return "networkx graph", from_networkx, ("weight",)
    if hasattr(source, "tocoo"):
        return "sparse matrix", from_sparse, ("bipartite",)
    if hasattr(source, "iloc") and (source.ndim == 2 or source.index.nlevels == 2):
        return "DataFrame", objects.from_frame, of_tables
    if isinstance(source, np.ndarray):
        return "array", objects.from_array, of_tables
    is_mapping = isinstance(source, Mapping) and not objects.is_edge_view(source)
    if isinstance(source, Iterable) and not (is_mapping or isinstance(source, bytes)):
        return "list of edges", objects.from_rows, of_tables
    hint = "; for neighbours by node, give networkx.Graph(mapping)" if is_mapping else ""
    raise InputError(
        "edges must be a file's path, a list of pairs, an array, a DataFrame, a networkx graph or a"
        f" SciPy sparse matrix, not {type(source).__name__}{hint}"
    )


def located(label: str, base: Path | None) -> tuple[Path, tuple[int, ...]]:
    """A file's path, and numbers that change whenever the file does."""
    path = (base or Path()) / Path(label).expanduser()
    status = path.stat()
    return path.absolute(), (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)


@lru_cache(maxsize=8)
def _read_once(path: Path, version: tuple[int, ...], label: str, options: ReadOptions) -> Network:
    """The points of a sweep share one reading, until `version` shows that the file has changed."""
    return to_network(label, _from_file(path, label, options.for_reader()), options)


def _from_file(path: Path, label: str, options: ReadOptions) -> Edges:
    text, member, remarks = text_of(path, label, options.member)
    if member:
        options = replace(options, member=None)
    opening = text[:_OPENING].lower()
    for name, pattern, reader, allowed in _FORMATS:
        if re.match(pattern, opening):
            options.allow(f"the {name} file {label}", *allowed)
            return reader(label, text, options).noting(*remarks)
    suffixes = Path(member or path).suffixes
    others = [n for n, start in _OTHER_FORMATS.items() if re.match(_COMMENTS + start, opening)]
    if ".lgl" in suffixes:
        others.append("LGL")
    if others:
        raise InputError(
            f"{label} is in the {others[0]} format; save it as an edge list, Matrix Market or"
            " GraphML"
        )
    options.allow(label, "columns", "header", "weight", "format", "bipartite", "comments")
    if ".adjlist" in suffixes and not (options.format or options.columns):
        options = replace(options, format="adjlist")
    return read_table(label, text, options).noting(*remarks)


def text_of(path: Path, label: str, member: str | None) -> tuple[str, str | None, list[str]]:
    """A file's text, its name in an archive, and remarks. The bytes are freed on return."""
    file = unpack(path, label, member)
    if is_windows_1252(file.data):
        text = decode(file.data.decode("cp1252").encode(), label)
        return text, file.member, [*file.remarks, "took the text as Windows-1252"]
    return decode(file.data, label), file.member, list(file.remarks)

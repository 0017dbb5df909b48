"""Parameters that differ from site to site: a table's columns, arrays and mappings."""

import os
from collections.abc import Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from qsmc.arrays import Floats
from qsmc.errors import InputError, quoted
from qsmc.models.fields import listed, within
from qsmc.models.graphs.nodes import sites_named
from qsmc.models.graphs.readers.cells import NUMBER, is_sequence, value_of
from qsmc.models.graphs.readers.rows import TextTable, bad_row
from qsmc.models.graphs.readers.sources import located, text_of
from qsmc.models.graphs.structure import Graph, Lattice

PER_SITE = "per-site"
"""What a model's `parameters` show for one."""


def is_per_site(value: Any) -> bool:
    return hasattr(value, "items") or isinstance(value, list | tuple) or np.ndim(value) > 0


def site_values(graph: Graph, value: Any) -> Floats:
    """From a mapping or a pandas Series by node, or an array in the order of the nodes."""
    if hasattr(value, "items"):
        entries = list(value.items())
        return _by_site(graph, [name for name, _ in entries], _numbers([x for _, x in entries]))
    values = _numbers(value)
    grid = (graph.side,) * graph.dim if isinstance(graph, Lattice) else None
    if values.shape not in ((graph.sites,), grid):
        raise InputError(
            f"an array needs a value for each of the {graph.sites:,} sites, and this has the shape"
            f" {values.shape}"
        )
    return values.ravel()


def read_site_table(graph: Graph, source: Any, base: Path | None) -> Mapping[str, Floats]:
    """The columns of a table whose first one names the nodes, under their titles."""
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"sites must be the path of a table, not {type(source).__name__}")
    label = os.fsdecode(source)
    try:
        return _read_once(*located(label, base), label, graph)
    except OSError as error:
        raise InputError(f"cannot read the table of sites {label}: {error.strerror}") from None


@lru_cache(maxsize=8)
def _read_once(path: Path, version: tuple[int, ...], label: str, graph: Graph) -> dict[str, Floats]:
    text = text_of(path, label, None)[0].replace("\xa0", " ")
    table = TextTable(label, text, marked_names=any(map(_is_marked, graph.nodes[:1])))
    rows = list(table.rows())
    if len(rows) < 2 or len(rows[1][1]) < 2 > len(rows[0][1]):
        raise InputError(f"{label} needs a header such as node,area and then a row for each node")
    (number, titles), *rows = rows
    if any(map(NUMBER.fullmatch, titles[1:])):
        raise bad_row(label, number, titles, "a header such as node,area must name the columns")
    if len(titles) < len(rows[0][1]):  # R gives its column of row names no title
        titles = ["", *titles]
    width = len(titles)
    for number, fields in rows:
        if len(fields) != width:
            raise bad_row(label, number, fields, f"the header has {width} columns")
    names, *columns = zip(*(fields for _, fields in rows), strict=True)
    if width > 2 and not titles[0] and is_sequence(names) and _names_nodes(titles[1]):
        titles, (names, *columns) = titles[1:], columns  # pandas and R number the rows first
    if len(set(titles)) < len(titles):
        raise InputError(f"{label} has two columns of one title")
    values = np.array([list(map(value_of, column)) for column in columns]).T
    for row, column in np.argwhere(~np.isfinite(values))[:1]:
        number, fields = rows[row]
        raise bad_row(label, number, fields, f"its {titles[column + 1]} must be a finite number")
    with within(label):
        return dict(zip(titles[1:], _by_site(graph, names, values).T.copy(), strict=True))


def _is_marked(name: Any) -> bool:
    """Nodes are sorted, so a name that starts like a comment comes early."""
    return str(name).startswith(("#", "%"))


def _names_nodes(title: str) -> bool:
    return title.lower() in ("node", "site", "id", "name", "label", "patch", "vertex")


def _numbers(values: Any) -> Floats:
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"each site needs one number, unlike in {quoted(values)}") from None
    return array


def _by_site(graph: Graph, names: Sequence[Any], values: Floats) -> Floats:
    sites = sites_named(graph, names)
    if len(sites) < graph.sites:
        missing = [repr(graph.nodes[at]) for at in np.setdiff1d(np.arange(graph.sites), sites)]
        raise InputError(
            f"no value is given for the node{'s' * (len(missing) > 1)} {listed(missing)}"
        )
    return values[np.argsort(sites)]

"""The table that `sites` names: a row for each node, and a column for each of some parameters."""

import os
import re
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qsmc.arrays import Floats
from qsmc.errors import InputError, quoted
from qsmc.formats.edge_lists import MOST_TITLES
from qsmc.formats.files import located, unpack
from qsmc.formats.tables import Table, counts_rows, is_word, letters, read_table, sheets_of
from qsmc.models.fields import known_spelling, listed, within
from qsmc.models.graphs.nodes import by_site, find_sites
from qsmc.models.graphs.structure import Graph
from qsmc.models.outline import ALIASES
from qsmc.textfiles import decode

_NODE_TITLE = re.compile("(node|site|patch|vertex)(id|name)?")
_INDEX_TITLE = re.compile(r"(x|index|row|unnamed)?\d?")
"""What R and pandas call the numbers of their rows."""


class SiteTable(NamedTuple):
    columns: Mapping[str, Floats]
    """Under the names of their parameters, in the order of the sites."""
    summary: str


def read_site_table(
    graph: Graph, source: Any, base: Path | None, names: Sequence[str], decimal: str | None
) -> SiteTable:
    """The columns whose titles are among the parameters' `names`."""
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"sites must be the path of a table, not {type(source).__name__}; in Python, give each"
            " parameter its own mapping or Series by node"
        )
    label = os.fsdecode(source)
    try:
        return _read_once(*located(label, base), label, graph, tuple(names), decimal)
    except OSError as error:
        raise InputError(f"cannot read the table of sites {label}: {error.strerror}") from None


@lru_cache(maxsize=8)
def _read_once(
    path: Path, version: Any, label: str, graph: Graph, names: tuple[str, ...], decimal: str | None
) -> SiteTable:
    data, _, is_workbook = unpack(path, label)
    if is_workbook:
        tables = list(sheets_of(label, data).values())
    else:
        is_marked = isinstance(graph.nodes[0], str) and re.search("[#%]", "".join(graph.nodes))  # type: ignore[arg-type]
        tables = [read_table(label, decode(data, label), comments=not is_marked)]
    found = [each for table in tables if len(table) and (each := _below_header(table, names))]
    if len(found) != 1:
        first = [quoted(x) for table in tables[:1] if len(table) for x in table.row(0)] or ["none"]
        raise InputError(
            f"{label} needs a header, in one table only, that names one of the parameters"
            f" {listed(names)}, and a row for each node; its first row has {listed(first)}"
        )
    ((titles, table),) = found
    for at in np.flatnonzero(table.widths > len(titles))[:1]:
        raise table.error(at, f"the header has {len(titles)} columns; is a separator in a cell?")
    used = {at: name for at, title in enumerate(titles) if (name := _parameter(title, names))}
    if len(set(used.values())) < len(used):
        raise InputError(f"{label} has two columns for one parameter")
    others = [at for at in range(len(titles)) if at not in used and table.column(at).any()]
    cells = {at: [table.words[code] for code in table.column(at).tolist()] for at in others}
    nodes = _node_column(label, graph, titles, cells)
    skipped = [titles[at] for at in others if at != nodes and titles[at]]
    for title in skipped:
        for name in get_close_matches(title, set(names).difference(used.values()), 1, 0.7):
            raise InputError(f"{label}: {quoted(title)} is no parameter; did you mean {name!r}?")
    values = np.column_stack([table.numbers(table.column(at), decimal) for at in used])
    for row, column in np.argwhere(~np.isfinite(values))[:1]:
        raise table.error(row, f"its {[*used.values()][column]} must be a finite number")
    with within(label):
        ordered = by_site(graph, cells[nodes], values).T.copy()
    remarks = [f"gives {listed([*used.values()])} for each node in column {nodes + 1}"]
    remarks += [f"skipped {listed(skipped)}, which no parameter is called"] if skipped else []
    summary = f"{label}: {'; '.join([*remarks, *table.remarks])}"
    return SiteTable(dict(zip(used.values(), ordered, strict=True)), summary)


def _below_header(table: Table, names: Sequence[str]) -> tuple[list[str], Table] | None:
    """The titles, which name a parameter and stand right above the numbers, even as a comment."""
    comment = re.split(
        r"\s*[,;|\t]\s*" if table.separator != " " else r"\s+", "".join(table.comments[-1:])
    )
    rows = [comment, *table.top()[:MOST_TITLES]]
    for at in reversed(range(len(rows) - 1)):
        titles = list(map(str, rows[at]))
        named = [column for column, title in enumerate(titles) if _parameter(title, names)]
        has_numbers = any(x and not all(map(is_word, rows[at + 1][x:][:1])) for x in named)
        if named and (has_numbers or all(is_word(x) for x in titles[1:] if x)):
            below = table.below(at, "a header")
            is_short = (below.widths == len(titles) + 1).all()  # R gives its row names no title
            if table.separator == "," and titles[1:]:  # unless the last cells may be decimals
                is_short &= not all(row[-1].isdecimal() for row in below.top())
            return ["", *titles] if is_short else titles, below
    return None


def _node_column(label: str, graph: Graph, titles: Sequence[str], cells: Mapping[int, Any]) -> int:
    """The one that names the most nodes. Among equals, the titles decide, or else the order."""
    if not cells:
        raise InputError(f"{label} needs a column that names the nodes")
    sites = {at: find_sites(graph, column) for at, column in cells.items()}
    known = {at: len(np.unique(each[each >= 0])) for at, each in sites.items()}
    best = [at for at in cells if known[at] and _NODE_TITLE.fullmatch(letters(titles[at]))]
    first, *rivals = best or [at for at in cells if known[at] == max(known.values())]
    rivals = [at for at in rivals if not np.array_equal(sites[at], sites[first])]
    signs = [counts_rows(cells[first]), bool(_INDEX_TITLE.fullmatch(letters(titles[first])))]
    if not (rivals and any(signs)):
        return first
    if all(signs):
        return rivals[0]
    raise InputError(
        f"{label}: the columns {quoted(titles[first])} and {quoted(titles[rivals[0]])} could each"
        " name the nodes; give the title node to the one that does"
    )


def _parameter(title: str, names: Sequence[str]) -> str | None:
    name = known_spelling(title, names) or ALIASES.get(title)
    alike = [each for each in names if each.lower() == title.lower()]
    return name if name in names else alike[0] if len(alike) == 1 and len(title) > 1 else None

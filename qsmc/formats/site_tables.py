"""The table that `sites` names: a row for each node, and a column for each of some parameters."""

import os
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qsmc.arrays import Floats
from qsmc.errors import InputError, quoted
from qsmc.formats.networks.rows import Row, TextTable, bad_row, is_sequence, value_of
from qsmc.formats.networks.sources import located, text_of
from qsmc.models.fields import known_spelling, listed, within
from qsmc.models.graphs.nodes import NUMBER, by_site
from qsmc.models.graphs.structure import Graph
from qsmc.models.outline import ALIASES

_NODE_TITLES = ("node", "site", "id", "name", "label", "patch", "vertex")
_MOST_CAPTIONS = 10


class SiteTable(NamedTuple):
    columns: Mapping[str, Floats]
    """Under the names of their parameters, in the order of the sites."""
    summary: str


def read_site_table(
    graph: Graph, source: Any, base: Path | None, names: Sequence[str]
) -> SiteTable:
    """The columns whose titles are among the parameters' `names`."""
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"sites must be the path of a table, not {type(source).__name__}; in Python, give each"
            " parameter its own mapping or Series by node"
        )
    label = os.fsdecode(source)
    try:
        return _read_once(*located(label, base), label, graph, tuple(names))
    except OSError as error:
        raise InputError(f"cannot read the table of sites {label}: {error.strerror}") from None


@lru_cache(maxsize=8)
def _read_once(
    path: Path, version: tuple[int, ...], label: str, graph: Graph, names: tuple[str, ...]
) -> SiteTable:
    text = text_of(path, label, None)[0].replace("\xa0", " ")
    # Nodes are sorted, so a name that starts like a comment comes first.
    rows = list(TextTable(label, text, str(graph.nodes[0]).startswith(("#", "%"))).rows())
    titles, rows = _below_header(label, rows, names)
    used = {at: name for at, title in enumerate(titles) if (name := _parameter(title, names))}
    if len(set(used.values())) < len(used):
        raise InputError(f"{label} has two columns for one parameter")
    cells = list(
        zip(*(fields + [""] * (len(titles) - len(fields)) for _, fields in rows), strict=True)
    )
    others = [at for at in range(len(titles)) if at not in used and any(cells[at])]
    if not others:
        raise InputError(f"{label} needs a first column that names the nodes")
    is_index = len(others) > 1 and not titles[others[0]] and is_sequence(cells[others[0]])
    first = others[is_index and titles[others[1]].lower() in _NODE_TITLES]  # as pandas and R write
    skipped = [titles[at] for at in others if at != first and titles[at]]
    for title in skipped:
        for name in get_close_matches(title, [n for n in names if n not in used.values()], 1, 0.7):
            raise InputError(
                f"{label}: the column {quoted(title)} is no parameter; did you mean {name!r}?"
            )

    values = np.array([list(map(value_of, cells[at])) for at in used]).T
    for row, column in np.argwhere(~np.isfinite(values))[:1]:
        number, fields = rows[row]
        raise bad_row(
            label, number, fields, f"its {[*used.values()][column]} must be a finite number"
        )
    with within(label):
        columns = dict(
            zip(used.values(), by_site(graph, cells[first], values).T.copy(), strict=True)
        )
    remark = f"; skipped {listed(skipped)}, which no parameter is called" if skipped else ""
    return SiteTable(columns, f"{label}: gives {listed(list(columns))} for each node{remark}")


def _below_header(label: str, rows: list[Row], names: Sequence[str]) -> tuple[list[str], list[Row]]:
    """The titles, from the first row that names a parameter, and the rows after it."""
    for at, (_, titles) in enumerate(rows[:-1][:_MOST_CAPTIONS]):
        if any(_parameter(title, names) for title in titles):
            below = rows[at + 1 :]
            if len(titles) < len(below[0][1]):  # R gives its column of row names no title
                titles = ["", *titles]
            for number, fields in below:
                if len(fields) > len(titles):
                    raise bad_row(label, number, fields, f"the header has {len(titles)} columns")
            return titles, below
    found = rows[0][1] if rows and not any(map(NUMBER.fullmatch, rows[0][1])) else []
    raise InputError(
        f"{label} needs a header that names one of the parameters {listed(names)}, and then a row"
        " for each node" + (f"; its header has {listed(list(map(quoted, found)))}" if found else "")
    )


def _parameter(title: str, names: Sequence[str]) -> str | None:
    name = known_spelling(title, names) or ALIASES.get(title)
    alike = [each for each in names if each.lower() == title.lower()]
    return name if name in names else alike[0] if len(alike) == 1 and len(title) > 1 else None

"""Edge lists as people and programs write them: a table in which two columns name the ends."""

import re
from array import array
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import count, islice

import numpy as np

from qsmc.errors import InputError
from qsmc.models.graphs.readers import bipartite, counts, headers
from qsmc.models.graphs.readers.cells import is_count, value_of
from qsmc.models.graphs.readers.columns import ColumnRoles, check_flags, column_roles
from qsmc.models.graphs.readers.edges import Edges
from qsmc.models.graphs.readers.names import named, without_rows
from qsmc.models.graphs.readers.options import ReadOptions
from qsmc.models.graphs.readers.rows import Row, TextTable, bad_row, shown
from qsmc.models.graphs.structure import counted

_SAYS_DIRECTED = re.compile(r"(directed|asym)\b(?!\W*(false|no|0)\b)", re.IGNORECASE)
_SAYS_UNDIRECTED = re.compile(r"(undirected|sym|bip)\b", re.IGNORECASE)
_MOST_FLAG_SPELLINGS = 100


def read_edge_list(
    table: TextTable, options: ReadOptions, nodes: int | None, given_titles: Sequence[str]
) -> Edges:
    """The edges of a table. `nodes` is what its first line may count, by `counts.stated_nodes`."""
    label, skip = table.label, headers.captions(table.sample) if options.header is not False else 0
    remarks = [f"skipped {counted(skip, 'line')} above the header"] if skip else []
    (number, first), *below = sample = table.sample[skip:]
    header = _has_header(table, sample, options, nodes)
    if header and not below:
        raise InputError(f"{label} holds a header but no edges")
    if header:
        remarks.append(f"took line {number} as {'the counts' if nodes else 'a header'}")
        sample = below
    are_counts = nodes or (all(map(is_count, first)) and len(first) > len(sample[0][1]))
    titles: Sequence[str] = first if header and not are_counts else []
    titles = titles or given_titles
    if not titles and (options.weight or not options.columns):  # columns alone says to use no other
        titles = headers.commented_titles(table, len(sample[0][1]))
    roles = column_roles(label, titles, sample, options)

    edges = _collect(label, islice(table.rows(), skip + bool(header), None), roles, options)
    rows, titles = len(edges.pairs), [roles.titles[end] for end in roles.ends]
    edges = replace(edges, remarks=[*remarks, *roles.remarks, *edges.remarks])
    if header:
        edges = _without_repeated_header(label, edges, titles)
    elif options.header is None:
        edges = _check_first_edge(table, edges, header is None)
    edges = named(label, edges, options.missing)
    # Unless the file says which edges have a direction, `directed=true` gives each one.
    is_silent = roles.direction is None and not any(map(_SAYS_UNDIRECTED.match, table.preamble))
    if any(map(_SAYS_DIRECTED.match, table.preamble)) or (options.directed and is_silent):
        edges = replace(edges, directed=True)
    if options.bipartite or (options.bipartite is None and headers.konect_kind(table) == "bip"):
        edges = bipartite.split_sides(edges)
    elif header and nodes:
        edges = counts.with_isolated_nodes(label, edges, nodes)
    elif options.bipartite is None:
        edges = bipartite.check_one_kind(label, edges, list(filter(None, titles)), table.preamble)
    return counts.compare_with_comments(table, edges, rows)


def _has_header(
    table: TextTable, sample: Sequence[Row], options: ReadOptions, nodes: int | None
) -> bool | None:
    if options.header is not None:
        return options.header
    if not nodes:
        return headers.is_header(sample, options.columns)
    first, second = sample[0][1], sample[1][1]
    if len(first) != len(second) or not any(map(is_count, second[:2])):
        return True
    raise _header_question(table, "the counts of nodes and edges")


def _header_question(table: TextTable, what: str) -> InputError:
    number, fields = table.sample[0]
    return InputError(
        f"{table.label}, line {number} is {shown(fields)}, which may be {what}; set header=true"
        " if it is, or header=false if it is an edge"
    )


def _collect(label: str, rows: Iterable[Row], roles: ColumnRoles, options: ReadOptions) -> Edges:
    """The rows as edges between the distinct words, in their order of appearance."""
    index: dict[str, int] = defaultdict(count().__next__)
    ends, weights, directed = array("I"), array("d"), array("b")
    flags: dict[int, set[str]] = {column: set() for column in roles.flags}
    (first, second), width = roles.ends, len(roles.titles)
    weight, direction, blank = roles.weight, roles.direction, "" if options.weight else "1"
    for number, fields in rows:
        if len(fields) != width:
            if len(fields) > width == 2:
                raise bad_row(label, number, fields, "the lines before it have 2 columns")
            fields = fields + [""] * (width - len(fields))
        if not (fields[first] and fields[second]) and options.missing != "drop":
            reason = "an edge needs two nodes; missing=drop leaves out such rows"
            raise bad_row(label, number, fields, reason)
        ends.append(index[fields[first]])
        ends.append(index[fields[second]])
        if weight is not None:
            weights.append(value_of(fields[weight] or blank))
        if direction is not None:
            directed.append(fields[direction].lower() in ("directed", "true"))
        if flags:
            for column, cells in flags.items():
                if len(cells) < _MOST_FLAG_SPELLINGS:
                    cells.add(fields[column])
    return Edges(
        list(index),
        np.frombuffer(ends, dtype=np.uintc).reshape(-1, 2),
        None if weight is None else np.frombuffer(weights),
        False if direction is None else np.frombuffer(directed, dtype=bool),
        [remark for at, cells in flags.items() for remark in check_flags(label, roles, at, cells)],
        None if weight is None else str(weight + 1),
    )


def _without_repeated_header(label: str, edges: Edges, titles: Sequence[str]) -> Edges:
    """Files that were joined end to end repeat their header."""
    if not all(title and title in edges.names for title in titles):
        return edges
    pair = [edges.names.index(title) for title in titles]
    repeats = (edges.pairs == pair).all(axis=1)
    if is_count(titles[0]) or np.isin(edges.pairs[~repeats], pair).any():
        return edges
    return without_rows(label, edges, repeats, "that repeat the header")


def _check_first_edge(table: TextTable, edges: Edges, may_be_titles: bool) -> Edges:
    """Ask, or remark, where the whole file suggests that its first line is no edge."""
    (number, fields), pairs = table.sample[0], edges.pairs
    if len(pairs) < 2:
        return edges
    if may_be_titles and pairs[1:].min() > pairs[0].max() == 1:
        raise InputError(
            f"{table.label}, line {number}: {edges.names[0]!r} and {edges.names[1]!r} occur nowhere"
            " else, so this may be a header or an edge; set header=true or header=false"
        )
    # Counts that the rows do not bear out: NODES is right, and EDGES is too large to be a node.
    if len(fields) == 2 and all(map(is_count, fields)):
        nodes, stated = map(int, fields)
        if stated > nodes + 1 > 3 and 1 <= len(edges.names) - nodes <= 2 and 1 not in pairs[1:]:
            others = map(str, edges.names[2:])
            if all(is_count(name) and int(name) <= nodes for name in others):
                raise _header_question(table, f"counts, though {len(pairs) - 1:,} edges follow")
    spaced = not table.separator and "\t" not in table.text[:100]
    if headers.is_default_header(fields) and not (spaced or table.preamble):
        return edges.noting(
            f"took line {number} as an edge (if it is pandas' default header, set header=true)"
        )
    return edges

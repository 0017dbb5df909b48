"""Adjacency matrices that are written out in full, with labels or without."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from qsmc.arrays import Floats
from qsmc.errors import InputError
from qsmc.formats.networks.edges import Edges, both_sides
from qsmc.formats.networks.options import ReadOptions
from qsmc.formats.networks.rows import (
    MISSING,
    SAMPLE,
    SPREADSHEET_ERROR,
    Row,
    TextTable,
    bad_row,
    distinct_names,
    is_sequence,
    letters,
    titled_ends,
    value_of,
)
from qsmc.models.graphs.nodes import NUMBER
from qsmc.models.graphs.structure import Name

_BLANK = ("", "-", ".")


@dataclass(frozen=True, eq=False)
class Grid:
    row_labels: Sequence[str]
    column_labels: Sequence[str]
    """Either is empty if the table has none."""
    values: Floats
    """NaN for a blank, and infinity for a missing value such as NA."""


def is_matrix(table: TextTable, options: ReadOptions) -> bool:
    """Whether the table can hardly be anything else. If it can, and looks like one, ask."""
    rows = [fields for _, fields in table.sample]
    lengths = list(map(len, rows))
    if max(lengths) < 3 or len(rows) < 2:
        return False
    if _labels_match(rows) or (len(rows) > 2 and all(set(row) <= {"0", "1", ""} for row in rows)):
        return True
    if options.weight:
        return False
    most = None if set(np.diff(lengths[1:])) == {1} else max(SAMPLE, max(lengths) + 2)
    try:
        grid = _grid_of(table.label, list(islice(_rows(table), most)), options.header)
    except InputError:
        return False
    return _is_adjacency(table.label, grid, bool(titled_ends(rows[0])), options)


def _labels_match(rows: Sequence[Sequence[str]]) -> bool:
    """Whether the same names head the columns and the rows, and are found nowhere else."""
    first, *body = rows
    heads, cells = [row[0] for row in body], {cell for row in body for cell in row[1:]}
    return (
        heads in (first[: SAMPLE - 1], first[1:SAMPLE])
        and _are_words(heads)
        and any(map(NUMBER.fullmatch, cells))
        and cells.isdisjoint(heads)
    )


def _is_adjacency(label: str, grid: Grid, titled: bool, options: ReadOptions) -> bool:
    """Whether a grid of numbers is surely an adjacency matrix. Raises a question if it may be.

    `titled` says that the first row has titles such as `source` and `target`.
    """
    values = np.nan_to_num(grid.values, posinf=0, neginf=0)
    size, square = values.shape[1], values.shape[0] == values.shape[1]
    made_up = _are_default(grid.column_labels)
    titled &= not made_up
    labelled = bool(grid.column_labels) and _are_words(grid.row_labels)
    if np.isin(values, (0, 1)).all() and (square or not titled):
        return (size > 2 and len(values) > 1) or labelled
    if titled:
        return False
    likely = labelled and not options.columns
    if square and size > 2:
        diagonal, symmetric = values.diagonal(), np.array_equal(values, values.T)
        sure = (symmetric and np.ptp(diagonal) == 0) or (size > 3 and not diagonal.any())
        if sure and not options.columns:
            return True
        sparse = np.sum(values == 0) >= size and (size > 3 or not options.columns)
        likely |= bool(sure or sparse or (size > 3 and made_up))
    if likely:
        raise InputError(
            f"{label} may be a matrix; set format=matrix if it is, or format=edgelist if each line"
            " is one edge"
        )
    return False


def read_matrix(table: TextTable, options: ReadOptions) -> Edges:
    """A blank is no edge. A matrix with one half blank is undirected."""
    label = table.label
    options.allow(f"the matrix {label}", "format", "header", "comments", "bipartite", "columns")
    grid = _grid_of(label, list(_rows(table)), options.header)
    values, (height, width) = grid.values, grid.values.shape
    remarks = [f"read a {height:,} by {width:,} matrix"]
    if grid.column_labels:
        remarks.append(f"took line {table.sample[0][0]} as its labels")
    if options.columns:
        remarks.append("ignored columns=, which is for edge lists")
    half = False
    if not options.bipartite:
        names, order = _nodes(label, grid, options)
        values = values[:, order]
        np.fill_diagonal(values, np.nan_to_num(values.diagonal(), posinf=0, neginf=0))
        if half := _is_half(values):
            values[~np.isfinite(values)] = 0
            remarks.append("took its one half for both")
    if gaps := int(np.isinf(values).sum()):
        if options.missing != "drop":
            raise InputError(f"{label} has missing values; set missing=drop to take them as 0")
        remarks.append(f"took the missing values as 0 ({gaps:,})")
    pairs = np.argwhere(np.isfinite(values) & (values != 0))
    weights = values[pairs[:, 0], pairs[:, 1]]
    if options.bipartite:
        sides = _named(label, grid.row_labels, height), _named(label, grid.column_labels, width)
        return both_sides(*sides, pairs, weights).noting(*remarks)
    return Edges(names, pairs, weights, not half, remarks)


def _rows(table: TextTable) -> Iterator[Row]:
    """The rows with their empty fields, which between tabs too are blanks."""
    tabs = {line.count("\t") for _, line in islice(table.lines(), SAMPLE)}
    aligned = len(tabs) == 1 and max(len(fields) for _, fields in table.sample) <= max(tabs) + 1
    aligned &= max(tabs) <= 1 + max(len(fields) for _, fields in table.sample)
    separator = table.separator or ("\t" if aligned else None)
    for number, line in table.lines():
        yield number, table.split(table.without_comment(line), separator, number)


def _are_words(labels: Sequence[str]) -> bool:
    return len(set(labels)) == len(labels) > 1 and not any(map(NUMBER.fullmatch, labels))


def _are_default(labels: Sequence[str]) -> bool:
    """Whether R or pandas made the labels up: V1, V2, ... or 0, 1, ..."""
    return bool(labels) and is_sequence([re.sub(r"^(V|X|Var)", "", label) for label in labels])


def _named(label: str, labels: Sequence[str], count: int) -> Sequence[Name]:
    names = distinct_names(labels) if labels else range(1, count + 1)
    if names is None:
        raise InputError(f"{label} has a label that is empty or repeated; give each node its own")
    return names


def _nodes(label: str, grid: Grid, options: ReadOptions) -> tuple[Sequence[Name], Sequence[int]]:
    """The nodes' names in the order of the rows, and each one's column."""
    rows, columns, (height, width) = grid.row_labels, grid.column_labels, grid.values.shape
    two_kinds = "set bipartite=true if its rows and its columns are two kinds of node"
    shared = set(rows) & set(columns)
    if height != width and _are_words(rows) and 2 * len(shared) > min(height, width):
        odd = min({*rows, *columns} - shared, default="")
        raise InputError(f"{label} has the label {odd!r} on one side only; a matrix is square")
    if height != width:
        if not rows and np.isnan(grid.values).any():
            raise InputError(
                f"{label} is a matrix with blanks and no labels; write 0 in each blank"
            )
        raise InputError(
            f"{label} is a {height:,} by {width:,} matrix, but an adjacency matrix is square;"
            f" {two_kinds}"
        )
    names = _named(label, rows or columns, height)
    # R spells the column of `Ann Lee` as `Ann.Lee`, and that of `7` as `X7`.
    for spelling in (str, letters, lambda word: re.sub(r"^x(?=\d)", "", letters(word))):
        index = {spelling(word): at for at, word in enumerate(columns)}
        if len(index) == width and index.keys() == set(map(spelling, rows)):
            return names, [index[spelling(word)] for word in rows]
    made_up = _are_default(columns) or _are_default(rows)
    if rows and columns and not made_up and options.bipartite is None:
        raise InputError(
            f"{label} has different labels on its rows and its columns; {two_kinds}, or"
            " bipartite=false if they are the same nodes in the same order"
        )
    if _are_default(rows) and columns and not _are_default(columns):
        names = _named(label, columns, width)
    return names, range(width)


def _is_half(values: np.ndarray) -> bool:
    """Whether all on one side of the diagonal is blank or missing, and nothing on the other."""
    given, above = np.isfinite(values), ~np.tri(len(values), dtype=bool)
    sides = given[above], given.T[above]
    return any(one.all() and not other.any() for one, other in (sides, sides[::-1]))


# A table as a grid of numbers: its labels, its blanks, and its half if it is a triangle.


def _grid_of(label: str, rows: Sequence[Row], header: bool | None) -> Grid:
    """The grid of rows that still have their empty fields."""
    first, body = _trimmed(rows[0][1]), [fields for _, fields in rows[1:]]
    top = _has_column_labels(first, body) if header is None else header
    rows = rows[top:]
    if not rows:
        raise InputError(f"{label} holds a header but no edges")
    heads = [fields[0] for _, fields in rows]
    widest = max(len(_trimmed(fields)) for _, fields in rows)
    left = _has_row_labels([fields for _, fields in rows], first if top else [], widest)
    has_corner = left and widest <= len(first) and set(first) != set(heads)
    columns = first[has_corner:] if top else []
    width = len(columns) or max(widest - left, min(len(rows), len(rows[0][1]) - left))
    steps = set(np.diff([len(fields) for _, fields in rows]))
    slope = int(steps.pop()) if len(rows) > 2 and steps in ({1}, {-1}) else 0
    width = len(rows) if slope and not top else width
    values = _values(label, rows, int(left), width, slope)
    if slope and not (top or left) and np.nan_to_num(values.diagonal()).any():
        raise InputError(f"{label} is a triangle; give it a diagonal of zeros, or label its rows")
    return Grid(heads if left else [], columns, values)


def _values(label: str, rows: Sequence[Row], left: int, width: int, slope: int) -> Floats:
    """The rows of a lower triangle grow, with `slope` 1, and those of an upper one shrink."""
    values = np.full((len(rows), width), np.nan)
    for at, (number, fields) in enumerate(rows):
        cells = fields[left:]
        start = width - len(cells) if slope < 0 else 0
        if start < 0 or any(cells[width:]) or (len(cells) < width and not slope):
            raise bad_row(label, number, fields, f"the matrix has {width} columns")
        for column, cell in enumerate(cells[:width], start):
            if cell == "0":
                values[at, column] = 0
            elif cell not in _BLANK and not (column == at and _is_word(cell)):
                if _is_word(cell):
                    raise bad_row(label, number, fields, f"{cell!r} is no number")
                values[at, column] = math.inf if math.isnan(value := value_of(cell)) else value
    return values


def _trimmed(fields: list[str]) -> list[str]:
    return fields[: max((at for at, field in enumerate(fields, 1) if field), default=0)]


def _is_word(cell: str) -> bool:
    return math.isnan(value_of(cell)) and not (cell in MISSING or SPREADSHEET_ERROR.match(cell))


def _are_distinct(cells: Sequence[str]) -> bool:
    return all(cells) and len(set(cells)) == len(cells)


def _has_column_labels(first: Sequence[str], body: Sequence[Sequence[str]]) -> bool:
    """Whether the first row holds labels.

    Words are labels. Numbers are if the corner is empty, if they repeat the rows' labels, or if the
    rest looks like an adjacency matrix without them.
    """
    if any(map(_is_word, first[1:])):
        return True
    if len(first) < 3 or not body or not _are_distinct(first[1:]):
        return False
    heads = [fields[0] for fields in body]
    if not first[0]:
        return _are_distinct(heads)
    if list(first[1:]) == heads:  # as it also is in a symmetric matrix without labels
        return _is_word(first[0]) or (len(first) > 3 and _is_binary(body, 1, 3))
    if list(first) == heads or (len(body) == len(first) and is_sequence(first)):
        return True
    return _are_distinct(first) and (_is_binary(body, 1, 2) or _is_hollow(body, 0))


def _has_row_labels(rows: Sequence[Sequence[str]], top: Sequence[str], widest: int) -> bool:
    heads = [fields[0] for fields in rows]
    if any(map(_is_word, heads[1:] or heads)):
        return True
    if not _are_distinct(heads):
        return False
    if top and (not top[0] or widest > len(top) or list(top[1:]) == heads):
        return True
    numbered = is_sequence(heads) and widest != len(heads)
    return len(heads) > 2 and (numbered or _is_binary(rows, 1, 3) or _is_hollow(rows, 1))


def _is_binary(rows: Sequence[Sequence[str]], start: int, least: int) -> bool:
    """Whether the columns from `start` on, at `least` so many, hold only 0 and 1."""
    cells = (cell for fields in rows for cell in set(fields[start:]) if cell)
    return len(rows[0]) - start >= least and all(value_of(cell) in (0, 1) for cell in cells)


def _is_hollow(rows: Sequence[Sequence[str]], start: int) -> bool:
    """Whether the columns from `start` on are a square with zeros on its diagonal."""
    return len(rows) > 2 and all(
        len(fields) == start + len(rows) and value_of(fields[start + at]) == 0
        for at, fields in enumerate(rows)
    )

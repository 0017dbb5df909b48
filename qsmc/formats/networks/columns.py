"""Which columns of an edge list hold the nodes, the weights and the directions."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

from qsmc.errors import InputError, unknown
from qsmc.formats.networks.edges import Remark, UnusedNumbers
from qsmc.formats.networks.options import ReadOptions
from qsmc.formats.networks.rows import (
    MISSING,
    Row,
    bad_row,
    is_count,
    is_sequence,
    letters,
    shown,
    titled_ends,
    value_of,
)
from qsmc.models.graphs.nodes import NUMBER

_WEIGHT_TITLE = re.compile(r"w|.*weights?|value|strength|count|rate|duration")
_FLAG_TITLE = re.compile(
    r"|v?\d+|[xyz]|(is|has|are)?(edge|link|tie|connect|adj|contact|interact|friend|neighbo|present"
    r"|presence|exist|flag|label|observed|active|freq).*"
)
_NO_WEIGHT_TITLE = re.compile(r"t|time|timestamp|date|day|year|index|key|(edge)?id|(unnamed)?\d*")
_MOST_COMPARED = 12


@dataclass(frozen=True)
class ColumnRoles:
    """Which fields of a row hold what, counted from 0."""

    titles: Sequence[str]
    """One for each column, empty where it has none."""
    ends: tuple[int, int]
    weight: int | None
    direction: int | None
    flags: Sequence[int]
    """Unused columns that may say, by 0 and 1, which pairs are edges."""
    remarks: Sequence[Remark]


def column_roles(
    label: str, titles: Sequence[str], sample: Sequence[Row], options: ReadOptions
) -> ColumnRoles:
    """The roles that the options and the titles give, or a question."""
    number, fields = sample[0]
    if len(titles) == len(fields) - 1 > 1 and is_sequence([row[0] for _, row in sample]):
        titles = ["", *titles]  # R gives its column of row numbers no title
    width = max(len(titles), len(fields))
    if width < 2 or (len(fields) < 2 and not titles):
        raise bad_row(label, number, fields, "an edge needs two nodes (a comment starts with #)")
    fitting = len(titles) == width
    titles = [*titles, *[""] * (width - len(titles))]
    cells = [[row[at] for _, row in sample if at < len(row)] for at in range(width)]
    weight = _chosen_weight(label, titles, options.weight)
    free = [at for at in range(width) if at != weight]
    if options.columns:
        if max(options.columns) > width:
            raise bad_row(label, number, fields, f"there is no column {max(options.columns)}")
        ends = options.columns[0] - 1, options.columns[1] - 1
    elif width > 2 and fitting and (titled := titled_ends(titles)):
        ends = titled
    elif len(free) <= 2:
        ends = (free[0], free[1]) if len(free) == 2 else (0, 1)
    elif len(free) == 3 and fitting and not titles[0] and is_sequence(cells[0]):
        ends = free[1], free[2]
    else:
        raise InputError(
            f"{label} has {width} columns (line {number} is {shown(fields)}); {_advice(cells)}"
        )
    if weight in ends:
        raise InputError(f"{label}: weight={options.weight} is a column that holds nodes")
    others = {at: letters(titles[at]) for at in free if at not in ends}
    if options.weight is None:
        weight = next((at for at in others if _WEIGHT_TITLE.fullmatch(others[at])), None)
    direction = next((at for at in others if others[at] in ("type", "directed")), None)
    unused = [] if options.weight else [at for at in others if at not in (weight, direction)]
    flags = [at for at in unused if _holds_flags(cells[at]) and (at or not is_sequence(cells[0]))]
    remarks = _remarks(cells, ends, [at for at in unused if at not in flags])
    if weight is None and not options.flatten:
        numeric = [at for at in unused if at not in flags and all(map(NUMBER.fullmatch, cells[at]))]
        remarks += [UnusedNumbers(titles[at]) for at in numeric if may_be_a_weight(titles[at])][:1]
    return ColumnRoles(titles, ends, weight, direction, flags, remarks)


def may_be_a_weight(title: str) -> bool:
    """Whether numbers under this title are not plainly times or identifiers."""
    return bool(title) and not _NO_WEIGHT_TITLE.fullmatch(letters(title))


def check_flags(label: str, roles: ColumnRoles, column: int, cells: set[str]) -> list[str]:
    """Ask, or remark, if all the `cells` of an unused column show that it has 0 and 1 only."""
    values = {value_of(cell) for cell in cells if cell not in MISSING}
    if 0 not in values:
        return []
    if values == {0, 1} and _FLAG_TITLE.fullmatch(letters(roles.titles[column])):
        raise InputError(f"{label}: {_flag_advice(column, '')}")
    return [_zeros_remark(column)]


def _chosen_weight(label: str, titles: Sequence[str], weight: str | None) -> int | None:
    if weight is None or weight == "none":
        return None
    if is_count(weight):
        if not 0 < int(weight) <= len(titles):
            raise InputError(f"{label} has {len(titles)} columns, so weight cannot be {weight}")
        return int(weight) - 1
    for spelling in (str, letters):
        if spelling(weight) in (spelt := list(map(spelling, titles))) and spelling(weight):
            return spelt.index(spelling(weight))
    if not any(titles):
        raise InputError(f"{label} has no titles, so weight must be a column's number")
    raise unknown("column", weight, filter(None, titles))


def _holds_flags(cells: Sequence[str]) -> bool:
    values = {value_of(cell) for cell in cells if cell not in MISSING}
    return bool(values) and values <= {0, 1}


def _likely_ends(cells: Sequence[Sequence[str]]) -> tuple[int, int] | None:
    """The two columns that share names, if no other two come near."""
    names = {
        at: set(column)
        for at, column in enumerate(cells[:_MOST_COMPARED])
        if not _holds_flags(column)
        and not any(value_of(cell) % 1 > 0 for cell in column)
        and (len(set(column)) > 1 or at < 2)
    }
    shared = {(a, b): len(names[a] & names[b]) for a, b in combinations(names, 2)}
    if not shared:
        return None
    best, *rest = sorted(shared, key=shared.__getitem__, reverse=True)
    if rest and (not shared[best] or shared[best] < 3 * shared[rest[0]]):
        return None
    return best


def _advice(cells: Sequence[Sequence[str]]) -> str:
    """What settles the columns. It names a pair only where the content points to it."""
    ends = _likely_ends(cells)
    pair = f"columns={ends[0] + 1},{ends[1] + 1}" if ends else "columns=A,B"
    numeric = [
        at
        for at, column in enumerate(cells)
        if at > (ends or (0, 1))[1] and not any(math.isnan(value_of(cell)) for cell in column)
    ]
    flags = [at for at in numeric if _holds_flags(cells[at]) and 0 in map(value_of, cells[at])]
    if flags and len(cells) == 3:
        return _flag_advice(flags[0], "columns=1,2 ")
    advice = f"say which two hold the nodes, counted from 1, as in {pair}"
    if numeric:
        at = (flags or numeric)[0] + 1
        advice += f", and add weight={at} if column {at} holds weights or says which are edges"
    if len(set(cells[0])) == len(cells[0]) > 1 and not flags:
        advice += "; or, if each row is a node and its neighbours, set format=adjlist"
    if len(numeric) == len(cells) - 2 and (len(cells) > 3 or len(cells[0]) == 3):
        advice += "; or, for a matrix, format=matrix"
    return advice


def _flag_advice(column: int, columns: str) -> str:
    return (
        f"column {column + 1} holds only 0 and 1; set weight={column + 1} if it says which pairs"
        f" are edges, or {columns}weight=none if every row is an edge"
    )


def _zeros_remark(column: int) -> str:
    return f"kept the rows with 0 in column {column + 1} (or set weight={column + 1})"


def _remarks(
    cells: Sequence[Sequence[str]], ends: tuple[int, int], unused: Sequence[int]
) -> list[Remark]:
    if len(cells) == 2:
        return []
    used = f"used columns {ends[0] + 1} and {ends[1] + 1}"
    likely = _likely_ends(cells)
    if likely and set(likely) != set(ends) and not set(cells[ends[0]]) & set(cells[ends[1]]):
        used += f", though {likely[0] + 1} and {likely[1] + 1} look more like nodes"
    for at in unused:
        if at > max(ends) and all(map(NUMBER.fullmatch, cells[at])) and 0 in map(float, cells[at]):
            return [used, _zeros_remark(at)]
    return [used]

"""Plain tables, which may be edge lists, adjacency lists or matrices."""

import re
import unicodedata
from array import array
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import count, islice

import numpy as np

from qsmc.errors import InputError
from qsmc.formats.networks.columns import ColumnRoles, check_flags, column_roles
from qsmc.formats.networks.edges import Edges, check_one_kind, named, split_sides, without_rows
from qsmc.formats.networks.graph_files import from_networkx, reading
from qsmc.formats.networks.matrices import is_matrix, read_matrix
from qsmc.formats.networks.options import ReadOptions
from qsmc.formats.networks.rows import (
    SAMPLE,
    Row,
    TextTable,
    bad_row,
    captions,
    commented_titles,
    is_count,
    is_default_header,
    is_header,
    konect_kind,
    numbered_lines,
    refuse_caption,
    shown,
    skipped_lines,
    titled_ends,
    value_of,
)
from qsmc.models.graphs.nodes import NUMBER
from qsmc.models.graphs.structure import check_size, counted

_ATTRIBUTES = re.compile(r"([ \t,;|])(\"?)\{(?:'.*)?\}\2[ \t]*$", re.MULTILINE)
_INVISIBLE = re.compile("[\u200b\u2060\ufeff]")


def read_table(label: str, text: str, options: ReadOptions) -> Edges:
    """The edges in `text`. What the user's options say overrules what it seems to be."""
    if not text.isascii():  # names that look the same are the same
        text = _INVISIBLE.sub("", unicodedata.normalize("NFC", text)).replace("\xa0", " ")
    titles: list[str] = []
    if has_attributes := "{" in text[:65536] and bool(_ATTRIBUTES.search(text)):
        text, titles = _without_attributes(text, options.weight)
    table = TextTable(label, text, marked_names=options.comments is False)
    remarks = []
    if options.comments is None and _has_marked_names(table):
        table = TextTable(label, text, marked_names=True)
        remarks.append("took # and % as parts of names")
    if not table.sample:
        raise InputError(f"{label} holds no edges")
    if has_attributes:
        if _by_networkx(table):
            raise InputError(f"{label} is a multiline adjacency list; save it as an edge list")
        for number, fields in table.sample:
            if len(fields) > 2 + bool(titles) and not table.separator:
                reason = "an edge has two names; write names that hold spaces with delimiter=','"
                raise bad_row(label, number, fields, reason)
        options = replace(options, format=options.format or "edgelist")
    return _read(table, options, titles).noting(*remarks, *skipped_lines(table.skipped))


def _read(table: TextTable, options: ReadOptions, titles: list[str]) -> Edges:
    kind = options.format
    if not (kind or options.header):
        refuse_caption(table)
    if kind == "matrix" or (not kind and is_matrix(table, options)):
        return read_matrix(table, options)
    nodes = _stated_nodes(table) if options.header is not False else None
    if options.header is None and not (nodes or kind):
        _refuse_wrong_counts(table)
    if kind == "adjlist" or (not (kind or nodes) and _is_adjacency_list(table, options)):
        return _read_adjacency_list(table, options)
    return _read_edge_list(table, options, nodes, titles)


def _without_attributes(text: str, weight: str | None) -> tuple[str, list[str]]:
    """networkx ends each line with a dict. Only the weight stays, as a column with its titles."""
    name = "weight" if weight in (None, "3") else str(weight)
    if f"'{name}':" not in text:
        return _ATTRIBUTES.sub("", text), []
    entry = re.compile(rf"'{re.escape(name)}': (?:np\.\w+\()?([^,}})]+)")

    def column(attributes: re.Match[str]) -> str:
        found = entry.search(attributes[0])
        return attributes[1] + (found[1].strip("'") if found else "1")

    return _ATTRIBUTES.sub(column, text), ["source", "target", name]


# Edge lists as people and programs write them: a table in which two columns name the ends.


_SAYS_DIRECTED = re.compile(r"(directed|asym)\b(?!\W*(false|no|0)\b)", re.IGNORECASE)
_SAYS_UNDIRECTED = re.compile(r"(undirected|sym|bip)\b", re.IGNORECASE)
_MOST_FLAG_SPELLINGS = 100


def _read_edge_list(
    table: TextTable, options: ReadOptions, nodes: int | None, given_titles: Sequence[str]
) -> Edges:
    """The edges of a table. `nodes` is what its first line may count, by `_stated_nodes`."""
    label, skip = table.label, captions(table.sample) if options.header is not False else 0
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
        titles = commented_titles(table, len(sample[0][1]))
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
    if options.bipartite or (options.bipartite is None and konect_kind(table) == "bip"):
        edges = split_sides(edges)
    elif header and nodes:
        edges = _with_isolated_nodes(label, edges, nodes)
    elif options.bipartite is None:
        edges = check_one_kind(label, edges, list(filter(None, titles)), table.preamble)
    return _compare_with_comments(table, edges, rows)


def _has_header(
    table: TextTable, sample: Sequence[Row], options: ReadOptions, nodes: int | None
) -> bool | None:
    if options.header is not None:
        return options.header
    if not nodes:
        return is_header(sample, options.columns)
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
    if is_default_header(fields) and not (spaced or table.preamble):
        return edges.noting(
            f"took line {number} as an edge (if it is pandas' default header, set header=true)"
        )
    return edges


# Adjacency lists, in which a line holds a node and then its neighbours, through networkx.


_COLON = re.compile(r"\s*([^:,;|\t\"]+?)\s*:(?:\s+([^:]*))?")


def _is_adjacency_list(table: TextTable, options: ReadOptions) -> bool:
    """Whether the table says that it is one. If it only looks like one, ask."""
    rows = [fields for _, fields in table.sample[bool(options.header) :] or table.sample]
    one_line_each = len({fields[0] for fields in rows}) == len(rows)
    if not options.columns and (_has_colons(table) or (_by_networkx(table) and one_line_each)):
        return True
    widths = set(map(len, rows))
    if widths in ({1}, {2}) or titled_ends(rows[0]) or options.weight:
        return False
    _refuse_metis(table)
    if not one_line_each or (not options.header and is_header(table.sample, options.columns)):
        return False
    if _further_fields_are_nodes(rows) if len(widths) > 1 else _are_mutual(rows):
        number, fields = next(row for row in table.sample if len(row[1]) != 2)
        reason = (
            "an edge has two nodes; set format=adjlist if each line is a node and its neighbours,"
            " or format=edgelist if each line is one edge"
        )
        raise bad_row(table.label, number, fields, reason)
    return False


def _by_networkx(table: TextTable) -> bool:
    """networkx opens its adjacency lists, and no other file, with the time."""
    return any(line.startswith("GMT ") for line in table.preamble)


def _further_fields_are_nodes(rows: list[list[str]]) -> bool:
    """Whether rows of unequal length look like lists of neighbours, and not like edges with data.

    The fields after the second must be nodes. If there are none, the rows of one field must be.
    """
    if any(len(set(fields[1:])) < len(fields) - 1 for fields in rows):
        return False
    if further := [field for fields in rows for field in fields[2:]]:
        names = {field for fields in rows for field in fields[:2]}
        return all(map(is_count, [*names, *further])) or not names.isdisjoint(further)
    return {fields[0] for fields in rows if not fields[1:]} <= {end for _, *e in rows for end in e}


def _are_mutual(rows: list[list[str]]) -> bool:
    """Whether rows of one length list each other, as those of a regular graph do."""
    lists = {head: ends for head, *ends in rows}
    mutual = [head in lists[end] for head, ends in lists.items() for end in ends if end in lists]
    enough = len(rows) / 10 if len(rows) == SAMPLE else sum(map(len, lists.values()))
    return len(mutual) >= enough and all(mutual) and all(len(set(r)) == len(r) for r in rows)


def _read_adjacency_list(table: TextTable, options: ReadOptions) -> Edges:
    """An edge may be listed at one end or at both. A mixture of the two is a directed graph."""
    label = table.label
    options.allow(f"the adjacency list {label}", "format", "header", "comments")
    _refuse_metis(table)
    rows = list(_adjacency_rows(table))
    remarks = ["read an adjacency list"]
    if options.header:
        remarks.append(f"took line {rows.pop(0)[0]} as a header")
    elif options.header is None and _opens_with_header(rows):
        reason = "may be titles or counts; set header=true if it is, or header=false"
        raise bad_row(label, *rows[0], reason)
    for number, fields in rows:
        if any(value_of(f) % 1 > 0 or re.fullmatch(r"\w+[:=][\d.]+", f) for f in fields[1:]):
            raise bad_row(label, number, fields, "an adjacency list has no weights; list the edges")
    if not rows:
        raise InputError(f"{label} holds a header but no edges")
    with reading(label, "an adjacency list") as networkx:
        lines = ("\n".join(filter(None, fields)) for _, fields in rows)
        graph = networkx.parse_adjlist(lines, "\0", "\n", networkx.MultiDiGraph)
    mutual = options.directed or any(a != b and graph.has_edge(b, a) for a, b in graph.edges())
    edges = replace(from_networkx(label, graph, options), names=list(graph), directed=mutual)
    return named(label, edges.noting(*remarks), options.missing)


def _has_colons(table: TextTable) -> bool:
    """Whether the lines are as in `1: 2 3`."""
    found = [_COLON.fullmatch(line.rstrip()) for _, line in islice(table.lines(), SAMPLE)]
    return len({each[1] for each in found if each}) == len(found)


def _adjacency_rows(table: TextTable) -> Iterator[Row]:
    if not _has_colons(table):
        yield from table.rows()
        return
    commas = "," in table.text[table.text.rfind("\n#") + 1 :].partition(":")[2]
    for number, line in table.lines():
        if not (found := _COLON.fullmatch(table.without_comment(line).rstrip())):
            raise bad_row(table.label, number, [line], "the lines before it are as in `1: 2 3`")
        neighbours = table.split((found[2] or "").strip("[]{}, "), "," if commas else None, number)
        yield number, [found[1], *(name.strip("'") for name in neighbours)]


def _opens_with_header(rows: list[Row]) -> bool:
    """Titles name nodes that occur nowhere else. Counts give a node a second line."""
    first, *rest = (fields for _, fields in rows)
    words = {field for fields in rest for field in fields}
    if all(map(NUMBER.fullmatch, first)):
        heads = [fields[0] for fields in rest]
        repeated = first[0] in heads and len(set(heads)) == len(heads)
        return len(first) <= 2 and (repeated or (first[0] == str(len(rest)) and heads[:1] == ["0"]))
    return bool(words) and len(first) > 1 and words.isdisjoint(first)


def _refuse_metis(table: TextTable) -> None:
    """METIS leaves out each line's own node, so it would be misread as an adjacency list."""
    first = table.sample[0][1]
    ragged = len({len(fields) for _, fields in table.sample}) > 1
    if not (ragged and re.fullmatch(r"\d{1,18} \d{1,18}( [01]{1,3})?", " ".join(first))):
        return
    nodes, edges = map(int, first[:2])
    if not len(table.sample) - 1 <= nodes <= table.text.count("\n"):
        return
    lengths = [len(fields) for _, fields in islice(table.rows(), 1, nodes + 2)]
    entries = [
        (2 * edges, 4 * edges)[weighted] + extra for weighted in (0, 1) for extra in (0, nodes)
    ]
    if len(lengths) <= nodes and sum(lengths) in entries[: 4 if first[2:] else 1] and edges > 2:
        raise InputError(f"{table.label} is in the METIS format; save it as an edge list")


# The numbers of nodes and edges that a file states, in its first line or in a comment.


def _stated_nodes(table: TextTable) -> int | None:
    """The number of nodes in the first line, if that holds counts that the other lines bear out.

    The forms are `NODES EDGES`, `EDGES NODES`, `NODES NODES EDGES`, and either count alone.
    """
    first, *rest = (fields for _, fields in table.sample)
    if not (rest and len(first) <= 3 and all(map(is_count, first))):
        return None
    if len({len(fields) for fields in rest}) > 1 or len(rest[0]) < 2:
        return None
    *sizes, last = map(int, first)
    if len(set(sizes)) > 1:
        return None
    like_an_edge = len(first) == len(rest[0])
    if like_an_edge and not any(_near_length(table, edges) for edges in (sizes[0], last)):
        return None
    words: set[str] = set()
    rows = balance = 0
    for _, fields in islice(table.rows(), 1, None):
        rows += 1
        words.update(ends := tuple(fields[:2]))
        balance += hash(ends) - hash(ends[::-1])  # 0 if every edge is listed both ways
    readings = [(sizes[0], last)] if sizes else [(last, rows), (len(words), last)]
    if len(sizes) == 1 and sizes[0] > last == len(words):
        readings.append((last, sizes[0]))
    for nodes, edges in readings:
        all_named = len(words) == nodes and (not like_an_edge or words.isdisjoint(first))
        listed = rows == edges or (rows == 2 * edges and not balance)
        if listed and (all_named or _numbered_within(words, nodes)):
            return nodes
    return None


def _refuse_wrong_counts(table: TextTable) -> None:
    """Refuse a first line `NODES NODES EDGES` above pairs that `_stated_nodes` did not accept."""
    (number, first), *rest = table.sample
    counts = len(first) == 3 and first[0] == first[1] and all(map(is_count, first))
    if counts and {len(fields) for _, fields in rest} == {2}:
        reason = "the edges do not fit these counts; if the file is whole, set header=true"
        raise bad_row(table.label, number, first, reason)


def _near_length(table: TextTable, edges: int) -> bool:
    """Whether the file has about as many lines as `edges`, or twice as many.

    This quick test spares an ordinary file a second pass.
    """
    text = table.text
    lines, slack = text.count("\n"), 100 + text.count("#") + text.count("%") + text.count("\n\n")
    return any(-1 <= lines - rows <= slack for rows in (edges, 2 * edges))


def _numbered_within(words: set[str], nodes: int) -> bool:
    return all(is_count(word) and int(word) <= nodes - ("0" in words) for word in words)


def _with_isolated_nodes(label: str, edges: Edges, nodes: int) -> Edges:
    """With the nodes that the count includes and no edge names."""
    if nodes <= len(edges.names):
        return edges
    check_size(label, nodes)
    present = set(edges.names)
    first = 0 if 0 in present else 1
    absent = [name for name in range(first, first + nodes) if name not in present]
    return replace(edges, names=[*edges.names, *absent])


def _compare_with_comments(table: TextTable, edges: Edges, rows: int) -> Edges:
    """A remark where SNAP's or KONECT's opening comments count other than what was read."""
    for line in table.preamble:
        if found := re.search(r"\bnodes: *(\d{1,18})\W+edges: *(\d{1,18})", line, re.IGNORECASE):
            nodes, stated = int(found[1]), int(found[2])
        elif konect_kind(table) and (found := re.fullmatch(r"(\d+) (\d+) (\d+)", line[:60])):
            stated, nodes, others = map(int, found.groups())
            nodes += others if konect_kind(table) == "bip" else 0
        else:
            continue
        if nodes != len(edges.names) or rows not in (stated, 2 * stated):
            remark = f"its comments count {nodes:,} nodes and {stated:,} edges, unlike its rows"
            return edges.noting(remark)
    return edges


# Whether a table's `#` and `%` start comments or belong to names, as in `#ai` and `Ward # 1`.


Verdict = tuple[str, int, str]
"""A verdict on one mark, which is `name`, `comment` or `doubt`; then its line's number and text."""

_MARKED = re.compile(r"[#%]\w")
_NUMBERING = re.compile(r"[#%]\s*(\w*\d\w*)?")


def _has_marked_names(table: TextTable) -> bool:
    """Whether `table`, which took every mark for a comment, thereby lost names. Asks if unsure."""
    below = [field for _, fields in table.sample[1:] for field in fields]
    last = max(table.text.rfind("#"), table.text.rfind("%"))
    if last < 0 or (below and all(map(NUMBER.fullmatch, below))):
        return False
    lines = islice(numbered_lines(table.text), table.text.count("\n", 0, last) + 1)
    marked = [(number, line) for number, line in lines if "#" in line or "%" in line]
    _refuse_spaced_marks(table, marked)
    starts = list(_rows_or_comments(table, marked))
    ends = [
        (number, line)
        for number, line in marked
        if table.separator and line.lstrip()[0] not in "#%" and table.without_comment(line) != line
    ]
    if not (starts or ends):
        return False
    known = Counter(field for _, fields in table.rows() for field in fields)
    verdicts = [*_at_start(table, starts, known), *_at_end(table, ends, known)]
    first = {verdict: f"line {n} ({shown([line])})" for verdict, n, line in reversed(verdicts)}
    if "comment" in first and len(first) > 1:
        raise InputError(
            f"{table.label}: the mark in {first['comment']} starts a comment, but that in"
            f" {first.get('name') or first['doubt']} may belong to a name; put such names in"
            " double quotes, and set comments=true"
        )
    if "doubt" in first:
        raise InputError(
            f"{table.label}: the mark in {first['doubt']} may start a comment or belong to a name;"
            " set comments=true if it is a comment, or comments=false"
        )
    return "name" in first


def _refuse_spaced_marks(table: TextTable, lines: list[tuple[int, str]]) -> None:
    """No parameter makes `# 1,Lobby` a row, so a name such as `# 1` needs quotes."""
    marks = {name[:2] for _, row in table.sample for name in row[:2]} & {"# ", "% "}
    for number, line in lines:
        if line.lstrip()[:2] in marks and table.separator and table.separator in line:
            reason = "it may be a comment or an edge; put such names in double quotes"
            raise bad_row(table.label, number, [line], reason)


def _rows_or_comments(table: TextTable, lines: list[tuple[int, str]]) -> Iterator[Row]:
    """The lines that open as a name such as `#ai` does, and that could be rows of the table."""
    marked = TextTable(table.label, table.text, marked_names=True)
    top, titles = table.sample[0] if table.sample else (0, [])
    widths = {len(fields) for _, fields in table.sample}
    for number, line in lines:
        if _MARKED.match(line.lstrip()) and line.count('"') % 2 == 0:
            fields = list(filter(None, marked.split(line, marked.separator, number)))
            above = number < top and (titled_ends(titles) or len(fields) not in widths)
            if len(fields) > 1 and not (above or titled_ends(fields)):
                yield number, fields


def _at_start(table: TextTable, rows: list[Row], known: Counter[str]) -> Iterator[Verdict]:
    """Verdicts on the lines that open with a mark. `known` counts the fields of the other rows."""
    widths = {len(fields) for _, fields in table.sample}
    has_tags = any(map(_MARKED.match, known))
    for number, (first, *rest) in rows:
        line = (table.separator or " ").join([first, *rest])
        if first in known or any(map(_MARKED.match, rest)) or (has_tags and rest[0] in known):
            yield "name", number, line
        elif len(rest) + 1 not in widths:
            continue
        elif first[1:] in known and not has_tags:
            yield "comment", number, line
        elif rest[0] in known or has_tags or (table.separator and number > table.sample[0][0]):
            yield "doubt", number, line


def _at_end(
    table: TextTable, lines: list[tuple[int, str]], known: Counter[str]
) -> Iterator[Verdict]:
    """Verdicts on the lines that a mark cuts short, as it cuts `Ward # 1` to the stem `Ward`.

    `known` counts the fields as they were read, with the cuts.
    """
    cuts = defaultdict(list)
    for number, line in lines:
        kept = table.split(head := table.without_comment(line), table.separator, number)
        whole = table.split(line, table.separator, number)
        if kept[-1] and not NUMBER.fullmatch(kept[-1]) and not head.endswith("\t"):
            cuts[kept[-1]].append((number, line, whole[len(kept) - 1]))
    for stem, found in cuts.items():
        stands_alone = known[stem] > len(found)
        merges = len({name for *_, name in found}) > 1
        for number, line, name in found:
            numbered = _NUMBERING.fullmatch(name.removeprefix(stem).strip())
            if name in known or (numbered and not stands_alone):
                yield "name", number, line
            else:
                doubt = numbered or (merges and not stands_alone)
                yield "doubt" if doubt else "comment", number, line

"""Plain tables, which may be edge lists, adjacency lists or matrices."""

import re
import unicodedata
from dataclasses import replace

from qsmc.errors import InputError
from qsmc.models.graphs.readers.adjlists import by_networkx, is_adjacency_list, read_adjacency_list
from qsmc.models.graphs.readers.comments import has_marked_names
from qsmc.models.graphs.readers.counts import refuse_wrong_counts, stated_nodes
from qsmc.models.graphs.readers.edgelists import read_edge_list
from qsmc.models.graphs.readers.edges import Edges
from qsmc.models.graphs.readers.headers import refuse_caption
from qsmc.models.graphs.readers.matrices import is_matrix, read_matrix
from qsmc.models.graphs.readers.options import ReadOptions
from qsmc.models.graphs.readers.rows import TextTable, bad_row, skipped_lines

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
    if options.comments is None and has_marked_names(table):
        table = TextTable(label, text, marked_names=True)
        remarks.append("took # and % as parts of names")
    if not table.sample:
        raise InputError(f"{label} holds no edges")
    if has_attributes:
        if by_networkx(table):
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
    nodes = stated_nodes(table) if options.header is not False else None
    if options.header is None and not (nodes or kind):
        refuse_wrong_counts(table)
    if kind == "adjlist" or (not (kind or nodes) and is_adjacency_list(table, options)):
        return read_adjacency_list(table, options)
    return read_edge_list(table, options, nodes, titles)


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

"""Pajek's networks and projects.

networkx's reader merges nodes that share a label and takes all that follows the first `*Arcs` for
arcs. So the file is cut into its sections here, and each goes to a reader alone.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qsmc.errors import quoted
from qsmc.formats.networks.edges import Edges
from qsmc.formats.networks.graph_files import labelled, reading
from qsmc.formats.networks.options import ReadOptions, choose
from qsmc.formats.networks.rows import node_names, skipped_lines, value_of
from qsmc.models.graphs.structure import check_size

_EDGE_SECTIONS = ("arcs", "edges", "arcslist", "edgeslist", "matrix")
_OTHER_SECTIONS = ("partition", "vector", "permutation", "cluster", "hierarchy")
_VERTEX = re.compile(r'(\S+)\s*(?:"([^"]*)"|(\S+))?')


@dataclass
class _Section:
    kind: str
    heading: str
    """What follows the keyword."""
    lines: list[str] = field(default_factory=list)


@dataclass
class _Graph:
    """One network of a project, or one relation of a network."""

    name: str
    vertices: _Section
    sections: list[_Section]


def read_pajek(label: str, text: str, options: ReadOptions) -> Edges:
    skipped: Counter[str] = Counter()
    with reading(label, "Pajek") as networkx:
        sections = _sections(text, skipped)
        if not (graphs := list(_graphs(sections))):
            raise ValueError("it has no *Vertices")
        at = choose(label, "graph", [graph.name for graph in graphs], options.graph)
        edges = _edges(label, graphs[at], networkx)
    used = sum(len(section.lines) for section in (graphs[at].vertices, *graphs[at].sections))
    skipped["unrelated line"] = sum(len(section.lines) for section in sections) - used
    chosen = [f"read graph {at + 1} of {len(graphs)}"] if len(graphs) > 1 else []
    return edges.noting(*chosen, *skipped_lines(skipped))


def _sections(text: str, skipped: Counter[str]) -> list[_Section]:
    sections: list[_Section] = []
    for line in map(str.strip, text.removesuffix("\n").split("\n")):
        if not line or line[0] in "%#":
            skipped["comment line" if line else "empty line"] += 1
        elif heading := re.match(r"\*(\w+)\s*(.*)", line):
            sections.append(_Section(heading[1].lower(), heading[2]))
            if sections[-1].kind not in ("network", "vertices", *_EDGE_SECTIONS, *_OTHER_SECTIONS):
                raise ValueError(f"the section {quoted(line)} is unknown")
        else:
            sections[-1].lines.append(line)
    return sections


def _graphs(sections: Sequence[_Section]) -> Iterator[_Graph]:
    networks: list[_Graph] = []
    for before, section in zip([_Section("", ""), *sections], sections, strict=False):
        if section.kind == "vertices" and before.kind not in _OTHER_SECTIONS:
            networks.append(_Graph(before.heading if before.kind == "network" else "", section, []))
        elif section.kind in _EDGE_SECTIONS and section.lines:
            if not networks:
                raise ValueError("its edges come before any *Vertices")
            networks[-1].sections.append(section)
    for network in networks:
        relations: dict[str, _Graph] = {}
        for section in network.sections:
            found = re.match(r':\s*(\d+)\s*"?([^"]*)', section.heading)
            key, name = (found[1], found[2]) if found else ("", network.name)
            relations.setdefault(key, _Graph(name, network.vertices, [])).sections.append(section)
        yield from relations.values() or [network]


def _edges(label: str, graph: _Graph, networkx: Any) -> Edges:
    """A two-mode network gives the size of its first side too. Vertices need not be listed."""
    if not (sizes := re.match(r"(\d+)\s*(\d*)", graph.vertices.heading)):
        raise ValueError("*Vertices needs the number of vertices")
    count, first_side = int(sizes[1]), int(sizes[2] or 0)
    check_size(label, count)
    found = [_VERTEX.findall(line)[0] for line in graph.vertices.lines]
    labels = {number: in_quotes or bare for number, in_quotes, bare in found}
    ids = list(labels) if len(labels) == count else [str(at + 1) for at in range(count)]
    index = {number: at for at, number in enumerate(ids)}
    if len(labels) < len(found) or labels.keys() - index.keys():
        raise ValueError(f"the vertices that it lists do not fit *Vertices {count}")
    pairs, weights, directed = [], [], []
    for section in graph.sections:
        one_way = section.kind.startswith(("arcs", "matrix")) and not first_side
        for *ends, weight in _section_edges(section, ids, first_side, networkx):
            if strangers := [end for end in ends if end not in index]:
                raise ValueError(f"an edge has {quoted(strangers[0])}, which is no vertex's number")
            pairs.append([index[end] for end in ends])
            weights.append(weight)
            directed.append(one_way)
    array = np.array(pairs, dtype=np.int64).reshape(-1, 2)
    edges = Edges(node_names(ids), array, np.array(weights), np.array(directed, dtype=bool))
    return labelled(edges, [labels.get(number) for number in ids]) if labels else edges


def _section_edges(section: _Section, ids: Sequence[str], first_side: int, networkx: Any) -> Any:
    """Each edge's two ids and its weight."""
    if section.kind == "matrix":
        rows, columns = ids[: first_side or None], ids[first_side:]
        values = np.array(" ".join(section.lines).split(), dtype=float)
        if len(values) != len(rows) * len(columns):
            raise ValueError(f"its *Matrix is not {len(rows)} by {len(columns)}")
        values = values.reshape(len(rows), len(columns))
        return [(rows[i], columns[j], values[i, j]) for i, j in np.argwhere(values)]
    if section.kind.endswith("list"):
        graph = networkx.parse_adjlist(section.lines, "%", create_using=networkx.MultiDiGraph)
    else:
        graph = networkx.parse_pajek(["*vertices 0", "*arcs", *map(_without_style, section.lines)])
    return graph.edges(data="weight", default=1.0)


def _without_style(line: str) -> str:
    """An edge's ends and weight. networkx would pass over half an edge or a weight of `0,5`."""
    fields = line.partition("%")[0].split()
    if len(fields) < 2:
        raise ValueError(f"the line {quoted(line)} is no edge")
    styled = len(fields) == 2 or fields[2][0] == "[" or (fields[2].isalpha() and fields[3:])
    return f"{fields[0]} {fields[1]} {1 if styled else value_of(fields[2])}"

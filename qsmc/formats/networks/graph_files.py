"""networkx graphs, and the files that describe a graph: GraphML, GEXF, GML, Pajek and DIMACS."""

import io
import re
import warnings
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any
from xml.etree.ElementTree import Element, SubElement, fromstring, tostring

import numpy as np

from qsmc.errors import InputError, quoted, unknown
from qsmc.formats.networks.columns import may_be_a_weight
from qsmc.formats.networks.edges import Edges, UnusedNumbers
from qsmc.formats.networks.options import ReadOptions, choose
from qsmc.formats.networks.rows import (
    bad_row,
    distinct_names,
    is_count,
    numbered_lines,
    skipped_lines,
    value_of,
)
from qsmc.models.graphs.nodes import node_names
from qsmc.models.graphs.structure import check_size, counted

_MALFORMED = (SyntaxError, ValueError, LookupError, TypeError, AttributeError, RecursionError)


@contextmanager
def reading(label: str, kind: str) -> Iterator[Any]:
    """networkx, with whatever its readers raise on a bad file turned into one line."""
    import networkx

    try:
        with warnings.catch_warnings(action="ignore"):
            yield networkx
    except InputError:
        raise
    except (*_MALFORMED, networkx.NetworkXException) as error:
        reason = " ".join(str(error).split())[:200]
        raise InputError(f"{label} cannot be read as {kind}: {reason}") from None


def weight_attribute(
    present: Iterable[Any], options: ReadOptions, usual: Sequence[str] = ("weight",)
) -> str | None:
    """Which of the edges' attributes is their weight: the user's choice, or else the usual one."""
    names = sorted({name for name in present if isinstance(name, str)}, reverse=True)
    if options.weight == "none":
        return None
    if options.weight and options.weight not in names:
        raise unknown("edge attribute", options.weight, names)
    return options.weight or next((n for word in usual for n in names if n.lower() == word), None)


def from_networkx(
    label: str, graph: Any, options: ReadOptions, usual: Sequence[str] = ("weight",)
) -> Edges:
    """The edges of any kind of networkx graph. One without the weight attribute has weight 1."""
    index = {node: number for number, node in enumerate(graph)}
    names = node_names([str(node) for node in index])
    if len(set(names)) < len(names):  # nodes such as 1 and "1" are distinct here
        names = [repr(node) for node in index]
    edges = list(graph.edges(data=True))
    pairs = np.array([(index[a], index[b]) for a, b, _ in edges], dtype=np.int64).reshape(-1, 2)
    name = weight_attribute((key for *_, data in edges for key in data), options, usual)
    weights = np.array([value_of(data.get(name, 1)) for *_, data in edges]) if name else None
    remarks = [] if name or not edges else unused_attribute(edges[0][2], options)
    return Edges(names, pairs, weights, graph.is_directed(), remarks, name)


def unused_attribute(attributes: Mapping[Any, Any], options: ReadOptions) -> list[UnusedNumbers]:
    """The remark for a number on an edge that has no weight, unless weights were declined."""
    if options.weight or options.flatten:
        return []
    numeric = [str(name) for name, value in attributes.items() if isinstance(value, Real)]
    return [UnusedNumbers(name) for name in numeric if may_be_a_weight(name)][:1]


def _labelled(edges: Edges, labels: Sequence[Any]) -> Edges:
    """With the nodes named by their labels, unless some lack one or share one."""
    if names := distinct_names(labels):
        return replace(edges, names=names)
    if any(labels):
        return edges.noting("named the nodes by their ids, since not each has a label of its own")
    return edges


_EXPANDING = re.compile(r"""<!ATTLIST|<!ENTITY(?!\s+\S+\s+("[^"&%]{0,100}"|'[^'&%]{0,100}'))""")


def _parse_xml(label: str, text: str) -> Element:
    """The document without its namespaces, which differ among versions and programs."""
    if "<!DOCTYPE" in text and _EXPANDING.search(text):
        raise InputError(
            f"{label} declares XML entities or defaults that could expand past the size limit;"
            " write them out, and remove the DOCTYPE"
        )
    root = fromstring(text.strip())
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def _check_ids(label: str, nodes: Sequence[Element], edges: Sequence[Element]) -> list[str]:
    """Remarks on the nodes that networkx would merge or make up."""
    ids = {node.get("id") for node in nodes}
    ends = {edge.get(end) for edge in edges for end in ("source", "target")}
    if None in ids or None in ends:
        raise InputError(f"{label} has a node without an id, or an edge without its two ends")
    remarks = []
    if len(ids) < len(nodes):
        remarks.append(f"merged {counted(len(nodes) - len(ids), 'node')} whose id came before")
    if extra := sorted(map(str, ends - ids)):
        count = counted(len(extra), "node")
        remarks.append(f"added {count} that only an edge names, such as {quoted(extra[0])}")
    return remarks


# GraphML. By itself networkx drops nested graphs, further graphs and default weights, and refuses
# mixed directions. So it is handed one flat graph that has nothing but nodes, edges and weights.


def read_graphml(label: str, text: str, options: ReadOptions) -> Edges:
    """A nested graph's nodes and edges join the rest, and the node that holds it stays a node."""
    with reading(label, "GraphML") as networkx:
        root = _parse_xml(label, text)
        if not (graphs := root.findall("graph")):
            raise ValueError("it holds no graph")
        at = choose(label, "graph", [graph.get("id", "") for graph in graphs], options.graph)
        remarks = _check_graphml(label, graphs[at])
        keys = [key for key in root.findall("key") if key.get("for", "all") in ("edge", "all")]
        name = weight_attribute(map(_key_name, keys), options)
        flat = _flattened(graphs[at], [key for key in keys if name and _key_name(key) == name])
        graph = networkx.parse_graphml(tostring(flat, "unicode"), force_multigraph=True)
    if len(graphs) > 1:
        remarks.append(f"read graph {at + 1} of {len(graphs)}")
    edges = from_networkx(label, graph, ReadOptions())
    return replace(edges, remarks=remarks, weight_name=name)


def _key_name(key: Element) -> str | None:
    return key.get("attr.name", key.get("id"))


def _check_graphml(label: str, graph: Element) -> list[str]:
    for tag, what in (("hyperedge", "hyperedges"), ("locator", "a part in another file")):
        if graph.find(f".//{tag}") is not None:
            raise InputError(f"{label} has {what}, which these models cannot use")
    nodes = _children(graph, "node")
    remarks = _check_ids(label, nodes, _children(graph, "edge"))
    if nested := len(list(_nested_graphs(graph))) - 1:
        if len({node.get("id") for node in nodes}) < len(nodes):
            raise InputError(f"{label} has nested graphs that repeat a node's id; make ids unique")
        remarks.append(f"included {counted(nested, 'nested graph')}")
    return remarks


def _nested_graphs(graph: Element) -> Iterator[Element]:
    """A graph and those nested in it, but not what other programs keep inside `data`."""
    yield graph
    for inner in (*graph.iterfind("node/graph"), *graph.iterfind("edge/graph")):
        yield from _nested_graphs(inner)


def _children(graph: Element, tag: str) -> list[Element]:
    return [child for part in _nested_graphs(graph) for child in part.iterfind(tag)]


def _flattened(graph: Element, weight_keys: Sequence[Element]) -> Element:
    root = Element("graphml", xmlns="http://graphml.graphdrawing.org/xmlns")
    SubElement(root, "key", {"id": "w", "attr.name": "weight", "attr.type": "string"})
    edges = [
        (e, _is_directed(e, part)) for part in _nested_graphs(graph) for e in part.iterfind("edge")
    ]
    any_directed = any(directed for _, directed in edges)
    flat = SubElement(root, "graph", edgedefault="directed" if any_directed else "undirected")
    flat.extend([Element("node", id=node.attrib["id"]) for node in _children(graph, "node")])
    ids = {key.get("id") for key in weight_keys}
    defaults = [key.findtext("default", "").strip() for key in weight_keys]
    for edge, directed in edges:
        own = [
            (data.text or "").strip() for data in edge.iterfind("data") if data.get("key") in ids
        ]
        weight = next(filter(None, own + defaults), None)
        ends = edge.attrib["source"], edge.attrib["target"]
        for source, target in [ends, ends[::-1]] if any_directed and not directed else [ends]:
            copy = SubElement(flat, "edge", source=source, target=target)
            if weight:
                SubElement(copy, "data", key="w").text = weight
    return root


def _is_directed(edge: Element, graph: Element) -> bool:
    return edge.get("directed", graph.get("edgedefault")) in ("true", "1", "directed")


# GEXF. networkx knows only some versions, refuses mixed directions and drops default weights. So it
# is handed a plain graph of version 1.2 that has nothing but nodes, labels, edges and weights.


def read_gexf(label: str, text: str, options: ReadOptions) -> Edges:
    """Every node of a hierarchy is a node, and a dynamic graph has the edges of all its times."""
    with reading(label, "GEXF") as networkx:
        graphs = _parse_xml(label, text).findall("graph")
        if len(graphs) != 1:
            raise ValueError(f"it holds {len(graphs)} graphs, and the format allows one")
        (given,) = graphs
        remarks = _check_ids(label, list(given.iter("node")), list(given.iter("edge")))
        declared = given.findall("attributes[@class='edge']/attribute")
        name = weight_attribute(["weight", *(each.get("title") for each in declared)], options)
        keys = [each for each in declared if name in (t := each.get("title", ""), t.lower())]
        graph = networkx.read_gexf(io.BytesIO(tostring(_plain_gexf(given, name, keys))))
    if given.get("mode") == "dynamic":
        remarks.append("ignored the times")
    edges = replace(from_networkx(label, graph, ReadOptions()), remarks=remarks, weight_name=name)
    return _labelled(edges, [data.get("label") for data in graph.nodes.values()])


def _plain_gexf(given: Element, name: str | None, keys: Sequence[Element]) -> Element:
    default = given.get("defaultedgetype")
    directed = [edge.get("type", default) == "directed" for edge in given.iter("edge")]
    kinds = ("mutual", "directed") if any(directed) else ("undirected", "undirected")
    root = Element("gexf", xmlns="http://www.gexf.net/1.2draft", version="1.2")
    graph = SubElement(root, "graph", defaultedgetype=kinds[1])
    nodes, edges = SubElement(graph, "nodes"), SubElement(graph, "edges")
    for node in given.iter("node"):
        SubElement(nodes, "node", id=node.attrib["id"], label=node.get("label", ""))
    for edge, one_way in zip(given.iter("edge"), directed, strict=True):
        ends = {end: edge.attrib[end] for end in ("source", "target")}
        SubElement(
            edges, "edge", ends, type=kinds[one_way], weight=str(_gexf_weight(edge, name, keys))
        )
    return root


def _gexf_weight(edge: Element, name: str | None, keys: Sequence[Element]) -> float:
    """Of weights that change in time, the largest."""
    ids = {key.get("id") for key in keys} | ({name} if name == "weight" else set())
    values = [
        each.get("value")
        for each in edge.iter("attvalue")
        if each.get("for", each.get("id")) in ids
    ]
    own = [edge.get("weight")] if name == "weight" else []
    for found in (values, own, [key.findtext("default") for key in keys]):
        if any(found):
            return max(map(value_of, filter(None, found)), key=abs)
    return 1


_GML_TOKEN = re.compile(
    r'(?P<text>"[^"]*")|#.*|(?P<graph>\bgraph\s*\[)|\bmultigraph\s+\d'
    r"|(?<=\s)(?P<number>[+-]?(?:\d+[eE][+-]?\d+|nan|NaN|inf|Inf))(?=[\s\]])|(?<=\s)(?P<key>_\w*)"
)


def read_gml(label: str, text: str, options: ReadOptions) -> Edges:
    """Classic data sets repeat edges and labels, and call a weight `value`."""
    with reading(label, "GML") as networkx:
        graph = networkx.parse_gml(_GML_TOKEN.sub(_for_networkx, text), label=None)
    edges = from_networkx(label, graph, options, usual=("weight", "value"))
    return _labelled(edges, [data.get("label", data.get("name")) for data in graph.nodes.values()])


def _for_networkx(token: re.Match[str]) -> str:
    """networkx wants a multigraph declared and text on one line, and splits `1e-05` in three."""
    if token["graph"]:
        return token[0] + " multigraph 1 "
    if token["number"]:
        return f'"{token[0]}"'
    if token["key"]:
        return "x" + token[0]
    return (token["text"] or "").replace("\n", " ")


def read_dimacs(label: str, text: str, options: ReadOptions) -> Edges:
    """`p edge NODES EDGES`, then a line `e I J` or, if directed, `a I J WEIGHT` for each edge.

    An edge's line may lack its letter.
    """
    skipped: Counter[str] = Counter()
    ends, weights, directed = array("I"), array("d"), array("b")
    nodes = stated = 0
    for number, line in numbered_lines(text):
        fields = line.split()
        kind = fields.pop(0).lower() if fields and not is_count(fields[0]) else ""
        if kind in ("c", "n") or not (kind or fields):
            skipped[{"c": "comment line", "n": "node line", "": "empty line"}[kind]] += 1
        elif kind == "p" and not nodes and len(fields) > 2 and all(map(is_count, fields[1:3])):
            nodes, stated = map(int, fields[1:3])
            check_size(label, nodes)
        else:
            pair = [int(end) - 1 for end in fields[:2] if is_count(end) and 0 < int(end) <= nodes]
            if kind not in ("e", "a", "") or len(pair) < 2 or len(fields) > 3:
                reason = f"a DIMACS edge joins two nodes from 1 to {nodes}"
                raise bad_row(label, number, [line], reason)
            ends.extend(pair)
            weights.append(value_of(fields[2]) if fields[2:] else 1)
            directed.append(kind == "a")
    if stated not in (len(weights), 2 * len(weights), len(weights) / 2):
        raise InputError(
            f"{label} declares {stated:,} edges but has {len(weights):,}; is it cut short?"
            " If not, correct its line `p`"
        )
    return Edges(
        range(1, nodes + 1),
        np.array(ends).reshape(-1, 2),
        np.array(weights),
        np.array(directed, dtype=bool),
        skipped_lines(skipped),
    )


# Pajek. networkx's reader merges nodes that share a label and takes all that follows the first
# `*Arcs` for arcs. So the file is cut into its sections here, and each goes to a reader alone.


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
        if not (graphs := list(_pajek_graphs(sections))):
            raise ValueError("it has no *Vertices")
        at = choose(label, "graph", [graph.name for graph in graphs], options.graph)
        edges = _pajek_edges(label, graphs[at], networkx)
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


def _pajek_graphs(sections: Sequence[_Section]) -> Iterator[_Graph]:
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


def _pajek_edges(label: str, graph: _Graph, networkx: Any) -> Edges:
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
    return _labelled(edges, [labels.get(number) for number in ids]) if labels else edges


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

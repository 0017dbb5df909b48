"""GraphML, through networkx.

By itself networkx drops nested graphs, further graphs and default weights, and refuses mixed
directions. So it is handed one flat graph that has nothing but nodes, edges and weights.
"""

import io
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from numbers import Real
from typing import Any
from xml.etree.ElementTree import Element, SubElement, fromstring, tostring

import numpy as np

from qsmc.errors import InputError, quoted, unknown
from qsmc.formats.networks.columns import may_be_a_weight
from qsmc.formats.networks.edges import Edges, unused_remark
from qsmc.formats.networks.options import ReadOptions, choose
from qsmc.formats.networks.rows import distinct_names, node_names, value_of
from qsmc.models.graphs.structure import counted

# networkx graphs, whether a user's own or the result of one of networkx's readers.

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


def unused_attribute(attributes: Mapping[Any, Any], options: ReadOptions) -> list[str]:
    """The remark for a number on an edge that has no weight, unless weights were declined."""
    if options.weight or options.flatten:
        return []
    numeric = [str(name) for name, value in attributes.items() if isinstance(value, Real)]
    return [unused_remark(name) for name in numeric if may_be_a_weight(name)][:1]


def labelled(edges: Edges, labels: Sequence[Any]) -> Edges:
    """With the nodes named by their labels, unless some lack one or share one."""
    if names := distinct_names(labels):
        return replace(edges, names=names)
    if any(labels):
        return edges.noting("named the nodes by their ids, since not each has a label of its own")
    return edges


# What GraphML and GEXF share: safe parsing, and the checks that networkx does not make.

_EXPANDING = re.compile(r"""<!ATTLIST|<!ENTITY(?!\s+\S+\s+("[^"&%]{0,100}"|'[^'&%]{0,100}'))""")


def parse_xml(label: str, text: str) -> Element:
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


def check_ids(label: str, nodes: Sequence[Element], edges: Sequence[Element]) -> list[str]:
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


# GEXF, through networkx.
#
# networkx knows only some versions, refuses mixed directions and drops default weights. So it is
# handed a plain graph of version 1.2 that has nothing but nodes, labels, edges and weights.


def read_gexf(label: str, text: str, options: ReadOptions) -> Edges:
    """Every node of a hierarchy is a node, and a dynamic graph has the edges of all its times."""
    with reading(label, "GEXF") as networkx:
        graphs = parse_xml(label, text).findall("graph")
        if len(graphs) != 1:
            raise ValueError(f"it holds {len(graphs)} graphs, and the format allows one")
        (given,) = graphs
        remarks = check_ids(label, list(given.iter("node")), list(given.iter("edge")))
        declared = given.findall("attributes[@class='edge']/attribute")
        name = weight_attribute(["weight", *(each.get("title") for each in declared)], options)
        keys = [each for each in declared if name in (t := each.get("title", ""), t.lower())]
        graph = networkx.read_gexf(io.BytesIO(tostring(_plain(given, name, keys))))
    if given.get("mode") == "dynamic":
        remarks.append("ignored the times")
    edges = replace(from_networkx(label, graph, ReadOptions()), remarks=remarks, weight_name=name)
    return labelled(edges, [data.get("label") for data in graph.nodes.values()])


def _plain(given: Element, name: str | None, keys: Sequence[Element]) -> Element:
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
        SubElement(edges, "edge", ends, type=kinds[one_way], weight=str(_weight(edge, name, keys)))
    return root


def _weight(edge: Element, name: str | None, keys: Sequence[Element]) -> float:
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


# GML, through networkx.

_TOKEN = re.compile(
    r'(?P<text>"[^"]*")|#.*|(?P<graph>\bgraph\s*\[)|\bmultigraph\s+\d'
    r"|(?<=\s)(?P<number>[+-]?(?:\d+[eE][+-]?\d+|nan|NaN|inf|Inf))(?=[\s\]])|(?<=\s)(?P<key>_\w*)"
)


def read_gml(label: str, text: str, options: ReadOptions) -> Edges:
    """Classic data sets repeat edges and labels, and call a weight `value`."""
    with reading(label, "GML") as networkx:
        graph = networkx.parse_gml(_TOKEN.sub(_for_networkx, text), label=None)
    edges = from_networkx(label, graph, options, usual=("weight", "value"))
    return labelled(edges, [data.get("label", data.get("name")) for data in graph.nodes.values()])


def _for_networkx(token: re.Match[str]) -> str:
    """networkx wants a multigraph declared and text on one line, and splits `1e-05` in three."""
    if token["graph"]:
        return token[0] + " multigraph 1 "
    if token["number"]:
        return f'"{token[0]}"'
    if token["key"]:
        return "x" + token[0]
    return (token["text"] or "").replace("\n", " ")


def read_graphml(label: str, text: str, options: ReadOptions) -> Edges:
    """A nested graph's nodes and edges join the rest, and the node that holds it stays a node."""
    with reading(label, "GraphML") as networkx:
        root = parse_xml(label, text)
        if not (graphs := root.findall("graph")):
            raise ValueError("it holds no graph")
        at = choose(label, "graph", [graph.get("id", "") for graph in graphs], options.graph)
        remarks = _checked(label, graphs[at])
        keys = [key for key in root.findall("key") if key.get("for", "all") in ("edge", "all")]
        name = weight_attribute(map(_name, keys), options)
        flat = _flattened(graphs[at], [key for key in keys if name and _name(key) == name])
        graph = networkx.parse_graphml(tostring(flat, "unicode"), force_multigraph=True)
    if len(graphs) > 1:
        remarks.append(f"read graph {at + 1} of {len(graphs)}")
    edges = from_networkx(label, graph, ReadOptions())
    return replace(edges, remarks=remarks, weight_name=name)


def _name(key: Element) -> str | None:
    return key.get("attr.name", key.get("id"))


def _checked(label: str, graph: Element) -> list[str]:
    for tag, what in (("hyperedge", "hyperedges"), ("locator", "a part in another file")):
        if graph.find(f".//{tag}") is not None:
            raise InputError(f"{label} has {what}, which these models cannot use")
    nodes = _children(graph, "node")
    remarks = check_ids(label, nodes, _children(graph, "edge"))
    if nested := len(list(_graphs(graph))) - 1:
        if len({node.get("id") for node in nodes}) < len(nodes):
            raise InputError(f"{label} has nested graphs that repeat a node's id; make ids unique")
        remarks.append(f"included {counted(nested, 'nested graph')}")
    return remarks


def _graphs(graph: Element) -> Iterator[Element]:
    """A graph and those nested in it, but not what other programs keep inside `data`."""
    yield graph
    for inner in (*graph.iterfind("node/graph"), *graph.iterfind("edge/graph")):
        yield from _graphs(inner)


def _children(graph: Element, tag: str) -> list[Element]:
    return [child for part in _graphs(graph) for child in part.iterfind(tag)]


def _flattened(graph: Element, weight_keys: Sequence[Element]) -> Element:
    root = Element("graphml", xmlns="http://graphml.graphdrawing.org/xmlns")
    SubElement(root, "key", {"id": "w", "attr.name": "weight", "attr.type": "string"})
    edges = [(e, _is_directed(e, part)) for part in _graphs(graph) for e in part.iterfind("edge")]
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

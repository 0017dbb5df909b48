"""GraphML, through networkx.

By itself networkx drops nested graphs, further graphs and default weights, and refuses mixed
directions. So it is handed one flat graph that has nothing but nodes, edges and weights.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from xml.etree.ElementTree import Element, SubElement, tostring

from qsmc.errors import InputError
from qsmc.models.graphs.readers.edges import Edges
from qsmc.models.graphs.readers.nxgraphs import from_networkx, reading, weight_attribute
from qsmc.models.graphs.readers.options import ReadOptions, choose
from qsmc.models.graphs.readers.xmltrees import check_ids, parse_xml
from qsmc.models.graphs.structure import counted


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

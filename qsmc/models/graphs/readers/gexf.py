"""GEXF, through networkx.

networkx knows only some versions, refuses mixed directions and drops default weights. So it is
handed a plain graph of version 1.2 that has nothing but nodes, labels, edges and weights.
"""

import io
from collections.abc import Sequence
from dataclasses import replace
from xml.etree.ElementTree import Element, SubElement, tostring

from qsmc.models.graphs.readers.cells import value_of
from qsmc.models.graphs.readers.edges import Edges
from qsmc.models.graphs.readers.nxgraphs import from_networkx, labelled, reading, weight_attribute
from qsmc.models.graphs.readers.options import ReadOptions
from qsmc.models.graphs.readers.xmltrees import check_ids, parse_xml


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

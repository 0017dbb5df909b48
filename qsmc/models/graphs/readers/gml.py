"""GML, through networkx."""

import re

from qsmc.models.graphs.readers.edges import Edges
from qsmc.models.graphs.readers.nxgraphs import from_networkx, labelled, reading
from qsmc.models.graphs.readers.options import ReadOptions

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

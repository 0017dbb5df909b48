"""What GraphML and GEXF share: safe parsing, and the checks that networkx does not make."""

import re
from collections.abc import Sequence
from xml.etree.ElementTree import Element, fromstring

from qsmc.errors import InputError, quoted
from qsmc.models.graphs.structure import counted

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

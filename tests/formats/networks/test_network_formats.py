"""GraphML, GEXF, GML, Pajek, DIMACS and Matrix Market, beyond their plainest forms."""

import networkx as nx
import pytest

import qsmc

ABC = "a-b, b-c"
NODES = '<node id="a"/><node id="b"/><node id="c"/>'
VERTICES = '*Vertices 3\n1 "a"\n2 b 0.1 0.2\n3 "c" ic Red\n'
BANNER = "%%MatrixMarket matrix coordinate "


def edge(ends, attributes="", inner=""):
    return f'<edge source="{ends[0]}" target="{ends[1]}" {attributes}>{inner}</edge>'


EDGES = edge("ab") + edge("bc")


def graphml(body, keys="", default="undirected"):
    return f'<graphml>{keys}<graph edgedefault="{default}">{body}</graph></graphml>'


def key(default, scope="edge", name='attr.name="weight"'):
    return f'<key id="w" for="{scope}" {name} attr.type="double"><default>{default}</default></key>'


def gexf(edges, nodes=NODES, graph="", extra="", space="http://gexf.net/1.3"):
    body = f"{extra}<nodes>{nodes}</nodes><edges>{edges}</edges>"
    return f'<?xml version="1.0"?>\n<gexf xmlns="{space}"><graph {graph}>{body}</graph></gexf>'


def gml(edges, head="", labels="abc"):
    nodes = "".join(f'node [ id {at} label "{label}" ]\n' for at, label in enumerate(labels))
    return f"graph\n[\n{head}\n{nodes}" + "".join(f"edge [ source {e} ]\n" for e in edges) + "]"


ONE, GML_PATH = '<data key="w">1</data>', ["0 target 1", "1 target 2"]
TWO_ONES = edge("ab", "", ONE) + edge("bc", "", ONE)
GEXF_DEFAULT = (
    '<attributes class="edge"><attribute id="0" title="Weight" type="float"><default>0</default>'
    "</attribute></attributes>"
)
GEXF_ONE = '<attvalues><attvalue for="0" value="1"/></attvalues>'
CASES = {
    "default for all": (graphml(NODES + TWO_ONES + edge("ac"), key(0, "all")), ABC, "flatten=true"),
    "default of 2": (graphml(NODES + EDGES, key(2)), ABC, "flatten=true"),
    "default of nodes": (graphml(NODES + EDGES, key(0, "node")), ABC),
    "empty default weight": (graphml(NODES + EDGES, key("")), ABC),
    "Gephi's key": (graphml(NODES + EDGES, key(5, name='attr.name="Weight"')), ABC, "flatten=true"),
    "nested twice": (
        graphml(
            f'<node id="g"><graph><node id="h"><graph>{NODES}{EDGES}</graph></node></graph></node>'
        ),
        ABC + ", g, h",
    ),
    "nested and directed": (
        graphml(f'<node id="g"><graph edgedefault="directed">{NODES}{EDGES}</graph></node>'),
        ABC + ", g",
        "flatten=true",
    ),
    "one directed edge": (
        graphml(NODES + edge("ab", 'directed="true"') + edge("bc")),
        ABC,
        "flatten=true",
    ),
    "undirected edges": (
        graphml(
            NODES + edge("ab", 'directed="false"') + edge("bc") + edge("cb"), default="directed"
        ),
        ABC,
    ),
    "named graphs": (
        f'<graphml><graph id="x"/><graph id="y">{NODES}{EDGES}</graph></graphml>',
        ABC,
        "graph=y",
    ),
    "harmless entity": (
        '<!DOCTYPE graphml [<!ENTITY n "c">]>' + graphml(NODES + edge("ab") + edge(["b", "&n;"])),
        ABC,
    ),
    **{
        f"gexf {space}": (gexf(EDGES, space=space), ABC)
        for space in (
            "http://www.gephi.org/gexf",
            "http://www.gexf.net/1.1draft",
            "http://gexf.net/1.2",
            "",
        )
    },
    "gexf labels": (gexf(edge("01"), '<node id="0" label="a"/><node id="1" label="b"/>'), "a-b"),
    "gexf twin labels": (
        gexf(edge("01"), '<node id="0" label="a"/><node id="1" label="a"/>'),
        "0-1",
    ),
    "gexf hierarchy": (gexf(EDGES, f'<node id="g"><nodes>{NODES}</nodes></node>'), ABC + ", g"),
    "gexf directed": (gexf(EDGES, graph='defaultedgetype="directed"'), ABC, "flatten=true"),
    "gexf mixed": (
        gexf(
            edge("ab", 'type="mutual"') + edge("bc") + edge("cb"),
            graph='defaultedgetype="directed"',
        ),
        ABC,
    ),
    "gexf weights": (gexf(EDGES + edge("ac", 'weight="0"')), ABC, "weight=weight"),
    "gexf default": (
        gexf(edge("ab", "", GEXF_ONE) + edge("bc", "", GEXF_ONE) + edge("ac"), extra=GEXF_DEFAULT),
        ABC,
        "flatten=true",
    ),
    "gexf times": (
        gexf(edge("ab", 'start="2020-01-01"') + edge("bc"), graph='mode="dynamic"'),
        ABC,
    ),
    "gml creator": ('# note\nCreator "me, in May"\nVersion 2.2\n' + gml(GML_PATH), ABC),
    "gml repeats": (gml([*GML_PATH, "1 target 0", "0 target 1"]), ABC),
    "gml twin labels": (gml(GML_PATH, labels="aab"), "0-1, 1-2"),
    "gml values": (
        gml(["0 target 1 value 1e-05", "1 target 2 value 2", "0 target 2 value 0"]),
        ABC,
        "flatten=true",
    ),
    "gml directed": (gml(GML_PATH, "directed 1"), ABC, "flatten=true"),
    "gml odd text": (
        gml(GML_PATH, 'comment "a graph [\n\n# of três"\nmultigraph 0 _x 1').encode("latin-1"),
        ABC,
    ),
    "pajek bare": ("*Vertices 4\n*Arcs\n*Edges\n1 2\n2 3\n", "1-2, 2-3, 4"),
    "pajek arcs, then edges": (VERTICES + "*Arcs\n1 2\n2 1\n*Edges\n2 3 1 c Blue\n", ABC),
    "pajek edges, then arcs": (VERTICES + "*Edges\n1 2\n*Arcs\n2 3\n", ABC, "flatten=true"),
    "pajek edge list": (VERTICES + "*Edgeslist\n2 1 3\n", ABC),
    "pajek arc list": (VERTICES + "*Arcslist\n2 1 3\n", ABC, "flatten=true"),
    "pajek matrix": (VERTICES + "*Matrix\n0 1.0 0\n1 0 1\n0 1 0\n", ABC),
    "pajek two modes": (VERTICES.replace("3\n", "3 1\n", 1) + "*Matrix\n1 1\n", "a-b, a-c"),
    "pajek twin labels": ('*Vertices 3\n1 "a"\n2 "a"\n3 "b"\n*Edges\n1 2\n2 3\n', "1-2, 2-3"),
    "pajek weights": (VERTICES + "*Edges\n1 2 0,5\n2 3 1\n1 3 0\n", ABC, "flatten=true"),
    "pajek partition": (
        "*Network n\n" + VERTICES + "*Edges\n1 2\n2 3\n\n*Partition p\n*Vertices 3\n1\n1\n2\n",
        ABC,
    ),
    "pajek project": (
        "*Network x\n*Vertices 1\n*Network y\n" + VERTICES + "*Edges\n1 2\n2 3\n",
        ABC,
        "graph=y",
    ),
    "pajek relations": (
        VERTICES + '*Edges :1 "likes"\n1 2\n2 3\n*Edges :2 "hates"\n1 3\n',
        ABC,
        "graph=likes",
    ),
    "dimacs loner": ("p edge 3 1\ne 1 2\n", "1-2, 3"),
    "dimacs roads": ("c roads\np sp 2 2\na 1 2 803\na 2 1 803\n", "1-2", "flatten=true"),
    "rectangular": (BANNER + "pattern general\n1 2 1\n1 2\n", "L:1-R:2, R:1", "bipartite=true"),
    "pattern with values": (
        BANNER + "pattern symmetric\n3 3 2\n2 1 4\n3 2 0\n",
        "1-2, 3",
        "flatten=true",
    ),
}


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_a_file_is_read_right_or_its_advice_leads_there(check, case):
    check(*case)


LAUGHS = "".join(f'<!ENTITY e{at + 1} "{f"&e{at};" * 10}">' for at in range(9))
REFUSED = {
    "nested entities": (
        f'<!DOCTYPE graphml [<!ENTITY e0 "ha">{LAUGHS}]>' + graphml("&e9;"),
        "limit",
    ),
    "long entity": (f'<!DOCTYPE gexf [<!ENTITY e "{"a" * 10**5}">]><gexf>&e;</gexf>', "limit"),
    "outside entity": (
        '<!DOCTYPE graphml [<!ENTITY e SYSTEM "other.xml">]>' + graphml("&e;"),
        "entities",
    ),
    "deep": (graphml('<node id="a"><graph>' * 2000 + "</graph></node>" * 2000), "GraphML"),
    "hyperedge": (graphml(NODES + "<hyperedge/>"), "hyperedges"),
    "half an edge": (graphml(NODES + '<edge source="a"/>'), "two ends"),
    "ids of nested graphs": (
        graphml(f'{NODES}<node id="g"><graph>{NODES}</graph></node>'),
        "unique",
    ),
    "cut gexf": (gexf(EDGES)[:-20], "GEXF"),
    "cut gml": (gml(GML_PATH)[:-9], "GML"),
    "two gml graphs": (gml(GML_PATH) + gml(GML_PATH), "more than one graph"),
    "pajek stranger": (VERTICES + "*Edges\n1 4\n", "'4'"),
    "pajek half edge": (VERTICES + "*Edges\n1\n", "no edge"),
    "pajek cut matrix": (VERTICES + "*Matrix\n0 1 0\n", "3 by 3"),
    "pajek section": (VERTICES + "*Hyperedges\n1 2 3\n", "unknown"),
    "pajek too large": ("*Vertices 99999999999\n", "more than"),
    "dimacs too large": ("p edge 99999999999 0\n", "more than"),
    "dimacs cut": ("p edge 3 3\ne 1 2\n", "cut short"),
    "dimacs stranger": ("p edge 3 1\ne 1 4\n", "'4' is not"),
}


@pytest.mark.parametrize(("content", "message"), REFUSED.values(), ids=REFUSED)
def test_a_broken_file_is_refused_in_one_line(read, content, message):
    with pytest.raises(qsmc.InputError, match=message) as refusal:
        read(content)
    assert "\n" not in str(refusal.value)


@pytest.mark.parametrize(
    "write",
    [None, nx.generate_graphml, nx.generate_gml, nx.generate_gexf, nx.generate_edgelist],
)
def test_weight_names_an_attribute(read, write):
    graph = nx.Graph([(0, 1, {"open": 1, "km": 2.5}), (1, 2, {"open": 0, "km": 1.0})])

    def model(weight):
        if write:
            return read("\n".join(write(graph)), weight=weight)
        return qsmc.model("sis_network", edges=graph, lam=1, weight=weight)

    assert model("open").graph.edges.tolist() == [[0, 1]]
    assert len(model(None).graph.edges) == 2
    assert model("km").graph.weights.tolist() == [2.5, 1]


def test_the_summary_accounts_for_the_rest_of_a_pajek_project(read):
    summary = read(CASES["pajek partition"][0]).summary
    assert summary.endswith("read only the network 'n'")

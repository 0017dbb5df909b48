import gzip
import pickle

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import io, sparse

import qsmc
from qsmc.formats import networks

EDGES = [(0, 1), (0, 2), (1, 2), (2, 3), (3, 4)]
NAMES = ["Ann Lee", "Bo", "Cy, Jr.", "Dee", "Émile"]


def lines(pattern, edges=EDGES, name=lambda node: node):
    return "".join(pattern.format(name(a), name(b)) + "\n" for a, b in edges)


def edges_of(model):
    return [tuple(edge) for edge in model.graph.edges.tolist()]


SAME = {
    "spaces": lines("  {}   {} "),
    "tabs": lines("{}\t{}"),
    "doubled tabs": lines("{}\t\t{}"),
    "commas": lines("{}, {}"),
    "semicolons": lines("{};{};;"),
    "quotes": lines('"{}","{}"'),
    "comments": "# one, two\n% three\n\n" + lines("{} {}  # why") + "# end",
    "header": "who,whom\n" + lines("{},{}"),
    "header that settles it": "time,Source,Target\n" + lines("9,{},{}"),
    "commented header": "# t i j\n" + lines("9 {} {}"),
    "pandas index": ",source,target\n" + lines("7,{},{}"),
    "R row numbers": '"from" "to"\n'
    + "".join(f'"{row}" {a} {b}\n' for row, (a, b) in enumerate(EDGES, 1)),
    "unit weights": "source target weight\n" + lines("{} {} 1.0"),
    "excel": "sep=;\na;b\n" + lines("{};{}") + ";\n",
    "bom and crlf": b"\xef\xbb\xbf" + lines("{} {}\r").encode(),
    "utf-16": lines("{}\t{}\r").encode("utf-16"),
    "gzip": gzip.compress(lines("{} {}").encode("utf-16")),
    "from 1": lines("{} {}", name=lambda node: node + 1),
    "sparse": lines("{} {}", name=lambda node: 10 ** (5 * node) + 1),
    "savetxt": lines("{:.18e} {:.18e}"),
    "one float column": lines("{},{:.1f}"),
    "names": lines('"{}","{}"', name=NAMES.__getitem__),
    "names with a header": "from\tto\n" + lines("{}\t{}", name=NAMES.__getitem__),
    "quoted names": lines('"{}" "{}"', name=NAMES.__getitem__),
    "letters": lines("{} {}", name="ijklm".__getitem__),
    "networkx": lines("{} {} {{}}"),
    "networkx attributes": lines("{} {} {{'colour': 'red'}}"),
    "shuffled": lines("{1} {0}", EDGES[::-1]),
    "directed both ways": "# Directed graph\n" + lines("{0} {1}\n{1} {0}"),
    "matrix market": "%MatrixMarket matrix coordinate pattern symmetric\n5 5 5\n"
    + lines("{1} {0}", name=lambda node: node + 1),
    "graphml": "\n".join(nx.generate_graphml(nx.Graph(EDGES))),
    "gml": "\n".join(nx.generate_gml(nx.Graph(EDGES))),
    "gexf": "\n".join(nx.generate_gexf(nx.Graph(EDGES))),
    "pajek": "\n".join(nx.generate_pajek(nx.Graph(EDGES))),
    "dimacs": "c made up\np edge 5 5\n" + lines("e {} {}", name=lambda node: node + 1),
    "pace": "p tw 5 5\n" + lines("{} {}", name=lambda node: node + 1),
    "snap": "# Undirected graph\n# Nodes: 5 Edges: 5\n# FromNodeId\tToNodeId\n" + lines("{}\t{}"),
    "konect": "% sym unweighted\n% 5 5 5\n" + lines("{} {} 1 1082040961"),
    "not directed": "# directed: false\n" + lines("{} {}"),
    "matrix market's counts alone": "5 5 5\n" + lines("{} {}"),
    "one count": "5\n" + lines("{} {}"),
    "counts above names": "5 5\n" + lines("{} {}", name="abcde".__getitem__),
    "pandas without titles": ",0,1\n"
    + "".join(f"{row},{a},{b}\n" for row, (a, b) in enumerate(EDGES)),
    "pandas without titles, names": "0,1\n" + lines("{},{}", name="abcde".__getitem__),
    "caption": "Contacts in May,\n\nsource,target\n" + lines("{},{}"),
    "joined files": "from,to\n"
    + lines("{},{}", EDGES[:2])
    + "from,to\n"
    + lines("{},{}", EDGES[2:]),
    "windows": lines('"{}";"{}"', name=["Ann", "Bo", "Cé", "Dee", "Émile"].__getitem__).encode(
        "cp1252"
    ),
    "tuples": lines("{} {} {{}}", name=lambda node: (node, ("a", 0))),
    "tuples and commas": lines("{},{}", name=lambda node: (0, node)),
    "sets": lines("{} {} {{}}", name=lambda node: f"frozenset({{{node}, 9}})"),
    "title": "Network\n" + lines("{} {}"),
    "gephi": "Source,Target,Type,Id,Label,Weight\n" + lines("{},{},Undirected,7,,1"),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_every_spelling_gives_the_same_network(read, content):
    model = read(content)
    assert edges_of(model) == EDGES
    assert model.fingerprint == read(lines("{} {}")).fingerprint


REFUSED = {
    "three columns": (lines("9 {} {}"), "columns=A,B"),
    "header that does not settle it": ("a,b,c\n" + lines("9,{},{}"), "columns=A,B"),
    "decimal comma": (lines("{} {} 0,5"), "3 columns"),
    "ragged": ("0 1\n1 2\n2 3 4\n", "line 3.*format=adjlist"),
    "half an edge": ("0,1\n1,2\n2,\n", "line 3"),
    "title": ("Network\n" + lines("{} {}", name="abcde".__getitem__), "line 1"),
    "missing value": (lines("{},{}") + "4,NA\n", "'NA'"),
    "spreadsheet error": (lines("{},{}") + "#N/A,4\n", "'#N/A'"),
    "header or edge": ("who,whom\nann,bo\nbo,cy\n", "header=true"),
    "empty": ("# nothing\n", "no edges"),
    "only a header": ("source,target\n", "no edges"),
    "weights": ("source,target,weight\n" + lines("{},{},2"), "weighted.*flatten=true"),
    "networkx weights": (lines("{} {} {{'weight': 0.5}}"), "weighted"),
    "directed by comment": ("% asym unweighted\n" + lines("{} {}"), "directed"),
    "directed by column": ("Source,Target,Type\n" + lines("{},{},Directed"), "directed"),
    "directed graphml": ("\n".join(nx.generate_graphml(nx.DiGraph(EDGES))), "directed"),
    "broken graphml": ("<graphml><graph", "GraphML"),
    "broken matrix": ("%%MatrixMarket matrix coordinate real general\n2 2 1\n5 1 1\n", "Matrix"),
    "huge matrix": ("%%MatrixMarket matrix coordinate real general\n2 2 9999999999\n", "entries"),
    "cut gzip": (gzip.compress(lines("{} {}").encode())[:-9], "damaged"),
    "dot": ("/* made by hand */\ngraph G {\n 1 -- 2;\n}", "DOT format"),
    "json": ('{"nodes": []}', "JSON format"),
    "ucinet": ("DL n=3\nformat = edgelist1\ndata:\n1 2\n", "UCINET"),
    "web page": ("<!DOCTYPE html>\n<html>Not Found</html>", "HTML"),
    "multiline": (
        "\n".join(["# GMT Mon", *nx.generate_multiline_adjlist(nx.Graph(EDGES))]),
        "no adjacency list",
    ),
}


@pytest.mark.parametrize(("content", "message"), REFUSED.values(), ids=REFUSED)
def test_what_is_ambiguous_or_broken_is_refused_in_one_line(read, content, message):
    with pytest.raises(qsmc.InputError, match=message) as refusal:
        read(content)
    assert "\n" not in str(refusal.value)


def test_options_settle_what_the_file_does_not(read):
    assert edges_of(read(lines("9 {} {}"), columns="2,3")) == EDGES
    assert read("who,whom\nann,bo\nbo,cy\n", header=True).nodes == ("ann", "bo", "cy")
    assert read("who,whom\nann,bo\nbo,cy\n", header="no").size == 5
    assert edges_of(read("0,1\n" + lines("{},{}", EDGES[1:]), header=True)) == EDGES[1:]
    flat = read("source,target,weight\n0,4,0\n" + lines("{},{},2"), flatten=True)
    assert edges_of(flat) == EDGES
    assert "ignored the weights" in flat.summary
    with pytest.raises(qsmc.InputError, match="no column 3"):
        read(lines("{} {}"), columns=(2, 3))


def test_the_summary_says_what_was_done(read):
    summary = read("1 2\n2 1\n1 2\n3 3\n4 5\n5 6\n").summary
    assert summary.endswith(
        ": 6 nodes, 3 edges, 3 components (the largest has 3 nodes; 1 isolated node);"
        " merged 2 duplicate or reversed edges; dropped 1 self-loop"
    )


def test_names_that_look_alike(read):
    model = read("Zo\u00eb A,Bo\nZoe\u0308\u00a0A,BO\n")
    assert model.nodes == ("BO", "Bo", "Zoë A")
    assert "kept apart 'Bo' and 'BO'" in model.summary


def test_the_workplace_contacts_need_their_columns(shared):
    path = shared("networks/workplace_InVS15_tij.dat.gz")
    with pytest.raises(qsmc.InputError, match="columns=A,B"):
        qsmc.model("sis_network", edges=path, lam=1)
    model = qsmc.model("sis_network", edges=path, lam=1, columns="2,3")
    assert (model.size, len(model.graph.edges)) == (217, 4274)


@given(st.lists(st.tuples(st.integers(0, 9), st.integers(0, 9)), min_size=1))
def test_graphs_and_matrices_agree_with_networkx(pairs):
    graph = nx.MultiGraph(pairs)
    simple = nx.Graph(pairs)
    simple.remove_edges_from(list(nx.selfloop_edges(simple)))
    model = qsmc.model("contact_network", edges=graph, lam=1)
    offsets, neighbours = model.graph.adjacency.offsets, model.graph.adjacency.neighbours
    for site, node in enumerate(model.nodes):
        found = [model.nodes[other] for other in neighbours[offsets[site] : offsets[site + 1]]]
        assert sorted(found) == sorted(simple[node])
    matrix = nx.to_scipy_sparse_array(simple, nodelist=sorted(simple))
    assert qsmc.model("contact_network", edges=matrix, lam=1).fingerprint == model.fingerprint


@pytest.mark.parametrize(
    ("source", "loss"),
    [
        (nx.DiGraph(EDGES), "directed"),
        (nx.Graph([(a, b, {"weight": 3}) for a, b in EDGES]), "weighted"),
        (sparse.triu(nx.to_scipy_sparse_array(nx.Graph(EDGES))), "directed"),
        (0.5 * nx.to_scipy_sparse_array(nx.Graph(EDGES)), "weighted"),
    ],
)
def test_directions_and_weights_are_lost_only_on_request(source, loss):
    with pytest.raises(qsmc.InputError, match=loss):
        qsmc.model("sis_network", edges=source, lam=1)
    assert edges_of(qsmc.model("sis_network", edges=source, lam=1, flatten=True)) == EDGES


def test_matrix_market_keeps_isolated_nodes(tmp_path):
    io.mmwrite(tmp_path / "m.mtx", sparse.coo_array(np.array([[0, 1, 0], [1, 0, 0], [0, 0, 0]])))
    assert qsmc.model("sis_network", edges=tmp_path / "m.mtx", lam=1).nodes == (1, 2, 3)


def test_a_sweep_reads_its_file_once_and_again_when_it_changes(tmp_path, monkeypatch):
    path, readings = tmp_path / "edges", []
    decode = networks.decode
    monkeypatch.setattr(networks, "decode", lambda *given: readings.append(1) or decode(*given))
    path.write_text("0 1\n")
    assert [qsmc.model("sis_network", edges=path, lam=lam).size for lam in (1, 2)] == [2, 2]
    path.write_text("0 1\n1 2\n")
    assert qsmc.model("sis_network", edges=path, lam=1).size == 3
    assert len(readings) == 2


def test_a_model_survives_pickling(read):
    model = read(SAME["names"], start={"node": "Dee"})
    copy = pickle.loads(pickle.dumps(model))
    assert (copy.fingerprint, copy.nodes, copy.first_start.named) == (
        model.fingerprint,
        tuple(NAMES),
        ((3, 1),),
    )

"""A network that is held in Python is the same network as in a file."""

from collections import namedtuple

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import qsmc
from qsmc.study.runfiles import study_from

GRAPH = nx.gnm_random_graph(9, 20, seed=1)
PAIRS = list(GRAPH.edges)
TRIPLES = [(a, b, 0.5 + at) for at, (a, b) in enumerate(PAIRS)]
WEIGHTED = nx.Graph()
WEIGHTED.add_weighted_edges_from(TRIPLES)
NAMED = nx.relabel_nodes(WEIGHTED, dict(enumerate("ihgfedcba")))


def network(edges, **options):
    model = qsmc.model("sis_network", edges=edges, lam=1, **options)
    return list(model.nodes), model.fingerprint


PLAIN = {
    "pairs": lambda: PAIRS,
    "lists": lambda: [list(pair) for pair in PAIRS],
    "set": lambda: set(PAIRS),
    "frozensets": lambda: list(map(frozenset, PAIRS)),
    "zip": lambda: zip(*np.array(PAIRS).T, strict=True),
    "text": lambda: [(str(a), str(b)) for a, b in PAIRS],
    "view": lambda: GRAPH.edges,
    "view of a multigraph": lambda: nx.MultiGraph(GRAPH).edges,
    "attributes": lambda: GRAPH.edges(data=True),
    "records": lambda: [{"note": "x", "to": b, "from": a} for a, b in PAIRS],
    "array": lambda: np.array(PAIRS),
    "unsigned": lambda: np.array(PAIRS, dtype=np.uint8),
    "floats": lambda: np.array(PAIRS, dtype=float),
    "matrix": lambda: nx.to_numpy_array(GRAPH),
    "mask": lambda: nx.to_numpy_array(GRAPH) > 0,
    "nested matrix": lambda: nx.to_numpy_array(GRAPH).tolist(),
    "frame": lambda: pd.DataFrame(PAIRS),
    "titled": lambda: nx.to_pandas_edgelist(GRAPH).assign(day="Monday"),
    "filtered": lambda: pd.DataFrame(PAIRS, columns=["who", "whom"], index=range(5, 25)),
    "nullable": lambda: pd.DataFrame(PAIRS, columns=["a", "b"], dtype="Int64"),
    "categories": lambda: pd.DataFrame(PAIRS, columns=["a", "b"]).astype("category"),
    "adjacency": lambda: nx.to_pandas_adjacency(GRAPH).iloc[::-1],
}


@pytest.mark.parametrize("form", PLAIN)
def test_every_form_gives_the_same_network(form):
    assert network(PLAIN[form]()) == network(GRAPH) != network(PAIRS[1:])
    study = {"model": "sis_network", "methods": "exact"}
    (result,) = qsmc.run(study | {"parameters": {"edges": PLAIN[form](), "lam": 1}})
    assert result.model.fingerprint == network(GRAPH)[1]


def graphs_of(**parameters):
    study = study_from({"model": "sis_network", "parameters": parameters}, None)
    return [point.model.graph for point in study.points]


def test_the_points_of_a_sweep_share_one_reading_of_each_network():
    graphs = graphs_of(edges=[PAIRS, PAIRS[1:]], lam=[1, 2])
    assert graphs[0] is graphs[1] is not graphs[2] is graphs[3]
    plain, directed = graphs_of(edges=PAIRS, directed=[False, True], lam=1)
    assert plain is not directed


def test_a_list_that_has_changed_is_read_again():
    pairs = list(PAIRS)
    (before,) = graphs_of(edges=pairs, lam=1)
    pairs.append((0, 9))
    (after,) = graphs_of(edges=pairs, lam=1)
    assert (before.sites, after.sites) == (9, 10)
    pairs.append((0, 10))
    assert len(network(pairs)[0]) == 11


@pytest.mark.parametrize(
    ("edges", "graph", "weight"),
    [
        (TRIPLES, WEIGHTED, True),
        (TRIPLES, WEIGHTED, "weight"),
        (np.array(TRIPLES), WEIGHTED, 3),
        (list(WEIGHTED.edges(data=True)), WEIGHTED, True),
        ([namedtuple("Edge", "u v rate")(*each) for each in TRIPLES], WEIGHTED, "rate"),
        (nx.to_numpy_array(WEIGHTED, nodelist=range(9)), WEIGHTED, True),
        (nx.to_pandas_edgelist(NAMED), NAMED, "weight"),
        (nx.to_pandas_edgelist(NAMED).to_records(index=False), NAMED, True),
        (nx.to_pandas_adjacency(NAMED), NAMED, True),
    ],
)
def test_weights_are_used_on_request_and_never_lost_unasked(edges, graph, weight):
    assert network(edges, weight=weight) == network(graph, weight=True)
    assert network(edges, flatten=True) == network(graph, flatten=True)
    with pytest.raises(qsmc.InputError, match=r"is weighted.*weight=.*flatten"):
        network(edges)


def test_directions():
    graph = nx.DiGraph(PAIRS)
    for edges in (PAIRS, np.array(PAIRS), graph.edges, nx.to_numpy_array(graph, range(9))):
        assert network(edges, directed=True) == network(graph, directed=True) != network(GRAPH)
    with pytest.raises(qsmc.InputError, match="is directed"):
        network(graph.edges)


def test_two_kinds_of_node():
    table = pd.DataFrame([[1, 0, 1], [0, 1, 1]], index=["ant", "bee"], columns=["x", "y", "z"])
    pairs = [("ant", "x"), ("ant", "z"), ("bee", "y"), ("bee", "z")]
    assert network(table, bipartite=True) == network(pairs)
    assert network([(1, 1), (1, 2)], bipartite=True)[0] == ["L:1", "R:1", "R:2"]


def test_small_square_arrays():
    path = network([(0, 1), (1, 2)])
    assert network(np.array([[0, 1], [1, 2]])) == path
    assert network(np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])) == path
    assert network([[0, 1, 1], [1, 2, 1], [2, 0, 1]]) == network(nx.cycle_graph(3))


def test_any_name_is_a_node():
    assert network([("hub", leaf) for leaf in range(9)])[0][-1] == "hub"
    assert network([("NA", "None"), ("07", "7")])[0] == ["07", "7", "NA", "None"]
    assert network(list(nx.grid_2d_graph(3, 3).edges)) == network(nx.grid_2d_graph(3, 3))


def test_rows_without_a_node_go_on_request():
    frame = pd.DataFrame([*PAIRS, (3, None)], columns=["source", "target"])
    assert network(frame, missing="drop") == network(GRAPH)


@pytest.mark.parametrize(
    ("edges", "cause"),
    [
        ([], "no edges"),
        (pd.DataFrame(columns=["source", "target"]), "no edges"),
        ([1, 2, 3], "an edge is a pair"),
        (["ab", "bc"], "an edge is a pair"),
        ([(1, 2), (2, 3, 4)], "all as pairs or as triples"),
        ([(1, 2), (2, None)], "row 2.*needs two nodes"),
        (np.array(PAIRS).T, "transpose"),
        (np.nonzero(nx.to_numpy_array(GRAPH)), "transpose"),
        (np.arange(8), "an edge is a pair"),
        (np.array(PAIRS) + 0.5, "in place of a node"),
        (np.ones((3, 3)), "may be a matrix"),
        (pd.DataFrame(TRIPLES, columns=["x", "y", "z"]), "columns=A,B"),
        ({1: [2, 3]}, "networkx.Graph"),
        (7, "not int"),
    ],
)
def test_what_is_no_network_is_refused(edges, cause):
    with pytest.raises(qsmc.InputError, match=cause):
        network(edges)


def test_values_in_the_order_of_an_unsorted_table_are_refused():
    with pytest.raises(qsmc.InputError, match="mapping by node"):
        qsmc.model("sis_network", edges=nx.to_pandas_adjacency(NAMED), weight=True, lam=[1] * 9)


def test_to_read_it_otherwise_the_object_is_needed_again():
    model = qsmc.model("sis_network", edges=TRIPLES, flatten=True, lam=1)
    with pytest.raises(qsmc.InputError, match="give edges again"):
        qsmc.model(model, directed=True)


LOG = pd.DataFrame(TRIPLES, columns=["source", "target", "minutes"])


@pytest.mark.parametrize(
    "edges",
    [
        LOG,
        LOG.groupby(["source", "target"])["minutes"].sum(),
        LOG.set_index(["source", "target"]),
        graph := nx.from_pandas_edgelist(LOG, edge_attr=True),
        graph.edges(data=True),
    ],
)
def test_numbers_under_another_name_are_not_ignored_in_silence(edges, recwarn):
    assert network(edges, weight="minutes") == network(WEIGHTED, weight=True)
    assert network(edges, weight="none") == network(GRAPH) and not recwarn
    with pytest.warns(UserWarning, match="took no weights from 'minutes'"):
        network(edges)


def test_a_file_with_such_numbers_says_so(tmp_path):
    LOG.to_csv(tmp_path / "log.csv", index=False)
    assert "'minutes'" in qsmc.model("sis_network", edges=tmp_path / "log.csv", lam=1).summary


def test_columns_by_name_and_names_with_stray_spaces():
    table = pd.DataFrame({"x": ["a", "b "], "ward": ["w", "w"], "y": ["b", "c"]})
    assert network(table, columns=["x", "y"]) == network([("a", "b"), ("b", "c")])


@pytest.mark.parametrize("missing", [None, "drop", "keep"])
def test_weights_of_which_none_is_a_number_are_refused(missing):
    spans = LOG.assign(minutes=pd.to_timedelta(LOG["minutes"], unit="m"))
    with pytest.raises(qsmc.InputError, match="which is no number"):
        network(spans, weight="minutes", missing=missing)


@pytest.mark.parametrize("edges", [LOG, np.array(PAIRS), GRAPH])
def test_a_network_in_place_of_a_model_is_told_the_way(edges):
    for call in (qsmc.model, qsmc.threshold, lambda model: qsmc.run({"model": model})):
        with pytest.raises(qsmc.InputError, match="edges="):
            call(edges)

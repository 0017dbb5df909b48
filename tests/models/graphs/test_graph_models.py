import networkx as nx
import pytest

import qsmc


def ring(**changes):
    return qsmc.model("contact_lattice", **{"side": 6, "lam": 2} | changes)


@pytest.mark.parametrize("dim", [1, 2, 3, 4])
def test_a_lattice_is_a_torus(dim):
    adjacency = ring(side=4, dim=dim).graph.adjacency
    pairs = [
        (site, int(other))
        for site, row in enumerate(adjacency.neighbours.reshape(4**dim, 2 * dim))
        for other in row
    ]
    torus = nx.convert_node_labels_to_integers(
        nx.grid_graph([4] * dim, periodic=True), ordering="sorted"
    )
    assert sorted(pairs) == sorted(torus.to_directed().edges)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dim": 5}, "dim must be"),
        ({"side": 1}, "side must be"),
        ({"side": 2.5}, "side must be"),
        ({"side": 1000, "dim": 4}, "the limit is"),
        ({"lam": -1}, "lam must be"),
        ({"lam": float("nan")}, "lam must be"),
        ({"size": 10}, "did you mean 'side'"),
        ({"start": 7}, "start must be"),
        ({"start": "half"}, "full, seed or"),
        ({"start": {"node": 6}}, "no node 6"),
    ],
)
def test_bad_values_are_refused(changes, message):
    with pytest.raises(qsmc.InputError, match=message):
        ring(**changes)


def test_the_fingerprint_follows_the_physics_only():
    assert ring(side="6", lam=2.0, start="full").fingerprint == ring().fingerprint
    assert ring(start="seed").fingerprint == ring(start=1).fingerprint
    others = [ring(), ring(lam=3), ring(dim=2), ring(start="seed"), ring(start={"node": 0})]
    assert len({model.fingerprint for model in others}) == len(others)


def test_a_second_start_needs_one_class_and_a_small_graph():
    apart = qsmc.model("sis_network", edges=nx.Graph([(0, 1), (2, 3)]), lam=1)
    assert ring().has_second_start
    assert not any(model.has_second_start for model in (ring(lam=0), ring(side=10_000), apart))


def test_only_rival_components_earn_a_caveat():
    def caveats(other, **options):
        graph = nx.disjoint_union(nx.path_graph(50), nx.path_graph(other))
        return qsmc.model("sis_network", edges=graph, lam=1, **options).caveats

    (rivals,) = caveats(40)
    assert rivals.evidence == {"largest": 50, "second": 40} and rivals.is_mended_by("start")
    assert "50 and 40" in str(rivals)
    assert not caveats(2)
    assert not caveats(40, start={"node": 0})


def test_a_result_file_holds_the_network_and_its_names(tmp_path):
    edges = tmp_path / "edges.csv"
    edges.write_text("ann,bo\nbo,cy\n")
    study = tmp_path / "study.toml"
    study.write_text(
        'model = "sis_network"\nmethods = ["exact"]\n'
        '[parameters]\nedges = "edges.csv"\nlam = [1, 2]\nflatten = true\ncolumns = "1,2"\n'
    )
    made = qsmc.run(study, output=tmp_path / "out.h5").one(lam=2)
    edges.unlink()
    loaded = qsmc.load(tmp_path / "out.h5").one(lam=2)
    assert loaded.model.nodes == ("ann", "bo", "cy")
    assert loaded.model.fingerprint == made.model.fingerprint
    assert qsmc.solve(loaded.model).observables["mean"] == made.observables["mean"]


def test_a_model_is_a_source_for_another():
    model = qsmc.model("sis_network", edges=nx.path_graph(4), lam=1, start="seed")
    changed = qsmc.model(model, start={"node": 2}, **{"lambda": "3"})
    assert changed.parameters == {"edges": "<networkx graph>", "lam": 3, "start.node": 2}
    assert qsmc.model(model, edges=nx.path_graph(9)).size == 9
    with pytest.raises(qsmc.InputError, match="lam must be"):
        qsmc.model(model, lam=-1)

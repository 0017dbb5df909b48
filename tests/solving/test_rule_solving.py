import networkx as nx
import numpy as np
import pytest
from scipy.linalg import expm

import qsmc
from tests.rule_cases import EXPECTED, OBSERVED, RandomCase, example


def values(result):
    return [result.observables[name].value for name in OBSERVED]


@pytest.mark.parametrize("row", EXPECTED, ids=lambda row: row["model"])
def test_reference(row):
    result = qsmc.solve(example(row["model"], **row["parameters"]))
    assert values(result) == pytest.approx([row[name] for name in OBSERVED], rel=1e-9)


@pytest.mark.parametrize("seed", range(30))
def test_random_rules_against_a_generator_that_is_written_out(seed):
    case = RandomCase.drawn(seed)
    rows, generator = case.generator()
    alive = (rows == 1).any(axis=1)
    rows, generator = rows[alive], generator[np.ix_(alive, alive)]
    step, law = expm(generator), (rows == 1).all(axis=1) * 1.0
    early, n = law @ step, (rows == 1).sum(axis=1)
    curves = qsmc.evolve(case.model(), [1])
    found = [curves[name].value[0] for name in ("survival", "mean", "own")]
    assert found == pytest.approx(
        np.array([early.sum() ** 2, early @ n, early @ case.own(rows)]) / early.sum()
    )

    for _ in range(12):
        step = step @ step / step.max() ** 2
    law = law @ step / (law @ step).sum()
    result = qsmc.solve(case.model())
    assert result.observables["lifetime"].value == pytest.approx(-1 / (law @ generator).sum())
    for at, state in enumerate(case.states):
        occupancy = result.histograms[f"occupancy_{state}"].probability
        assert occupancy == pytest.approx(law @ (rows == at), abs=1e-8)


def test_the_ring_of_24():
    result = qsmc.solve(qsmc.model("contact_lattice", side=24, lam=3.29785))
    assert values(result) == pytest.approx([10.8176262487, 1.1625854796, 2.1259246834], rel=1e-9)
    assert result.details["states"] == 352_697


def test_twins_fold_a_complete_graph_of_100():
    graph = qsmc.solve(qsmc.model("sis_network", edges=nx.complete_graph(100), lam=0.015, start=30))
    assert values(graph) == pytest.approx(
        values(qsmc.solve(qsmc.model("contact", size=100, lam=1.5)))
    )
    assert graph.details["states"] == 100


@pytest.mark.parametrize(
    "graph",
    [
        nx.star_graph(5),
        nx.cycle_graph(6),
        nx.barbell_graph(3, 0),
        nx.complete_bipartite_graph(2, 4),
    ],
    ids=["star", "ring", "barbell", "bipartite"],
)
@pytest.mark.parametrize("start", ["I", {"I": [1]}, {"I": 2, "R": 1}], ids=str)
def test_folding_a_network_changes_no_result(graph, start):
    model = example("sirs", edges=graph, start=start)
    whole, folded = qsmc.solve(model), qsmc.solve(model, max_states=3**6 - 1)
    assert folded.details["states"] < whole.details["states"]
    assert values(folded) == pytest.approx(values(whole), rel=1e-9)
    for name in model.occupancies:
        assert folded.histograms[name].probability == pytest.approx(
            whole.histograms[name].probability
        )


def test_only_the_sites_that_a_named_start_can_reach_count():
    graph = nx.DiGraph([(0, 1), (1, 0), *((node, node - 1) for node in range(2, 5000))])
    result = qsmc.solve(
        qsmc.model("sis_network", edges=graph, directed=True, lam=2, start={"node": 0})
    )
    pair = qsmc.solve(qsmc.model("sis_network", edges=nx.path_graph(2), lam=2))
    assert values(result) == pytest.approx(values(pair))


def test_absorbing_configurations_with_the_same_counts_are_one_exit():
    exits = qsmc.solve(example("pair_contact", side=8)).exits
    assert set(exits) <= {f"A={count} pairs(A, A)=0" for count in range(5)} and len(exits) > 2
    assert sum(share.value for share in exits.values()) == pytest.approx(1)


def test_a_walker_that_only_moves_among_its_images_is_alive():
    rules = [{"equation": "A E -> E A", "k": 1}, {"equation": "A A -> E E", "k": 1}]
    walk = qsmc.model(qsmc.define(states=["E", "A"], rules=rules), side=5)
    result = qsmc.solve(walk)
    assert values(result) == [pytest.approx(1), pytest.approx(1), np.inf]
    assert "need not die out" in result.warnings[0]


def test_the_search_stops_at_max_states():
    with pytest.raises(qsmc.InputError, match=r"too many states.*raise max_states"):
        qsmc.solve(example("pair_contact", side=40), max_states=1000)

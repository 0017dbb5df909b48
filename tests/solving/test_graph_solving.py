import json
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from scipy.linalg import expm

import qsmc
from qsmc.solving.api import check_solvable

REFERENCE = Path(__file__).parents[1] / "reference"
ROWS = [
    row
    for row in json.loads((REFERENCE / "qs.json").read_text())
    if row["model"].endswith(("_lattice", "_network"))
]


def values(result):
    return [result.observables[name].value for name in ("mean", "moment_ratio", "log10_lifetime")]


def occupancy(result):
    return result.histograms["occupancy"].probability


def occupancy_of_survivors(graph, lam, start, time):
    """SIS by the matrix exponential of a generator written out state by state."""
    sites = len(graph)
    bits = np.arange(2**sites)[:, None] >> np.arange(sites) & 1
    generator = np.zeros((2**sites, 2**sites))
    for state, site in np.ndindex(bits.shape):
        rate = 1 if bits[state, site] else lam * bits[state, list(graph[site])].sum()
        generator[state, state ^ 1 << site] += rate
        generator[state, state] -= rate
    alive = start(bits)[1:] @ expm(generator[1:, 1:] * time)
    return alive @ bits[1:] / alive.sum()


@pytest.mark.parametrize("row", ROWS, ids=lambda row: f"{row['model']} {row['parameters']['lam']}")
def test_reference(row):
    parameters = dict(row["parameters"])
    if "edges" in parameters:
        parameters["edges"] = REFERENCE / parameters["edges"]
    result = qsmc.solve(qsmc.model(row["model"], **parameters))
    expected = [row["mean"], row["moment_ratio"], row["log10_lifetime"]]
    assert values(result) == pytest.approx(expected, rel=1e-9)
    assert occupancy(result).sum() == pytest.approx(row["mean"], rel=1e-9)
    assert not result.warnings


@pytest.mark.parametrize("lam", [0.1, 30])
def test_sis_on_a_complete_graph_is_contact_with_lam_times_the_size(lam):
    graph = qsmc.solve(qsmc.model("sis_network", edges=nx.complete_graph(11), lam=lam))
    mean_field = qsmc.solve(qsmc.model("contact", size=11, lam=11 * lam))
    assert values(graph) == pytest.approx(values(mean_field), rel=1e-9)


@pytest.mark.parametrize(
    ("side", "dim", "graph"),
    [
        (7, 1, nx.cycle_graph(7)),
        (3, 2, nx.grid_2d_graph(3, 3, True)),
        (2, 3, nx.hypercube_graph(3)),
    ],
)
def test_a_lattice_folded_by_symmetry_equals_its_network(side, dim, graph):
    lattice = qsmc.model("contact_lattice", side=side, dim=dim, lam=2, start=2)
    network = qsmc.model("contact_network", edges=graph, lam=2, start=2)
    assert values(qsmc.solve(lattice)) == pytest.approx(values(qsmc.solve(network)), rel=1e-10)
    assert occupancy(qsmc.solve(lattice)) == pytest.approx(occupancy(qsmc.solve(network)))
    means = [qsmc.evolve(model, [0, 1, 4])["mean"].value for model in (lattice, network)]
    assert means[0] == pytest.approx(means[1], rel=1e-9)


@pytest.mark.parametrize(
    ("start", "weights"),
    [
        ("full", lambda bits: bits.all(axis=1)),
        (2, lambda bits: bits.sum(axis=1) == 2),
        ({"node": 7}, lambda bits: (bits.sum(axis=1) == 1) & (bits[:, 7] == 1)),
    ],
    ids=["full", "two sites", "in the short-lived part"],
)
def test_components_give_the_limit_from_the_start(start, weights):
    graph = nx.Graph([(0, 1), (1, 2), (3, 4), (3, 5), (6, 7)])  # two tie, and outlive the third
    result = qsmc.solve(qsmc.model("sis_network", edges=graph, lam=1.5, start=start))
    expected = occupancy_of_survivors(graph, 1.5, weights, time=200)
    assert occupancy(result) == pytest.approx(expected, abs=1e-8)


def test_without_births_one_site_is_left():
    result = qsmc.solve(qsmc.model("contact_lattice", side=20, lam=0))
    assert values(result) == pytest.approx([1, 1, 0])


def test_the_time_to_absorption_is_that_of_all_components():
    model = qsmc.model("contact_network", edges=nx.empty_graph(3), lam=2)
    time = qsmc.solve(model, dynamics=True).observables["absorption_time"].value
    assert time == pytest.approx(1 + 1 / 2 + 1 / 3)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"side": 29}, "at least 9.26e\\+06 states after symmetry"),
        ({"side": 26, "boundary": "open"}, "at least 3.36e\\+07 states"),
        ({"side": 2000, "dim": 2}, "2\\^4000000 configurations"),
    ],
)
def test_too_many_states_are_refused_before_any_work(parameters, message):
    with pytest.raises(qsmc.InputError, match=message):
        check_solvable(qsmc.model("contact_lattice", lam=2, **parameters))

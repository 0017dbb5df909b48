"""Plots of the models that users bring can be read: short numbers, order, and densities."""

import io
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from matplotlib.figure import Figure

import qsmc
from qsmc.analysis.plots import style
from qsmc.analysis.plots.distributions import smooth_density
from qsmc.results import estimation

MEASLES = Path(__file__).parents[3] / "runs/models/sir_births_deaths.toml"


@pytest.fixture
def ax():
    return Figure().subplots()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def solved(name="contact", **parameters):
    return qsmc.solve(qsmc.model(name, **parameters))


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (1 / 70, "0.01429"),
        (3.297848, "3.297848"),
        (0.1 + 0.2, "0.3"),
        (123456789, "123456789"),
        (3 * 10**6, "3×10⁶"),
        (1e5, "10⁵"),
        (2.1e7, "2.1×10⁷"),
        (1e-6 / 3, "3.333×10⁻⁷"),
        ("seed", "seed"),
    ],
)
def test_a_value_is_short(value, text):
    assert style.value_text(value) == text


def test_close_values_stay_apart(ax):
    qsmc.plot([solved(size=9, lam=lam) for lam in (1 / 3, 1 / 3 + 1e-5)], "distribution", ax=ax)
    assert legend(ax) == ["λ = 0.33333", "λ = 0.33334"]


def test_files_are_in_the_order_of_their_numbers(tmp_path, monkeypatch, ax):
    monkeypatch.chdir(tmp_path)
    names = ["n1000.txt", "n3000.txt", "n10000.txt"]
    for size, name in enumerate(names, 3):
        nx.write_edgelist(nx.path_graph(size), name, data=False)
    parameters = {"edges": "n*.txt", "lam": 1}
    results = qsmc.run({"model": "sis_network", "methods": "exact", "parameters": parameters})
    assert [each.parameters["edges"] for each in results] == names
    qsmc.plot(results[::-1], "distribution", ax=ax)
    assert legend(ax) == [f"edges = {name}" for name in names]
    across = qsmc.plot(results[::-1], x="edges", y="mean").axes[0]
    assert [label.get_text() for label in across.get_xticklabels()] == names


def test_a_sparse_joint_histogram_becomes_its_density():
    points = np.random.default_rng(1).normal(500, 100, (2, 20_000)).clip(0, 999)
    counts = np.histogram2d(*points, bins=1000, range=[(0, 1000)] * 2)[0]
    axes = {"A": np.arange(1000), "B": np.arange(1000)}
    grid = smooth_density(qsmc.Histogram(axes, counts / 20_000, np.sqrt(counts) / 20_000))
    normal = [np.exp(-(((at - 499.5) / 100) ** 2) / 2) / np.sqrt(2e4 * np.pi) for at in grid[:2]]
    area = np.prod(grid.sides)
    assert grid.density.sum() * area == pytest.approx(1)
    noise = np.sqrt(np.outer(*normal[::-1]) * area / 20_000).sum()
    assert np.abs(grid.density - np.outer(*normal[::-1])).sum() * area < noise < 0.2


def test_a_sparse_histogram_keeps_its_area(ax, monkeypatch):
    model = qsmc.model(MEASLES, size=10**6, r0=15, gamma=52, mu=1 / 70)
    monkeypatch.setattr(estimation, "findings_of", lambda *_: [])  # so short a run is withheld
    run = qsmc.simulate(model, method="surviving", events=3e7, seed=1)
    assert np.mean(run.histograms["marginal_S"].probability == 0) > 0.5
    qsmc.plot(run, y="marginal_S", exact=False, ax=ax)
    x, y = ax.lines[0].get_data()
    assert y.sum() * np.diff(x).min() == pytest.approx(1)


def test_splitting_shows_its_whole_tail(ax):
    run = qsmc.simulate(
        qsmc.model("contact", size=100, lam=3), method="splitting", events=3e6, seed=1
    )
    qsmc.plot(run, log_y=True, ax=ax)
    assert [line.get_xdata().min() for line in ax.lines if len(line.get_xdata())] == [1, 1]
    assert ax.dataLim.ymin < 1e-16


def test_occupancy_is_drawn_by_name_and_by_place():
    figure = qsmc.plot(
        solved("sis_network", edges=[("ann", "bo"), ("bo", "cy")], lam=1), y="occupancy"
    )
    figure.savefig(io.BytesIO(), dpi=30)
    names = [label.get_text() for label in figure.axes[0].get_xticklabels()]
    assert list(filter(None, names)) == ["ann", "bo", "cy"]
    square = solved("contact_lattice", side=3, dim=2, boundary="open", lam=2)
    image = qsmc.plot(square, y="occupancy").axes[0].images[0].get_array()
    assert image[1, 1] > image[0, 1] > image[0, 0]


def test_a_quantity_that_is_absent_is_explained():
    ring = qsmc.simulate(qsmc.model("contact_lattice", side=8, lam=3), events=1e5, seed=1)
    for result, name, cause in [
        (ring, "occupancy", "--occupancy"),
        (solved(size=9, lam=1), "occupancy", "lattice or a network"),
        (ring, "survival", "the method surviving"),
        (ring, "populaton", "did you mean 'population'"),
        (ring, "joint", "two variables"),
    ]:
        with pytest.raises(qsmc.InputError, match=cause):
            qsmc.plot(result, y=name)


def test_each_network_from_python_is_measured_against_its_own_solution():
    networks = [list(graph.edges) for graph in (nx.path_graph(6), nx.complete_graph(6))]
    study = {"model": "sis_network", "methods": ["exact", "reinsertion"], "events": 1e6, "seed": 1}
    results = qsmc.run(study | {"parameters": {"edges": networks, "lam": 0.7}})
    assert qsmc.plot(results).axes[1].get_ylim()[1] < 6

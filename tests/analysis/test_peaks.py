"""One system's threshold: the peaks of its susceptibility, and the mean-field marks."""

import math

import networkx as nx
import numpy as np
import pytest

import qsmc
from qsmc.quantities import Estimate


def sweep(curve, rates, error=0.0, random=None, model=None):
    model = model or qsmc.model("contact", size=100, lam=1)
    results = []
    for lam in rates:
        value = curve(lam) * (1 + (error and error * random.normal()))
        observables = dict.fromkeys(("mean", "susceptibility"), Estimate(value, error * value))
        method = "reinsertion" if error else "exact"
        results.append(qsmc.Result(model.with_values({"lam": lam}), method, observables, {}))
    return qsmc.scaling(results)


def skewed(lam):
    """Its peak is at 1, and its right side is the steeper one, as a susceptibility's is."""
    return math.exp(8 * math.log(lam) - lam**8)


def twin(lam):
    return skewed(lam) + 0.7 * skewed(lam / 2)


@pytest.mark.parametrize("error", [0.02, 0.002])
def test_the_error_of_a_skewed_peak_holds(error):
    random = np.random.default_rng(1)
    rates = np.geomspace(0.8, 1.17, 13)
    peaks = [sweep(skewed, rates, error, random).peaks[0].rate for _ in range(60)]
    assert sum(abs(x.value - 1) < 1.96 * x.error for x in peaks) >= 52  # fewer: 0.3%
    assert sum(abs(x.value - 1 - 2 * error) < 1.96 * x.error for x in peaks) < 30


def test_every_peak_is_reported_and_noise_makes_none():
    random = np.random.default_rng(1)
    for _ in range(10):
        found = sweep(twin, np.geomspace(0.7, 2.4, 60), 0.02, random)
        assert [each.rate.value for each in found.peaks] == pytest.approx([1, 2], rel=0.03)
    assert found.estimates == {} and found.warnings == []
    assert len(found.as_json()["peaks"]) == 2


def test_a_sweep_that_misses_the_peak_says_which_way_to_go():
    for rates, way in (np.linspace(0.5, 0.9, 5), "higher"), (np.linspace(1.1, 1.4, 5), "lower"):
        found = sweep(skewed, rates)
        assert not found.peaks and f"go on to {way} values" in found.warnings[0]
        assert found.plot().axes


def test_a_coarse_sweep_has_a_wide_error_and_a_warning():
    found = sweep(skewed, [0.6, 0.9, 1.2])
    assert abs(found.peaks[0].rate.value - 1) < 2 * found.peaks[0].rate.error
    assert found.findings[0].kind == "a peak is not resolved"


def test_too_few_rates_or_a_given_critical_rate_are_refused():
    with pytest.raises(qsmc.InputError, match="three or more values of lam"):
        sweep(skewed, [0.9, 1.1])
    results = sweep(skewed, [0.9, 1, 1.1]).results
    with pytest.raises(qsmc.InputError, match="at least two values of size"):
        qsmc.scaling(results, critical=1)


def marks(model):
    return list(sweep(skewed, np.linspace(0.8, 1.2, 9), model=model).marks.values())


@pytest.mark.parametrize("nodes", [50, 500])
def test_the_marks_of_sis_are_the_textbook_ones(nodes):
    graph = nx.barabasi_albert_graph(nodes, 2, seed=1)
    degrees = np.array([degree for _, degree in graph.degree])
    largest = np.linalg.eigvalsh(nx.to_numpy_array(graph))[-1]
    expected = [1 / largest, degrees.mean() / np.mean(degrees**2)]
    assert marks(qsmc.model("sis_network", edges=graph, lam=1)) == pytest.approx(expected, 1e-5)


def test_the_marks_follow_the_models_own_rates():
    star = nx.star_graph(16)
    nx.set_edge_attributes(star, 2, "weight")
    assert marks(qsmc.model("sis_network", edges=star, weight=True, lam=1))[0] == pytest.approx(
        1 / 8
    )
    contact = qsmc.model("contact_network", edges=star, flatten=True, lam=1)
    assert marks(contact) == pytest.approx([1, 1])
    assert marks(qsmc.model("contact_lattice", side=8, lam=1)) == []


def test_the_figure_shows_the_peak_beside_the_marks():
    model = qsmc.model("sis_network", edges=nx.star_graph(30), lam=1)
    rates = np.geomspace(0.15, 1.5, 15)
    found = qsmc.scaling([qsmc.solve(model.with_values({"lam": lam})) for lam in rates])
    lines, names = found.plot().axes[0].lines, ("peak", "1/Λ", "⟨k⟩/⟨k²⟩")
    drawn = [line.get_xdata()[0] for line in lines if line.get_label().startswith(names)]
    assert drawn == pytest.approx([found.peaks[0].rate.value, 30**-0.5, 2 / 31])

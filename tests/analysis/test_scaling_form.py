"""Sweeps that have no ordinary critical point must not be given one."""

import math
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

import qsmc
from benchmarks.critical_points.cases import SCALING, Sweep, scale_free_epidemics
from qsmc.findings import touching
from qsmc.quantities import Estimate
from runs.scale_free import scale_free


def kinds(found):
    return {finding.kind for finding in found.findings}


def quotable(found):
    """The estimates that have an error, and that no finding touches but that of doubtful points."""
    own = [each for each in found.findings if each.kind != "some points are in doubt"]
    return {x for x, fit in found.estimates.items() if fit.error > 0 and not touching(own, [x])}


@pytest.mark.parametrize(
    ("case", "sizes", "exponent"),
    [("SIS on stars, exact", (30, 60, 130, 300), 0.5), ("SIS on cliques, exact", (40, 80, 160), 1)],
)
def test_a_vanishing_threshold_is_a_power_of_the_size(case, sizes, exponent):
    found = replace(SCALING[case], sizes=sizes).analyse(0)
    assert "vanishing threshold" in kinds(found)
    assert found.estimates["critical_rate"].value == found.estimates["peak_rate"].value == 0
    # The exponent is that of these sizes, which have corrections of their own.
    assert found.estimates["threshold_exponent"].value == pytest.approx(exponent, abs=0.12)
    assert math.isnan(found.estimates["density_exponent"].value)
    assert found.plot().axes[-1].get_yscale() == "log"


def test_scale_free_networks_get_no_false_threshold():
    found = Sweep(scale_free_epidemics(2.7, 1, 0.07, 0.28), (300, 1000, 3000), {}, 4e6).analyse(0)
    assert kinds(found) & {"vanishing threshold", "no scaling"}
    assert "one realisation" in kinds(found)
    assert not quotable(found) & {"critical_rate", "peak_rate", "density_exponent"}
    fit = found.estimates["critical_rate"]
    assert math.isnan(fit.error) or abs(fit.value) < 2 * fit.error


def test_a_discontinuous_transition_gets_no_exponents():
    found = SCALING["Schlögl, exact"].analyse(0)
    assert kinds(found) & {"discontinuous transition", "no scaling"}
    assert quotable(found) <= {"peak_exponent"}
    assert found.plot().axes


@pytest.mark.parametrize("sizes", [(20, 40, 80), (100, 200, 400)])
def test_it_is_noticed_without_its_peaks_too(sizes):
    rates = np.linspace(1.98, 2.04, 7)
    models = [qsmc.model("schlogl", size=size, lam=lam) for size in sizes for lam in rates]
    found = qsmc.scaling(map(qsmc.solve, models))
    assert not found.peaks and not quotable(found) and "discontinuous" in found.warnings[0]


def test_an_exponent_of_zero_is_no_objection():
    results = [qsmc.solve(qsmc.model("voter", size=size)) for size in (50, 100, 200, 400)]
    found = qsmc.scaling(results, rate="bias", critical=0.5)
    assert found.estimates["density_exponent"].value == pytest.approx(0, abs=1e-6)
    assert "lifetime_exponent" in quotable(found)


@pytest.mark.parametrize("case", ["Complete graph, exact", "Rings, exact"])
def test_a_true_critical_point_passes_the_same_tests(case):
    found = SCALING[case].analyse(0)
    assert not found.warnings
    for name, truth in SCALING[case].truth.items():
        assert abs(found.estimates[name].value - truth) < 3 * found.estimates[name].error, name


def test_the_error_covers_a_drift_that_is_slower_than_the_fit_assumes():
    def sweep(size):
        reactions = [
            {"equation": "A -> 2 A", "rate": "lam * A * (1 - A / size) / (1 + size^-0.25)"},
            {"equation": "A -> 0", "rate": "A"},
        ]
        model = qsmc.define(
            species={"A": 1}, parameters={"lam": 1, "size": size}, reactions=reactions
        )
        rates = (1 + size**-0.25) * (1 + np.linspace(-2, 2, 25) * size**-0.3)
        return [qsmc.solve(qsmc.model(model, lam=lam)) for lam in rates]

    found = qsmc.scaling([each for size in (250, 1000, 4000, 16000) for each in sweep(size)])
    fit = found.estimates["critical_rate"]
    assert fit.value - 1 > 0.04
    assert "critical_rate" not in quotable(found) or fit.value - 1 < 2 * fit.error


def invented(threshold, random, models):
    """A peak and a fall of the moment ratio, both at `threshold(size)`."""
    results = []
    for size, model in models.items():
        for x in np.linspace(-2.5, 2.5, 15):
            lam = threshold(size) * math.exp(x * size**-0.2)
            values = {
                "mean": size**0.4 * math.exp(x / 2),
                "density": size**-0.6 * math.exp(x / 2),
                "moment_ratio": 1.6 - 0.5 * math.tanh(x),
                "susceptibility": size**0.4 * math.exp(-(x**2) / 4),
            }
            noisy = {
                k: Estimate(v * (1 + 2e-3 * random.normal()), 2e-3 * v) for k, v in values.items()
            }
            results.append(qsmc.Result(model.with_values({"lam": lam}), "reinsertion", noisy, {}))
    return results


def test_the_error_of_the_thresholds_exponent_holds():
    random = np.random.default_rng(1)
    models = {size: qsmc.model("contact", size=size, lam=1) for size in (1000, 3000, 10_000)}
    sweeps = [invented(lambda size: size**-0.15, random, models) for _ in range(20)]
    fits = [qsmc.scaling(each).estimates["threshold_exponent"] for each in sweeps]
    assert sum(abs(fit.value - 0.15) < 2 * fit.error for fit in fits) >= 16  # fewer: 0.3%
    assert sum(abs(fit.value - 0.16) < 2 * fit.error for fit in fits) < 4


def test_growing_hubs_speak_against_a_threshold_that_seems_to_stand_still():
    def found(graph):
        models = {n: qsmc.model("sis_network", edges=graph(n), lam=1) for n in (100, 400, 1600)}
        return qsmc.scaling(invented(lambda _: 0.2, np.random.default_rng(1), models))

    hubs, plain = found(lambda n: scale_free(n, 2.2, 1)), found(nx.cycle_graph)
    assert any("1/Λ falls" in warning for warning in hubs.warnings)
    assert "critical_rate" in quotable(plain) - quotable(hubs)

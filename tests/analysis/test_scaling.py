import json
import math
from dataclasses import replace
from functools import cache

import networkx as nx
import numpy as np
import pytest

import qsmc
from qsmc.analysis.scaling.measurements import Measurements
from qsmc.analysis.scaling.sweep import arrange
from qsmc.analysis.scaling.verdicts import precision_findings
from qsmc.cli.main import exit_code
from qsmc.quantities import Estimate

SIZES = (16, 32, 64, 128, 256)
RATES = np.linspace(1.96, 2.04, 9)
TRUTH = {
    "critical_rate": 2,
    "moment_ratio": 1.2,
    "density_exponent": 0.3,
    "lifetime_exponent": 1.6,
    "rate_exponent": 0.8,
    "peak_rate": 2,
    "peak_exponent": 0.7,
}


@cache
def ring(side, lam):
    return qsmc.model("contact_lattice", side=side, lam=lam)


def invented(random, error=1e-3, sizes=SIZES, rates=RATES, lifetime=lambda size: size**1.6):
    """Noisy points on known scaling forms, with a correction of one over the population."""
    results = []
    for size in sizes:
        for lam in rates:
            x, correction = (lam - 2) * size**0.8, 1 - 0.2 * size**-0.7
            mean = size**0.7 * math.exp(0.2 * x) * correction
            values = {
                "mean": mean,
                "density": mean / size,
                "moment_ratio": (1.2 - 0.3 * math.tanh(x / 3)) * correction,
                "susceptibility": size**0.7 * math.exp(-((x + 0.2) ** 2) / 2) * correction,
            }
            observables = {
                name: Estimate(value * (1 + error * random.normal()), value * error)
                for name, value in values.items()
            }
            logarithm = math.log10(lifetime(size) * math.exp(x) * correction)
            observables["log10_lifetime"] = Estimate(logarithm + error * random.normal(), error)
            results.append(qsmc.Result(ring(size, lam), "reinsertion", observables, {}))
    return results


def test_errors_cover_known_exponents():
    random = np.random.default_rng(1)
    found = [qsmc.scaling(invented(random)).estimates for _ in range(30)]
    for name, truth in TRUTH.items():
        values, errors = np.array([(each[name].value, each[name].error) for each in found]).T
        covered = np.sum(np.abs(values - truth) < 2 * errors)
        assert covered >= 25, name  # at 95%, fewer has a chance of 0.3%
        assert np.sum(np.abs(values - 1.1 * truth) < 2 * errors) < 5, name


def test_a_lifetime_that_is_no_power_law_is_a_poor_fit():
    found = qsmc.scaling(invented(np.random.default_rng(1), lifetime=lambda size: 1.05**size))
    assert found.estimates["lifetime_exponent"].p_value < 1e-6
    poor = {each.kind: each.touches for each in found.findings}["poor fit of lifetime_exponent"]
    assert poor == ("lifetime_exponent",)


@pytest.mark.parametrize(("error", "warnings"), [(0.1, 1), (0.01, 0), (math.nan, 0)])
def test_an_error_wider_than_the_sweep_is_explained(error, warnings):
    data = Measurements(arrange(invented(np.random.default_rng(1)), None, None))
    assert len(list(precision_findings(data, {"critical_rate": qsmc.Fit(2, error)}))) == warnings


@pytest.fixture(scope="module")
def mean_field():
    return [
        qsmc.solve(qsmc.model("contact", size=size, lam=1 + x / size**0.5))
        for size in (250, 1000, 4000, 16000, 64000)
        for x in np.linspace(-1, 3, 13)
    ]


def test_exact_mean_field_sweep(mean_field):
    found = qsmc.scaling(mean_field)
    truths = dict.fromkeys(TRUTH, 0.5) | {"critical_rate": 1, "peak_rate": 1}
    for name, truth in (truths | {"moment_ratio": 1.6600632451}).items():
        fit = found.estimates[name]
        assert abs(fit.value - truth) < 3 * fit.error < 0.03, name
        assert math.isnan(fit.p_value)
    assert not found.warnings


def test_a_crossing_is_where_the_ratios_are_equal(mean_field):
    crossing = qsmc.scaling(mean_field).crossings[0]
    for size in crossing.sizes:
        truth = qsmc.solve(qsmc.model("contact", size=size, lam=crossing.rate.value))
        ratio = truth.observables["moment_ratio"].value
        assert ratio == pytest.approx(crossing.moment_ratio.value, abs=1e-4)


def test_a_known_critical_rate_needs_no_sweep_over_the_rate():
    results = invented(np.random.default_rng(1), rates=[2])
    with pytest.raises(qsmc.InputError, match="do not cross"):
        qsmc.scaling(results)
    fit = qsmc.scaling(results, critical=2).estimates["lifetime_exponent"]
    assert abs(fit.value - 1.6) < 4 * fit.error < 0.1


def test_two_sizes_give_values_without_errors_and_say_so():
    found = qsmc.scaling(invented(np.random.default_rng(1), sizes=(64, 128)))
    assert found.estimates["critical_rate"].value == pytest.approx(found.crossings[0].rate.value)
    assert found.as_json()["estimates"]["critical_rate"]["error"] is None
    assert "too few sizes to extrapolate" in [each.kind for each in found.findings]


def test_lifetimes_known_only_as_bounds_are_left_out():
    bound = {"log10_lifetime": Estimate(1, math.nan, lower_bound=True)}
    results = [
        replace(each, observables=each.observables | bound) if each.model.size == 256 else each
        for each in invented(np.random.default_rng(1))
    ]
    assert qsmc.scaling(results).estimates["lifetime_exponent"].sizes[-1] == 128


def test_networks_are_sized_by_their_nodes(tmp_path):
    results = []
    for nodes in (5, 7, 9):
        nx.write_edgelist(nx.cycle_graph(nodes), path := tmp_path / f"{nodes}.txt")
        models = [qsmc.model("contact_network", edges=path, lam=lam) for lam in (2, 3, 4, 5)]
        results += map(qsmc.solve, models)
    found = qsmc.scaling(results)
    assert (found.size, [each.sizes for each in found.crossings]) == ("nodes", [(5, 7), (7, 9)])
    assert len(found.plot().axes) == 4


def test_what_is_not_one_sweep_is_refused():
    results = invented(np.random.default_rng(1))
    square = replace(results[0], model=qsmc.model("contact_lattice", side=16, dim=2, lam=2))
    for given, options, message in [
        (results[:9], {"critical": 2}, "at least two values of side"),
        ([*results, square], {}, "dim varies"),
        (results, {"size": "length"}, "unknown numeric parameter"),
        (results, {"rate": "side"}, "both"),
        (results, {"critical": math.inf}, "finite"),
    ]:
        with pytest.raises(qsmc.InputError, match=message):
            qsmc.scaling(given, **options)


def test_the_command_prints_json_and_draws_the_collapse(tmp_path, capsys):
    path = str(tmp_path / "rings.h5")
    sweep = ["contact_lattice", "side=6,8,10,12", "lam=2.8,3.1,3.4,3.7,4"]
    assert exit_code(["solve", *sweep, "-o", path]) == 0
    capsys.readouterr()
    assert exit_code(["scaling", path, "--json"]) == 0
    rate = json.loads(capsys.readouterr().out)["estimates"]["critical_rate"]
    assert abs(rate["value"] - 3.29785) < 2 * rate["error"] < 0.3
    assert (tmp_path / "rings-scaling.png").read_bytes().startswith(b"\x89PNG")
    assert exit_code(["scaling", path, "side=6"]) == 0
    assert exit_code(["scaling", path, "side=6", "lam=4"]) == 2

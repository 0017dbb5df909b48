"""Errors that hold: a quick form of the calibration, and what an estimate carries."""

import math

import numpy as np
import pytest
from scipy import stats

import qsmc
from qsmc.cli.main import exit_code
from qsmc.results.control_variates import Controls
from qsmc.tallies.jackknife import reported
from qsmc.tallies.sums import Sums

CASES = [
    ("contact", {"size": 20, "lam": 0.8}),
    ("malthus_verhulst", {"size": 20, "lam": 1}),
    ("voter", {"size": 20}),
]


def plausible_coverage(distances):
    """Whether ±1.96 errors can be covering 95% of the time."""
    return (
        stats.binomtest(int((np.abs(distances) < 1.96).sum()), len(distances), 0.95).pvalue > 1e-3
    )


@pytest.fixture
def plain(monkeypatch):
    monkeypatch.setattr(Controls, "of", lambda *_: None)


@pytest.mark.parametrize("method", ["reinsertion", "surviving"])
def test_errors_cover_the_truth(method, plain):
    distances, bins, warned, rejected = [], [], 0, 0
    for name, values in CASES:
        model = qsmc.model(name, **values)
        truth = qsmc.solve(model)
        for seed in range(40):
            run = qsmc.simulate(model, method=method, events=1e6, seed=seed, workers=1)
            warned += bool(run.warnings)
            if not run.warnings:
                rejected += not qsmc.compare(run, truth).agrees
                pairs = [
                    (run.observables[each], truth.observables[each])
                    for each in ("mean", "moment_ratio", "lifetime")
                ]
                distances.append([(got.value - want.value) / got.error for got, want in pairs])
                got, want = run.histogram, truth.histogram.probability[truth.histogram.values == 2]
                bins.append((got.probability[1] - want[0]) / got.error[1])
    for column in [*np.transpose(distances), np.array(bins)]:
        assert plausible_coverage(column)
        assert not plausible_coverage(2 * column)  # errors of half the size would be caught
    assert warned <= 12
    assert stats.binomtest(rejected, len(distances), 0.02, "greater").pvalue > 1e-3


def test_skewed_units_get_wider_errors_and_normal_ones_keep_95_percent():
    rng = np.random.default_rng(1)

    def coverage(units, truth):
        value, error = reported(lambda sums: {"x": sums.total / sums.count}, units)["x"]
        plain = stats.t.ppf(0.975, 15) * stats.sem(units.total)
        return np.mean(np.abs(value - truth) < 1.96 * error), np.mean(np.abs(value - truth) < plain)

    ones = np.ones((16, 20_000))
    normal, _ = coverage(Sums(total=rng.normal(size=ones.shape), count=ones), 0)
    assert abs(normal - 0.95) < 0.005 + 4 * math.sqrt(0.05 * 0.95 / 20_000)
    widened, plain = coverage(Sums(total=rng.exponential(size=ones.shape), count=ones), 1)
    assert widened > plain + 4 * math.sqrt(0.09 / 20_000)


@pytest.mark.parametrize("method", ["reinsertion", "surviving"])
def test_with_no_absorption_the_lifetime_is_a_finite_bound_and_no_warning(method):
    run = qsmc.simulate(qsmc.model("contact", size=300, lam=2), method=method, events=2e7, seed=1)
    lifetime = run.observables["lifetime"]
    assert lifetime.lower_bound and 1e3 < lifetime.value < 2e7 / 300
    assert not run.warnings


@pytest.mark.parametrize("method", ["reinsertion", "surviving"])
def test_effective_samples_allow_for_correlation(method, plain):
    # With immigration and death at rate 1, the autocorrelation is exp(-t). So a time T is worth
    # T / 2 independent draws, however many events or observations it holds.
    level, replicas = 1000, 200
    model = qsmc.define(
        species={"A": level},
        reactions=[{"equation": "0 -> A", "k": level}, {"equation": "A -> 0", "k": 1}],
        absorbing="A == 0",
    )
    run = qsmc.simulate(model, method=method, events=1e8, replicas=replicas, seed=1)
    if method == "reinsertion":
        observations = run.events - run.details["warm_up_events"]
        time = observations / (2 * level)
    else:
        start, end = run.details["window"]
        time = (end - start) * run.details["trials"]
        observations = run.details["plan"]["probes"] * time / end
    found = run.observables["mean"].effective_samples
    tolerance = 4 * math.sqrt(2 / (replicas - 1))  # of a variance from so many replicas
    assert found == pytest.approx(time / 2, rel=tolerance)
    assert found != pytest.approx(observations, rel=tolerance)


def test_every_observable_of_two_variables_has_effective_samples(plain):
    run = qsmc.simulate(qsmc.model("competing", size=20, q=0.1), events=1e6, seed=1)
    assert all(100 < each.effective_samples < 1e6 for each in run.observables.values())


def test_replicas_of_unequal_length_pool(tmp_path):
    model, paths = qsmc.model("contact", size=30, lam=1), [tmp_path / f"{n}.h5" for n in "abc"]
    for events, path in zip((2e6, 9e6), paths[1:], strict=True):
        qsmc.simulate(model, events=events, seed=int(events), output=path)
    assert exit_code(["merge", *map(str, paths)]) == 0
    (pooled,) = qsmc.load(paths[0])
    assert pooled.events == 11e6 and qsmc.compare(pooled).agrees


@pytest.mark.parametrize("method", ["reinsertion", "surviving"])
def test_a_target_error_stops_the_run_early(method):
    model = qsmc.model("contact", size=50, lam=1.3)
    run = qsmc.simulate(model, method=method, events=1e11, target_error=0.002, seed=1)
    mean = run.observables["mean"]
    assert mean.error <= 0.002 * mean.value and run.events < 1e9 and not run.warnings


def test_a_target_out_of_reach_is_reported():
    run = qsmc.simulate(qsmc.model("voter", size=20), events=3e6, target_error=1e-12, seed=1)
    assert run.events == 3e6 and run.warnings[-1].startswith("target error not reached")

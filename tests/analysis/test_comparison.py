"""Simulation against the exact solution, and proof that the comparison can fail."""

from dataclasses import replace

import numpy as np
import pytest

import qsmc
from qsmc.analysis.comparison import compare_all

METHODS = ["reinsertion", "surviving"]
POINTS = [
    *(("contact", {"size": 100, "lam": lam}) for lam in (0.5, 1, 2)),
    *(("malthus_verhulst", {"size": 100, "lam": lam}) for lam in (0.7, 1, 1.3)),
    *(("schlogl", {"size": 20, "lam": lam}) for lam in (1.8, 2, 2.5)),
    *(("voter", {"size": 20, "bias": bias}) for bias in (0.45, 0.5, 0.55)),
    *(("contact_pair", {"size": 40, "lam": lam}) for lam in (1.5, 2, 3)),
    *(("competing", {"size": 20, "q": 0.1, "lam_a": a, "lam_b": a}) for a in (0.7, 1, 2)),
    ("competing", {"size": 50, "q": 0.05, "lam_a": 1.3, "mu_b": 0.8}),
]


@pytest.mark.parametrize("method", METHODS)
def test_every_model_agrees_below_at_and_above_its_transition(method):
    runs = [
        qsmc.simulate(qsmc.model(name, **values), method=method, events=2e7, seed=1)
        for name, values in POINTS
    ]
    comparisons = compare_all(runs)
    assert [repr(each) for each in comparisons if not each.agrees] == []
    stated = [each for each in comparisons if not each.run.withholds()]
    assert len(stated) >= len(POINTS) - (method == "surviving")
    for each in stated:
        names = {check.name for check in each.checks}
        assert {"mean", "moment_ratio", "log10_lifetime", "histogram"} <= names
        assert ("joint histogram" in names) == (len(each.run.model.variables) == 2)
        assert ("mean curve" in names) == (method == "surviving")
        mean = each.run.observables["mean"]
        assert mean.error < 0.05 * mean.value


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("name", "size", "lam"), [("contact", 100, 1.2), ("contact_pair", 40, 3), ("schlogl", 20, 2.5)]
)
def test_lam_off_by_one_percent_is_rejected(name, size, lam, method):
    run = qsmc.simulate(
        qsmc.model(name, size=size, lam=1.01 * lam), method=method, events=3e7, seed=1
    )
    comparison = qsmc.compare(run, qsmc.solve(qsmc.model(name, size=size, lam=lam)))
    failed = {check.name for check in comparison.checks if not check.agrees}
    assert comparison.agrees is False and "histogram" in failed
    assert "mean" in failed or "widened" in run.details


def test_a_wrong_histogram_with_the_right_observables_is_rejected():
    model = qsmc.model("contact", size=100, lam=1.2)
    truth = qsmc.solve(model)
    ripple = 1 + 0.02 * (-1.0) ** truth.histogram.values
    rippled = truth.histogram.probability * ripple
    wrong = replace(truth.histogram, probability=rippled / rippled.sum())
    run = qsmc.simulate(model, events=1e8, seed=1)
    checks = qsmc.compare(run, replace(truth, histograms={"population": wrong})).checks
    assert [check.name for check in checks if not check.agrees] == ["histogram"]


def test_wrong_time_series_with_the_right_limit_are_rejected():
    run = qsmc.simulate(
        qsmc.model("contact", size=30, lam=1), method="surviving", events=1e7, seed=1
    )
    checks = qsmc.compare(run, qsmc.solve(qsmc.model("contact", size=30, lam=1, start=25))).checks
    assert {check.name for check in checks if not check.agrees} == {"survival curve", "mean curve"}


def test_a_bound_on_the_lifetime_is_tested_as_a_bound():
    model = qsmc.model("contact", size=200, lam=2)
    run, truth = qsmc.simulate(model, events=1e7, seed=1), qsmc.solve(model)
    assert run.observables["lifetime"].lower_bound and qsmc.compare(run, truth).agrees
    short = replace(truth.observables["log10_lifetime"], value=2.0)
    too_short = replace(truth, observables={**truth.observables, "log10_lifetime": short})
    assert qsmc.compare(run, too_short).agrees is False


def test_equal_competitors_add_up_to_malthus_verhulst():
    run = qsmc.simulate(qsmc.model("competing", size=50, q=0.2), events=2e7, seed=1)
    assert qsmc.compare(run, qsmc.solve(qsmc.model("malthus_verhulst", size=50, lam=1))).agrees


def test_a_model_too_large_to_solve_is_not_called_agreeing():
    run = qsmc.simulate(qsmc.model("contact_lattice", side=30, dim=1, lam=4), events=1e6, seed=1)
    (comparison,) = compare_all([run])
    assert comparison.agrees is None and comparison.note and np.isnan(comparison.p_value)


def test_the_arguments_have_an_order():
    model = qsmc.model("voter", size=5)
    truth = qsmc.solve(model)
    with pytest.raises(qsmc.InputError, match="simulated result first"):
        qsmc.compare(truth, truth)
    run = qsmc.simulate(model, events=1e5, seed=1)
    with pytest.raises(qsmc.InputError, match="pseudo"):
        qsmc.compare(run, qsmc.solve(qsmc.model("contact", size=5, lam=1), method="pseudo"))

"""Control variates, and the derivatives and relaxation rate that come from them."""

import json
import math
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import qsmc
from qsmc.cli.main import exit_code
from qsmc.results.control_variates import Controls
from qsmc.tallies.sample import thinned

MODELS = Path(__file__).parents[1] / "reference/models"
RUNS = Path(__file__).parents[2] / "runs/models"
(PRECISE,) = json.loads((MODELS / "precise/expected.json").read_text())


def logistic(*more, size=100, **tables):
    reactions = [
        {"jump": {"n": 1}, "rate": "lam * n"},
        {"jump": {"n": -1}, "rate": f"n + n * n / {size}"},
    ]
    tables = {"parameters": {"lam": 2.0}, "species": {"n": size}} | tables
    return qsmc.define(reactions=[*reactions, *more], **tables)


def distance(estimate, exact):
    return (estimate.value - float(exact)) / estimate.error


def is_withheld(estimate):
    return math.isnan(estimate.value) and math.isnan(estimate.error)


def test_thinning_keeps_each_weight_on_average_and_favours_far_states():
    rng = np.random.default_rng(1)
    counts, totals = np.arange(400.0), []
    for _ in range(400):
        weights = stats.poisson.pmf(counts, 200) * rng.uniform(0.99, 1.01, 400)
        kept = thinned(np.column_stack([weights, counts]), 40)
        assert np.count_nonzero(kept) <= 40
        totals.append([kept[:170].sum(), kept[170:200].sum(), kept[245:].sum()])
    expected = np.diff(stats.poisson.cdf([-1, 169, 199, 244, 399], 200))[[0, 1, 3]]
    distances = (np.mean(totals, axis=0) - expected) / stats.sem(totals)
    assert np.abs(distances).max() < 4
    assert np.abs((np.mean(totals, axis=0) - 1.1 * expected) / stats.sem(totals)).min() > 4
    assert np.mean(np.array(totals)[:, 2] > 0) > 5 * 40 * expected[2]


def test_four_species_give_six_digits_and_a_slope():
    model = qsmc.model(MODELS / "precise/logistic.toml")
    run = qsmc.simulate(model, events=3e7, seed=1, sensitivities=["lam"])
    found = run.observables | {"slope": run.sensitivities["mean"]["lam"]}
    for name, most in (("mean", 1e-6), ("moment_ratio", 1e-6), ("slope", 1e-4)):
        assert found[name].error < most * found[name].value
        assert abs(distance(found[name], PRECISE[name])) < 4
    plain = run.details["plain"]["mean"]
    assert 1e3 * found["mean"].error < plain["error"] > abs(plain["value"] - PRECISE["mean"]) / 4
    assert run.observables["lifetime"].lower_bound
    assert is_withheld(run.sensitivities["lifetime"]["lam"]) and not run.warnings


def test_at_the_critical_point_the_lifetime_gains_too():
    model = qsmc.model("contact", size=1000, lam=1)
    run = qsmc.simulate(model, events=2e7, seed=1, sensitivities="lam", dynamics=True)
    truth = qsmc.solve(model, sensitivities="lam", dynamics=True)
    for name in ("mean", "lifetime"):
        assert 100 * run.observables[name].error < run.details["plain"][name]["error"]
        assert abs(distance(run.observables[name], truth.observables[name])) < 4
        slope = run.sensitivities[name]["lam"]
        assert slope.error < 1e-3 * slope.value
        assert abs(distance(slope, truth.sensitivities[name]["lam"])) < 4
    rate = run.observables["relaxation_rate"]
    assert abs(rate.value - truth.observables["relaxation_rate"].value) < rate.error < 1e-3


def test_errors_cover_the_truth():
    models = [
        qsmc.model("competing", size=20, q=0.1),
        qsmc.model("contact_pair", size=30, lam=1.5),
        qsmc.model("voter", size=20),
        qsmc.model(MODELS / "ordinary/bursts.toml"),
    ]
    distances = []
    for model in models:
        truth = qsmc.solve(model).observables["mean"]
        for seed in range(30):
            run = qsmc.simulate(model, events=1e6, seed=seed, workers=1)
            if "plain" in run.details:
                assert run.observables["mean"].error <= run.details["plain"]["mean"]["error"]
                distances.append(abs(distance(run.observables["mean"], truth)))

    def chance(distances):
        return stats.binomtest(int(np.sum(distances < 1.96)), len(distances), 0.95).pvalue

    assert len(distances) > 110
    assert chance(np.array(distances)) > 1e-3 > chance(2 * np.array(distances))


HIDDEN = {
    "a low mode": qsmc.model("schlogl", size=200, lam=2.2),
    "an end that decays alike": qsmc.model("voter", size=100, bias=0.4),
    "an edge in the tail": logistic(size=300, absorbing="n <= 175"),
    "a rare crash": logistic({"jump": {"n": -70}, "rate": "1e-6 if n > 75 else 0"}),
    "troughs": qsmc.model(RUNS / "sir_births_deaths.toml", size=800),
}


@pytest.mark.parametrize("name", HIDDEN)
def test_what_the_run_never_saw_is_within_the_error(name):
    truth = qsmc.solve(HIDDEN[name]).observables["mean"]
    run = qsmc.simulate(HIDDEN[name], events=9e6, seed=1)
    assert abs(distance(run.observables["mean"], truth)) < 4


def test_without_probes_it_would_not_be(monkeypatch):
    monkeypatch.setattr(Controls, "unseen", lambda self, values: 0 * self.mean(values))
    model = HIDDEN["an end that decays alike"]
    run = qsmc.simulate(model, events=9e6, seed=1)
    assert abs(distance(run.observables["mean"], qsmc.solve(model).observables["mean"])) > 4


def test_own_observables_gain_where_they_can_and_never_lose():
    observables = {"root": "sqrt(n) * lam", "crowded": "n > 125", "never": "n > 1000"}
    model = logistic(observables=observables)
    run = qsmc.simulate(model, events=9e6, seed=1, sensitivities="all")
    truth = qsmc.solve(model, sensitivities="all")
    for name, plain in run.details["plain"].items():
        assert run.observables[name].error <= plain["error"]
    assert run.observables["root"].error < 1e-6 * run.observables["root"].value
    assert run.observables["never"].value == 0
    for name in ("root", "crowded"):
        assert abs(distance(run.observables[name], truth.observables[name])) < 4
    assert abs(distance(run.sensitivities["root"]["lam"], truth.sensitivities["root"]["lam"])) < 4


def test_an_observable_that_is_infinite_beyond_the_run_does_no_harm():
    model = logistic(observables={"odds": "n / max(0, 190 - n)"})
    assert qsmc.simulate(model, events=3e6, seed=1).observables["mean"].error < 1e-3


def test_patches_are_ranked_from_one_run():
    """Apart, each patch is a model that can be solved."""
    rates = {f"lam{at}": 2 + at / 10 for at in range(12)}
    laws = [("A{} -> 2 A{}", "lam{}"), ("A{} -> 0", "1"), ("2 A{} -> A{}", "0.01")]
    model = qsmc.define(
        parameters=rates,
        species={f"A{at}": 100 for at in range(12)},
        reactions=[
            {"equation": equation.format(at, at), "k": k.format(at)}
            for at in range(12)
            for equation, k in laws
        ],
        absorbing=" or ".join(f"A{at} == 0" for at in range(12)),
    )
    slopes = qsmc.simulate(model, events=3e7, seed=1, sensitivities="all").sensitivities["mean"]
    for name, lam in rates.items():
        alone = qsmc.model("malthus_verhulst", size=100, lam=lam)
        exact = qsmc.solve(alone, sensitivities="lam").sensitivities["mean"]["lam"]
        assert slopes[name].error < 0.01 * exact.value and abs(distance(slopes[name], exact)) < 4


@pytest.mark.parametrize(
    "reactions",
    [
        [{"equation": "n -> m", "k": "x"}, {"jump": {"n": -1}, "rate": "m * n"}],
        [{"jump": {"n": -1}, "rate": "x * n if n > 400 else 0"}],
    ],
    ids=["a new species", "beyond the run"],
)
def test_a_derivative_that_the_run_cannot_know_is_withheld(reactions):
    model = logistic(
        *reactions, parameters={"lam": 2.0, "x": 0.0}, species={"n": 100, "m": 0}, population="n"
    )
    run = qsmc.simulate(model, events=3e6, seed=1, sensitivities="all")
    assert is_withheld(run.sensitivities["mean"]["x"]) and not run.withholds()
    assert run.sensitivities["mean"]["lam"].value == pytest.approx(100, rel=0.02)
    assert "the derivatives in x" in run.warnings[0]


def test_a_relaxation_rate_is_withheld_if_a_slower_mode_lies_elsewhere():
    model = qsmc.model("schlogl", size=400, lam=2.2)
    run = qsmc.simulate(model, events=9e6, seed=1, dynamics=True)
    assert run.withholds("relaxation_rate") and not run.withholds()
    assert "the relaxation rate" in run.warnings[0]


def test_oscillations_relax_at_the_rate_of_their_damping():
    model = qsmc.model(RUNS / "predator_prey.toml", size=1000)
    rate = qsmc.simulate(model, events=2e7, seed=1, dynamics=True).observables["relaxation_rate"]
    assert rate.value == pytest.approx(1 / 6, rel=0.02)  # half the trace of the Jacobian


def test_a_run_file_with_dynamics_for_its_exact_points_runs_on_a_graph():
    study = {"model": "contact_lattice", "parameters": {"side": 8, "lam": 3}, "events": 1e6}
    results = qsmc.run(study | {"methods": ["exact", "reinsertion"], "dynamics": True, "seed": 1})
    assert results.one(method="exact").observables["relaxation_rate"].value > 0
    run = results.one(method="reinsertion")
    assert run.withholds("relaxation_rate") and not run.withholds()


def test_what_has_no_control_variates_is_refused_before_it_runs():
    option = {"sensitivities": "lam"}
    with pytest.raises(qsmc.InputError, match="use solve"):
        qsmc.simulate(qsmc.model("contact_lattice", side=8, lam=3), **option)
    with pytest.raises(qsmc.InputError, match="default scheme"):
        qsmc.simulate(logistic(), scheme="oliveira-dickman", **option)


def test_compare_tests_the_plain_averages_and_the_derivatives():
    model = qsmc.model("contact", size=50, lam=1.2)
    run = qsmc.simulate(model, events=3e6, seed=1, sensitivities="lam", dynamics=True)
    comparison = qsmc.compare(run)
    names = {check.name for check in comparison.checks}
    assert {"plain mean", "plain log10_lifetime", "d mean / d lam", "relaxation_rate"} <= names
    assert comparison.agrees
    plain = run.details["plain"] | {"mean": {"value": 9.0, "error": 0.1}}
    failed = qsmc.compare(replace(run, details=run.details | {"plain": plain})).checks
    assert [check.name for check in failed if not check.agrees] == ["plain mean"]


def test_a_target_error_is_met_sooner():
    model = qsmc.model("contact", size=200, lam=1)
    run = qsmc.simulate(model, target_error=1e-5, seed=1)
    assert run.events < 1e8 and not run.warnings
    assert run.details["plain"]["mean"]["error"] > 1e-4 * run.observables["mean"].value


def test_merged_shards_give_the_same_estimates(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study = {"model": "competing", "parameters": {"size": 30, "q": 0.1}, "events": 2e6, "seed": 1}
    study |= {"sensitivities": ["q"], "dynamics": True}
    for shard in range(2):
        qsmc.run(study, output="a.h5", shard=(shard, 2))
    assert exit_code(["merge", "a.h5"]) == 0
    merged, whole = qsmc.load("a.h5").one(), qsmc.run(study).one()
    assert dict(merged.observables) == whole.observables and "plain" in merged.details
    assert merged.sensitivities["mean"] == whole.sensitivities["mean"]


def test_the_threads_of_linear_algebra_change_no_bit():
    code = (
        "import qsmc; model = qsmc.model('competing', size=200, q=0.05, lam_a=2, lam_b=1.9);"
        "print(qsmc.simulate(model, events=9e6, seed=1).observables)"
    )
    printed = {
        subprocess.check_output(
            [sys.executable, "-c", code], env=os.environ | {"OPENBLAS_NUM_THREADS": threads}
        )
        for threads in "12"
    }
    assert len(printed) == 1

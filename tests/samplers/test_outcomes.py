import csv
import io
import json
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import qsmc
from qsmc import display
from qsmc.results.tables import write_csv
from qsmc.samplers import replica, series
from qsmc.samplers.options import checked

MODELS = Path(__file__).parents[1] / "reference/models/time"
EXPECTED = {row["model"]: row for row in json.loads((MODELS / "expected.json").read_text())}


def surviving(model, **options):
    return qsmc.simulate(model, method="surviving", seed=1, workers=1, **options)


def errors_off(estimate, exact):
    return abs(estimate.value - exact) / estimate.error


def kinds(result):
    return [finding.kind for finding in result.findings]


def moran(size=1000, s=0.005, **more):
    return qsmc.define(
        species={"n": 1},
        parameters={"size": size, "s": s},
        absorbing="n == 0 or n == size",
        reactions=[
            {"jump": {"n": 1}, "rate": "(1 + s) * n * (size - n) / size"},
            {"jump": {"n": -1}, "rate": "n * (size - n) / size"},
        ],
        **more,
    )


def fixation(size=1000, s=0.005):
    return (1 - 1 / (1 + s)) / (1 - (1 + s) ** -size)


FIXED = {"outcomes": {"fixed": "n == size"}}


def sis(rate, size=40, **more):
    births = {"jump": {"I": 1}, "rate": f"({rate}) * I * ({size} - I) / {size}"}
    return qsmc.define(
        species={"I": 5}, reactions=[births, {"jump": {"I": -1}, "rate": "I"}], **more
    )


def harsh(period=10):
    return sis(f"3.0 if t % {period} < 0.6 * {period} else 0.2", period=period)


@pytest.fixture(scope="module")
def fixations():
    return surviving(qsmc.model(MODELS / "moran.toml"), events=3e7)


def test_outcomes_match_the_reference(fixations):
    fixed, exact = fixations.outcomes["fixed"], EXPECTED["moran.toml"]["fixed"]
    assert fixed.probability is fixed["probability"]
    for name in exact:
        assert errors_off(fixed[name], exact[name]) < 4 < errors_off(fixed[name], 1.5 * exact[name])
    assert fixations.histograms["final_n"].probability[-1] == fixed.probability.value
    assert qsmc.compare(fixations).agrees


@pytest.mark.parametrize("more", [FIXED, {}], ids=["outcomes", "exits"])
def test_rare_long_trials_run_on_to_their_end(more):
    run = surviving(moran(**more), events=5e7)
    fixed = run.outcomes["fixed"].probability if more else run.exits["n=1000"]
    assert errors_off(fixed, fixation()) < 4 < errors_off(fixed, fixation(s=0.01))
    assert run.series["survival"].last.value > 0 and run.events <= 1.5 * 5e7


@pytest.mark.parametrize("options", [{"events": 1e6, "t_max": 50}, {"events": 1e6}])
def test_trials_that_stay_alive_leave_an_interval(options):
    run = surviving(moran(**FIXED), **options)
    low, high = run.findings[-1].evidence["intervals"]["fixed"]
    assert run.outcomes["fixed"].probability == replace(
        run.outcomes["fixed"].probability, value=low
    )
    assert run.outcomes["fixed"].probability.lower_bound and low <= fixation() <= high < 0.1
    assert run.events <= 1.5e6 and run.withholds("fixed.mean_time")


def test_a_metastable_state_keeps_its_averages_and_bounds_its_outcomes():
    model = qsmc.model(sis(2.5, size=100, outcomes={"gone": "I == 0"}), **{"start.I": 1})
    run = surviving(model, events=1e7)
    assert errors_off(run.observables["mean"], qsmc.solve(model).observables["mean"].value) < 4
    assert kinds(run) == ["trials still alive"]
    assert all(each.lower_bound for each in run.outcomes["gone"].values())


def test_a_model_with_one_end_keeps_its_plan():
    run = surviving(qsmc.model("contact", size=20, lam=1), events=1e5)
    assert "runs_on" not in run.details["plan"] and list(run.histograms) == ["population"]


def test_many_exits_are_capped_and_still_add_up(monkeypatch):
    monkeypatch.setattr(series, "MOST_EXITS", 25)
    run = surviving(qsmc.model(MODELS / "final_size.toml"), events=1e6)
    assert len(run.exits) == 26 and sum(map(float, run.exits.values())) == pytest.approx(1)
    assert run.exits["other"].value > 0 and len(run.histograms["final_S"].values) == 40
    assert errors_off(run.exits["S=39 I=0"], 0.338983) < 4 < errors_off(run.exits["S=39 I=0"], 0.32)
    assert repr(run).count("exit S=") <= 6 and "further exits" in repr(run)


def scattered():
    jump = {"A": -1, "B": "geometric(1e-5)"}
    return qsmc.define(
        species={"A": 1, "B": 0},
        population="A",
        reactions=[{"jump": jump, "rate": "A"}],
        outcomes={"far": "B > 1e5"},
    )


def test_endless_exits_take_bounded_memory():
    run = surviving(scattered(), events=2e5, replicas=1)
    assert len(run.tallies[0]["exits/all/weights"]) <= 2**15 and len(run.exits) == 10_001
    far, law = run.outcomes["far"].probability, run.histograms["final_B"]
    assert errors_off(far, np.exp(-1)) < 4 < errors_off(far, 0.38)
    assert law.probability.sum() == pytest.approx(1)


def test_outcomes_on_a_graph():
    rules = [{"equation": "I S -> I I", "k": 1.5}, {"equation": "I -> R", "k": 1}]
    outline = {"states": ["S", "I", "R"], "population": "I", "start": {"I": 1}, "rules": rules}
    plain, model = (
        qsmc.model(qsmc.define(**outline, **more), side=6, dim=1)
        for more in ({}, {"outcomes": {"big": "R > 2"}})
    )
    run = surviving(model, events=1e5)
    assert plain.fingerprint != model.fingerprint
    assert run.outcomes["big"].probability.error < 0.01 and qsmc.compare(run).agrees


@pytest.mark.parametrize("model", [moran(200, **FIXED), harsh(), scattered()])
def test_no_cut_changes_a_bit(model):
    plan = replica.prepare(model, checked({"method": "surviving", "events": 10**6}))
    whole, cut = (replica.start(model, plan, 1, 0) for _ in range(2))
    while not whole.advance(60_000):
        pass
    for size in range(1000, 10**6, 700):
        cut._pacer.slice = lambda step, size=size: step(size)
        if cut.advance(60_000):
            break
        cut = replica.restore(model, plan, cut.tallies() | cut.state())
    tallies = cut.tallies()
    assert all(np.array_equal(each, tallies[name]) for name, each in whole.tallies().items())


def test_outcomes_reach_every_table_and_file(fixations, tmp_path):
    fixations.save(tmp_path / "moran.h5")
    loaded, chance = qsmc.load(tmp_path / "moran.h5").one(), fixations.outcomes["fixed"].probability
    assert loaded.outcomes["fixed"].probability == chance
    assert pickle.loads(pickle.dumps(loaded)).outcomes == fixations.outcomes
    assert "fixed.probability" in repr(loaded) and "fixed.mean_time" in loaded._repr_html_()
    assert (
        display.json_rows([loaded])[0]["outcomes"]["fixed"]["probability"]["error"] == chance.error
    )
    assert loaded.to_pandas()["fixed.probability"][0] == chance.value
    write_csv([loaded], "outcomes", text := io.StringIO())
    assert float(next(csv.DictReader(io.StringIO(text.getvalue())))["value"]) == chance.value
    assert qsmc.plot(loaded, y="final_n").axes[0].get_ylabel() == "probability at the end"


def test_compare_rejects_other_outcomes():
    run = surviving(moran(30, 0.05, **FIXED), events=1e6)
    checks = qsmc.compare(run, qsmc.solve(moran(30, 0.1, **FIXED))).checks
    assert {"fixed.probability", "final_n histogram"} <= {x.name for x in checks if not x.agrees}
    sweep = [qsmc.solve(moran(30, s, **FIXED)) for s in (0, 0.1, 0.2)]
    assert qsmc.plot(sweep).axes[0].get_ylabel() == "probability of fixed"


def test_reinsertion_says_that_it_has_no_outcomes():
    run = qsmc.simulate(moran(30, **FIXED), events=1e6, seed=1, workers=1)
    assert kinds(run) == ["outcomes not measured"] and not run.withholds() and not run.outcomes


@pytest.mark.parametrize("name", ["seasons.toml", "terms.toml"])
def test_periodic_models_match_the_reference(name):
    run = surviving(qsmc.model(MODELS / name), events=1e7)
    for key in ("mean", "moment_ratio", "log10_lifetime"):
        assert errors_off(run.observables[key], EXPECTED[name][key]) < 4
    assert errors_off(run.observables["mean"], 1.02 * EXPECTED[name]["mean"]) > 4


def test_phases_weigh_the_same_where_most_trials_die_in_each_period():
    # From the eigenvector of a product of two matrix exponentials.
    exact = {"mean": 14.65049, "lifetime": 11.13069}
    run = surviving(harsh(), events=1e7, t_max=77)
    law = run.histogram
    assert run.details["window"][1] == 70
    assert law.probability @ law.values == pytest.approx(run.observables["mean"].value)
    late = np.array(run.details["plan"]["edges"][:-1]) >= run.details["window"][0]
    sums = np.concatenate([each["stretches"][:, late] for each in run.tallies])
    plain = {
        "mean": sums["terms"][..., 0].sum() / sums["observed"].sum(),
        "lifetime": sums["time_alive"].sum() / sums["deaths"].sum(),
    }
    for name, value in plain.items():
        right = run.observables[name]
        assert errors_off(right, exact[name]) < 4 < errors_off(right, value)
    assert qsmc.plot(run, exact=False).axes[0].get_xlabel().startswith("phase")


def test_compare_tests_the_phases_of_reinsertion():
    run = qsmc.simulate(sis("2 + cos(t)", period="2 * pi"), events=2e6, seed=1, workers=1)
    late = qsmc.compare(run, qsmc.solve(sis("2 + sin(t)", period="2 * pi")))
    assert qsmc.compare(run).agrees
    assert [check.name for check in late.checks if not check.agrees] == ["phase curve"]


def test_a_period_far_shorter_than_an_event():
    run = surviving(sis("1.3 * (1 + cos(2e4 * pi * t))", period=1e-4), events=2e6)
    mean, exact = run.observables["mean"], qsmc.solve(sis(1.3)).observables["mean"].value
    assert errors_off(mean, exact) < 4 < errors_off(mean, 1.1 * exact)


@pytest.mark.parametrize("period", [25, 1e4])
def test_a_period_that_few_survive_twice_is_withheld(period):
    run = surviving(sis(f"3.0 if t % {period} < 12 else 0.2", period=period), events=1e6)
    assert run.withholds() and run.withholds("lifetime") and run.faults


def test_without_a_limit_the_curves_are_the_answer(monkeypatch):
    monkeypatch.setattr(
        "qsmc.samplers.options.SurvivingOptions.most_events", 3 * 10**7
    )  # may go on
    run = surviving(sis("2 * exp(-t / 10)", outcomes={"gone": "I == 0"}), events=1e6)
    assert kinds(run) == ["no quasi-stationary state"] and run.withholds() and not run.faults
    assert run.events < 1.1e6 and run.outcomes["gone"].probability.value == 1
    assert "withheld" not in repr(run) and "warning" not in repr(run)
    checks = qsmc.compare(run).checks
    assert all(check.agrees for check in checks) and "mean curve" in [x.name for x in checks]
    assert not qsmc.compare(
        run, qsmc.solve(sis("2 * exp(-t / 11)", outcomes={"gone": "I == 0"}))
    ).agrees

import json
from pathlib import Path

import numpy as np
import pytest

import qsmc

REFERENCE = Path(__file__).parents[1] / "reference/contact_size100_lam1_from100.json"


def surviving(model, **options):
    return qsmc.simulate(model, method="surviving", seed=1, **options)


def worst_distance(run, rows):
    return max(
        np.max(
            np.abs(run.series[name].value - [row[name] for row in rows]) / run.series[name].error
        )
        for name in ("survival", "mean")
    )


def test_the_time_series_match_the_matrix_exponential():
    rows = json.loads(REFERENCE.read_text())
    options = {"events": 3e7, "times": [row["time"] for row in rows]}
    run = surviving(qsmc.model("contact", size=100, lam=1, start=100), **options)
    assert worst_distance(run, rows) < 4
    off = surviving(qsmc.model("contact", size=100, lam=1.01, start=100), **options)
    assert worst_distance(off, rows) > 6


def test_a_value_at_a_grid_time_is_the_state_before_the_next_jump():
    # With deaths alone the mean is 3 exp(-t). Recording after the jump would put it lower by 1.
    run = surviving(qsmc.model("contact", size=3, lam=0), events=3e5, times=[0, 0.01, 1])
    survival, mean = run.series["survival"], run.series["mean"]
    assert (survival.value[0], mean.value[0]) == (1, 3)
    exact = 3 * np.exp(-mean.times[1:]) / (1 - (1 - np.exp(-mean.times[1:])) ** 3)
    assert (np.abs(mean.value[1:] - exact) < 4 * mean.error[1:]).all()
    assert mean.error.max() < 0.01


def test_absorption_times_and_survival_account_for_every_trial():
    run = surviving(qsmc.model("contact", size=20, lam=1), events=1e6)
    absorbed, survival = run.series["absorbed"].value, run.series["survival"].value
    assert survival == pytest.approx(1 - np.cumsum(absorbed))
    assert survival[-1] < 0.01 and len(survival) == 51


def test_the_voter_ends_at_each_side_in_proportion_to_its_start():
    run = surviving(qsmc.model("voter", size=20, start=5), events=3e6, t_max=1000)
    top = run.exits["n=20"]
    assert abs(top.value - 0.25) < 4 * top.error < 0.02
    assert top.value + run.exits["n=0"].value == pytest.approx(1)


def test_a_t_max_far_past_the_last_death_still_gives_a_window():
    run = surviving(qsmc.model("contact", size=20, lam=1), events=3e6, t_max=1e9)
    assert not run.warnings and qsmc.compare(run).agrees


def test_a_t_max_that_no_trial_can_reach_stops_and_says_so():
    run = surviving(qsmc.model("contact", size=1000, lam=2), events=1e6, t_max=1e9)
    assert run.events <= 1.5e6 and np.isnan(run.observables["mean"].value)
    assert "lower t_max" in run.warnings[0]
    assert qsmc.compare(run).agrees is None


def test_trials_too_short_for_an_event_still_end():
    run = surviving(qsmc.model("contact", size=10, lam=1), events=1e3, t_max=1e-12)
    assert run.provisional["mean"].value == 10 and run.details["trials"] <= 1000
    assert any(warning.startswith("window before relaxation") for warning in run.warnings)


def test_one_replica_has_errors_too():
    run = surviving(qsmc.model("contact", size=20, lam=1.5), events=3e6, replicas=1)
    assert 0 < run.observables["mean"].error < 0.1 and qsmc.compare(run).agrees

"""Rates that depend on time, pulses and random jumps, against values known without the solver."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate

import qsmc
from qsmc.engines import reactions

CASES = Path(__file__).parents[1] / "reference/models/time"
ROWS = [row for row in json.loads((CASES / "expected.json").read_text()) if "mean" in row]
DEATH = {"equation": "A -> 0", "k": 1}


def distances(result, row):
    found = {name: result.observables[name] for name in ("mean", "moment_ratio", "log10_lifetime")}
    return np.array([abs(x.value - row[name]) / (x.error + 1e-8) for name, x in found.items()])


@pytest.mark.parametrize("lanes", [16, 1])
@pytest.mark.parametrize("row", ROWS, ids=lambda row: row["model"])
def test_reinsertion_finds_the_limit(row, lanes, monkeypatch):
    monkeypatch.setattr(reactions, "lanes_for", lambda _: lanes)
    result = qsmc.simulate(qsmc.model(CASES / row["model"]), events=3e6, seed=1)
    assert (distances(result, row) < 4).all()


def test_the_mean_rate_would_be_found_out():
    births = {"jump": {"A": 1}, "rate": "1.5 * A * (80 - A) / 80"}
    steady = qsmc.define(species={"A": 20}, reactions=[births, DEATH])
    assert (distances(qsmc.simulate(steady, events=3e6, seed=1), ROWS[0]) > 4).all()


def test_the_mean_against_the_phase():
    """One individual never dies, and the others come and go by themselves."""
    arrivals = {"equation": "0 -> A", "rate": "20 * (1 + cos(t))"}
    model = qsmc.define(
        species={"A": 5, "B": 1},
        period="2 * pi",
        reactions=[arrivals, DEATH],
        observables={"lack": "20 - A"},
    )
    series = qsmc.simulate(model, events=4e6, seed=1).series
    lack, times = series["lack"], series["mean"].times
    exact = -10 * (np.cos(times) + np.sin(times))
    assert times[0] == 0 and np.allclose(np.diff(times), 2 * np.pi / len(times))
    assert np.abs((lack.value - exact) / lack.error).max() < 4.5
    assert np.abs((lack.value - np.roll(exact, 1)) / lack.error).max() > 4.5


def test_a_run_of_few_periods_is_withheld():
    rate = "2 * A * (1 + 0.5 * sin(2 * pi * t / 3000)) * max(0, 1 - A / 200)"
    reactions = [{"equation": "A -> 2 A", "rate": rate}, DEATH]
    model = qsmc.define(species={"A": 50}, period=3000, reactions=reactions)
    for events in (1e4, 1e7):
        result = qsmc.simulate(model, events=events, seed=1)
        assert result.withholds() and "too few periods" in [x.kind for x in result.findings]


HAZARDS = {
    "0.3 * (1 + sin(40 * t))": lambda t: 0.3 * (t + (1 - np.cos(40 * t)) / 40),
    "1e9 if 1 < t < 1 + 1e-9 else 0": lambda t: 1.0 * (t > 1),
    "(t - 0.7)^1.5 if t > 0.7 else 0": lambda t: max(t - 0.7, 0) ** 2.5 / 2.5,
    "1 - t / 2": lambda t: t - t * t / 4,
    "exp(-A * t) / (A + cos(t)^2)": lambda t: integrate.quad(
        lambda s: np.exp(-s) / (1 + np.cos(s) ** 2), 0, t
    )[0],
}


@pytest.mark.parametrize("lanes", [16, 1])
@pytest.mark.parametrize("hazard", HAZARDS)
def test_a_life_ends_at_the_integral_of_its_hazard(hazard, lanes, monkeypatch):
    monkeypatch.setattr(reactions, "lanes_for", lambda _: lanes)
    model = qsmc.define(species={"A": 1}, reactions=[{"equation": "A -> 0", "k": hazard}])
    times, trials = [0.5, 1.25, 2], 20_000
    alive = qsmc.trajectories(model, times, trials=trials, seed=1)[..., 0].mean(axis=0)
    exact = np.exp([-HAZARDS[hazard](time) for time in times])
    error = np.sqrt(exact * (1 - exact) / trials)
    assert (np.abs(alive - exact) <= 4 * error).all()
    assert (np.abs(alive - exact**1.1) > 4 * error).any()


def test_pulses_come_in_order_and_are_seen_at_their_time():
    pulses = [
        {"at": "when", "jump": {"A": "-k", "B": "k"}, "draws": {"k": "binomial(A, 0.25)"}},
        {"at": 1, "set": {"A": 40}},
        {"at": 1, "set": {"A": "2 * A"}},
    ]
    model = qsmc.define(
        species={"A": 3, "B": 0},
        parameters={"when": 2},
        reactions=[DEATH | {"k": 0}],
        pulses=pulses,
    )
    paths = qsmc.trajectories(model, [0.999, 1, 2], trials=2000, seed=1)
    assert (paths.sum(axis=2) == [3, 80, 80]).all()
    assert abs(paths[:, 2, 1].mean() - 20) < 4 * np.sqrt(15 / 2000)


def test_a_jump_of_a_parameter_is_a_fixed_one():
    def model(size):
        births = {"jump": {"A": size}, "rate": "A * (A < 20)"}
        return qsmc.define(species={"A": 5}, parameters={"litter": 2}, reactions=[births, DEATH])

    assert model("litter + 1").fingerprint == model(3).fingerprint
    assert qsmc.model(model("litter"), litter=3).fingerprint == model(3).fingerprint


def test_a_name_of_the_models_own_is_not_the_time():
    model = qsmc.define(species={"A": 5}, parameters={"t": 2}, reactions=[DEATH | {"k": "t"}])
    assert qsmc.solve(model).observables["lifetime"].value == pytest.approx(0.5)


def birth(rate, size=1, **keys):
    return {"jump": {"A": size}, "rate": rate, **keys}


@pytest.mark.parametrize(
    ("reaction", "keys", "message"),
    [
        (birth("0.5 + cos(t)"), {"period": "2 * pi"}, r"has rate -\S+ at A=5 t=\d"),
        (birth("2 + (A - 5) * sin(t)"), {"period": "2 * pi"}, r"has rate -\S+ at A=\d+ t="),
        (
            birth("1 + cos(t)"),
            {"period": 6},
            "rate of reaction 2 does not repeat with the period 6",
        ),
        (birth("t < 500"), {"period": 1}, "does not repeat"),
        (birth("1 + (70 < t < 70.01)"), {"period": 1}, "does not repeat"),
        (birth(1, "poisson(t)"), {"period": 1}, "jump of reaction 2 does not repeat"),
        (birth("t"), {"period": 0}, "the period must be a positive number"),
        (birth("t"), {}, "no quasi-stationary state unless it repeats"),
        (birth(1), {"absorbing": "t > 5"}, "absorbing: only the rate or the jump"),
        (birth(1, "-binomial(A, 1.2)"), {}, "the p of binomial is 1.2 at A=5"),
        (birth(1, "binomial(A - 3, 0.5)"), {}, "the n of binomial is -[12] at A=[12]"),
        (birth(9, "poisson(8 - A)"), {}, "the mean of poisson is -"),
        (birth(1, "geometric(0)"), {}, "the p of geometric is 0"),
        (birth(1, "-(A - 1) / 2"), {}, r"the jump is -\d.5 at A=\d; it must be a whole number"),
        (birth(1, "-poisson(1)"), {}, "can make A negative"),
        (birth("poisson(2)"), {}, "belongs in a reaction's jump"),
        (birth(1, "A", draws={"A": "poisson(1)"}), {}, "A is defined twice"),
        (birth(1, "k", draws={"k": "poisson(k)"}), {}, "k is defined by itself"),
        (birth("A", "geometric(0.3)"), {}, "grows without bound"),
        (birth(1), {"period": 1, "pulses": [{"at": 1, "set": {"A": 1}}]}, "has no period"),
        (birth(1), {"pulses": [{"at": 0, "set": {"A": 1}}]}, "time of pulse 1 must be a positive"),
    ],
)
def test_a_fault_gets_one_clear_line(reaction, keys, message):
    with pytest.raises(qsmc.InputError, match=message) as caught:
        keys = {"absorbing": "A == 0"} | keys
        model = qsmc.define(species={"A": 5}, reactions=[DEATH, reaction], **keys)
        qsmc.simulate(model, events=1e5, seed=1)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("reaction", "message"),
    [
        (birth("1 - t"), r"has rate -\S+ at A=\d+ t=1\."),
        (birth(1, "binomial(A, t)"), r"the p of binomial is 1\.\d+ at A=\d+ t=1\."),
        (DEATH | {"k": "1 / t"}, "has rate inf at A=5 t=0"),
    ],
)
def test_a_fault_on_a_path_names_its_time(reaction, message):
    with pytest.raises(qsmc.InputError, match=message):
        qsmc.trajectories(
            qsmc.define(species={"A": 5}, reactions=[reaction]), [2], trials=200, seed=1
        )


@pytest.mark.parametrize(
    ("reaction", "keys"),
    [(birth(1, "binomial(8, A / 8) - A"), {}), (birth("(8 - A) * sin(t)^2"), {"period": "pi"})],
)
def test_a_state_that_only_idles_is_stuck(reaction, keys):
    with pytest.raises(qsmc.InputError, match="stuck at A=8"):
        qsmc.simulate(
            qsmc.define(species={"A": 5}, reactions=[reaction], **keys), events=1e6, seed=1
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "splitting"}, "splitting knows no phases"),
        ({"scheme": "oliveira-dickman"}, "knows no phases"),
    ],
)
def test_what_does_not_carry_over_is_refused(options, message):
    with pytest.raises(qsmc.InputError, match=message):
        qsmc.simulate(qsmc.model(CASES / "seasons.toml"), **options)


@pytest.mark.parametrize(
    "keys",
    [
        {"reactions": [DEATH], "pulses": [{"at": 9, "set": {"A": 3}}]},
        {"reactions": [DEATH, birth("40 < t < 40.1")]},
        {"reactions": [DEATH, birth(0.1, "poisson(0.2)")]},
    ],
)
def test_a_population_that_is_brought_back_must_say_when_it_ends(keys):
    with pytest.raises(qsmc.InputError, match="can bring the population back"):
        qsmc.simulate(qsmc.define(species={"A": 5}, **keys), method="surviving", events=1e4)


def logistic(*others, start=150):
    crowding = {"equation": "A -> 0", "rate": "A + A * A / 150"}
    return qsmc.define(species={"A": start}, reactions=[crowding, *others])


def test_control_variates_carry_over_to_random_jumps():
    result = qsmc.simulate(qsmc.model(CASES / "catastrophes.toml"), events=1e7, seed=1)
    assert result.observables["mean"].error < 1e-2 * result.details["plain"]["mean"]["error"]
    assert (distances(result, ROWS[2]) < 4).all()


def test_strata_carry_over_to_random_jumps():
    model = logistic(birth("2.4 * A * A / (45 + A)", "geometric(0.8)"), start=2)
    result = qsmc.simulate(model, events=1e7, seed=1)
    mean, exact = result.observables["mean"], qsmc.solve(model).observables["mean"].value
    assert "strata" in result.details and abs(mean.value - exact) < 4 * mean.error < 0.05 * exact


def test_splitting_carries_over_unless_rare_catastrophes_carry_the_lifetime():
    model = logistic(birth("A", "geometric(0.5)"))
    found = qsmc.simulate(model, method="splitting", events=6e6, seed=1).observables
    exact = qsmc.solve(model).observables["log10_lifetime"].value
    assert abs(found["log10_lifetime"].value - exact) < 4 * found["log10_lifetime"].error < 1
    model = logistic(birth("2 * A"), birth(1e-8, "-binomial(A, 0.8)"))
    result = qsmc.simulate(model, method="splitting", events=6e6, seed=1)
    assert result.withholds("lifetime") and "long jumps" in [x.kind for x in result.findings]


def test_a_restart_is_right_within_a_harvest_far_briefer_than_the_memory_resolves():
    harvest = {"equation": "A -> 0", "k": "2e6 * (1 < t % 3 < 1 + 1e-6)"}
    crowding = {"equation": "A -> 0", "rate": "A + A * A / 8"}
    model = qsmc.define(species={"A": 5}, period=3, reactions=[birth("2.5 * A"), crowding, harvest])
    exact = {name: each.value for name, each in qsmc.solve(model).observables.items()}
    assert (distances(qsmc.simulate(model, events=5e6, seed=1), exact) < 4).all()

"""Time in the mathematics of an SBML file, events at fixed times, and a period from the user."""

import json
from pathlib import Path

import numpy as np
import pytest

import qsmc
from qsmc.catalogue.sources import rebuild
from tests.formats.sbml.documents import mathml, parameters, reaction, setting, side, species

BIRTH = side("Products", X=1)
SEASONS = {
    "Parameters": parameters(k=0, k0=3, swing=0.5, year=2),
    "Rules": setting("assignmentRule", "k", "k0 * (1 + swing * cos(2 * pi * time / year))"),
}


def event(trigger, name="e", *, delay=None, priority=None, initially=True, **sets):
    early, lasts = sets.pop("early", True), sets.pop("persistent", True)
    parts = {"delay": delay, "priority": priority}
    return (
        f'<event id="{name}" useValuesFromTriggerTime="{early:d}">'
        f'<trigger initialValue="{initially:d}" persistent="{lasts:d}">{mathml(trigger)}</trigger>'
        + "".join(f"<{tag}>{mathml(text)}</{tag}>" for tag, text in parts.items() if text)
        + "<listOfEventAssignments>"
        + "".join(setting("eventAssignment", *pair) for pair in sets.items())
        + "</listOfEventAssignments></event>"
    )


@pytest.fixture
def timed(load):
    """X begins at 10 and is born at the rate k, which begins at 3."""

    def timed(*events, law="k", **lists):
        usual = {"Parameters": parameters(k=3, j=1, T=2), "Reactions": reaction(law, BIRTH)}
        return load(**usual | ({"Events": "".join(events)} if events else {}) | lists)

    return timed


def course(model, times=range(6)):
    return [model.rates(model.start, time)[0, 0] for time in times]


def counts(model, times=range(4)):
    return qsmc.trajectories(model, times, seed=1, workers=1)[0].T.tolist()


def test_time_is_read_beside_ids_of_its_name(timed):
    lists = {
        "FunctionDefinitions": setting("functionDefinition", "f", "lambda(t, 2 * t)"),
        "Species": species("X", "") + species("t"),
        "Parameters": parameters(k=0, j=0, time=100),
        "Rules": setting("assignmentRule", "k", "f(time) + 4"),
        "InitialAssignments": setting("initialAssignment", "X", "k + time")
        + setting("initialAssignment", "j", "k + exp(time)"),
        "Reactions": reaction("k + j + t + own + time", BIRTH).replace(" own ", " time "),
    }
    model = timed(**lists)
    assert (model.start.tolist(), course(model, [0, 2])) == ([4, 10], [119, 125])


@pytest.mark.parametrize(
    ("trigger", "options", "expected"),
    [
        ("time >= T", {}, [3, 3, 6, 6, 6, 6]),
        ("time > T", {}, [3, 3, 3, 6, 6, 6]),
        ("T <= time", {}, [3, 3, 6, 6, 6, 6]),
        ("time == T", {}, [3, 3, 6, 6, 6, 6]),
        ("time != T", {}, [3, 3, 3, 6, 6, 6]),
        ("time - T >= 0", {}, [3, 3, 6, 6, 6, 6]),
        ("!(1 - time / (T + 1) > 0)", {}, [3, 3, 3, 6, 6, 6]),
        ("0.7 * time == 1", {}, [3, 3, 6, 6, 6, 6]),
        ("piecewise(1, time >= T, 0) == 1", {}, [3, 3, 6, 6, 6, 6]),
        ("(time >= 1 && time < T) || time >= 4", {}, [3, 6, 6, 6, 12, 12]),
        ("(time >= 1 && time < T) || time >= 2", {}, [3, 6, 6, 6, 6, 6]),
        ("time >= 1 && T > 5", {}, [3] * 6),
        ("time >= INF", {}, [3] * 6),
        ("time >= 0", {}, [3] * 6),
        ("time >= -1", {"initially": False}, [6] * 6),
        ("time > 0", {}, [3, 6, 6, 6, 6, 6]),
        ("time >= 1", {"delay": "T"}, [3, 3, 3, 6, 6, 6]),
        ("time == 1", {"delay": "T"}, [3, 3, 3, 6, 6, 6]),
        ("time == 1", {"delay": "T", "persistent": False}, [3] * 6),
        ("time == 1", {"persistent": False}, [3, 6, 6, 6, 6, 6]),
    ],
)
def test_triggers(timed, trigger, options, expected):
    assert course(timed(event(trigger, k="2 * k", **options))) == expected


def test_a_sweep_sets_the_initial_value_and_reorders_events(timed):
    model = timed(event("time >= T", "a", k="2 * k"), event("time >= 3", "b", k="k + 1"))
    assert course(model) == [3, 3, 6, 7, 7, 7]
    assert course(qsmc.model(model, T=4, k=1)) == [1, 1, 1, 2, 4, 4]
    with pytest.raises(qsmc.InputError, match="event a and event b both happen at t=3"):
        qsmc.model(model, T=3)


@pytest.mark.parametrize(
    ("priority", "early", "k", "count"),
    [("1", False, 8, 22), ("3", False, 7, 21), ("1", True, 6, 20), ("3", True, 4, 11)],
)
def test_priorities_and_when_values_are_read(timed, priority, early, k, count):
    a = event("time >= 1", "a", priority=priority, early=early, k="2 * k", X="2 * X")
    b = event("time >= 1", "b", priority="T", early=early, k="k + 1", X="X + 1")
    assert course(timed(a, b), [1]) == [k]
    assert counts(timed(a, b, law="0"), [1]) == [[count]]


@pytest.mark.parametrize(("early", "k"), [(True, 2), (False, 23)])
def test_values_after_a_delay(timed, early, k):
    late = event("time >= 1", delay="2", early=early, k="j + time")
    assert course(timed(late, event("time >= 2", "f", j="20")), [2, 3]) == [3, k]


def test_the_assignments_of_an_event_are_simultaneous(timed):
    model = timed(event("time >= 1", k="j", j="k"), law="10 * k + j")
    assert course(model, [0, 1]) == [31, 13]


def test_hundreds_of_events(timed):
    model = timed(*(event(f"time >= {day}", f"e{day}", k=f"{day}") for day in range(1, 301)))
    assert course(model, [0, 17.5, 400]) == [3, 17, 300]


@pytest.mark.parametrize(
    ("trigger", "expected"),
    [
        ("time >= 2", [10, 10, 15, 15]),
        ("time > 2", [10, 10, 10, 15]),
        ("time > 0", [10, 15, 15, 15]),
        ("time >= 0", [15] * 4),
        ("time == 1 || time == 3", [10, 15, 15, 20]),
    ],
)
def test_a_count_is_set(timed, trigger, expected):
    assert counts(timed(event(trigger, initially=False, X="X + 5"), law="0")) == [expected]


def test_events_at_the_start_leave_a_limit_and_are_applied_once(timed):
    model = timed(event("true", initially=False, X="X + 5", k="7"), values={"start.X": 1})
    for each in (model, rebuild(model.record(), model.parameters)):
        assert (each.start.tolist(), course(each, [0]), each.has_limit) == ([6], [7], True)


def test_a_concentration_is_set_in_the_compartment_as_it_was(timed):
    lists = {
        "Compartments": '<compartment id="cell" size="2" constant="false"/>',
        "Species": species("X", amounts=False),
    }
    events = event("time >= 1", X="X + 2", cell="10"), event("time >= 2", "f", X="3")
    assert counts(timed(*events, law="0", **lists)) == [[10, 14, 30, 30]]
    assert course(timed(*events, law="X", **lists), [0, 1]) == [5, 1]


def test_totals_follow_and_a_boundary_species_is_a_parameter(timed):
    lists = {
        "Species": species("X") + species("N", "") + species("B", amounts=False, boundary=True),
        "Rules": setting("assignmentRule", "N", "2 * X"),
    }
    change = event("time >= 1", X="N + B", B="0.3")
    assert counts(timed(change, law="0", **lists), [0, 1]) == [[10, 25], [20, 50]]
    assert course(timed(change, law="B", **lists), [0, 1]) == [5, 0.3]


def test_moles_are_converted(timed):
    model = timed(
        event("time >= 1", X="X + 8.303e-23", k="1e-23"),
        Species=species("X", 'initialAmount="1.6605e-23"'),
        law="0",
        values={"units": "convert"},
    )
    assert counts(model, [0, 1]) == [[10, 60]]


@pytest.mark.parametrize(
    ("value", "message"), [("2.5", "round_starts=true"), ("X / 4", r"jump is -7.5 at X=10")]
)
def test_a_count_that_is_not_whole(timed, value, message):
    change = event("time >= 1", X=value)
    with pytest.raises(qsmc.InputError, match=f"event e: .*{message}"):
        counts(timed(change, law="0"))
    assert counts(timed(change, law="0", values={"round_starts": True}), [1]) == [[3]]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (event("X > 20", k="1"), "trigger reads X"),
        (event("time > k", k="1"), "trigger reads k"),
        (event("sin(time) > 0", k="1"), "must compare the time with fixed times"),
        (event("time * time > 4", k="1"), "must compare the time with fixed times"),
        (event("time > 1", delay="X", k="1"), "delay reads X"),
        (event("time > 1", delay="time", k="1"), "delay reads the time"),
        (event("time > 1", delay="-T", k="1"), "delay is -2"),
        (event("time > 1", priority="X", k="1"), "priority reads X"),
        (event("time > 1", k="X"), "parameter k from the count X"),
        (event("time > 1", delay="1", X="X + 1"), "remember X"),
        (event("time > 1", X="-1"), "sets X to -1"),
        (event("time > 1", X="1e-18"), "sets X to 1e-18"),
        (event("time > 1", cell="1"), "cell, which is not free to change"),
        (event("time > 1", nothing="1"), "nothing, which is not free to change"),
        (event("time > 1", k="delay(k, 1)"), "delays are not supported"),
    ],
    ids=range(15),
)
def test_other_events_are_refused_by_name(timed, change, message):
    with pytest.raises(qsmc.InputError, match=f"event e: .*{message}"):
        timed(change)


def test_an_event_without_a_trigger_never_fires(timed):
    idle = '<event id="e" useValuesFromTriggerTime="true"/>'
    assert timed(idle).fingerprint == timed().fingerprint


def test_the_end_cannot_depend_on_an_event(timed):
    with pytest.raises(qsmc.InputError, match="an event changes k"):
        timed(event("time > 1", k="1"), values={"absorbing": "X < k"})


@pytest.mark.parametrize(
    "law",
    [
        "k * (1 + 0.5 * cos(time)) * X",
        "(k - j * sin(2 * pi * time)) * X",
        "k * exp(-j * (time - T)) * X",
        "piecewise(k, time < T, k * (1 - 0.1 * (time - T)), time < 5, j) * X",
        "k * (1 - piecewise(0, time < T, 0.5)) * X",
    ],
)
def test_a_forced_law_is_one_way(timed, law):
    assert timed(law=law).depends_on_time


@pytest.mark.parametrize(
    ("law", "events"),
    [
        ("(k * (1 + 0.5 * cos(time)) - j) * X", ()),
        ("k * X - j * sin(time)^2 * X", ()),
        ("k * X - piecewise(j, time > 500 && time < 500.1, 0) * X", ()),
        ("k * X - j * X", (event("true", initially=False, j="0"), event("time > 9", "f", j="1"))),
    ],
)
def test_a_net_rate_is_seen_whenever_it_acts(timed, law, events):
    with pytest.raises(qsmc.InputError, match="net rate"):
        timed(*events, law=law)
    whole, split = (timed(*events, law=law, values={key: "r"}) for key in ("one_way", "two_way"))
    forward, backward = split.rates(split.start, 500.05)[0]
    assert backward > 0 and [forward - backward] == pytest.approx(course(whole, [500.05]))


def test_a_lockdown_agrees_with_its_twin():
    twin = qsmc.define(
        species={"S": 190, "I": 10},
        parameters={"low": 0.1},
        reactions=[
            {"equation": "S + I -> 2 I", "k": "if(4 <= t <= 12, low, 0.5) / 200"},
            {"equation": "I ->", "k": 0.125},
        ],
        pulses=[{"at": 12, "jump": {"I": 3}}],
    )
    read = qsmc.model(Path(__file__).parent / "cases" / "lockdown.xml")
    found, right, wrong = (
        qsmc.trajectories(model, [3, 8, 12.1, 20], trials=4000, seed=seed, workers=1)
        for seed, model in enumerate([read, twin, qsmc.model(twin, low=0.11)])
    )

    def score(other):
        error = np.sqrt((found.var(axis=0) + other.var(axis=0)) / len(found))
        return np.abs((found.mean(axis=0) - other.mean(axis=0)) / error).max()

    assert score(right) < 4 < score(wrong)


def test_seasonal_arrivals_have_their_mean(timed):
    times, trials = np.array([0.5, 1.5, 2.25]), 10_000
    born = qsmc.trajectories(timed(**SEASONS), times, trials=trials, seed=1, workers=1)[..., 0] - 10

    def score(swing):
        mean = 3 * (times + swing * np.sin(np.pi * times) / np.pi)
        return np.abs((born.mean(axis=0) - mean) / np.sqrt(mean / trials)).max()

    assert score(0.5) < 4 < score(0.4)


def test_a_period_is_given_like_a_parameter(timed):
    model = timed(**SEASONS, values={"period": "year", "year": 5})
    again = rebuild(model.record(), json.loads(json.dumps(model.parameters)))
    assert (model.period, again.period, again.fingerprint) == (5, 5, model.fingerprint)
    assert (timed(**SEASONS).period, qsmc.model(model, period="20 / 2").period) == (None, 10)


@pytest.mark.parametrize(
    ("change", "period", "message"),
    [
        (event("time > 1", k="1"), 2, "does not repeat"),
        (event("time > 1", X="1"), 2, "event e sets a count once"),
        (event("time > 1", k="1"), -1, "period must be"),
        (event("time > 1", k="1"), "X", "parameters only"),
        (event("time > 1", k="1"), None, "period must be"),
    ],
    ids=range(5),
)
def test_a_wrong_period(timed, change, period, message):
    with pytest.raises(qsmc.InputError, match=message):
        timed(change, values={"period": period}).check_start()


def test_a_period_keeps_the_second_start_and_yields_to_a_parameter():
    tables = {
        "species": {"A": 5},
        "second_start": {"A": 1},
        "reactions": [{"equation": "A ->", "k": "2 + sin(pi * t)"}],
    }
    model = qsmc.model(qsmc.define(**tables), period=2)
    assert (model.period, model.has_second_start) == (2, True)
    own = qsmc.model(qsmc.define(**tables, parameters={"period": 1}), period=2)
    assert (own.period, own.values) == (None, {"period": 2})

from pathlib import Path

import numpy as np
import pytest

import qsmc
from qsmc.engines.interface import BLOCK_TERMS, TIME, Origin, WalkOptions
from qsmc.engines.random import seeded
from qsmc.engines.reactions import ENGINE as DIRECT
from qsmc.tallies.schema import Stored

HISTORY, LIST = WalkOptions(), WalkOptions(list_size=50, refresh_rate=0.5)
SIRS = Path(__file__).parents[1] / "reference/models/sirs.toml"


def words():
    return seeded(np.random.SeedSequence(1))


def walk(walker, events):
    while events:
        events -= walker.walk(events)
    return walker


def assert_same(first, second):
    assert first.keys() == second.keys()
    for key in first:
        assert np.array_equal(first[key], second[key]), key


@pytest.mark.parametrize("method", ["reinsertion", "surviving"])
@pytest.mark.parametrize(
    ("source", "values", "wrong"),
    [
        ("contact", {"size": 100, "lam": 0.5}, {"lam": 0.55}),
        ("voter", {"size": 20}, {"bias": 0.52}),
        ("contact_pair", {"size": 40, "lam": 2}, {"lam": 2.1}),
        ("competing", {"size": 20, "q": 0.1}, {"q": 0.12}),
        (SIRS, {"size": 50}, {"beta": 3.3}),
    ],
)
def test_samplers_agree_with_exact(kernel, method, source, values, wrong):
    model = qsmc.model(source, **values)
    run = qsmc.simulate(model, method=method, events=4e6, seed=1)
    assert qsmc.compare(run, qsmc.solve(model)).agrees
    assert not qsmc.compare(run, qsmc.solve(qsmc.model(model, **wrong))).agrees


@pytest.mark.parametrize("options", [HISTORY, LIST])
def test_cuts_and_restarts_change_no_bit_of_a_walk(options, kernel):
    model = qsmc.model("competing", size=20, q=0.1)
    whole, cut = (DIRECT.walker(model, options, Origin(words())) for _ in range(2))
    for _ in range(3):
        walk(whole, 10_000).end_block(0.7)
        for events in (1, 2, 997, 9000):
            cut = DIRECT.restore_walker[cut.version](
                model, options, Stored(walk(cut, events).state())
            )
        cut.end_block(0.7)
    assert_same(walk(whole, 500).state(), walk(cut, 500).state())


def test_cuts_restarts_and_running_ahead_change_no_bit_of_the_trials(kernel):
    model, times = qsmc.model("contact", size=20, lam=1), np.linspace(0, 8, 9)
    whole, cut = (DIRECT.trials(model, times, Origin(words())) for _ in range(2))
    expected, parts = whole.run(5000, 10**6), []
    while left := 5000 - sum(part.events for part in parts):
        parts.append(cut.run(min(left, 37), 20, likely=len(parts) % 20))
        cut = DIRECT.restore_trials[cut.version](model, times, Stored(cut.state()))
    for field in ("ticks", "states", "end_times", "end_states"):
        joined = np.concatenate([getattr(part, field) for part in parts])
        assert np.array_equal(joined, getattr(expected, field))
    outlived = np.isinf(expected.end_times)
    assert 0 < outlived.sum() < len(outlived)
    assert np.array_equal(expected.end_states[:, 0] > 0, outlived)


def test_a_periodic_chain_is_seen_in_every_phase():
    model = qsmc.define(
        species={"A": 1, "B": 0},
        reactions=[{"equation": "A -> B", "k": 1}, {"equation": "B -> A", "k": 3}],
        population="A + 2 * B",
    )
    walker = walk(DIRECT.walker(model, HISTORY, Origin(words())), 10**6)
    walker.end_block(1)  # which lengthens the stride
    walker.clear_histograms()
    walk(walker, 10**7)
    assert walker.sums()[BLOCK_TERMS] / walker.sums()[TIME] == pytest.approx(1.25)
    bins = walker.histograms()["population"]
    expected = np.where(bins.points[:, 0] == 1, 0.75, 0.25) * walker.sums()[TIME]
    assert bins.weights == pytest.approx(expected, rel=1e-3)


def test_an_inherited_memory_keeps_its_weights():
    model = qsmc.model("contact", size=100, lam=1)
    origin = Origin(words(), model.start, np.array([[3], [5], [3]]), np.array([3.0, 2.0, 1.0]))
    state = DIRECT.walker(model, HISTORY, origin).state()
    assert state["direct/history/restarts/states"].tolist() == [[3], [5]]
    assert state["direct/history/restarts/weights"].tolist() == [4, 2]


@pytest.mark.parametrize("reactions", [1, 2, 5, 9, 70, 513])
def test_each_reaction_fires_at_its_rate(reactions, kernel):
    rates = np.arange(1, reactions + 1) % 3
    model = qsmc.define(
        species={f"x{i}": 0 for i in range(reactions)},
        reactions=[{"equation": f"0 -> x{i}", "k": rate} for i, rate in enumerate(rates)],
    )
    counts = qsmc.trajectories(model, [10_000], seed=1)[0, 0]
    assert (abs(counts - 10_000 * rates) <= 4.5 * np.sqrt(10_000 * rates)).all()


@pytest.mark.parametrize("method", ["reinsertion", "surviving"])
@pytest.mark.parametrize(
    ("reaction", "message"),
    [
        ({"equation": "0 -> B", "rate": "A - 2"}, "has rate -1 at A=1"),
        ({"equation": "B -> B", "rate": "A - 2"}, "has rate -1 at A=1"),
        ({"equation": "0 -> B", "rate": "sqrt(A - 2)"}, "has rate nan at A=1"),
        ({"equation": "0 -> B", "rate": "1 / (A - 1)"}, "has rate inf at A=1"),
        ({"equation": "B -> 0", "rate": "A == 1"}, "would make B negative"),
        ({"equation": "B -> 0", "k": 1}, "stuck at A=1"),
    ],
)
def test_wrong_states_are_named(kernel, method, reaction, message):
    model = qsmc.define(
        species={"A": 9, "B": 0}, reactions=[{"equation": "2 A -> 0", "k": 1}, reaction]
    )
    with pytest.raises(qsmc.InputError, match=message):
        qsmc.simulate(model, method=method, events=1e4, seed=1)


def test_growth_past_a_threshold_is_noticed():
    model = qsmc.model("schlogl", size=10, lam=1, nu=0, start=8)
    model.check_growth(model.start)
    with pytest.raises(qsmc.InputError, match="grows without bound"):
        walk(DIRECT.walker(model, HISTORY, Origin(words())), 10**7)

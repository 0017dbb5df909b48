from functools import cache
from pathlib import Path

import numpy as np
import pytest

import qsmc
from qsmc.engines.interface import Origin, WalkOptions
from qsmc.engines.reactions import ENGINE as DIRECT
from tests.engines.cases import walk, words

HISTORY = WalkOptions()
SIRS = Path(__file__).parents[1] / "reference/models/sirs.toml"


@cache
def solved(source, **values):
    return qsmc.solve(qsmc.model(source, **values))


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
    assert qsmc.compare(run, solved(source, **values)).agrees
    assert not qsmc.compare(run, solved(source, **values | wrong)).agrees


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
    assert walker.sums().terms[0] / walker.sums().time == pytest.approx(1.25)
    bins = walker.histograms()["population"]
    expected = np.where(bins.points[:, 0] == 1, 0.75, 0.25) * walker.sums().time
    assert bins.weights == pytest.approx(expected, rel=1e-3)


def test_an_inherited_memory_keeps_its_weights():
    model = qsmc.model("contact", size=100, lam=1)
    origin = Origin(words(), model.start, np.array([[3], [5], [3]]), np.array([3.0, 2.0, 1.0]))
    state = DIRECT.walker(model, HISTORY, origin).state()
    assert state["direct/history/restarts/states"].tolist() == [[3], [5]]
    assert state["direct/history/restarts/weights"].tolist() == [4, 2]


@pytest.mark.parametrize("reactions", [1, 2, 5, 9, 70, 513])
def test_each_reaction_fires_at_its_rate(reactions, kernel):
    if kernel == "vectorised":  # it is slow to compile for the sizes that the sparse tree needs
        reactions = min(reactions, 130)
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

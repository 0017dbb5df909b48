"""A replica gives the same bits however its work is cut, saved, restored and extended."""

import numpy as np
import pytest

import qsmc
from qsmc.engines import reactions, table
from qsmc.engines.table import TableWalker
from qsmc.samplers import options as settings
from qsmc.samplers import replica

MODELS = {
    "contact": {"size": 50, "lam": 0.9},
    "schlogl": {"size": 100, "lam": 1.5},
    "competing": {"size": 60, "q": 0.1, "lam_a": 1.3},
}
OPTIONS = [{}, {"scheme": "oliveira-dickman"}, {"method": "surviving"}]


def finished(sampler, budget):
    while not sampler.advance(budget):
        pass
    return sampler


def same(one, other):
    return one.keys() == other.keys() and all(np.array_equal(one[k], other[k]) for k in one)


def broken_and_unbroken(model, options, budget):
    plan = replica.prepare(model, settings.checked({"events": 16 * budget, **options}))
    unbroken = finished(replica.start(model, plan, 7, 1), budget)
    broken = replica.start(model, plan, 7, 1)
    for cut in [1, 2, 255, 256, 257, *np.sort(np.random.default_rng(0).integers(0, budget, 25))]:
        broken = replica.restore(model, plan, finished(broken, int(cut)).state())
    return finished(broken, budget), unbroken


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize("name", MODELS)
def test_restarts_change_nothing(name, options):
    broken, unbroken = broken_and_unbroken(qsmc.model(name, **MODELS[name]), options, 600_003)
    assert same(broken.state(), unbroken.state())
    assert same(broken.tallies(), {key: broken.state()[key] for key in broken.tallies()})


@pytest.fixture
def small_table(monkeypatch):
    """The walk moves to a table, and back when that overflows."""
    monkeypatch.setattr(table, "_MOST_ROWS", 512)
    monkeypatch.setattr(reactions, "_suits_a_table", lambda _, walker: len(walker.history) < 200)
    versions, begin = [], TableWalker.begin
    monkeypatch.setattr(TableWalker, "begin", lambda *a: versions.append(1) or begin(*a))
    yield qsmc.model("competing", size=600, q=0.1, lam_a=1, start=(1, 0))
    assert versions


def test_restarts_change_nothing_when_the_table_overflows(small_table):
    broken, unbroken = broken_and_unbroken(small_table, {}, 200_000)
    assert "engine/table/states" not in unbroken.state()
    assert same(broken.state(), unbroken.state())


def test_the_answer_is_right_after_the_table_overflows(small_table):
    assert qsmc.compare(qsmc.simulate(small_table, events=2e7, seed=1)).agrees


def test_streams_follow_the_seed_the_replica_and_the_physics():
    def draws(seed, number, lam):
        model = qsmc.model("contact", size=50, lam=lam)
        plan = replica.prepare(model, settings.checked({}))
        return tuple(replica.start(model, plan, seed, number).state()["engine/direct/generators"])

    assert draws(1, 0, 1) == draws(1, 0, 1.0)
    assert len({draws(1, 0, 1), draws(2, 0, 1), draws(1, 2, 1), draws(1, 0, 1.1)}) == 4


@pytest.mark.parametrize("method", settings.METHODS)
def test_any_number_of_workers_gives_the_same_bits(method):
    model = qsmc.model("contact_pair", size=20, lam=2)
    one, three = (
        qsmc.simulate(model, method=method, events=3e6, seed=3, workers=count) for count in (1, 3)
    )
    assert all(map(same, one.tallies, three.tallies))
    assert one.observables == three.observables


def test_reinsertion_spends_its_budget_exactly():
    model = qsmc.model("voter", size=10)
    assert qsmc.simulate(model, events=1_000_003, replicas=7, seed=1).events == 1_000_003


def test_tallies_stay_the_same_size_as_a_run_grows():
    model = qsmc.model("voter", size=10)
    sampler = replica.start(model, replica.prepare(model, settings.checked({})), 1, 0)
    sizes = [
        sum(array.nbytes for array in finished(sampler, budget).state().values())
        for budget in (100_000, 100_000 * 64)
    ]
    assert sizes[0] == sizes[1]

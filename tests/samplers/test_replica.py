"""A replica's bits follow from the seed and from which replica it is, and from nothing else."""

import numpy as np
import pytest

import qsmc
from qsmc.samplers import options as settings
from qsmc.samplers import replica
from tests.engines.cases import finished, whole_state


def same(one, other):
    return one.keys() == other.keys() and all(np.array_equal(one[k], other[k]) for k in one)


def test_streams_follow_the_seed_the_replica_and_the_physics():
    def draws(seed, number, lam):
        model = qsmc.model("contact", size=50, lam=lam)
        plan = replica.prepare(model, settings.checked({}))
        return tuple(replica.start(model, plan, seed, number).state()["engine/direct/generators"])

    assert draws(1, 0, 1) == draws(1, 0, 1.0)
    assert len({draws(1, 0, 1), draws(2, 0, 1), draws(1, 2, 1), draws(1, 0, 1.1)}) == 4


@pytest.mark.parametrize("method", settings.OPTIONS)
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
        sum(array.nbytes for array in whole_state(finished(sampler, budget)).values())
        for budget in (100_000, 100_000 * 64)
    ]
    assert sizes[0] == sizes[1]

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import networkx as nx
import numpy as np
import pytest

import qsmc

DEATH = qsmc.define(species={"A": 20}, reactions=[{"equation": "A -> 0", "k": 1}])


def test_values_are_the_state_at_each_time():
    times = np.array([0.01, 0.5, 2])
    means = qsmc.trajectories(DEATH, times, trials=10_000, seed=1).mean(axis=0)[:, 0]
    alive = np.exp(-times)
    error = np.sqrt(20 * alive * (1 - alive) / 10_000)
    assert (abs(means - 20 * alive) < 4 * error).all()
    assert (abs(means - 1 - 20 * alive) > 4 * error).all()  # as after the next jump


def test_paths_depend_on_the_seed_alone():
    def paths(trials=300, seed=1, workers=1):
        return qsmc.trajectories(DEATH, range(3), trials=trials, seed=seed, workers=workers)

    assert (paths().shape, paths().dtype) == ((300, 3, 1), np.int64)
    assert np.array_equal(paths(), paths(workers=3))
    assert np.array_equal(paths()[:70], paths(trials=70))
    assert not np.array_equal(paths(), paths(seed=2))
    assert not np.array_equal(paths()[:64], paths()[64:128])


def test_a_grid_longer_than_one_call_holds():
    paths = qsmc.trajectories(DEATH, np.linspace(0, 50, 70_000), trials=5, seed=1)[:, :, 0]
    assert (paths[:, [0, -1]] == [20, 0]).all()
    assert (np.diff(paths) <= 0).all()


def test_any_start_is_valid():
    extinct = qsmc.model("contact_pair", size=10, lam=2, start=(0, 0))
    assert not qsmc.trajectories(extinct, range(3), trials=2).any()
    arrivals = qsmc.define(species={"A": 0}, reactions=[{"equation": "0 -> A", "k": 100}])
    assert qsmc.trajectories(arrivals, [0], seed=1).tolist() == [[[0]]]
    assert 60 < qsmc.trajectories(arrivals, [1], seed=1).item() < 140


def test_lattices_have_paths_too():
    ring = qsmc.model("contact_lattice", side=20, dim=1, lam=0)
    paths = qsmc.trajectories(ring, [0, 1, 50], trials=1000, seed=1)[:, :, 0]
    assert (paths[:, [0, 2]] == [20, 0]).all()
    assert abs(paths[:, 1].mean() - 20 / np.e) < 4 * paths[:, 1].std() / np.sqrt(1000)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": 5}, "list of numbers"),
        ({"times": []}, "list of 1 to"),
        ({"times": [1, 0]}, "must increase"),
        ({"times": [-1, 0]}, "negative"),
        ({"times": [0, np.inf]}, "finite"),
        ({"trials": 0}, "trials must be"),
        ({"seed": -1}, "seed must be"),
        ({"trials": 1e9}, "GiB"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(qsmc.InputError, match=message):
        qsmc.trajectories(DEATH, **{"times": range(10), **options})


def test_the_default_threads_respect_an_allocation(monkeypatch):
    asked = []
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    monkeypatch.setattr(
        "qsmc.samplers.trajectories.ThreadPoolExecutor",
        lambda count: asked.append(count) or ThreadPoolExecutor(count),
    )
    qsmc.trajectories(qsmc.model("contact", size=10, lam=1), [1], seed=1)
    assert asked == [1]


SIRS = Path(__file__).parents[1] / "reference/models/rules/sirs.toml"


@pytest.mark.parametrize(
    ("name", "parameters", "shape"),
    [
        ("contact_lattice", {"side": 30, "lam": 3, "start": "seed"}, (30,)),
        ("contact_lattice", {"side": 6, "dim": 3, "lam": 1}, (6, 6, 6)),
        ("sis_network", {"edges": nx.star_graph(9), "lam": 0.7}, (10,)),
        (SIRS, {"side": 5, "dim": 2}, (5, 5)),
        (SIRS.with_name("pair_contact.toml"), {"side": 12}, (12,)),
    ],
)
def test_configurations_are_those_of_the_same_paths(name, parameters, shape):
    model, options = qsmc.model(name, **parameters), {"trials": 70, "seed": 1}
    counts = qsmc.trajectories(model, [0.5, 1, 3, 10], **options)
    sites = qsmc.trajectories(model, [0.5, 1, 3, 10], **options, configurations=True)
    assert sites.shape == (70, 4, *shape) and len(np.unique(counts)) > 3
    # A picture relies on this: the times at which a path is seen do not change it.
    assert (qsmc.trajectories(model, [10], **options)[:, 0] == counts[:, -1]).all()
    for state in range(1, len(model.states)):
        assert ((sites == state).reshape(70, 4, -1).sum(axis=2) == counts[..., state - 1]).all()


def test_a_configuration_has_the_lattices_own_order():
    model = qsmc.model("contact_lattice", side=9, dim=2, lam=5, start={"node": [2 * 9 + 6]})
    sites = qsmc.trajectories(model, [0, 0.02], trials=100, seed=1, configurations=True)
    assert np.argwhere(sites[0, 0]).tolist() == [[2, 6]]
    steps = np.abs(np.argwhere(sites[:, 1])[:, 1:] - [2, 6]).sum(axis=1)
    assert 1 <= steps.max() <= 2


def test_configurations_need_sites_and_room():
    with pytest.raises(qsmc.InputError, match="lattice or a network"):
        qsmc.trajectories(qsmc.model("voter", size=10), [1], configurations=True)
    large = qsmc.model("contact_lattice", side=1000, dim=2, lam=1)
    with pytest.raises(qsmc.InputError, match="GiB"):
        qsmc.trajectories(large, range(1000), trials=100, configurations=True)

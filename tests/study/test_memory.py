"""Runs under a made-up memory limit."""

import tracemalloc
from pathlib import Path

import pytest

import qsmc
from qsmc.resources import memory_in_use
from qsmc.study import memory
from qsmc.study.points import share_of
from qsmc.study.runfiles import study_from

MB = 2**20
LIST = {"scheme": "oliveira-dickman", "list_size": 1e6, "refresh_rate": 1000}


@pytest.fixture
def allow(monkeypatch):
    """Leave so many MB beside what the process has."""
    monkeypatch.setattr(memory, "memory_in_use", lambda: 100 * MB)
    return lambda room: monkeypatch.setattr(memory, "memory_limit", lambda: (100 + room) * MB)


def lattice(side, lam=2, **options):
    parameters = {"side": side, "dim": 2, "lam": lam}
    return {"model": "contact_lattice", "parameters": parameters, "seed": 1, **options}


@pytest.mark.parametrize("output", [None, "out.h5"])
@pytest.mark.parametrize(
    ("tables", "workers", "remedy"),
    [
        (lattice(5000, events=1e4), 1, "the size of the graph"),
        (lattice(1000, lam=[2, 3, 4, 5], events=1e9), 64, "workers"),
        (lattice(500, occupancy=True), 2, "replicas"),
        (lattice(100, events=1e12, **LIST), 2, "list_size"),
    ],
)
def test_what_cannot_fit_is_refused_with_its_remedy(tables, workers, remedy, output, allow, names):
    allow(400)
    with pytest.raises(qsmc.QsmcError, match=f"allows 500 MiB; ask for more, or lower {remedy}$"):
        qsmc.run(tables, workers=workers, output=output, time_limit=5)
    assert names() == []


def test_a_list_that_might_outgrow_the_limit_draws_a_warning(allow, caplog):
    allow(400)
    for list_size, warned in ((1e3, False), (1e6, True)):
        assert qsmc.run(lattice(100, events=1e4, **LIST | {"list_size": list_size}))
        assert ("may not fit the memory limit of 500 MiB" in caplog.text) == warned


def test_results_count_only_where_they_stay_in_memory(allow):
    allow(50)
    tables = lattice(30, lam=list(range(1, 301)), occupancy=True)
    with pytest.raises(qsmc.QsmcError, match="number of points"):
        qsmc.run(tables, time_limit=5)
    with pytest.raises(qsmc.Interrupted):
        qsmc.run(tables, output="out.h5", time_limit=1e-3)


def test_a_refusal_costs_no_result_and_a_finished_run_needs_no_room(allow):
    tables = lattice(100, events=1e4, replicas=2)
    qsmc.run(tables, output="out.h5")
    before = Path("out.h5").read_bytes()
    allow(0.1)
    with pytest.raises(qsmc.QsmcError, match="of memory"):
        qsmc.run(tables, output="out.h5", overwrite=True)
    assert qsmc.run(tables, output="out.h5") and Path("out.h5").read_bytes() == before


def test_replicas_that_turn_out_too_large_stop_the_run_early_and_it_resumes(allow, bits, caplog):
    tables = lattice(100, events=1e5, replicas=100)
    allow(2)
    with pytest.raises(qsmc.QsmcError, match="lower replicas, or spread"):
        qsmc.run(tables, workers=1, output="out.h5")
    assert 0 < qsmc.load("out.h5")[0].events < 5e4 and "may not fit" in caplog.text
    caplog.clear()
    allow(50)
    assert bits(qsmc.run(tables, output="out.h5")) == bits(qsmc.run(tables))
    assert "may not fit" not in caplog.text


@pytest.mark.parametrize(
    "tables",
    [
        lattice(301, lam=0.1, events=1e6, replicas=2),
        lattice(101, events=2e5, replicas=2, occupancy=True),
        lattice(20, events=1e5, replicas=2, **LIST),
    ],
)
def test_the_estimate_is_no_more_than_a_run_takes(tables, allow):
    _, parts = memory.needs(share_of(study_from(tables, None).points, None), 1, False)
    qsmc.run({**tables, "parameters": {"side": 3, "dim": 2, "lam": 1}, "events": 100})  # compiles
    tracemalloc.start()
    try:
        qsmc.run(tables, workers=1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak / 100 < sum(parts.values()) < peak


@pytest.mark.skipif(not Path("/proc/self/status").exists(), reason="needs Linux")
def test_the_memory_in_use_counts_what_is_written():
    before = memory_in_use()
    block = b"x" * (200 * MB)
    assert 0.5 < (memory_in_use() - before) / len(block) < 1.5

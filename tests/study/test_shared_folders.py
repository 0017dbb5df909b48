"""Shards on a shared file system, where files go stale and the machines' clocks disagree."""

import errno
import io
import itertools
import os
import shutil
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

import qsmc
from qsmc.store import disk as stale
from qsmc.study import checkpoints

OUT, FOLDER = Path("out.h5"), Path("out.h5.shards")
NEIGHBOUR = FOLDER / "0-of-1.h5"
SMALL = {"events": 4e4, "replicas": 2, "methods": "reinsertion"}


@pytest.fixture
def nfs(monkeypatch):
    """At its `moment`-th use, the neighbour's file is replaced, and all handles on it go stale."""
    state = SimpleNamespace(moment=None, uses=0, version=0, save=None)

    def use(version):
        state.uses += 1
        if state.uses == state.moment:
            state.version += 1
            state.save()
        if version != state.version:
            raise OSError(errno.ESTALE, os.strerror(errno.ESTALE))

    class Handle(io.FileIO):
        def __init__(self, path):
            self.version = state.version
            use(self.version)
            super().__init__(path)
            handles[self.fileno()] = self

    def pread(descriptor, *place):
        if (handle := handles.get(descriptor)) and not handle.closed:
            use(handle.version)
        return real_pread(descriptor, *place)

    def is_theirs(path):
        return path.name in (NEIGHBOUR.name, f"{NEIGHBOUR.name}.previous")

    def stat(path, **options):
        if is_theirs(path):
            use(state.version)
        return real_stat(path, **options)

    def opened(path, *given, **options):
        return Handle(path) if is_theirs(path) else real_open(path, *given, **options)

    handles, real_open, real_stat, real_pread = {}, Path.open, Path.stat, os.pread
    monkeypatch.setattr(stale, "MOST_OPEN", 10**6)  # whatever earlier tests have left open
    monkeypatch.setattr(os, "pread", pread)
    monkeypatch.setattr(Path, "open", opened)
    monkeypatch.setattr(Path, "stat", stat)
    return state


@pytest.fixture
def every_moment(study, interrupted, nfs):
    """Set a run up again and again, with the neighbour's next save one use later each time."""
    tables = study(**SMALL)
    interrupted(tables, 50_000, output=OUT, shard=(0, 1))
    shutil.copytree(FOLDER, "before")
    qsmc.run(tables, output=OUT, shard=(0, 1))
    shutil.copy(NEIGHBOUR, "after.h5")
    nfs.save = lambda: Path(shutil.copy("after.h5", "next.h5")).replace(NEIGHBOUR)

    def moments(step=1):
        for moment in itertools.count(1, step):
            shutil.rmtree(FOLDER, ignore_errors=True)
            OUT.unlink(missing_ok=True)
            shutil.copytree("before", FOLDER)
            nfs.moment, nfs.uses = moment, 0
            yield tables
            if nfs.uses < moment:
                assert moment > 10
                return

    return moments


STEPS = pytest.mark.parametrize("step", [5, pytest.param(1, marks=pytest.mark.cluster)])


@STEPS
def test_a_neighbours_save_does_not_end_a_starting_shard(step, every_moment, bits, study, caplog):
    alone = bits(qsmc.run(study(**SMALL), output="alone.h5", shard=(0, 2)))
    for tables in every_moment(step):
        assert bits(qsmc.run(tables, output=OUT, shard=(0, 2), workers=1)) == alone
    assert "damaged" not in caplog.text


@STEPS
@pytest.mark.parametrize("command", ["status", "show", "merge"])
def test_a_save_does_not_end_a_reader(command, step, every_moment, cli):
    for _ in every_moment(2 * step - 1):
        done = cli(command, OUT)
        assert done.code in (0, 3) and "error:" not in done.err and "damaged" not in done.err


def test_results_follow_a_lost_shard_into_the_merged_file_but_not_into_another_run(
    study, nfs, cli, bits
):
    right = bits(qsmc.run(study(**SMALL), output=OUT, shard=(0, 1)))
    first, second = qsmc.load(OUT), qsmc.load(OUT)
    cli("merge", OUT)
    nfs.version += 1
    assert bits(first) == right
    qsmc.run(study(**SMALL, seed=8), output=OUT, overwrite=True)
    with pytest.raises(qsmc.InputError, match="replaced while being read"):
        bits(second)


def test_a_file_that_stays_stale_is_not_taken_for_damaged(study, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ESTALE, os.strerror(errno.ESTALE))

    qsmc.run(study(**SMALL), output=OUT, shard=(0, 1))
    monkeypatch.setattr(stale, "PAUSES", [0])
    monkeypatch.setattr("qsmc.store.snapshot.stored_sums", refuse)
    with pytest.raises(qsmc.InputError, match="replaced while being read; try again"):
        qsmc.run(study(**SMALL), output=OUT, shard=(0, 1))
    assert os.listdir(FOLDER) == [NEIGHBOUR.name]  # noqa: PTH208


@pytest.fixture
def an_hour_ahead(monkeypatch):
    def run(tables, **options):
        with monkeypatch.context() as patch:
            clock = SimpleNamespace(time=lambda: time.time() + 3600, monotonic=time.monotonic)
            patch.setattr(checkpoints, "time", clock)
            qsmc.run(tables, **options)

    return run


def test_the_later_run_file_counts_whatever_the_clocks_say(study, an_hour_ahead, cli):
    an_hour_ahead(study(**SMALL), output=OUT, shard=(0, 1))
    for index in range(2):
        qsmc.run(study(**SMALL | {"events": 8e4}), output=OUT, shard=(index, 2))
    assert cli("merge", OUT).code == 0
    assert [result.details["budget"] for result in qsmc.load(OUT)] == [8e4, 8e4]


def test_shards_that_did_not_see_each_other_are_not_refused_for_their_clocks(study, an_hour_ahead):
    an_hour_ahead(study(**SMALL), output=OUT, shard=(0, 2))
    more = study(**SMALL, parameters={"size": 30, "lam": [1.0, 1.5, 2.0]})
    qsmc.run(more, output="apart.h5", shard=(1, 2))
    shutil.copy("apart.h5.shards/1-of-2.h5", FOLDER)
    assert len(qsmc.load(OUT)) == 3
    qsmc.run(study(**SMALL, parameters={"size": 9, "lam": 1}), output="other.h5", shard=(0, 3))
    shutil.copy("other.h5.shards/0-of-3.h5", FOLDER)
    with pytest.raises(qsmc.InputError, match="different run files"):
        qsmc.load(OUT)

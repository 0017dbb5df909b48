"""Signals, rivals and failing disks, with qsmc as a process of its own."""

import json
import os
import random
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import qsmc
from qsmc.store.snapshot import Snapshot

OUT = Path("out.h5")
RUN = ("run", "study.toml", "-o", OUT, "--workers", 1)


def test_each_signal_saves_and_the_next_run_goes_on(study, run_file, spawn, saved, stop, names):
    run_file(study(methods="reinsertion", events=1e14))
    events = 0
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1):
        process = spawn(*RUN, "--checkpoint-every", 0.2)
        events = saved(OUT, process, events)
        stop(process, number)
        kept = sum(each.events for each in qsmc.load(OUT))
        assert kept >= events
        events = kept
    assert names() == ["out.h5", "out.h5.previous", "study.toml"]


def test_the_time_limit_saves(study, run_file, cli):
    qsmc.run(study(methods="reinsertion"))
    done = cli("run", run_file(study(methods="reinsertion", events=1e14)), "--time-limit", 1)
    assert done.code == 3 and "time limit" in done.err
    assert qsmc.load("study.h5")[0].events > 0


def test_a_live_run_can_be_read_but_not_joined_and_a_dead_one_can(
    study, run_file, spawn, saved, cli, names
):
    run_file(study(methods="reinsertion", events=1e14))
    process = spawn(*RUN, "--checkpoint-every", 0.1)
    events = saved(OUT, process)
    early = qsmc.load(OUT)
    assert json.loads(cli("status", OUT, "--json").out)["state"] == "running"
    assert "unfinished" in cli("show", OUT).err
    assert cli("plot", OUT, "-o", "live.png").code == 0
    for second in (RUN, (*RUN, "--overwrite"), (*RUN, "--shard", "0/2"), ("merge", OUT)):
        refused = cli(*second)
        assert refused.code == 2 and f"being written by process {process.pid}" in refused.err
    saved(OUT, process, saved(OUT, process, events))
    assert sum(each["block_edges"][-1] for each in early[0].tallies) == early[0].events

    process.kill()  # and not waited for: a zombie is dead too
    time.sleep(0.2)
    assert Path("out.h5.claim").exists()
    run_file(study(methods="reinsertion", events=1e5))
    assert cli(*RUN).code == 0
    assert names() == ["live.png", "out.h5", "study.toml"]


def test_a_failing_write_keeps_the_last_checkpoint(study, run_file, spawn, interrupted, bits):
    interrupted(study(), output=OUT)
    events = qsmc.load(OUT)[0].events
    run_file(study())
    limit = OUT.stat().st_size + 30_000
    process = spawn(
        *RUN, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit,) * 2)
    )
    _, err = process.communicate()
    assert process.returncode == 2 and "Traceback" not in err
    assert "cannot write out.h5: File too large" in err.splitlines()[-1]
    assert qsmc.load(OUT)[0].events == events and not list(Path().glob("*.draft"))
    assert bits(qsmc.run(study(), output=OUT)) == bits(qsmc.run(study()))


def unshared(script):
    """Run shell lines in a mount namespace of their own, with `qsmc` defined."""
    try:
        subprocess.run(["unshare", "-rm", "mount", "-t", "tmpfs", "none", "."], check=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("this machine does not let a test mount a small disk")
    prelude = 'qsmc() { "$0" -m qsmc "$@"; echo "exit $?" >&2; }; mkdir disk\n'
    command = ["unshare", "-rm", "sh", "-c", prelude + script, sys.executable]
    return subprocess.run(command, capture_output=True, text=True).stderr.splitlines()


@pytest.mark.cluster
def test_a_full_disk_and_a_read_only_one(study, run_file, interrupted, bits):
    interrupted(study(), output=OUT)
    run_file(study())
    room = 2 * OUT.stat().st_size + 40_000
    lines = unshared(f"""
        mount -t tmpfs -o size={room} none disk && cp out.h5 disk
        qsmc run study.toml -o disk/out.h5
        cp disk/out.h5 after-full.h5
        mount -o remount,ro disk
        qsmc run study.toml -o disk/out.h5
        qsmc status disk/out.h5
        mount -o remount,rw,size=9M disk
        qsmc run study.toml -o disk/out.h5
        cp disk/out.h5 final.h5
    """)
    assert [line for line in lines if line.startswith("exit")] == [f"exit {c}" for c in "2200"]
    full, read_only = (line for line in lines if "error" in line.partition(":")[2][:7])
    assert "No space left on device" in full and "Read-only file system" in read_only
    assert bits(qsmc.load("after-full.h5")) == bits(qsmc.load(OUT))
    assert bits(qsmc.load("final.h5")) == bits(qsmc.run(study()))


def test_an_unwritable_folder_gets_one_line(study, run_file, cli):
    done = cli("run", run_file(study()), "-o", "study.toml/out.h5")
    assert done.code == 2 and done.err.count("\n") == 1 and "cannot write" in done.err


@pytest.mark.cluster
@pytest.mark.parametrize("busy", ["sampling", "solving", "compiling"])
def test_a_signal_is_honoured_in_the_middle_of_work(busy, study, run_file, spawn, stop, tmp_path):
    environment = dict(os.environ)
    if busy == "solving":
        run_file(study(model="contact_pair", methods="exact", parameters={"size": 6000, "lam": 2}))
    else:
        run_file(study(events=1e14))
        qsmc.run(study())
    if busy == "compiling":
        environment["NUMBA_CACHE_DIR"] = str(tmp_path / "empty")
    process = spawn(*RUN, env=environment)
    while not OUT.exists():
        assert process.poll() is None
        time.sleep(0.05)
    time.sleep(2)
    stop(process, signal.SIGTERM)


@pytest.mark.cluster
def test_fifty_kills_lose_nothing(study, lasting, run_file, spawn, saved, bits, names):
    parameters = {"size": 200, "lam": [0.9, 1.0, 1.1, 1.5]}
    tables = lasting(study(replicas=8, t_max=50, parameters=parameters), 35)
    run_file(tables)
    unbroken = qsmc.run(tables)
    chance = random.Random(1)
    progress, during_writes = [0], 0
    for kill in range(50):
        last = OUT.stat().st_mtime_ns if OUT.exists() else None
        process = spawn(*RUN, "--checkpoint-every", 0.02)
        while (OUT.stat().st_mtime_ns if OUT.exists() else None) == last:
            assert process.poll() is None, process.communicate()
            time.sleep(0.002)
        if kill % 4:
            time.sleep(chance.uniform(0, 0.8))
        else:  # on a slow machine, loading the kernels outlasts most of those pauses
            saved(OUT, process, progress[-1])
        # Two drafts exist only from the start of a checkpoint until its rename.
        while kill % 2 and len(list(Path().glob("out.h5.*.draft"))) < 2:
            assert process.poll() is None, "the run is too short for 50 kills"
        process.kill()
        assert process.wait() == -signal.SIGKILL, "the run is too short for 50 kills"
        during_writes += len(list(Path().glob("out.h5.*.draft"))) >= 2
        if Path("out.h5.previous").exists():
            Snapshot(Path("out.h5.previous"))
        Snapshot(OUT)
        results = qsmc.load(OUT)
        assert all(result.tallies for result in results)
        progress.append(sum(result.events for result in results))
    assert progress == sorted(progress) and len(set(progress)) > 10 and during_writes >= 10
    assert spawn(*RUN).wait() == 0
    assert bits(qsmc.load(OUT)) == bits(unbroken)
    assert names() == ["out.h5", "study.toml"]

"""A real scheduler and worker processes, all on loopback."""

import json
import signal
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

import qsmc

distributed = pytest.importorskip("distributed")

OUT = Path("out.h5")
LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


@pytest.fixture
def cluster():
    processes = []

    def start(role, *arguments):
        command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *LOOPBACK, *arguments]
        with Path(f"{role}-{len(processes)}.log").open("w") as log:
            processes.append(subprocess.Popen(command, stdout=log, stderr=log))

    try:
        start("scheduler", "--port", "0", "--scheduler-file", "scheduler.json")
        for _ in range(2):
            start("worker", "--scheduler-file", "scheduler.json", "--nthreads", "1", "--no-nanny")
        with distributed.Client(scheduler_file="scheduler.json", timeout=120) as client:
            client.wait_for_workers(2, timeout=120)
        address = json.loads(Path("scheduler.json").read_text())["address"]
        yield SimpleNamespace(address=address, scheduler=processes[0], workers=processes[1:])
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_client_from_python_gives_the_same_bits(study, bits):
    tables = study(methods=["exact", "reinsertion", "surviving"])
    options = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1"}
    options |= dict.fromkeys(["dashboard_address", "worker_dashboard_address"], "127.0.0.1:0")
    with distributed.Client(n_workers=1, threads_per_worker=2, **options) as client:
        assert bits(qsmc.run(tables, client=client)) == bits(qsmc.run(tables))
        exploding = qsmc.define(
            species={"A": 3},
            reactions=[
                {"equation": "A -> 2 A", "rate": "A * (6.5 - A)"},
                {"equation": "A -> 0", "rate": "A"},
            ],
        )
        with pytest.raises(qsmc.InputError, match="A -> 2 A"):
            qsmc.simulate(exploding, events=1e5, client=client)
        assert client.status == "running"


@pytest.mark.cluster
def test_a_killed_worker_and_a_signal_change_nothing(
    cluster, study, lasting, run_file, spawn, saved, stop, bits
):
    tables = lasting(study(t_max=50, parameters={"size": 200, "lam": [1.0, 1.5]}), 16)
    local = qsmc.run(tables)
    command = ("run", run_file(tables), "-o", OUT, "--scheduler", cluster.address)
    process = spawn(*command, "--checkpoint-every", 0.5)
    events = saved(OUT, process)
    stop(process, signal.SIGUSR1)
    events = sum(result.events for result in qsmc.load(OUT))

    process = spawn(*command, "--checkpoint-every", 0.5)
    assert saved(OUT, process, events) < 3.5 * tables["events"], (
        "the run is too short to lose a worker in"
    )
    cluster.workers[0].kill()
    _, err = process.communicate(timeout=300)
    assert process.returncode == 0, err
    assert bits(qsmc.load(OUT)) == bits(local)


@pytest.mark.cluster
def test_a_hung_or_lost_scheduler_leaves_a_checkpoint(cluster, study, run_file, spawn, saved, stop):
    command = ("run", run_file(study(events=1e14)), "-o", OUT, "--scheduler", cluster.address)
    process = spawn(*command, "--checkpoint-every", 0.5)
    events = saved(OUT, process)
    cluster.scheduler.send_signal(signal.SIGSTOP)
    time.sleep(3)
    stop(process, signal.SIGTERM)
    cluster.scheduler.send_signal(signal.SIGCONT)

    events = sum(result.events for result in qsmc.load(OUT))
    process = spawn(*command, "--checkpoint-every", 0.5)
    events = saved(OUT, process, events)
    cluster.scheduler.kill()
    _, err = process.communicate(timeout=120)
    assert process.returncode == 2 and "Traceback" not in err, err
    assert "lost the connection to the Dask scheduler" in err
    assert sum(result.events for result in qsmc.load(OUT)) >= events

    process = spawn(*command)
    _, err = process.communicate(timeout=120)
    assert process.returncode == 2 and err.count("\n") == 1 and "cannot reach" in err, err

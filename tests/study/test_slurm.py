import os
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import qsmc

AWKWARD = """it's a "study" $(touch hacked) `touch hacked` 100%j; {x}"""


def run_script(text, *arguments, **variables):
    """Run a job script outside Slurm, with an `scontrol` that only notes its arguments."""
    Path("bin").mkdir(exist_ok=True)
    Path("bin/scontrol").write_text(
        f'#!/bin/sh\necho "$@" >> {shlex.quote(str(Path.cwd()))}/calls\n'
    )
    Path("bin/scontrol").chmod(0o755)
    Path("job.sh").write_text(text)
    path = f"{Path('bin').absolute()}:{os.environ['PATH']}"
    job = {"PATH": path, "SLURM_ARRAY_JOB_ID": "42", "SLURM_ARRAY_TASK_ID": "0", **variables}
    return subprocess.Popen(["bash", "job.sh", *arguments], env={**os.environ, **job})


def test_a_dry_run_prints_the_script_and_leaves_nothing(study, run_file, cli, names):
    options = "--shards 5 --cpus 2 --time 1-12 --memory 4G --partition long --account lab"
    extra = ("--setup", "module load python", "--sbatch=--qos=low", "--dry-run")
    done = cli("submit", run_file(study()), *options.split(), *extra)
    assert done.code == 0 and names() == ["study.toml"]
    lines = done.out.splitlines()
    for wanted in ("array=0-4", "cpus-per-task=2", "time=1-12", "mem=4G", "partition=long"):
        assert f"#SBATCH --{wanted}" in lines
    for wanted in ("account=lab", "qos=low", "requeue", "signal=B:USR1@300"):
        assert f"#SBATCH --{wanted}" in lines
    assert "module load python" in lines and str(36 * 3600 - 300) in done.out


@pytest.mark.parametrize(
    "option",
    [
        "--time=soon",
        "--time=0:30",
        "--memory=a lot",
        "--partition=a\nrm x",
        "--cpus=0",
        "--account=a b",
        "--shards=0",
        "--sbatch=--qos=a\nrm x",
    ],
)
def test_a_bad_request_gets_one_line(option, study, run_file, cli):
    done = cli("submit", run_file(study()), option, "--dry-run")
    assert (done.code, done.out, done.err.count("\n")) == (2, "", 1)


def test_a_change_of_physics_is_refused_before_it_is_queued(study, run_file, cli):
    qsmc.run(run_file(study()))
    assert "seed is now 8" in cli("submit", run_file(study(seed=8)), "--dry-run").err


def test_the_script_treats_paths_as_text(study, run_file, cli, bits):
    path = run_file(study(methods="reinsertion"), f"{AWKWARD}.toml")
    script = cli("submit", path, "--shards", 1, "--setup", "set -eu", "--dry-run").out
    assert run_script(script).wait() == 0
    assert run_script(script, "merge").wait() == 0
    assert bits(qsmc.load(f"{AWKWARD}.h5")) == bits(qsmc.run(study(methods="reinsertion")))
    assert not Path("hacked").exists() and not Path("calls").exists()


@pytest.mark.parametrize(("name", "calls"), [("USR1", "requeue 42_0\n"), ("TERM", "")])
def test_a_warned_job_requeues_and_a_cancelled_one_does_not(
    name, calls, study, run_file, cli, saved
):
    path = run_file(study(methods="reinsertion", events=1e14))
    script = cli("submit", path, "--shards", 1, "--checkpoint-every", 0.2, "--dry-run").out
    Path("calls").touch()
    job = run_script(script)
    try:
        saved(Path("study.h5.shards/0-of-1.h5"), job)
    finally:
        subprocess.run(["kill", f"-{name}", str(job.pid)], check=True)
    assert job.wait(60) == 3
    assert Path("calls").read_text() == calls


@pytest.mark.cluster
def test_an_array_outlives_its_time_limit_and_equals_a_local_run(
    study, lasting, run_file, shared, bits, names
):
    with_slurm = shared("with-slurm")
    if os.geteuid() != 0:
        pytest.skip("../shared/with-slurm needs root")
    tables = study(methods=["exact", "reinsertion"], parameters={"size": 500, "lam": [1, 1.5]})
    tables = lasting(tables, 140)  # 70 s to each shard
    Path(AWKWARD).mkdir()
    path = run_file(tables, f"{AWKWARD}/study.toml")

    submit = [sys.executable, "-m", "qsmc", "submit", str(path), "--shards=2", "--time=1"]
    submit += ["--partition=main", "--memory=2G", "--setup=export OPENBLAS_NUM_THREADS=1"]
    inside = f"""
        drain() {{ while [ -n "$(squeue -h)" ] && [ $SECONDS -lt $1 ]; do sleep 1; done; }}
        {shlex.join(submit)} && drain 1800
        scontrol show jobs
        scancel --partition main && drain 1900
    """
    done = subprocess.run([with_slurm, "bash", "-c", inside], capture_output=True, text=True)
    logs = "".join(log.read_text() for log in Path(AWKWARD).glob("study.h5.slurm/*.out"))
    assert done.stdout.count("JobState=COMPLETED") == 3, done.stdout + done.stderr + logs
    assert logs.count("the work is saved") >= 2 and logs.count("resuming") >= 2, logs
    assert names(AWKWARD) == ["study.h5", "study.h5.slurm", "study.toml"]
    assert bits(qsmc.load(path.with_suffix(".h5"))) == bits(qsmc.run(tables))
    assert not list(Path().rglob("hacked"))

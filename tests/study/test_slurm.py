import os
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import qsmc
from qsmc.study.stopping import limit_seconds

AWKWARD = """it's a "study" $(touch hacked) `touch hacked` 100%j; {x}"""


@pytest.fixture(autouse=True)
def outside_slurm(monkeypatch):
    for name in list(os.environ):
        if name.startswith(("SLURM_", "SBATCH_", "SQUEUE_")):
            monkeypatch.delenv(name)


def mock(name, body):
    """A command in ./bin, with $here for this folder."""
    Path("bin").mkdir(exist_ok=True)
    Path("bin", name).write_text(f"#!/bin/sh\nhere={shlex.quote(str(Path.cwd()))}\n{body}\n")
    Path("bin", name).chmod(0o755)
    return f"{Path('bin').absolute()}:{os.environ['PATH']}"


def run_script(text, *arguments, left="", **variables):
    """Run a job script outside Slurm, with an `scontrol` that only notes its arguments."""
    mock("squeue", f'[ -z "$SQUEUE_STATES" ] && [ "$2" = --jobs=42_0 ] && echo "{left}"')
    path = mock("scontrol", 'echo "$@" >> "$here/calls"')
    Path("job.sh").write_text(text)
    job = {"PATH": path, "SLURM_ARRAY_JOB_ID": "42", "SLURM_ARRAY_TASK_ID": "0", **variables}
    return subprocess.Popen(["bash", "job.sh", *arguments], env={**os.environ, **job})


@pytest.fixture
def submit(study, run_file, cli, monkeypatch):
    """Submit to an sbatch that notes what it got, with an squeue that prints the file `queue`."""
    mock("squeue", '[ -n "$SQUEUE_STATES" ] || cat "$here/queue"')
    note = 'printf "%s\\n" "$@" > "$here/$id.arguments"; env > "$here/$id.environment"'
    count = 'echo >> "$here/count"; id=$(wc -l < "$here/count")'
    monkeypatch.setenv("PATH", mock("sbatch", f'{count}; {note}; echo "$id$CLUSTER"'))
    return lambda *options: cli("submit", run_file(study()), *options)


def noted(name):
    return Path(name).read_text().splitlines()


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
        "--sbatch=--comment='open",
        "--sbatch=--time=soon",
        "--sbatch=--quiet",
        "--sbatch=--wrap=true",
    ],
)
def test_a_bad_request_gets_one_line(option, study, run_file, cli):
    done = cli("submit", run_file(study()), option, "--dry-run")
    assert (done.code, done.out, done.err.count("\n")) == (2, "", 1)


def test_options_beat_the_environment(submit, monkeypatch):
    rivals = "ACCOUNT PARTITION TIMELIMIT QOS ARRAY_INX SIGNAL OPEN_MODE RESERVATION"
    harmful = ["WAIT", "NO_REQUEUE", "OUTPUT", "MEM_PER_CPU", "CPUS_PER_GPU"]
    for name in (*rivals.split(), *harmful):
        monkeypatch.setenv(f"SBATCH_{name}", "1")
    ours = ["--account=lab", "--partition=long", "--time=2:00:00"]
    extra = "--sbatch=--qos low --comment='a $b'"
    assert submit(*ours, "--shards=3", "--memory=1G", extra).code == 0
    array, merge = noted("1.arguments"), noted("2.arguments")
    ours += ["--mem=1G", "--array=0-2", "--signal=B:USR1@300", "--open-mode=append", "--requeue"]
    assert set(ours) <= set(array) and array[-4:] == ["--qos", "low", "--comment=a $b", "job.sh"]
    assert merge[: len(array) - 1] == array[:-1] and merge[-2:] == ["job.sh", "merge"]
    assert {"--array=0", "--dependency=afterany:1"} <= set(merge[len(array) - 1 :])
    for job in (1, 2):
        assert "SBATCH_RESERVATION=1" in noted(f"{job}.environment")
        assert not {f"SBATCH_{name}=1" for name in harmful} & set(noted(f"{job}.environment"))


def test_the_environment_beats_the_defaults(submit, monkeypatch):
    monkeypatch.setenv("SBATCH_TIMELIMIT", "12")
    monkeypatch.setenv("SBATCH_MEM_PER_CPU", "2G")
    monkeypatch.setenv("CLUSTER", ";north")
    submit()
    assert {"--time=12", "--signal=B:USR1@120"} <= set(noted("1.arguments"))
    assert "SBATCH_MEM_PER_CPU=2G" in noted("1.environment")
    assert "--clusters=north" in noted("2.arguments")


def test_an_array_is_not_queued_twice(submit, monkeypatch):
    assert submit().code == 0
    folder, script = Path("study.h5.slurm").resolve(), Path("study.h5.slurm/job.sh").read_text()
    others = f"2|qsmc_merge|{folder}|{folder}/job.sh\n9|qsmc-study|{folder}2|{folder}2/job.sh\n"
    monkeypatch.setenv("SQUEUE_STATES", "RUNNING")
    for array in (f"1|qsmc-study|{folder}|(null)", f"1|renamed|/moved|{folder}/job.sh"):
        Path("queue").write_text(f"{array}\n{array}\n{others}")
        done = submit("--shards=7")
        assert done.code == 2 and "`scancel 1`" in done.err and done.err.count("\n") == 1
    Path("queue").unlink()
    assert "cannot tell whether" in submit().err
    assert len(noted("count")) == 2 and (folder / "job.sh").read_text() == script
    Path("queue").write_text(others)
    assert "job array 3" in submit().out


@pytest.mark.parametrize(
    ("options", "margin"),
    [
        (["--time=UNLIMITED"], 300),
        (["--time=infinite"], 300),
        (["--time=0"], 300),
        (["--sbatch=--time=2"], 20),
        (["--time=UNLIMITED", "--sbatch=-t 0:03:00"], 30),
        (["--time=1", "--sbatch=-t4"], 40),
        (["--sbatch=--time-min=5"], 50),
    ],
)
def test_the_warning_suits_the_shortest_time_that_the_job_may_get(options, margin, submit):
    assert f"#SBATCH --signal=B:USR1@{margin}\n" in submit(*options, "--dry-run").out


@pytest.mark.parametrize(
    ("option", "slurm_says", "seconds"),
    [
        ("--time=60", {"left": "9:00"}, 450),
        ("--time=60", {"left": "2-08:09:08", "SQUEUE_STATES": "PD"}, 202148 - 300),
        ("--time=60", {"left": "UNLIMITED"}, None),
        ("--time=60", {"left": "INVALID"}, 3300),
        ("--time=60", {"SLURM_JOB_END_TIME": "1800000600"}, 500),
        ("--time=UNLIMITED", {"left": "1:00:00"}, 3300),
        ("--time=UNLIMITED", {}, None),
        ("--sbatch=--time=12", {}, 600),
    ],
)
def test_a_job_saves_before_its_real_limit(option, slurm_says, seconds, submit, monkeypatch):
    mock("python", 'printf "%s\\n" "$@" > "$here/command"')
    mock("date", "echo 1800000000")
    monkeypatch.setattr(sys, "executable", "python")
    script = submit(option, "--sbatch=-c 3", "--setup=set -eu", "--dry-run").out
    frozen = script.replace("\nset --\n", "\nset --; unset SECONDS; SECONDS=0\n")
    assert run_script(frozen, **slurm_says).wait() == 0
    assert noted("command")[-4:] == ["--workers", "3", "--time-limit", str(seconds or "UNLIMITED")]


@pytest.mark.parametrize(
    ("limit", "seconds"),
    [
        (90, 90),
        ("90", 90),
        ("1e-3", 0.001),
        ("1:30", 90),
        ("2:00:05", 7205),
        ("1-2", 93600),
        ("1-2:03", 93780),
        (" 1-02:03:04 ", 93784),
        ("unlimited", None),
        ("INFINITE", None),
    ],
)
def test_a_time_limit_takes_slurms_forms_but_a_bare_number_is_seconds(limit, seconds):
    assert limit_seconds(limit) == seconds


def test_a_time_limit_reaches_the_run(study, run_file, cli):
    assert cli("run", run_file(study(events=1e14)), "--time-limit", "0:01").code == 3
    assert qsmc.run(study(), time_limit="1-00:00:00")
    for bad in ("0", "0:00", "-5", "soon", "1:2:3:4", "nan", ""):
        done = cli("run", "study.toml", "--time-limit", bad)
        assert done.code == 2 and "time_limit" in done.err and done.err.count("\n") == 1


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


@pytest.fixture
def with_slurm(shared):
    """Run shell lines beside a real Slurm."""
    wrapper = shared("with-slurm")
    if os.geteuid() != 0:
        pytest.skip("../shared/with-slurm needs root")
    return lambda lines: subprocess.run(
        [wrapper, "bash", "-c", lines], capture_output=True, text=True
    )


@pytest.mark.cluster
@pytest.mark.xdist_group("slurm")
def test_slurm_obeys_the_options_and_gets_one_array(study, run_file, with_slurm):
    path = run_file(study(events=1e14), f"{AWKWARD}.toml")
    submit = shlex.join([sys.executable, "-m", "qsmc", "submit", str(path), "--shards=2"])
    done = with_slurm(f"""
        export SBATCH_ACCOUNT=other SBATCH_PARTITION=absent SBATCH_TIMELIMIT=7 SBATCH_WAIT=1 \\
          SBATCH_ARRAY_INX=5-9 SBATCH_NO_REQUEUE=1 SBATCH_MEM_PER_CPU=9G SBATCH_CPUS_PER_GPU=1
        submit() {{ timeout 100 {submit} --partition=main --account=lab --memory=1G "$@"; }}
        submit --time=UNLIMITED --sbatch=--hold
        squeue -h -O ArrayTaskID,Account,Partition,TimeLimit,MinMemory,Requeue
        SQUEUE_STATES=RUNNING submit --time=5
        scancel 1
        submit --time=5 --sbatch=--hold
    """)
    first, *jobs, second = done.stdout.splitlines()
    assert sorted(" ".join(job.split()) for job in jobs) == [
        f"{x} lab main UNLIMITED 1G 1" for x in ("0", "0-1")
    ], done.stderr
    assert "job array 1 " in first and "job array 3 " in second
    assert done.stderr.count("job 1 is already queued") == 1


@pytest.mark.cluster
@pytest.mark.xdist_group("slurm")
def test_an_array_outlives_its_time_limit_and_equals_a_local_run(
    study, lasting, run_file, with_slurm, bits, names
):
    tables = study(methods=["exact", "reinsertion"], parameters={"size": 500, "lam": [1, 1.5]})
    tables = lasting(tables, 140)  # 70 s to each shard
    Path(AWKWARD).mkdir()
    path = run_file(tables, f"{AWKWARD}/study.toml")

    submit = [sys.executable, "-m", "qsmc", "submit", str(path), "--shards=2"]
    submit += ["--time=UNLIMITED", "--sbatch=--time=1"]
    submit += ["--partition=main", "--memory=2G", "--setup=export OPENBLAS_NUM_THREADS=1"]
    inside = f"""
        drain() {{ while [ -n "$(squeue -h)" ] && [ $SECONDS -lt $1 ]; do sleep 1; done; }}
        {shlex.join(submit)} && drain 1800
        scontrol show jobs
        scancel --partition main && drain 1900
    """
    done = with_slurm(inside)
    logs = "".join(log.read_text() for log in Path(AWKWARD).glob("study.h5.slurm/*.out"))
    assert done.stdout.count("JobState=COMPLETED") == 3, done.stdout + done.stderr + logs
    assert logs.count("the work is saved") >= 2 and logs.count("resuming") >= 2, logs
    assert names(AWKWARD) == ["study.h5", "study.h5.slurm", "study.toml"]
    assert bits(qsmc.load(path.with_suffix(".h5"))) == bits(qsmc.run(tables))
    assert not list(Path().rglob("hacked"))

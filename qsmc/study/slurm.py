"""`qsmc submit`: a Slurm job array that requeues itself until done, and the merge after it."""

import re
import shlex
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from qsmc.errors import InputError, QsmcError
from qsmc.numeric import whole_number
from qsmc.resources import MAX_WORKERS
from qsmc.storage.claims import busy, probable_writer
from qsmc.storage.disk import beside, cannot_write, checked_output
from qsmc.storage.folders import open_run, shard_paths
from qsmc.study.resuming import stored_seed, wanted_entries
from qsmc.study.runfiles import read_study
from qsmc.study.sharding import checked_shard, is_split, units
from qsmc.study.stopping import check_seconds

DEFAULT_SHARDS = 16
LONGEST_MARGIN = 300
"""A job saves a sixth of its time before its limit, or this many seconds if that is less."""

_TIME = re.compile(r"(?:(\d{1,4})-)?(\d{1,7})(?::(\d{1,2}))?(?::(\d{1,2}))?")
_WORD = re.compile(r"[\w.,:+@/=-]+")
_MEMORY = re.compile(r"\d+([KMGT]B?)?", re.IGNORECASE)

_SCRIPT = """\
#!/bin/bash
{directives}

# Submitted with the argument "merge", this script joins the shards instead of running one.
child= cancelled=no
forward() {{ signalled=yes; [ -z "$child" ] || kill "-$1" "$child" 2>/dev/null; }}
trap 'forward USR1 || true' USR1
trap 'cancelled=yes; forward TERM || true' TERM
task=${{1:-run}}
set --

cd {folder} || exit 2
{setup}
set +e
if [ "$task" = merge ]; then
  exec {qsmc} merge {output}
fi

# The time limit backs up Slurm's warning, which is lost if it comes during the set-up.
[ "$cancelled" = no ] || exit 3
{qsmc} run {study} -o {output} \\
  --shard "$SLURM_ARRAY_TASK_ID/{shards}" --workers {cpus}{checkpoints} \\
  --time-limit "$(( SECONDS < {working} - 5 ? {working} - SECONDS : 5 ))" &
child=$! signalled=yes
while [ "$signalled" = yes ]; do  # a signal ends a wait early
  signalled=no
  wait "$child"
  status=$?
done

[ "$status" != "$(( 128 + $(kill -l USR1) ))" ] || status=3  # warned before it listened
if [ "$status" = 3 ] && [ "$cancelled" = no ]; then
  scontrol requeue "${{SLURM_ARRAY_JOB_ID}}_$SLURM_ARRAY_TASK_ID"
fi
exit "$status"
"""


@dataclass(frozen=True)
class Request:
    """What to ask Slurm for. Each job runs one shard."""

    study: Path
    output: Path
    shards: int
    time: str = "1:00:00"
    cpus: int = 1
    memory: str | None = None
    partition: str | None = None
    account: str | None = None
    setup: Sequence[str] = ()
    """Shell lines, such as `module load python`. These alone are code."""
    sbatch: Sequence[str] = ()
    checkpoint_every: float | None = None


def checked_request(study: Path, output: Path, shards: int | None, **options: Any) -> Request:
    """A request for a sound run file that can go on from whatever the output holds."""
    cpus = whole_number(options.get("cpus", 1), "cpus", 1, MAX_WORKERS)
    check_seconds("checkpoint_every", options.get("checkpoint_every"))
    output, checked = checked_output(output), read_study(study)
    stored_seed(open_run(output).values(), *wanted_entries(checked), checked.seed)
    for path in (output, *shard_paths(output)):
        if holder := probable_writer(path):
            raise busy(path, holder)
    if shards is None:
        pieces = sum(len(units(point)) if is_split(point) else cpus for point in checked.points)
        shards = max(1, min(DEFAULT_SHARDS, pieces // cpus))
    return Request(study, output, checked_shard((0, shards))[1], **options)


def script(request: Request) -> str:
    """The job script."""
    limit = _seconds(request.time)
    margin = min(limit // 6, LONGEST_MARGIN)
    name = re.sub(r"[^\w.-]", "_", request.output.stem, flags=re.ASCII)[:40]
    options = {
        "job-name": f"qsmc-{name}",
        "array": f"0-{request.shards - 1}",
        "time": request.time,
        "nodes": 1,
        "ntasks": 1,
        "cpus-per-task": request.cpus,
        "mem": _matching(_MEMORY, request.memory, "memory is written as in 500M or 4G"),
        "partition": _matching(_WORD, request.partition, "a partition is one word"),
        "account": _matching(_WORD, request.account, "an account is one word"),
        "signal": f"B:USR1@{margin}",
        "open-mode": "append",
    }
    directives = [f"--{key}={value}" for key, value in options.items() if value is not None]
    for extra in request.sbatch:
        if not extra.startswith("-") or not extra.isprintable():
            raise InputError(f"an sbatch option is one line such as --qos=long, not {extra!r}")
    every = request.checkpoint_every
    return _SCRIPT.format(
        directives="\n".join(f"#SBATCH {x}" for x in (*directives, "--requeue", *request.sbatch)),
        folder=shlex.quote(str(Path.cwd())),
        setup="".join(f"{line}\n" for line in request.setup),
        qsmc=shlex.join([sys.executable, "-P", "-m", "qsmc"]),
        study=shlex.quote(str(request.study.absolute())),
        output=shlex.quote(str(request.output.absolute())),
        shards=request.shards,
        cpus=request.cpus,
        checkpoints="" if every is None else f" --checkpoint-every {every:g}",
        working=limit - margin,
    )


def log_folder(output: Path) -> Path:
    """Where the script and the jobs' logs go."""
    return beside(output, "slurm")


def submit(request: Request) -> tuple[str, str]:
    """Queue the array and the merge, and return their job ids."""
    text, folder = script(request), log_folder(request.output)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "job.sh").write_text(text, encoding="utf-8", errors="surrogateescape")
    except OSError as error:
        raise cannot_write(folder / "job.sh", error) from None
    array = _sbatch(folder, "job.sh")
    try:
        # After any end, not only success: the merge then keeps what there is and says what is not.
        after = f"--dependency=afterany:{array}"
        merge = _sbatch(folder, after, "--array=0", "--cpus-per-task=1", "job.sh", "merge")
    except QsmcError as error:
        raise QsmcError(f"job {array} is queued, but its merge is not: {error}") from None
    return array, merge


def _sbatch(folder: Path, *arguments: str) -> str:
    """Submitting from the log folder keeps all paths out of sbatch's own syntax."""
    try:
        done = subprocess.run(
            ["sbatch", "--parsable", *arguments], cwd=folder, capture_output=True, text=True
        )
    except OSError:
        raise QsmcError("sbatch is not on the path; --dry-run prints the script") from None
    job = re.search(r"^(\d+)(;.*)?$", done.stdout, re.MULTILINE)
    if done.returncode or job is None:
        raise QsmcError(f"sbatch refused the job: {' '.join((done.stderr or done.stdout).split())}")
    return job[1]


def _seconds(time: str) -> int:
    """A time in any of Slurm's forms: M, M:S, H:M:S, D-H, D-H:M or D-H:M:S."""
    match = _TIME.fullmatch(time)
    if match is None:
        raise InputError(f"time is written as minutes, H:MM:SS or D-HH:MM:SS, not {time!r}")
    days, *parts = match.groups()
    given = [int(part) for part in parts if part is not None]
    scale = (3600, 60, 1) if days or len(given) == 3 else (60, 1)
    seconds = int(days or 0) * 86400 + sum(n * unit for n, unit in zip(given, scale, strict=False))
    if seconds < 60:
        raise InputError(f"time must be at least one minute, not {time}")
    return seconds


def _matching(pattern: re.Pattern[str], value: str | None, rule: str) -> str | None:
    if value is not None and not pattern.fullmatch(value):
        raise InputError(f"{rule}, not {value!r}")
    return value

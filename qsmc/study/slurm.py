"""`qsmc submit`: a Slurm job array that requeues itself until done, and the merge after it."""

import os
import re
import shlex
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from qsmc.errors import InputError, QsmcError
from qsmc.numeric import whole_number
from qsmc.resources import MAX_WORKERS
from qsmc.storage.claims import Claim, busy, writers
from qsmc.storage.disk import beside, cannot_write, checked_output
from qsmc.storage.folders import open_run, shard_paths
from qsmc.study import sbatch
from qsmc.study.durations import check_seconds, job_seconds
from qsmc.study.job_script import TEMPLATE
from qsmc.study.resuming import stored_seed, wanted_entries
from qsmc.study.runfiles import read_study
from qsmc.study.sharding import checked_shard, is_split, units

DEFAULT_SHARDS = 16
DEFAULT_TIME = "1:00:00"
MERGE_NAME = "qsmc_merge"
LONGEST_MARGIN = 300
"""A job saves a sixth of its time before its limit, or this many seconds if that is less."""

_WORD = re.compile(r"[\w.,:+@/=-]+")
_MEMORY = re.compile(r"\d+([KMGT]B?)?", re.IGNORECASE)


@dataclass(frozen=True)
class Request:
    """What to ask Slurm for. Each job runs one shard."""

    study: Path
    output: Path
    shards: int
    time: str | None = None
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
    for path, holder in writers([output, *shard_paths(output)]).items():
        raise busy(path, holder)
    if shards is None:
        pieces = sum(len(units(point)) if is_split(point) else cpus for point in checked.points)
        shards = max(1, min(DEFAULT_SHARDS, pieces // cpus))
    return Request(study, output, checked_shard((0, shards))[1], **options)


def script(request: Request) -> str:
    """The job script."""
    options = _options(request)
    limit, every = _limit(options), request.checkpoint_every
    cpus = sbatch.value(options, "--cpus-per-task", "-c") or ""
    return TEMPLATE.format(
        directives="\n".join(f"#SBATCH {x}" for x in (*_own_options(request), *request.sbatch)),
        folder=shlex.quote(str(Path.cwd())),
        setup="".join(f"{line}\n" for line in request.setup),
        qsmc=shlex.join([sys.executable, "-P", "-m", "qsmc"]),
        study=shlex.quote(str(request.study.absolute())),
        output=shlex.quote(str(request.output.absolute())),
        shards=request.shards,
        cpus=cpus if cpus.isdecimal() else request.cpus,
        checkpoints="" if every is None else f" --checkpoint-every {every:g}",
        save_at="UNLIMITED" if limit is None else limit - _margin(limit),
        margin=LONGEST_MARGIN,
    )


def log_folder(output: Path) -> Path:
    """Where the script and the jobs' logs go."""
    return beside(output, "slurm")


def submit(request: Request) -> tuple[str, str]:
    """Queue the array and the merge, and return their job ids."""
    text, options, folder = script(request), _options(request), log_folder(request.output)
    path = folder / sbatch.SCRIPT
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with Claim(path, "submit"):
            if path.exists():
                _refuse_a_second_array(request.output, options)
            path.write_text(text, encoding="utf-8", errors="surrogateescape")
            array, cluster = sbatch.queue(folder, options)
    except OSError as error:
        raise cannot_write(path, error) from None
    # After any end, not only success: the merge then keeps what there is and says what is not.
    options += [f"--dependency=afterany:{array}", "--array=0", "--cpus-per-task=1"]
    options += [f"--job-name={MERGE_NAME}", *([f"--clusters={cluster}"] if cluster else [])]
    try:
        return array, sbatch.queue(folder, options, "merge")[0]
    except QsmcError as error:
        raise QsmcError(f"job {array} is queued, but its merge is not: {error}") from None


def _refuse_a_second_array(output: Path, options: Sequence[str]) -> None:
    """A merge that is left over does no harm."""
    jobs = sbatch.queued(log_folder(output), options)
    if arrays := " ".join(sorted(job for job, name in jobs.items() if name != MERGE_NAME)):
        raise QsmcError(
            f"job {arrays} is already queued or running for {output}; wait for it, or end it with"
            f" `scancel {arrays}` and submit again"
        )


def _options(request: Request) -> list[str]:
    """The arguments of sbatch, which obeys the last where two clash."""
    return [*_own_options(request), *sbatch.words(request.sbatch)]


def _own_options(request: Request) -> list[str]:
    time = request.time
    if time is None:
        time = os.environ.get("SBATCH_TIMELIMIT") or DEFAULT_TIME
    if (job_seconds(time) or 60) < 60:
        raise InputError(f"time must be at least one minute, not {time}")
    asked = [f"--time={time}", *sbatch.words(request.sbatch)]
    # A warning that is due before the job starts would stop it at once, every time.
    shortest = job_seconds(sbatch.value(asked, "--time-min") or "0") or _limit(asked)
    name = re.sub(r"[^\w.-]", "_", request.output.stem, flags=re.ASCII)[:40]
    options = {
        "job-name": f"qsmc-{name}",
        "array": f"0-{request.shards - 1}",
        "time": time,
        "nodes": 1,
        "ntasks": 1,
        "cpus-per-task": request.cpus,
        "mem": _matching(_MEMORY, request.memory, "memory is written as in 500M or 4G"),
        "partition": _matching(_WORD, request.partition, "a partition is one word"),
        "account": _matching(_WORD, request.account, "an account is one word"),
        "signal": f"B:USR1@{_margin(shortest)}",
        "open-mode": "append",
    }
    return [*(f"--{key}={text}" for key, text in options.items() if text is not None), "--requeue"]


def _limit(options: Sequence[str]) -> int | None:
    return job_seconds(sbatch.value(options, "--time", "-t") or "")


def _margin(limit: int | None) -> int:
    return LONGEST_MARGIN if limit is None else min(limit // 6, LONGEST_MARGIN)


def _matching(pattern: re.Pattern[str], value: str | None, rule: str) -> str | None:
    if value is not None and not pattern.fullmatch(value):
        raise InputError(f"{rule}, not {value!r}")
    return value

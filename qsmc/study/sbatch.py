"""Slurm's commands `sbatch` and `squeue`."""

import argparse
import logging
import os
import re
import shlex
import subprocess
from collections.abc import Sequence
from pathlib import Path

from qsmc.errors import InputError, QsmcError

log = logging.getLogger("qsmc")

SCRIPT = "job.sh"

IGNORED = (
    "SBATCH_WAIT",
    "SBATCH_NO_REQUEUE",
    "SBATCH_CPUS_PER_GPU",
    "SBATCH_OUTPUT",
    "SBATCH_ERROR",
)
"""Variables that would hold up the merge, stop the requeueing, rival --cpus or move the logs."""
MEMORY = ("SBATCH_MEM_PER_NODE", "SBATCH_MEM_PER_CPU", "SBATCH_MEM_PER_GPU")


def words(options: Sequence[str]) -> list[str]:
    """A user's options as arguments, split as sbatch splits an #SBATCH line."""
    found = []
    for option in options:
        try:
            if not option.startswith("-") or not option.isprintable():
                raise ValueError
            found += shlex.split(option, comments=True)
        except ValueError:
            raise InputError(
                f"an sbatch option is one line such as --qos=long, not {option!r}"
            ) from None
    for word in found:
        if word.partition("=")[0] in ("--wrap", "--quiet", "-Q"):
            raise InputError(f"sbatch must run qsmc's script and print its job id; drop {word}")
    return found


def value(arguments: Sequence[str], *names: str) -> str | None:
    """What the last mention of an option gives it, in any spelling: `-t5`, `--time 5`."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument(*names, dest="value", nargs="?")
    return parser.parse_known_args(arguments)[0].value


def queue(folder: Path, options: Sequence[str], *arguments: str) -> tuple[str, str | None]:
    """Submit the script in `folder`, and return the job's id and, if Slurm names it, its cluster.

    The options go on the command line, since SBATCH_* variables beat #SBATCH lines. Submitting
    from the folder keeps all paths out of sbatch's own syntax.
    """
    ignored = IGNORED + (MEMORY if value(options, "--mem", "--mem-per-cpu") else ())
    try:
        done = _call(["sbatch", "--parsable", *options, SCRIPT, *arguments], folder, ignored)
    except OSError:
        raise QsmcError("sbatch is not on the path; --dry-run prints the script") from None
    job = re.search(r"^(\d+)(?:;(.+))?$", done.stdout, re.MULTILINE)
    if done.returncode or job is None:
        raise QsmcError(f"sbatch refused the job: {_complaint(done)}")
    return job[1], job[2]


def queued(folder: Path, options: Sequence[str]) -> dict[str, str]:
    """The id and name of anyone's pending or running jobs that came from the script in `folder`."""
    command = ["squeue", "--noheader", "--all", "--format=%F|%j|%Z|%o"]
    if clusters := value(options, "--clusters", "-M") or os.environ.get("SBATCH_CLUSTERS"):
        command.append(f"--clusters={clusters}")
    try:
        done = _call(command, folder, [name for name in os.environ if name.startswith("SQUEUE_")])
    except OSError:
        log.warning("squeue is not on the path, so an earlier submission may still be queued")
        return {}
    if done.returncode:
        raise QsmcError(f"cannot tell whether an earlier submission is queued: {_complaint(done)}")
    place = re.escape(str(folder.resolve()))
    return dict(re.findall(rf"^(\d+)\|([^|\n]*).*\|{place}(?:\||/{SCRIPT})", done.stdout, re.M))


def _call(
    command: Sequence[str], folder: Path, ignored: Sequence[str]
) -> subprocess.CompletedProcess[str]:
    """Run a command without the `ignored` variables."""
    return subprocess.run(
        command,
        cwd=folder,
        env={name: text for name, text in os.environ.items() if name not in ignored},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="surrogateescape",
    )


def _complaint(done: subprocess.CompletedProcess[str]) -> str:
    return " ".join((done.stderr or done.stdout).split())

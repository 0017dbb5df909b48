"""What long and wide runs cost: checkpoints, a second worker, and growth with length and points.

Times are wall times, since disks and idle workers are the subject, so use a quiet machine.
"""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple
from unittest.mock import patch

import qsmc
from benchmarks.harness import Row, print_table
from qsmc.study.checkpoints import INTERVAL, FileOutput

CONTACT: dict[str, Any] = {"model": "contact", "parameters": {"size": 1000, "lam": 1.5}, "seed": 1}
LATTICE = {"model": "contact_lattice", "parameters": {"side": 10_000, "lam": 3.3}, "seed": 1}


class Cost(NamedTuple):
    """Of one `qsmc run` as a process of its own."""

    seconds: float
    cpu_seconds: float
    memory: int
    size: int
    files: int


def timed(study: dict[str, Any], **options: Any) -> float:
    """The wall time of a run in this process."""
    began = time.perf_counter()
    qsmc.run(study, progress=False, **options)
    return time.perf_counter() - began


def lasting(study: dict[str, Any], seconds: float) -> dict[str, Any]:
    """The study with a budget for about so long on one worker."""
    timed({**study, "events": 1e5})
    return {**study, "events": round(2e8 * seconds / timed({**study, "events": 2e8}, workers=1))}


def cost_of(run_file: str) -> Cost:
    """Run it in a new folder."""
    with TemporaryDirectory() as name:
        study = Path(name, "study.toml")
        study.write_text(run_file)
        began = time.perf_counter()
        process = _launch(study)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            raise RuntimeError(f"qsmc run exited with {process.returncode} on:\n{run_file}")
        seconds, size = time.perf_counter() - began, study.with_suffix(".h5").stat().st_size
        files = len(list(Path(name).iterdir())) - 1
        return Cost(seconds, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024, size, files)


def checkpoints() -> Iterator[Row]:
    """All the time that frequent checkpoints add to a run, scaled to the default interval."""
    save = FileOutput.checkpoint
    for study in (CONTACT, LATTICE):
        sized, costs = lasting(study, 3), []
        for _ in range(3):
            counted = patch.object(FileOutput, "checkpoint", autospec=True, side_effect=save)
            with TemporaryDirectory() as folder, counted as calls:
                often = timed(sized, output=Path(folder, "a.h5"), checkpoint_every=0.1)
                count = calls.call_count
                never = timed(sized, output=Path(folder, "b.h5"), checkpoint_every=1e6)
            costs.append((often - never) / count)
        each = statistics.median(costs)
        measured = f"{each / INTERVAL:.2%} ({1e3 * each:.0f} ms each)"
        yield f"Checkpoints at the default interval, `{study['model']}`", measured


def workers() -> Iterator[Row]:
    """Whole calls on two threads against one, and what one core makes of few replicas."""
    timed(CONTACT | {"events": 1e5, "methods": ["reinsertion", "surviving"]})  # compiles
    for method, events in product(("reinsertion", "surviving"), (1e8, 1e9, 3e9, 1e10)):
        study = CONTACT | {"methods": method, "events": events}
        ratio = statistics.median(timed(study, workers=1) / timed(study, workers=2) for _ in "123")
        yield f"Two workers against one, {method}, {events:.0e} events", f"{ratio:.2f}"
    for events in (5e7, 1e9, 1e10):
        seconds = timed(CONTACT | {"events": events, "replicas": 1}, workers=1)
        yield (
            f"Million events a second of one replica of {events:.0e}",
            f"{events / seconds / 1e6:.0f}",
        )


def length() -> Iterator[Row]:
    """One point at two budgets."""
    for method, events in (("reinsertion", 5e8), ("surviving", 1e8)):
        head = f'model = "contact"\nmethods = "{method}"\nparameters = {{ size = 1000, lam = 1 }}\n'
        cost_of(f"{head}events = 1e5")  # compiles
        short, long = (cost_of(f"{head}seed = 1\nevents = {n}") for n in (events, 10 * events))
        yield f"Memory when ten times longer, {method}", _growth(short.memory, long.memory)
        yield f"File size when ten times longer, {method}", _growth(short.size, long.size)


def width() -> Iterator[Row]:
    """Points so short that the bookkeeping is all that they cost."""
    head = 'model = "contact"\nevents = 1e4\nreplicas = 4\nseed = 1\n[parameters]\nsize = 20\n'
    cost_of(f"{head}lam = 1")  # compiles
    one, small, large = (
        cost_of(f"{head}lam = {{ start = 1, stop = {min(count, 2)}, count = {count} }}")
        for count in (1, 500, 5000)
    )
    for clock, field in (("Wall", "seconds"), ("CPU", "cpu_seconds")):
        few, many = (getattr(cost, field) - getattr(one, field) for cost in (small, large))
        measured = f"{many / few:.1f} ({few:.1f} s to {many:.1f} s)"
        yield f"{clock} time of 5,000 points against 500, less start-up", measured
    yield "File size of 5,000 points against 500", _growth(small.size, large.size)
    yield "Memory of 5,000 points against 500", _growth(small.memory, large.memory)
    yield "Files left by 5,000 points", str(large.files)


def stops() -> Iterator[Row]:
    """From SIGTERM to the exit, with the work saved."""
    cases = {
        "sampling": ('model = "contact"\nparameters = { size = 1000, lam = 1.5 }', False),
        "compiling": ('model = "contact"\nparameters = { size = 1000, lam = 1.5 }', True),
        "solving": (
            'model = "contact_pair"\nmethods = "exact"\nparameters = { size = 10240, lam = 2 }',
            False,
        ),
    }
    for busy, (run_file, is_cold) in cases.items():
        with TemporaryDirectory() as name:
            study = Path(name, "study.toml")
            study.write_text(f"events = 1e15\n{run_file}")
            environment = os.environ | ({"NUMBA_CACHE_DIR": name} if is_cold else {})
            process = _launch(study, env=environment)
            while process.poll() is None and not study.with_suffix(".h5").exists():
                time.sleep(0.05)
            time.sleep(2)
            began = time.perf_counter()
            process.terminate()
            code = process.wait()
            measured = f"{time.perf_counter() - began:.2f} s, exit code {code}"
        yield f"Stopping on a signal while {busy}", measured


def _launch(study: Path, **options: Any) -> "subprocess.Popen[bytes]":
    command = [sys.executable, "-m", "qsmc", "run", str(study)]
    return subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, **options
    )


def _growth(before: int, after: int) -> str:
    return f"{after / before:.2f} ({before / 1e6:.3g} MB to {after / 1e6:.3g} MB)"


if __name__ == "__main__":
    # A child's peak memory starts from its parent's, so the children run while this one is small.
    parts = (length, width, checkpoints, workers, stops)
    chosen = [part for part in parts if part.__name__ in sys.argv[1:]] or parts
    print_table(("Long runs", "Measured"), (row for part in chosen for row in part()))

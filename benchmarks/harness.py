"""Timing in turn within one run, and the table that reports it."""

import os
import shlex
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import qsmc

Row = tuple[str, str, str]
"""What was measured, the figure, and its target."""


def simulation(model: qsmc.Model, events: float, **options: Any) -> Callable[[], float]:
    """An entrant that goes through the public interface, on one core."""
    return lambda: qsmc.simulate(model, events=events, seed=1, workers=1, **options).events or 0


def race(entrants: Mapping[str, Callable[[], float]], rounds: int = 5) -> dict[str, float]:
    """Each entrant's median work per CPU second. An entrant returns the work that it did.

    They take turns, so that noise hits all alike. The first turn compiles and is not counted.
    """
    rates: dict[str, list[float]] = {name: [] for name in entrants}
    for _ in range(rounds + 1):
        for name, entrant in entrants.items():
            began = time.process_time()
            work = entrant()
            rates[name].append(work / (time.process_time() - began))
    return {name: statistics.median(values[1:]) for name, values in rates.items()}


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print Markdown, a row at a time."""
    print("| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()


def peak_memory(command: str, folder: Path | None = None) -> str:
    """The memory and the CPU time of a command of `qsmc`, in a process of its own."""
    # The child reports its own peak: the one in `wait4` includes this process's, from the fork.
    script = (
        "import sys; from qsmc.cli.main import exit_code; assert exit_code(sys.argv[1:]) == 0;"
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    began, words = sum(os.times()[2:4]), [sys.executable, "-c", script, *shlex.split(command)]
    child = subprocess.run(words, cwd=folder, check=True, capture_output=True)
    gigabytes = int(child.stdout.split()[-1]) * 1024 / 1e9
    return f"{gigabytes:.2f} GB, in {sum(os.times()[2:4]) - began:.0f} s"

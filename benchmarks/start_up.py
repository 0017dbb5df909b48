"""Wall time from the shell to the answer, where start-up is nearly all of it."""

import os
import statistics
import subprocess
import sys
import tempfile
import time

from benchmarks.harness import print_table

SIMULATE = ["simulate", "contact", "size=100", "lam=1.2", "--events", "1e6", "--seed", "1"]


def seconds(arguments: list[str], cache: str) -> float:
    began = time.perf_counter()
    subprocess.run(
        [sys.executable, "-m", "qsmc", *arguments],
        env={**os.environ, "NUMBA_CACHE_DIR": cache},
        check=True,
        capture_output=True,
    )
    return time.perf_counter() - began


def main() -> None:
    with tempfile.TemporaryDirectory() as cache:
        first = seconds(SIMULATE, cache)
        later, helping = (
            statistics.median(seconds(arguments, cache) for _ in range(5))
            for arguments in (SIMULATE, ["--help"])
        )
    print_table(
        ["Start-up", "Seconds", "Target"],
        [
            ["`qsmc --help`", f"{helping:.2f}", 0.3],
            ["`qsmc simulate`, 1e6 events", f"{later:.2f}", 1.5],
            ["The same, the very first time", f"{first:.1f}", 15],
        ],
    )


if __name__ == "__main__":
    main()

"""Wall time from the shell to the answer, where start-up is nearly all of it."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.harness import print_table

BUDGET = ["--events", "1e6", "--seed", "1"]
SIMULATE = ["simulate", "contact", "size=1000", "lam=1.5", *BUDGET]
CRITICAL = ["simulate", "contact", "size=100", "lam=1", *BUDGET]
NEW_MODEL = ["simulate", str(Path(__file__).parents[1] / "runs/models/six_species.toml"), *BUDGET]
"""A model's machine code is never stored, so every process meets it as new."""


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
        with_table = seconds(CRITICAL, cache)
        later, helping, new_model = (
            statistics.median(seconds(arguments, cache) for _ in range(5))
            for arguments in (SIMULATE, ["--help"], NEW_MODEL)
        )
    rows = {
        "`qsmc --help`": helping,
        "`qsmc simulate`, 1e6 events": later,
        "The same for a new model of 24 reactions": new_model,
        "The very first simulation": first,
        "The first that uses a jump table": with_table,
    }
    print_table(["Start-up", "Seconds"], ([name, f"{each:.2f}"] for name, each in rows.items()))


if __name__ == "__main__":
    main()

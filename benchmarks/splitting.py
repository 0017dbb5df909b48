"""Long lifetimes by splitting: the error and the CPU time of one whole call."""

import math
import time
from collections.abc import Iterator

import qsmc
from benchmarks.calibration.cases import RARE
from benchmarks.harness import print_table

EVENTS = 3e8


def rows() -> Iterator[list[str]]:
    for case in RARE:
        model = case.model()
        exact = (case.known or {}).get("log10_lifetime")
        exact = exact or qsmc.solve(model).observables["log10_lifetime"].value
        qsmc.simulate(model, method="splitting", events=1e6, seed=1, workers=1)  # compiles
        began = time.process_time()
        run = qsmc.simulate(model, method="splitting", events=EVENTS, seed=1, workers=1)
        seconds, found = time.process_time() - began, run.observables["log10_lifetime"]
        ratio = f"{10 ** (found.value - exact):.3f} ± {found.error * math.log(10):.3f}"
        yield [case.label, f"{exact:.2f}", ratio, f"{seconds:.0f}", str(len(run.warnings))]


if __name__ == "__main__":
    print_table(["Case", "log10 lifetime", "Over the exact", "CPU seconds", "Warnings"], rows())

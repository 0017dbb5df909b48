"""Scoring one analysis against the truth, and the table of many."""

import math
import time
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any

from benchmarks.critical_points.cases import CASES, Search, Truth
from benchmarks.harness import print_table

Row = dict[str, Any]
_VAGUE = ("some points are in doubt", "several peaks", "a crossing is missing")
"""These name no estimate in their text, so a reader may quote any, and all are still scored."""


def scored(label: str, seed: int) -> Row:
    """The distance from the truth, in errors, of each estimate that could be quoted.

    That is one with an error, which no finding touches.
    """
    began = time.process_time()
    found = CASES[label].analyse(seed)
    estimates = found.estimates
    if isinstance(CASES[label], Search):
        estimates = {f"peak {count}": peak.rate for count, peak in enumerate(found.peaks, 1)}
    doubted = {name for x in found.findings if x.kind not in _VAGUE for name in x.touches}
    truth = _truth(label)
    # A peak that is not found, or that is not there, is as wrong as can be.
    lost = estimates.keys() ^ truth.keys() if isinstance(CASES[label], Search) else ()
    distances = dict.fromkeys(lost, math.inf) | {
        name: (each.value - truth[name]) / each.error
        for name, each in estimates.items()
        if name in truth and name not in doubted and each.error > 0
    }
    return {
        "case": label,
        "seed": seed,
        "cpu": time.process_time() - began,
        "estimates": {name: [each.value, each.error] for name, each in estimates.items()},
        "distances": {name: math.inf if math.isnan(z) else z for name, z in distances.items()},
        "warnings": sorted({finding.kind for finding in found.findings}),
    }


@cache
def _truth(label: str) -> Truth:
    return CASES[label].truth


def print_scores(labels: Iterable[str], rows: Sequence[Row]) -> None:
    print_table(
        ["Case", "Runs", "Quoted", "Covered", "Off by 4", "Warnings"],
        (
            [label, *_cells(runs)]
            for label in labels
            if (runs := [row for row in rows if row["case"] == label])
        ),
    )


def _cells(runs: Sequence[Row]) -> list[object]:
    distances = [abs(z) for row in runs for z in row["distances"].values()]
    warnings = Counter(warning for row in runs for warning in row["warnings"])
    return [
        len(runs),
        len(distances),
        sum(z <= 1.96 for z in distances),
        sum(z > 4 for z in distances),
        ", ".join(f"{name} ({count})" for name, count in warnings.most_common()) or "none",
    ]

"""The calibration's scores as tables."""

import math
import statistics
from typing import Any

from benchmarks.calibration.cases import GROUPS, PAPER, SLOW
from benchmarks.calibration.runs import DEFAULT, SCORED
from benchmarks.harness import print_table

Row = dict[str, Any]
_NEAR, _SECONDS = 0.02, 30


def print_tables(rows: list[Row]) -> None:
    cells: dict[tuple[str, str, str], list[Row]] = {}
    for title, cases in GROUPS.items():
        labels = {case.label for case in cases}
        for row in sorted(rows, key=lambda row: (row["method"], row["events"])):
            if row["case"] in labels:
                budget = "default" if row["events"] == DEFAULT else "given"
                cells.setdefault((title, row["method"], budget), []).append(row)
    print_table(
        ["Models", "Sampler", "Budget", "Runs", "Withheld", "Covered", "Off by 4"],
        ([*key, len(runs), *_shares(runs)] for key, runs in cells.items()),
    )
    by_default = [row for row in rows if (row["method"], row["events"]) == ("reinsertion", DEFAULT)]
    print_table(
        ["By default", "Runs", "To 2% in 30 s", "Withheld", "Covered", "Off by 4", "CPU seconds"],
        (
            [label, len(runs), _percent(list(map(_is_near, runs))), *_shares(runs), _cpu(runs)]
            for label, cases in [*((c.label, [c]) for c in [*PAPER, *SLOW]), ("slow", SLOW)]
            if (runs := [row for row in by_default if row["case"] in {c.label for c in cases}])
        ),
    )
    print_table(
        ["Off by 4", "Sampler", "Events", "Seed", "Distances"],
        (
            [row["case"], row["method"], f"{row['events']:g}", row["seed"], row["distances"]]
            for row in filter(_is_off, rows)
        ),
    )


def _is_off(row: Row) -> bool:
    return any(abs(distance or 0) > 4 for distance in row["distances"].values())


def _is_near(row: Row) -> bool:
    return abs(row["deviation"]) <= _NEAR and row["cpu"] <= _SECONDS


def _cpu(runs: list[Row]) -> str:
    return f"{statistics.median(row['cpu'] for row in runs):.1f}"


def _percent(flags: list[bool]) -> str:
    return f"{100 * sum(flags) / len(flags):.1f}" if flags else "–"


def _shares(runs: list[Row]) -> tuple[str, str, str]:
    """Of runs whose mean is withheld; of stated values within 1.96 errors; of runs off by 4."""
    stated = ([row["distances"][name] for row in runs] for name in SCORED)
    return (
        _percent([math.isnan(row["deviation"]) for row in runs]),
        " / ".join(_percent([abs(z) <= 1.96 for z in each if z is not None]) for each in stated),
        _percent(list(map(_is_off, runs))),
    )

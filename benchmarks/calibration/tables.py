"""The calibration's scores as tables."""

from collections.abc import Iterable
from typing import Any

from benchmarks.calibration.cases import BIMODAL, HARD, ORDINARY, RARE, RULES, SLOW, USERS, Case
from benchmarks.calibration.runs import SCORED, TARGETED
from benchmarks.harness import print_table

Row = dict[str, Any]
METHODS = ("reinsertion", "surviving")
_SHOWN = ("warned", "covered", "off by 4")
_LEAST_TO_SHOW = 20


def print_tables(rows: list[Row]) -> None:
    def of(cases: Iterable[Case], method: str, events: float) -> list[Row]:
        wanted = {(case.label, method, case.events or events) for case in cases}
        return [row for row in rows if (row["case"], row["method"], row["events"]) in wanted]

    print("Ordinary cases, pooled\n")
    print_table(
        ["Method", "Events", "Runs", "Warned", "Covered", "Unwarned, off by 4", "Rejected"],
        (
            [method, f"{events:.0e}", len(runs), *_shown(runs), _rejected(runs)]
            for method in METHODS
            for events in (1e7, 1e9)
            if (runs := of(ORDINARY, method, events))
        ),
    )
    for title, group in (("Users' ordinary models", USERS), ("Rules on graphs", RULES)):
        print(f"{title}\n")
        print_table(
            ["Case", *(f"{m}: {what}" for m in METHODS for what in _SHOWN)],
            (
                [label, *(cell for m in METHODS for cell in _shown(of(cases, m, 1e7)))]
                for label, cases in _each_and_all(group)
            ),
        )
    print("Slow models: warned / off by 4\n")
    kinds = [(m, events) for m in METHODS for events in (1e7, 1e8)]
    kinds += [(f"{method} {TARGETED}", 1e8) for method in METHODS]
    print_table(
        ["Case", *(f"{method}, {events:.0e}" for method, events in kinds)],
        (
            [label, *(" / ".join(_faults(of(cases, *kind))) for kind in kinds)]
            for label, cases in _each_and_all(SLOW)
        ),
    )
    print("Splitting\n")
    print_table(
        ["Case", "Events", *(f"{part}{what}" for part in ("", "A tenth: ") for what in _SHOWN)],
        (
            [label, f"{cases[0].events:.2g}" * (len(cases) == 1)]
            + [cell for part in (1, 10) for cell in _shown(_split(rows, cases, part))]
            for label, cases in _each_and_all(RARE)
        ),
    )
    print("Hard cases\n")
    print_table(
        ["Case", *(f"{method}: {what}" for method in METHODS for what in ("warned", "off by 4"))],
        (
            [case.label, *(cell for m in METHODS for cell in _faults(of([case], m, 1e7)))]
            for case in HARD
        ),
    )
    print_table(
        ["Reinsertion, 1e10 events", "Mean off by", "In errors", "Warnings"],
        (
            [
                row["case"],
                f"{row['deviation']:+.2%}",
                f"{row['distances']['mean']:+.1f}",
                ", ".join(row["warnings"]) or "none",
            ]
            for row in of(BIMODAL, "reinsertion", 1e10)
        ),
    )
    print("Ordinary cases, one by one\n")
    print_table(
        [
            "Case",
            *(f"{method}: {what}" for method in METHODS for what in ("warned", "covered")),
            "reinsertion, 1e9: warned",
        ],
        (
            [
                case.label,
                *(cell for method in METHODS for cell in _summary(of([case], method, 1e7))),
                f"{sum(bool(row['warnings']) for row in long)} of {len(long)}",
            ]
            for case in ORDINARY
            for long in [of([case], "reinsertion", 1e9)]
        ),
    )


def _split(rows: list[Row], cases: list[Case], part: int) -> list[Row]:
    wanted = {(case.label, "splitting", (case.events or 0) / part) for case in cases}
    return [row for row in rows if (row["case"], row["method"], row["events"]) in wanted]


def _each_and_all(cases: list[Case]) -> list[tuple[str, list[Case]]]:
    return [*((case.label.split("/")[-1], [case]) for case in cases), ("all", cases)]


def _percent(flags: list[bool], least: int = 1, digits: int = 0) -> str:
    return f"{100 * sum(flags) / len(flags):.{digits}f}" if len(flags) >= least else "–"


def _summary(runs: list[Row]) -> tuple[str, str]:
    """The share of runs that warn, and the others' coverage of each scored observable."""
    quiet = [row["distances"] for row in runs if not row["warnings"]]
    covered = [
        _percent([abs(z[name]) <= 1.96 for z in quiet if z[name] is not None], _LEAST_TO_SHOW, 1)
        for name in SCORED
    ]
    return _percent([bool(row["warnings"]) for row in runs], digits=1), " / ".join(covered)


def _faults(runs: list[Row]) -> tuple[str, str]:
    """The shares of runs that warn, and that are off by 4 errors without a warning."""
    missed = [
        not row["warnings"] and any(abs(z or 0) > 4 for z in row["distances"].values())
        for row in runs
    ]
    return _summary(runs)[0], _percent(missed, digits=1)


def _shown(runs: list[Row]) -> tuple[str, str, str]:
    """The cells under the headings `_SHOWN`."""
    return *_summary(runs), _faults(runs)[1]


def _rejected(runs: list[Row]) -> str:
    return _percent([row["agrees"] is False for row in runs if not row["warnings"]], digits=1)

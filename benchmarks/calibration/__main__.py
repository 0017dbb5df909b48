"""Run the calibration and print its tables.

Scores are appended to a file as they come, so an interrupted run goes on where it stopped. Delete
that file after a change to the samplers or the analysis.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import click

from benchmarks.calibration.cases import GROUPS, OUTCOMES, RANDOM, RARE, Case
from benchmarks.calibration.runs import DEFAULT, scored_runs
from benchmarks.calibration.tables import print_tables
from benchmarks.harness import gather, read_rows

Job = tuple[Case, str, float, range]
METHODS = ("reinsertion", "surviving", "splitting")


def jobs(seeds: int, default_seeds: int) -> Iterator[Job]:
    """The random chains are many, and have one seed each."""
    for cases in GROUPS.values():
        given, default = (1, 1) if cases is RANDOM else (seeds, default_seeds)
        for case in cases:
            methods: tuple[str, ...] = ("splitting",) if cases is RARE else METHODS
            if case.name.startswith("time/"):
                methods = METHODS[cases is OUTCOMES : 2]
            for method in methods:
                yield case, method, case.events or 1e7, range(min(given, seeds))
                yield case, method, DEFAULT, range(min(default, default_seeds))


@click.command()
@click.option("--seeds", default=40, help="Seeds for each case with a given budget, mostly 1e7.")
@click.option("--default-seeds", default=4, help="Seeds for each case with no budget.")
@click.option("--cases", default="", help="Run only the cases whose labels match this pattern.")
@click.option("--method", "only", default="", help="Run only this method.")
@click.option("--workers", type=int, help="Processes; by default one for each core.")
@click.option("--scores", type=Path, default="out/calibration.jsonl", help="The file of scores.")
@click.option("--tables-only", is_flag=True, help="Print what the file holds, and run nothing.")
def main(
    cases: str, only: str, workers: int | None, scores: Path, tables_only: bool, **seeds: int
) -> None:
    done = {(row["case"], row["method"], row["events"], row["seed"]) for row in read_rows(scores)}
    left = [
        (case, method, events, missing)
        for case, method, events, wanted in ([] if tables_only else jobs(**seeds))
        if re.search(cases, case.label)
        and method.startswith(only)
        and (missing := [s for s in wanted if (case.label, method, events, s) not in done])
    ]
    print_tables(gather(scored_runs, left, scores, workers))


if __name__ == "__main__":
    main()

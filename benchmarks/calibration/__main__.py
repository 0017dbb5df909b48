"""Run the calibration and print its tables.

Scores are appended to a file as they come, so an interrupted run goes on where it stopped. Delete
that file after a change to the samplers or the analysis.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import click

from benchmarks.calibration.cases import BIMODAL, HARD, ORDINARY, RARE, RULES, SLOW, USERS, Case
from benchmarks.calibration.runs import TARGETED, scored_runs
from benchmarks.calibration.tables import print_tables
from benchmarks.harness import gather, read_rows

Job = tuple[Case, str, float, range]


def jobs(seeds: int, slow_seeds: int, rare_seeds: int, long_seeds: int) -> Iterator[Job]:
    for method in ("reinsertion", "surviving"):
        for case in SLOW:
            yield case, method, 1e7, range(slow_seeds)
            yield case, method, 1e8, range(slow_seeds // 2)
            yield case, f"{method} {TARGETED}", 1e8, range(slow_seeds // 10)
    for case in [*USERS, *RULES, *HARD, *ORDINARY]:
        for method in ("reinsertion", "surviving"):
            yield case, method, case.events or 1e7, range(seeds)
    for case in RARE:
        yield case, "splitting", (case.events or 0) / 10, range(rare_seeds)
        yield case, "splitting", case.events or 0, range(rare_seeds)
    if not long_seeds:
        return
    for case in BIMODAL:
        yield case, "reinsertion", 1e10, range(1)
    for case in ORDINARY:
        # The large sizes are the ones that only this budget can reach.
        large = case.parameters.get("size") == 1000
        yield case, "reinsertion", 1e9, range(long_seeds if large else max(1, long_seeds // 10))
        yield case, "surviving", 1e9, range(max(1, long_seeds // 10))


@click.command()
@click.option("--seeds", default=200, help="Seeds for each case at 1e7 events.")
@click.option("--slow-seeds", default=40, help="The same for a slow case; it has half at 1e8.")
@click.option("--rare-seeds", default=40, help="The same for each budget of splitting.")
@click.option(
    "--long-seeds", default=10, help="Seeds at size 1000 and 1e9 events; 0 for no long runs."
)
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

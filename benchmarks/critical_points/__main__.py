"""Analyse known transitions with many seeds, and print how the estimates fare.

Scores are appended to a file as they come, so an interrupted run goes on where it stopped. Delete
that file after a change to the samplers or the analysis.
"""

import re
from pathlib import Path

import click

from benchmarks.critical_points.cases import CASES, SCALING, SPREADING, THRESHOLDS
from benchmarks.critical_points.scores import print_scores, scored
from benchmarks.harness import gather, read_rows


def _rows(label: str, seed: int) -> list[dict]:
    return [scored(label, seed)]


@click.command()
@click.option("--seeds", default=20, help="Seeds for each case that is sampled.")
@click.option("--cases", default="", help="Run only the cases whose labels match this pattern.")
@click.option("--workers", type=int, help="Processes; by default one for each core.")
@click.option(
    "--scores", type=Path, default="out/critical_points.jsonl", help="The file of scores."
)
def main(seeds: int, cases: str, workers: int | None, scores: Path) -> None:
    done = {(row["case"], row["seed"]) for row in read_rows(scores)}
    jobs = [
        (label, seed)
        for seed in range(seeds)
        for label in CASES
        if re.search(cases, label) and (label, seed) not in done
        if not (seed and label.endswith("exact"))
    ]
    rows = gather(_rows, jobs, scores, workers)
    for title, group in ("scaling", SCALING), ("threshold", THRESHOLDS), ("spreading", SPREADING):
        print(f"qsmc {title}\n")
        print_scores(group, rows)


if __name__ == "__main__":
    main()

"""Timing in turn within one run, and the table that reports it."""

import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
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

"""What seasons and random jumps cost: the speed of a whole call, over that of a twin without them.

A step that changes nothing counts against the budget, but not here: the events are those that the
rates imply for the time that was simulated.
"""

import tomllib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import qsmc
from benchmarks.harness import print_table, race

ROOT = Path(__file__).parents[1]
CASES = ROOT / "tests/reference/models/time"
MEASLES = {"size": 3e6, "r0": 15, "gamma": 52, "mu": 0.0143}


def _tables(path: Path) -> dict[str, Any]:
    return tomllib.loads(path.read_text(encoding="utf-8"))


def _twins() -> Iterator[tuple[str, dict[str, Any], dict[str, Any]]]:
    steady = _tables(ROOT / "runs/models/sir_births_deaths.toml")
    steady["parameters"] = MEASLES
    del steady["observables"]
    forced = {"beta": "r0 * (gamma + mu) * (1 + 0.1 * cos(2 * pi * t))"}
    yield "Measles, a swing of 10%", steady | {"derived": forced, "period": 1}, steady
    terms = _tables(ROOT / "runs/models/measles.toml")
    yield "Measles, school terms", terms | {"parameters": MEASLES | {"swing": 0.1}}, steady
    both = _tables(CASES / "catastrophes.toml")
    yield "Catastrophes", both, both | {"reactions": both["reactions"][:2]}
    seasons = _tables(CASES / "seasons.toml")
    births = {"jump": {"I": 1}, "rate": "1.5 * I * (80 - I) / 80"}
    yield "SIS in 80 hosts", seasons, seasons | {"reactions": [births, seasons["reactions"][1]]}


def _real_share(tables: dict[str, Any]) -> float:
    """Of a run's steps, those that change the state. Infections are as many as recoveries."""
    if "period" not in tables:
        return 1.0
    flow = "mu * (size + S) + 2 * (gamma + mu) * I" if "S" in tables["species"] else "2 * I"
    run = qsmc.simulate(qsmc.define(**tables, observables={"flow": flow}), events=3e8, seed=1)
    time = sum(each["blocks"]["time"].sum() for each in run.tallies)
    steps = sum(np.ptp(each["block_edges"]) for each in run.tallies)
    return float(run.observables["flow"].value * time / steps)


def _entrant(model: qsmc.Model, events: float | None, share: float) -> Callable[[], float]:
    return lambda: share * (qsmc.simulate(model, events=events, seed=1, workers=1).events or 0)


def rows() -> Iterator[list[str]]:
    for name, *tables in _twins():
        own, twin = (qsmc.define(**each) for each in tables)
        cells, share = [], _real_share(tables[0])
        for events in (None, 5e8):
            entrants = {"own": _entrant(own, events, share), "twin": _entrant(twin, events, 1)}
            found = race(entrants, rounds=3)
            cells.append(f"{found['own'] / found['twin']:.2f} × ({found['own'] / 1e6:.0f})")
        yield [name, f"{share:.2f}", *cells]


if __name__ == "__main__":
    print("Times the twin, and in brackets million events a second\n")
    print_table(["Model", "Steps that are events", "Default budget", "5e8 events"], rows())

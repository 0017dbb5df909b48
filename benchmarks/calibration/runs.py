"""Simulating a case many times, and scoring each run against the exact solution."""

import math
import time
from typing import Any

import qsmc
from benchmarks.calibration.cases import Case

SCORED = ("mean", "moment_ratio", "lifetime")
TARGETED = "to a target"
"""After a method's name, for runs that may stop once the mean has an error of `_TARGET`."""
_TARGET = 0.01


def scored_runs(case: Case, method: str, events: float, seeds: list[int]) -> list[dict[str, Any]]:
    """For each seed: the distances from the truth in errors, the warnings, and the verdict."""
    model = case.model()
    truth = None if case.known else qsmc.solve(model)
    solved = {name: each.value for name, each in truth.observables.items()} if truth else {}
    exact = case.known or solved
    exact = exact | {"lifetime": 10 ** min(exact["log10_lifetime"], 300)}
    sampler, target = method.split()[0], _TARGET if TARGETED in method else None
    rows = []
    for seed in seeds:
        began = time.process_time()
        run = qsmc.simulate(
            model, method=sampler, events=events, target_error=target, seed=seed, workers=1
        )
        rows.append(
            {
                "case": case.label,
                "method": method,
                "events": events,
                "seed": seed,
                "cpu": time.process_time() - began,
                "distances": {name: _distance(run, exact[name], name) for name in SCORED},
                "deviation": run.observables["mean"].value / exact["mean"] - 1,
                "warnings": [finding.kind for finding in run.findings],
                "agrees": qsmc.compare(run, truth).agrees if truth else None,
            }
        )
    return rows


def _distance(run: qsmc.Result, exact: float, name: str) -> float | None:
    estimate = run.observables[name]
    if estimate.lower_bound:
        return None
    distance = (estimate.value - exact) / math.hypot(estimate.error, 1e-12 * estimate.value)
    return math.inf if math.isnan(distance) else distance

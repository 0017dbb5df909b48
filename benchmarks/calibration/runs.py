"""Simulating a case many times, and scoring each run against the exact solution."""

import math
import time
from typing import Any

import qsmc
from benchmarks.calibration.cases import Case

SCORED = ("mean", "moment_ratio", "lifetime")


def scored_runs(case: Case, method: str, events: float, seeds: list[int]) -> list[dict[str, Any]]:
    """For each seed: the distances from the truth in errors, the warnings, and the verdict."""
    model = case.model()
    truth = qsmc.solve(model)
    rows = []
    for seed in seeds:
        began = time.process_time()
        run = qsmc.simulate(model, method=method, events=events, seed=seed, workers=1)
        mean = run.observables["mean"]
        rows.append(
            {
                "case": case.label,
                "method": method,
                "events": events,
                "seed": seed,
                "cpu": time.process_time() - began,
                "distances": {name: _distance(run, truth, name) for name in SCORED},
                "deviation": mean.value / truth.observables["mean"].value - 1,
                "warnings": [warning.split(":")[0] for warning in run.warnings],
                "agrees": qsmc.compare(run, truth).agrees,
            }
        )
    return rows


def _distance(run: qsmc.Result, truth: qsmc.Result, name: str) -> float | None:
    estimate, exact = run.observables[name], truth.observables[name].value
    if estimate.lower_bound:
        return None
    distance = (estimate.value - exact) / math.hypot(estimate.error, 1e-12 * estimate.value)
    return math.inf if math.isnan(distance) else distance

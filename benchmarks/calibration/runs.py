"""Simulating a case, and scoring each run against the exact solution."""

import math
import time
from typing import Any

import qsmc
from benchmarks.calibration.cases import Case

SCORED = ("mean", "moment_ratio", "log10_lifetime")
DEFAULT = 0
"""In place of the events, for a run that is given no budget."""
_FALSE_BOUND = math.log10(2)
"""A bound at 97.5% is about 4 errors off if it exceeds the truth by this much."""
_truths: dict[str, dict[str, float]] = {}


def scored_runs(case: Case, method: str, events: float, seeds: list[int]) -> list[dict[str, Any]]:
    """For each seed: the distances from the truth in errors, the warnings, and the time."""
    if case.label not in _truths:
        _truths[case.label] = case.truth()
    model, exact, rows = case.model(), _truths[case.label], []
    names: tuple[str, ...] = SCORED
    if "mean" not in exact:  # an outcome's two estimates stand in the first two columns
        own: Any = exact[outcome := model.outcomes[0]]
        exact = {f"{outcome}.{name}": value for name, value in own.items()}
        names = tuple(exact)
    qsmc.simulate(model, method=method, events=1e4, seed=0, workers=1)  # compiling is not timed
    for seed in seeds:
        began = time.process_time()
        run = qsmc.simulate(model, method=method, events=events or None, seed=seed, workers=1)
        rows.append(
            {
                "case": case.label,
                "method": method,
                "events": events,
                "seed": seed,
                "cpu": time.process_time() - began,
                "distances": dict(
                    zip(SCORED, [*(_distance(run, exact[x], x) for x in names), None], strict=False)
                ),
                "deviation": run.estimates[names[0]].value / exact[names[0]] - 1,
                "warnings": [finding.kind for finding in run.findings],
                "strata": "strata" in run.details,
            }
        )
    return rows


def _distance(run: qsmc.Result, exact: float, name: str) -> float | None:
    """None for what is withheld, and for a bound that holds."""
    estimate = run.estimates[name]
    if estimate.lower_bound or math.isnan(estimate.value):
        is_false = estimate.value > (exact + _FALSE_BOUND if name in SCORED else 2 * exact)
        return math.inf if is_false else None
    # The exact values are good to about 1e-8.
    distance = (estimate.value - exact) / math.hypot(estimate.error, 1e-8 * max(abs(exact), 1))
    return math.inf if math.isnan(distance) else distance

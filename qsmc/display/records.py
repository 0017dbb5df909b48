"""Results and comparisons as strict JSON, where what is unknown or beyond a double is null."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from qsmc.analysis.comparison import Comparison
    from qsmc.results import Estimate, Result

CHECK_KEYS = ("name", "simulated", "error", "exact", "p_value", "agrees")


def json_rows(results: Sequence[Result]) -> list[dict[str, Any]]:
    """One row to each point and method. Every row has the same keys."""
    return [_strict(_result(result)) for result in results]


def comparison_rows(comparisons: Sequence[Comparison]) -> list[dict[str, Any]]:
    """One row to each simulation, with its verdict and the checks behind that."""
    return [_strict(_comparison(comparison)) for comparison in comparisons]


def _identity(result: Result) -> dict[str, Any]:
    return {"model": result.model.name, "parameters": result.parameters, "method": result.method}


def _result(result: Result) -> dict[str, Any]:
    return {
        **_identity(result),
        "observables": {name: _estimate(each) for name, each in result.observables.items()},
        "events": result.events,
        "seconds": result.seconds,
        "seed": result.seed,
        "warnings": result.warnings,
        "exits": {state: _estimate(each) for state, each in result.exits.items()},
        "details": result.details,
        "series": {
            name: {"times": curve.times, "value": curve.value, "error": curve.error}
            for name, curve in result.series.items()
        },
    }


def _estimate(estimate: Estimate) -> dict[str, Any]:
    return {
        "value": estimate.value,
        "error": estimate.error if math.isfinite(estimate.value) else None,
        "lower_bound": estimate.lower_bound,
        "effective_samples": estimate.effective_samples,
    }


def _comparison(comparison: Comparison) -> dict[str, Any]:
    return {
        **_identity(comparison.run),
        "agrees": comparison.agrees,
        "p_value": comparison.p_value,
        "note": comparison.note,
        "checks": [{key: getattr(check, key) for key in CHECK_KEYS} for check in comparison.checks],
        "warnings": comparison.run.warnings,
    }


def _strict(value: Any) -> Any:
    """`value` in Python's own types, with None for a number that JSON lacks."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, Mapping):
        return {name: _strict(item) for name, item in value.items()}
    if isinstance(value, Sequence) and not isinstance(value, str):
        return [_strict(item) for item in value]
    return value

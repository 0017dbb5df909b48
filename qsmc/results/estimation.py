"""From the tallies of any set of replicas to a result."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from qsmc.arrays import Arrays
from qsmc.diagnostics.checks import window_of
from qsmc.diagnostics.mixing import model_warnings
from qsmc.diagnostics.surviving import BOUNDARY
from qsmc.diagnostics.window import ENOUGH_ABSORPTIONS, decay, observables
from qsmc.display.numbers import plain
from qsmc.models.base import Model
from qsmc.quantities import Estimate, Histogram
from qsmc.results.result import Provenance, Result
from qsmc.samplers.interface import Plan
from qsmc.samplers.options import Settings
from qsmc.samplers.replica import plan_from, share
from qsmc.store.contents import Entry, Unit
from qsmc.tallies.distributions import pooled_histograms
from qsmc.tallies.jackknife import Z95, reported
from qsmc.tallies.sums import Sums

# From a point's tallies to its result, in the same way wherever and whenever that is done.


def estimated(
    model: Model,
    options: Mapping[str, Any],
    plan: Mapping[str, Any],
    units: Sequence[Unit],
    tallies: Sequence[Arrays],
    seconds: float,
) -> Result:
    """The result of the replicas so far."""
    seeds = sorted({unit.seed for unit in units})
    details = {"budget": options["events"], "replicas": len(units)}
    if "target_error" in options:
        details["target_error"] = options["target_error"]
    if len(seeds) > 1:
        details["seeds"] = seeds
    result = estimate(
        model, plan_from(plan), tallies, seed=only_seed(units), seconds=seconds, details=details
    )
    return replace(result, provenance=Provenance(model, options, tuple(units)))


def concluded(result: Result, settings: Settings) -> Result:
    """A result on which no more will be spent, with a warning if it missed its target."""
    missed = missed_target(settings, result)
    return replace(result, findings=[*result.findings, *missed]) if missed else result


def only_seed(units: Sequence[Unit]) -> int | None:
    """The replicas' seed, if they have just one."""
    seeds = {unit.seed for unit in units}
    return seeds.pop() if len(seeds) == 1 else None


def unfinished_replicas(entry: Entry) -> list[int]:
    """The numbers of the replicas that are short of their share of the whole budget."""
    events, count = entry.options["events"], entry.options["replicas"]
    completed = {unit.replica: unit.completed for unit in entry.units}
    return [r for r in range(count) if completed.get(r, 0) < share(events, count, r)]


def is_complete(entry: Entry) -> bool:
    """Whether a point needs no more work, although its estimates may not be stored yet."""
    return entry.finished or (entry.method != "exact" and not unfinished_replicas(entry))


_FIRST_STAGE_PER_REPLICA = 2**16


def estimate(
    model: Model,
    plan: Plan,
    tallies: Sequence[Arrays],
    *,
    seed: int | None = None,
    seconds: float | None = None,
    details: Mapping[str, Any] | None = None,
) -> Result:
    """Estimates, errors and warnings. The replicas may be unfinished or of unequal length."""
    window = window_of(model, plan, tallies)
    histograms = pooled_histograms(model, window.histograms)
    variances = _variances(model, histograms)
    estimates = {
        name: _estimate(float(value), float(error), variances.get(name))
        for name, (value, error) in reported(observables(model), window.sums).items()
    }
    from_model = model_warnings(model, plan.method, window, estimates)
    return Result(
        model=model,
        method=plan.method,
        observables=estimates | _lifetimes(window.sums, window.log_scale),
        histograms=histograms,
        series=window.series,
        exits=window.exits,
        findings=(*from_model, *window.warnings, *model.caveats),
        events=window.events,
        seconds=seconds,
        seed=seed,
        details={
            "plan": plan.as_json(),
            "replicas": len(tallies),
            "absorptions": int(window.sums.absorptions.sum()),
            **window.details,
            **(details or {}),
        },
        tallies=tallies,
    )


def next_budget(settings: Settings, budget: int | None, result: Result | None) -> int | None:
    """The events of the next stage of a run, after a stage of `budget`; None when it is done."""
    if settings.target_error is None:
        return settings.events if budget is None or budget < settings.events else None
    if budget is None or result is None:
        first = max(settings.least_stage, _FIRST_STAGE_PER_REPLICA * settings.replicas)
        return min(settings.events, first)
    excess = _relative_error(result, settings.target) / settings.target_error
    if budget >= settings.events or (excess <= 1 and not _is_in_doubt(result)):
        return None
    # The error falls as one over the root of the events. The budget grows by that with a margin,
    # and at least doubles: checking often would stop runs whose error is small by chance.
    factor = min(max(1.3 * excess**2, 2), 30) if excess > 0 else 4
    return min(settings.events, int(budget * factor))


def missed_target(settings: Settings, result: Result) -> list[str]:
    """The warning for a run whose budget ended before its target was reached."""
    error = _relative_error(result, settings.target)
    if settings.target_error is None:
        return []
    if error <= settings.target_error:
        doubt = (
            "target error not reached: the other warnings put the error in doubt; mend them first"
        )
        return [doubt] if _is_in_doubt(result) else []
    needed = (result.events or 0) * (error / settings.target_error) ** 2
    advice = f"raise events to about {1.3 * needed:.1g}" if needed > 0 else "raise events"
    return [
        f"target error not reached: the {settings.target}'s relative error is {plain(error, 2)},"
        f" not {settings.target_error:g}; {advice}"
    ]


def _is_in_doubt(result: Result) -> bool:
    """Whether it has a warning that more events may mend."""
    own = set(result.warnings) - set(result.model.caveats)
    return any(not warning.startswith(BOUNDARY) for warning in own)


def _relative_error(result: Result, target: str) -> float:
    if target == "lifetime":  # which may be beyond a double
        return result.observables["log10_lifetime"].error * math.log(10)
    mean = result.observables["mean"]
    return mean.error / abs(mean.value) if mean.value else math.nan


def _estimate(value: float, error: float, variance: float | None) -> Estimate:
    if variance is not None and variance > 0 and error > 0:
        return Estimate(value, error, effective_samples=variance / error**2)
    return Estimate(value, error, effective_samples=None)


def _lifetimes(sums: Sums, log_scale: float) -> dict[str, Estimate]:
    """The lifetime and its logarithm; or lower bounds on them, if absorptions were too few.

    The decay rate in `sums` is `exp(log_scale)` times the true one, which may be below any double.
    """
    total = sums.sum(axis=0)
    if total.absorptions < ENOUGH_ABSORPTIONS:
        most_expected = special.gammaincinv(total.absorptions + 1, 0.975)  # Poisson's upper limit
        bound = float(total.time / most_expected) or math.nan
        return {
            "lifetime": Estimate(bound, math.nan, lower_bound=True),
            "log10_lifetime": Estimate(math.log10(bound), math.nan, lower_bound=True),
        }
    rate, error = map(float, reported(decay, sums)["rate"])
    # The rate is nearly normal, and its inverse is not. With the relative error s, the lifetime's
    # 95% interval reaches up to 1 / (1 - 1.96 s) times its value, and the errors cover that side.
    spread = error / rate
    longest = 1 / (1 - min(Z95 * spread, 0.7))
    samples = 1 / spread**2 if spread > 0 else None  # one lifetime has a spread equal to its mean
    in_logs = max(spread, math.log(longest) / Z95) / math.log(10)
    logarithm = log_scale / math.log(10) - math.log10(rate)
    with np.errstate(over="ignore"):
        value = float(np.power(10.0, logarithm)) if log_scale else 1 / rate
    return {
        "lifetime": Estimate(value, spread * longest * value, False, samples),
        "log10_lifetime": Estimate(logarithm, in_logs, False, samples),
    }


def _variances(model: Model, histograms: Mapping[str, Histogram]) -> dict[str, float]:
    """The variance that one independent draw would give each observable, to first order.

    It is known where a histogram holds the whole state, or the observable needs the population
    alone.
    """
    whole = {1: "population", 2: "joint"}.get(len(model.variables), "")
    extra = len(model.averaged) - 2
    from_states = extra > 0 and whole == "joint" and whole in histograms
    from_states = from_states and histograms[whole].width == 1
    histogram = histograms[whole if from_states else "population"]
    where = histogram.probability.nonzero()
    weights = histogram.probability[where]
    if not len(weights):
        return {}
    points = np.column_stack(
        [axis[at] for axis, at in zip(histogram.axes.values(), where, strict=True)]
    )
    if from_states:
        terms = model.terms(points)
    else:
        terms = np.column_stack([points[:, 0], points[:, 0] ** 2.0, np.ones((len(points), extra))])
    averages = weights @ terms
    step = 1e-6
    with np.errstate(all="ignore"):
        centre = model.observe(averages)
        moved = model.observe(averages + step * (terms - averages))
    known = [name for name in centre if from_states or name not in model.own_observables(averages)]
    return {name: float(weights @ ((moved[name] - centre[name]) / step) ** 2) for name in known}

"""`spreading`: from clusters that grow from a seed to the critical rate and δ, θ and z."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from qsmc.analysis.scaling.curves import estimate_of, noise
from qsmc.analysis.spreading import critical as point
from qsmc.analysis.spreading.critical import STRAIGHT, UNKNOWN, Critical, Run
from qsmc.analysis.spreading.growth import (
    DISTANCE,
    EXPONENTS,
    SHORTEST,
    SURVIVAL,
    arrange,
    curve_of,
    growth_of,
)
from qsmc.analysis.spreading.report import Slopes, Spreading
from qsmc.arrays import Floats
from qsmc.display.numbers import plain
from qsmc.errors import InputError
from qsmc.numeric import number
from qsmc.quantities import Estimate
from qsmc.results.result import Result

# The warnings about the runs from a seed, and about the fits to them.

_POOR = 0.001
_STEEPEST = 1.1
"""Where survival decays faster than 1/t, as in mean field, it does so exponentially."""
_BALLISTIC = 1.1
"""A cluster whose z is below this grows at a steady speed, as it does in the active phase."""


def run_warnings(runs: Sequence[Run], name: str | None, results: Sequence[Result]) -> Iterator[str]:
    def listed(some: Sequence[Run]) -> str:
        return f"at {name} = {', '.join(plain(run.rate) for run in some)}, " if name else ""

    if any(x.startswith("unfinished") for result in results for x in result.warnings):
        yield "unfinished: some runs have not spent their events; let them end, or resume them"
    if reached := [run for run in runs if run.growth.boundary is not None]:
        first = min(run.growth.boundary or 0 for run in reached)
        lattice = results[0].model.site_geometry
        remedy = "" if lattice and lattice.periodic else ", and start in the middle with start.node"
        yield (
            f"cluster at the boundary: {listed(reached)}the times from that moment on are left out,"
            f" the earliest being t = {first:g}; raise side{remedy}"
        )
    if short := [run for run in runs if run.curves == UNKNOWN]:
        needed = SHORTEST * min(run.growth.start for run in short)
        until = f", which takes until t = {needed:.3g}" if math.isfinite(needed) else ""
        yield (
            f"too short: {listed(short)}there is no decade of time in which 20 clusters live and"
            f" are three sites in radius{until}; run longer or more trials, on a logarithmic grid"
        )
    if bare := [run for run in runs if DISTANCE not in run.growth.logarithms]:
        yield f"no z: {listed(bare)}the run began in a qsmc that kept no distances; start it afresh"


def fit_warnings(found: Critical | None, estimates: Mapping[str, Estimate]) -> Iterator[str]:
    if found is None:
        return
    if poor := [EXPONENTS[name] for name, p_value in found.p_values.items() if p_value < _POOR]:
        yield (
            f"poor fit of {' and '.join(poor)}: the curves are no power laws with a simple"
            " correction, so the errors may be too small; look at the local slopes, and run longer"
        )
    is_active = "z" in estimates and estimates["z"].value + 2 * estimates["z"].error < _BALLISTIC
    if is_active or estimates["delta"].value - 2 * estimates["delta"].error > _STEEPEST:
        phase = "grow at a steady speed" if is_active else "die faster than any critical ones"
        yield (
            f"not critical: the clusters {phase}, so {', '.join(estimates)} are not those of a"
            " critical point; move the rates towards it"
        )


Finding = tuple[Critical | None, list[str]]


def spreading(
    results: Result | Iterable[Result], *, rate: str | None = None, critical: float | None = None
) -> Spreading:
    """Local slopes and exponents of surviving samples from a seed on a lattice.

    At the critical rate the survival is P ~ t^-delta, the mean population over all trials is
    N ~ t^theta, and the mean square distance from the seed is R² ~ t^(2/z).

    Parameters
    ----------
    results
        Of one model, at one rate or several. Site tables at one rate are averaged.
    rate
        The parameter's name. By default, the one that is swept.
    critical
        The critical rate, if it is known. By default, it is where N(t) curves neither way.

    Returns
    -------
    Spreading
        The local slopes at each rate, the critical rate and the exponents, and warnings.

    Examples
    --------
    >>> ring = qsmc.model("contact_lattice", side=1000, lam=3.29785, start="seed")
    >>> run = qsmc.simulate(ring, method="surviving", log_times=(1, 100), events=1e7, seed=1)
    >>> found = qsmc.spreading(run, rate="lam", critical=3.29785)
    >>> abs(found.estimates["delta"].value - 0.1595) < 4 * found.estimates["delta"].error
    True
    """
    if critical is not None:
        number(critical, "critical")
    name, chosen = arrange(results, rate)
    random = np.random.default_rng(0)
    realisation_noise: Mapping[str, Floats] = defaultdict(lambda: noise(random))
    runs = [
        point.run_of(
            float(x.parameters[name]) if name else 0,
            growth_of(x, random, realisation_noise),
            random,
        )
        for x in chosen
    ]
    pairs = point.brackets(runs)
    bracket = (pairs[0][0].rate, pairs[0][1].rate) if len(pairs) == 1 else None
    if critical is not None:
        found, warnings = _at_given_rate(runs, name, critical, random)
    elif bracket:
        found, warnings = _within(runs, name, bracket, random)
    else:
        found, warnings = _without_bracket(runs, name, len(pairs), random)
    estimates = _estimates(found) if found else {}
    return Spreading(
        rate=name,
        runs=[_slopes(run, name, result) for run, result in zip(runs, chosen, strict=True)],
        bracket=bracket,
        estimates=estimates,
        window=found.window if found else None,
        warnings=[
            *run_warnings(runs, name, chosen),
            *warnings,
            *fit_warnings(found, estimates),
        ],
    )


def _at_given_rate(
    runs: Sequence[Run], name: str | None, critical: float, random: np.random.Generator
) -> Finding:
    if name is None:
        raise InputError("say with rate which parameter the critical value is of")
    for run in runs:
        if math.isclose(run.rate, critical, rel_tol=1e-9):
            curved = (
                f"not critical: N(t) curves {run.curves} at {name} = {plain(critical)}, so delta,"
                " theta and z are only effective exponents; leave out critical"
            )
            found = None if run.bend is None else point.at_one_rate(run, True, random)
            return found, [] if run.curves in (STRAIGHT, UNKNOWN) else [curved]
    rates = [run.rate for run in runs]
    if not rates[0] < critical < rates[-1]:
        raise InputError(
            f"the critical {name} of {critical:g} lies outside the rates that were run"
        )
    above = int(np.searchsorted(rates, critical))
    found = point.between_rates(runs, (rates[above - 1], rates[above]), critical, random)
    is_short = any(run.bend is None for run in runs[above - 1 : above + 1])
    return found, [] if found or is_short else [_too_wide(rates[above - 1], rates[above])]


def _within(
    runs: Sequence[Run], name: str | None, span: tuple[float, float], random: np.random.Generator
) -> Finding:
    """The critical point inside a bracket, or else the exponents of its straightest run."""
    if found := point.between_rates(runs, span, None, random):
        return found, []
    if (best := _straightest([run for run in runs if span[0] < run.rate < span[1]])) is None:
        return None, [_too_wide(*span)]
    return point.at_one_rate(best, False, random), [
        f"no critical_rate: the curves differ too much to interpolate, so delta, theta and z are"
        f" those at {name} = {plain(best.rate)}, where N(t) is straight; add rates near it"
    ]


def _straightest(runs: Sequence[Run]) -> Run | None:
    straight = [run for run in runs if run.curves == STRAIGHT]
    return min(straight, key=lambda x: math.inf if x.bend is None else abs(x.bend[0]), default=None)


def _too_wide(low: float, high: float) -> str:
    return (
        f"no exponents: the curves at {plain(low)} and {plain(high)} differ too much to interpolate"
        " between them; add rates there"
    )


def _without_bracket(
    runs: Sequence[Run], name: str | None, changes: int, random: np.random.Generator
) -> Finding:
    """What can be said if the curves change their direction never, or more than once."""
    if changes:
        return None, [
            f"no bracket: the curves change their direction {changes} times along the sweep; select"
            " the rates around one transition, or raise events"
        ]
    ways = {run.curves for run in runs} - {UNKNOWN}
    if (best := _straightest(runs)) is None:
        advice = "more active" if ways == {point.DOWN} else "less active"
        return None, [
            f"no bracket: N(t) curves {way} throughout; add {advice} rates" for way in ways
        ]
    where = f"at {name} = {plain(best.rate)}" if name else "of the one run"
    missing = " or ".join(way for way in (point.UP, point.DOWN) if way not in ways)
    return point.at_one_rate(best, False, random), [
        f"no bracket: delta, theta and z are those {where}, where N(t) is straight, but no rate"
        f" curves {missing}; add such rates, or give critical if you know it"
    ]


def _exponent(name: str, slopes: Floats) -> Floats:
    """Draws of delta, theta or z, from those of a curve's slope: -slope, slope or 2 / slope."""
    if name == DISTANCE:  # to first order, so that a draw near 0 does not swamp the error
        with np.errstate(all="ignore"):
            return 2 / slopes[0] * (2 - slopes / slopes[0])
    return -slopes if name == SURVIVAL else slopes


def _estimates(found: Critical) -> dict[str, Estimate]:
    rate = {} if found.rate is None else {"critical_rate": estimate_of(found.rate)}
    return rate | {
        EXPONENTS[x]: estimate_of(_exponent(x, draws)) for x, draws in found.slopes.items()
    }


def _slopes(run: Run, rate: str | None, result: Result) -> Slopes:
    local = {}
    for name in run.growth.logarithms:
        times, slopes = run.growth.local_slope(name)
        local[EXPONENTS[name]] = curve_of(times, _exponent(name, slopes))
    bend = Estimate(math.nan, math.nan) if run.bend is None else estimate_of(run.bend)
    return Slopes(run.rate if rate else None, run.curves, bend, local, result)

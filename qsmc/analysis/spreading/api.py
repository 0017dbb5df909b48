"""`spreading`: from clusters that grow from a seed to the critical rate and δ, θ and z."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from qsmc.analysis.scaling.curves import estimate_of, noise
from qsmc.analysis.scaling.sweep import by_rate, numeric_parameters, require_one_model, require_only
from qsmc.analysis.spreading.critical import (
    DISTANCE,
    DOWN,
    EXPONENTS,
    SHORTEST,
    STRAIGHT,
    SURVIVAL,
    UNKNOWN,
    UP,
    Critical,
    Run,
    at_one_rate,
    between_rates,
    brackets,
    curve_of,
    growth_of,
    run_of,
)
from qsmc.analysis.spreading.report import Slopes, Spreading
from qsmc.arrays import Floats
from qsmc.display.numbers import plain
from qsmc.display.points import parameter_named, swept
from qsmc.errors import InputError
from qsmc.findings import MORE_EVENTS, Finding, Remedy
from qsmc.numeric import number
from qsmc.quantities import Estimate
from qsmc.results.collection import some
from qsmc.results.realisations import average, by_size
from qsmc.results.result import Result

_POOR = 0.001
_STEEPEST = 1.1
"""Where survival decays faster than 1/t, as in mean field, it does so exponentially."""
_BALLISTIC = 1.1
"""A cluster whose z is below this grows at a steady speed, as it does in the active phase."""
_EXPONENTS = tuple(EXPONENTS.values())
_ESTIMATES = ("critical_rate", *_EXPONENTS)

Conclusion = tuple[Critical | None, list[Finding]]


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
    name, chosen = _arranged(results, rate)
    random = np.random.default_rng(0)
    realisation_noise: Mapping[str, Floats] = defaultdict(lambda: noise(random))
    runs = [
        run_of(
            float(x.parameters[name]) if name else 0,
            growth_of(x, random, realisation_noise),
            random,
        )
        for x in chosen
    ]
    pairs = brackets(runs)
    bracket = (pairs[0][0].rate, pairs[0][1].rate) if len(pairs) == 1 else None
    if critical is not None:
        found, findings = _at_given_rate(runs, name, critical, random)
    elif bracket:
        found, findings = _within(runs, name, bracket, random)
    else:
        found, findings = _without_bracket(runs, name, len(pairs), random)
    estimates = _estimates(found) if found else {}
    return Spreading(
        rate=name,
        runs=[_slopes(run, name, result) for run, result in zip(runs, chosen, strict=True)],
        bracket=bracket,
        estimates=estimates,
        window=found.window if found else None,
        findings=[*_run_findings(runs, name, chosen), *findings, *_fit_findings(found, estimates)],
    )


def _arranged(
    results: Result | Iterable[Result], rate: str | None
) -> tuple[str | None, list[Result]]:
    """The rate's name, which a single run may lack, and one result for each of its values."""
    runs = [each for each in by_size(some(results)) if _is_from_seed(each)]
    if not runs:
        raise InputError(
            "spreading needs surviving samples on a lattice from one seed; make them with"
            " start=seed --method surviving --log-times 1,1000"
        )
    require_one_model(runs, "spreading")
    numeric = numeric_parameters(runs)
    # A cluster that stays clear of the boundary does not know the side, nor where it began.
    varying = [name for name in swept(runs) if name not in ("side", "start.node")]
    if rate is not None:
        rate = parameter_named(rate, numeric, "numeric parameter")
    elif candidates := [name for name in varying or ["lam"] if name in numeric and name != "dim"]:
        rate = "lam" if "lam" in candidates else candidates[0]
    require_only(runs, varying, [rate] if rate else [])
    return rate, [*map(_best, by_rate(runs, rate) if rate else [runs])]


def _is_from_seed(result: Result) -> bool:
    lattice = result.model.site_geometry
    return result.method == "surviving" and lattice is not None and lattice.has_seed


def _best(results: Sequence[Result]) -> Result:
    """The average over site tables, of the runs with the longest trials."""
    longest = max(each.series["survival"].times[-1] for each in results)
    return average([each for each in results if each.series["survival"].times[-1] == longest])


def _at_given_rate(
    runs: Sequence[Run], name: str | None, critical: float, random: np.random.Generator
) -> Conclusion:
    if name is None:
        raise InputError("say with rate which parameter the critical value is of")
    for run in runs:
        if math.isclose(run.rate, critical, rel_tol=1e-9):
            curved = Finding(
                "not critical",
                "N(t) curves {curves} at {rate} = {at:.12g}, so delta, theta and z are only"
                " effective exponents",
                {"curves": run.curves, "rate": name, "at": run.rate},
                (Remedy("option", "leave out critical", {"critical": None}),),
                _EXPONENTS,
            )
            found = None if run.bend is None else at_one_rate(run, True, random)
            return found, [] if run.curves in (STRAIGHT, UNKNOWN) else [curved]
    rates = [run.rate for run in runs]
    if not rates[0] < critical < rates[-1]:
        raise InputError(
            f"the critical {name} of {critical:g} lies outside the rates that were run"
        )
    above = int(np.searchsorted(rates, critical))
    found = between_rates(runs, (rates[above - 1], rates[above]), critical, random)
    is_short = any(run.bend is None for run in runs[above - 1 : above + 1])
    return found, [] if found or is_short else [_too_wide(rates[above - 1], rates[above])]


def _within(
    runs: Sequence[Run], name: str | None, span: tuple[float, float], random: np.random.Generator
) -> Conclusion:
    """The critical point inside a bracket, or else the exponents of its straightest run."""
    if found := between_rates(runs, span, None, random):
        return found, []
    if (best := _straightest([run for run in runs if span[0] < run.rate < span[1]])) is None:
        return None, [_too_wide(*span)]
    finding = Finding(
        "no critical_rate",
        "the curves differ too much to interpolate, so delta, theta and z are those at {rate} ="
        " {at:.12g}, where N(t) is straight",
        {"rate": name, "at": best.rate},
        (Remedy("sweep", "add rates near it"),),
        _ESTIMATES,
    )
    return at_one_rate(best, False, random), [finding]


def _straightest(runs: Sequence[Run]) -> Run | None:
    straight = [run for run in runs if run.curves == STRAIGHT]
    return min(straight, key=lambda x: math.inf if x.bend is None else abs(x.bend[0]), default=None)


def _too_wide(low: float, high: float) -> Finding:
    return Finding(
        "no exponents",
        "the curves at {low:.12g} and {high:.12g} differ too much to interpolate between them",
        {"low": low, "high": high},
        (Remedy("sweep", "add rates there"),),
        _ESTIMATES,
    )


def _without_bracket(
    runs: Sequence[Run], name: str | None, changes: int, random: np.random.Generator
) -> Conclusion:
    """What can be said if the curves change their direction never, or more than once."""

    def no_bracket(wording: str, evidence: dict[str, object], *remedies: Remedy) -> Finding:
        return Finding("no bracket", wording, evidence, remedies, _ESTIMATES)

    if changes:
        wording = "the curves change their direction {changes} times along the sweep"
        select = Remedy("sweep", "select the rates around one transition")
        return None, [no_bracket(wording, {"changes": changes}, select, MORE_EVENTS)]
    ways = {run.curves for run in runs} - {UNKNOWN}
    if (best := _straightest(runs)) is None:
        add = Remedy("sweep", "add {value} rates", "more active" if DOWN in ways else "less active")
        return None, [
            no_bracket("N(t) curves {curves} throughout", {"curves": x}, add) for x in ways
        ]
    where = "at {rate} = {at:.12g}" if name else "of the one run"
    missing = " or ".join(way for way in (UP, DOWN) if way not in ways)
    finding = no_bracket(
        f"delta, theta and z are those {where}, where N(t) is straight, but no rate"
        f" curves {missing}",
        {"rate": name, "at": best.rate},
        Remedy("sweep", "add such rates"),
        Remedy("option", "give critical if you know it"),
    )
    return at_one_rate(best, False, random), [finding]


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


def _run_findings(
    runs: Sequence[Run], name: str | None, results: Sequence[Result]
) -> Iterator[Finding]:
    def at(affected: Sequence[Run]) -> dict[str, object]:
        rates = [run.rate for run in affected]
        return {
            "rates": rates,
            "where": f"at {name} = {', '.join(map(plain, rates))}, " if name else "",
        }

    if waiting := sum(any(x.is_mended_by("wait") for x in each.findings) for each in results):
        yield Finding(
            "unfinished",
            "some runs have not spent their events",
            {"runs": waiting},
            (Remedy("wait", "let them end, or resume them"),),
            (*_ESTIMATES, "runs"),
        )
    if reached := [run for run in runs if run.growth.boundary is not None]:
        lattice = results[0].model.site_geometry
        also = "" if lattice and lattice.periodic else ", and start in the middle with start.node"
        yield Finding(
            "cluster at the boundary",
            "{where}the times from that moment on are left out, the earliest being t = {time:g}",
            at(reached) | {"time": min(run.growth.boundary or 0 for run in reached)},
            (Remedy("model", f"raise side{also}"),),
            ("runs",),
        )
    if short := [run for run in runs if run.curves == UNKNOWN]:
        needed = SHORTEST * min(run.growth.start for run in short)
        yield Finding(
            "too short",
            "{where}there is no decade of time in which 20 clusters live and are three sites in"
            " radius" + (", which takes until t = {time:.3g}" if math.isfinite(needed) else ""),
            at(short) | {"time": needed},
            (Remedy("option", "run longer or more trials, on a logarithmic grid"),),
            ("runs",),
        )
    if bare := [run for run in runs if DISTANCE not in run.growth.logarithms]:
        wording = "{where}the run began in a qsmc that kept no distances"
        yield Finding("no z", wording, at(bare), (Remedy("sweep", "start it afresh"),), ("z",))


def _fit_findings(found: Critical | None, estimates: Mapping[str, Estimate]) -> Iterator[Finding]:
    if found is None:
        return
    if poor := {EXPONENTS[name]: p for name, p in found.p_values.items() if p < _POOR}:
        yield Finding(
            f"poor fit of {' and '.join(poor)}",
            "the curves are no power laws with a simple correction, so the errors may be too small",
            {"p_values": poor},
            (Remedy("option", "look at the local slopes, and run longer"),),
            tuple(poor),
        )
    is_active = "z" in estimates and estimates["z"].value + 2 * estimates["z"].error < _BALLISTIC
    if is_active or estimates["delta"].value - 2 * estimates["delta"].error > _STEEPEST:
        phase = "grow at a steady speed" if is_active else "die faster than any critical ones"
        yield Finding(
            "not critical",
            f"the clusters {phase}, so {', '.join(estimates)} are not those of a critical point",
            {"is_active": is_active},
            (Remedy("sweep", "move the rates towards it"),),
            tuple(estimates),
        )

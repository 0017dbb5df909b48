"""`scaling`: from a sweep over a rate to a threshold, and over sizes too to a critical point."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from qsmc.analysis.scaling import verdicts
from qsmc.analysis.scaling.curves import estimate_of, spread
from qsmc.analysis.scaling.fits import CriticalFits, Fit, effective_power
from qsmc.analysis.scaling.measurements import Measurements, column_of
from qsmc.analysis.scaling.report import Crossing, Peak, Scaling
from qsmc.analysis.scaling.sweep import arrange, marks_of
from qsmc.arrays import Floats
from qsmc.errors import InputError
from qsmc.findings import Finding, Remedy
from qsmc.numeric import number
from qsmc.quantities import Estimate
from qsmc.results.realisations import members_of
from qsmc.results.result import Result
from qsmc.tallies.jackknife import Z95

_AT_THE_CRITICAL_RATE = (
    "moment_ratio",
    "mean_exponent",
    "density_exponent",
    "lifetime_exponent",
    "rate_exponent",
)
_LIMITS = ("critical_rate", "peak_rate")

Conclusion = tuple[dict[str, Fit], list[Finding]]
"""The estimates, and what puts them in doubt."""


def scaling(
    results: Iterable[Result],
    *,
    size: str | None = None,
    rate: str | None = None,
    critical: float | None = None,
) -> Scaling:
    """Finite-size scaling of a sweep over a size and a rate, simulated or exact.

    With only one size it gives the peaks of the susceptibility, and a network's mean-field marks.

    Parameters
    ----------
    results
        Of one model, in which nothing else varies. Each size may have its own rates, and several
        networks or site tables, which are averaged.
    size, rate
        The two parameters' names. By default, `size`, `side` or a network's `nodes`, and the other
        one that is swept.
    critical
        The critical rate, if it is known. By default, it is extrapolated from the crossings.

    Returns
    -------
    Scaling
        The crossings, the peaks, the estimates at infinite size, and warnings.

    Examples
    --------
    >>> parameters = {"size": [1000, 4000, 16000, 64000], "lam": np.linspace(0.94, 1.14, 41)}
    >>> results = qsmc.run({"model": "contact", "methods": "exact", "parameters": parameters})
    >>> found = qsmc.scaling(results)
    >>> [round(found.estimates[name].value, 2) for name in ("critical_rate", "density_exponent")]
    [1.0, 0.5]
    """
    if critical is not None:
        number(critical, "critical")
    sweep = arrange(results, size, rate)
    data = Measurements(sweep)
    is_single = len(sweep.by_size) == 1
    fits, findings = _one_size(data, critical) if is_single else _infinite_size(data, critical)
    if sweep.withheld:
        wording = "{withheld} are left out, and the analysis rests on the rest"
        remedy = Remedy("events", "see them with qsmc show, and raise events")
        evidence = {"withheld": sweep.withheld}
        findings.append(Finding("some points are withheld", wording, evidence, (remedy,), ()))
    return Scaling(
        sweep.size,
        sweep.rate,
        fits,
        [Crossing((a, b), *map(estimate_of, found)) for (a, b), found in data.crossings.items()],
        [_peak(size, peak.rate, peak.height) for size, at in data.peaks.items() for peak in at],
        findings,
        sweep.results,
        marks_of(sweep.results, sweep.rate) if is_single else {},
    )


def _one_size(data: Measurements, critical: float | None) -> Conclusion:
    """No fits, and the findings on the peaks and on the points that they rest on."""
    sweep, (points,) = data.sweep, data.points["susceptibility"].values()
    if critical is not None:
        raise InputError(
            f"scaling at a given critical rate needs at least two values of {sweep.size}"
        )
    if len(points.rates) < 3:
        raise InputError(
            f"a peak needs the susceptibility at three or more values of {sweep.rate}, and there"
            f" are {len(points.rates)}; sweep it, or let qsmc threshold choose the values"
        )
    fitted = {points.rates[at] for peaks in data.peaks.values() for x in peaks for at in x.window}
    used = [each for each in sweep.results if not fitted or each.parameters[sweep.rate] in fitted]
    findings: list[Finding] = []
    for caveat in (x for each in members_of(used[0]) for x in each.model.caveats):
        if (of_peaks := replace(caveat, touches=("peaks",))) not in findings:
            findings.append(of_peaks)
    return {}, [*findings, *verdicts.point_findings(used, ["peaks"]), *verdicts.peak_findings(data)]


def _infinite_size(data: Measurements, critical: float | None) -> Conclusion:
    """The fits for a continuous transition, less those that the data contradict."""
    fits = CriticalFits(data).continuous(critical) | {"threshold_exponent": Fit()}
    violations = verdicts.violations(data, fits, critical is not None)
    has_no_limit = bool(violations) or len(data.crossings) < 2
    if verdicts.is_discontinuous(data, fits):
        fits, findings = _discontinuous(fits)
    elif not critical and has_no_limit and verdicts.vanishes(data):
        fits, findings = _vanishing(data, fits)
    else:
        findings = [*verdicts.crossing_findings(data)] if critical is None else []
        findings += [
            *verdicts.exponent_findings(fits, data.sweep.rate),
            *verdicts.fit_findings(fits),
        ]
        if violations:
            fits, unsupported = _unsupported(fits, violations)
            findings.insert(0, unsupported)
        findings += verdicts.precision_findings(data, fits)
    of_points = verdicts.point_findings(data.sweep.results, [*fits, "crossings", "peaks"])
    return fits, [*of_points, *findings, *verdicts.size_findings(data, fits)]


def _discontinuous(fits: dict[str, Fit]) -> Conclusion:
    limits = {name: replace(fits[name], error=math.nan) for name in _LIMITS if fits[name].sizes}
    finding = Finding(
        "discontinuous transition",
        "the susceptibility's peak grows like the volume, so there are no critical exponents, and"
        f" the extrapolation of {' and '.join(limits)} has no basis and no error; go by the peaks"
        " of the largest sizes",
        {"peak_exponent": fits["peak_exponent"].value},
        touches=(*limits, *_AT_THE_CRITICAL_RATE),
    )
    return fits | dict.fromkeys(_AT_THE_CRITICAL_RATE, Fit()) | limits, [finding]


def _vanishing(data: Measurements, fits: dict[str, Fit]) -> Conclusion:
    """The limit is taken as 0, with an error that reaches up to the last threshold seen."""
    first, *_, last = (float(rates[0]) for rates in data.thresholds.values())
    sizes = tuple(sorted({size for at in data.thresholds for size in at}))
    fits = fits | dict.fromkeys(_AT_THE_CRITICAL_RATE, Fit())
    falls = {at: -np.log(np.abs(rates)) for at, rates in data.thresholds.items()}
    heights = column_of(data.highest_peaks, 1)
    fits |= {
        "peak_exponent": effective_power(heights),
        "threshold_exponent": effective_power(falls),
    }
    fits |= dict.fromkeys(_LIMITS, Fit(0.0, last / Z95, sizes=sizes))
    power = fits["threshold_exponent"].value
    finding = Finding(
        "vanishing threshold",
        "it falls from {first:.4g} to {last:.4g} as {size}^-{power:.2f}, so critical_rate and"
        " peak_rate are taken as 0, with an error that covers a limit above it; quote"
        " threshold_exponent and peak_exponent for these sizes only, as they may change",
        {"first": first, "last": last, "size": data.sweep.size, "power": power},
        touches=(*_LIMITS, "threshold_exponent", "peak_exponent"),
    )
    return fits, [finding]


def _unsupported(fits: dict[str, Fit], violations: list[str]) -> tuple[dict[str, Fit], Finding]:
    """The fits without their errors, and the finding that gives the `violations` as the reason."""
    names = tuple(name for name in fits if fits[name].sizes and name != "peak_exponent")
    finding = Finding(
        "no scaling",
        f"{{reasons}}, so {', '.join(names)} are not supported and have no error",
        {"reasons": ", and ".join(violations)},
        (Remedy("sweep", "add larger sizes, and do not quote them"),),
        names,
    )
    return fits | {name: replace(fits[name], error=math.nan) for name in names}, finding


def _peak(size: float, rate: Floats, logarithm: Floats) -> Peak:
    height = math.exp(logarithm[0])
    return Peak(size, estimate_of(rate), Estimate(height, height * spread(logarithm)))

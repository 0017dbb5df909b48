"""What puts a sweep's estimates in doubt.

First come the findings on its points, its peaks and the quality of its fits, and then the tests of
the form that the fits assume: a continuous transition at a finite rate.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise

import numpy as np

from qsmc.analysis.scaling.curves import spread
from qsmc.analysis.scaling.fits import POOR, Fit
from qsmc.analysis.scaling.measurements import Measurements, column_of
from qsmc.analysis.scaling.sweep import marks_of
from qsmc.arrays import Floats
from qsmc.findings import MORE_EVENTS, Finding, Remedy
from qsmc.results.realisations import members_of
from qsmc.results.result import Result

_LARGER_SIZES = Remedy("sweep", "add larger sizes")
_SEARCH = Remedy("sweep", "let qsmc threshold search")

_DISAGREEMENT = 3.0
_UNEVEN = 1.01
"""Networks whose mean-field thresholds differ by this factor are not of one regular kind."""
_POSITIVE = ("density_exponent", "mean_exponent", "lifetime_exponent", "rate_exponent")
_NEGLIGIBLE = 0.01
_LEAST_DECAY = 0.1
"""At a critical point the density falls as a higher power of the size. A ring's is 0.25."""
_ABRUPT = 0.95
"""The power of the volume from which a peak's growth is that of a jump. A ring's is 0.75."""
_IN_STEP = 0.5
"""Crossings that move at this share of the peaks' pace have not found a fixed rate."""
_UNBROKEN = 0.7
"""A power law's local exponent keeps this share of its value from one step in size to the next."""
_SETTLING = 0.6
"""A correction to scaling keeps at most about this share from one step in size to the next."""
_HUBS = 0.05
"""A fall of 1/Λ as this power of the size is no chance."""

BySize = Mapping[tuple[float, ...], Floats]


def point_findings(results: Sequence[Result], touches: Sequence[str]) -> Iterator[Finding]:
    if warned := sum(bool(result.findings) for result in results if result.method != "exact"):
        yield Finding(
            "some points are in doubt",
            "{warned} of {points} have warnings of their own",
            {"warned": warned, "points": len(results)},
            (Remedy("events", "see them with qsmc show, and raise events"),),
            tuple(touches),
        )


def peak_findings(data: Measurements) -> Iterator[Finding]:
    """For a sweep at one size, where the peaks are the answer."""
    for size, points in data.points["susceptibility"].items():
        if (top := int(points.draws[0].argmax())) in (0, len(points.rates) - 1):
            yield Finding(
                "a peak is missing",
                "the susceptibility is highest at the end of the sweep, {rate} = {at:.6g}",
                {"rate": data.sweep.rate, "at": float(points.rates[top])},
                (Remedy("sweep", "go on to {value} values", "higher" if top else "lower"), _SEARCH),
                ("peaks",),
            )
        for peak in data.peaks[size]:
            if not peak.is_resolved:
                yield Finding(
                    "a peak is not resolved",
                    "the points near {rate} = {at:.4g} are too few or too noisy to show its shape",
                    {"rate": data.sweep.rate, "at": float(peak.rate[0])},
                    (Remedy("sweep", "add rates or events there"), _SEARCH),
                    ("peaks",),
                )


def size_findings(data: Measurements, fits: Mapping[str, Fit]) -> Iterator[Finding]:
    """What the sizes are, and what they leave out."""
    sweep = data.sweep

    def at(sizes: list[float]) -> dict[str, object]:
        return {"sizes": sizes, "where": f"{sweep.size} {', '.join(f'{x:g}' for x in sizes)}"}

    if split := [size for size, peaks in data.peaks.items() if len(peaks) > 1]:
        yield Finding(
            "several peaks",
            "{where} have more than one, and the fits of the peaks follow the highest; see whether"
            " that is the same transition at each size",
            at(split),
            touches=("peak_rate", "peak_exponent"),
        )
    single = [size for size, runs in sweep.by_size.items() if len(members_of(runs[0])) == 1]
    if single and _is_disordered(sweep.by_size[single[-1]], sweep.rate):
        names = tuple(name for name, fit in fits.items() if fit.sizes and math.isfinite(fit.error))
        errors = f"errors of {', '.join(names)}" if names else "errors"
        yield Finding(
            "one realisation",
            f"at {{where}} the {errors} leave out the scatter between networks or site tables",
            at(single),
            (Remedy("sweep", "if yours are drawn at random, run several of each size"),),
            (*names, "crossings", "peaks"),
        )


def crossing_findings(data: Measurements) -> Iterator[Finding]:
    sweep = data.sweep
    if missing := [[*pair] for pair in pairwise(sweep.by_size) if pair not in data.crossings]:
        pairs = ", ".join(f"{small:g} and {large:g}" for small, large in missing)
        yield Finding(
            "a crossing is missing",
            "the moment ratios of {where} do not meet in the sweep",
            {"sizes": missing, "where": f"{sweep.size} {pairs}", "rate": sweep.rate},
            (Remedy("sweep", "widen the range of {rate}"),),
            ("critical_rate", "moment_ratio"),
        )


def exponent_findings(fits: Mapping[str, Fit], rate: str) -> Iterator[Finding]:
    critical, peak = fits["critical_rate"], fits["peak_rate"]
    unknown = [name for name in ("mean", "lifetime") if math.isnan(fits[f"{name}_exponent"].value)]
    if unknown and not math.isnan(critical.value):
        yield Finding(
            f"no exponent for the {' or the '.join(unknown)}",
            "fewer than two sizes measure it on both sides of {rate} = {critical_rate:.6g}",
            {"rate": rate, "critical_rate": critical.value},
            (Remedy("sweep", "widen the range"), MORE_EVENTS),
            tuple(f"{name}_exponent" for name in unknown),
        )
    if abs(critical.value - peak.value) > _DISAGREEMENT * math.hypot(critical.error, peak.error):
        yield Finding(
            "critical_rate and peak_rate disagree",
            "they are {critical_rate:.6g} and {peak_rate:.6g}, so the error of at least one is too"
            " small",
            {"critical_rate": critical.value, "peak_rate": peak.value},
            (_LARGER_SIZES,),
            ("critical_rate", "peak_rate"),
        )


def precision_findings(data: Measurements, fits: Mapping[str, Fit]) -> Iterator[Finding]:
    """An error beyond the swept rates comes from crossings that show no sign of converging."""
    *_, largest = data.points["moment_ratio"].values()
    if (error := fits["critical_rate"].error) > (span := float(np.ptp(largest.rates))):
        yield Finding(
            "critical_rate is not pinned down",
            "its error is wider than the range of {rate} at the largest size, since the last"
            " crossings hardly slow down, and the exponents inherit that error",
            {"rate": data.sweep.rate, "error": error, "range": span},
            (
                Remedy("events", "raise events at the largest sizes"),
                Remedy("sweep", "add a size"),
                Remedy("option", "give the critical rate"),
            ),
            ("critical_rate",),
        )


def fit_findings(fits: Mapping[str, Fit]) -> Iterator[Finding]:
    if bare := [name for name, fit in fits.items() if fit.sizes and math.isnan(fit.error)]:
        yield Finding(
            "too few sizes to extrapolate",
            f"{', '.join(bare)} lack a correction for size, and so an error",
            {"sizes": sorted({size for name in bare for size in fits[name].sizes})},
            (Remedy("sweep", "add sizes"),),
            tuple(bare),
        )
    for name, fit in fits.items():
        if fit.p_value < POOR:
            yield Finding(
                f"poor fit of {name}",
                "chi squared is {chi_squared:.3g} for {degrees_of_freedom} degrees of freedom",
                {"chi_squared": fit.chi_squared, "degrees_of_freedom": fit.degrees_of_freedom},
                (_LARGER_SIZES,),
                (name,),
            )


def _is_disordered(results: Sequence[Result], rate: str) -> bool:
    if "per-site" in results[0].parameters.values():
        return True
    marks = marks_of(results, rate).values()
    return bool(marks) and max(marks) > _UNEVEN * min(marks)


def is_discontinuous(data: Measurements, fits: Mapping[str, Fit]) -> bool:
    """Whether the susceptibility's peak grows as fast as the volume."""
    volumes = [results[0].model.size for results in data.sweep.by_size.values()]
    sizes = list(data.sweep.by_size)
    if not (volumes[0] and volumes[-1] and volumes[-1] > volumes[0]):
        return False
    dimension = math.log(volumes[-1] / volumes[0]) / math.log(sizes[-1] / sizes[0])
    growth = _slopes(column_of(data.highest_peaks, 1))
    fitted = fits["peak_exponent"].value
    return bool(growth) and min(growth[-1][0], fitted) > _ABRUPT * dimension


def vanishes(data: Measurements) -> bool:
    """Whether the peaks, and any crossings with them, fall as a power of the size."""
    if any(rates[0] <= 0 for rates in data.thresholds.values()):
        return False
    exponents = _falls(data.thresholds)
    if len(exponents) < 2 or not _is_clear(np.mean(exponents, axis=0)):
        return False
    if _is_clear(_UNBROKEN * exponents[-2] - exponents[-1]):
        return False
    crossings = _falls(column_of(data.crossings, 0))
    return not crossings or crossings[-1][0] > _IN_STEP * np.mean(exponents[-2:], axis=0)[0]


def violations(data: Measurements, fits: Mapping[str, Fit], is_given: bool) -> list[str]:
    """How the data contradict a continuous transition at a finite rate, in words.

    `is_given` says that the user gave the critical rate, so that only the exponents are in
    question.
    """
    found = [f"{name} comes out negative" for name in _POSITIVE if _is_negative(fits[name])]
    if is_given:
        return found
    if fits["density_exponent"].value < _LEAST_DECAY and not _is_negative(fits["density_exponent"]):
        found.append("the density hardly falls with the size, as at a discontinuous transition")
    return [*_drifts(data, fits), *found, *_hubs(data)]


def _is_negative(fit: Fit) -> bool:
    """Whether an exponent is below 0 beyond its error. The voter model has some that are 0."""
    return fit.value < -max(0 if math.isnan(fit.error) else fit.error, _NEGLIGIBLE)


def _drifts(data: Measurements, fits: Mapping[str, Fit]) -> Iterator[str]:
    """The signs that the crossings do not converge as the size grows."""
    rates, peaks = column_of(data.crossings, 0), column_of(data.highest_peaks, 0)
    moves, pace = _slopes(rates), _slopes(peaks)[-2:]
    if moves and pace:
        mean_pace = np.mean(pace, axis=0)
        in_step = moves[-1][0] / mean_pace[0] > _IN_STEP
        if in_step and _is_clear(moves[-1] * np.sign(moves[-1][0]), 2):
            first, last = (draws[0] for draws in list(rates.values())[-2:])
            yield f"the crossings move with the peaks, from {first:.4g} to {last:.4g}"
    for name, column, what in (("critical_rate", 0, "rate"), ("moment_ratio", 1, "moment ratio")):
        if _runs_away(column_of(data.crossings, column), fits[name]):
            yield f"the {what} at the crossings does not settle as the size grows"


def _runs_away(values: BySize, fit: Fit) -> bool:
    """Whether the last step is a clear one, and hardly shorter than the step before."""
    slopes = _slopes(values)
    if len(slopes) < 2:
        return False
    before, last = (slope * np.sign(slope[0]) for slope in slopes[-2:])
    is_long = last[0] > max(0.9 * before[0], fit.error / 4)
    return is_long and _is_clear(last) and _is_clear(last - _SETTLING * before)


def _hubs(data: Measurements) -> Iterator[str]:
    """The sign that ever larger hubs lower a network's threshold: 1/Λ falls with the size."""
    by_size, rate = data.sweep.by_size, data.sweep.rate
    small, large = min(by_size), max(by_size)
    first, last = (marks_of(by_size[at], rate).get("quenched_mean_field") for at in (small, large))
    if first and last and last / first < min(0.9, (large / small) ** -_HUBS):
        yield f"the mean-field threshold 1/Λ falls from {first:.3g} to {last:.3g}"


def _slopes(values: BySize) -> list[Floats]:
    """Draws of the change per unit of ln size, from each size or pair to the next."""
    logarithms = [float(np.log(sizes).mean()) for sizes in values]
    if len(values) < 2:
        return []
    return list(np.diff(list(values.values()), axis=0) / np.diff(logarithms)[:, None])


def _falls(rates: BySize) -> list[Floats]:
    """The local exponents a of rates that go as size^-a."""
    return _slopes({sizes: -np.log(np.abs(draws) + 1e-300) for sizes, draws in rates.items()})


def _is_clear(draws: Floats, errors: float = 3) -> bool:
    """Whether the value exceeds 0 by more than so many standard errors."""
    return bool(draws[0] > errors * spread(draws))

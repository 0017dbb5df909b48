"""What kind of transition a sweep shows, and what puts its estimates in doubt.

Each kind needs evidence of its own. A sweep that has none for any of them gets no verdict.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import permutations

import numpy as np

from qsmc.analysis.scaling.critical import Cut, Ridge
from qsmc.analysis.scaling.curves import is_clear
from qsmc.analysis.scaling.fits import Fit
from qsmc.analysis.scaling.measurements import Measurements
from qsmc.findings import MORE_EVENTS, Finding, Remedy
from qsmc.results.result import Result

_LARGER_SIZES = Remedy("sweep", "add larger sizes")
_SEARCH = Remedy("sweep", "let qsmc threshold search")

_PEAKS = ("peak_rate", "peak_exponent")
_POOR = 1e-4
_DISAGREEMENT = 4.0
_LOOSE = 0.25
"""A critical rate is no use if its error changes the largest size's mean by over this share."""
_STRAIN = 0.4
"""Corrections to scaling change what the largest sizes show by less than this share."""
_UNLIKE = 2.5
"""At a critical point the moment ratio falls as the mean rises, at each size within this factor."""
_LEAST_DECAY = 0.13
"""At a critical point the density falls as a higher power of the volume. A ring's is 0.25."""
_SPLIT = 0.6
"""Where two phases coexist, the susceptibility grows as a higher power of the volume."""
_FINITE_PART = 0.3
"""A threshold that vanishes tends to less than this share of its value at the largest size."""
_LEAST_FALL = 0.25
"""Nor is it said to vanish before its logarithm has been seen to fall by this much."""


def point_findings(results: Sequence[Result], touches: Sequence[str]) -> Iterator[Finding]:
    if warned := sum(bool(result.faults) for result in results if result.method != "exact"):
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


def size_findings(data: Measurements, touches: Sequence[str]) -> Iterator[Finding]:
    if data.unaveraged:
        yield Finding(
            "one realisation",
            "at {where} the errors allow for the usual scatter between networks or site tables,"
            " which is not measured",
            _where(data, list(data.unaveraged)),
            (Remedy("sweep", "if yours are drawn at random, run several of each size"),),
            tuple(touches),
        )


def _where(data: Measurements, sizes: list[float]) -> dict[str, object]:
    return {"sizes": sizes, "where": f"{data.sweep.size} {', '.join(f'{x:g}' for x in sizes)}"}


def fit_findings(data: Measurements, fits: Mapping[str, Fit]) -> Iterator[Finding]:
    """What is wrong with single estimates of a continuous transition."""
    if split := [size for size, peaks in data.peaks.items() if len(peaks) > 1]:
        wording = "{where} have more than one, and the highest may not be the same at each"
        yield Finding("several peaks", wording, _where(data, split), (), _PEAKS)
    for name, fit in fits.items():
        if fit.p_value < _POOR:
            yield Finding(
                f"poor fit of {name}",
                "chi squared is {chi_squared:.3g} for {degrees_of_freedom} degrees of freedom",
                {"chi_squared": fit.chi_squared, "degrees_of_freedom": fit.degrees_of_freedom},
                (_LARGER_SIZES,),
                (name,),
            )
    vague = [k for k, x in fits.items() if "exponent" in k and x.error > max(x.value / 2, 0.1)]
    if vague:
        wording = f"the errors of {', '.join(vague)} are over half their values"
        yield Finding("not pinned down", wording, {}, (_LARGER_SIZES, MORE_EVENTS), tuple(vague))


def objections(cut: Cut) -> Iterator[str]:
    """Why a rate at which the estimators settle is no continuous transition, in words."""
    data, critical, peak = cut.data, cut.critical, cut.peak_rate
    if len(cut.sizes) < 3:
        yield "fewer than three sizes reach the crossing"
    if cut.scatter > _DISAGREEMENT or critical.p_value < _POOR:
        yield "the moment ratio, the mean and the lifetime do not follow power laws at one rate"
    if abs(critical.value - peak.value) > _DISAGREEMENT * math.hypot(critical.error, peak.error):
        yield "the peaks tend to another rate than the crossings"
    if any(is_clear(_UNLIKE * a - b, 2) for a, b in permutations(cut.tilts.T[-3:], 2)):
        yield "the largest sizes' curves of the moment ratio differ in shape"
    if isinstance(cut, Ridge) and (cut.drift > cut.sharpening / 4 or critical.error > cut.width):
        yield "fewer than four peaks clearly close in on one rate"
    yield from strains(cut)
    mean, dimension = cut.exponents["mean_exponent"], _dimension(data)
    if not mean.value > 2 * mean.error:
        yield "the mean population does not clearly grow with the size"
    if cut.growth > (1 - _LEAST_DECAY) * dimension or mean.value + 2 * mean.error > dimension:
        yield "the density does not clearly fall with the size"
    # Critical slowing down. Its power is negative if a model's unit of time grows with the size.
    has_lifetime = cut.exponents["lifetime_exponent"].error > 0
    slowing = "lifetime_exponent" if has_lifetime else "rate_exponent"
    if not abs(cut.exponents[slowing].value) > 2 * cut.exponents[slowing].error:
        yield f"{slowing} does not clearly differ from 0"
    if hubs := data.hubs:
        yield "the hubs grow, and move the mean-field threshold from {:.3g} to {:.3g}".format(*hubs)


def strains(cut: Cut) -> Iterator[str]:
    """Why the exponents at a rate are not those of a critical point, in words."""
    lone = abs(cut.rate) * cut.data.scatter(cut.sizes)[-1]  # no run on that network does better
    if cut.doubt > _LOOSE * cut.width + 2 * lone:
        yield f"the critical rate may be as far off as {cut.doubt:.2g}"
    for label, name, least in (
        ("moment_ratio", "moment_ratio", 1),
        ("mean_exponent", "mean", 0),
        ("lifetime_exponent", "log10_lifetime", 0),
    ):
        fit, seen = cut.exponents[label], cut.effective(name)
        if abs(fit.value - seen) > _STRAIN * (fit.value - least) + fit.error:
            yield f"{label} is far from settling at the largest sizes"
    if (decay := cut.exponents["density_exponent"]).value < -max(2 * decay.error, 0.01):
        yield "the density grows with the size"


def no_scaling(data: Measurements, best: Cut | None, touches: Sequence[str]) -> Finding:
    """For a sweep that shows no kind of transition. `best` is the nearest to a critical point."""
    reasons = [*objections(best)] if best else ["at no rate are the observables power laws"]
    remedies = [_LARGER_SIZES, *[MORE_EVENTS] * (not data.exact)]
    # The moment ratio grows with the size in the absorbing phase, and falls in the other.
    small, *_, large = data.points["moment_ratio"].values()
    ends = [x for x in (*large.rates[:1], *large.rates[-1:]) if small.covers(x)]
    phases = {bool(large.at(x)[0, 0] > small.at(x)[0, 0]) for x in ends}
    if len(ends) == 2 and len(phases) == 1:
        way = Remedy("sweep", "go on to {value} active rates", "more" if True in phases else "less")
        remedies.insert(len(remedies) * bool(best and best.doubt > _LOOSE * best.width), way)
    else:
        remedies.append(Remedy("sweep", "give each size more rates where the curves cross"))
    evidence = {"reasons": ", and ".join(reasons)}
    return Finding("no scaling", "{reasons}", evidence, tuple(remedies), tuple(touches))


def is_discontinuous(data: Measurements, cuts: Sequence[Cut], peaks: Fit) -> bool:
    """Whether the density stays finite where the curves cross, or the peak grows as the volume."""
    dimension = _dimension(data)
    least = _LEAST_DECAY * dimension
    for cut in cuts:
        growth = cut.exponents["mean_exponent"]
        is_firm = cut.doubt < _LOOSE * cut.width and len(cut.sizes) > 2
        decay = max(abs(dimension - growth.value) + 2 * growth.error, dimension - cut.growth)
        # In the active phase the density is finite too, but its variance is not that of two modes.
        if is_firm and decay < least and cut.effective("susceptibility") > _SPLIT * dimension:
            return True
    return peaks.value - 2 * peaks.error > dimension - least


def vanishes(data: Measurements) -> bool:
    """Whether the thresholds of the sizes fall to 0 as a power law.

    A threshold a + b L^-p has the local exponent e = p (1 - a / threshold), which fades as L^(e-p).
    So the fading bounds the share of a. Single networks scatter too much for that test, so there
    it is enough that growing hubs account for a good part of the fall.
    """
    rates = data.thresholds
    if len(rates) < 3 or any(each[0] <= 0 for each in rates.values()):
        return False
    sizes = list(rates)
    spaced = [sizes[0], sizes[len(sizes) // 2], sizes[-1]]
    x = np.array([np.log(at).mean() for at in spaced])
    falls = -np.diff([np.log(np.abs(rates[at]) + 1e-300) for at in spaced], axis=0)
    before, after = falls / np.diff(x)[:, None]
    if not (is_clear(before) and is_clear(after) and falls[:, 0].sum() > _LEAST_FALL):
        return False
    first, last = data.hubs or (1, 1)
    if math.log(first / last) > falls[:, 0].sum() / 3 and after[0] > before[0] / 2:
        return True
    fading = 2 * np.log(np.abs(before / after)) / (x[-1] - x[0])
    fading *= np.sign(fading[0])  # a fall that speeds up is no power law either
    return is_clear(_FINITE_PART / (1 - _FINITE_PART) * after - fading, 2)


def _dimension(data: Measurements) -> float:
    """The power of the size that the volume is. A model that names none is taken as well mixed."""
    (small, first), *_, (large, last) = data.sweep.by_size.items()
    growth = (last[0].model.size or 1) / (first[0].model.size or 1)
    return math.log(growth) / math.log(large / small) or 1

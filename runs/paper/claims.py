"""Each numerical claim of the paper's text beside the value computed here."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

import exact
from runs.paper.data import Data
from runs.paper.fits import column, crossing, law, listed, local_exponent, power_law

Row = tuple[str, str, str]
HEADER = ("Claim", "Paper", "Here")


def contact(data: Data) -> Iterator[Row]:
    results = data.results("claims").select(model="contact")
    critical = results.select(lam=1)
    sizes = column(critical, "size")
    at_sizes = f"at Ω = {listed(sizes, 'd')}"
    limit = exact.scaling_function()

    solved = data.results("figure01").select(method="exact")
    both = zip(solved, data.results("figure01-master"), strict=True)
    gap = max(np.abs(law(one, 101) - law(other, 101)).max() for one, other in both)
    yield "Recurrence against master equation", "identical", f"they differ by {gap:.0e} at most"

    amplitudes = listed(column(critical, "density") * sizes**0.5, ".4f")
    yield "ρ Ω^½ at λ = 1", "0.685", f"{amplitudes} {at_sizes}; the limit is {limit.mean:.8f}"

    active = results.select(lam=2)
    exponent = local_exponent(active, 1 / 2 - column(active, "density"))
    yield "Correction to ρ = 1 − 1/λ", "Ω^−1", f"Ω^{exponent:.3f} at λ = 2"

    below, above = (column(results.select(lam=lam), "moment_ratio") for lam in (0.9999, 1.0001))
    yield "Slope of m at λ = 1", "Ω^½", f"Ω^{local_exponent(critical, below - above):.3f}"

    curves = data.results("figure03").select(method="exact")
    steps = pairwise(curves.select(size=size) for size in (100, 200, 500, 1000))
    crossings = listed([crossing(small, large, near=1) for small, large in steps], ".4f")
    yield "Crossings of m", "approach λ = 1", f"{crossings} between Ω = 100, 200, 500, 1000"

    exponent = local_exponent(critical, limit.moment_ratio - column(critical, "moment_ratio"))
    yield "m at λ = 1", "1.660 + O(Ω^−½)", f"{limit.moment_ratio:.6f} − O(Ω^{exponent:.3f})"
    yield "τ at λ = 1", "Ω^½", f"Ω^{local_exponent(critical, 'lifetime'):.3f}"

    large = results.select(size=int(sizes[-1]), lam=[1.1, 1.5, 2])
    lam = column(large, "lam")
    growth = column(large, "log10_lifetime") * np.log(10) / sizes[-1]
    yield (
        "ln τ / Ω above λ = 1",
        "const. (λ − 1)",
        f"not linear: {listed(growth, '.4f')} at λ = {listed(lam)},"
        f" where ln λ − 1 + 1/λ is {listed(np.log(lam) - 1 + 1 / lam, '.4f')}",
    )

    both = zip(data.results("figure05"), data.results("figure05-pseudo"), strict=True)
    distances = [np.abs(law(one, 101) - law(other, 101)).sum() / 2 for one, other in both]
    yield (
        "Pseudo-stationary law at λ = 2, 1.5, 1.2",
        "identical, close, far off",
        f"total variation distance {listed(distances, '.2g')}",
    )


def malthus_verhulst(data: Data) -> Iterator[Row]:
    critical = data.results("claims").select(model="malthus_verhulst", lam=1)
    sizes = column(critical, "size")
    limit = exact.scaling_function()
    density, lifetime = (local_exponent(critical, name) for name in ("density", "lifetime"))
    yield "ρ and τ at λ = 1", "Ω^−½, Ω^½", f"Ω^{density:.3f}, Ω^{lifetime:.3f}"

    amplitudes = (limit.moment_ratio - column(critical, "moment_ratio")) * sizes**0.5
    yield "(m_c − m) Ω^½", "0.814", f"{listed(amplitudes, '.4f')} at Ω = {listed(sizes, 'd')}"

    other = data.results("claims").one(model="contact", size=1000, lam=1)
    gap = np.abs(law(critical.one(size=1000), 1001) - law(other, 1001)).max()
    yield "Distance from the contact process at Ω = 1000", "below about 2e-04", f"{gap:.1e}"
    yield "m of the scaling function", "1.660063", f"{limit.moment_ratio:.10f}"
    ratio = f"{limit.at_zero:.10f} / {limit.mean:.10f} = {limit.at_zero / limit.mean:.10f}"
    yield "f(0) / ⟨y⟩", "m", ratio


def schlogl(data: Data) -> Iterator[Row]:
    for mu, nu, printed in (
        (1, 1, ("1 + 2.64 Ω^−0.265", "1 − 1.5 Ω^−0.211", "Ω^0.35")),
        (2, 0.5, ("the same power",) * 3),
    ):
        results = data.results("claims").select(model="schlogl", lam=2, mu=mu)
        sizes, jump = column(results, "size"), (mu / nu) ** 0.5
        where = f"at λ = 2, μ = {mu}, ν = {nu}"
        span = f"fitted over Ω = {sizes[0]} to {sizes[-1]}"
        amplitude, exponent = power_law(sizes, column(results, "moment_ratio") - 1)
        yield f"m {where}", printed[0], f"1 + {amplitude:.2f} Ω^{exponent:.3f}, {span}"
        amplitude, exponent = power_law(sizes, jump - column(results, "density"))
        yield f"ρ {where}", printed[1], f"{jump:g} − {amplitude:.2f} Ω^{exponent:.3f}"
        yield f"τ {where}", printed[2], f"Ω^{power_law(sizes, column(results, 'lifetime'))[1]:.3f}"

    sweeps = data.results("figure08").select(method="exact")
    sizes, widths = np.array([500, 1000, 5000]), []
    for size in sizes:
        curve = sweeps.select(size=size)
        start, end = np.interp([0.25, 0.75], column(curve, "density"), column(curve, "lam"))
        widths.append(end - start)
    yield (
        "Width of the transition",
        "Ω^−½",
        f"Ω^{power_law(sizes, widths)[1]:.2f}: ρ rises from ¼ to ¾ within"
        f" {listed(widths, '.4f')} of λ at Ω = {listed(sizes, 'd')}",
    )

    p = law(data.results("figure09").one(method="exact", lam=2), 2000)
    peaks = 1 + np.flatnonzero((p[1:-1] > p[:-2]) & (p[1:-1] > p[2:]))
    yield "Peaks at Ω = 1000, λ = 2", "n = 1 and about 1000", f"n = {listed(peaks, 'd')}"


def voter(data: Data) -> Iterator[Row]:
    result = data.results("claims").one(model="voter")
    gap = np.abs(law(result, 100)[1:] - 1 / 99).max()
    lifetime = result.observables["lifetime"].value
    yield "p_n at Ω = 100", "1/(Ω − 1)", f"within {gap:.0e} of that, with τ = {lifetime:.10g}"


def contact_pair(data: Data) -> Iterator[Row]:
    curves = data.results("figure10").select(method="exact")
    steps = pairwise(curves.select(size=size) for size in (80, 160, 320, 640))
    crossings = listed([crossing(small, large, near=2) for small, large in steps], ".3f")
    yield "λ_c", "2", f"m crosses at {crossings} between Ω = 80, 160, 320, 640"

    critical = data.results("claims").select(model="contact_pair")
    density, lifetime = (local_exponent(critical, name) for name in ("density", "lifetime"))
    yield "ρ and τ at λ = 2", "Ω^−½, Ω^½", f"Ω^{density:.3f}, Ω^{lifetime:.3f}"

    sizes, ratios = column(critical, "size"), column(critical, "moment_ratio")
    limits = [np.polyfit(sizes[[i, i + 1]] ** -0.5, ratios[[i, i + 1]], 1)[1] for i in range(3)]
    yield (
        "m_c",
        "1.653",
        f"m = {listed(ratios, '.5f')} at Ω = {listed(sizes, 'd')};"
        f" extrapolating neighbours in Ω^−½ gives {listed(limits, '.4f')}, which still rises",
    )

    joint = critical.one(size=1280).histograms["joint"]
    tail = joint.probability[joint.axes["n"] == 350].max()
    yield "p_nz at n = 350, Ω = 1280", "about 1e-17", f"{tail:.1e} at the likeliest z"

    joint = data.results("figure12").one(method="exact").histograms["joint"]
    half = joint.axes["n"] <= 20
    n, likeliest = joint.axes["n"][half], joint.axes["z"][joint.probability[half].argmax(axis=1)]
    slope, intercept = np.polyfit(n, likeliest, 1)
    gap = np.abs(likeliest - slope * n - intercept).max()
    found = f"within {gap:.1f} of a line of slope {slope:.2f}, up to n = {n[-1]}"
    yield "Likeliest z at Ω = 40", "linear in n", found


def competing(data: Data) -> Iterator[Row]:
    pure = column(data.results("figure13").select(method="exact", q=0), "delta")
    yield "Δ at q = 0", "1: one type is left", f"{pure.min():.10f} at the least, over all sizes"

    results = data.results("claims").select(model="competing")
    sizes, delta = column(results, "size"), column(results, "delta")
    at_sizes = f"at q = 0.1 and Ω = {listed(sizes, 'd')}"
    yield "Δ for q > 0", "tends to 0", f"{listed(delta, '.4f')} {at_sizes}"
    yield (
        "Decay of Δ",
        "exp(−c Ω^0.2)",
        f"it tends to a power law: Δ Ω^¼ = {listed(delta * sizes**0.25, '.2f')} at those sizes",
    )


SECTIONS = {
    "Contact process": contact,
    "Malthus-Verhulst process": malthus_verhulst,
    "Schlögl's second model": schlogl,
    "Voter model": voter,
    "Pair approximation": contact_pair,
    "Competing processes": competing,
}

"""Where the paper is misprinted, with a computation for each case that one can settle."""

from collections.abc import Iterator

import numpy as np

import exact
from qsmc.arrays import Floats
from runs.paper.data import Data
from runs.paper.fits import column, law, listed, local_exponent

HEADER = ("Place", "Printed", "Right", "Evidence")


def misprints(data: Data) -> Iterator[tuple[str, str, str, str]]:
    """The rows of the table, in the order of the paper."""
    claims = data.results("claims")

    linear = law(claims.one(model="malthus_verhulst", nu=0), 40)
    gap = np.abs(linear[1:] - 0.5 ** np.arange(1, 40)).max()
    yield (
        "Introduction",
        "linear birth and death has no QS law",
        "subcritical, it has (1 − r) r^(n−1), r = birth/death",
        f"within {gap:.0e} of that at r = ½",
    )

    size, lam = 100, 1.2
    p = law(data.results("figure01").one(method="exact", lam=lam), size + 1)
    n = np.arange(2, size + 1)
    common = _leading_term(n, p, size, lam) - n * p[n]
    second = (n - 2) * lam / size * p[n - 2]
    printed, right = common + (size - 2) * second, common - (size - n + 2) * second
    yield (
        "Contact recurrence for p_n",
        "+ (n−2)(Ω−2) λ̄ p_(n−2)",
        "− (n−2)(Ω−n+2) λ̄ p_(n−2)",
        _residuals(printed, right),
    )
    yield (
        "Iterating that recurrence",
        "p₁ ← p₁/S from p₁ = 1 converges quickly",
        "it can find another eigenvector",
        f"at Ω = {size}, λ = {lam} it ends on p₁ = {_iterated(size, lam):.3f}, not {p[1]:.4f}",
    )
    yield "Generating function", "(1 − λ̄z) ∂F/∂z", "(1 − λz) ∂F/∂z", "the printed G(z) solves this"

    f, step = exact.scaling_function(), 1e-3
    curvature = np.dot([2, -5, 4, -1], f(step * np.arange(4))) / step**2
    yield (
        "Scaling function, g′(0)",
        "−(2ν/μ) f(0)",
        "−2ν f(0)/(3μ) + f(0)³/6",
        f"f″(0) = {curvature:.4f}; printed {-2 * f.at_zero:.4f},"
        f" right {-2 * f.at_zero / 3 + f.at_zero**3 / 6:.4f}",
    )

    lam, mu, nu = 2.5, 2, 0.5
    density = claims.one(model="schlogl", lam=lam).observables["density"].value
    root = (lam + (lam**2 - 4 * mu * nu) ** 0.5) / 2
    yield (
        "Schlögl's stationary density",
        "½[λ + √(λ²−4μν)], jump √(μν)",
        "divided by ν, jump √(μ/ν)",
        f"ρ = {density:.3f} at λ = {lam}, μ = {mu}, ν = {nu};"
        f" printed {root:g}, right {root / nu:g}",
    )
    transition = claims.select(model="schlogl", lam=2, mu=1)
    gaps = (column(transition, "moment_ratio") - 1, 1 - column(transition, "density"))
    exponents = listed([local_exponent(transition, gap) for gap in gaps], ".2f")
    yield (
        "Schlögl's fits",
        "Ω^0.265, Ω^0.211",
        "negative exponents",
        f"{exponents} at the largest Ω",
    )

    voter = claims.one(model="voter")
    p, n = law(voter, size + 1), np.arange(size + 1)
    flow = n * (size - n) / (2 * size) * p
    gain = flow[:-2] + flow[2:] + p[1:-1] / voter.observables["lifetime"].value
    evidence = _residuals(gain - flow[1:-1], gain - 2 * flow[1:-1])
    yield "Voter master equation, loss", "n(Ω−n)/(2Ω)", "n(Ω−n)/Ω", evidence
    yield "Voter survival probability", "p₁ + p_Ω", "p₁ + p_(Ω−1)", "p_Ω is 0"
    yield (
        "Counting the ring's pairs",
        "n + 2w + z = Ω",
        "v + 2w + z = Ω",
        "the printed v needs this",
    )
    yield "Pair model, birth from n = Ω−1", "to z + 1", "to (Ω, Ω)", "(Ω, Ω−1) is not a state"
    yield "Caption of figure 2", "ρ − 1 − 1/λ", "ρ = 1 − 1/λ", "as in the text"


def _leading_term(n: np.ndarray | int, p: Floats, size: int, lam: float) -> Floats:
    """(u_(n-1) - p_1) p_(n-1) of the contact recurrence."""
    return ((n - 1) * (lam / size * (size - n + 1) + 1) - p[1]) * p[n - 1]


def _iterated(size: int, lam: float, rounds: int = 500) -> float:
    """Where the paper's scheme takes p_1, once the recurrence in it is corrected."""
    p = np.zeros(size + 1)
    p[1] = 1
    for _ in range(rounds):
        for n in range(2, size + 1):
            births = (n - 2) * (size - n + 2) * lam / size * p[n - 2]
            p[n] = (_leading_term(n, p, size, lam) - births) / n
        p[1] /= p.sum()
    return float(p[1])


def _residuals(printed: Floats, right: Floats) -> str:
    return f"residual {np.abs(printed).max():.0e} as printed, {np.abs(right).max():.0e} corrected"

"""The 13 figures, at the sizes and with the insets of the paper's captions."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import qsmc
from qsmc.analysis.plots import canvas
from qsmc.analysis.plots.style import LEGEND, LINE, NEUTRAL, PALETTE
from runs.paper.data import Data

DASHED: dict[str, Any] = {"color": NEUTRAL, "linestyle": "--", "linewidth": 1}
OPEN: dict[str, Any] = {"linestyle": "none", "markerfacecolor": "none", "markeredgewidth": 0.8}


def figure01(data: Data, ax: Axes) -> None:
    results = data.results("figure01")
    simulated = results.select(method="reinsertion")
    qsmc.plot([*data.results("figure01-master"), *simulated], "distribution", ax=ax)
    _rename(ax, "exact", "master equation")
    for result in results.select(method="exact"):
        law = result.histogram
        shown = law.probability > 2e-4
        ax.plot(law.values[shown], law.probability[shown], "o", c="black", markersize=6, **OPEN)
    ax.plot([], [], "o", color="black", markersize=6, label="recurrence", **OPEN)
    ax.set(xlim=(0, 80), ylim=(0, 0.07))
    _legend(ax, "upper left", ncols=2)


def figure02(data: Data, ax: Axes) -> None:
    results = data.results("figure02")
    inset = _inset(ax, (0.61, 0.08, 0.36, 0.36))
    for axes in (ax, inset):
        qsmc.plot(results, x="lam", y="density", ax=axes)
    lam = np.linspace(1, 1.2, 21)
    inset.plot(lam, 1 - 1 / lam, **DASHED)
    ax.plot([], [], label="1 − 1/λ", **DASHED)
    ax.set(xlim=(0.5, 2), ylim=(0, 0.52))
    _finish_inset(
        inset, xlim=(0.88, 1.16), ylim=(0, 0.14), yticks=[0, 0.05, 0.1], xlabel="", ylabel=""
    )
    _legend(ax, "upper left")


def figure03(data: Data, ax: Axes) -> None:
    qsmc.plot(data.results("figure03"), x="lam", y="moment_ratio", ax=ax)
    ax.set(xlim=(0.5, 1.5), ylim=(0.98, 1.85))
    _legend(ax, "lower left")


def figure04(data: Data, ax: Axes) -> None:
    results = data.results("figure04")
    for size, colour in zip(_sizes(results), PALETTE, strict=False):
        for method, look in (("exact", "-"), ("splitting", "o")):
            curve = results.select(size=size, method=method)
            if not curve:
                continue
            lam = [result.parameters["lam"] for result in curve]
            logarithms = [result.observables["log10_lifetime"] for result in curve]
            value, error = (
                np.transpose([(x.value, x.error) for x in logarithms]) * np.log(10) / size
            )
            label = f"Ω = {size}" if method == "exact" else None
            bars = None if method == "exact" else error
            ax.errorbar(lam, value, bars, fmt=look, color=colour, lw=1.2, ms=3.5, label=label)
    ax.errorbar([], [], fmt="o", color=NEUTRAL, ms=3.5, label="splitting")
    ax.set(xlim=(0.8, 1.5), ylim=(0, 0.08), xlabel="λ", ylabel=r"$\Omega^{-1}\,\ln\tau$")
    _legend(ax, "upper left")


def figure05(data: Data, *axes: Axes) -> None:
    inset = _inset(axes[1], (0.69, 0.24, 0.28, 0.68))
    places = {2: [axes[0]], 1.5: [axes[1], inset], 1.2: [axes[2]]}
    for lam, panels in places.items():
        result = data.results("figure05").one(lam=lam)
        forced = data.results("figure05-pseudo").one(lam=lam).histogram
        n, pseudo = forced.values, forced.probability
        for ax in panels:
            law = result.histogram
            ax.plot(law.values, law.probability, "k", linewidth=1.2, label="quasi-stationary")
            ax.plot(n, pseudo, "o", color=PALETTE[1], markersize=2.5, label="pseudo-stationary")
        panels[0].text(0.07, 0.84, f"λ = {lam}", transform=panels[0].transAxes)
        panels[0].set(xlim=(0, 85), ylim=(0, 1.15 * pseudo.max()), ylabel="$p_n$")
        panels[0].tick_params(labelbottom=lam == 1.2)
    _finish_inset(inset, xlim=(0, 12), ylim=(0, 0.004))
    axes[2].set_xlabel("population $n$")
    _legend(axes[2], "upper right")


def figure06(data: Data, ax: Axes) -> None:
    _density_and_ratio(data.results("figure06"), ax, xlim=(0.7, 1.4), ylim=(0, 0.42))
    _legend(ax, "lower right")


def figure07(data: Data, ax: Axes) -> None:
    results = data.results("figure07")
    ax.plot(*data.scaling_function(), "k", linewidth=1.2, label="scaling function")
    _scaled(ax, results.one(model="malthus_verhulst"), "Malthus-Verhulst", "+", PALETTE[1], 8)
    _scaled(ax, results.one(model="contact"), "contact", "o", PALETTE[0], 2)
    ax.set(xlim=(0, 3), ylim=(0, 1.2), xlabel=r"$y = n/\Omega^{1/2}$")
    ax.set_ylabel(r"$f = \Omega^{1/2}\,p_n$")
    _legend(ax, "upper right")


def figure08(data: Data, ax: Axes) -> None:
    qsmc.plot(data.results("figure08"), x="lam", y="density", ax=ax)
    lam = 2 + np.linspace(0, 0.2**0.5, 50) ** 2
    active = (lam + np.sqrt(lam**2 - 4)) / 2
    ax.plot([1.7, 2, *lam], [0, 0, *active], label="mean field", **DASHED)
    ax.set(xlim=(1.7, 2.2), ylim=(-0.02, 1.6))
    _legend(ax, "upper left")


def figure09(data: Data, ax: Axes) -> None:
    qsmc.plot(data.results("figure09"), "distribution", log_y=True, ax=ax)
    ax.set(xlim=(-20, 1700), ylim=(1e-7, 1))
    _legend(ax, "upper right", ncols=2)


def figure10(data: Data, ax: Axes) -> None:
    _density_and_ratio(data.results("figure10"), ax, xlim=(1.5, 2.5), ylim=(0, 0.5))
    _legend(ax, "lower right")


def figure11(data: Data, ax: Axes) -> None:
    results = data.results("figure11")
    _scaled(ax, results.one(size=2560), "pair approximation", "", "black", 1)
    _scaled(ax, results.one(size=640), "pair approximation", "o", PALETTE[1], 2)
    _scaled(ax, results.one(size=1000), "complete graph", ".", PALETTE[0], 2)
    ax.set(xlim=(0, 4.5), ylim=(0, 1.2), xlabel=r"$n^* = n/\Omega^{1/2}$")
    ax.set_ylabel(r"$P^* = \Omega^{1/2}\,p_n$")
    _legend(ax, "upper right")


def figure12(data: Data, ax: Axes) -> None:
    qsmc.plot(data.results("figure12"), "joint", ax=ax)
    ax.set(xlabel="particles $n$", ylabel="pairs $z$")
    _legend(ax, "upper left")


def figure13(data: Data, ax: Axes) -> None:
    results = data.results("figure13")
    qsmc.plot(results, x="q", y="delta", ax=ax)
    ax.set(xlim=(0, 0.2), ylim=(0, 1.3), xlabel="mutation probability $q$")
    ax.set(xticks=np.linspace(0, 0.2, 5), yticks=np.linspace(0, 1, 6))
    _legend(ax, "lower left", ncols=4, columnspacing=0.8, handlelength=1.2)
    inset = _inset(ax, (0.6, 0.68, 0.37, 0.29))
    for q, look in ((0.02, "o-"), (0.05, "s-"), (0.1, "^-")):
        curve = results.select(q=q, method="exact")
        x = np.array([result.parameters["size"] for result in curve]) ** 0.2
        y = np.log([result.observables["delta"].value for result in curve])
        inset.plot(x, y, look, color="black", linewidth=0.8, markersize=2.5)
        inset.text(x[-1] + 0.1, y[-1], f"$q$ = {q}", fontsize=7, va="center")
    _finish_inset(
        inset, xlim=(1.6, 5.3), ylim=(-1.2, 0), xlabel=r"$\Omega^{0.2}$", ylabel=r"$\ln\Delta$"
    )


FIGURES: Sequence[Callable[..., None]] = (
    *(figure01, figure02, figure03, figure04, figure05, figure06, figure07),
    *(figure08, figure09, figure10, figure11, figure12, figure13),
)


def drawn(figure: Callable[..., None], data: Data) -> Figure:
    """One of `FIGURES`, on a sheet of its own."""
    sheet, (place,) = canvas.cells(1)
    sheet.set_size_inches(5.2, 4)
    figure(data, *canvas.stack(sheet, place, (1, 1, 1) if figure is figure05 else (1,)))
    return sheet


def _sizes(results: qsmc.Results) -> list[int]:
    return sorted({int(result.parameters["size"]) for result in results})


def _density_and_ratio(results: qsmc.Results, ax: Axes, **limits: Any) -> None:
    qsmc.plot(results, x="lam", y="density", ax=ax)
    ax.set(**limits)
    inset = _inset(ax, (0.12, 0.57, 0.38, 0.39))
    qsmc.plot(results, x="lam", y="moment_ratio", ax=inset)
    _finish_inset(inset, xlim=limits["xlim"], ylabel="$m$")


def _scaled(ax: Axes, result: qsmc.Result, name: str, marker: str, colour: str, step: int) -> None:
    """Every `step`-th point of a critical distribution, in units of the root of the size."""
    size = int(result.parameters["size"])
    n, probability = result.histogram.values[::step], result.histogram.probability[::step]
    look = {"": LINE, ".": {"linestyle": "none"}}.get(marker, OPEN | {"markersize": 5})
    label = f"{name}, Ω = {size}"
    ax.plot(n / size**0.5, probability * size**0.5, marker=marker, c=colour, label=label, **look)


def _inset(ax: Axes, box: tuple[float, float, float, float]) -> Axes:
    inset = ax.inset_axes(box)
    inset.tick_params(direction="in", top=True, right=True, labelsize=7, pad=2)
    return inset


def _finish_inset(inset: Axes, **settings: Any) -> None:
    inset.set(**settings)
    for axis in (inset.xaxis, inset.yaxis):
        axis.label.set_fontsize(8)
        axis.labelpad = 1
    if legend := inset.get_legend():
        legend.remove()


def _rename(ax: Axes, old: str, new: str) -> None:
    for line in ax.lines:
        line.set_label(str(line.get_label()).replace(old, new))


def _legend(ax: Axes, place: Any, **layout: Any) -> None:
    _rename(ax, "size", "Ω")
    ax.legend(loc=place, **LEGEND, **layout)

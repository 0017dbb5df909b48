"""The figure of spreading: each curve against time, above its local slope."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qsmc.analysis.plots import canvas, labels
from qsmc.analysis.plots.style import LEGEND, NEUTRAL, colours
from qsmc.analysis.spreading.growth import EXPONENTS
from qsmc.analysis.spreading.report import Slopes, Spreading
from qsmc.display.numbers import plain, with_error
from qsmc.quantities import Curve

_SYMBOLS = {"delta": "δ", "theta": "θ", "z": "$z$"}
_SHOWN = 0.5
"""How far from the exponent the local slopes are drawn. Far rates would flatten the near ones."""


def figure_of(found: Spreading) -> Figure:
    shown = {x: name for x, name in EXPONENTS.items() if any(name in r.local for r in found.runs)}
    figure, places = canvas.cells(len(shown))
    figure.set_figheight(1.6 * figure.get_figheight())
    looks = list(zip(found.runs, colours(len(found.runs)), strict=True))
    for place, (series, name) in zip(places, shown.items(), strict=True):
        above, below = canvas.stack(figure, place, (1, 1))
        for run, colour in looks:
            if series in run.result.series and name in run.local:
                _band(above, run.result.series[series], colour, _label(found, run), positive=True)
                _band(below, run.local[name], colour, "", positive=False)
        above.set(xscale="log", yscale="log", ylabel=labels.quantity(series))
        above.tick_params(labelbottom=False)
        below.set(xlabel="time $t$", ylabel=f"local {_SYMBOLS[name]}")
        _mark(below, found, name)
    figure.axes[0].legend(**LEGEND)
    figure.suptitle(labels.title([run.result for run in found.runs]), fontsize=9)
    return figure


def _label(found: Spreading, run: Slopes) -> str:
    rate = f"{labels.parameter(found.rate)} = {plain(run.rate)}: " if found.rate else ""
    return f"{rate}{run.curves}"


def _band(ax: Axes, curve: Curve, colour: str, label: str, positive: bool) -> None:
    kept = (curve.times > 0) & np.isfinite(curve.value) & ((curve.value > 0) | (not positive))
    times, value, error = curve.times[kept], curve.value[kept], curve.error[kept]
    low = np.maximum(value - error, value / 10) if positive else value - error
    ax.plot(times, value, color=colour, linewidth=1.1, label=label)
    ax.fill_between(times, low, value + error, color=colour, alpha=0.2, linewidth=0)


def _mark(ax: Axes, found: Spreading, name: str) -> None:
    """The fitted exponent, over the times of its fit."""
    if name not in found.estimates or found.window is None:
        return
    value, error = found.estimates[name].value, found.estimates[name].error
    label = f"{_SYMBOLS[name]} = {with_error(value, error)}"
    ax.plot(found.window, [value] * 2, color=NEUTRAL, linestyle="--", linewidth=1, label=label)
    low, high = ax.get_ylim()
    ax.set_ylim(max(low, value - _SHOWN), min(high, value + _SHOWN))
    ax.legend(**LEGEND)

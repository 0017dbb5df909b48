"""What the analysis of spreading finds, as values, text, JSON and a figure."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qsmc.analysis.plots import canvas, style
from qsmc.analysis.plots.style import LEGEND, NEUTRAL, colours
from qsmc.analysis.spreading.critical import EXPONENTS
from qsmc.display.numbers import plain, with_error
from qsmc.display.records import strict_json, value_and_error
from qsmc.display.tables import Report, Table
from qsmc.findings import Finding
from qsmc.quantities import Curve, Estimate
from qsmc.results.result import Result

_LAWS = {"delta": "P ~ t^-delta", "theta": "N ~ t^theta", "z": "R² ~ t^(2/z)"}
_SYMBOLS = {"delta": "δ", "theta": "θ", "z": "$z$"}
_SHOWN = 0.5
"""How far from the exponent the local slopes are drawn. Far rates would flatten the near ones."""


@dataclass(frozen=True, eq=False)
class Slopes:
    """The local slopes at one rate, and which way its mean population N(t) curves.

    Attributes
    ----------
    rate : float or None
        Its value.
    curves : str
        `up`, `down`, `straight` within three errors, or `unknown`.
    bend : Estimate
        How far ln N lies above a power law at the last time that counts.
    local : Mapping[str, Curve]
        `delta`, `theta` and `z` over the times from t / 4 to t.
    result : Result
        The run that they come from.

    Examples
    --------
    >>> ring = qsmc.model("contact_lattice", side=1000, lam=3.29785, start="seed")
    >>> run = qsmc.simulate(ring, method="surviving", log_times=(1, 100), events=1e7, seed=1)
    >>> (slopes,) = qsmc.spreading(run, rate="lam").runs
    >>> slopes.rate, list(slopes.local)
    (3.29785, ['delta', 'theta', 'z'])
    """

    rate: float | None
    curves: str
    bend: Estimate
    local: Mapping[str, Curve]
    result: Result


@dataclass(frozen=True, eq=False, repr=False)
class Spreading(Report):
    """What `spreading` returns. It prints as tables.

    Attributes
    ----------
    rate : str or None
        The name of the parameter that is the rate.
    runs : Sequence[Slopes]
        One for each rate.
    bracket : tuple[float, float] or None
        The nearest rates at which the mean population curves opposite ways.
    estimates : Mapping[str, Estimate]
        `critical_rate`, `delta`, `theta` and `z`, as far as the runs give them.
    window : tuple[float, float] or None
        The times over which those were fitted.
    findings : Sequence
        What puts the estimates in doubt. Each one's `touches` names those, or other attributes.
    warnings : Sequence[str]
        The findings in words.

    Examples
    --------
    >>> ring = qsmc.model("contact_lattice", side=1000, lam=3.29785, start="seed")
    >>> run = qsmc.simulate(ring, method="surviving", log_times=(1, 100), events=1e7, seed=1)
    >>> found = qsmc.spreading(run, rate="lam", critical=3.29785)
    >>> list(found.as_json()["estimates"])
    ['delta', 'theta', 'z']
    >>> found.plot().savefig("spreading.png")
    """

    rate: str | None
    runs: Sequence[Slopes]
    bracket: tuple[float, float] | None
    estimates: Mapping[str, Estimate]
    window: tuple[float, float] | None
    findings: Sequence[Finding]

    def as_json(self) -> dict[str, Any]:
        """The same as `qsmc spreading --json` prints.

        Returns
        -------
        dict
            Strict JSON, in which what is unknown is None.
        """
        runs = [
            {
                "rate": run.rate,
                "curves": run.curves,
                "bend": value_and_error(run.bend),
                "local": {name: vars(curve) for name, curve in run.local.items()},
            }
            for run in self.runs
        ]
        return strict_json(
            {
                "model": self.runs[0].result.model.name,
                "rate": self.rate,
                "runs": runs,
                "bracket": self.bracket,
                "estimates": {name: value_and_error(each) for name, each in self.estimates.items()},
                "window": self.window,
                "warnings": self.warnings,
            }
        )

    def plot(self) -> Figure:
        """Draw what was found.

        Returns
        -------
        matplotlib.figure.Figure
            P(t), N(t) and R²(t), above their local slopes.
        """
        return _figure_of(self)

    def tables(self) -> list[Table]:
        header = [self.rate or "", "N(t) curves", "bend", "t", *_LAWS]
        tables = [Table("Local slopes at the last time", header, [*map(_row, self.runs)])]
        rows = [[name, _text(x), _LAWS.get(name, "")] for name, x in self.estimates.items()]
        if self.bracket:
            rows.insert(0, ["bracket", " to ".join(map(plain, self.bracket)), ""])
        times = "" if self.window is None else ", from t = {:.3g} to {:.5g}".format(*self.window)
        if rows:
            tables.append(Table(f"Critical point{times}", ["", "estimate", ""], rows))
        return tables


def _row(run: Slopes) -> list[str]:
    last = {name: curve for name, curve in run.local.items() if len(curve.times)}
    return [
        "" if run.rate is None else plain(run.rate),
        run.curves,
        _text(run.bend),
        plain(float(last["theta"].times[-1]), 5) if last else "",
        *(
            with_error(last[x].value[-1] + 0.0, last[x].error[-1]) if x in last else ""
            for x in _LAWS
        ),
    ]


def _text(number: Estimate) -> str:
    return with_error(number.value, number.error)


def _figure_of(found: Spreading) -> Figure:
    """Each curve against time, above its local slope."""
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
        above.set(xscale="log", yscale="log", ylabel=style.quantity(series))
        above.tick_params(labelbottom=False)
        below.set(xlabel="time $t$", ylabel=f"local {_SYMBOLS[name]}")
        _mark(below, found, name)
    figure.axes[0].legend(**LEGEND)
    figure.suptitle(style.title([run.result for run in found.runs]), fontsize=9)
    return figure


def _label(found: Spreading, run: Slopes) -> str:
    rate = f"{style.parameter(found.rate)} = {plain(run.rate)}: " if found.rate else ""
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

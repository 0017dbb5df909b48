"""The words and the looks of plots: colour tells parameters apart, and shape methods.

Exact results are lines and simulations are points, which are hollow if the run has a warning.
What a run withholds is a cross on the horizontal axis.
"""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from numpy.typing import ArrayLike, NDArray

from qsmc.display.numbers import WITHHELD, plain
from qsmc.display.points import (
    grouped,
    method_text,
    natural_key,
    point_of,
    swept,
    unnamed_realisations,
)
from qsmc.display.tables import printable
from qsmc.models.base import Value
from qsmc.results.result import Result

_TITLE_WIDTH = 48
_LONGEST_VALUE = 28
_DIGITS, _MOST_TYPED_DIGITS = 4, 8

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_LETTERS = "alpha beta gamma delta epsilon eta theta kappa lam lambda mu nu rho sigma tau phi omega"
_GREEK = dict(zip(_LETTERS.split(), "αβγδεηθκλλμνρστφω", strict=True))
_QUANTITIES = {
    "mean": ("mean population", r"$\langle n\rangle$"),
    "density": ("density", r"$\rho$"),
    "moment_ratio": ("moment ratio", "$m$"),
    "susceptibility": ("susceptibility", r"$\chi$"),
    "lifetime": ("lifetime", r"$\tau$"),
    "log10_lifetime": ("lifetime,", r"$\log_{10}\tau$"),
    "mean_pairs": ("mean pairs", r"$\langle z\rangle$"),
    "delta": ("imbalance", r"$\Delta$"),
    "survival": ("survival probability", "$P(t)$"),
    "mean_over_all": ("mean population of all trials", "$N(t)$"),
    "mean_square_distance": ("mean square distance", "$R^2(t)$"),
}

# Okabe and Ito's palette for colour-blind readers, less its yellow, which is faint on white.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_METHOD_COLOURS = {
    "exact": "#000000",
    "reinsertion": PALETTE[0],
    "surviving": PALETTE[1],
    "oliveira-dickman": PALETTE[2],
    "splitting": PALETTE[3],
}
NEUTRAL = "#555555"
MOST_MARKERS = 70
_MOST_NAMED = 10
_FEWEST_FOR_A_BARE_LINE = 8
LINE: dict[str, Any] = {"linewidth": 1.2, "markersize": 3, "zorder": 2}
POINTS: dict[str, Any] = {
    "linestyle": "none",
    "markersize": 3.5,
    "markeredgewidth": 0.8,
    "zorder": 3,
}
LEGEND: dict[str, Any] = {
    "fontsize": 8,
    "framealpha": 0.75,
    "edgecolor": "none",
    "labelspacing": 0.3,
}
_LOOKS: dict[str, dict[str, Any]] = {
    "exact": LINE,
    "pseudo-stationary": LINE | {"linestyle": "--"},
    "reinsertion": POINTS | {"marker": "o", "markersize": 4},
    "oliveira-dickman": POINTS | {"marker": "D", "markersize": 3},
    "splitting": POINTS | {"marker": "v", "markersize": 4},
    "surviving": POINTS | {"marker": "s", "markersize": 2.4, "zorder": 4},
}


def literal(text: str) -> str:
    """A user's text, which matplotlib must not read as a formula."""
    return printable(text).replace("$", r"\$")


def parameter(name: str) -> str:
    """`λ` for `lam`, and a subscript for `lam_a` or `n_a`; most names as they are."""
    stem, _, index = name.partition("_")
    if (
        (stem in _GREEK or len(stem) == 1)
        and len(index) == 1
        and index.isascii()
        and index.isalnum()
    ):
        return f"{parameter(stem)}$_{index}$"
    return _GREEK.get(name, literal(name))


def quantity(name: str) -> str:
    """An observable in words and as a symbol."""
    outcome, _, part = name.rpartition(".")
    if outcome:
        return literal(f"{'probability of' if part == 'probability' else 'mean time to'} {outcome}")
    return " ".join(_QUANTITIES.get(name, [literal(name)]))


def symbol(name: str) -> str:
    """An observable as it stands in a formula."""
    return _QUANTITIES[name][1] if name in _QUANTITIES else literal(name)


def value_text(value: Value, digits: int = _DIGITS) -> str:
    """A number as typed, or with `digits` if it was computed. Many zeros become a power of ten."""
    typed = plain(value, _MOST_TYPED_DIGITS)
    text = typed if typed == plain(value) else plain(value, digits)
    if isinstance(value, str) or not ("e" in text or text.endswith("00000")):
        return text
    mantissa, exponent = f"{float(text):.11e}".split("e")
    factor = f"{float(mantissa):.12g}×".removeprefix("1×")
    return f"{factor}10{str(int(exponent)).translate(_SUPERSCRIPTS)}"


def _digits_to_tell_apart(values: Iterable[Value]) -> int:
    """The fewest with which no two of the values look the same."""
    distinct = {plain(value): value for value in values}.values()
    enough = (
        n for n in range(_DIGITS, 12) if len({value_text(x, n) for x in distinct}) == len(distinct)
    )
    return next(enough, 12)


def _assignments(values: Mapping[str, Value], digits: int = _DIGITS) -> list[str]:
    """`λ = 1.2` for each parameter. A long path keeps its end."""
    texts = {name: value_text(value, digits) for name, value in values.items()}
    return [
        f"{parameter(name)} = "
        + literal(text if len(text) <= _LONGEST_VALUE else "…" + text[1 - _LONGEST_VALUE :])
        for name, text in texts.items()
    ]


def title(results: Sequence[Result]) -> str:
    """The model and the parameters that all the results share."""
    first = results[0]
    if any(result.model.name != first.model.name for result in results):
        return ""
    varying = swept(results)
    fixed = {name: value for name, value in first.parameters.items() if name not in varying}
    is_average = any("realisations" in result.details for result in results)
    return model_title(first.model.name + ", averaged" * is_average, fixed)


def model_title(name: str, parameters: Mapping[str, Value]) -> str:
    """On lines that fit a panel."""
    lines = [literal(name)]
    for index, part in enumerate(_assignments(parameters)):
        lines[-1] += "," if index else ":"
        if len(lines[-1]) + len(part) < _TITLE_WIDTH:
            lines[-1] += f" {part}"
        else:
            lines.append(part)
    return "\n".join(lines if len(lines) <= 3 else [*lines[:2], "…"])


def look_of(method: str) -> dict[str, Any]:
    """A method's line or marker. One that has none of its own gets triangles."""
    return _LOOKS.get(method, POINTS | {"marker": "^"})


class Pen:
    """Draws results on one axes, and then the legend of what it drew.

    Results that differ only in the parameters `along` share a colour.
    """

    def __init__(self, ax: Axes, results: Sequence[Result], along: Sequence[str] = ()) -> None:
        self.ax = ax
        self._along = along
        self._varying = [name for name in swept(results) if name not in along]
        self._digits = _digits_to_tell_apart(
            result.parameters.get(name, "") for result in results for name in self._varying
        )
        self._many_models = len({result.model.name for result in results}) > 1
        self._has_exact = any(result.method == "exact" for result in results)
        self._realisations = unnamed_realisations(results)
        ordered = sorted(results, key=self._rank)
        self._families = {key: same[0] for key, same in grouped(ordered, self._family).items()}
        self._colours = dict(zip(self._families, colours(len(self._families)), strict=True))
        self._methods: dict[str, None] = {}
        self._remarks: dict[str, dict[str, Any]] = {}

    def curves(self, results: Sequence[Result]) -> list[list[Result]]:
        """The results in groups that look alike."""
        return list(grouped(results, lambda each: (self._family(each), method_text(each))).values())

    def colour(self, result: Result) -> str:
        """By family; by method if there is only one family."""
        if len(self._families) > 1:
            return self._colours[self._family(result)]
        return _METHOD_COLOURS.get(method_text(result), NEUTRAL)

    def draw(self, result: Result, x: ArrayLike, y: ArrayLike, error: ArrayLike) -> None:
        """A line or points, as suits the result's method and warnings."""
        method = method_text(result)
        self._methods[method] = None
        look: dict[str, Any] = look_of(method) | {"color": self.colour(result)}
        if result.method == "exact":
            self.ax.plot(x, y, marker="." if np.size(x) < _FEWEST_FOR_A_BARE_LINE else "", **look)
            if "realisations" in result.details:
                self.ax.errorbar(x, y, error, fmt="none", color=look["color"], elinewidth=0.8)
            return
        if result.faults:
            look["markerfacecolor"] = "white"
            self._remarks["has warnings"] = {"marker": look["marker"], "markerfacecolor": "white"}
        self.ax.errorbar(x, y, error, elinewidth=0.8, **look)

    def join(self, result: Result, x: ArrayLike, y: ArrayLike) -> None:
        """Dots that lead the eye along simulated points, where no exact curve does."""
        if not self._has_exact:
            self.ax.plot(x, y, color=self.colour(result), linestyle=":", linewidth=0.8, zorder=1)

    def draw_bounds(self, result: Result, x: ArrayLike, y: ArrayLike) -> None:
        """Triangles that point to where the true values lie."""
        self._methods[method_text(result)] = None
        self._remarks["lower bound"] = {"marker": "^", "markersize": 5}
        look = POINTS | self._remarks["lower bound"]
        face = "white" if result.faults else None
        self.ax.plot(x, y, color=self.colour(result), markerfacecolor=face, **look)

    def mark_withheld(self, result: Result, x: ArrayLike = ()) -> None:
        """Crosses at the foot of the axes, and a word in the legend."""
        self._remarks[WITHHELD] = {"marker": "x", "markersize": 5}
        look: dict[str, Any] = POINTS | self._remarks[WITHHELD] | {"color": self.colour(result)}
        self.ax.plot(x, np.full(np.size(x), 0.03), transform=self.ax.get_xaxis_transform(), **look)

    def finish(self, x_label: str, y_label: str) -> None:
        """Label the axes and add the legend, through empty lines so that a later one has it too."""
        entries: list[tuple[str, dict[str, Any]]] = []
        several = len(self._families) > 1
        if several:
            families = list(self._families.values())
            for place in np.linspace(0, len(families) - 1, min(len(families), _MOST_NAMED)):
                member = families[round(place)]
                entries.append((self._name(member), LINE | {"color": self.colour(member)}))
        for method in sorted(self._methods):
            colour = NEUTRAL if several else _METHOD_COLOURS.get(method, NEUTRAL)
            if not several or list(self._methods) != ["exact"]:
                entries.append((method, look_of(method) | {"color": colour}))
        entries += [(text, POINTS | {"color": NEUTRAL} | x) for text, x in self._remarks.items()]

        known = self.ax.get_legend_handles_labels()[1]
        for text, look in entries:
            if text not in known:
                self.ax.plot([], [], label=f" {text}" if text.startswith("_") else text, **look)
        if entries:
            self.ax.legend(loc="best", **LEGEND)
        self.ax.set(xlabel=x_label, ylabel=y_label)

    def _family(self, result: Result) -> Hashable:
        return point_of(result, ignoring=self._along), self._realisation(result)

    def _realisation(self, result: Result) -> int | None:
        return (
            self._realisations.get(result.model.realisation_key()) if self._realisations else None
        )

    def _rank(self, result: Result) -> tuple[Any, ...]:
        values = [result.parameters.get(name, "") for name in self._varying]
        return result.model.name, list(map(natural_key, values))

    def _name(self, result: Result) -> str:
        values = {x: result.parameters[x] for x in self._varying if x in result.parameters}
        model = [literal(result.model.name)] if self._many_models else []
        number = [f"realisation {self._realisation(result)}"] * bool(self._realisations)
        return ", ".join(model + _assignments(values, self._digits) + number)


def thinned(rows: NDArray[np.intp], most: int = MOST_MARKERS) -> NDArray[np.intp]:
    """At most `most` of the rows, at equal steps."""
    return rows[:: max(1, math.ceil(len(rows) / most))]


def colours(count: int) -> Sequence[str]:
    """Distinct ones, or for many a gradient."""
    if count <= len(PALETTE):
        return PALETTE[:count]
    return [to_hex(colour) for colour in colormaps["viridis"](np.linspace(0, 0.9, count))]

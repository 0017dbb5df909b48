"""Histograms over the exact distribution: of one variable, of the nodes, and of two variables."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import FuncFormatter, MaxNLocator

from qsmc.analysis.plots import style
from qsmc.analysis.plots.options import PlotOptions, pairs
from qsmc.analysis.plots.style import LEGEND, MOST_MARKERS, Pen, look_of, thinned
from qsmc.arrays import Floats
from qsmc.diagnostics.checks import window_of
from qsmc.diagnostics.surviving import SurvivingWindow
from qsmc.display.points import method_text, names_in
from qsmc.errors import InputError, unknown
from qsmc.findings import OUTCOMES, touching
from qsmc.quantities import Histogram, is_final
from qsmc.results.result import Result
from qsmc.samplers.replica import plan_from
from qsmc.tallies.distributions import pooled_histograms

_FLOOR = {False: 1e-4, True: 1e-12}
"""The share of the peak below which a tail is left out, on a linear and a logarithmic axis."""
_MOST_LINE_POINTS, _MOST_RESIDUALS = 4000, 400
_NOISE = 0.1
"""Bins are merged if their errors are over this share of their probabilities."""
_MOST_NAMED, _LONGEST_NAME = 25, 12
_CELLS = (200, 140, 100, 70, 50, 35, 25)
"""The most along each axis of a joint histogram, in the order in which they are tried."""
_DECADES = 5
_LEFT_OUT = 1e-9


def draw(axes: Sequence[Axes], results: Sequence[Result], options: PlotOptions) -> None:
    """Each result's histogram on the first axes, and the residuals on the second if it is there."""
    ax, name = axes[0], options.y or "population"
    results = holding(results, name)
    if _is_occupancy(name) and _is_map(results) and not results[0].withholds():
        return _draw_map(ax, results[0], name)
    pen, floor = Pen(ax, results), floor_of(results, name, options)
    drawn = {result: draw_histogram(pen, result, name, floor) for result in results}
    set_scales(ax, options)
    if not options.log_x:
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    if _is_occupancy(name):
        _name_nodes(ax, results)
    variable = style.parameter(next(iter(results[0].histograms[name].axes)))
    x_label = "population $n$" if name == "population" else variable
    y_label = "probability at the end" if is_final(name) else "QS probability"
    pen.finish(x_label, _occupancy_label(name) if _is_occupancy(name) else y_label)
    if len(axes) > 1:
        _draw_residuals(axes[1], pen, drawn, name, floor)
        axes[1].set_xlabel(x_label)
        ax.set_xlabel("")
        ax.tick_params(labelbottom=False)


def has_residuals(results: Sequence[Result], options: PlotOptions) -> bool:
    """Whether some simulated histogram has an exact one to be measured against."""
    compared = pairs(holding(results, options.y or "population"))
    return any(truth and not run.withholds() for run, truth in compared)


def holding(results: Sequence[Result], name: str) -> list[Result]:
    """The results that have this histogram of one variable."""
    found = [result for result in results if name in result.histograms]
    if not found or name == "joint":
        known = names_in(result.histograms for result in results)
        raise unknown("histogram", name, [each for each in known if each != "joint"])
    if is_final(name):  # which no doubt about the QS state touches
        return [replace(each, findings=touching(each.findings, [OUTCOMES])) for each in found]
    return found


def floor_of(results: Sequence[Result], name: str, options: PlotOptions) -> float:
    """The share of the peak at which tails are cut. That of splitting is kept whole."""
    if not options.log_y:
        return _FLOOR[False]
    laws = [each.histograms[name].probability for each in results if each.method == "splitting"]
    return min([_FLOOR[True], *(p[p > 0].min() / p.max() / 10 for p in laws if (p > 0).any())])


def draw_histogram(
    pen: Pen, result: Result, name: str, floor: float, unit: float = 1.0
) -> Histogram:
    """Draw the probability density in units of `unit`, and return the histogram behind it.

    A wide simulation shows a sample of its bins, or merged ones if they are noisy.
    """
    histogram = _readable(result, name, MOST_MARKERS)
    if result.withholds():
        pen.mark_withheld(result)
        return histogram
    if _is_occupancy(name):
        rows = thinned(np.arange(len(histogram.values)), _MOST_LINE_POINTS)
    elif result.method == "exact":
        rows = thinned(_body(histogram, floor), _MOST_LINE_POINTS)
    else:
        rows = _body(histogram, floor)
        most = _MOST_LINE_POINTS if is_final(name) else MOST_MARKERS  # which may have spikes
        rows = thinned(rows[histogram.probability[rows] > 0], most)
    height = unit / histogram.width
    probability, error = histogram.probability[rows], histogram.error[rows]
    positions = _centres(histogram)[rows] / unit
    pen.draw(result, positions, height * probability, height * error)
    if not _is_occupancy(name):
        pen.join(result, positions, height * probability)
    return histogram


def _readable(result: Result, name: str, most: int) -> Histogram:
    """A histogram of one axis, in at most `most` bins if its own are many and noisy.

    Neighbouring bins are correlated, so the errors of the wider ones come from the tallies.
    """
    histogram = result.histograms[name]
    is_noisy = len(histogram.values) > most and np.nansum(histogram.error) > _NOISE
    if not is_noisy or name in result.model.occupancies or not result.tallies:
        return histogram
    window = window_of(result.model, plan_from(result.details["plan"]), result.tallies)
    if isinstance(window, SurvivingWindow) and is_final(name):
        return window.ends.histograms(most)[name]
    units = [
        {key: unit[key] for key in {"population", name} & set(unit)} for unit in window.histograms
    ]
    return pooled_histograms(result.model, units, most).get(name, histogram)


def set_scales(ax: Axes, options: PlotOptions) -> None:
    """Logarithmic axes where asked; otherwise the probability runs from zero."""
    if options.log_x:
        ax.set_xscale("log")
    if options.log_y:
        ax.set_yscale("log", nonpositive="mask")
    elif ax.dataLim.ymax > 0:
        ax.update_datalim([(ax.dataLim.xmin, 0), (ax.dataLim.xmin, 1.05 * ax.dataLim.ymax)])
        ax.autoscale_view()
        ax.set_ylim(bottom=0, auto=None)


def _centres(histogram: Histogram) -> Floats:
    """The middle of each bin of the first axis."""
    return histogram.values.astype(np.float64) + (histogram.width - 1) / 2


def residuals(simulated: Histogram, exact: Histogram) -> Floats:
    """Each simulated bin's distance from the exact weight in it, in errors; NaN without one."""
    edges = np.append(exact.values, exact.values[-1] + exact.width)
    below = np.append(0, np.cumsum(exact.probability))
    low, high = simulated.values, simulated.values + simulated.width
    expected = np.interp(high, edges, below) - np.interp(low, edges, below)
    error = np.where(simulated.error > 0, simulated.error, np.nan)
    return (simulated.probability - expected) / error


def _is_occupancy(name: str) -> bool:
    return name.partition("_")[0] == "occupancy"


def _body(histogram: Histogram, floor: float) -> np.ndarray:
    """The rows from the first to the last that reach `floor` times the peak."""
    probability = np.nan_to_num(histogram.probability)
    rows = np.flatnonzero(probability > floor * probability.max(initial=0))
    return np.arange(rows[0], rows[-1] + 1) if len(rows) else rows


def _draw_residuals(
    ax: Axes, pen: Pen, drawn: Mapping[Result, Histogram], name: str, floor: float
) -> None:
    reach = 3.5
    for run, truth in pairs(list(drawn)):
        if truth is None:
            continue
        histogram = drawn[run]
        rows = thinned(_body(histogram, floor), _MOST_RESIDUALS)
        distance = residuals(histogram, truth.histograms[name])[rows]
        reach = max(reach, 1.15 * np.nanmax(np.abs(distance), initial=0))
        marker = look_of(method_text(run))["marker"]
        ax.plot(_centres(histogram)[rows], distance, marker, color=pen.colour(run), markersize=1.6)
    ax.axhspan(-2, 2, color="0.9", linewidth=0, zorder=0)
    ax.axhline(0, color="black", linewidth=0.6, zorder=1)
    ax.set_ylim(-reach, reach)
    ax.set_ylabel("residual\n/ error", fontsize=9)


# A histogram over the nodes has their names, and their places on a lattice.


def _occupancy_label(name: str) -> str:
    """`occupancy of I` for `occupancy_I`."""
    return style.literal(name.replace("_", " of ", 1))


def _is_map(results: Sequence[Result]) -> bool:
    """Whether it is one result on a square lattice. Several are compared node by node."""
    lattice = results[0].model.site_geometry
    return len(results) == 1 and lattice is not None and lattice.dim == 2


def _draw_map(ax: Axes, result: Result, name: str) -> None:
    """Each site in the colour of its occupancy."""
    lattice = result.model.site_geometry
    assert lattice is not None
    chances = result.histograms[name].probability.reshape(lattice.side, lattice.side)
    image = ax.imshow(chances.T, origin="lower", vmin=0, cmap="viridis", interpolation="nearest")
    ax.figure.colorbar(
        image, ax=ax, pad=0.02, label=f"{_occupancy_label(name)}, {method_text(result)}"
    )
    ax.set(xlabel="$x$", ylabel="$y$")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(6, integer=True))


def _name_nodes(ax: Axes, results: Sequence[Result]) -> None:
    """Label the horizontal axis with the nodes' names, if all the results have the same."""
    nodes, *others = (list(getattr(result.model, "nodes", ())) for result in results)
    if not nodes or any(each != nodes for each in others):
        return

    def text(place: float, _: object) -> str:
        is_node = place == int(place) and 0 <= place < len(nodes)
        return style.literal(str(nodes[int(place)])[:_LONGEST_NAME]) if is_node else ""

    if isinstance(nodes[0], str):
        ax.xaxis.set_major_locator(MaxNLocator(_MOST_NAMED, integer=True))
        for each in ax.get_shared_x_axes().get_siblings(ax):
            each.tick_params(axis="x", labelrotation=90)
    ax.xaxis.set_major_formatter(FuncFormatter(text))


# The joint distribution, in cells that are large enough to show a density and not a speckle.


def joint_panels(results: Sequence[Result]) -> list[list[Result]]:
    """A panel to each simulation, with its exact result, and to each exact result left over."""
    results = [result for result in results if "joint" in result.histograms]
    if not results:
        raise InputError("there is no joint distribution here; a model of two variables has one")
    panels = [[run, truth] if truth else [run] for run, truth in pairs(results)]
    used = {result for panel in panels for result in panel}
    return panels + [[result] for result in results if result not in used]


def draw_joint(axes: Sequence[Axes], results: Sequence[Result], options: PlotOptions) -> None:
    """A map in logarithmic colours, under the exact contours at each power of ten."""
    ax, panels = axes[0], joint_panels(results)
    if len(panels) > 1:
        raise InputError(f"one axes holds one joint distribution, not {len(panels)}; select one")
    result, *overlay = panels[0]
    histogram = result.histograms["joint"]
    first, second = map(style.parameter, histogram.axes)
    if result.withholds():
        (pen := Pen(ax, [result])).mark_withheld(result)
        return pen.finish(first, second)
    if not np.nanmax(histogram.probability, initial=0) > 0:
        raise InputError("the joint distribution is still empty")
    grid = smooth_density(histogram)
    peak = grid.density.max()
    floor = peak / 10**_DECADES
    shown = grid.above(floor)
    image = ax.imshow(
        np.ma.masked_less(shown.density, floor),
        norm=LogNorm(floor, peak),
        cmap="viridis",
        origin="lower",
        extent=shown.extent,
        aspect="auto",
        interpolation="nearest",
    )
    label = f"QS probability per state, {result.method}"
    bar = ax.figure.colorbar(image, ax=ax, pad=0.02, label=label)
    for truth in overlay:
        levels = 10.0 ** np.arange(np.ceil(np.log10(floor)), np.log10(peak))
        x, y, density, _ = smooth_density(truth.histograms["joint"]).above(floor / 10)
        if min(density.shape) > 1 and ((density.min() < levels) & (levels < density.max())).any():
            limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
            possible = np.ma.masked_equal(density, 0)
            bar.add_lines(ax.contour(x, y, possible, levels, colors="black", linewidths=0.7))
            ax.set(**limits)
            ax.plot([], [], color="black", linewidth=0.7, label="exact")
            ax.legend(loc="best", **LEGEND)
    ax.set(xlabel=first, ylabel=second)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))


class Grid(NamedTuple):
    """The probability per state, as `density[y, x]`, with the _centres and sides of its cells."""

    x: Floats
    y: Floats
    density: Floats
    sides: tuple[int, int]

    @property
    def extent(self) -> tuple[float, float, float, float]:
        """Left, right, bottom and top."""
        across, up = self.sides[0] / 2, self.sides[1] / 2
        return self.x[0] - across, self.x[-1] + across, self.y[0] - up, self.y[-1] + up

    def above(self, floor: float) -> "Grid":
        """The smallest box that holds every cell at or above `floor`."""
        up, across = np.nonzero(self.density >= min(floor, self.density.max()))
        columns, rows = slice(across.min(), across.max() + 1), slice(up.min(), up.max() + 1)
        return Grid(self.x[columns], self.y[rows], self.density[rows, columns], self.sides)

    def merged(self, most: int) -> "Grid":
        """With at most so many cells along each axis."""
        up, across = (math.ceil(length / most) for length in self.density.shape)
        padding = [(0, -len(self.y) % up), (0, -len(self.x) % across)]
        padded = np.pad(self.density, padding)
        blocks = padded.reshape(len(padded) // up, up, -1, across)
        x = self.x[::across] + (across - 1) * self.sides[0] / 2
        y = self.y[::up] + (up - 1) * self.sides[1] / 2
        return Grid(x, y, blocks.mean(axis=(1, 3)), (across * self.sides[0], up * self.sides[1]))


def smooth_density(histogram: Histogram) -> Grid:
    """The finest grid on which the histogram is not a speckle."""
    width = histogram.width
    x, y = (axis.astype(np.float64) + (width - 1) / 2 for axis in histogram.axes.values())
    density = np.nan_to_num(histogram.probability).T / float(width) ** 2
    whole = Grid(x, y, density, (width, width)).above(_LEFT_OUT * density.max())
    if np.nansum(histogram.error) <= _NOISE:
        return whole.merged(_CELLS[0])
    grids = [whole.merged(most) for most in _CELLS]
    # Large cells smooth the noise away, but then the shape itself makes neighbours differ.
    roughness = np.array([_roughness(grid.density) for grid in grids])
    return grids[np.argmax(roughness <= max(_NOISE, 1.25 * roughness.min()))]


def _roughness(density: Floats) -> float:
    """The distance of cells from the mean of their two neighbours, as a share of all the weight."""
    bends = [np.abs(np.diff(density, 2, axis=axis)).sum() / 2 for axis in (0, 1)]
    return float(max(bends) / density.sum())

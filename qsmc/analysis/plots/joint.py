"""The joint distribution of two variables."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import MaxNLocator

from qsmc.analysis.plots import labels
from qsmc.analysis.plots.options import PlotOptions
from qsmc.analysis.plots.overlays import pairs
from qsmc.arrays import Floats
from qsmc.errors import InputError
from qsmc.quantities import Histogram
from qsmc.results import Result

DECADES = 5


def split(results: Sequence[Result]) -> list[list[Result]]:
    """A panel to each simulation, with its exact result, and to each exact result left over."""
    results = [result for result in results if "joint" in result.histograms]
    if not results:
        raise InputError("there is no joint distribution here; a model of two variables has one")
    panels = [[run, truth] if truth else [run] for run, truth in pairs(results)]
    used = {result for panel in panels for result in panel}
    return panels + [[result] for result in results if result not in used]


def draw(axes: Sequence[Axes], results: Sequence[Result], options: PlotOptions) -> None:
    """A map in logarithmic colours, under the exact contours at each power of ten."""
    ax, panels = axes[0], split(results)
    if len(panels) > 1:
        raise InputError(f"one axes holds one joint distribution, not {len(panels)}; select one")
    result, *overlay = panels[0]
    histogram = result.histograms["joint"]
    peak = np.nanmax(histogram.probability, initial=0) / histogram.width**2
    if not peak > 0:
        raise InputError("the joint distribution is still empty")
    floor = peak / 10**DECADES

    x, y, density = _cropped(histogram, floor)
    half = histogram.width / 2
    image = ax.imshow(
        np.ma.masked_less(density, floor),
        norm=LogNorm(floor, peak),
        cmap="viridis",
        origin="lower",
        extent=(x[0] - half, x[-1] + half, y[0] - half, y[-1] + half),
        aspect="auto",
        interpolation="nearest",
    )
    bar = ax.figure.colorbar(image, ax=ax, pad=0.02, label=f"QS probability, {result.method}")
    for truth in overlay:
        levels = 10.0 ** np.arange(np.ceil(np.log10(floor)), np.log10(peak))
        x, y, density = _cropped(truth.histograms["joint"], floor / 10)
        if min(density.shape) > 1 and ((density.min() < levels) & (levels < density.max())).any():
            limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
            bar.add_lines(ax.contour(x, y, density, levels, colors="black", linewidths=0.7))
            ax.set(**limits)
            ax.plot([], [], color="black", linewidth=0.7, label="exact")
            ax.legend(loc="upper right", fontsize=8)
    first, second = map(labels.parameter, histogram.axes)
    ax.set(xlabel=first, ylabel=second)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))


def _cropped(histogram: Histogram, floor: float) -> tuple[Floats, Floats, Floats]:
    """Bin centres and `density[y, x]` within the box that holds all above `floor`."""
    density = np.nan_to_num(histogram.probability) / histogram.width**2
    x, y = (axis.astype(np.float64) + (histogram.width - 1) / 2 for axis in histogram.axes.values())
    across, up = np.nonzero(density >= min(floor, density.max()))
    columns, rows = slice(across.min(), across.max() + 1), slice(up.min(), up.max() + 1)
    return x[columns], y[rows], density[columns, rows].T

"""Figures that need no display and leave matplotlib's global state alone."""

import io
import math
from collections.abc import Sequence
from pathlib import Path

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from qsmc.analysis.outputs import check_image_output
from qsmc.analysis.plots.style import LEGEND
from qsmc.errors import InputError

FORMATS = ("png", "pdf", "svg")
_PANEL_INCHES = (4.4, 3.4)
_DOTS_PER_INCH = 200
_MAX_PANELS = 24
_LONGEST_LEGEND = 7


class _Sheet(Figure):
    """A figure that a notebook shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        return _rendered(self, "png", 100)


def cells(count: int) -> tuple[Figure, list[SubplotSpec]]:
    """A figure with a near-square grid of `count` places for panels."""
    if count > _MAX_PANELS:
        raise InputError(f"that would be {count} panels; select results for at most {_MAX_PANELS}")
    columns = count if count < 4 else math.ceil(math.sqrt(count))
    rows = math.ceil(count / columns)
    size = (_PANEL_INCHES[0] * columns, _PANEL_INCHES[1] * rows)
    figure = _Sheet(figsize=size, dpi=_DOTS_PER_INCH, layout="constrained")
    grid = figure.add_gridspec(rows, columns)
    return figure, [grid[index] for index in range(count)]


def panels(count: int) -> tuple[Figure, list[Axes]]:
    """A figure with `count` empty axes."""
    figure, places = cells(count)
    return figure, [stack(figure, place)[0] for place in places]


def stack(figure: Figure, place: SubplotSpec, heights: Sequence[float] = (1,)) -> list[Axes]:
    """Axes above each other in one place, with a common horizontal axis."""
    grid = place.subgridspec(len(heights), 1, height_ratios=heights, hspace=0)
    axes: list[Axes] = []
    for row in range(len(heights)):
        axes.append(figure.add_subplot(grid[row], sharex=axes[0] if axes else None))
        axes[-1].tick_params(which="both", direction="in", top=True, right=True, labelsize=9)
        axes[-1].ticklabel_format(useOffset=False, useMathText=True)
    return axes


def move_long_legends(figure: Figure) -> None:
    """Put a legend that would cover the curves beside its axes, and widen the figure for it."""
    legends = [(ax, ax.get_legend()) for ax in figure.axes]
    crowded = [ax for ax, legend in legends if legend and len(legend.texts) > _LONGEST_LEGEND]
    for ax in crowded:
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), **LEGEND)
    if crowded:
        figure.set_figwidth(1.3 * figure.get_figwidth())


def plain_ticks(ax: Axes) -> None:
    """Write 0.05, 0.1, 0.2 along a short logarithmic axis, where powers of ten would collide."""
    for axis in (ax.xaxis, ax.yaxis):
        low, high = axis.get_view_interval()
        if axis.get_scale() == "log" and 1e-4 < low < high < min(300 * low, 1e6):
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)) if high > 5 * low else MaxNLocator(5))
            axis.set_major_formatter(StrMethodFormatter("{x:g}"))
            axis.set_minor_formatter(NullFormatter())


def check_output(path: str | Path) -> str:
    """The image format that a file's name asks for, if an image may take that name."""
    suffix = Path(path).suffix.lower().removeprefix(".")
    if suffix not in FORMATS:
        raise InputError(f"cannot tell the image format of {path}; end it in .png, .pdf or .svg")
    if not Path(path).parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {Path(path).parent}")
    check_image_output(Path(path))
    return suffix


def save(figure: Figure, path: str | Path) -> None:
    """Write an image. An older one stays as it is if the drawing fails."""
    image = _rendered(figure, check_output(path), _DOTS_PER_INCH)
    try:
        Path(path).write_bytes(image)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def _rendered(figure: Figure, image_format: str, dots_per_inch: int) -> bytes:
    buffer = io.BytesIO()
    # Many journals refuse the Type 3 fonts that matplotlib embeds by default.
    with rc_context({"pdf.fonttype": 42}):
        figure.savefig(buffer, format=image_format, dpi=dots_per_inch)
    return buffer.getvalue()

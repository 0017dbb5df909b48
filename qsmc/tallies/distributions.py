"""Histograms with errors, from the sparse histograms of independent units."""

from collections.abc import Mapping, Sequence

import numpy as np

from qsmc.models.base import Model
from qsmc.quantities import MAX_DENSE_CELLS, Histogram, dense_grid
from qsmc.tallies.histograms import Bins, histogram_axes, joined
from qsmc.tallies.jackknife import student_factor

_MOST_CELLS = {1: 2**17, 2: 2**16}
"""For a histogram of one axis and of two. A finer one would be mostly noise and gaps."""


def nonempty_units(units: Sequence[Mapping[str, Bins]]) -> list[Mapping[str, Bins]]:
    """The units that have tallied any population at all."""
    return [unit for unit in units if "population" in unit and len(unit["population"].points)]


def pooled_histograms(
    model: Model, units: Sequence[Mapping[str, Bins]], most_cells: int | None = None
) -> dict[str, Histogram]:
    """The normalised histograms of all the units together.

    A bin's probability is `p = sum(w_u) / sum(W_u)`, where unit u has the weight w_u in the bin and
    W_u in all. To first order, its variance is `sum((w_u - p W_u)^2) / sum(W_u)^2`, which is then
    widened for the small number of units.
    """
    units = nonempty_units(units)
    if not units:
        nothing = np.zeros(0)
        return {"population": Histogram({"n": np.zeros(0, dtype=np.int64)}, nothing, nothing)}
    totals = np.array([unit["population"].weights.sum() for unit in units])
    histograms, names = {}, histogram_axes(model)
    for name in sorted(set(names).intersection(*units)):
        parts = [unit[name] for unit in units]
        whole = joined(parts)
        most = MAX_DENSE_CELLS if name in model.occupancies else _MOST_CELLS[len(names[name])]
        axes, cells, width = dense_grid(names[name], whole.points, whole.width, most_cells or most)
        shape = tuple(map(len, axes.values()))
        size = int(np.prod(shape))
        probability = np.bincount(cells, whole.weights, size) / totals.sum()
        squares, ends = np.zeros(size), np.cumsum([len(part.points) for part in parts])
        divisor = np.where(probability > 0, probability, 1)  # the square of a tiny one would be 0
        for own, part, total in zip(np.split(cells, ends[:-1]), parts, totals, strict=True):
            excess = np.bincount(own, part.weights, size) - probability * total
            squares += (excess / totals.sum() / divisor) ** 2
        scale = student_factor(len(units)) * np.sqrt(len(units) / max(len(units) - 1, 1))
        error = scale * divisor * np.sqrt(squares)
        histograms[name] = Histogram(axes, probability.reshape(shape), error.reshape(shape), width)
    return histograms

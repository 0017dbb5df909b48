"""What an answer is made of: estimates, histograms and curves."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qsmc.arrays import Arrays, Floats, Ints
from qsmc.models.base import Model, Value

MAX_DENSE_CELLS = 2**22


@dataclass(frozen=True)
class Estimate:
    """A number with its standard error, which is 0 for an exact one and NaN where unknown.

    An exact value beyond a double is `inf`; `log10_lifetime` then holds the number.
    """

    value: float
    error: float
    lower_bound: bool = False
    """The true value is above `value`, with 97.5% confidence; `error` is NaN."""
    effective_samples: float | None = None
    """How many independent draws from the QS distribution would give the same error."""


@dataclass(frozen=True, eq=False)
class Histogram:
    """Probabilities on a dense grid of one or two integer axes."""

    axes: Mapping[str, Ints]
    """Each axis's name and the lowest value of each of its bins."""
    probability: Floats
    error: Floats
    width: int = 1
    """Values to a bin along each axis: 1, unless the range is too wide to keep each value."""

    @property
    def values(self) -> Ints:
        """The first axis."""
        return next(iter(self.axes.values()))


def dense_grid(
    names: Sequence[str], points: Ints, width: int = 1, most: int = MAX_DENSE_CELLS
) -> tuple[dict[str, Ints], Ints, int]:
    """The smallest grid that holds `points[row, axis]`: its axes, each point's cell in the
    flattened grid, and the bins' width, doubled from `width` until it has at most `most` cells."""
    low, high = (np.array([end(column) for column in points.T]) for end in (np.min, np.max))
    while np.prod(high // width - low // width + 1.0) > most:
        width *= 2
    low, high = low // width, high // width
    axes = {name: np.arange(low[i], high[i] + 1) * width for i, name in enumerate(names)}
    cells = np.zeros(len(points), dtype=np.int64)
    for column, first, last in zip(points.T, low, high, strict=True):
        cells = cells * (last - first + 1) + (column // width - first)
    return axes, cells, width


def dense_histogram(axes: Sequence[str], points: Ints, weights: Floats) -> Histogram:
    """The histogram of exact `weights` at `points[row, axis]`, where points may repeat."""
    grid, cells, width = dense_grid(axes, points.reshape(len(weights), len(axes)))
    shape = tuple(map(len, grid.values()))
    probability = np.bincount(cells, weights, int(np.prod(shape))).reshape(shape)
    return Histogram(grid, probability.astype(np.float64, copy=False), np.zeros(shape), width)


@dataclass(frozen=True, eq=False)
class Curve:
    """A quantity against time. It is NaN where nothing survived to measure it."""

    times: Floats
    value: Floats
    error: Floats


@dataclass(frozen=True, eq=False, repr=False)
class ResultData:
    """The fields of a `Result`, which is all that printing one needs."""

    model: Model
    method: str
    """`exact`, or the sampler's name."""
    observables: Mapping[str, Estimate]
    histograms: Mapping[str, Histogram]
    """`population` (axis `n`); `joint` for two variables; `marginal_VARIABLE` for two or more;
    `occupancy` (axis `node`, each node's chance not to be in the background) on request on a
    graph, with `occupancy_STATE` for each state of a rule file."""
    series: Mapping[str, Curve] = field(default_factory=dict)
    """`survival`; each observable among the survivors; and `absorbed`, the share of all trials
    that ended since the previous time, which is the histogram of the absorption times."""
    exits: Mapping[str, Estimate] = field(default_factory=dict)
    """The chance to end in each absorbing state, such as `n=0`; for trials, by the last time."""
    warnings: Sequence[str] = ()
    """Each reads `what is wrong: the evidence; what to do`."""
    events: int | None = None
    seconds: float | None = None
    seed: int | None = None
    details: Mapping[str, Any] = field(default_factory=dict)
    """Strict JSON: the solver and its residual, or the sampler's settings and what it chose."""
    tallies: Sequence[Arrays] = ()
    """The raw sums of each replica, from which all of the above derive."""

    @property
    def parameters(self) -> Mapping[str, Value]:
        """The model's parameters."""
        return self.model.parameters

    @property
    def histogram(self) -> Histogram:
        """The distribution of the population."""
        return self.histograms["population"]

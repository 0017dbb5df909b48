"""What an answer is made of: estimates, histograms and curves."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any

import numpy as np

from qsmc.arrays import Arrays, Floats, Ints
from qsmc.findings import OUTCOMES, QS_STATE, SENSITIVITIES, Finding, touching
from qsmc.models.base import Model, Value

MAX_DENSE_CELLS = 2**22
PHASED = "phase_"
"""Begins the names of surviving samples' curves against the phase, as their others are of time."""


@dataclass(frozen=True)
class Estimate:
    """A number with its standard error.

    `float(estimate)` is the value. A format such as `f"{estimate:.2f}"` shows the error too.

    Attributes
    ----------
    value : float
        One beyond a double is `inf`. The observable `log10_lifetime` then holds the number.
    error : float
        One standard error: 0 for an exact value, and NaN where it is unknown.
    lower_bound : bool
        If true, `value` is no estimate: the true value lies above it, with 97.5% confidence.
    effective_samples : float or None
        How many independent draws from the QS distribution would give the same error.

    Examples
    --------
    >>> mean = qsmc.Estimate(14.3012, 0.0241)
    >>> float(mean), f"{mean:.2f}"
    (14.3012, '14.30 ± 0.02')
    """

    value: float
    error: float
    lower_bound: bool = False
    effective_samples: float | None = None

    def __float__(self) -> float:
        return float(self.value)

    def __format__(self, spec: str) -> str:
        if not spec:
            return str(self)
        if self.lower_bound:
            return f"> {self.value:{spec}}"
        return f"{self.value:{spec}}" + f" ± {self.error:{spec}}" * (self.error != 0)


@dataclass(frozen=True, eq=False)
class Histogram:
    """Probabilities on a dense grid of one or two integer axes.

    Attributes
    ----------
    axes : Mapping[str, numpy.ndarray]
        Each axis's name, and the lowest value of each of its bins.
    probability : numpy.ndarray
        Of each bin, with a dimension for each axis.
    error : numpy.ndarray
        The standard error of each probability.
    width : int
        The number of values in a bin along each axis. It is 1, unless the range is too wide to
        keep each value.

    Examples
    --------
    >>> histogram = qsmc.solve(qsmc.model("voter", size=5)).histogram
    >>> histogram.values, histogram.probability.round(6)
    (array([1, 2, 3, 4]), array([0.25, 0.25, 0.25, 0.25]))
    """

    axes: Mapping[str, Ints]
    probability: Floats
    error: Floats
    width: int = 1

    @property
    def values(self) -> Ints:
        """The first axis."""
        return next(iter(self.axes.values()))


def is_final(histogram: str) -> bool:
    """Whether a histogram is of the absorbing state, and so stands without a QS state."""
    return histogram.startswith("final_")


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
    """A quantity against time.

    Attributes
    ----------
    times : numpy.ndarray
        In increasing order.
    value : numpy.ndarray
        At each time. It is NaN where no trial survived to measure it.
    error : numpy.ndarray
        The standard error of each value.

    Examples
    --------
    >>> survival = qsmc.evolve(qsmc.model("contact", size=1, lam=0), [0, 1])["survival"]
    >>> survival.times, survival.value.round(4)
    (array([0., 1.]), array([1.    , 0.3679]))
    """

    times: Floats
    value: Floats
    error: Floats

    @property
    def last(self) -> Estimate:
        """At the last of the times."""
        return Estimate(float(self.value[-1]), float(self.error[-1]))


class Outcome(dict[str, Estimate]):
    """The `probability` of an outcome and the `mean_time` given it, as keys or as attributes."""

    probability = property(itemgetter("probability"))
    mean_time = property(itemgetter("mean_time"))


def flattened(outcomes: Mapping[str, Mapping[str, Estimate]]) -> dict[str, Estimate]:
    return {f"{name}.{part}": each[part] for name, each in outcomes.items() for part in each}


def nested(estimates: Mapping[str, Estimate]) -> dict[str, Outcome]:
    """The inverse of `flattened`."""
    found: dict[str, Outcome] = {}
    for label, estimate in estimates.items():
        name, _, part = label.rpartition(".")
        found.setdefault(name, Outcome())[part] = estimate
    return found


class Provenance:
    """How a result was made. A file needs this beside the estimates.

    `model` is as it was run, since an average renames the parameters of the result's own model.
    `units` has the `Unit` of each replica. For a loaded result, `read_work` reads its `Work`, with
    the states from which the run could go on.

    It is no dataclass, so that `dataclasses.asdict` of a result does not copy an open file.
    """

    def __init__(
        self,
        model: Model,
        options: Mapping[str, Any],
        units: Sequence[tuple[int, int, int, int]] = (),
        read_work: Callable[[], Any] | None = None,
    ) -> None:
        self.model, self.options, self.units, self.read_work = model, options, units, read_work

    def __reduce__(self) -> tuple[Any, ...]:
        return Provenance, (self.model, self.options, self.units)  # an open file cannot be pickled


@dataclass(frozen=True, eq=False, repr=False)
class ResultData:
    """The fields of a `Result`, which is all that printing, saving and tabulating need."""

    model: Model
    method: str
    observables: Mapping[str, Estimate]
    histograms: Mapping[str, Histogram]
    series: Mapping[str, Curve] = field(default_factory=dict)
    exits: Mapping[str, Estimate] = field(default_factory=dict)
    findings: Sequence[Finding] = ()
    events: int | None = None
    seconds: float | None = None
    seed: int | None = None
    details: Mapping[str, Any] = field(default_factory=dict)
    tallies: Sequence[Arrays] = ()
    sensitivities: Mapping[str, Mapping[str, Estimate]] = field(default_factory=dict, kw_only=True)
    survival_capacity: Mapping[str, Any] = field(default_factory=dict, kw_only=True)
    outcomes: Mapping[str, Mapping[str, Estimate]] = field(default_factory=dict, kw_only=True)
    provenance: Provenance | None = field(default=None, kw_only=True)
    members: Sequence[Any] = field(default=(), kw_only=True)
    """Of an average, the result of each realisation. The model is that of the first."""

    def __post_init__(self) -> None:
        if isinstance(self.outcomes, dict):  # and not still in a file
            object.__setattr__(self, "outcomes", nested(flattened(self.outcomes)))

    @property
    def estimates(self) -> dict[str, Estimate]:
        """The `observables`, and the `outcomes` under names such as `fixed.probability`."""
        return {**self.observables, **flattened(self.outcomes)}

    @property
    def by_phase(self) -> dict[str, Curve]:
        """With a period, the observables against the phase, whatever the method."""
        prefix, series = PHASED * (self.method == "surviving"), self.series
        names = self.observables if self.model.period else ()
        return {name: series[prefix + name] for name in names if prefix + name in series}

    @property
    def faults(self) -> list[Finding]:
        """The findings, but for those that are an expected part of the answer."""
        return [each for each in self.findings if not each.is_expected]

    @property
    def warnings(self) -> tuple[str, ...]:
        """The findings in words."""
        return tuple(map(str, self.findings))

    def withholds(self, name: str = "mean") -> bool:
        """Whether an observable cannot be trusted, and so is NaN. The histograms go with `mean`."""
        groups = (*QS_STATE, SENSITIVITIES) if name in self.observables else (OUTCOMES,)
        return bool(np.isnan(self.estimates[name].value) and touching(self.findings, groups))

    @property
    def elasticities(self) -> dict[str, dict[str, Estimate]]:
        """The `sensitivities`, each times its parameter and over its observable."""
        found: dict[str, dict[str, Estimate]] = {}
        for name, slopes in self.sensitivities.items():
            value = self.observables[name].value
            if f"log10_{name}" in self.sensitivities:  # which holds what is beyond a double
                slopes, value = self.sensitivities[f"log10_{name}"], 1 / np.log(10)
            scales = {x: float(self.parameters[x]) / float(value or np.nan) for x in slopes}
            found[name] = {
                x: Estimate(each.value * scales[x] + 0.0, each.error * abs(scales[x]))
                for x, each in slopes.items()
            }
        return found

    @property
    def provisional(self) -> dict[str, Estimate]:
        """The `observables`, with the raw figure in place of each that is withheld."""
        raw = {
            name: Estimate(float(value), float(error), each["lower_bound"])
            for name, each in self.details.get("provisional", {}).items()
            for value, error in [np.array([each["value"], each["error"]], dtype=float)]
        }
        return {**self.observables, **raw}

    @property
    def parameters(self) -> Mapping[str, Value]:
        """The model's parameters."""
        return self.model.parameters

    @property
    def histogram(self) -> Histogram:
        """The distribution of the population."""
        return self.histograms["population"]

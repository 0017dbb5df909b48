"""What a run has seen of the model's states, and how often it fired each reaction."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg

from qsmc.arrays import Floats, Ints
from qsmc.models.base import Model
from qsmc.sampling.exploring.interface import Box
from qsmc.sampling.support.bins import Bins, joined
from qsmc.sampling.support.window import EXPOSURE, FLUX, Window

RARE = 1000
"""A reaction is rare if all the replicas together are expected to fire it fewer times."""
_TAILS = 0.02
"""The share of its time that a replica may spend beyond either side of the box."""
_MOST_STATES = 1024
_MOST_VARIABLES_IN_SUMS, _LARGEST_COEFFICIENT = 200, 12


@dataclass(frozen=True)
class Visited:
    states: Ints
    """A sample of the run's states, with `weights` that add up to 1."""
    weights: Floats
    jumps: Ints
    rates: Floats
    """`[state, channel]`."""
    box: Box
    """Where a typical replica spent nearly all its time. It is open along an axis that is idle."""
    reach: Box
    """As far as half of the replicas got."""
    means: Floats
    spreads: Floats
    """The standard deviation along each axis."""
    time: float
    """The window's, over all replicas."""
    decay_rate: float
    correlation_time: float
    """The longest of any axis, in a typical replica."""

    @classmethod
    def of(cls, model: Model, window: Window) -> Self | None:
        """None if the window is too empty to tell."""
        total, units = window.sums.sum(axis=0), window.histograms
        units = [each for each in units if "population" in each and len(each["population"].points)]
        if len(units) < 2 or not total[EXPOSURE] > 0:
            return None
        stride = len(window.sample.states) // _MOST_STATES + 1 | 1
        states, weights = window.sample.states[::stride], window.sample.weights[::stride]
        weights, time = weights / max(weights.sum(), 1e-300), float(total[EXPOSURE])
        count = len(model.variables)
        jumps, rates = model.channels(states) if len(states) else (states, np.zeros((0, 0)))
        sums = _frozen_sums(model, jumps, weights @ rates * time)

        axes = np.tile([-np.inf, np.inf, -np.inf, np.inf, 0, 0, 0], (count + 1 + len(sums), 1))
        names = {at: f"marginal_{model.variables[at]}" for at in model.influential if count > 1}
        for at, name in (names | {count: "population"}).items():
            axes[at] = _summary([each[name] for each in units], _TAILS / max(len(names), 1))
        if count == 1 and (
            model.kind.has_nodes or (model.population(states) == states[:, 0]).all()
        ):
            axes[0] = axes[1]
        elif count == 1:
            axes[0] = _of_sample(states[:, 0])
        for at, values in enumerate(sums @ states.T, count + 1):
            axes[at] = _of_sample(values)
        low, high, least, most, means, spreads, shares = axes.T.copy()
        boxes = Box(sums, low, high), Box(sums, least, most)
        times = time, float(total[FLUX] / time), shares.max() * time / len(units)
        return cls(states, weights, jumps, rates, *boxes, means, spreads, *times)

    def direction(self, model: Model, axis: int) -> Floats:
        """An axis as a sum of the variables. For a population that is none, it is the tangent."""
        count = len(model.variables)
        if axis != count:
            return (
                np.eye(1, count, axis)[0] if axis < count else self.box.sums[axis - count - 1] * 1.0
            )
        if not len(self.states):
            return np.ones(count)
        here = self.states[self.weights.argmax()]
        moved = model.population(here + np.eye(count, dtype=np.int64))
        return (moved - model.population(here[None])).astype(float)

    @cached_property
    def firings(self) -> Floats:
        """How often each channel was expected to fire."""
        return self.weights @ self.rates * self.time


class _Axis(NamedTuple):
    low: float
    high: float
    least: float
    most: float
    mean: float
    spread: float
    share: float
    """The correlation time over the length of a unit."""


def _summary(units: list[Bins], tail: float) -> _Axis:
    """Medians over the units, so that one which found another mode changes nothing."""
    whole, lengths = joined(units), [len(bins.weights) for bins in units]
    unit, firsts = np.repeat(np.arange(len(units)), lengths), np.cumsum([0, *lengths[:-1]])
    order = np.lexsort((whole.points[:, 0], unit))
    values, weights = whole.points[order, 0].astype(float), whole.weights[order]
    weights = weights / np.maximum(np.add.reduceat(weights, firsts), 1e-300)[unit]
    means = np.add.reduceat(weights * values, firsts)
    variances = np.add.reduceat(weights * (values - means[unit]) ** 2, firsts)
    marks = np.arange(len(units)) + [[tail], [1 - tail]]
    low, high = values.take(weights.cumsum().searchsorted(marks), mode="clip")
    columns = [-low, high, -values[firsts], values[firsts + lengths - 1], means, variances]
    low, high, least, most, mean, variance = np.sort(columns, axis=1)[:, len(units) // 2]
    scatter = (1.5 * np.sort(np.abs(means - mean))[len(units) // 2]) ** 2
    if -least == most:
        variance = 0.0
    share, rest = min(scatter / (2 * variance), 1.0) if variance else 0.0, whole.width - 1
    return _Axis(-low, high + rest, -least, most + rest, mean, variance**0.5, share)


def _of_sample(values: Ints) -> _Axis:
    low, high = np.quantile(values, [0.1, 0.9], method="nearest")
    return _Axis(low, high, low, high, values.mean(), values.std(), 0.0)


def _frozen_sums(model: Model, jumps: Ints, firings: Floats) -> Ints:
    """Sums of several variables that the frequent reactions conserve, and a rare one does not."""
    among, sums = list(model.influential), []
    is_rare = (firings > 0) & (firings < RARE)
    if is_rare.any() and 1 < len(among) <= _MOST_VARIABLES_IN_SUMS:
        frequent = np.vstack([jumps[firings >= RARE][:, among], np.zeros(len(among))])
        basis = linalg.null_space(frequent.T @ frequent).T
        # Each row gets a variable that the others lack, which makes it a few small integers.
        pivots = linalg.qr(basis, mode="r", pivoting=True)[1][: len(basis)] if len(basis) else []
        for row in np.linalg.solve(basis[:, pivots], basis):
            multiples = np.outer(np.arange(1, _LARGEST_COEFFICIENT + 1), row)
            whole = multiples[np.abs(multiples - np.rint(multiples)).max(axis=1) < 1e-6]
            coefficients = np.zeros(len(model.variables), dtype=np.int64)
            coefficients[among] = np.rint(whole[0]) if len(whole) else 0
            if np.count_nonzero(coefficients) > 1 and (jumps[is_rare] @ coefficients).any():
                sums.append(coefficients)
    return np.array(sums, dtype=np.int64).reshape(-1, len(model.variables))

"""What a run has seen of the model's states, and how often it fired each reaction."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import linalg, special

from qsmc.arrays import Floats, Ints
from qsmc.diagnostics.exploring.interface import Box
from qsmc.diagnostics.window import Window
from qsmc.models.base import Model
from qsmc.tallies.distributions import nonempty_units
from qsmc.tallies.histograms import Bins

RARE = 1000
"""A reaction is rare if all the replicas together are expected to fire it fewer times."""
_TAILS = 0.02
"""The share of its time that a replica may spend beyond either side of the box."""
_WIDE_TAILS, _FEW_CHANGES = 0.3, 3
"""The same for a variable that changes so few times while it should relax. Test runs must then
look into every value but the usual one, even if some replicas saw it."""
MOST_NAMES = 4
_MOST_STATES, _CELLS = 1024, 256
_MOST_VARIABLES_IN_SUMS, _LARGEST_COEFFICIENT = 200, 12


@dataclass(frozen=True)
class Visited:
    """A summary of a run. Its axes are those of `Box`: the variables, the population, then sums."""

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
    correlation_times: Floats
    """Along each axis, in a typical replica."""

    @classmethod
    def of(cls, model: Model, window: Window) -> Self | None:
        """None if the window is too empty to tell."""
        total, units = window.sums.sum(axis=0), nonempty_units(window.histograms)
        if len(units) < 2 or not total.time > 0:
            return None
        stride = len(window.sample.states) // _MOST_STATES + 1 | 1  # made odd
        states, weights = window.sample.states[::stride], window.sample.weights[::stride]
        weights, time = weights / max(weights.sum(), 1e-300), float(total.time)
        jumps, rates = model.channels(states) if len(states) else (states, np.zeros((0, 0)))
        sums = frozen_sums(model, jumps, weights @ rates * time)

        changes = weights @ rates @ (jumps != 0) * window.sample.longest_relaxation
        is_slow = (changes < _FEW_CHANGES) & (len(states) > 0)
        tails = np.where(is_slow, _WIDE_TAILS, _TAILS / max(len(model.influential), 1))
        axes = _ranges(model, units, states, sums, tails)
        low, high, least, most, means, spreads, shares = axes.T.copy()
        return cls(
            states=states,
            weights=weights,
            jumps=jumps,
            rates=rates,
            box=Box(sums, low, high),
            reach=Box(sums, least, most),
            means=means,
            spreads=spreads,
            time=time,
            decay_rate=float(total.flux / time * np.exp(-window.log_scale)),
            correlation_times=shares * time / len(units),
        )

    def direction(self, model: Model, axis: int) -> Floats:
        """The coefficients of the variables in an axis; for the population, its local gradient."""
        count = len(model.variables)
        if axis < count:
            return np.eye(1, count, axis)[0]
        if axis > count:
            return self.box.sums[axis - count - 1] * 1.0
        if not len(self.states):
            return np.ones(count)
        here = self.states[self.weights.argmax()]
        moved = model.population(here + np.eye(count, dtype=np.int64))
        return (moved - model.population(here[None])).astype(float)

    @property
    def lifetime(self) -> float:
        """It is infinite if the run saw no way into absorption."""
        return 1 / self.decay_rate if self.decay_rate else np.inf

    @cached_property
    def firings(self) -> Floats:
        """How often each channel was expected to fire."""
        return self.weights @ self.rates * self.time


class _Range(NamedTuple):
    """The values that one coordinate took. The defaults stand for an axis that does not matter.

    All are medians over the replicas, so that one which found another mode changes nothing.
    """

    low: float = -np.inf
    high: float = np.inf
    """Between these it spent all but a tail of its time on either side."""
    least: float = -np.inf
    most: float = np.inf
    """The lowest and the highest value that it reached."""
    mean: float = 0.0
    spread: float = 0.0
    share: float = 0.0
    """The correlation time over the length of a replica."""


def _ranges(
    model: Model, units: Sequence[Mapping[str, Bins]], states: Ints, sums: Ints, tails: Floats
) -> Floats:
    """`[axis, field of a _Range]`."""
    count = len(model.variables)
    population = _range_of_histograms([each["population"] for each in units], tails.min())
    axes = [_Range()] * count + [population, *map(_range_of_states, sums @ states.T)]
    for at in model.influential:
        if (model.population(states) == states[:, at]).all() and (len(states) or count == 1):
            axes[at] = population
        elif count == 1:
            axes[at] = _range_of_states(states[:, at])
        else:
            name = f"marginal_{model.variables[at]}"
            axes[at] = _range_of_histograms([each[name] for each in units], tails[at])
    return np.array(axes)


def _range_of_histograms(units: Sequence[Bins], tail: float) -> _Range:
    """From each replica's histogram. `tail` is the share of time beyond each of `low` and `high`.

    The means of replicas of length T scatter with the variance 2 t var / T, where t is the
    correlation time and var the variance within a replica. That gives `share`, which is t / T.
    """
    values = [bins.points[:, 0].astype(float) for bins in units]
    shares = [bins.weights / max(bins.weights.sum(), 1e-300) for bins in units]
    means = np.array([share @ value for share, value in zip(shares, values, strict=True)])
    pairs = list(zip(shares, values, means, strict=True))
    least, most = -_median([-value.min() for value in values]), _median(map(np.max, values))
    mean, rest = _median(means), max(bins.width for bins in units) - 1
    variance = _median([share @ (value - own) ** 2 for share, value, own in pairs])
    if least >= most or not variance:
        return _Range(least, most + rest, least, most + rest, mean)

    spread = variance**0.5
    if 1 <= spread <= mean / 4 and tail * _CELLS < 1:  # a short replica has no such thin tails
        low, high = np.rint(mean + np.array([1, -1]) * special.ndtri(tail) * spread)
    else:
        step = np.ceil((most - least + 1) / _CELLS)
        ends = np.array(
            [_quantiles(share, (value - least) / step, tail) for share, value, _ in pairs]
        )
        low = least - step * _median(-ends[:, 0])
        high = least + step * (_median(ends[:, 1]) + 1) - 1
    scatter = (1.5 * _median(np.abs(means - mean))) ** 2
    share = min(scatter / (2 * variance), 1.0)
    return _Range(low, high + rest, min(least, low), max(most, high) + rest, mean, spread, share)


def _range_of_states(values: Ints) -> _Range:
    """From a sample of values, for an axis that has no histogram."""
    low, high = np.quantile(values, [0.1, 0.9], method="nearest")
    return _Range(low, high, low, high, values.mean(), values.std())


def _quantiles(shares: Floats, cells: Floats, tail: float) -> Ints:
    within = cells.clip(0, _CELLS - 1).astype(np.intp)
    return np.bincount(within, shares).cumsum().searchsorted([tail, 1 - tail])


def _median(values: Iterable[Any]) -> float:
    """The upper median, which unlike the mean of the middle two is one of the values."""
    ordered = sorted(values)
    return float(ordered[len(ordered) // 2])


def frozen_sums(model: Model, jumps: Ints, firings: Floats) -> Ints:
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


def is_falling(model: Model, states: Ints, coefficients: Ints | Floats) -> bool:
    """Whether a sum falls far more often than it rises. A test run there only seems to rest."""
    jumps, rates = model.channels(states)
    flows, least = rates.sum(axis=0) * (jumps @ coefficients), (states @ coefficients).min()
    return bool(
        least > 3 and -flows[flows < 0].sum() > (1 + 4 / least**0.5) * flows[flows > 0].sum()
    )


def sum_text(model: Model, direction: Floats) -> str:
    """A sum in words, such as `A + 2 B`."""
    rounded = np.round(direction, 1)
    largest = np.sort(np.argsort(-np.abs(rounded), kind="stable")[:MOST_NAMES])
    text = "".join(
        f" {'-' if rounded[at] < 0 else '+'} "
        + (f"{abs(rounded[at]):g} " if abs(rounded[at]) != 1 else "")
        + model.variables[at]
        for at in largest
        if rounded[at]
    )
    more = " + ..." if np.count_nonzero(rounded) > MOST_NAMES else ""
    return text.removeprefix(" +").strip() + more

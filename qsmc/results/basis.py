"""Smooth functions of a model's counts, and what its generator makes of them in given states.

They are products of polynomials in a few coordinates, scaled to the states of a run, and 0 on the
absorbing states. They come in levels, each of which adds a degree to those before it.
"""

import math
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from qsmc.arrays import Floats, Ints
from qsmc.compiling import kernel
from qsmc.models.base import Model

_MOST_LEVELS = 14
_CHUNK = 128


class _Products(NamedTuple):
    """Function k is function `parents[k]` times the polynomial `factors[k]`. The first is 1."""

    recurrences: Floats
    """`[coordinate, degree]`: the two coefficients that give its next polynomial."""
    parents: Ints
    factors: Ints
    """A coordinate's number times the degrees that each has, plus a degree."""


@kernel
def _add_products(products: _Products, points: Floats, scales: Floats, sums: Floats) -> None:
    """Add `scales[row]` times each function at `points[:, row]` to `sums[function, row]`."""
    recurrences, parents, factors = products
    count, degrees = recurrences.shape[:2]
    table, values = np.empty((count * degrees, _CHUNK)), np.empty((len(parents), _CHUNK))
    for first in range(0, len(scales), _CHUNK):
        rows = min(_CHUNK, len(scales) - first)
        for axis in range(count):
            y = points[axis, first : first + rows]
            for row in range(rows):
                table[axis * degrees, row] = 1.0
            for degree in range(degrees - 1):
                at, (centre, norm) = axis * degrees + degree, recurrences[axis, degree]
                if not norm:
                    break
                lower = 1 / recurrences[axis, degree - 1, 1] if degree else 0.0
                new, last, before = table[at + 1], table[at], table[at - min(degree, 1)]
                for row in range(rows):
                    new[row] = ((y[row] - centre) * last[row] - lower * before[row]) * norm
        for row in range(rows):
            values[0, row] = scales[first + row]
        for function in range(1, len(parents)):
            last, factor = values[parents[function]], table[factors[function]]
            new, out = values[function], sums[function - 1, first : first + rows]
            for row in range(rows):
                new[row] = last[row] * factor[row]
            for row in range(rows):
                out[row] += new[row]


class Basis:
    """About `most` functions that suit `states[row, variable]`, whose `weights` add up to 1.

    Attributes
    ----------
    ends
        How many functions there are up to each level.
    """

    def __init__(self, model: Model, states: Ints, weights: Floats, most: int) -> None:
        self._model = model
        self._among = among = _independent(states, weights, list(model.influential))
        means = weights @ states[:, among]
        self._shifts = np.append(2 + 0.3 * means, 1)[:, None]
        self._centre, self._mixing = np.zeros_like(self._shifts), np.eye(len(among) + 1)
        points = self._points(states)
        self._centre = (points @ weights)[:, None]
        points -= self._centre
        is_mixed = math.comb(len(among) + 2, 2) <= most
        if is_mixed:
            covariance = (points[:-1] * weights) @ points[:-1].T
            covariance *= 1 + 1e-9 * np.eye(len(among))
            self._mixing[:-1, :-1] = np.linalg.inv(np.linalg.cholesky(covariance))
        recurrences = _recurrences(self._mixing @ points, weights, _MOST_LEVELS + 1)
        degrees = np.count_nonzero(recurrences[:, :, 1], axis=1)
        # A polynomial that could pass through most values might hide its error in an unseen one.
        degrees[-1] = min(degrees[-1], len(np.unique(points[-1])) * 2 // 5)

        # A function is named by its coordinates, each as often as its degree.
        names: dict[tuple[int, ...], int] = {(): 0}
        self.ends: list[int] = []
        for level in range(1, _MOST_LEVELS + 1):
            is_mixed &= math.comb(len(among) + level, level) <= most
            new = [(axis,) * level for axis in range(len(among))]
            if is_mixed:
                new = list(combinations_with_replacement(range(len(among)), level))
            elif len(names) + len(new) > most:
                new = []
            for name in [*new, (len(among),) * level]:
                if all(name.count(axis) <= degrees[axis] for axis in name):
                    names[name] = len(names)
            self.ends.append(len(names) - 1)
        self.ends = sorted(set(self.ends) - {0})
        parents = [names[name[: name.index(name[-1])]] if name else 0 for name in names]
        for axis in range(len(recurrences)):  # no function needs its higher polynomials
            recurrences[axis, max(name.count(axis) for name in names) :] = 0
        width = recurrences.shape[1]
        factors = [name[-1] * width + name.count(name[-1]) if name else 0 for name in names]
        self._products = _Products(recurrences, np.array(parents), np.array(factors))

    def values(self, states: Ints) -> Floats:
        """`[function, row]`, in living states."""
        values = np.zeros((len(self._products.parents) - 1, len(states)))
        _add_products(self._products, self._points(states), np.ones(len(states)), values)
        return values

    def generated(
        self, states: Ints, values: Floats, jumps: Ints, rates: Floats
    ) -> tuple[Floats, Floats]:
        """The generator with `rates[row, channel]` applied to each function, and the rate into
        absorption. `values` are those of the same states."""
        sums, absorbing = values * -rates.sum(axis=1), np.zeros(len(states))
        for jump, rate in zip(jumps, rates.T, strict=True):
            if rate.any():
                targets = states + np.outer(rate != 0, jump)
                ends = self._model.is_absorbing(targets)
                targets[ends] = states[ends]
                _add_products(self._products, self._points(targets), rate * ~ends, sums)
                absorbing += rate * ends
        return sums, absorbing

    def _points(self, states: Ints) -> Floats:
        """`[coordinate, row]`: logarithms of the counts, uncorrelated, and of the population."""
        counts = np.empty((len(self._shifts), len(states)))
        counts[:-1], counts[-1] = states.T[self._among], self._model.population(states)
        return self._mixing @ (np.log(counts + self._shifts) - self._centre)


def _independent(states: Ints, weights: Floats, among: list[int]) -> list[int]:
    """Those of the variables that vary and are no sum of smaller ones."""
    among = sorted(among, key=(weights @ states).__getitem__)
    centred = states[:, among] - weights @ states[:, among]
    covariance = (centred.T * weights) @ centred
    variances, kept = np.diag(covariance).copy(), []
    for at, variable in enumerate(among):
        if covariance[at, at] > 1e-9 * variances[at] + 1e-12:
            covariance -= np.outer(covariance[at], covariance[at] / covariance[at, at])
            kept.append(variable)
    return kept


def _recurrences(points: Floats, weights: Floats, degrees: int) -> Floats:
    """Stieltjes's procedure: each coordinate's orthonormal polynomials under the weights.

    The next is `((y - centre) * last - before / last norm) * norm`. A norm of 0 ends them.
    """
    recurrences = np.zeros((len(points), degrees, 2))
    for y, own in zip(points, recurrences, strict=True):
        last, before, least = np.ones(len(y)), 0.0, 1e-5 * np.sqrt(weights @ (y * y)) + 1e-14
        for degree in range(degrees - 1):
            centre = weights @ (y * last * last)
            new = (y - centre) * last - before
            if not (size := np.sqrt(weights @ (new * new))) > least:
                break
            own[degree], before, last = (centre, 1 / size), size * last, new / size
    return recurrences

"""The form of a replica's arrays. Kernels check no index, so each is checked when it is read."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qsmc.arrays import Arrays, Floats, Ints, Words
from qsmc.errors import Damaged
from qsmc.tallies.histograms import Bins

LARGEST = 2**62


@dataclass(frozen=True)
class Tally:
    """The form of one named array. In the shape, None allows any length."""

    dtype: Any
    shape: tuple[int | None, ...] = (1,)
    least: int = 0
    """The least value, but for the sums of averaged functions, which may have any sign."""
    most: int = LARGEST

    def blank(self) -> NDArray[Any]:
        """The array before anything is tallied."""
        return np.full([length or 0 for length in self.shape], self.least, self.dtype)


Schema = dict[str, Tally]
"""All of a sampler's tallies but its histograms, whose names and axes the model gives."""


def blank(schema: Schema) -> Arrays:
    return {name: tally.blank() for name, tally in schema.items()}


class Stored:
    """A replica's arrays, or those under one prefix. Every method returns copies."""

    def __init__(self, arrays: Arrays, prefix: str = "") -> None:
        self._arrays, self._prefix = arrays, prefix

    def __contains__(self, key: str) -> bool:
        return self._prefix + key in self._arrays

    def under(self, name: str) -> "Stored":
        return Stored(self._arrays, f"{self._prefix}{name}/")

    def keys(self) -> list[str]:
        return [k.removeprefix(self._prefix) for k in self._arrays if k.startswith(self._prefix)]

    def require(self, sound: Any, key: str) -> None:
        """Raise unless all of `sound` holds of the array `key`."""
        if not np.all(sound):
            raise Damaged(
                f"a stored replica is damaged: its array {self._prefix}{key} is not valid"
            )

    def read(self, schema: Schema) -> Arrays:
        return {name: self._tally(name, tally) for name, tally in schema.items()}

    def _tally(self, key: str, tally: Tally) -> NDArray[Any]:
        if not (names := np.dtype(tally.dtype).names):
            return self.array(key, tally.dtype, tally.shape, tally.least, tally.most)
        records = self._shaped(key, tally.dtype, tally.shape)
        for name in names:
            self.require(np.isfinite(records[name]), key)
            self.require(name == "terms" or records[name] >= tally.least, key)
        return records

    def array(
        self, key: str, dtype: Any, shape: tuple[int | None, ...], least: float, most: float
    ) -> NDArray[Any]:
        """An array with values from `least` to `most`. None in the shape allows any length."""
        array = self._shaped(key, dtype, shape)
        self.require(not array.size or least <= array.min() <= array.max() <= most, key)
        return array

    def records(self, key: str, dtype: Any, *shape: int) -> NDArray[Any]:
        """An array whose values the caller checks."""
        return self._shaped(key, dtype, shape)

    def _shaped(self, key: str, dtype: Any, shape: tuple[int | None, ...]) -> NDArray[Any]:
        self.require(key in self, key)
        array = self._arrays[self._prefix + key]
        self.require(array.dtype == dtype and array.ndim == len(shape), key)
        lengths = zip(shape, array.shape, strict=True)
        self.require([wanted in (None, length) for wanted, length in lengths], key)
        return np.array(array, order="C")

    def ints(self, key: str, *shape: int | None, least: int = 0, most: int = LARGEST) -> Ints:
        return self.array(key, np.int64, shape, least, most)

    def integer(self, key: str, least: int = 0, most: int = LARGEST) -> int:
        return int(self.ints(key, 1, least=least, most=most)[0])

    def floats(self, key: str, *shape: int | None, signed: bool = False) -> Floats:
        largest = float(np.finfo(float).max)
        return self.array(key, np.float64, shape, -largest if signed else 0, largest)

    def words(self, key: str, length: int = 4) -> Words:
        """Random generators, in which any bits are valid."""
        return self.array(key, np.uint64, (length,), 0, 2**64 - 1)

    def bins(self, name: str, columns: int) -> Bins:
        """A histogram that `bins.packed` stored."""
        points, width = self.ints(f"{name}/points", None, columns), self.integer(f"{name}/width", 1)
        self.require(width.bit_count() == 1, f"{name}/width")
        return Bins(points, self.floats(f"{name}/weights", len(points)), width)

    def histograms(self, axes: Mapping[str, tuple[str, ...]], labels: int = 0) -> dict[str, Bins]:
        """Whichever there are of the histograms with these axes, after `labels` more columns."""
        return {
            name: self.bins(name, labels + len(axes[name]))
            for name in sorted(axes)
            if f"{name}/points" in self
        }


def under(name: str, arrays: Arrays) -> Arrays:
    """The arrays with the prefix that `Stored.under(name)` takes off."""
    return {f"{name}/{key}": array for key, array in arrays.items()}

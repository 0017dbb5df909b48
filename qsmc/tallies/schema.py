"""Taking arrays out of a stored state. Kernels check no index, so each array is checked here."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qsmc.arrays import Arrays, Floats, Ints, Words
from qsmc.errors import Damaged
from qsmc.tallies.histograms import Bins

LARGEST = 2**62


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

    def array(
        self, key: str, dtype: Any, shape: tuple[int | None, ...], least: float, most: float
    ) -> NDArray[Any]:
        """An array with values from `least` to `most`. None in the shape allows any length."""
        self.require(key in self, key)
        array = self._arrays[self._prefix + key]
        self.require(array.dtype == dtype and array.ndim == len(shape), key)
        self.require(
            [want in (None, has) for want, has in zip(shape, array.shape, strict=True)], key
        )
        self.require(not array.size or least <= array.min() <= array.max() <= most, key)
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

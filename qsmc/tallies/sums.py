"""Sums with names, which are added, indexed and stored together."""

from collections.abc import Callable, Iterable, Iterator
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qsmc.arrays import Floats
from qsmc.models.base import Model


class Sums:
    """Named arrays that share their leading axes, such as `[replica, block]`.

    Each is an attribute, and may have further axes of its own. Indices and axes that are given here
    refer to the shared ones, so they count from the front.
    """

    def __init__(self, **arrays: Any) -> None:
        vars(self).update(arrays)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"there is no sum called {name}")

    @staticmethod
    def of(records: NDArray[Any]) -> "Sums":
        """A view of stored sums. Writing to it changes `records`."""
        return Sums(**{name: records[name] for name in records.dtype.names or ()})

    def records(self, dtype: np.dtype[Any]) -> NDArray[Any]:
        """The sums as one array with a field for each, in which they are stored."""
        first = (dtype.names or ())[0]
        records = np.empty(np.shape(vars(self)[first]), dtype)
        for name, array in vars(self).items():
            records[name] = array
        return records

    @staticmethod
    def stack(parts: Iterable["Sums"]) -> "Sums":
        """Along a new first axis."""
        return _combined(lambda *arrays: np.array(arrays), *parts)

    @staticmethod
    def concatenate(parts: Iterable["Sums"], axis: int = 0) -> "Sums":
        return _combined(lambda *arrays: np.concatenate(arrays, axis), *parts)

    def map(self, function: Callable[[Floats], Floats]) -> "Sums":
        return _combined(function, self)

    def sum(self, axis: int | tuple[int, ...]) -> "Sums":
        return self.map(lambda array: array.sum(axis))

    def __getitem__(self, index: Any) -> "Sums":
        return self.map(lambda array: np.asarray(array)[index])

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def __iter__(self) -> Iterator["Sums"]:
        return (self[row] for row in range(len(self)))

    def __add__(self, other: "Sums") -> "Sums":
        return _combined(np.add, self, other)

    def __sub__(self, other: "Sums") -> "Sums":
        return _combined(np.subtract, self, other)

    def __repr__(self) -> str:
        return f"Sums({vars(self)})"


def _combined(function: Callable[..., Floats], *parts: Sums) -> Sums:
    names = vars(parts[0])
    return Sums(**{name: function(*(vars(part)[name] for part in parts)) for name in names})


@cache
def sums_type(*names: str, terms: int | None = None) -> np.dtype[Any]:
    """How sums are stored. `terms` adds the sum of each of a model's `averaged` functions."""
    scalars: list[Any] = [(name, np.float64) for name in names]
    return np.dtype(scalars if terms is None else [*scalars, ("terms", np.float64, (terms,))])


def block_type(model: Model) -> np.dtype[Any]:
    """The sums over a stretch of a walk.

    They are the time spent, the absorptions counted, the time integral of the rate into the
    absorbing set, and the time integrals of the averaged functions.
    """
    return sums_type("time", "absorptions", "flux", terms=len(model.averaged))

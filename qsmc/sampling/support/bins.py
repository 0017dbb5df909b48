"""Sparse histograms as values: joined, and turned into plain arrays and back."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qsmc.arrays import Arrays, Floats, Ints


class Bins(NamedTuple):
    """A sparse histogram: `weights[row]` lies in the cell that holds `points[row]`."""

    points: Ints
    weights: Floats
    width: int = 1
    """A power of two. The cells start at its multiples."""


def joined(parts: Sequence[Bins]) -> Bins:
    """All the parts' rows, at the widest of their widths. Points may repeat and lie inside bins."""
    return Bins(
        np.concatenate([part.points for part in parts]),
        np.concatenate([part.weights for part in parts]),
        max(part.width for part in parts),
    )


def labelled(label: int, bins: Bins) -> Bins:
    """`bins` with a first column that holds `label`."""
    points = np.empty((len(bins.points), 1 + bins.points.shape[1]), dtype=np.int64)
    points[:, 0], points[:, 1:] = label, bins.points
    return Bins(points, bins.weights, bins.width)


def with_labels(bins: Bins, first: int, end: int) -> Bins:
    """The rows of labelled `bins` whose label is from `first` up to `end`, without the labels."""
    (rows,) = ((bins.points[:, 0] >= first) & (bins.points[:, 0] < end)).nonzero()
    return Bins(bins.points.take(rows, axis=0)[:, 1:], bins.weights.take(rows), bins.width)


def packed(prefix: str, histograms: dict[str, Bins]) -> Arrays:
    """Named histograms as plain arrays, under keys that start with `prefix/`."""
    arrays: Arrays = {}
    for name, bins in histograms.items():
        arrays[f"{prefix}/{name}/points"] = bins.points
        arrays[f"{prefix}/{name}/weights"] = bins.weights
        arrays[f"{prefix}/{name}/width"] = np.array([bins.width])
    return arrays


def unpacked(prefix: str, arrays: Arrays) -> dict[str, Bins]:
    """The histograms that `packed` put under `prefix`, by name."""
    stems = sorted(
        key.removesuffix("/points")
        for key in arrays
        if key.startswith(f"{prefix}/") and key.endswith("/points")
    )
    return {
        stem.removeprefix(f"{prefix}/"): Bins(
            arrays[f"{stem}/points"], arrays[f"{stem}/weights"], int(arrays[f"{stem}/width"][0])
        )
        for stem in stems
    }

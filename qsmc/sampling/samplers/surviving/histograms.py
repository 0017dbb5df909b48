"""The histograms of surviving samples, each with a first column for the batch and the stretch."""

from collections.abc import Mapping

import numpy as np

from qsmc.arrays import Ints
from qsmc.models.base import Model
from qsmc.row_index import room_for
from qsmc.sampling.support.bins import Bins
from qsmc.sampling.support.histogram import SparseHistogram, histogram_axes, projections
from qsmc.sampling.support.stored import Stored

_CELLS = {"population": 2**16, "joint": 2**15, "marginal": 2**15}
"""The most cells for a batch, over all its stretches."""
_ALONE = 2**17
"""The same for a population that is the only histogram."""
_BULK_WORDS = 2**20


class Histograms:
    """Counts of observations. They are added many at a time, which changes nothing but the cost."""

    def __init__(self, model: Model, batches: int, stretches: int, state: Stored) -> None:
        self._model, axes = model, histogram_axes(model)
        cells = _CELLS if len(model.variables) > 1 else {"population": _ALONE}
        axes = {name: axes[name] for name in axes if name not in model.occupancies}
        self._limits = {name: room_for(batches * cells[name.split("_")[0]] - 1) for name in axes}
        self._histograms = {
            name: SparseHistogram(bins.points.shape[1], 1, self._limits[name], bins)
            for name, bins in labelled(state, axes, batches * stretches).items()
        }
        self._waiting: list[tuple[Ints, Ints, Ints]] = []
        self._words = 0

    def add(self, labels: Ints, states: Ints, populations: Ints) -> None:
        self._waiting.append((labels, states, populations))
        self._words += states.size + 2 * len(labels)
        if self._words >= _BULK_WORDS or len(states) >= 2**12:
            self._flush()

    def bins(self) -> dict[str, Bins]:
        self._flush()
        return {name: histogram.bins() for name, histogram in self._histograms.items()}

    def _flush(self) -> None:
        if not self._waiting:
            return
        labels, states, populations = map(np.concatenate, zip(*self._waiting, strict=True))
        self._waiting, self._words, ones = [], 0, np.ones(len(labels))
        for name, points in projections(self._model, states, populations).items():
            if name not in self._histograms:
                self._histograms[name] = SparseHistogram(1 + points.shape[1], 1, self._limits[name])
            self._histograms[name].add(np.concatenate([labels[:, None], points], axis=1), ones)


def labelled(state: Stored, axes: Mapping[str, tuple[str, ...]], labels: int) -> dict[str, Bins]:
    """The stored histograms whose first column is one of so many labels."""
    histograms = state.histograms(axes, labels=1)
    for name, bins in histograms.items():
        state.require(bins.points[:, 0] < labels, f"{name}/points")
    return histograms

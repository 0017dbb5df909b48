"""A growing set of a model's states, with the transitions out of each."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

import exact
from qsmc.arrays import Floats, Ints
from qsmc.models.reactions import ReactionModel
from qsmc.solving.state_table import (
    ABSORBED,
    ALIVE,
    WRONG,
    empty,
    enlarged,
    enter,
    grow_breadth_first,
    kinetics_of,
)


class Region:
    """States are added on the frontier, those with the greatest depth first."""

    def __init__(self, model: ReactionModel) -> None:
        self.model = model
        self.count = 0
        self._kinetics = kinetics_of(model)
        self.table = empty(self._kinetics)

    @property
    def kinds(self) -> Any:
        """ALIVE, ABSORBED, WRONG or FRONTIER for each row."""
        return self.table.kinds[: self.count]

    @property
    def size(self) -> int:
        """The number of living states that it holds."""
        return int(np.count_nonzero(self.kinds == ALIVE))

    def rows(self, states: Ints) -> Ints:
        """The rows of these states, which join the frontier if they are new."""
        self._reserve(len(states))
        rows = np.empty(len(states), np.int64)
        self.count = enter(self._kinetics, self.table, self.count, np.array(states), rows)
        return rows

    def grow(
        self, rows: Ints, depths: Floats | float, most: int, max_escape: float = np.inf
    ) -> float:
        """Add up to `most` states within `depths` steps of `rows`; return the depth left over.

        The growth does not pass through states that are left faster than `max_escape`.
        """
        depths = np.broadcast_to(np.asarray(depths, float), len(rows))
        order = np.argsort(-depths, kind="stable")
        self.table.depths.fill(0)
        first_new = self.count
        progress = np.array([self.count, 0, 0, 0, most])
        left = np.inf
        while left == np.inf:
            self._reserve(len(self.model.jumps))
            left = grow_breadth_first(
                self._kinetics, self.table, rows[order], depths[order], max_escape, progress
            )
            self.count = int(progress[0])
        for row in first_new + np.flatnonzero(self.kinds[first_new:] == WRONG)[:1000]:
            state = self.table.states[row]
            if not self.model.rates(state)[0, self.model.jumps.any(axis=1)].any():
                self.model.check_state(state)  # however rare, a stuck state outlives all others
        return left

    def chain(self) -> tuple[exact.Chain, Ints]:
        """The chain, whose `loss` is what crosses the frontier, and the row of each state."""
        held = self.kinds <= ABSORBED
        rows = np.flatnonzero(held)
        index = np.cumsum(held, dtype=np.int32) - 1
        rates, targets = self.table.rates[rows], self.table.targets[rows]
        rates[self.kinds[rows] == ABSORBED] = 0
        inside = held[targets]
        loss = np.where(inside, 0, rates).sum(axis=1)
        rates[~inside] = 0
        first = np.arange(len(rows) + 1) * rates.shape[1]
        matrix = sparse.csr_array(
            (rates.ravel(), np.maximum(index[targets].ravel(), 0), first), shape=(len(rows),) * 2
        )
        return replace(exact.from_generator(matrix), loss=loss), rows

    def crossing(self, rows: Ints, log_weights: Floats) -> tuple[Ints, Floats]:
        """The rows just outside, and the log of the greatest flow into each from weighted rows."""
        rates, targets = self.table.rates[rows], self.table.targets[rows]
        source, reaction = np.nonzero((rates > 0) & (self.kinds[targets] > ABSORBED))
        outside, cells = np.unique(targets[source, reaction], return_inverse=True)
        flows = np.full(len(outside), -np.inf)
        np.maximum.at(flows, cells, log_weights[source] + np.log(rates[source, reaction]))
        return outside.astype(np.int64), flows

    def _reserve(self, more: int) -> None:
        if self.count + more > len(self.table.kinds):
            self.table = enlarged(self.table, self.count, self.count + more)

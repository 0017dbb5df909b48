"""Filling a kernel's lanes with the walkers of several replicas."""

from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple, Protocol

import numpy as np

from qsmc.arrays import Floats
from qsmc.errors import InputError
from qsmc.sampling.engines.direct import walk_kernel
from qsmc.sampling.engines.direct.lanes import SUMS, WRONG, Kernel
from qsmc.sampling.engines.direct.walk_kernel import DUE, USED
from qsmc.sampling.engines.interface import Walker


class Team(Protocol):
    """The walkers of one replica."""

    kernel: Kernel
    has_list: bool

    def enter(self, table: Floats, count: int, memories: list[int], observers: list[int]) -> None:
        """Put so many walkers into the next free lanes, and add to the kernel's two tables."""

    def leave(self, lanes: Floats, rounds: int, used: Iterator[int]) -> int:
        """Take back the walkers after so many rounds, and return the events made."""


class Offer(NamedTuple):
    """A replica, how many of its walkers go, and the most rounds that they may make."""

    team: Team
    walkers: int
    rounds: int


def walk_together(walkers: Sequence[Walker], events: Sequence[int]) -> list[int]:
    """Make up to so many events in each of a point's replicas, and return how many were made."""
    made: dict[int, int] = {}
    batches: list[dict[int, Offer]] = []
    free = 0
    for index, (walker, most) in enumerate(zip(walkers, events, strict=True)):
        if not hasattr(walker, "offer"):  # another engine has taken it over
            made[index] = walker.walk(most)
            continue
        offer = walker.offer(most)
        if offer.walkers > free:
            batches.append({})
            free = offer.team.kernel.lanes.counts.shape[1]
        batches[-1][index], free = offer, free - offer.walkers
    for batch in batches:
        made.update(zip(batch, walk_side_by_side(list(batch.values())), strict=True))
    return [made[index] for index in range(len(walkers))]


def walk_side_by_side(offers: Sequence[Offer]) -> list[int]:
    """One call of the kernel, for walkers that fit its lanes. Returns each replica's events."""
    teams, counts, mosts = zip(*offers, strict=True)
    kernel, ends = teams[0].kernel, list(accumulate(counts, initial=0))
    lanes, table, busy = kernel.lanes, kernel.lanes.table, ends[-1]
    memories: list[int] = []
    observers: list[int] = []
    for team, count in zip(teams, counts, strict=True):
        team.enter(table, count, memories, observers)
    table[:, busy:] = table[:, :1]  # idle lanes must not hold what is slow to compute with

    tables = np.reshape(memories, (busy, -1)), np.reshape(observers, (-1, DUE + 1))
    rounds = min(kernel.steps_per_call, *mosts)
    rounds = walk_kernel.walk(kernel.code, lanes, *tables, rounds, teams[0].has_list or None)
    if wrong := int(lanes.stops[WRONG]):
        kernel.explain(lanes.before[:, (wrong & -wrong).bit_length() - 1])
    if not np.isfinite(lanes.reals[SUMS:, :busy]).all():
        raise InputError("an observable or a holding time is too large for a double")
    kernel.check_growth(lanes.counts[:, :busy].T)
    used = iter(tables[1][:, USED].tolist())
    spans = zip(teams, pairwise(ends), strict=True)
    return [team.leave(table[:, first:end], rounds, used) for team, (first, end) in spans]

"""A bounded list of whole configurations, as the memory of a reinsertion walker.

Snapshots are taken at random moments, at a steady rate per unit time, so the list follows the
time-weighted law. A kernel uses it like this, with `countdown = pool.pace[COUNTDOWN]` held in a
local variable and written back on the way out::

    countdown -= mean_holding_time          # for each visit, before the jump
    while countdown < 0:
        row, countdown, generator = claim(pool, countdown, generator)
        pool.rows[row] = ...                # the configuration being left
    ...
    row, generator = recall(pool, generator)    # on absorption

Under the scheme `oliveira-dickman` the list's length and the rate are the user's. Under `history`
`end_block` sets the rate, and thins the list so that old snapshots fade as they should.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from qsmc.arrays import Arrays, Floats, Ints, Words
from qsmc.compiling import inline, kernel
from qsmc.errors import InputError
from qsmc.row_index import padded
from qsmc.sampling.engine import ABSORPTIONS, TIME
from qsmc.sampling.random import Generator, below, exponential, load, store

COUNTDOWN, INTERVAL, _ONCE_FULL, COST, _TIME, _EVENTS, _ABSORPTIONS = range(7)

_MOST_ROWS = 2**17
_MOST_WORDS = 2**22
_MOST_WORDS_ON_REQUEST = 2**28
_ENOUGH_ROWS = 2048
_SNAPSHOTS_PER_ABSORPTION = 2


class Pool(NamedTuple):
    """The list. Only the first `filled[0]` rows are in use."""

    rows: Words
    filled: Ints
    pace: Floats
    """Time to the next snapshot; mean time between snapshots; the user's value for that, or 0;
    fewest events between snapshots; then the time, events and absorptions that the list spans."""


def capacity(plan: Mapping[str, Any], words: int) -> int:
    """How many configurations of `words` 64-bit words the list holds."""
    if plan["scheme"] == "history":
        return max(16, min(_MOST_ROWS, _MOST_WORDS // words))
    if plan["list_size"] * words > _MOST_WORDS_ON_REQUEST:
        raise InputError(
            f"a list of {plan['list_size']} configurations needs more than 2 GiB a replica;"
            f" lower list_size to {_MOST_WORDS_ON_REQUEST // words} or less"
        )
    return int(plan["list_size"])


def new_pool(plan: Mapping[str, Any], first: Words, event_rate: float, cost: float) -> Pool:
    """A list that starts with the configurations `first[row, word]`, or with one `first[word]`.

    `event_rate` is a first guess at the events per unit time. `cost` is the fewest events between
    snapshots that keeps copying cheap beside jumping: a few, or more for a large configuration.
    """
    first = np.atleast_2d(first)
    room = capacity(plan, first.shape[1])
    first = first[:room]
    rows = padded(first, room)
    pace = np.zeros(7)
    if plan["scheme"] == "history":
        pace[COST], pace[INTERVAL] = cost, cost / event_rate
    else:
        pace[_ONCE_FULL] = 1 / plan["refresh_rate"]
        pace[INTERVAL] = min(1.0, pace[_ONCE_FULL])  # it fills at least once per unit time
    pace[COUNTDOWN] = pace[INTERVAL]
    return Pool(rows, np.array([len(first)]), pace)


@inline
def claim(pool: Pool, countdown: float, generator: Generator) -> tuple[np.uint64, float, Generator]:
    """The row for a snapshot that is due, and the new countdown."""
    if pool.filled[0] < len(pool.rows):
        row = np.uint64(pool.filled[0])
        pool.filled[0] += 1
    else:
        row, generator = below(len(pool.rows), generator)
        if pool.pace[_ONCE_FULL]:
            pool.pace[INTERVAL] = pool.pace[_ONCE_FULL]
    wait, generator = exponential(generator)
    # One visit can outlast the whole list. After 20 rounds of overwriting, more changes nothing.
    overdue = max(countdown, -20.0 * len(pool.rows) * pool.pace[INTERVAL])
    return row, overdue + wait * pool.pace[INTERVAL], generator


@inline
def recall(pool: Pool, generator: Generator) -> tuple[np.uint64, Generator]:
    """The row to restart from."""
    return below(pool.filled[0], generator)


@kernel
def _thin(rows: Words, filled: int, survivors: int, words: Words) -> None:
    generator = load(words)
    for last in range(filled - 1, survivors - 1, -1):
        dropped, generator = below(last + 1, generator)
        for word in range(rows.shape[1]):
            rows[dropped, word] = rows[last, word]
    store(words, generator)


def end_block(pool: Pool, keep: float, sums: Floats, events: int, generator: Words) -> None:
    """Fade the list by `keep` after a block with these sums and events, and set the next rate."""
    pace = pool.pace
    if pace[_ONCE_FULL]:
        return
    pace[_TIME:] = keep * (pace[_TIME:] + np.array([sums[TIME], events, sums[ABSORPTIONS]]))
    wanted = max(_SNAPSHOTS_PER_ABSORPTION * pace[_ABSORPTIONS], min(_ENOUGH_ROWS, len(pool.rows)))
    interval = pace[_TIME] / min(wanted, pace[_EVENTS] / pace[COST])
    # A snapshot stands for one interval of time, so a longer interval leaves room for fewer.
    filled = int(pool.filled[0])
    survivors = int(np.ceil(filled * keep * min(1.0, pace[INTERVAL] / interval)))
    _thin(pool.rows, filled, survivors, generator)
    pool.filled[0] = survivors
    pace[COUNTDOWN] *= interval / pace[INTERVAL]
    pace[INTERVAL] = interval


def pool_state(pool: Pool) -> Arrays:
    """A copy of the list, for `restore_pool`."""
    return {"pool/rows": pool.rows[: pool.filled[0]].copy(), "pool/pace": pool.pace.copy()}


def restore_pool(plan: Mapping[str, Any], state: Arrays) -> Pool:
    """The list that `pool_state` saved."""
    rows = state["pool/rows"]
    room = capacity(plan, rows.shape[1])
    return Pool(padded(rows, room), np.array([len(rows)]), state["pool/pace"].copy())

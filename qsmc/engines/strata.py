"""The strata of stratified reinsertion, which the kernels of all kinds of model share.

Each coordinate has milestones, and a walker's *place* is the milestone that it reached last on
each. It belongs to the stratum of that place until it reaches a neighbouring milestone. So strata
overlap, and to cross a milestone again costs nothing. Strata are made as walkers find them.

Each stratum has one walker, and they take turns. An *edge* holds the flux from one stratum into
another, and a pool of the states in which that flux arrives. A stratum's edge to itself holds its
memory. A walker that leaves, or is absorbed, begins again from one of the pools of its own stratum.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from qsmc.arrays import Arrays, Floats, Ints, Words
from qsmc.compiling import bare_kernel, inline
from qsmc.engines.random import Generator, below, exponential, load, store, uniform
from qsmc.row_index import EMPTY, Slots, indexed, locate, padded, room_for
from qsmc.tallies.schema import Stored

STRATA, EDGES, TURN, LEFT, SWEEPS, LOGGED = range(6)
"""`Strata.counts`: the strata and the edges so far; the stratum whose turn it is, and the events
left of that turn; the times that all have had their turn; and the rows of the log."""

STRATUM = np.dtype(
    [(name, np.int64) for name in ("own", "first", "quota", "has_walker")]
    + [(name, np.float64) for name in ("log_weight", "watched")]
)
"""Its edge to itself, and the one by which it was found; the events of a turn; whether its walker
has a state; the logarithm of its weight; and the share of its visits that go to the log."""
EDGE = np.dtype(
    [("target", np.int64)] + [(name, np.float64) for name in ("offered", "due", "share")]
)
"""`offered` is the faded weight of all that its pool was offered, and at the weight `due` the pool
next takes a state. `share` is its part of the restarts in the target."""
SUMS = ("time", "absorptions", "flux", "visits", "passages", "wrong")
"""What a stratum tallies beside the averaged functions. A passage ends in a restart, and `wrong`
counts the visits to states in which the model is."""
TIME, ABSORPTIONS, FLUX, VISITS, PASSAGES, WRONG, TERMS = range(len(SUMS) + 1)

_OPEN = 2**62
_LOG_ROWS, _LOG_WORDS = 2**13, 2**17


class Strata(NamedTuple):
    milestones: Ints
    """`[coordinate, index]`, between two that are out of reach."""
    first_quota: int
    counts: Ints
    words: Words
    place: Ints
    """Room for the key of an edge."""
    bounds: Ints
    """`[coordinate, side]`: the milestones next to the stratum whose turn it is."""
    log: Floats
    """Rows of a stratum, the time that the row stands for, and the variables."""

    places: Ints
    """`[stratum, coordinate]`: indices into the milestones."""
    strata: NDArray[Any]
    sums: Floats
    walkers: NDArray[Any]
    place_index: Slots

    keys: Ints
    """`[edge, column]`: the source, and the target's place."""
    edges: NDArray[Any]
    fluxes: Floats
    pools: NDArray[Any]
    key_index: Slots

    inward: Ints
    """The edges by target. Those of stratum s end at `inward_ends[s + 1]`."""
    inward_ends: Ints


class Stratifier(Protocol):
    """What makes the jumps of the strata's walkers. It holds a configuration as one row."""

    most_edges: int
    """That one event may add."""

    def seeds(self, generator: Words) -> NDArray[Any]:
        """The rows from which the strata are found."""

    def coordinates(self, row: NDArray[Any]) -> Ints: ...

    def are_sound(self, rows: NDArray[Any]) -> bool:
        """Whether a kernel may be given these stored rows."""

    def walk(self, strata: Strata, generator: Words, events: int) -> int:
        """Make up to so many events, and fewer once the strata or the log lack room."""

    def state(self) -> Arrays: ...

    def restore(self, state: Stored) -> None: ...


def new_strata(
    milestones: Sequence[Sequence[int]],
    row: NDArray[Any],
    pool: int,
    quota: int,
    terms: int,
    variables: int,
) -> Strata:
    """None yet. `row` is any configuration, and a pool holds `pool` of them."""
    count = len(milestones)
    table = np.full((count, max(map(len, milestones)) + 2), _OPEN)
    for line, values in zip(table, milestones, strict=True):
        line[: len(values) + 1] = -_OPEN, *values
    nothing = np.zeros(0, dtype=np.int64)
    return Strata(
        milestones=table,
        first_quota=quota,
        counts=np.zeros(LOGGED + 1, np.int64),
        words=np.zeros(4, np.uint64),
        place=np.zeros(1 + count, np.int64),
        bounds=np.zeros((count, 2), np.int64),
        log=np.zeros((min(_LOG_ROWS, _LOG_WORDS // variables + 16), 2 + variables)),
        places=np.zeros((0, count), np.int64),
        strata=np.zeros(0, STRATUM),
        sums=np.zeros((0, TERMS + terms)),
        walkers=np.zeros((0, len(row)), row.dtype),
        place_index=nothing.astype(np.int32),
        keys=np.zeros((0, 1 + count), np.int64),
        edges=np.zeros(0, EDGE),
        fluxes=np.zeros(0),
        pools=np.zeros((0, pool, len(row)), row.dtype),
        key_index=nothing.astype(np.int32),
        inward=nothing,
        inward_ends=nothing,
    )


def with_room(old: Strata, more: int) -> Strata:
    """The strata, indexed, in arrays that have room for so many more edges."""
    count, edges = old.counts[STRATA], old.counts[EDGES]
    rooms = dict.fromkeys(("places", "strata", "sums", "walkers"), room_for(int(count + more)))
    rooms |= dict.fromkeys(("keys", "edges", "fluxes", "pools"), room_for(int(edges + 2 * more)))
    arrays = {name: getattr(old, name) for name in rooms}
    arrays |= {n: padded(x, rooms[n]) for n, x in arrays.items() if len(x) < rooms[n]}
    new = old._replace(**arrays)
    targets = new.edges["target"][:edges]
    return new._replace(
        place_index=indexed(new.places, count),
        key_index=indexed(new.keys, edges),
        inward=np.argsort(targets, kind="stable"),
        inward_ends=np.append(0, np.bincount(targets, minlength=len(new.places)).cumsum()),
    )


@inline
def lacks_room(strata: Strata, more: int) -> bool:
    counts = strata.counts
    is_full = counts[STRATA] + more >= len(strata.places) or counts[LOGGED] == len(strata.log)
    return is_full or counts[EDGES] + 2 * more >= len(strata.keys)


@bare_kernel
def sow(strata: Strata, values: Ints, row: NDArray[Any]) -> None:
    """Make the stratum of a configuration with these coordinates, and let it remember that."""
    for axis in range(len(values)):
        at = 1
        while strata.milestones[axis, at + 1] <= values[axis]:
            at += 1
        strata.place[1 + axis] = at
    stratum = _stratum_at(strata, -1)
    pool = strata.pools[strata.strata[stratum].own]
    for slot in range(len(pool)):
        copy_row(row, pool[slot])


@inline
def copy_row(source: NDArray[Any], target: NDArray[Any]) -> None:
    for column in range(len(target)):
        target[column] = source[column]


@inline
def _new_edge(strata: Strata, slot: int, target: int) -> int:
    edge = strata.counts[EDGES]
    copy_row(strata.place, strata.keys[edge])
    strata.key_index[slot], strata.edges[edge].target, strata.counts[EDGES] = edge, target, edge + 1
    return edge


@bare_kernel
def _stratum_at(strata: Strata, first: int) -> int:
    """The stratum of `place`. If it is new, it was found by the edge `first`, if that is not -1."""
    slot = locate(strata.place_index, strata.places, strata.place[1:])
    if strata.place_index[slot] == EMPTY:
        new = strata.place_index[slot] = strata.place[0] = strata.counts[STRATA]
        strata.counts[STRATA] += 1
        copy_row(strata.place[1:], strata.places[new])
        record = strata.strata[new]
        record.own = _new_edge(strata, locate(strata.key_index, strata.keys, strata.place), new)
        record.first, record.quota = record.own if first < 0 else first, strata.first_quota
        record.log_weight = 0.0 if first < 0 else -math.inf
    return np.int64(strata.place_index[slot])  # type: ignore[return-value]


@inline
def leaves(strata: Strata, values: Ints) -> bool:
    """Whether the walker whose turn it is leaves its stratum on reaching these coordinates."""
    bounds, is_out = strata.bounds, False
    for axis in range(len(values)):
        is_out |= (values[axis] <= bounds[axis, 0]) | (values[axis] >= bounds[axis, 1])
    return is_out


@inline
def edge_to(strata: Strata, stratum: int, values: Ints) -> int:
    """The edge by which a walker leaves a stratum on reaching these coordinates."""
    strata.place[0] = stratum
    for axis in range(len(values)):
        at = strata.places[stratum, axis]
        while values[axis] >= strata.milestones[axis, at + 1]:
            at += 1
        while values[axis] <= strata.milestones[axis, at - 1]:
            at -= 1
        strata.place[1 + axis] = at
    slot = locate(strata.key_index, strata.keys, strata.place)
    if strata.key_index[slot] == EMPTY:
        edge = _new_edge(strata, slot, 0)
        strata.edges[edge].target = _stratum_at(strata, edge)
    return np.int64(strata.key_index[slot])  # type: ignore[return-value]


@inline
def offer(strata: Strata, edge: int, weight: float, row: NDArray[Any]) -> None:
    """Add to an edge's flux. Each state of its pool gives way with the chance weight / offered."""
    record = strata.edges[edge]
    strata.fluxes[edge] += weight
    record.offered += weight
    if record.offered > record.due:
        _take(strata.pools[edge], record, row, strata.words)


@bare_kernel
def _take(pool: NDArray[Any], record: Any, row: NDArray[Any], words: Words) -> None:
    """Replacements are a Poisson process in the logarithm of the weight offered."""
    generator = load(words)
    if record.offered > 1e4 * record.due:
        for slot in range(len(pool)):
            copy_row(row, pool[slot])
        record.due = record.offered
    while record.due <= record.offered:
        slot, generator = below(len(pool), generator)
        copy_row(row, pool[slot])
        gap, generator = exponential(generator)
        record.due = max(record.due, 1e-300) * math.exp(gap / len(pool))
    store(words, generator)


@inline
def restart(strata: Strata, stratum: int, generator: Generator) -> tuple[NDArray[Any], Generator]:
    """The row from which a stratum's walker begins again."""
    left, generator = uniform(generator)
    edge = strata.strata[stratum]["first"]
    for at in range(strata.inward_ends[stratum], strata.inward_ends[stratum + 1]):
        share = strata.edges[strata.inward[at]]["share"]
        if left >= 0 and share > 0:
            edge = strata.inward[at]
        left -= share
    slot, generator = below(strata.pools.shape[1], generator)
    return strata.pools[edge, slot], generator


@inline
def next_turn(strata: Strata) -> int:
    """The stratum whose turn it is. After a sweep the pools fade, to a span that grows slowly.

    A short span is a biased sample, and with a long one, what the coordinates do not show takes
    long to forget its start.
    """
    counts = strata.counts
    if counts[LEFT] <= 0:
        counts[TURN] += 1
        if counts[TURN] >= counts[STRATA]:
            counts[TURN], counts[SWEEPS] = 0, counts[SWEEPS] + 1
            keep = 1 - 1 / (1 + math.sqrt(counts[SWEEPS]))
            for edge in range(counts[EDGES]):
                strata.edges[edge].offered *= keep
                strata.edges[edge].due *= keep
        counts[LEFT] = strata.strata[counts[TURN]].quota
    for axis, at in enumerate(strata.places[counts[TURN]]):
        strata.bounds[axis, 0] = strata.milestones[axis, at - 1]
        strata.bounds[axis, 1] = strata.milestones[axis, at + 1]
    return counts[TURN]


@inline
def visit(
    strata: Strata, stratum: int, time: float, n: float, variables: Ints, generator: Generator
) -> Generator:
    """Tally the time in a state with the population n. The caller adds any further terms."""
    sums, watched = strata.sums[stratum], strata.strata[stratum].watched
    sums[TIME] += time
    sums[VISITS] += 1
    sums[TERMS] += time * n
    sums[TERMS + 1] += time * n * n
    draw, generator = uniform(generator)
    if draw < watched:
        row = strata.log[strata.counts[LOGGED]]
        row[0], row[1] = stratum, time / watched
        copy_row(variables, row[2:])
        strata.counts[LOGGED] += 1
    return generator

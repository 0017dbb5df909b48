"""Reinsertion on a graph: one walker, which restarts from a list of its past configurations."""

import math
from typing import NamedTuple, Self

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from qsmc.arrays import Arrays, Floats, Ints, Words
from qsmc.compiling import bare_kernel, inline
from qsmc.engines import pool as pools
from qsmc.engines.configurations import entry, site_and_state
from qsmc.engines.graphs import machines
from qsmc.engines.graphs.attempts import (
    AVERAGED,
    WORD,
    Packed,
    Readout,
    Status,
    flip,
    new_packed,
    term,
)
from qsmc.engines.graphs.lists import Lists
from qsmc.engines.graphs.machines import VERSION, Machine, System, find_occupied, put_in_kernel
from qsmc.engines.graphs.matching import Matching
from qsmc.engines.interface import Origin, WalkOptions
from qsmc.engines.pool import COST, COUNTDOWN, Pool, restart_row, snapshot_row
from qsmc.engines.random import load, store
from qsmc.engines.tallies import OpenSums, zero_sums
from qsmc.intrinsics import lowest_bit
from qsmc.models.graphs.configuration import ONE, Bytes, Configuration
from qsmc.models.graphs.model import GraphModel
from qsmc.models.graphs.starts import Start
from qsmc.models.graphs.structure import Sites
from qsmc.tallies.histograms import Bins
from qsmc.tallies.schema import Stored
from qsmc.tallies.sums import Sums

# Configurations as the rows of a reinsertion pool, at a cost that follows the population.
#
# A row, read as 32-bit words, holds the number of occupied sites, which are those that are not in
# the background, and then the `entry` of each. Where those do not fit, it holds all sites packed.
# Rows are only as wide as the snapshots need, so a large graph with few occupied sites gets a long
# memory.

_EVENTS_PER_SITE = 2.0
"""The fewest events between snapshots, for each site that a snapshot copies."""

_NARROWEST, _WIDE = 32, 8192


class _Rows(NamedTuple):
    """The pool's rows as a kernel sees them."""

    words: Sites
    found: Sites
    """Room for an entry to each site."""
    present: Packed
    """The configuration, if the machine keeps it in this form, and otherwise an empty one."""
    is_kept: bool


def _row_width(model: GraphModel, occupied: int) -> int:
    """The 64-bit words of a row that holds so many occupied sites."""
    width = _NARROWEST
    while 2 * width <= occupied:
        width *= 4
    return min(width, 1 + -(-model.size * model.bits_per_site // 64))


def _rows_of(model: GraphModel, system: System, words: NDArray[np.uint64]) -> _Rows:
    kept = getattr(system.machine, "packed", None)
    return _Rows(words.view(np.uint32), system.found, kept or new_packed(model), kept is not None)


@inline
def _fits(rows: _Rows, occupied: int) -> bool:
    return occupied < rows.words.shape[1] or rows.words.shape[1] > len(rows.present.words)


@bare_kernel
def _write_row(rows: _Rows, row: uint64, entries: Sites) -> None:
    words = rows.words[row]
    words[0] = len(entries)
    if len(entries) < len(words):
        for at in range(len(entries)):
            words[1 + at] = entries[at]
        return
    for word in range(1, len(words)):
        words[word] = 0
    for at in range(len(entries)):
        flip(Packed(words[1:], rows.present.bits), *site_and_state(entries[at]))


@inline
def _read_row(rows: _Rows, row: uint64) -> int:
    """Find the entries that lead to a row, and return their number.

    They start from an empty graph, unless the row is packed and so is the `present` configuration.
    Then they are the sites that differ, so what an absorbing state leaves behind costs little.
    """
    words, present, found, count = rows.words[row], rows.present, rows.found, 0
    if words[0] < len(words):
        for at in range(words[0]):
            found[at] = words[1 + at]
        return np.int64(words[0])  # type: ignore[return-value]
    mask = (ONE << present.bits) - ONE
    for at in range(len(present.words)):
        differing = uint64(words[1 + at] ^ present.words[at])
        while differing:
            shift = lowest_bit(differing) & ~(present.bits - ONE)
            site = (uint64(at) * WORD + shift) >> lowest_bit(present.bits)
            found[count] = entry(site, uint64(words[1 + at]) >> shift & mask)
            count, differing = count + 1, differing & ~(mask << shift)
    return count


@inline
def _is_read_as_difference(rows: _Rows, row: uint64) -> bool:
    return rows.is_kept and rows.words[row, 0] >= rows.words.shape[1]


def _new_snapshots(model: GraphModel, options: WalkOptions, system: System, origin: Origin) -> Pool:
    """A pool that holds the origin's memory, or else the present configuration."""
    pools.capacity(options, _row_width(model, model.size))  # refuse a list that cannot be held now
    memory: list[Ints] | list[Sites] = list(origin.memory) or [system.occupied()]
    width = _row_width(model, max(map(len, memory)))
    cost = _EVENTS_PER_SITE * max(system.occupied_count, 1)
    rate = system.event_rate
    if len(origin.memory):
        chosen, rate = pools.inherited(options, origin.weights, 2 * width, rate, cost)
        memory = [origin.memory[index] for index in chosen]
    words = np.zeros((len(memory), width), dtype=np.uint64)
    rows = _rows_of(model, system, words)
    for row, entries in enumerate(memory):
        _write_row(rows, uint64(row), np.asarray(entries, dtype=np.uint32))
    return _trimmed(pools.new_pool(options, words, rate, cost), options)


def _room(options: WalkOptions, width: int) -> int:
    """Populations that need the very widest rows are seldom absorbed, so half the rows will do."""
    halve = width > _WIDE and options.list_size is None
    return pools.capacity(options, 2 * width if halve else width)


def _trimmed(pool: Pool, options: WalkOptions) -> Pool:
    return pool._replace(rows=pool.rows[: _room(options, pool.rows.shape[1])])


def _most_occupied(pool: Pool) -> int:
    return int(pool.rows.view(np.uint32)[: pool.filled[0], 0].max())


def _with_width(pool: Pool, options: WalkOptions, width: int) -> Pool:
    """The pool with rows of another width. If fewer of them fit, it keeps an even sample."""
    filled = int(pool.filled[0])
    kept = min(filled, _room(options, width))
    shared = min(width, pool.rows.shape[1])
    rows = np.zeros((_room(options, width), width), dtype=np.uint64)
    rows[:kept, :shared] = pool.rows[np.arange(kept) * filled // kept, :shared]
    return Pool(rows, np.array([kept]), pool.pace)


def _snapshots_state(pool: Pool) -> Arrays:
    """The pool without its unused words, in arrays whose shape does not depend on the width."""
    state = pools.pool_state(pool)
    rows = state.pop("pool/rows").view(np.uint32)
    populations = rows[:, 0].copy()
    return state | {
        "pool/words": rows[_in_use(populations, rows.shape[1])],
        "pool/populations": populations,
        "pool/width": np.array([pool.rows.shape[1]]),
    }


def _restore_snapshots(model: GraphModel, options: WalkOptions, state: Stored) -> Pool:
    width = state.integer("pool/width", 1)
    state.require(width == _row_width(model, 2 * width - 1), "pool/width")
    populations = state.array("pool/populations", np.uint32, (None,), 0, model.size)
    state.require(len(populations) <= _room(options, width), "pool/populations")
    rows = np.zeros((len(populations), 2 * width), dtype=np.uint32)
    used = _in_use(populations, rows.shape[1])
    rows[used] = state.array("pool/words", np.uint32, (int(used.sum()),), 0, 2**32 - 1)
    last_row, bits = np.full(model.size, -1, dtype=np.int32), uint64(model.bits_per_site)
    is_wide = width == _row_width(model, 2 * model.size) or populations.max(initial=0) < 2 * width
    sound = is_wide and _are_sound(rows, bits, uint64(len(model.states)), last_row)
    state.require(sound and (rows[:, 0] == populations).all(), "pool/words")
    return _trimmed(pools.restore_pool(options, state, rows.view(np.uint64)), options)


@bare_kernel
def _are_sound(rows: Sites, bits: uint64, states: uint64, last_row: NDArray[np.int32]) -> bool:
    """Whether each row holds as many different sites of the graph as it says, in real states."""
    mask = (ONE << bits) - ONE
    for row in range(len(rows)):
        occupied, found = np.int64(rows[row, 0]), 0
        is_listed = occupied < rows.shape[1]
        for column in range(1, occupied + 1 if is_listed else rows.shape[1]):
            word = uint64(rows[row, column])
            left = ONE if is_listed else word
            while left:
                shift = lowest_bit(left) & ~(bits - ONE)
                site, state = site_and_state(word)
                if not is_listed:
                    site = (uint64(column - 1) * WORD + shift) >> lowest_bit(bits)
                    state = word >> shift & mask
                if site >= uint64(len(last_row)) or last_row[site] == row or not 0 < state < states:
                    return False
                last_row[site], found, left = row, found + 1, left & ~(mask << shift)
        if found != occupied:
            return False
    return True


def _in_use(populations: Sites, columns: int) -> NDArray[np.bool_]:
    return np.arange(columns, dtype=np.uint32) <= populations[:, None]


# The time that a walker on a graph spends at each value of the population and the variables.

_JOINT_CELLS, _MOST_BINS = 2**18, 2**16


class _Cells(NamedTuple):
    """Where the other histograms lie in one array, which begins with the population's."""

    firsts: Words
    """The first cell of each variable's marginal, and then that of the joint histogram."""
    shift: np.uint64
    """The base-2 logarithm of the joint histogram's width."""
    columns: np.uint64
    """Its cells along the second axis, or 0 if there is none."""
    size: int


def _cells_of(model: GraphModel, readout: Readout) -> _Cells:
    most, shift, rows, columns = model.largest_counts, 0, 0, 0
    if len(most) == 2:
        while np.prod((most >> shift) + 1) > _JOINT_CELLS:
            shift += 1
        rows, columns = (most >> shift) + 1
    firsts = np.cumsum([readout.most + 1, *(most + 1 if len(most) > 1 else [])])
    return _Cells(
        firsts.astype(np.uint64), uint64(shift), uint64(columns), int(firsts[-1] + rows * columns)
    )


@inline
def _add_further(
    cells: _Cells, readout: Readout, now: Configuration, terms: Floats, dwell: Floats, wait: float
) -> None:
    """_Tally a visit in all but the population."""
    for index in range(readout.terms):
        terms[2 + index] += wait * term(readout, now, index)
    for variable in range(len(cells.firsts) - 1):
        dwell[cells.firsts[variable] + uint64(now.counts[1 + variable])] += wait
    if cells.columns:
        row, column = uint64(now.counts[1]) >> cells.shift, uint64(now.counts[2]) >> cells.shift
        dwell[cells.firsts[2] + row * cells.columns + column] += wait


def _histograms(model: GraphModel, cells: _Cells, visited: Ints, times: Floats) -> dict[str, Bins]:
    """From the cells that have any time, in order, and their times."""
    firsts = [0, *cells.firsts.tolist()]
    names = ["population", *(f"marginal_{name}" for name in model.variables[: len(firsts) - 2])]
    edges = [*visited.searchsorted(firsts), len(visited)]
    parts = [
        (visited[low:high] - first, times[low:high])
        for first, low, high in zip(firsts, edges, edges[1:], strict=False)
    ]
    found = {name: _binned(at, spent) for name, (at, spent) in zip(names, parts, strict=False)}
    if cells.columns:
        points = np.column_stack(np.divmod(parts[-1][0], int(cells.columns)))
        width = 1 << int(cells.shift)
        found["joint"] = Bins(points * width, parts[-1][1], width)
    return found


def _binned(values: Ints, times: Floats) -> Bins:
    """Wide bins for a wide range, as on the way down from the start of a large graph."""
    width = 1 << (len(values) // _MOST_BINS).bit_length()
    if width == 1:
        return Bins(values[:, None], times)
    firsts = np.flatnonzero(np.diff(values // width, prepend=-1))
    return Bins(values[firsts, None] & -width, np.add.reduceat(times, firsts), width)


# The walk: attempts, snapshots and restarts.

_BURST = 4096
CLOCK, TIME_AT_ONE = range(2)
"""The entries of `_Tally.marks`."""
DONE, ROWS_TOO_NARROW, WRONG = range(3)
"""Why a walk returns. With `ROWS_TOO_NARROW`, a snapshot waits for wider rows."""

_Running = tuple[float, float, float, float]
"""The time and its integrals of n and n², and the countdown to a snapshot."""


class _Tally(NamedTuple):
    sums: OpenSums
    dwell: Floats
    """Time spent in each cell of the histograms since the last clearing."""
    marks: Floats
    """When the block opened: the time since the last clearing, and the part of it at n = 1."""


@bare_kernel
def _walk(
    machine: Machine,
    pool: Pool,
    rows: _Rows,
    tally: _Tally,
    cells: _Cells | None,
    credit: Floats | None,
    words: Words,
    events: int,
) -> tuple[int, int]:
    """Make up to `events` events. Returns how many were made, and the reason for returning.

    `credit[site, state]` is the sum of the times at which the site left the state, less the sum of
    those at which it entered. So it is the time spent there, but for a stay that is not over.
    """
    lists, states, found = machine.lists, machine.now.states, rows.found
    made = work = 0
    while made < events and work < machines.ATTEMPTS_PER_CALL:
        occupied = len(found) - machine.now.counts[0]
        if pool.pace[COUNTDOWN] < 0:
            if not _fits(rows, occupied):
                return made, ROWS_TOO_NARROW
            row, pool.pace[COUNTDOWN], generator = snapshot_row(
                pool, pool.pace[COUNTDOWN], load(words)
            )
            store(words, generator)
            _write_row(rows, row, found[: find_occupied(lists, states, found)])
            work += 4 + occupied
            continue

        allowed = min(events - made, _BURST)  # so that the last attempt makes the last event
        changes, left, wait = _burst(machine, pool.pace, tally, cells, credit, words, allowed)
        made, work = made + changes, work + allowed - left
        if wait == math.inf:
            tally.sums.absorptions[0] += 1
            row, generator = restart_row(pool, load(words))
            store(words, generator)
            clock = tally.marks[CLOCK] + tally.sums.time[0]
            is_difference = _is_read_as_difference(rows, row)
            _credit_all(credit, lists, states, found, clock)
            if machine.now.counts[0] < len(found) and not is_difference:
                put_in_kernel(machine, found[: find_occupied(lists, states, found)], True)
            count = _read_row(rows, row)
            wait = put_in_kernel(machine, found[:count], False)
            _credit_all(credit, lists, states, found, -clock)
            work += 4 + count + is_difference * len(found) // 512
            if wait < math.inf:
                running, status = _take_sums(tally.sums, pool.pace), machines.status_of(machine)
                running = _tally_visit(machine.readout, machine.now, tally, cells, running, status)
                _put_sums(tally.sums, pool.pace, running)
        if not wait < math.inf:
            return made, WRONG
    return made, DONE


@inline
def _burst(
    machine: Machine,
    pace: Floats,
    tally: _Tally,
    cells: _Cells | None,
    credit: Floats | None,
    words: Words,
    left: int,
) -> tuple[int, int, float]:
    """Attempts until absorption or a snapshot. Return the events, attempts left and mean wait."""
    generator, status, running = (
        load(words),
        machines.status_of(machine),
        _take_sums(tally.sums, pace),
    )
    made, states = 0, machine.now.states
    while left:
        left -= 1
        changes, first, status, generator = machines.attempt(machine, status, generator, AVERAGED)
        made += changes > 0
        if credit is not None and len(credit):
            clock = tally.marks[CLOCK] + running[0]
            _credit(credit, states, first, clock * (changes > 0))
            for further in range(1, changes):
                _credit(credit, states, machine.changes[further], clock)
        if not machines.goes_on(machine, status):
            break
        running = _tally_visit(machine.readout, machine.now, tally, cells, running, status)
        if running[3] < 0:
            break
    _put_sums(tally.sums, pace, running)
    machines.write_back(machine, status)
    store(words, generator)
    return made, left, status.wait


@inline
def _credit(credit: Floats, states: Bytes, change: uint64, clock: float) -> None:
    site, old = site_and_state(change)
    credit[site, old] += clock
    credit[site, states[site]] -= clock


@inline
def _credit_all(
    credit: Floats | None, lists: Lists, states: Bytes, found: Sites, clock: float
) -> None:
    if credit is not None and len(credit):
        for at in range(find_occupied(lists, states, found)):
            site, state = site_and_state(found[at])
            credit[site, state] += clock


@inline
def _tally_visit(
    readout: Readout,
    now: Configuration,
    tally: _Tally,
    cells: _Cells | None,
    running: _Running,
    status: Status,
) -> _Running:
    """_Tally a visit as it begins. Its mean length stands for its length, so no clock is drawn."""
    time, first, second, countdown = running
    n, wait = float(np.int64(status.population)), status.wait
    tally.dwell[status.population] += wait
    if cells is not None:
        _add_further(cells, readout, now, tally.sums.terms, tally.dwell, wait)
    return time + wait, first + wait * n, second + wait * n * n, countdown - wait


@inline
def _take_sums(sums: OpenSums, pace: Floats) -> _Running:
    return sums.time[0], sums.terms[0], sums.terms[1], pace[COUNTDOWN]


@inline
def _put_sums(sums: OpenSums, pace: Floats, running: _Running) -> None:
    sums.time[0], sums.terms[0], sums.terms[1], pace[COUNTDOWN] = running


class GraphWalker:
    """The `Walker` of a lattice or a network."""

    version, clones = VERSION, 1

    def __init__(
        self, model: GraphModel, options: WalkOptions, generator: Words, system: System, pool: Pool
    ) -> None:
        self._model, self._options, self._generator = model, options, generator
        self._system, self._block_events = system, 0
        self._use(pool)
        self._cells = _cells_of(model, system.machine.readout)
        self._is_plain = len(model.variables) == 1 and len(model.averaged) == 2
        self._credit = np.zeros((model.size if options.occupancy else 0, len(model.states)))
        self._sums = zero_sums(len(model.averaged))
        self._tally = _Tally(OpenSums.of(self._sums), np.zeros(self._cells.size), np.zeros(2))

    @classmethod
    def begin(cls, model: GraphModel, options: WalkOptions, origin: Origin) -> Self:
        system, generator = System(model), origin.generator.copy()
        if origin.configuration is None:
            system.start(_start(model, options), generator, alive=True)
        else:
            system.place(origin.configuration)
        pool = _new_snapshots(model, options, system, origin)
        return cls(model, options, generator, system, pool)

    @classmethod
    def restore(cls, model: GraphModel, options: WalkOptions, state: Stored) -> Self:
        system = System(model)
        system.restore(state)
        state.require(system.is_alive, "sites")
        pool = _restore_snapshots(model, options, state)
        walker = cls(model, options, state.words("generator"), system, pool)
        walker._block_events = state.integer("block_events")
        credit = walker._credit[:, 1:]
        credit[:] = state.floats("credit", credit.size, signed=True).reshape(credit.shape)
        tally = walker._tally
        visited = state.ints("visited", None, most=len(tally.dwell) - 1)
        walker._sums[:] = state.floats("sums", len(walker._sums), signed=True)
        tally.marks[:] = state.floats("marks", 2)
        tally.dwell[visited] = state.floats("dwell", len(visited))
        return walker

    def state(self) -> Arrays:
        tally, visited = self._tally, self._visited()
        return {
            **self._system.state(),
            **_snapshots_state(self._pool),
            "generator": self._generator.copy(),
            "block_events": np.array([self._block_events]),
            "sums": self._sums.copy(),
            "marks": tally.marks.copy(),
            "credit": self._credit[:, 1:].flatten(),
            "visited": visited,
            "dwell": tally.dwell[visited],
        }

    def walk(self, events: int) -> int:
        system = self._system
        # A None leaves a tally out of the kernel, which is then compiled once more. That gains
        # speed except with `Matching`, which is also the slowest to compile.
        is_general = isinstance(system.machine, Matching)
        cells = self._cells if is_general or not self._is_plain else None
        credit = self._credit if is_general or len(self._credit) else None
        arrays = system.machine, self._pool, self._rows, self._tally, cells, credit
        made, outcome = _walk(*arrays, self._generator, events)
        if outcome == WRONG:
            system.explain()
        system.check_terms(self._tally.sums.terms)
        if outcome == ROWS_TOO_NARROW:
            self._set_width(_row_width(self._model, system.occupied_count))
        self._block_events += made
        return int(made)

    def sums(self) -> Sums:
        tally, sums, rate = self._tally, self._tally.sums.copied(), self._model.lone_exit_rate
        # The time at n = 1 is less noisy than a count of the absorptions, where it gives the flux.
        flux = rate * (tally.dwell[1] - tally.marks[TIME_AT_ONE]) if rate else sums.absorptions
        return Sums(**vars(sums) | {"flux": flux})

    def end_block(self, keep: float) -> None:
        model, tally, pace, sums = self._model, self._tally, self._pool.pace, self.sums()
        if pace[COST] and sums.time:
            is_counted = len(model.variables) == 1
            occupied = sums.terms[0] / sums.time if is_counted else self._system.occupied_count
            pace[COST] = _EVENTS_PER_SITE * max(occupied, 1)
        pools.end_block(self._pool, keep, sums, self._block_events, self._generator)
        if (width := self._pool.rows.shape[1]) > _row_width(model, 0):
            ample = _row_width(model, 2 * _most_occupied(self._pool))
            if ample < width:
                self._set_width(ample)
        tally.marks[:] = self._clock, tally.dwell[1]
        self._sums[:] = self._block_events = 0

    def histograms(self) -> dict[str, Bins]:
        model, visited = self._model, self._visited()
        histograms = _histograms(model, self._cells, visited, self._tally.dwell[visited])
        if len(self._credit):
            nodes, times = np.arange(model.size)[:, None], self._times_in_states()
            for name, states in model.occupancies.items():
                histograms[name] = Bins(nodes, times[:, states].sum(axis=1))
        return histograms

    def clear_histograms(self) -> None:
        tally = self._tally
        tally.dwell[self._visited()] = self._credit[:] = tally.marks[:] = 0

    def return_to_start(self, share: float) -> None:
        self._credit += self._open_credit()
        self._system.start(_start(self._model, self._options), self._generator, alive=True)
        self._credit -= self._open_credit()

    def remembered(self) -> None:
        return None

    def memory_limit(self) -> int:
        return len(self._pool.rows)

    def _use(self, pool: Pool) -> None:
        self._pool, self._rows = pool, _rows_of(self._model, self._system, pool.rows)

    def _set_width(self, width: int) -> None:
        self._use(_with_width(self._pool, self._options, width))

    @property
    def _clock(self) -> float:
        return float(self._tally.marks[CLOCK] + self._tally.sums.time[0])

    def _open_credit(self) -> Floats:
        """What each site would be credited with if it left its state now."""
        states = self._system.machine.now.states[: len(self._credit), None]
        return self._clock * (states == np.arange(self._credit.shape[1]))

    def _times_in_states(self) -> Floats:
        times = np.maximum(self._credit + self._open_credit(), 0)
        times[:, 0] = np.maximum(self._clock - times[:, 1:].sum(axis=1), 0)
        return times

    def _visited(self) -> Ints:
        return np.flatnonzero(self._tally.dwell > 0)


def _start(model: GraphModel, options: WalkOptions) -> Start:
    return (model.other_start if options.second_start else None) or model.lasting_start

"""Reinsertion on a graph: one walker, which restarts from a list of its past configurations."""

import math
from typing import NamedTuple, Self

import numpy as np
from numpy import uint64

from qsmc.arrays import Arrays, Floats, Ints, Words
from qsmc.compiling import bare_kernel, inline
from qsmc.engines import pool as pools
from qsmc.engines.graphs import machines, snapshots
from qsmc.engines.graphs.census import AVERAGED, Census, Readout, site_and_state, term
from qsmc.engines.graphs.lists import Lists
from qsmc.engines.graphs.machines import Machine, find_occupied, put_in_kernel
from qsmc.engines.graphs.snapshots import Rows, fits, is_read_as_difference, read_row, write_row
from qsmc.engines.graphs.system import VERSION, System
from qsmc.engines.interface import ABSORPTIONS, BLOCK_TERMS, FLUX, TIME, Origin, WalkOptions
from qsmc.engines.pool import COST, COUNTDOWN, Pool, restart_row, snapshot_row
from qsmc.engines.random import load, store
from qsmc.models.graphs.configuration import Bytes, Configuration
from qsmc.models.graphs.model import GraphModel
from qsmc.models.graphs.starts import Start
from qsmc.models.graphs.structure import Sites
from qsmc.tallies.histograms import Bins
from qsmc.tallies.schema import Stored

# The time that a walker on a graph spends at each value of the population and the variables.

_JOINT_CELLS, _MOST_BINS = 2**18, 2**16


class Cells(NamedTuple):
    """Where the other histograms lie in one array, which begins with the population's."""

    firsts: Words
    """The first cell of each variable's marginal, and then that of the joint histogram."""
    shift: np.uint64
    """The base-2 logarithm of the joint histogram's width."""
    columns: np.uint64
    """Its cells along the second axis, or 0 if there is none."""
    size: int


def cells_of(model: GraphModel, readout: Readout) -> Cells:
    most, shift, rows, columns = model.largest_counts, 0, 0, 0
    if len(most) == 2:
        while np.prod((most >> shift) + 1) > _JOINT_CELLS:
            shift += 1
        rows, columns = (most >> shift) + 1
    firsts = np.cumsum([readout.most + 1, *(most + 1 if len(most) > 1 else [])])
    return Cells(
        firsts.astype(np.uint64), uint64(shift), uint64(columns), int(firsts[-1] + rows * columns)
    )


@inline
def add_further(
    cells: Cells, readout: Readout, now: Configuration, sums: Floats, dwell: Floats, wait: float
) -> None:
    """Tally a visit in all but the population."""
    for index in range(readout.terms):
        sums[BLOCK_TERMS + 2 + index] += wait * term(readout, now, index)
    for variable in range(len(cells.firsts) - 1):
        dwell[cells.firsts[variable] + uint64(now.counts[1 + variable])] += wait
    if cells.columns:
        row, column = uint64(now.counts[1]) >> cells.shift, uint64(now.counts[2]) >> cells.shift
        dwell[cells.firsts[2] + row * cells.columns + column] += wait


def _histograms(model: GraphModel, cells: Cells, visited: Ints, times: Floats) -> dict[str, Bins]:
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


# The compiled loop of reinsertion on a graph: attempts, snapshots and restarts.

_BURST = 4096
CLOCK, TIME_AT_ONE = range(2)
"""The entries of `Tally.marks`."""
DONE, ROWS_TOO_NARROW, WRONG = range(3)
"""Why a walk returns. With `ROWS_TOO_NARROW`, a snapshot waits for wider rows."""

_Running = tuple[float, float, float, float]
"""The time and its integrals of n and n², and the countdown to a snapshot."""


class Tally(NamedTuple):
    sums: Floats
    dwell: Floats
    """Time spent in each cell of the histograms since the last clearing."""
    marks: Floats
    """When the block opened: the time since the last clearing, and the part of it at n = 1."""


@bare_kernel
def walk(
    machine: Machine,
    pool: Pool,
    rows: Rows,
    tally: Tally,
    cells: Cells | None,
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
            if not fits(rows, occupied):
                return made, ROWS_TOO_NARROW
            row, pool.pace[COUNTDOWN], generator = snapshot_row(
                pool, pool.pace[COUNTDOWN], load(words)
            )
            store(words, generator)
            write_row(rows, row, found[: find_occupied(lists, states, found)])
            work += 4 + occupied
            continue

        allowed = min(events - made, _BURST)  # so that the last attempt makes the last event
        changes, left, wait = _burst(machine, pool.pace, tally, cells, credit, words, allowed)
        made, work = made + changes, work + allowed - left
        if wait == math.inf:
            tally.sums[ABSORPTIONS] += 1
            row, generator = restart_row(pool, load(words))
            store(words, generator)
            clock, is_difference = (
                tally.marks[CLOCK] + tally.sums[TIME],
                is_read_as_difference(rows, row),
            )
            _credit_all(credit, lists, states, found, clock)
            if machine.now.counts[0] < len(found) and not is_difference:
                put_in_kernel(machine, found[: find_occupied(lists, states, found)], True)
            count = read_row(rows, row)
            wait = put_in_kernel(machine, found[:count], False)
            _credit_all(credit, lists, states, found, -clock)
            work += 4 + count + is_difference * len(found) // 512
            if wait < math.inf:
                running, census = _take_sums(tally, pool.pace), machines.census(machine)
                running = _tally_visit(machine.readout, machine.now, tally, cells, running, census)
                _put_sums(tally, pool.pace, running)
        if not wait < math.inf:
            return made, WRONG
    return made, DONE


@inline
def _burst(
    machine: Machine,
    pace: Floats,
    tally: Tally,
    cells: Cells | None,
    credit: Floats | None,
    words: Words,
    left: int,
) -> tuple[int, int, float]:
    """Attempts until absorption or a snapshot. Return the events, attempts left and mean wait."""
    generator, census, running = load(words), machines.census(machine), _take_sums(tally, pace)
    made, states = 0, machine.now.states
    while left:
        left -= 1
        changes, first, census, generator = machines.attempt(machine, census, generator, AVERAGED)
        made += changes > 0
        if credit is not None:
            clock = tally.marks[CLOCK] + running[0]
            _credit(credit, states, first, clock * (changes > 0))
            for further in range(1, changes):
                _credit(credit, states, machine.changes[further], clock)
        if not machines.goes_on(machine, census):
            break
        running = _tally_visit(machine.readout, machine.now, tally, cells, running, census)
        if running[3] < 0:
            break
    _put_sums(tally, pace, running)
    machines.store(machine, census)
    store(words, generator)
    return made, left, census[1]


@inline
def _credit(credit: Floats, states: Bytes, change: uint64, clock: float) -> None:
    site, old = site_and_state(change)
    credit[site, old] += clock
    credit[site, states[site]] -= clock


@inline
def _credit_all(
    credit: Floats | None, lists: Lists, states: Bytes, found: Sites, clock: float
) -> None:
    if credit is not None:
        for at in range(find_occupied(lists, states, found)):
            site, state = site_and_state(found[at])
            credit[site, state] += clock


@inline
def _tally_visit(
    readout: Readout,
    now: Configuration,
    tally: Tally,
    cells: Cells | None,
    running: _Running,
    census: Census,
) -> _Running:
    """Tally a visit as it begins. Its mean length stands for its length, so no clock is drawn."""
    time, first, second, countdown = running
    n, wait = float(np.int64(census[0])), census[1]
    tally.dwell[census[0]] += wait
    if cells is not None:
        add_further(cells, readout, now, tally.sums, tally.dwell, wait)
    return time + wait, first + wait * n, second + wait * n * n, countdown - wait


@inline
def _take_sums(tally: Tally, pace: Floats) -> _Running:
    return tally.sums[TIME], tally.sums[BLOCK_TERMS], tally.sums[BLOCK_TERMS + 1], pace[COUNTDOWN]


@inline
def _put_sums(tally: Tally, pace: Floats, running: _Running) -> None:
    tally.sums[TIME], tally.sums[BLOCK_TERMS], tally.sums[BLOCK_TERMS + 1], pace[COUNTDOWN] = (
        running
    )


class GraphWalker:
    """The `Walker` of a lattice or a network."""

    version, clones = VERSION, 1

    def __init__(
        self, model: GraphModel, options: WalkOptions, generator: Words, system: System, pool: Pool
    ) -> None:
        self._model, self._options, self._generator = model, options, generator
        self._system, self._block_events = system, 0
        self._use(pool)
        self._cells = cells_of(model, system.machine.readout)
        self._is_plain = len(model.variables) == 1 and len(model.averaged) == 2
        self._credit = np.zeros((model.size if options.occupancy else 0, len(model.states)))
        sums = np.zeros(BLOCK_TERMS + len(model.averaged))
        self._tally = Tally(sums, dwell=np.zeros(self._cells.size), marks=np.zeros(2))

    @classmethod
    def begin(cls, model: GraphModel, options: WalkOptions, origin: Origin) -> Self:
        system, generator = System(model), origin.generator.copy()
        if origin.configuration is None:
            system.start(_start(model, options), generator, alive=True)
        else:
            system.place(origin.configuration)
        pool = snapshots.new_snapshots(model, options, system, origin)
        return cls(model, options, generator, system, pool)

    @classmethod
    def restore(cls, model: GraphModel, options: WalkOptions, state: Stored) -> Self:
        system = System(model)
        system.restore(state)
        state.require(system.is_alive, "sites")
        pool = snapshots.restore_snapshots(model, options, state)
        walker = cls(model, options, state.words("generator"), system, pool)
        walker._block_events = state.integer("block_events")
        credit = walker._credit[:, 1:]
        credit[:] = state.floats("credit", credit.size, signed=True).reshape(credit.shape)
        tally = walker._tally
        visited = state.ints("visited", None, most=len(tally.dwell) - 1)
        tally.sums[:] = state.floats("sums", len(tally.sums), signed=True)
        tally.marks[:] = state.floats("marks", 2)
        tally.dwell[visited] = state.floats("dwell", len(visited))
        return walker

    def state(self) -> Arrays:
        tally, visited = self._tally, self._visited()
        return {
            **self._system.state(),
            **snapshots.snapshots_state(self._pool),
            "generator": self._generator.copy(),
            "block_events": np.array([self._block_events]),
            "sums": tally.sums.copy(),
            "marks": tally.marks.copy(),
            "credit": self._credit[:, 1:].flatten(),
            "visited": visited,
            "dwell": tally.dwell[visited],
        }

    def walk(self, events: int) -> int:
        system = self._system
        made, outcome = walk(
            *(system.machine, self._pool, self._rows, self._tally),
            None if self._is_plain else self._cells,
            self._credit if len(self._credit) else None,
            self._generator,
            events,
        )
        if outcome == WRONG:
            system.explain()
        system.check_terms(self._tally.sums[BLOCK_TERMS:])
        if outcome == ROWS_TOO_NARROW:
            self._set_width(snapshots.row_width(self._model, system.occupied_count))
        self._block_events += made
        return int(made)

    def sums(self) -> Floats:
        tally, sums = self._tally, self._tally.sums.copy()
        # The time at n = 1 is less noisy than a count of the absorptions, where it gives the flux.
        rate = self._model.lone_exit_rate
        sums[FLUX] = (
            rate * (tally.dwell[1] - tally.marks[TIME_AT_ONE]) if rate else sums[ABSORPTIONS]
        )
        return sums

    def end_block(self, keep: float) -> None:
        model, tally, pace = self._model, self._tally, self._pool.pace
        if pace[COST] and tally.sums[TIME]:
            occupied = tally.sums[BLOCK_TERMS] / tally.sums[TIME]
            if len(model.variables) > 1:
                occupied = self._system.occupied_count
            pace[COST] = snapshots.EVENTS_PER_SITE * max(occupied, 1)
        pools.end_block(self._pool, keep, self.sums(), self._block_events, self._generator)
        if (width := self._pool.rows.shape[1]) > snapshots.row_width(model, 0):
            ample = snapshots.row_width(model, 2 * snapshots.most_occupied(self._pool))
            if ample < width:
                self._set_width(ample)
        tally.marks[:] = tally.marks[CLOCK] + tally.sums[TIME], tally.dwell[1]
        tally.sums[:] = self._block_events = 0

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
        self._pool, self._rows = pool, snapshots.rows_of(self._model, self._system, pool.rows)

    def _set_width(self, width: int) -> None:
        self._use(snapshots.with_width(self._pool, self._options, width))

    @property
    def _clock(self) -> float:
        return float(self._tally.marks[CLOCK] + self._tally.sums[TIME])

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

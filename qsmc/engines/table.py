"""Reinsertion among few states, whose jumps are worked out once into a table.

A state owns K cells, K a power of two, which together hold up to K + 1 outcomes: an alias table.
A cell is four 32-bit words: a threshold, a count of visits, and two targets. The low bits of a
16-bit draw pick the cell, and comparing the draw with the threshold picks the target. A draw that
equals the threshold is settled by a further 53-bit draw, so no probability is rounded.

A target is the position of the next state's first cell, or `ABSORBED`, or, if no walker has gone
that way yet, a placeholder: -2 - p, where p is the target's own position.

There is no clock. A QS average weights each visit by its holding time, and using the mean of that
time gives the same average with less noise, so the walk only counts visits.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qsmc.arrays import Arrays, Floats, Ints, Words
from qsmc.compiling import bare_kernel, inline
from qsmc.engines.configurations import living_states
from qsmc.engines.interface import Origin, WalkOptions, own_start
from qsmc.engines.random import WEIGHT, alias_table, draw_row, load, raw, store, uniform
from qsmc.engines.tallies import Histograms, OpenSums, zero_sums
from qsmc.errors import InputError
from qsmc.models.bytecode import ABSORBING, FIRST_RATE, POPULATION, STACK_SIZE, Program
from qsmc.models.program import evaluate_apart
from qsmc.models.reactions import ReactionModel
from qsmc.models.validity import SOUND, checked_rates
from qsmc.row_index import EMPTY, Slots, indexed, locate, padded, room_for
from qsmc.tallies.histograms import Bins
from qsmc.tallies.schema import Stored
from qsmc.tallies.sums import Sums

VERSION = "table", 1

Cells = NDArray[np.int32]

CELL = 4
VISITS, TARGETS = 1, 2
"""Where a cell's count of visits and its two targets are, after its threshold."""
ABSORBED = -1
COUNT, FAULT = range(2)
"""The entries of `Rows.status`."""


class Reactions(NamedTuple):
    """The model, and scratch space for working out one state."""

    program: Program
    jumps: Ints
    stack: Floats
    shares: Floats
    absorbs: Ints
    neighbour: Ints


class Rows(NamedTuple):
    """The states met so far, in that order."""

    status: Ints
    """How many rows are in use, and the first row in which the model is wrong, or -1."""
    states: Ints
    slots: Slots
    cells: Cells
    ties: Floats
    """For each cell, the chance that a tie goes to the second target."""
    channels: Cells
    """For each target, the reaction that leads to it."""
    holding: Floats
    """The mean time spent on a visit."""
    values: Floats
    """`[row, column]`: the rate into the absorbing set, then the model's averaged functions."""


@inline
def _toggle_placeholder(position: int) -> int:
    """Turn a position into the placeholder that stands for it, or a placeholder back."""
    return -2 - position


@inline
def _set_neighbour(reactions: Reactions, state: Ints, channel: int) -> None:
    """Put the state after a jump in `reactions.neighbour`."""
    for variable in range(len(state)):
        reactions.neighbour[variable] = state[variable] + reactions.jumps[channel, variable]


@inline
def _find_rates(reactions: Reactions, state: Ints, values: Floats) -> float:
    """Set each outcome's rate and the rate of absorption. Returns the total, or 0 if unsound."""
    program, jumps, stack, shares, absorbs, neighbour = reactions
    total = values[0] = 0.0
    for channel in range(len(shares)):
        shares[channel], absorbs[channel] = 0.0, 0
    if checked_rates(program, jumps, state, stack, shares) != SOUND:
        return 0.0
    for channel in range(len(jumps)):
        total += shares[channel]
        if shares[channel]:
            _set_neighbour(reactions, state, channel)
            if evaluate_apart(program, np.int64(ABSORBING), neighbour, stack) != 0:
                absorbs[channel] = 1
                values[0] += shares[channel]
    return total


@inline
def _find_terms(reactions: Reactions, state: Ints, values: Floats) -> bool:
    """Set the averaged functions, and say whether they are sound."""
    population = evaluate_apart(reactions.program, np.int64(POPULATION), state, reactions.stack)
    values[1], values[2] = population, population * population
    sound = 0 <= population < 2.0**62 and population == np.int64(population)
    for column in range(3, len(values)):
        index = FIRST_RATE + len(reactions.jumps) + column - 3
        values[column] = evaluate_apart(reactions.program, index, state, reactions.stack)
        sound &= abs(values[column]) < np.inf
    return sound


@inline
def _fill_cells(reactions: Reactions, rows: Rows, row: int) -> None:
    """Deal `reactions.shares`, which sum to K, into the K cells.

    With one more outcome than cells, the smallest always fits in a cell and the largest always
    fills the rest of it, so each cell finishes one outcome.
    """
    shares = reactions.shares
    width = len(shares) - 1
    levels = 65536 // width
    for offset in range(width):
        small = large = -1
        for channel in range(width + 1):
            if shares[channel] >= 0 and (small < 0 or shares[channel] < shares[small]):
                small = channel
        share, shares[small] = shares[small], -1.0
        for channel in range(width + 1):
            if large < 0 or shares[channel] > shares[large]:
                large = channel
        shares[large] = max(0.0, shares[large] - (1 - share))
        index = row * width + offset
        level = min(int(share * levels), levels - 1)
        rows.cells[index * CELL] = level * width + offset
        rows.ties[index] = share * levels - level
        for side, channel in ((0, large), (1, small)):
            position = index * CELL + TARGETS + side
            rows.channels[2 * index + side] = channel
            rows.cells[position] = (
                ABSORBED if reactions.absorbs[channel] else _toggle_placeholder(position)
            )


@bare_kernel
def _enter(reactions: Reactions, rows: Rows, state: Ints) -> int:
    """The row of a living `state`, worked out now if it is new. The table must have room."""
    slot = locate(rows.slots, rows.states, state)
    if rows.slots[slot] != EMPTY:
        return int(np.int64(rows.slots[slot]))
    row = rows.status[COUNT]
    rows.status[COUNT] += 1
    rows.slots[slot] = row
    here = rows.states[row]
    for variable in range(len(state)):
        here[variable] = state[variable]

    total = _find_rates(reactions, here, rows.values[row])
    if total and _find_terms(reactions, here, rows.values[row]):
        shares = reactions.shares
        for channel in range(len(shares)):
            shares[channel] = shares[channel] / total * (len(shares) - 1)
        _fill_cells(reactions, rows, row)
        rows.holding[row] = 1 / total
    elif rows.status[FAULT] < 0:
        rows.status[FAULT] = row
    return row


@inline
def _find_target(reactions: Reactions, rows: Rows, placeholder: int, fraction: float) -> int:
    """The target behind a placeholder, which it replaces. A uniform `fraction` breaks a tie.

    It leaves the state that was jumped to in `reactions.neighbour`.
    """
    position = _toggle_placeholder(placeholder)
    index = position // CELL
    if position % CELL < TARGETS:
        position += TARGETS + (fraction < rows.ties[index])
    width = len(reactions.shares) - 1
    channel = rows.channels[2 * index + position % CELL - TARGETS]
    _set_neighbour(reactions, rows.states[index // width], channel)
    if rows.cells[position] < ABSORBED:
        rows.cells[position] = _enter(reactions, rows, reactions.neighbour) * width * CELL
    return int(np.int64(rows.cells[position]))


@inline
def _is_tie(placeholder: int) -> bool:
    """Whether a placeholder stands for a tie, and not for a target that is still unknown.

    Only a tie may use up a draw, since a restored table knows fewer targets than the saved one did.
    """
    return _toggle_placeholder(placeholder) % CELL < TARGETS


SPARE_ROWS = 256
"""A kernel may add this many rows between two looks at the room that is left."""

_MOST_REACTIONS = 65
_FIRST_ROWS = 512
_MOST_ROWS, _MOST_CELLS = 2**14, 2**17
"""A larger table misses the CPU's caches, and is no faster than computing the rates."""
_MOST_STORED_ROWS = 2**21


def most_rows(model: ReactionModel) -> int:
    """How many states the model's table may hold."""
    if len(model.jumps) > _MOST_REACTIONS:
        return 0
    return min(_MOST_ROWS, _MOST_CELLS // max(_width(model), len(model.variables)))


def _width(model: ReactionModel) -> int:
    return 1 << max(0, len(model.jumps) - 2).bit_length()


@inline
def _is_crowded(rows: Rows) -> bool:
    return rows.status[COUNT] > len(rows.states) - SPARE_ROWS


@bare_kernel
def _enter_all(reactions: Reactions, rows: Rows, states: Ints, found: Ints) -> None:
    for row in range(len(states)):
        found[row] = _enter(reactions, rows, states[row])


class JumpTable:
    """The table of one replica, which grows until it no longer pays. Its first row is the start."""

    def __init__(self, model: ReactionModel, states: Ints, room: int | None = None) -> None:
        room = room or max(_FIRST_ROWS, room_for(len(states) + SPARE_ROWS))
        self.model = model
        self.width = _width(model)
        """Cells to a state."""
        self.stride = self.width * CELL
        self.reactions = Reactions(
            model.program,
            np.array(model.jumps, dtype=np.int64, order="C"),
            np.zeros(STACK_SIZE),
            np.zeros(self.width + 1),
            np.zeros(self.width + 1, dtype=np.int64),
            np.zeros(len(model.variables), dtype=np.int64),
        )
        empty = np.zeros((room, len(model.variables)), dtype=np.int64)
        self.rows = Rows(
            status=np.array([0, -1]),
            states=empty,
            slots=indexed(empty, 0),
            cells=np.zeros(room * self.stride, dtype=np.int32),
            ties=np.zeros(room * self.width),
            channels=np.zeros(2 * room * self.width, dtype=np.int32),
            holding=np.zeros(room),
            values=np.zeros((room, 1 + len(model.averaged))),
        )
        self.rows_of(states)
        self.check()

    @classmethod
    def restore(cls, model: ReactionModel, state: Stored) -> "JumpTable":
        states = living_states(model, state, "table/states")
        room = state.integer("table/room", max(_FIRST_ROWS, len(states)), _MOST_STORED_ROWS)
        state.require(room.bit_count() == 1, "table/room")
        try:
            table = cls(model, states, room)
        except InputError:  # no state in which the model is wrong is ever saved
            table = None
        state.require(table and table.count == len(states), "table/states")
        assert table
        return table

    def rows_of(self, states: Ints) -> Ints:
        """Each state's row. There must be room for those that are new."""
        found = np.empty(len(states), dtype=np.int64)
        _enter_all(self.reactions, self.rows, np.array(states, dtype=np.int64, order="C"), found)
        return found

    def state(self) -> Arrays:
        return {"table/states": self.states.copy(), "table/room": np.array([self.room])}

    @property
    def count(self) -> int:
        return int(self.rows.status[COUNT])

    @property
    def room(self) -> int:
        return len(self.rows.states)

    @property
    def states(self) -> Ints:
        return self.rows.states[: self.count]

    def check(self) -> None:
        """Raise if a kernel has met a state in which the model is wrong."""
        fault = self.rows.status[FAULT]
        if fault >= 0:
            state = self.rows.states[fault]
            self.model.check_state(state)
            raise InputError(f"the rates cannot be used at {self.model.describe_state(state)}")

    def grow(self) -> bool:
        """Double the room, or return false if jumps are better computed afresh from here on."""
        self.model.check_growth(self.states[-1])
        if 2 * self.room > most_rows(self.model):
            return False
        old = self.rows
        longer = {name: padded(array, 2 * len(array)) for name, array in old._asdict().items()}
        longer |= {"status": old.status, "slots": indexed(longer["states"], self.count)}
        self.rows = Rows(**longer)
        return True


WALKERS = 8
"""Walkers that share a memory and take turns, so that their table look-ups overlap in the CPU."""
SOLO_EVENTS = 2**18
"""One walker goes first and is then cloned, so that the way from the start is walked once."""
STREAMS = 64
BATCH = 4 * STREAMS
"""Events to one step of all the streams: each word makes four 16-bit draws."""

EVENTS, OPEN_ABSORPTIONS = range(2)


class Walkers(NamedTuple):
    """The walkers and their generators."""

    counters: Ints
    """All events, the absorptions in the open block, and a spare entry."""
    places: Ints
    """Where each walker is in the table."""
    waiting: Ints
    """Scratch: the walkers whose last jump needs more work."""
    generator: Words
    """For restarts and ties."""
    streams: Words
    """`STREAMS` generators, a word of each at a time, and then their latest outputs."""
    draws: NDArray[np.uint16]
    """A view of those outputs."""


@inline
def _refill(streams: Words) -> None:
    """Step every stream. The streams are independent, so LLVM turns this into vector code."""
    for a in range(STREAMS):
        b, c, d = a + STREAMS, a + 2 * STREAMS, a + 3 * STREAMS
        bits, stepped = raw((streams[a], streams[b], streams[c], streams[d]))
        streams[a], streams[b], streams[c], streams[d] = stepped
        streams[a + 4 * STREAMS] = bits


@inline
def _jump(cells: Cells, here: int, draw: np.uint64, mask: np.uint64) -> int:
    """Count a visit to the state at `here`, and return the target that `draw` picks.

    `mask` is K - 1. A tie gives a placeholder for the cell itself.
    """
    cell = np.uint64(here) + (draw & mask) * np.uint64(CELL)
    cells[cell + np.uint64(VISITS)] += 1
    threshold = np.uint64(np.uint32(cells[cell]))
    if draw == threshold:
        return _toggle_placeholder(np.int64(cell))
    return int(np.int64(cells[cell + np.uint64(TARGETS) + np.uint64(draw < threshold)]))


@bare_kernel
def _walk(reactions: Reactions, rows: Rows, walkers: Walkers, memory: Floats, end: int) -> None:
    """Walk until event number `end`, a fault, or the start of a batch with the table crowded.

    Event e belongs to walker e mod 8 and uses draw e mod `BATCH`, whether it is made in a whole
    round or alone. So where the calls are cut changes nothing.
    """
    cells, places, waiting, draws = rows.cells, walkers.places, walkers.waiting, walkers.draws
    mask = np.uint64(len(reactions.shares) - 2)
    stride = (len(reactions.shares) - 1) * CELL
    generator = load(walkers.generator)
    event, absorptions = walkers.counters[EVENTS], 0
    while event < end:
        turn = event & (BATCH - 1)
        if turn == 0:
            if _is_crowded(rows):
                break
            _refill(walkers.streams)
            if event == SOLO_EVENTS:
                for walker in range(WALKERS):
                    places[walker] = places[0]
        first, last = turn, min(BATCH, turn + end - event)
        count = 0
        if event < SOLO_EVENTS:
            here = places[0]
            while turn < last and here >= 0:
                here = _jump(cells, here, np.uint64(draws[np.uint64(turn)]), mask)
                turn += 1
            places[0], waiting[0], count = here, 0, int(here < 0)
        elif turn & (WALKERS - 1) or last - turn < WALKERS:
            walker = turn & (WALKERS - 1)
            places[walker] = _jump(cells, places[walker], np.uint64(draws[turn]), mask)
            waiting[0], count = walker, int(places[walker] < 0)
            turn += 1
        else:
            signs = 0
            while turn <= last - WALKERS and signs >= 0:
                for walker in range(WALKERS):
                    draw = np.uint64(draws[np.uint64(turn + walker)])
                    target = _jump(cells, places[walker], draw, mask)
                    places[walker] = target
                    signs |= target
                turn += WALKERS
            if signs < 0:
                for walker in range(WALKERS):
                    waiting[np.uint64(count)] = walker
                    count += places[walker] < 0
        event += turn - first

        for queued in range(count):
            place = np.uint64(waiting[queued])
            target = places[place]
            if target != ABSORBED:
                fraction = 0.0
                if _is_tie(target):
                    fraction, generator = uniform(generator)
                target = _find_target(reactions, rows, target, fraction)
                if rows.status[FAULT] >= 0:
                    return
            if target == ABSORBED:
                row, generator = draw_row(memory, generator)
                target = np.int64(row) * stride
                absorptions += 1
            places[place] = target
    walkers.counters[EVENTS] = event
    walkers.counters[OPEN_ABSORPTIONS] += absorptions
    store(walkers.generator, generator)


@bare_kernel
def _collect(cells: Cells, stride: int, visits: Ints) -> None:
    """Move the cells' 32-bit counts into `visits[row]`."""
    for row in range(len(visits)):
        for position in range(row * stride + VISITS, (row + 1) * stride, CELL):
            visits[row] += cells[np.uint64(position)]
            cells[np.uint64(position)] = 0


@bare_kernel
def _add_up(visits: Ints, holding: Floats, values: Floats, sums: OpenSums) -> None:
    """Add the time integrals over `visits` to a block's `sums`."""
    for row in range(len(visits)):
        if visits[row]:
            time = visits[row] * holding[row]
            sums.time[0] += time
            sums.flux[0] += time * values[row, 0]
            for term in range(len(sums.terms)):
                sums.terms[term] += time * values[row, 1 + term]


_MOST_EVENTS = 2**24


class TableWalker:
    """A `Walker` for as long as its table pays. Its memory is the faded time in every state."""

    version, is_full = VERSION, False

    def __init__(self, model: ReactionModel, options: WalkOptions, state: Stored) -> None:
        table = self._table = JumpTable.restore(model, state)
        self._visits = padded(state.ints("visits", table.count), table.room)
        self._spent = padded(state.floats("spent", table.count), table.room)
        weights = state.floats("memory", None)
        state.require(len(weights) <= table.count and 0 < weights.sum() < np.inf, "memory")
        self._memory, self._binning = alias_table(weights), Histograms(model)
        streams, counters = state.words("streams", 5 * STREAMS), state.ints("counters", 3)
        # The room is looked at between batches only, and each event may add a row.
        state.require(table.count + -counters[EVENTS] % BATCH <= table.room, "counters")
        state.require(table.states[0] == own_start(model, options), "table/states")
        self._walkers = Walkers(
            counters=counters,
            places=state.ints("walkers", WALKERS, most=table.count - 1) * table.stride,
            waiting=np.zeros(WALKERS, dtype=np.int64),
            generator=state.words("generator"),
            streams=streams,
            draws=streams[4 * STREAMS :].view(np.uint16),
        )

    @classmethod
    def begin(cls, model: ReactionModel, options: WalkOptions, origin: Origin) -> "TableWalker":
        """A walker that goes on from another engine's state and memory."""
        assert origin.configuration is not None
        states = np.vstack([own_start(model, options), origin.configuration, origin.memory])
        table = JumpTable(model, states)
        _, place, *rows = table.rows_of(states)
        seeds = np.random.SeedSequence(origin.generator.tolist())
        state = {
            "memory": np.bincount(rows, origin.weights),
            "visits": np.zeros(table.count, dtype=np.int64),
            "spent": np.zeros(table.count),
            "counters": np.zeros(3, dtype=np.int64),
            "walkers": np.full(WALKERS, place),
            "generator": origin.generator,
            "streams": seeds.generate_state(5 * STREAMS, np.uint64),
        }
        return cls(model, options, Stored(table.state() | state))

    @property
    def clones(self) -> int:
        return WALKERS if self._walkers.counters[EVENTS] > SOLO_EVENTS else 1

    def walk(self, events: int) -> int:
        table, counters = self._table, self._walkers.counters
        began = int(counters[EVENTS])
        if _is_crowded(table.rows) and began % BATCH == 0:
            if not table.grow():
                self.is_full = True
                return 0
            self._visits = padded(self._visits, table.room)
            self._spent = padded(self._spent, table.room)
        end = began + min(events, _MOST_EVENTS)
        _walk(table.reactions, table.rows, self._walkers, self._memory, end)
        table.check()
        _collect(table.rows.cells, table.stride, self._visits[: table.count])
        return int(counters[EVENTS]) - began

    def sums(self) -> Sums:
        rows, sums = self._table.rows, OpenSums.of(zero_sums(len(self._table.model.averaged)))
        sums.absorptions[0] = self._walkers.counters[OPEN_ABSORPTIONS]
        _add_up(self._visits[: self._table.count], rows.holding, rows.values, sums)
        return sums.copied()

    def end_block(self, keep: float) -> None:
        times = self._open_times()
        self._spent[: len(times)] += times
        self._visits[: len(times)] = 0
        self._walkers.counters[OPEN_ABSORPTIONS] = 0
        self._memory = alias_table(keep * self._with_memory(times))

    def histograms(self) -> dict[str, Bins]:
        times = self._spent[: self._table.count] + self._open_times()
        rows = np.column_stack([times, self._table.states])[times > 0]
        return self._binning.bins(rows, int(self._walkers.counters[EVENTS]))

    def clear_histograms(self) -> None:
        self._spent[:] = 0

    def remembered(self) -> tuple[Ints, Floats]:
        return self._table.states[: len(self._memory)], self._memory[:, WEIGHT]

    def memory_limit(self) -> int:
        return 0

    def return_to_start(self, share: float) -> None:
        self._walkers.places[0] = 0
        weights = self._memory[:, WEIGHT].copy()
        weights[0] += share * math.fsum(weights)
        self._memory = alias_table(weights)

    def origin(self) -> Origin:
        """Where the first walker stands, and the memory with the open block added."""
        table, weights = self._table, self._with_memory(self._open_times())
        here, generator = self._walkers.places[0] // table.stride, self._walkers.generator.copy()
        return Origin(
            generator, table.states[here], table.states[weights > 0], weights[weights > 0]
        )

    def state(self) -> Arrays:
        count = self._table.count
        return self._table.state() | {
            "memory": self._memory[:, WEIGHT].copy(),
            "visits": self._visits[:count].copy(),
            "spent": self._spent[:count].copy(),
            "counters": self._walkers.counters.copy(),
            "walkers": self._walkers.places // self._table.stride,
            "generator": self._walkers.generator.copy(),
            "streams": self._walkers.streams.copy(),
        }

    def _open_times(self) -> Floats:
        count = self._table.count
        return self._visits[:count] * self._table.rows.holding[:count]

    def _with_memory(self, times: Floats) -> Floats:
        return times + padded(self._memory[:, WEIGHT], len(times))

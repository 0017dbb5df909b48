"""The transitions of a model that has random jumps or depends on time, and its truncation.

A jump of several draws has the product of their supports, which is too much to list. So it passes
through a node after each draw, which holds only what the later draws need. Many states share it.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import sparse

import exact
from qsmc.arrays import Floats, Ints
from qsmc.compiling import bare_kernel
from qsmc.errors import InputError
from qsmc.models.definition import Pulse, Reaction
from qsmc.models.fields import MAX_COUNT, within
from qsmc.models.intervals import EARLIEST, LATEST, Enclosure
from qsmc.models.jumps import Law, is_count
from qsmc.models.operations import TIME, Tree, compute
from qsmc.models.reactions import ReactionModel
from qsmc.row_index import EMPTY, Slots, indexed, locate, padded, room_for
from qsmc.solving.projection import GROWTH, MAX_STATES, MAX_TRANSITIONS
from qsmc.solving.state_space import LEAST, TOLERANCE, StateSpace, too_large

FOR_EVER = 1e30
_INSTANT = 1e30
"""How much faster than any state a passing node is left."""
_TAIL = 1e-18
_BATCH = 2_000_000

Found = TypeVar("Found")


class Numbering:
    """Numbers the distinct rows of integers in the order in which they come."""

    def __init__(self, first: Ints) -> None:
        self._rows, self.count = first[:0], 0
        self(first)

    @property
    def rows(self) -> Ints:
        return self._rows[: self.count]

    def __call__(self, rows: Ints) -> Ints:
        if self.count + len(rows) >= len(self._rows):
            length = room_for(self.count + len(rows))
            exact.require_memory(8 * length * (rows.shape[1] + 1))
            self._rows = padded(self.rows, length)
            self._slots = indexed(self._rows, self.count)
        numbers, rows = np.empty(len(rows), np.int64), np.ascontiguousarray(rows)
        self.count = _number(self._slots, self._rows, self.count, rows, numbers)
        return numbers


@bare_kernel
def _number(slots: Slots, known: Ints, count: int, rows: Ints, numbers: Ints) -> int:
    for row in range(len(rows)):
        slot = locate(slots, known, rows[row])
        if slots[slot] == EMPTY:
            for column in range(rows.shape[1]):
                known[count, column] = rows[row, column]
            slots[slot], count = count, count + 1
        numbers[row] = slots[slot]
    return count


class Links(NamedTuple):
    """Rates or chances from some nodes to others."""

    sources: Any
    targets: Any
    weights: Floats


def _joined(parts: list[Any]) -> Links:
    columns = zip(*parts, ([], [], []), strict=True)
    kinds = np.uint32, np.uint32, float
    pairs = zip(columns, kinds, strict=True)
    return Links(*(np.concatenate(x, dtype=kind, casting="unsafe") for x, kind in pairs))


def names_at(model: ReactionModel, states: Ints) -> dict[str, Any]:
    """The parameters, and each variable's column."""
    return {**model.values, **dict(zip(model.variables, states.T * 1.0, strict=True))}


def bounds(tree: Tree, values: dict[str, Any], early: Any, late: Any) -> tuple[Any, Any]:
    """The least and the greatest value between two times."""
    counts = [name for name, value in values.items() if isinstance(value, np.ndarray)]
    enclosure, values = Enclosure(counts), {**values, EARLIEST: early, LATEST: late}
    low, high = enclosure.bounds(tree)
    for name, step in enclosure.steps.items():
        values[name] = compute(step, values)
    return compute(low, values), compute(high, values)


def _possible(model: ReactionModel, states: Ints) -> Floats:
    """The rates. One that depends on time is 1 if it may ever be positive, and else 0."""
    rates = model.rates(states)
    for channel, (first, *_) in enumerate(model.definition.channels):
        is_short = (states + model.jumps[channel] < 0).any(axis=1)
        if TIME in first.names:
            high = bounds(first.rate, names_at(model, states), 0.0, model.period or FOR_EVER)[1]
            rates[:, channel] = ~(np.less_equal(high, 0) | is_short)
        elif (wrong := _is_wrong(rates[:, channel], is_short)).any():
            model.check_state(states[wrong.argmax()])
    return rates * model.definition.is_moving


def _is_wrong(rates: Floats, is_short: Any) -> Any:
    return ~((rates >= 0) & (rates < np.inf)) | ((rates > 0) & is_short)


class Transitions:
    """From some living states, which are the first nodes. A passing node has negative counts.

    `first` are the links out of those states, and `later` the chances out of the passing nodes, in
    the order in which they are passed. Ways of less than the chance `tail` are left out.
    """

    def __init__(self, model: ReactionModel, states: Ints, tail: float) -> None:
        self.model, self.states, self.tail = model, states, tail
        self.nodes, self._values = Numbering(states), names_at(model, states)
        self._room, self._pairs = MAX_TRANSITIONS, Numbering(np.zeros((0, 2), np.int64))
        self._timed: list[tuple[Reaction, Any, Ints, slice | None, Any]] = []
        self._known: dict[float, tuple[Floats, Ints]] = {}
        first, later, count = [], list[Links](), 0
        for channel, rates in enumerate(_possible(model, states).T):
            reaction, rows = model.definition.channels[channel][0], np.flatnonzero(rates)
            is_short, place = (states + model.jumps[channel] < 0).any(axis=1), None
            if reaction.law is None or TIME not in reaction.law.names:
                if reaction.law:
                    (which, targets, chances), *rest = self._draws(reaction, rows, 0.0)
                    rows, later = rows[which], later + rest
                else:
                    targets = self.nodes(states[rows] + model.jumps[channel])
                    chances = np.ones(len(rows))
                first.append((rows, targets, rates[rows] * chances))
                place, count = slice(count, count + len(rows)), count + len(rows)
            if TIME in reaction.names and reaction.jump:
                self._timed.append((reaction, is_short, rows, place, first[-1][2] if place else 0))
        self.first, self.later = _joined(first), _joined(later)
        self._steady = self.first

    def _draws(self, source: Reaction | Pulse, rows: Ints, time: float) -> list[Links]:
        """The links that each draw makes. Those of the first begin at places among the `rows`."""
        model, found, numbers = self.model, [], np.arange(len(rows))
        assert source.law
        stages, origins = source.law.stages(model.variables), self.states[rows]
        columns, shared = dict(zip(model.variables, origins.T * 1.0, strict=True)), model.values
        for step, (draws, kept) in enumerate(stages, 1):
            is_last, parts, firsts = step == len(stages), [], [origins[:0]]
            nodes = self.nodes if is_last else Numbering(np.zeros((0, len(kept)), np.int64))
            for parents, chances, values in self._ways(source, draws, columns, origins, time):
                after = np.empty((len(parents), len(kept)))
                for column, tree in zip(after.T, kept.values(), strict=True):
                    column[:] = compute(tree, {**shared, **values}) + 0.0
                if is_last and not (is_sound := is_count(after).all(axis=1)).all():
                    origin = origins[parents[[is_sound.argmin()]]]
                    model.ways(source, origin, time, self.tail, _BATCH // 100)
                    raise InputError(
                        f"{source.label}: from {model.describe_state(origin[0])} its jump can"
                        f" leave a count that is not a whole number from 0 to {MAX_COUNT:g}"
                    )
                before = nodes.count
                keys = np.rint(after).astype(np.int64) if is_last else after.view(np.int64)
                targets = nodes(keys)
                parts.append((numbers[parents], targets, chances))
                if not is_last:
                    firsts.append(np.empty((nodes.count - before, origins.shape[1]), np.int64))
                    is_new = targets >= before
                    firsts[-1][targets[is_new] - before] = origins[parents[is_new]]
            found.append(links := _joined(parts))
            if not is_last:
                columns = dict(zip(kept, nodes.rows.view(float).T, strict=True))
                origins, numbers = np.vstack(firsts), self.nodes.count + np.arange(nodes.count)
                self.nodes(np.tile(~numbers[:, None], origins.shape[1]))
                links.targets[:] = numbers[links.targets]
        return found

    def _ways(
        self, source: Any, draws: Any, columns: dict[str, Floats], origins: Ints, time: float
    ) -> Iterator[tuple[Ints, Floats, dict[str, Any]]]:
        """Of one draw, a batch at a time: the node, the chance, and all that is then known."""
        model, done, batch = self.model, 0, 16

        def place(row: int) -> str:
            return model.describe_state(origins[done + row]) + f" t={time:.10g}" * (time > 0)

        while count := min(batch, len(origins) - done):
            own = {name: column[done : done + count] for name, column in columns.items()}
            with within(source.label):
                values = {**model.values, **own, TIME: time}
                ways = Law(draws, ()).ways(values, count, place, self.tail)
            kept = ways.chances > self.tail
            rows, drawn = ways.rows[kept], {name: x[kept] for name, x in ways.drawn.items()}
            self._room -= len(rows)
            ahead = len(rows) / count * (len(origins) - done - count) * (len(rows) > _BATCH / 10)
            if self._room < ahead / 5:
                need = f"{len(self.states):,} of its states have too many transitions"
                raise too_large(model, need, MAX_TRANSITIONS, False)
            exact.require_memory(30 * (MAX_TRANSITIONS - self._room))
            own = {name: column[rows] for name, column in own.items()}
            yield done + rows, ways.chances[kept], {**own, **drawn, TIME: time}
            done, batch = done + count, min(16 * batch, 1 + _BATCH * count // len(kept))

    def rates(self, time: float) -> tuple[Floats, Ints]:
        """Of the `first` links, to which a jump may add now; and the states that are faulty now."""
        if time in self._known:
            rates, faulty = self._known[time]
            return padded(rates, len(self.first.weights)), faulty
        rates, is_faulty = self._steady.weights.copy(), np.zeros(len(self.states), bool)
        more = np.zeros(self._pairs.count)
        for reaction, is_short, rows, place, chances in self._timed:
            now = compute(reaction.rate, {**self._values, TIME: time}) + np.zeros(len(is_short))
            is_faulty |= (wrong := _is_wrong(now, is_short))
            now[wrong] = 0
            if place:
                rates[place] = now[rows] * chances
            else:
                rows = np.flatnonzero(now)
                ways, targets = self.model.ways(reaction, self.states[rows], time, self.tail)
                rows, chances = rows[ways.rows], ways.chances
                pairs = self._pairs(np.column_stack([rows, self.nodes(targets)]))
                more = padded(more, self._pairs.count)
                np.add.at(more, pairs, now[rows] * chances)
        found = np.append(rates, more), np.flatnonzero(is_faulty)
        if len(found[0]) > len(self.first.weights):
            self.first = _joined([self._steady, (*self._pairs.rows.T, more)])
        if len(self._known) * len(found[0]) < MAX_TRANSITIONS / 2:
            self._known[time] = found
        return found

    def pulsed(self, pulse: Pulse, time: float, law: Floats) -> Floats:
        """The law on the nodes after a pulse."""
        rows, room = np.flatnonzero(law), self._room
        try:
            draws = self._draws(pulse, rows, time)
        except InputError:  # a fault counts only where the process may well be
            draws = self._draws(pulse, rows := np.flatnonzero(law > TOLERANCE / 100), time)
        self._room, law = room, law[rows]
        for sources, targets, chances in draws:
            law = np.bincount(targets, law[sources] * chances, self.nodes.count).astype(float)
        return law

    def arrivals(self, flows: Floats) -> Floats:
        """What flows along the `first` links bring to each node."""
        found = np.bincount(self.first.targets[: len(flows)], flows, self.nodes.count).astype(float)
        _pass_on(self.later, found)
        return found

    def lost(self, flows: Floats) -> float:
        """How much of them leaves the living states."""
        size = len(self.states)
        return float(self.arrivals(flows)[size:] @ (self.nodes.rows[size:, 0] >= 0))

    def kinds(self) -> tuple[Ints, Ints, Ints]:
        """The passing nodes, the absorbing ones, and the frontier."""
        rest = np.arange(len(self.states), self.nodes.count)
        passing, rest = (rest[(self.nodes.rows[rest, 0] < 0) == x] for x in (True, False))
        is_end = self.model.is_absorbing(self.nodes.rows[rest])
        return passing, rest[is_end], rest[~is_end]

    def space(self, rates: Floats, most: float = 2e5) -> StateSpace:
        """The chain with these rates on the first links. What reaches the frontier is its loss.

        Passing nodes stay in it, as states that take no time, unless the chain without them has
        no more than about twice the transitions, or than `most`.
        """
        size, shape = len(self.states), (self.nodes.count,) * 2
        passing, ends, frontier = self.kinds()
        exact.require_memory(60 * (len(rates) + len(self.later.weights)))
        first, later = (
            sparse.csr_array((weights, (sources, targets)), shape)
            for sources, targets, weights in (self.first._replace(weights=rates), self.later)
        )
        if len(passing) and self._explicit_size <= max(2 * later.nnz, most):
            exact.require_memory(40 * self._explicit_size)
            onward = later + sparse.diags_array(1.0 * (self.nodes.rows[:, 0] >= 0))
            while first[:, passing].nnz:
                first = first @ onward
            passing = passing[:0]
        elif len(passing):
            first = first + later * (_INSTANT * rates.max())
        first = first - sparse.diags_array(first.diagonal())
        for state in self.states[first.sum(axis=1)[:size] == 0][:1]:
            self.model.check_state(state)
        kept = np.concatenate([np.arange(size), passing, ends])
        first, states = first[kept], self.nodes.rows[kept]
        loss, first = first[:, frontier].sum(axis=1), first[:, kept]
        chain = exact.from_generator(first if first.nnz else sparse.diags_array(-loss))
        states[size : size + len(passing)] = states[0]
        return StateSpace(replace(chain, loss=loss), states, 0, passing=len(passing))

    @cached_property
    def _explicit_size(self) -> float:
        """A bound on the transitions without passing nodes."""
        reach, (sources, targets, _) = 1.0 * (self.nodes.rows[:, 0] >= 0), self.later
        most = reach.sum()
        _pass_on(Links(targets[::-1].copy(), sources[::-1].copy(), np.ones(len(sources))), reach)
        return np.bincount(self.first.sources, reach[self.first.targets]).clip(max=most).sum()


@bare_kernel
def _pass_on(links: Links, flows: Floats) -> None:
    for link in range(len(links.weights)):
        flows[links.targets[link]] += links.weights[link] * flows[links.sources[link]]


Measure = Callable[[Transitions], tuple[Floats, Found]]
"""Solves on some states. It gives the flow into each node, in units in which losing that flow would
spoil the answer, and the answer."""


def covering(
    model: ReactionModel, max_states: int | None, measure: Measure[Found]
) -> tuple[Transitions, float, Found]:
    """Grow the states from the start, and the tails of the draws, until neither loses much.

    Returns the transitions, the leak and the answer.
    """
    states = _grown(model, model.start[None][:0], model.start[None], np.full(1, 20.0), 100)
    tail, slope, last, prunings = _TAIL, 0.05, (0.0, 0.0), 8 * model.depends_on_time
    has_steps = any(len(law.draws) > 1 for law in model.definition.laws.values())
    tolerance = TOLERANCE * (100 if model.period or has_steps else 1)  # where states cost most
    while True:
        flows, found = measure(graph := Transitions(model, states, tail))
        frontier, size = graph.kinds()[2], len(states)
        leak, events = float(flows[frontier].sum()), flows.sum() + 1
        is_cut = bool(model.definition.laws) and tail * events > tolerance / 10 and tail > LEAST
        tail = min(max((TOLERANCE / events) ** 1.25, tail**3, LEAST), _TAIL)
        # The rarest states are often the fastest too, and would set the cost of each moment.
        order = 1 + np.argsort(flows[1:size])
        spare = order[flows[order].cumsum() < tolerance / 10]
        if prunings and leak < 1e-3 and len(spare) > size / (5 if leak <= tolerance else 50):
            states, prunings = np.delete(states, spare, axis=0), (prunings - 1) * (leak > tolerance)
        elif leak <= tolerance and not is_cut:
            return graph, leak, found
        if leak > tolerance:
            links = len(graph.first.weights) + len(graph.later.weights)
            limit = max_states or int(min(MAX_STATES, 0.7 * MAX_TRANSITIONS * size / links))
            frontier = frontier[np.argsort(-flows[frontier])]
            is_hopeless = leak > 0.1 and 5 * size > limit
            if size >= limit or (is_hopeless and not max_states):
                model.check_growth(graph.nodes.rows[frontier[0]])
                need = f"{size:,} states still leave out {min(leak, 1):.0e} of it"
                raise too_large(model, need, limit, links < MAX_TRANSITIONS / 10)
            growth = 1.6 if leak < 1e-3 else GROWTH
            room = min(max(int((growth - 1) * size), 100), limit - size)
            seeds = frontier[flows[frontier[::-1]].cumsum()[::-1] > tolerance / 10][:room]
            # As in a Gaussian tail, the root of a flow's log should go on falling as it last did.
            rarity = np.sqrt(np.log(flows.max()) - np.log(flows[seeds]) + 1)
            goal = math.sqrt(math.log(flows.max()) + math.log(30 * len(seeds) / tolerance) + 1)
            slope = min(max((rarity[0] - last[0]) / last[1], slope / 3), 0.5) if last[1] else slope
            depths = (goal - rarity).clip(0) / slope + 1
            depths *= min(1, 2 * room / depths.sum())
            last = rarity[0], max(depths[0], 1)
            states = _grown(model, states, graph.nodes.rows[seeds], depths, room)
        del graph, found


def _grown(model: ReactionModel, states: Ints, seeds: Ints, depths: Floats, room: int) -> Ints:
    """With the seeds, and up to `room` states within `depths` of them."""
    held, laws = Numbering(np.vstack([states, seeds])), model.definition.laws
    with suppress(InputError):  # a fault counts only where some flow is found to go
        while len(seeds) and held.count < len(states) + room:
            rates = _possible(model, seeds) * (depths[:, None] > 1)
            rows, channels = np.nonzero(rates * model.jumps.any(axis=1))
            targets = seeds[rows] + model.jumps[channels]
            for channel in laws if len(seeds) < 10 or not len(rows) else ():
                own, reaction = (
                    np.flatnonzero(rates[:, channel]),
                    model.definition.channels[channel],
                )
                if len(own) and TIME not in laws[channel].names:
                    ways, more = model.ways(reaction[0], seeds[own], tail=1e-3, most=4)
                    rows, targets = np.append(rows, own[ways.rows]), np.vstack([targets, more])
            lengths = np.abs(targets - seeds[rows]).max(axis=1) / model.definition.longest_jump
            left = depths[rows] - lengths.clip(1)
            is_kept, before = ~model.is_absorbing(targets) & (left > 0), held.count
            _possible(model, targets[is_kept])
            numbers, deepest = held(targets[is_kept]) - before, left[is_kept]
            seeds, depths = held.rows[before:], np.zeros(held.count - before)
            np.maximum.at(depths, numbers[numbers >= 0], deepest[numbers >= 0])
    return held.rows[: len(states) + room].copy()

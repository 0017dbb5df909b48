"""The master equation where rates depend on time: its solution, its periodic limit, and its end.

Time is cut at every step and kink of a rate, and further until each piece is nearly straight. On a
piece the rates are those of its middle, and uniformisation solves that with positive terms only.
The error is a series in the square of the pieces' width, so Romberg's extrapolation removes it.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import count, pairwise
from typing import Any, NamedTuple

import numpy as np

import exact
from qsmc.arrays import Floats
from qsmc.compiling import kernel
from qsmc.models.channels import PHASES
from qsmc.models.operations import COMPARISONS, TIME, Tree, compute, names_in, nodes
from qsmc.models.reactions import ReactionModel
from qsmc.row_index import padded
from qsmc.solving.outcomes import rarest_outcome
from qsmc.solving.state_space import LEAST, TOLERANCE, StateSpace
from qsmc.solving.transitions import FOR_EVER, Links, Numbering, Transitions, bounds, names_at

ACCURACY = 3e-7
"""How near two extrapolations must be. The later one is usually far better than that."""
MAX_WORK = 3e11
_PIECE_WORK = 1e5
"""The multiply-adds that take as long as setting up a piece."""
_MOST_PIECES = 500_000
_TICKS = 200
"""The mean number of terms in one series, which must stay within a double's range."""
_MEMORY, _PATIENCE, _MOST_CYCLES, _NEAR = 16, 30, 300, 0.3

TIME_SPENT, WEIGHTED_BY_TIME, GIVEN_SURVIVAL, EVENLY = range(4)
"""The rows of a `Path`'s tallies."""


def mesh(graph: Transitions, begin: float, end: float) -> Floats:
    """Increasing times, between which the rates and the jumps are smooth and nearly straight."""
    model, cuts = graph.model, [np.array([begin, end])]
    parts = {x for tree in _of_time(model) for x in nodes(tree) if isinstance(x, tuple)}
    known = {*model.values, *model.variables, TIME}
    parts = {x for x in parts if TIME in names_in(x) <= known}
    for switch in filter(None, map(_switch, parts)):
        cuts.append(_steps(switch, _distinct(graph, switch), begin, end))
    times = np.unique(np.concatenate(cuts))
    times = times[np.append(True, np.diff(times) > 1e-14 * times[1:])]
    times[-1] = end
    for part in sorted(parts, key=repr):
        if not _switch(part) and part[0] not in ("+", "-", "*", "negate", "if"):
            times = _resolved(part, _distinct(graph, part, 8), times)
    return times


def _of_time(model: ReactionModel) -> Iterator[Tree]:
    for reaction in model.definition.reactions:
        trees = reaction.rate, *(reaction.law.trees if reaction.law else ())
        yield from (tree for tree in trees if TIME in names_in(tree))


def _switch(part: Any) -> Tree | None:
    """What changes its value where this operation has a step or a kink."""
    operation, *operands = part
    if operation in (*COMPARISONS, "floor", "ceil"):
        return part
    if operation in ("min", "max"):
        return ("+", 0.0, *((">", x, y) for at, x in enumerate(operands) for y in operands[:at]))
    return {"abs": ("<", *operands, 0.0), "%": ("floor", ("/", *operands))}.get(operation)


def _distinct(graph: Transitions, tree: Tree, most: int = _MOST_PIECES) -> dict[str, Any]:
    """The names in states that differ in the counts that the tree uses."""
    used = np.isin(graph.model.variables, list(names_in(tree)))
    states = np.unique(graph.states * used, axis=0) if used.any() else graph.states[:1]
    return names_at(graph.model, states[:: 1 + len(states) // most])


def _steps(switch: Tree, values: dict[str, Any], begin: float, end: float) -> Floats:
    """By bisection of each stretch on which the bounds differ."""
    rows = np.arange(max(map(np.size, values.values())))
    early, late = np.full(len(rows), begin), np.full(len(rows), end)
    for _ in range(100):
        own = {name: x[rows] if np.ndim(x) else x for name, x in values.items()}
        is_open = np.less(*bounds(switch, own, early, late))
        rows, early, late = rows[is_open], early[is_open], late[is_open]
        if len(rows) > _MOST_PIECES or np.all(late - early <= 1e-15 * late):
            break
        middle, is_wide = (early + late) / 2, late - early > 1e-15 * late
        early = np.append(early, middle[is_wide])
        late = np.append(np.where(is_wide, middle, late), late[is_wide])
        rows = np.append(rows, rows[is_wide])
    if np.any(late - early > 1e-9 * end):
        raise exact.SolverError(f"its rates have too many steps or kinks before t = {end:g}")
    return late[~np.isin(late, early[late - early > 0]) | ~np.isin(early, late)]


def _resolved(part: Any, values: dict[str, Any], times: Floats) -> Floats:
    """Halve the pieces on which it covers much of its range, far from evenly, or near a root."""
    for _ in range(50):
        middles, margin = (times[:-1] + times[1:]) / 2, np.diff(times) * 1e-6
        early, late = (times[:-1] + margin)[:, None], (times[1:] - margin)[:, None]
        low, high = bounds(part, values, early, late)
        seen = np.array(
            [compute(part, {**values, TIME: x}) for x in (early, middles[:, None], late)]
        )
        with np.errstate(all="ignore"):
            finite = np.where(np.isfinite(seen), seen, np.nan)
            top, bottom = (each.reduce(finite, axis=(0, 1)) for each in (np.fmax, np.fmin))
            spread, least = high - low, 1e-9 * np.maximum(top, -bottom)
            is_uneven = np.abs(seen[1] - (low + high) / 2) > 0.4 * spread
            is_split = ((spread > least) & (is_uneven | (spread > 0.6 * (top - bottom)))).any(
                axis=1
            )
        if part[0] == "sqrt" or (
            part[0] == "^" and np.any(compute(part[2], {**values, TIME: early}) % 1)
        ):
            is_near_root = (low < high / 2) & (spread > least)
            is_split |= is_near_root.any(axis=1) & (margin > 1e-13 * (times[-1] - times[0]))
        is_split &= margin > 1e-17 * times[1:]
        if not is_split.any() or len(times) > _MOST_PIECES:
            break
        times = np.sort(np.append(times, middles[is_split]))
    return times


class Work:
    """Counts multiply-adds against a limit."""

    def __init__(self, most: float | None = None) -> None:
        self.most, self.done = most or MAX_WORK, 0.0

    def spend(self, work: float, ahead: float = 0.0) -> None:
        """Raise unless there is room for this work, and for what is known to lie ahead."""
        exact.require_memory(0)  # which lets a run be stopped
        if self.done + work + ahead > self.most:
            raise exact.SolverError(
                f"the master equation needs more than {self.most:.1e} operations, since the rates"
                " are high or the time is long; simulate it"
            )
        self.done += work


class Path:
    """The law given survival as it advances, with tallies of where it has been.

    Each piece of a mesh is cut in `2^level`. The survivors are weighted by `exp(shift * t)`.
    """

    def __init__(
        self, graph: Transitions, work: Work, law: Floats, level: int, shift: float = 0.0
    ) -> None:
        self.graph, self.work, self.level, self.shift = graph, work, level, shift
        self.law, self.log_mass = law / law.sum(), 0.0
        self.spent, self.flows, self.jumped = np.zeros((4, len(law))), *np.zeros((2, 4, 0))

    def run(self, times: Floats) -> None:
        """Advance over the pieces between these times."""
        for early, late in pairwise(times.tolist()):
            width = (late - early) / 2**self.level
            for begin in (early + width * part for part in range(2**self.level)):
                if self.log_mass > -math.inf:
                    self._piece(begin, width)

    def _piece(self, begin: float, width: float) -> None:
        graph, spent = self.graph, np.zeros_like(self.spent)
        rates, faulty = graph.rates(begin + width / 2)
        first, weight = graph.first._replace(weights=rates), math.exp(self.log_mass)
        total = np.bincount(first.sources, rates, len(self.law)) * 1.0
        clock = 1.02 * total.max() + self.shift + 1e-3 / width
        stay, parts = clock + self.shift - total, math.ceil(clock * width / _TICKS)
        step, ticks, grown = width / parts, clock * width / parts, 0.0
        terms, size = int(ticks + 6.5 * math.sqrt(ticks) + 10), graph.nodes.count
        for part in range(parts):
            self.work.spend(terms * (len(rates) + len(graph.later[0]) + 3 * size) + _PIECE_WORK)
            law, times, moments = _series(
                first, graph.later, stay, clock, ticks, terms, size, self.law
            )
            gain, law = math.log(law.sum()), law / law.sum()
            left = parts - part
            if left == 1 or np.any(np.abs(law - self.law) > 1e-13 * law + LEAST):
                left = 1
            elif abs(gain) < 1e-4 and not self.shift:  # the flux has more digits than the mass
                gain = math.log1p(-graph.lost(times[first.sources] * rates))
            # Once the law has settled, the other parts are this one over again.
            share, mean = _geometric(gain, left)
            spent[TIME_SPENT] += (share := share * math.exp(grown)) * times
            spent[WEIGHTED_BY_TIME] += share * (moments + (begin + (part + mean) * step) * times)
            self.law, grown = law, grown + gain * left
            if left > 1:
                break
        spent[GIVEN_SURVIVAL], spent[EVENLY] = spent[0] * (width / spent[0].sum()), width
        if len(faulty) and (there := spent[GIVEN_SURVIVAL, faulty]).max() > width * TOLERANCE / 100:
            graph.model.check_state(graph.states[faulty[there.argmax()]], begin + width / 2)
        spent[:GIVEN_SURVIVAL] *= weight
        self.spent, self.log_mass = self.spent + spent, self.log_mass + grown
        self.flows = _sum(self.flows, spent.take(first.sources, axis=1) * rates)

    def pulse(self, time: float) -> None:
        """Make the pulses that are due at this time."""
        for pulse in (each for moment, each in self.graph.model.pulses if moment == time):
            after, weight = self.graph.pulsed(pulse, time, self.law), math.exp(self.log_mass)
            self.jumped = _sum(self.jumped, np.outer([weight, weight * time, 1, 0], after))
            mass = (law := after[: len(self.law)]).sum()
            self.law = law / mass if mass else law
            self.log_mass += math.log(mass) if mass else -math.inf

    def repeat(self, times: Floats, repeats: int) -> None:
        """Run over whole periods. Once the law repeats too, the rest cost nothing."""
        for left in range(repeats - 1, -1, -1):
            law, log_mass, before, self.flows = self.law, self.log_mass, self.flows, 0 * self.flows
            self.run(times)
            flows, self.flows = self.flows, _sum(before, self.flows)
            if np.all(np.abs(law - self.law) <= 1e-12 * law + LEAST):
                gain = self.log_mass - log_mass
                gain = gain if gain < -1e-6 else -self.graph.lost(flows[GIVEN_SURVIVAL])
                self.log_mass, self.flows = self.log_mass + left * gain, self.flows + left * flows
                return

    def arrivals(self, tally: int) -> Floats:
        """What has come to each node."""
        return _sum(self.graph.arrivals(self.flows[tally]), self.jumped[tally])

    def rates(self, tally: int) -> Floats:
        """Of the effective chain: averaged over the times at which each state was occupied."""
        sources = self.graph.first.sources
        rows = np.where(self.spent[tally] > LEAST, tally, EVENLY)[sources]
        flows = _sum(self.flows, np.zeros((4, len(sources))))
        return flows[rows, np.arange(len(rows))] / self.spent[rows, sources]


def _sum(one: Floats, other: Floats) -> Floats:
    """Where the last axis of either may be the shorter."""
    if one.shape == other.shape:
        return one + other
    length = max(one.shape[-1], other.shape[-1])
    return padded(one.T, length).T + padded(other.T, length).T


def _geometric(gain: float, terms: int) -> tuple[float, float]:
    """The sum of `exp(gain * k)` for k below `terms`, and the mean of k under those weights."""
    if terms == 1 or abs(gain * terms) < 1e-6:
        return terms * (1 + gain * (terms - 1) / 2), (terms - 1) / 2
    one, whole = math.expm1(gain), math.expm1(gain * terms)
    return whole / one, terms * (1 + 1 / whole) - (1 + 1 / one)


@kernel
def _series(
    first: Links,
    later: Links,
    stay: Floats,
    clock: float,
    ticks: float,
    terms: int,
    nodes: int,
    law: Floats,
) -> tuple[Floats, Floats, Floats]:
    """The law after `ticks / clock`, its integral until then, and that of the time times it."""
    chances, beyond = np.empty(terms + 2), np.zeros(terms + 2)
    chances[0] = math.exp(-ticks)
    for k in range(1, terms + 2):
        chances[k] = chances[k - 1] * ticks / k
    chances /= chances[:terms].sum()
    for k in range(terms, -1, -1):
        beyond[k] = beyond[k + 1] + chances[k + 1] / clock
    size, term, flows = len(law), law.copy(), np.zeros(nodes)
    after, times, moments = np.zeros(size), np.zeros(size), np.zeros(size)
    for k in range(terms):
        now, still, moment, tick = chances[k], beyond[k], beyond[k + 1] * (k + 1) / clock, 1 / clock
        for state in range(size):
            after[state] += now * term[state]
            times[state] += still * term[state]
            moments[state] += moment * term[state]
        for node in range(nodes):
            flows[node] = 0
        for link in range(len(first.weights)):
            flows[first.targets[link]] += first.weights[link] * term[first.sources[link]]
        for link in range(len(later.weights)):
            flows[later.targets[link]] += later.weights[link] * flows[later.sources[link]]
        for state in range(size):
            flow = (flows[state] + stay[state] * term[state]) * tick
            term[state] = flow if flow > LEAST else 0.0
    return after, times, moments


def extrapolated(
    measure: Callable[[int], tuple[Floats, Floats]], levels: int | None = None
) -> tuple[Floats, int]:
    """The limit of the values at ever higher levels, and how many levels that took.

    `measure` gives the values, and what an error in each counts for.
    """
    before: list[Floats] = []
    for level in count():
        values, weights = measure(level)
        row = [values]
        with np.errstate(invalid="ignore"):
            for order, coarse in enumerate(before[:3], 1):
                change = np.nan_to_num(row[-1] - coarse, posinf=0, neginf=0)
                row.append(row[-1] + change / (4**order - 1))
            errors = np.abs(row[-1] - before[-1]) * weights if before else np.full(1, np.inf)
        if level + 1 == levels or (levels is None and not np.any(errors > ACCURACY)):
            break
        before = row
    return row[-1], level + 1


def _at_start(graph: Transitions) -> Floats:
    return padded(np.ones(1), len(graph.states))


def means(laws: Floats, terms: Floats) -> tuple[Floats, Floats]:
    """Flattened, with the weights that make their errors relative."""
    sizes = laws @ np.abs(terms) + 1e-6 * np.abs(terms).max(axis=0) + LEAST
    return (laws @ terms).ravel(), 1 / sizes.ravel()


def evolution(graph: Transitions, work: Work, times: Floats, level: int) -> tuple[Path, Any, Any]:
    """The path to the last time. Then the log of the survival and the mean `terms` at each time,
    a row each, and the weights of their errors."""
    model, path = graph.model, Path(graph, work, _at_start(graph), level)
    period, terms, rows = model.period, model.terms(graph.states), {}
    cuts = mesh(graph, 0.0, period or max(times[-1], 1e-100))

    def between(early: float, late: float) -> Floats:
        inner = cuts[cuts.searchsorted(early, "right") : cuts.searchsorted(late)]
        return np.concatenate([[early], inner, [late] * int(late > early)])

    stops = np.union1d(times, [moment for moment, _ in model.pulses if moment <= times[-1]])
    for early, late in pairwise([0.0, *stops.tolist()]):
        (begun, begin), (ended, end) = (divmod(x, period or math.inf) for x in (early, late))
        if ended > begun:
            path.run(between(begin, cuts[-1]))
            path.repeat(cuts, int(ended - begun) - 1)
        path.run(between(begin * (ended == begun), end))
        path.pulse(late)
        found, weights = means(path.law if path.law.any() else path.law * np.nan, terms)
        rows[late] = [path.log_mass, *found], [1 / max(1, -path.log_mass), *weights]
    table = np.array([rows[time] for time in times.tolist()])
    return path, table[:, 0], table[:, 1]


def ending(graph: Transitions, work: Work, level: int) -> tuple[Floats, Floats]:
    """Without a period: the chance to come to each node, and that times the mean time."""
    model, path = graph.model, Path(graph, work, _at_start(graph), level)
    values, pulses = names_at(model, graph.states), [moment for moment, _ in model.pulses]
    early, late = 0.0, 1 / (graph.first.weights.max(initial=0) + 1)
    while True:
        for begin, end in pairwise([early, *sorted({x for x in pulses if early < x < late}), late]):
            path.run(mesh(graph, begin, end))
            path.pulse(end)
        chances, moments = path.arrivals(TIME_SPENT), path.arrivals(WEIGHTED_BY_TIME)
        ends, left = graph.kinds()[1], math.exp(path.log_mass)
        rarest = rarest_outcome(model, graph.nodes.rows[ends], chances[ends], len(graph.states))
        if left < TOLERANCE / 100 * rarest or late > FOR_EVER:
            return chances, moments
        # Rates that will never change again leave an ordinary chain.
        spans = (bounds(x, values, early, FOR_EVER) for x in _of_time(model))
        with np.errstate(invalid="ignore"):
            is_steady = all(np.all(high - low <= 1e-12 * np.abs(low)) for low, high in spans)
        if is_steady and late >= max(pulses, default=0):
            rates, faulty = graph.rates(2 * late)
            if not rates[path.law[graph.first.sources] > 0].any():
                return chances, moments
            chain = graph.space(rates).chain
            rest: Any = exact.absorption(chain, padded(path.law, len(chain)), timed=True)
            logs = np.array([rest.log_occupation, rest.log_moment])[:, : len(path.law)]
            if logs.max() > 700:
                raise exact.SolverError("its mean time is beyond a double")
            times, later = left * np.exp(logs)
            for state in graph.states[faulty[times[faulty] > late * TOLERANCE]][:1]:
                model.check_state(state, 2 * late)
            more = [graph.arrivals(x[graph.first.sources] * rates) for x in (times, later)]
            return _sum(chances, more[0]), _sum(moments, more[1] + late * more[0])
        early, late = late, 2 * late


class Cycle(NamedTuple):
    """One period, from the law that it brings back."""

    path: Path
    laws: Floats
    """`[phase, state]`."""
    average: Floats
    space: StateSpace
    """The effective chain, with its solution."""
    rate: float
    """Of decay."""


class Seasons:
    """Finds what repeats with the period, by iterative aggregation with Anderson's acceleration.

    Over a period, weighted by `exp(rate * t)`, each state's flows balance. So the time spent
    in each is the QS law of the effective chain, which has the same decay rate. Solving that
    chain corrects the slow modes, which many periods would hardly change, and keeps a long life.
    """

    def __init__(self, graph: Transitions, work: Work, before: "Seasons | None" = None) -> None:
        self.graph, self.work, self.period = graph, work, graph.model.period or 0.0
        size, self.phases = len(graph.states), np.arange(PHASES + 1) * self.period / PHASES
        cuts = mesh(graph, 0.0, self.period)
        self._pieces = [
            np.concatenate([[early], cuts[(early < cuts) & (cuts < late)], [late]])
            for early, late in pairwise(self.phases)
        ]
        self.rate: float = before.rate if before else 0.0
        self.is_tied: bool = before.is_tied if before else False
        """Whether the corrections swing between two wells that decay alike, as a biased voter's
        ends do, or mislead. Then the periods only follow each other."""
        self.guesses: dict[str, Floats] = {}
        is_same = before and before.graph.states is graph.states
        self.histories: dict[str, Any] = dict(before.histories) if before and is_same else {}
        if before:
            rows = Numbering(before.graph.states)(graph.states)
            room = size + len(before.graph.states)
            self.guesses = {name: padded(x, room)[rows] for name, x in before.guesses.items()}
        rates = graph.rates(0.0)[0]
        ticks = np.bincount(graph.first.sources, rates, 1).max() * self.period
        work.spend(0, 20 * ticks * (len(rates) + len(graph.later.weights) + 3 * size))

    def _period(self, law: Floats, level: int, shift: float = 0.0) -> tuple[Path, Floats]:
        path, laws = Path(self.graph, self.work, law, level, shift), []
        for times in self._pieces:
            laws.append(path.law)
            path.run(times)
        return path, np.array(laws)

    def limit(self, level: int, tolerance: float) -> Cycle:
        """The periodic law given survival."""
        size, cycles, misses = len(self.graph.states), count(), [math.inf]

        def step(law: Floats) -> tuple[Floats, Any, Cycle]:
            # In so brief a life the weights could overflow, and no mode is slow.
            is_plain = self.is_tied or self.rate * self.period > 50
            shift, tally = (0.0, GIVEN_SURVIVAL) if is_plain else (self.rate, TIME_SPENT)
            path, laws = self._period(law, level, shift)
            space = self.graph.space(path.rates(EVENLY if self.is_tied else tally))
            solution = exact.solve(space.chain, 0, guess=0.9 * shift * (shift * self.period > 1e-6))
            self.rate = shift - path.log_mass / self.period
            # Far from the limit, the effective chain may lead to a law that does not repeat.
            is_plain |= abs(self.rate - 1 / solution.lifetime) * self.period > _NEAR
            if self.rate * self.period < 1 and not is_plain:
                self.rate = 1 / solution.lifetime
            elif self.rate * self.period < 1e-4:  # the flux has more digits than the mass
                self.rate = self.graph.lost(path.flows[GIVEN_SURVIVAL]) / self.period
            is_held, spent = (solution.probability[:size] > 0) | is_plain, path.spent[tally]
            ratios = 1.0 if is_plain else _ratios(solution.probability[:size], spent / spent.sum())
            ratios **= _damping(misses, laws[0], path.law)
            # States that are outlived fade, but not to 0, so that their own rates stay right.
            image = path.law * np.where(is_held, ratios, 1e-8 ** (law @ ~is_held > 1e-20))
            average = path.spent[GIVEN_SURVIVAL] * is_held / self.period
            cycle = Cycle(path, laws, average, replace(space, solution=solution), self.rate)
            if (
                next(cycles) == _PATIENCE
                and 1e-6 < self.rate * self.period < 50
                and not self.is_tied
            ):
                self.is_tied, chain = True, self.graph.space(path.rates(EVENLY)).chain
                image = exact.solve(chain, 0).probability[:size]
            return image / image.sum(), image > 1e-13 if self.is_tied else is_held, cycle

        found = self._fixed_point("limit", step, np.full(size, 1 / size), tolerance)
        # Aggregation only speeds the search up, so what it finds must hold without it.
        if self.is_tied or np.abs(found.laws[0] - found.path.law).sum() < 30 * tolerance:
            return found
        self.is_tied = True
        return self.limit(level, tolerance)

    def ending(self, level: int, tolerance: float = 3e-8) -> tuple[Floats, Floats]:
        """The chance to come to each node, and if there are outcomes, that times the mean time."""

        def summed(name: str, source: Floats) -> tuple[Path, float]:
            """The period from the sum of the laws that the source leads to at the phase 0."""
            misses = [math.inf]

            def step(law: Floats) -> tuple[Floats, Any, tuple[Path, float]]:
                path, mass = self._period(law, level)[0], law.sum()
                chain = self.graph.space(path.rates(TIME_SPENT)).chain
                logs = exact.absorption(chain, padded(source, len(chain))).log_occupation
                times = source.sum() * np.exp(logs[: len(law)].clip(max=600))
                left = path.law * mass * math.exp(path.log_mass)
                ratios = _ratios(times / mass, path.spent[TIME_SPENT])
                ratios **= _damping(misses, law / mass, (source + left) / mass)
                return source + left * ratios, True, (path, mass)

            path, mass = self._fixed_point(name, step, source, tolerance)
            after = source + path.law * mass * math.exp(path.log_mass)
            if np.abs(self.guesses[name] - after).sum() > 100 * tolerance * mass:
                raise exact.SolverError("its periods do not add up; simulate it")
            return path, mass

        path, mass = summed("ending", _at_start(self.graph))
        chances, moments = (mass * path.arrivals(x) for x in (TIME_SPENT, WEIGHTED_BY_TIME))
        if self.graph.model.outcomes and (left := mass * math.exp(path.log_mass)) > LEAST:
            # The same sum again counts each period by the number of those before it.
            path, mass = summed("moments", path.law)
            moments = _sum(moments, self.period * left * mass * path.arrivals(TIME_SPENT))
        return chances, moments

    def _fixed_point(self, name: str, step: Any, first: Floats, tolerance: float) -> Any:
        """Iterate until the states that count change by about this share."""
        law, last = self.guesses.get(name, first), None
        held, history = self.histories.get(name, (None, []))  # which suits other levels too
        for _ in range(_MOST_CYCLES):
            image, counts, found = step(law)
            before, held = held, counts & (image > 1e30 * LEAST * image.max())
            change = np.log(image[held] / law[held].clip(LEAST))
            largest = np.abs(change).max()
            mean = (np.abs(change) @ law[held] + law @ ~held) / law.sum()
            if not np.array_equal(before, held) or largest > 0.5:
                history, last = [], None
            now = np.array([change, np.log(image[held])])
            if last is not None and (length := np.linalg.norm(change - last[0])):
                history = [*history[-_MEMORY:], (now - last) / length]
            if history:
                responses, moves = np.transpose(history, (1, 2, 0))
                leap = moves @ np.linalg.lstsq(responses, change, rcond=1e-6)[0]
                image[held] *= np.exp(-leap / max(1, np.abs(leap).max()))
            is_settled = largest < min(1e3 * tolerance, 1)
            if self.is_tied and name == "limit":
                is_settled = mean < max(tolerance * self.rate * self.period, 1e-15)
            if mean < tolerance and is_settled:
                self.guesses[name], self.histories[name] = image, (held, history)
                return found
            law, last = image, now
        raise exact.SolverError(f"the law still changes by {largest:.1e} from period to period")


def _damping(misses: list[float], law: Floats, after: Floats) -> float:
    """The power of a correction. It falls whenever one has overshot, so that a period changes the
    law more than before. `misses` gathers those changes."""
    is_held = np.minimum(law, after) > 1e30 * LEAST
    misses.append(float(np.abs(np.log(after[is_held] / law[is_held])).max(initial=0)))
    return 1 / (1 + sum(later > max(earlier, 0.1) for earlier, later in pairwise(misses)))


def _ratios(wanted: Floats, spent: Floats) -> Floats:
    return np.divide(wanted, spent, out=np.zeros(len(spent)), where=spent > LEAST)

"""The truncation of any reaction model: a region that grows wherever probability leaks out of it.

What crosses the frontier is lost, and the region grows until that is a negligible share of what
is really absorbed. So it comes to hold the whole way to absorption, however rare, and any other
attractor that is as easy to reach.
"""

import math
from dataclasses import replace

import numpy as np

import exact
from qsmc.arrays import Floats, Ints
from qsmc.errors import InputError
from qsmc.models.reactions import ReactionModel
from qsmc.solving.mean_path import MeanPath, mean_path, states_needed
from qsmc.solving.options import MOST_STATES
from qsmc.solving.region import Region
from qsmc.solving.state_space import TOLERANCE, Coverage, StateSpace, other_start, too_large
from qsmc.solving.state_table import ABSORBED, FRONTIER, WRONG

MAX_STATES = 2_000_000
MAX_TRANSITIONS = 40_000_000
SMALL = 3000
"""A model with no more states than this is not truncated at all."""
CHEAP = 10_000
"""With a guess of so few states, the way from the start is kept although nothing needs it."""
AFFORDABLE = 200_000
"""With a guess of so many, it is kept if the limit could depend on it."""
GROWTH = 2.5
EVERYWHERE = 1e12
"""A depth that does not limit the region's growth."""


def check(model: ReactionModel, coverage: Coverage) -> None:
    """Refuse a model whose region is sure to be too large."""
    if _all_states(model, coverage) is None:
        _check_size(model, mean_path(model), coverage)


def truncate(model: ReactionModel, coverage: Coverage) -> StateSpace:
    """A region that leaves out a negligible weight, with its solution."""
    start = model.start[np.newaxis]
    if (region := _all_states(model, coverage)) is not None:
        return _grown(region, start, coverage, is_start=True)

    path = mean_path(model)
    _check_size(model, path, coverage)
    if coverage.from_start or states_needed(model, path, True, False) <= CHEAP:
        return _grown(_seeded(model, start, path), start, coverage, is_start=True)

    seeds = _path_ends(model, path)
    region = _seeded(model, seeds)
    space = _grown(region, seeds, coverage, is_start=False)
    assert space.solution is not None
    # The mean path may pass a place where the process can linger for longer than at its end.
    passed = region.rows(path.states[:: 1 + len(path.states) // 2000])
    slow = np.unique(passed[region.table.escape[passed] < 2 / space.solution.lifetime])
    if np.any(region.kinds[slow] == FRONTIER):
        seeds = np.concatenate([seeds, region.table.states[slow]])
        region.grow(slow, 10, 100 * len(slow))
        space = _grown(region, seeds, coverage, is_start=False)
    assert space.solution is not None
    if (tied := len(space.solution.dominant_classes)) == 1:
        return space
    if states_needed(model, path, True, True) <= max(AFFORDABLE, (coverage.max_states or 0) / 10):
        return _grown(_seeded(model, start, path), start, coverage, is_start=True)
    warning = (
        f"the shares of {tied} classes that die out equally slowly are not"
        " known: they depend on the way from the start, which has too many states; raise max_states"
    )
    return replace(space, warnings=(warning,))


def _all_states(model: ReactionModel, coverage: Coverage) -> Region | None:
    """All the states of a small model."""
    region = Region(model)
    region.grow(
        region.rows(model.start[np.newaxis]), EVERYWHERE, min(SMALL, _limit(model, coverage))
    )
    return None if np.any(region.kinds == FRONTIER) else region


def _limit(model: ReactionModel, coverage: Coverage) -> int:
    return coverage.max_states or min(MAX_STATES, MAX_TRANSITIONS // len(model.jumps))


def _check_size(model: ReactionModel, path: MeanPath, coverage: Coverage) -> None:
    needed = states_needed(model, path, coverage.from_start, coverage.horizon == math.inf)
    if needed > max(_limit(model, coverage), 0 if coverage.max_states else SMALL):
        where = model.describe_state(path.states[-1])
        need = f"it needs about {needed:.0e} states, around {where}"
        raise too_large(model, need, _limit(model, coverage), needed < MOST_STATES)


def _path_ends(model: ReactionModel, path: MeanPath) -> Ints:
    """The end of the mean path, and where it last had each species that it lost not long before."""
    present = path.states > 0
    lasts = np.unique([*(len(present) - 1 - np.argmax(present[::-1], axis=0)), len(present) - 1])
    near = [states_needed(model, path.since(i), True, False) <= AFFORDABLE for i in lasts[:-1]]
    return path.states[lasts[[*near, True]]]


def _seeded(model: ReactionModel, sources: Ints, path: MeanPath | None = None) -> Region:
    region = Region(model)
    region.grow(region.rows(sources), EVERYWHERE, SMALL // 3)
    if path is not None:
        stride = np.abs(np.diff(path.states, axis=0, append=path.states[-1:])).max(axis=1)
        region.grow(region.rows(path.states), 4.0 + np.minimum(stride, 30), MAX_STATES // 10)
    return region


def _grown(region: Region, sources: Ints, coverage: Coverage, is_start: bool) -> StateSpace:
    """Grow the region until neither the QS law nor the way to it from the sources leaks."""
    model, limit = region.model, _limit(region.model, coverage)
    schedule = _GrowthSchedule()
    source_rows = region.rows(sources)
    region.grow(source_rows, 1, len(sources))
    can_die = False
    while True:
        chain, rows = region.chain()
        weights = np.isin(rows, source_rows).astype(float)
        start = int(np.argmax(weights)) if is_start else weights
        solution, log_shares = _leaks(chain, weights, coverage.horizon)
        omitted = _log_flow(log_shares, chain.loss)
        if omitted <= math.log(TOLERANCE):
            states = region.table.states[rows]
            lacks_species = np.any((model.start + other_start(model) > 0) & ~states.any(axis=0))
            return StateSpace(
                chain, states, start, math.exp(omitted), solution, bool(lacks_species)
            )

        edge = np.flatnonzero((chain.loss > 0) & (log_shares > -np.inf))
        outside, flows = region.crossing(rows[edge], log_shares[edge])
        excess = flows - math.log(TOLERANCE / 40 / len(outside))
        excess += max(0.0, 1 - excess.max())
        wrong = region.kinds[outside] == WRONG
        if wrong.any() and excess[wrong].max() >= excess.max() - 1:
            model.check_state(region.table.states[outside[wrong][np.argmax(excess[wrong])]])
        size = region.size
        if size >= limit:
            model.check_growth(region.table.states[outside[np.argmax(excess)]])
            need = f"{size:,} states still leave out {min(math.exp(min(omitted, 0)), 1):.0e} of it"
            raise too_large(model, need, limit)
        if not can_die and solution.log10_lifetime > 30 and not np.any(region.kinds == ABSORBED):
            can_die = coverage.horizon < math.inf or _check_dies_out(model, sources, limit)
        rarity = np.maximum(np.max(_log_flows(log_shares, chain.total)) - flows - 3, 1)
        most = min(math.ceil((GROWTH - 1) * size), limit - size)
        schedule.grow(region, outside, excess, most, rarity)


def _leaks(chain: exact.Chain, sources: Floats, horizon: float) -> tuple[exact.Solution, Floats]:
    """The solution, and the log of the harm that a unit rate of loss from each state does.

    The costlier measures of harm are taken only once the cheaper ones are satisfied.
    """
    solution = exact.solve(chain, sources)
    if not chain.loss.any():
        return solution, np.zeros(len(chain))
    living = chain.total > 0
    log_weights = solution.log_probability
    # A leak is measured against real absorption, or against the horizon if that comes sooner.
    log_scale = _log_flow(log_weights, chain.rates @ (~living).astype(float) + 1 / horizon)
    if log_scale == -np.inf:  # no absorption is in sight, so any decay is all leak
        log_decay = -solution.log10_lifetime * math.log(10)
        log_scale = log_decay if log_decay > -np.inf else 0.0

    def is_tight(log_shares: Floats) -> bool:
        return _log_flow(log_shares, chain.loss) <= math.log(TOLERANCE)

    log_shares = log_weights - log_scale
    if is_tight(log_shares):
        log_shares = solution.log_sensitivity(chain) - log_scale
    # A source that the QS process visits often leaks no more than that process does.
    visits = _log_flows(log_shares, chain.total)[sources > 0]
    if is_tight(log_shares) and (visits.min() < math.log(1e-3) or horizon < math.inf):
        timed = replace(chain, loss=chain.loss + living / horizon) if horizon < math.inf else chain
        log_shares = np.maximum(log_shares, exact.absorption(timed, sources).log_occupation)
    return solution, log_shares


def _log_flows(log_weights: Floats, rates: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return log_weights + np.log(rates)


def _log_flow(log_weights: Floats, rates: Floats) -> float:
    """The logarithm of the sum of the weights times the rates."""
    some = rates > 0
    return float(np.logaddexp.reduce(log_weights[some] + np.log(rates[some])))


def _check_dies_out(model: ReactionModel, sources: Ints, limit: int) -> bool:
    """Raise unless an absorbing state is within reach of a region of the largest size."""
    region = Region(model)
    region.rows(sources)
    while not np.any(region.kinds == ABSORBED):
        frontier = np.flatnonzero(region.kinds == FRONTIER)
        if region.size >= limit or not len(frontier):
            raise InputError(
                f"{model!r} does not seem to die out: no absorbing state is among the nearest"
                f" {region.size:,}; check the absorbing condition, or use qsmc.trajectories"
            )
        region.grow(frontier, EVERYWHERE, max(region.size // 2, SMALL))
    return True


class _GrowthSchedule:
    """How far from the bulk each step outwards leads, learnt from the last growth."""

    def __init__(self) -> None:
        self.slope = 0.05
        self.last: tuple[float, float] | None = None

    def grow(
        self, region: Region, outside: Ints, excess: Floats, most: int, rarity: Floats
    ) -> None:
        """Grow from each state by as many steps as its `excess` leak should take to fall.

        `rarity` is the log of the greatest flow over its own. The guesses take that, and the rate
        of escape, to go as the square of the distance from the bulk. They only affect the speed.
        """
        distance, goal = np.sqrt(rarity), np.sqrt(np.maximum(rarity + excess, 0))
        least = float(distance.min())
        if self.last is not None:
            before, steps = self.last
            self.slope = min(max((least - before) / steps, self.slope / 3, 1e-9), 0.5)
        depths = np.where(excess > 0, 2 + (goal - distance) / self.slope, 0.0)
        stretch = (goal / distance) ** 2
        max_escape = float(np.max(region.table.escape[outside] * np.minimum(stretch, 10) ** 1.2))
        left = region.grow(outside, depths, most, max_escape)
        self.last = least, max(float(depths.max()) - left, 1.0)

"""Where a model's start leads: its mean path, followed through states that it can really be in."""

import math
from typing import NamedTuple

import numpy as np

from qsmc.arrays import Floats, Ints
from qsmc.compiling import bare_kernel
from qsmc.models.reactions import ReactionModel
from qsmc.solving.state_table import (
    ABSORBED,
    ALIVE,
    WRONG,
    Kinetics,
    classify,
    escape_rate,
    kinetics_of,
)

STEPS = 20_000
NEGLIGIBLE = 25.0
"""The rarity at which a truncation ends."""
CHANGE = 0.03
"""The most that a leap may change any rate, as a share of it."""


class MeanPath(NamedTuple):
    """The living states along the mean path, and whether it ends in absorption."""

    states: Ints
    is_absorbed: bool
    rarity: Floats
    """Roughly minus the log of each state's QS weight: the cost of climbing back to it."""

    def since(self, step: int) -> "MeanPath":
        """The rest of the path."""
        return MeanPath(self.states[step:], self.is_absorbed, self.rarity[step:])


def mean_path(model: ReactionModel) -> MeanPath:
    """The mean path from the start. It raises if it runs into a state where the model is wrong."""
    states = np.empty((STEPS, len(model.variables)), np.int64)
    states[0] = model.start
    costs = np.zeros(STEPS)
    count, kind = _integrate(kinetics_of(model), states, costs, *np.zeros((4, len(model.jumps))))
    if kind == WRONG:
        model.check_state(states[count])
    if kind == ALIVE:
        model.check_growth(states[count - 1])
    return MeanPath(states[:count], kind == ABSORBED, np.cumsum(costs[count - 1 :: -1])[::-1])


def states_needed(model: ReactionModel, path: MeanPath, from_start: bool, to_exit: bool) -> float:
    """A low guess at the states in a truncation, from Poisson fluctuations about the mean path."""
    last = path.states[-1].astype(float)
    free: list[int] = []  # the variables that conservation laws leave free, smallest first
    for variable in np.argsort(last, kind="stable").tolist():
        if np.linalg.matrix_rank(model.jumps[:, [*free, variable]]) > len(free):
            free.append(variable)
    widths = 8 * np.sqrt(last[free]) + 1
    if to_exit and not path.is_absorbed:
        # Dying out is as rare as a fluctuation of sqrt(population) standard deviations.
        population = float(model.population(path.states[-1])[0])
        widths += np.sqrt(last[free] * np.minimum(last[free], population))
    kept = path.states[(path.rarity < NEGLIGIBLE) | from_start][:, free]
    steps = np.abs(np.diff(kept, axis=0)).sum(axis=1)
    spread = np.sort(8 * np.sqrt(kept[1:]) + 1, axis=1)[:, :-1].prod(axis=1)
    straightness = min(1.0, np.ptp(kept, axis=0).sum() / max(steps.sum(), 1))
    return max(math.prod(widths.tolist()), float(steps @ spread) * straightness)


@bare_kernel
def _integrate(
    kinetics: Kinetics,
    states: Ints,
    costs: Floats,
    rates: Floats,
    new_rates: Floats,
    owed: Floats,
    new_owed: Floats,
) -> tuple[int, int]:
    """Fire each reaction whenever its rate has added up to one more event.

    A leap fires many at once. It is taken only if the rates hardly change, so that it stays clear
    of the edges of the state space, where they vanish.
    """
    jumps = kinetics.jumps
    reactions, variables = jumps.shape
    classify(kinetics, states[0], rates)
    count, stride = 1, 1.0
    while count < len(states):
        here, there = states[count - 1], states[count]
        wait, soonest, steady = np.inf, 0, np.inf
        for reaction in range(reactions):
            if rates[reaction] > 0 and (1 - owed[reaction]) / rates[reaction] < wait:
                wait, soonest = (1 - owed[reaction]) / rates[reaction], reaction
        for variable in range(variables):
            there[variable], use = here[variable], 0.0
            for reaction in range(reactions):
                use += rates[reaction] * max(-jumps[reaction, variable], 0)
            if use > 0:
                steady = min(steady, 0.2 * here[variable] / use)
        duration = max(wait, 0.0)
        if stride > 1:
            duration = max(duration, min(stride / rates[soonest], steady))
        for reaction in range(reactions):
            due = owed[reaction] + rates[reaction] * duration
            events = min(np.floor(due), 1e15) if stride > 1 and rates[reaction] > 0 else 0.0
            if reaction == soonest:
                events = max(events, 1.0)
            new_owed[reaction] = due - events
            for variable in range(variables):
                there[variable] += np.int64(events) * jumps[reaction, variable]
        kind = classify(kinetics, there, new_rates)
        smooth = kind == ALIVE
        for reaction in range(reactions):
            smooth &= abs(new_rates[reaction] - rates[reaction]) <= CHANGE * rates[reaction]
        for variable in range(variables):
            smooth &= there[variable] >= 0
        if stride > 1 and not smooth:
            stride /= 4
            continue
        if kind != ALIVE:
            return count, kind
        costs[count - 1] = 4 * escape_rate(kinetics, rates) * duration
        stride = min(2 * max(stride, 0.6), 1e15) if smooth else 1.0
        rates, new_rates, owed, new_owed = new_rates, rates, new_owed, owed
        count += 1
    return count, ALIVE

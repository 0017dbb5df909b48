"""The plan by which a run mends itself where a plain walk would miss something.

It rests on a short pilot that is blind to the seed, so all the shards and seeds of a point find the
same plan. Like a test run, the pilot enters no estimate and no budget.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from qsmc.diagnostics.checks import RARE_PASSAGES, findings_of
from qsmc.diagnostics.coordinates import (
    MOST_MILESTONES,
    MOST_SITES,
    grids_on_counts,
    grids_on_graph,
)
from qsmc.diagnostics.missed import CheckedRun, modes_beyond
from qsmc.diagnostics.reinsertion import reinsertion_window
from qsmc.diagnostics.visited import Visited
from qsmc.diagnostics.walks import LEAST_REPLICAS
from qsmc.diagnostics.window import Window, estimates_of
from qsmc.engines.interface import engine_of
from qsmc.errors import InputError, Interrupted
from qsmc.findings import Finding
from qsmc.models.base import Model
from qsmc.quantities import Estimate
from qsmc.samplers import replica
from qsmc.samplers.interface import Plan, Sampler
from qsmc.samplers.options import ReinsertionOptions, Settings
from qsmc.samplers.reinsertion import Reinsertion
from qsmc.samplers.strata import StrataPlan

_PILOT_REPLICAS, _PILOT_EVENTS, _PILOT_SEED = 8, 2**17, 2**63
"""No user has that seed."""
_LEAST_EVENTS, _LONGEST_PILOT = 10**7, 2**24
_NARROW, _WIDE = 20, 40
"""Complete strata with gaps up to the first mend any fault. Past the second, strata see so few
passages that a plain walk is more precise, if it is in the right mode."""
_MOST_STRATA, _TRIAL_EVENTS, _TRIAL_SWEEPS = 1500, 2**20, 3
_EXTENSIONS, _BEYOND, _MOST_POOL_BYTES = 5, 1e-4, 2**25


class Mend(NamedTuple):
    """A request for another plan, from a run that has failed a check."""

    needs_strata: bool
    """Whether that is known. Otherwise a pilot decides."""
    start: dict[str, int | str] | None = None
    """In a mode that outlives the run's."""


def needs_strata(findings: Sequence[Finding], events: int) -> bool:
    """Whether one of these is a matter of rare passages, which so many events would not cure."""
    return any(
        each.kind in RARE_PASSAGES and not (each.events_needed or events + 1) <= events
        for each in findings
    )


def scouted(model: Model, settings: Settings, should_stop: Callable[[], bool]) -> Plan | None:
    """Strata for a run that needs them and whose budget is given, so that it cannot begin anew."""
    if settings.is_open_ended or settings.events < _LEAST_EVENTS:
        return None
    return strata_plan(model, settings, None, should_stop)


def mended(model: Model, settings: Any, how: Mend, should_stop: Callable[[], bool]) -> Plan | None:
    """Strata, or plain reinsertion from another start, if either would help."""
    strata = strata_plan(model, settings, how, should_stop)
    is_poor = strata is None or strata.widest_gap > _WIDE * strata.unit
    if not (is_poor and how.start and settings.method == "reinsertion"):
        return strata
    try:
        model.with_values(how.start).check_start()
    except InputError:  # not every model can be given any start
        return strata
    plan = Reinsertion.prepare(model, settings)
    return strata if plan.is_published_scheme else replace(plan, start=how.start)


def strata_plan(
    model: Model, settings: Settings, how: Mend | None, should_stop: Callable[[], bool]
) -> StrataPlan | None:
    """None if no strata fit, or would help. `how` is None before the run."""
    is_needed = bool(how and how.needs_strata)
    if not (engine_of(model).stratifier and settings.allows_strata):
        return None
    size = (model.size or 0) if model.kind.has_nodes else 10 * len(model.variables)
    if size > MOST_SITES or settings.replicas < LEAST_REPLICAS:
        return None

    def walked(plan: Plan, replicas: int, events: int) -> list[Sampler]:
        samplers = [replica.start(model, plan, _PILOT_SEED, at) for at in range(replicas)]
        while not all(samplers[0].advance_together(samplers, [events] * replicas)):
            if should_stop():
                raise Interrupted("stopped while choosing the strata")
        return samplers

    def pilot(events: int) -> tuple[Window, dict[str, Estimate], bool]:
        tallies = [each.tallies() for each in walked(plain, _PILOT_REPLICAS, events)]
        estimates = estimates_of(model, window := reinsertion_window(model, plain, tallies))
        found = [] if is_needed else findings_of(model, plain, tallies, window, estimates)
        return window, estimates, is_needed or needs_strata(found, settings.events)

    plain = Reinsertion.prepare(model, ReinsertionOptions())
    window, estimates, shows_need = pilot(_PILOT_EVENTS)
    # A large system only looks slow in so short a run. So a longer one must agree.
    longer = min(settings.events // 200, _LONGEST_PILOT)
    if shows_need and not how and longer > _PILOT_EVENTS:
        shows_need = pilot(longer)[2]
    if not (shows_need or how) or (visited := Visited.of(model, window)) is None:
        return None
    if model.kind.has_nodes:
        grids, widest = grids_on_graph(model) if shows_need else [], math.inf
    else:
        modes = modes_beyond(CheckedRun(model, window, visited, estimates))
        grids = [x for x in grids_on_counts(model, visited, modes) if shows_need or x.is_complete]
        widest = _NARROW if not shows_need else _WIDE
        if shows_need and modes and len(model.influential) == 1:  # then nothing is hidden
            widest = math.inf
    for grid in grids:
        for turn in range(_EXTENSIONS if grid.is_complete or settings.target == "mean" else 0):
            if (plan := grid.plan()) is None or plan.widest_gap > widest:
                break
            if (goals := _tried(model, plan, turn < _EXTENSIONS - 2)) is None:
                break
            if not any(goals):
                return plan
            grid = grid.extended(goals)
    return None


def _tried(model: Model, plan: StrataPlan, heeds_strays: bool) -> list[int] | None:
    """How far to extend each coordinate, or 0, by a short trial. None if a sweep is too long.

    It must be if its last milestone has weight, or if walkers stray far past that, as to a mode.
    """
    trial, events = replica.start(model, plan, _PILOT_SEED, 0), 2**15
    while events < _TRIAL_EVENTS:
        while not trial.advance(2 * events):
            pass
        events, made = trial.events, trial.tallies()
        if len(made["places"]) > (MOST_MILESTONES if plan.is_exact else _MOST_STRATA):
            return None
    if made["sweeps"][-1] - made["sweeps"][1] < _TRIAL_SWEEPS:
        return None
    if (state := trial.state())["pools"].nbytes > _MOST_POOL_BYTES:
        return None
    weights = np.exp(state["strata"]["log_weight"])
    most = (made["sample"] @ np.transpose(plan.coordinates)).max(axis=0) if plan.seeds else 0
    lasts = np.array([each[-2:] for each in plan.milestones])
    goals = np.where(heeds_strays & (most > lasts @ [-6, 7]), most, 0)
    return np.where(plan.beyond(made["places"], weights) > _BEYOND, lasts @ [0, 2], goals).tolist()

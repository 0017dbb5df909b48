"""The way into the samplers: a point's plan, and its replicas with their random streams."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np

from qsmc.arrays import Arrays, Words
from qsmc.errors import InputError
from qsmc.models.base import Model
from qsmc.models.reactions import ReactionModel
from qsmc.sampling import engines
from qsmc.sampling.random import seeded
from qsmc.sampling.reinsertion import Reinsertion
from qsmc.sampling.settings import EFFORT, Settings
from qsmc.sampling.surviving import Surviving
from qsmc.sampling.timing import choose_timing, sighting_times

_STREAM_KEYS = {"reinsertion": 0, "surviving": 1, "pilot": 2}


class Sampler(Protocol):
    """One replica of one method at one point."""

    events: int

    def advance(self, budget: int) -> bool:
        """Work for about 0.1 s towards `budget` events in all, and say whether that is done."""

    def tallies(self) -> Arrays:
        """What the analysis needs."""

    def state(self) -> Arrays:
        """The tallies under the same keys, and all else that `restore` needs."""


def prepare(
    model: Model, settings: Settings, should_stop: Callable[[], bool] = lambda: False
) -> dict[str, Any]:
    """What all replicas of a point must share, as strict JSON. It does not depend on the seed."""
    if isinstance(model, ReactionModel):
        model.check_start()
        model.check_growth(model.start)
        if settings.occupancy:
            raise InputError("occupancy needs a model on a lattice or a network")
    plan = {name: value for name, value in settings.as_json().items() if name not in EFFORT}
    if settings.method == "surviving":
        generator = _stream(model, 0, "pilot", 0)
        plan |= choose_timing(
            settings, lambda times: engines.new_trials(model, times, generator), should_stop
        )
    return plan


def share(events: int, replicas: int, replica: int) -> int:
    """One replica's part of a point's budget."""
    return events // replicas + (replica < events % replicas)


def start(model: Model, plan: Mapping[str, Any], seed: int, replica: int) -> Sampler:
    """A replica that has made no event yet."""
    generator = _stream(model, seed, plan["method"], replica)
    if plan["method"] == "surviving":
        return Surviving(model, plan, engines.new_trials(model, sighting_times(plan), generator))
    # The published scheme knows one start only, and never goes back to it.
    ours = plan["scheme"] == "history"
    second = ours and model.has_second_start and replica % 2 == 1
    return Reinsertion(engines.new_walker(model, plan, generator, second), second, reseeding=ours)


def restore(model: Model, plan: Mapping[str, Any], state: Arrays) -> Sampler:
    """The replica that returned `state`."""
    engine = {
        key.removeprefix("engine/"): array
        for key, array in state.items()
        if key.startswith("engine/")
    }
    if plan["method"] == "surviving":
        trials = engines.restore_trials(model, sighting_times(plan), engine)
        return Surviving(model, plan, trials, state)
    walker = engines.restore_walker(model, plan, engine)
    return Reinsertion.restore(walker, state, reseeding=plan["scheme"] == "history")


def warm_up(model: Model, plan: Mapping[str, Any]) -> None:
    """Compile or load the kernels that the point needs, so that its timing leaves that out."""
    if plan["method"] == "surviving":
        plan = {**plan, "times": [1e-300], "edges": [0.0, 1e-300], "t_max": 1e-300}
        plan |= {"horizon": 1e-300, "probes": 1, "trial_events": 0, "pilot_events": 0}
    sampler = start(model, plan, 0, 0)
    sampler.advance(2)
    sampler.tallies()


def _stream(model: Model, seed: int, purpose: str, replica: int) -> Words:
    """A generator that depends on what the work is, not on who does it or in which order."""
    physics = [int(model.fingerprint[at : at + 8], 16) for at in range(0, 32, 8)]
    key = (*physics, _STREAM_KEYS[purpose], replica)
    return seeded(np.random.SeedSequence(seed, spawn_key=key))

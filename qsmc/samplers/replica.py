"""The way into the samplers: a point's plan, and its replicas with their random streams."""

from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any

import numpy as np

from qsmc.arrays import Arrays, Words
from qsmc.engines.random import seeded
from qsmc.errors import Damaged
from qsmc.findings import Finding
from qsmc.models.base import Model
from qsmc.samplers.interface import Plan, Sampler
from qsmc.samplers.options import OPTIONS, Settings
from qsmc.tallies.schema import Stored

_PILOT_STREAM = 2


def sampler_type(method: str) -> type[Sampler]:
    return import_module(f"qsmc.samplers.{method}").SAMPLER


def prepare(
    model: Model, settings: Settings, should_stop: Callable[[], bool] = lambda: False
) -> Plan | Finding:
    """What all replicas of a point must share, or else why another method suits it better.

    Neither depends on the seed.
    """
    model.check_start()
    model.check_growth()
    settings.check_model(model)
    generator = _stream(model, 0, _PILOT_STREAM, 0)
    return sampler_type(settings.method).prepare(model, settings, generator, should_stop)


def plan_from(stored: Mapping[str, Any]) -> Plan:
    """The inverse of `Plan.as_json`."""
    if stored.get("method") not in (*OPTIONS, "strata"):
        raise Damaged("a stored plan names no method that this qsmc knows")
    return sampler_type(stored["method"]).plan_type.from_json(stored)


def start(model: Model, plan: Plan, seed: int, replica: int) -> Sampler:
    """A replica that has made no event yet."""
    sampler = sampler_type(plan.method)
    return sampler.start(model, plan, _stream(model, seed, sampler.stream, replica), replica)


def restore(model: Model, plan: Plan, state: Arrays) -> Sampler:
    """The replica that gave these tallies and this state, which may be `Damaged`."""
    return sampler_type(plan.method).restore(model, plan, Stored(state))


def precompile(model: Model, plan: Plan) -> None:
    """Compile or load the kernels that the point needs, so that its timing leaves that out."""
    sampler = start(model, plan.brief(), 0, 0)
    sampler.advance(2)
    sampler.tallies()


def _stream(model: Model, seed: int, purpose: int, replica: int) -> Words:
    """A generator that depends on what the work is, not on who does it or in which order."""
    physics = [int(model.fingerprint[at : at + 8], 16) for at in range(0, 32, 8)]
    return seeded(np.random.SeedSequence(seed, spawn_key=(*physics, purpose, replica)))

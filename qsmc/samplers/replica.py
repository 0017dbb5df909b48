"""The way into the samplers: a point's plan, and its replicas with their random streams."""

from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any

import numpy as np

from qsmc.arrays import Arrays, Words
from qsmc.engines.random import seeded
from qsmc.errors import Damaged
from qsmc.models.base import Model
from qsmc.samplers import options as sampling
from qsmc.samplers.interface import Method, Plan, Sampler
from qsmc.samplers.options import Settings
from qsmc.tallies.schema import Stored

_PILOT_STREAM = 2


def method_named(name: str) -> Method[Any, Any]:
    return import_module(f"qsmc.samplers.{name}").METHOD


def prepare(
    model: Model, settings: Settings, should_stop: Callable[[], bool] = lambda: False
) -> Plan:
    """What all replicas of a point must share. It does not depend on the seed."""
    method = method_named(settings.method)
    assert isinstance(settings, method.options)
    model.check_start()
    model.check_growth()
    settings.check_model(model)
    return method.prepare(model, settings, _stream(model, 0, _PILOT_STREAM, 0), should_stop)


def plan_from(stored: Mapping[str, Any]) -> Plan:
    """The inverse of `Plan.as_json`."""
    if stored.get("method") not in sampling.METHODS:
        raise Damaged("a stored plan names no method that this qsmc knows")
    return method_named(stored["method"]).plan.from_json(stored)


def share(events: int, replicas: int, replica: int) -> int:
    """One replica's part of a point's budget."""
    return events // replicas + (replica < events % replicas)


def start(model: Model, plan: Plan, seed: int, replica: int) -> Sampler:
    """A replica that has made no event yet."""
    method = method_named(plan.method)
    return method.start(model, plan, _stream(model, seed, method.stream, replica), replica)


def restore(model: Model, plan: Plan, state: Arrays) -> Sampler:
    """The replica that returned `state`, in this or an earlier version. It may be `Damaged`."""
    return method_named(plan.method).restore(model, plan, Stored(state))


def check_state(model: Model, stored_plan: Mapping[str, Any], state: Arrays) -> None:
    """Raise `Damaged` unless a stored replica can go on."""
    restore(model, plan_from(stored_plan), state)


def precompile(model: Model, plan: Plan) -> None:
    """Compile or load the kernels that the point needs, so that its timing leaves that out."""
    sampler = start(model, plan.brief(), 0, 0)
    sampler.advance(2)
    sampler.tallies()


def _stream(model: Model, seed: int, purpose: int, replica: int) -> Words:
    """A generator that depends on what the work is, not on who does it or in which order."""
    physics = [int(model.fingerprint[at : at + 8], 16) for at in range(0, 32, 8)]
    return seeded(np.random.SeedSequence(seed, spawn_key=(*physics, purpose, replica)))

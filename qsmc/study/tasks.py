"""What a worker does, in a thread here or on another machine. Each task takes the model."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from qsmc.models.base import Model
from qsmc.results import Result
from qsmc.sampling import replica as replicas
from qsmc.sampling.samplers.interface import Plan, Sampler
from qsmc.sampling.settings import Settings
from qsmc.storage.contents import Replica, Unit
from qsmc.study.points import solver_arguments

TURN_SECONDS = 4.0
"""Replicas take turns, so that all have a share in a live result and all end together."""
LONGEST_TURN = 60.0
SECONDS_PER_WORKER = 0.03
"""Turns last longer on a wide cluster, so that the one coordinator keeps up."""
OVERHEAD = 0.005
"""A turn lasts longer where restoring the replica would otherwise take more than this of it."""


class Flag(Protocol):
    """A signal from the coordinator to the workers."""

    def set(self) -> None: ...

    def is_set(self) -> bool: ...


class TurnResult(NamedTuple):
    """Replicas after a turn, and how long they sampled."""

    replicas: list[Replica]
    seconds: float


class Assignment(NamedTuple):
    """A replica's number, its budget, and what it was after its last turn."""

    number: int
    budget: int
    before: Replica | None


@dataclass(eq=False)
class Turn:
    """Advance replicas together until they have their budgets, time is up or `pause` is set."""

    plan: Plan
    seed: int
    assignments: list[Assignment]
    pause: Flag
    workers: int
    precompile: bool
    keep_state: bool
    """Whether the state is wanted even after the budget is spent."""
    made: int = field(default=0, init=False)
    """Events so far in this turn, for a progress bar in the same process."""

    def __call__(self, model: Model) -> TurnResult | None:
        if self.pause.is_set():
            return None
        if self.precompile:
            replicas.precompile(model, self.plan)
        began = time.perf_counter()
        samplers = [self._sampler(model, each) for each in self.assignments]
        first = sum(sampler.events for sampler in samplers)
        restoring = time.perf_counter() - began
        length = max(TURN_SECONDS, restoring / OVERHEAD, self.workers * SECONDS_PER_WORKER)
        deadline = began + min(length, LONGEST_TURN)
        advance = replicas.method_named(self.plan.method).advance_together
        while not all(done := advance(samplers, [each.budget for each in self.assignments])):
            self.made = sum(sampler.events for sampler in samplers) - first
            if self.pause.is_set() or time.perf_counter() > deadline:
                break
        after = list(map(self._replica, samplers, self.assignments, done))
        return TurnResult(after, time.perf_counter() - began)

    def _sampler(self, model: Model, assignment: Assignment) -> Sampler:
        if (before := assignment.before) is None:
            return replicas.start(model, self.plan, self.seed, assignment.number)
        return replicas.restore(model, self.plan, before.tallies | before.state)

    def _replica(self, sampler: Sampler, assignment: Assignment, done: bool) -> Replica:
        number, budget, before = assignment
        completed = budget if done else before.unit.completed if before else 0
        return replica_of(sampler, self.seed, number, completed, self.keep_state or not done)


def replica_of(
    sampler: Sampler, seed: int, number: int, completed: int, with_state: bool = True
) -> Replica:
    """A sampler as plain arrays."""
    tallies, whole = sampler.tallies(), sampler.state() if with_state else {}
    state = {key: array for key, array in whole.items() if key not in tallies}
    return Replica(Unit(seed, number, int(sampler.events), completed), state, tallies)


def prepare(model: Model, *, settings: Settings, plan: Plan | None, halt: Flag) -> Plan:
    """The point's plan, unless it has one, with its kernels made ready."""
    if plan is None:
        plan = replicas.prepare(model, settings, halt.is_set)
    replicas.precompile(model, plan)
    return plan


def solve(model: Model, *, options: Mapping[str, Any]) -> Result:
    """An exact point."""
    from qsmc.solving import api  # SciPy's solvers are slow to import

    return api.solve(model, **solver_arguments(options))

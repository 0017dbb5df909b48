"""Looking at what was found, and deciding what to run next.

A policy decides from outcomes alone, never from a clock or a state of its own. So a run that is
resumed decides as one that was never stopped, and the result file says where it stands.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from qsmc.diagnostics.target import doubts, relative_error
from qsmc.findings import Finding
from qsmc.results.result import Result
from qsmc.study.points import Point

_FIRST_STAGE_PER_REPLICA = 2**16


class Step(NamedTuple):
    """Work to do: to bring a point's replicas to `events` in all, by a method."""

    point: Point
    method: str
    events: int


class Outcome(NamedTuple):
    """What came of a step. There is no result where the method's pilot declined the point."""

    step: Step
    findings: Sequence[Finding]
    result: Result | None = None


Policy = Callable[[Sequence[Outcome]], Sequence[Step]]
"""The next steps, or none if the work is over. A point's policies see that point's last outcome,
and a study's policy sees that of every point."""


def first_step(point: Point, stage: int | None = None) -> Step:
    """How a simulated point begins, or goes on with the `stage` that was under way."""
    settings = point.settings
    assert settings is not None
    if settings.target_error is None:
        return Step(point, settings.method, settings.events)
    first = max(settings.least_stage, _FIRST_STAGE_PER_REPLICA * settings.replicas)
    return Step(point, settings.method, min(stage or first, settings.events))


def fall_back(outcomes: Sequence[Outcome]) -> list[Step]:
    """Where a pilot has declined, take the method that it names."""
    return [
        step._replace(method=findings[0].remedies[0].value)
        for step, findings, result in outcomes
        if result is None
    ]


def reach_target_error(outcomes: Sequence[Outcome]) -> list[Step]:
    """Raise the budget until the error is small enough and nothing puts it in doubt."""
    steps = []
    for step, _, result in outcomes:
        settings = step.point.settings
        if result and settings and settings.target_error and step.events < settings.events:
            excess = relative_error(result, settings.target) / settings.target_error
            if not excess <= 1 or doubts(result):
                events = int(step.events * growth(excess, most=30))
                steps.append(step._replace(events=min(events, settings.events)))
    return steps


def growth(excess: float, most: float) -> float:
    """The factor on a budget whose error is `excess` times too large, or is not known.

    The error falls as one over the root of the events. The budget grows by that with a margin, and
    at least doubles: looking often would stop runs whose error is small by chance.
    """
    return min(max(1.3 * excess**2, 2), most) if excess > 0 else 4


POINT_POLICIES: tuple[Policy, ...] = (fall_back, reach_target_error)
"""The first of these that has a step decides."""

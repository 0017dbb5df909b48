"""Looking at what was found, and deciding what to run next.

A policy decides from outcomes alone, never from a clock or a state of its own. So a run that is
resumed decides as one that was never stopped, and the result file says where it stands.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from qsmc.diagnostics.mending import Mend, needs_strata
from qsmc.diagnostics.target import doubts, relative_error
from qsmc.findings import OUTCOMES, QS_STATE, Finding, touching
from qsmc.results.result import Result
from qsmc.samplers.interface import Plan
from qsmc.samplers.options import Settings
from qsmc.samplers.strata import StrataPlan
from qsmc.study.points import Point

_FIRST_STAGE_PER_REPLICA = 2**16
_STRIDE = 3
_STRATA_SHARE, _STRATA_ERROR = 1 / 3, 0.005
"""Strata begin with this share of the usual budget, and get all unless their mean is so precise."""


class Step(NamedTuple):
    """Work to do: to bring a point's replicas to `events` in all, by a method."""

    point: Point
    method: str
    events: int
    mend: Mend | None = None
    """If given, the replicas begin anew under the new plan, and `events` is what they have made."""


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
    first = settings.events
    if settings.target_error is not None:
        first = max(settings.least_stage, _FIRST_STAGE_PER_REPLICA * settings.replicas)
    first = max(stage or 0, min(first, settings.events))
    return Step(point, settings.method, min(first, settings.most_events))


def first_under(plan: Plan, step: Step) -> Step:
    """How a point goes on when it has been mended."""
    settings = step.point.settings
    assert settings is not None
    share = 1.0
    if isinstance(plan, StrataPlan):
        share = _STRATA_SHARE ** (2 if plan.is_exact else 1)
    events = (plan.spent or 0) * settings.replicas + math.ceil(share * settings.events)
    return Step(step.point, step.method, min(events, settings.most_events))


def fall_back(outcomes: Sequence[Outcome]) -> list[Step]:
    """Where a pilot has declined, take the method that it names."""
    return [
        step._replace(method=findings[0].remedies[0].value)
        for step, findings, result in outcomes
        if result is None
    ]


def _open_ended(outcomes: Sequence[Outcome]) -> Iterator[tuple[Step, Result, Settings]]:
    """Those that have had the usual budget, and may have more."""
    for step, _, result in outcomes:
        settings = step.point.settings
        if result and settings and settings.events <= step.events < settings.most_events:
            yield step, result, settings


def mend(outcomes: Sequence[Outcome]) -> list[Step]:
    """Ask for another plan where a check fails, early in a run that has had no other."""
    steps = []
    for step, result, settings in _open_ended(outcomes):
        found = touching(result.faults, QS_STATE)
        if found and "spent" not in result.details["plan"] and step.events <= 4 * settings.events:
            is_stuck = step.events > settings.events and not any(x.events_needed for x in found)
            starts = (
                remedy.value
                for each in found
                for remedy in each.remedies
                if remedy.action == "start" and each.evidence.get("outlasts")
            )
            is_needed = is_stuck or needs_strata(found, _STRIDE * step.events)
            steps.append(step._replace(mend=Mend(is_needed, next(starts, None))))
    return steps


def go_on(outcomes: Sequence[Outcome]) -> list[Step]:
    """Raise a budget that the user did not give, while only events are lacking."""
    steps = []
    for step, result, settings in _open_ended(outcomes):
        spent = result.details["plan"].get("spent", 0) * settings.replicas
        most = settings.most_events
        needs = [each.events_needed for each in touching(result.findings, QS_STATE)]
        if step.events - spent <= settings.events:
            needs += [0 for kind in result.details.get("widened", ()) if kind != "memory too short"]
        if "strata" in result.details:  # whose events take far longer
            most = min(most, spent + _STRIDE * settings.events)
            is_early = step.events - spent < settings.events
            needs += [0] * (is_early and relative_error(result, "mean") > _STRATA_ERROR)
        if step.events >= most:
            continue
        # A check can pass while the bias is still an error or two, so a named budget is spent.
        if not all(each is not None and each <= _STRIDE * most for each in needs):
            needs = []
        needs += [0 for x in touching(result.findings, [OUTCOMES]) if x.is_mended_by("events")]
        if needs:
            own = int(max(_STRIDE * (step.events - spent), *filter(None, needs), 0))
            steps.append(step._replace(events=spent + own if spent + 1.5 * own < most else most))
    return steps


def reach_target_error(outcomes: Sequence[Outcome]) -> list[Step]:
    """Raise the budget until the error is small enough and nothing puts it in doubt."""
    steps = []
    for step, _, result in outcomes:
        settings = step.point.settings
        if result and settings and settings.target_error and step.events < settings.most_events:
            excess = relative_error(result, settings.target) / settings.target_error
            # Past the usual budget, it is for `go_on` to say whether doubts can be cleared.
            is_early = step.events < settings.events
            if is_early if doubts(result) else not excess <= 1:
                events = int(step.events * growth(excess, most=30))
                most = settings.events if is_early else settings.most_events
                steps.append(step._replace(events=min(events, most)))
    return steps


def growth(excess: float, most: float) -> float:
    """The factor on a budget whose error is `excess` times too large, or is not known.

    The error falls as one over the root of the events. The budget grows by that with a margin, and
    at least doubles: looking often would stop runs whose error is small by chance.
    """
    return min(max(1.3 * excess**2, 2), most) if excess > 0 else 4


POINT_POLICIES: tuple[Policy, ...] = (fall_back, mend, go_on, reach_target_error)
"""The first of these that has a step decides. If no other plan is found, those after `mend` do."""

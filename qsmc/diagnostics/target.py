"""Whether a result has reached the error that was asked for, and whether that error holds."""

import math

from qsmc.display.numbers import plain
from qsmc.findings import MORE_EVENTS, QS_STATE, Finding, Remedy, touching
from qsmc.quantities import Estimate, ResultData
from qsmc.samplers.options import Settings

_KIND = "target error not reached"


def doubts(result: ResultData) -> list[Finding]:
    """The findings about its QS state that a longer run may lose, unlike those of its model."""
    lasting = {caveat.kind for caveat in result.model.caveats}
    return [each for each in touching(result.faults, QS_STATE) if each.kind not in lasting]


def relative_error(result: ResultData, target: str) -> float:
    if target == "lifetime":  # which may be beyond a double
        return result.provisional["log10_lifetime"].error * math.log(10)
    mean = _aimed_at(result, target)[1]
    return mean.error / abs(mean.value) if mean.value else math.nan


def _aimed_at(result: ResultData, target: str) -> tuple[str, Estimate]:
    """Without a QS state, it is the rarest outcome, or else the survival at the last time."""
    if result.model.has_limit:
        return target, result.provisional[target]
    if chances := [each["probability"] for each in result.outcomes.values()]:
        return "rarest outcome", min(chances, key=float)
    return "last survival", result.series["survival"].last


def missed_target(result: ResultData, settings: Settings) -> list[Finding]:
    """The finding for a run whose budget ended before its target was reached."""
    if (wanted := settings.target_error) is None:
        return []
    error = relative_error(result, settings.target)
    if error <= wanted:
        wording = "the other warnings put the error in doubt; mend them first"
        kinds = [each.kind for each in doubts(result)]
        return [Finding(_KIND, wording, {"doubts": kinds}, touches=())] if kinds else []
    needed = 1.3 * (result.events or 0) * (error / wanted) ** 2
    remedy = Remedy("events", "raise events to about {value:.1g}", needed)
    return [
        Finding(
            _KIND,
            f"the {{target}}'s relative error is {plain(error, 2)}, not {{wanted:g}}",
            {"target": _aimed_at(result, settings.target)[0], "error": error, "wanted": wanted},
            (remedy if needed > 0 else MORE_EVENTS,),
            touches=(),
        )
    ]

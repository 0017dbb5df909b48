"""The thresholds that mean-field theories predict for a network."""

import math
from collections.abc import Sequence
from statistics import fmean

from qsmc.analysis.realisations import members_of
from qsmc.display.points import grouped
from qsmc.models.base import Model
from qsmc.results import Result

MARKS = {"quenched_mean_field": "1/Λ", "heterogeneous_mean_field": "⟨k⟩/⟨k²⟩"}
"""Each theory's name, and its threshold for SIS."""


def marks_of(results: Sequence[Result], rate: str) -> dict[str, float]:
    """For a sweep at one size, averaged over its realisations."""
    models = [each.model for result in results for each in members_of(result)]
    positive = [model for model in models if float(model.parameters[rate]) > 0]
    networks = grouped(positive, lambda model: model.realisation_key()).values()
    found = [marks_between(same[0], same[-1], rate) for same in networks if len(same) > 1]
    known = [name for name in MARKS if found and all(name in each for each in found)]
    return {name: fmean(each[name] for each in found) for name in known}


def marks_between(one: Model, other: Model, rate: str) -> dict[str, float]:
    """The rates at which the reproduction numbers are 1, from two models that differ in the rate.

    There are none unless those are a multiple of the rate, or of its inverse as with a recovery.
    """
    first, second = one.mean_field_numbers(), other.mean_field_numbers()
    if first is None or second is None or not min(first[1], second[1]) > 0:
        return {}
    low, high = (float(model.parameters[rate]) for model in (one, other))
    power = math.log(second[1] / first[1]) / math.log(high / low)
    numbers = zip(MARKS, first, strict=True) if math.isclose(abs(power), 1, rel_tol=1e-6) else ()
    return {name: float(low * number ** -round(power)) for name, number in numbers if number > 0}

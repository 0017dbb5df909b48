"""Noticing that a reinsertion replica is losing a mode, and how much help the mode then gets."""

import math
from collections.abc import Mapping, Sequence

from qsmc.sampling.support.bins import Bins

FIRST_OCTAVE = 5
"""Earlier octaves are so short that a variable may stand still through one by chance."""
LEAST_ABSORPTIONS = 100
"""Octaves with fewer are mostly the way down from the start, which says nothing about modes."""
_WITHERING = 3

Histograms = Mapping[str, Bins]


def varied(octave: Histograms) -> int:
    """How many variables changed."""
    return sum(len(octave[name].points) > 1 for name in _variables(octave))


def is_withering(octave: Histograms, earlier: Sequence[Histograms]) -> bool:
    """Whether some variable leaves its commonest value far less than it did in earlier octaves.

    The last traces of a lost mode take many octaves to go, and this shows the loss long before.
    """
    return any(
        _WITHERING * _share_away([octave[name]])
        < _share_away([each[name] for each in earlier if name in each])
        for name in _variables(octave)
    )


def share_for_the_start(absorptions: float) -> float:
    """The share of the memory with which a lost mode is seeded.

    It is worth a few tens of lives, since most single lives die out early. It shrinks
    faster than the error, in case the mode is one that really dies out.
    """
    root = math.sqrt(absorptions + 256)
    return 8 / (root * math.sqrt(root))  # unlike pow, the same bits on every machine


def _variables(octave: Histograms) -> list[str]:
    return [name for name in octave if name == "population" or name.startswith("marginal_")]


def _share_away(histograms: Sequence[Bins]) -> float:
    times = [bins.weights for bins in histograms if len(bins.weights)]
    total = math.fsum(math.fsum(each) for each in times)
    return 1 - math.fsum(each.max() for each in times) / total if total else 0.0

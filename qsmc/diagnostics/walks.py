"""What reinsertion and splitting share: a window on each replica's long walk, and its checks."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import special

from qsmc.arrays import Arrays, Floats
from qsmc.diagnostics.window import (
    FALSE_ALARM,
    NEARER_START,
    Sample,
    Window,
    covering,
    largest_contrast,
    observables,
    signals,
)
from qsmc.findings import MORE_EVENTS, Finding, Remedy
from qsmc.models.base import Model
from qsmc.tallies.jackknife import Measure, contrast, in_errors, jackknife, two_sided
from qsmc.tallies.sums import Sums

LEAST_REPLICAS = 4
FEWER_REPLICAS = Remedy("replicas", "use fewer replicas")

_PARTS, _PARTS_OF_FEW = 4, 8
_RELAXATIONS = 6
"""The fewest relaxation times that each walker's share of a window must hold."""
_MEMORY_INFLATION = 6
"""How much more replicas may vary than their own blocks suggest, for their memories alone."""
_LEAST_SAMPLES = 25


@dataclass(frozen=True, kw_only=True)
class WalkWindow(Window):
    """Its units are the replicas, or their parts if the replicas are too few."""

    parts: Sums
    """`[replica, part]`: the window's sums, over successive stretches of each walk."""
    step: tuple[str, float] = ("", 0.0)
    """What differs most from the stretch before the window, and by how many errors."""

    @classmethod
    def of(cls, parts: Sums, tallies: Sequence[Arrays], walkers: int, **fields: Any) -> Self:
        """The window of `parts`, whose time was shared by so many `walkers`."""
        states = np.concatenate([each["sample"] for each in tallies])
        duration = float(parts.time.sum()) / walkers
        return cls(
            sums=parts.sum(axis=1) if len(parts) >= LEAST_REPLICAS else Sums.concatenate(parts),
            sample=Sample(states, np.ones(len(states)), duration / _RELAXATIONS, 0.0),
            parts=parts,
            widening=1.0 if len(parts) >= LEAST_REPLICAS else _MEMORY_INFLATION**0.5,
            **fields,
        )

    @property
    def halves(self) -> tuple[Sums, Sums]:
        """The units' sums over the early and the late half."""
        halves = (self.parts[:, part] for part in np.split(np.arange(self.parts.time.shape[1]), 2))
        is_few = len(self.parts) < LEAST_REPLICAS
        early, late = (Sums.concatenate(each) if is_few else each.sum(axis=1) for each in halves)
        return early, late


def part_count(replicas: int) -> int:
    """Into how many parts each replica's window is cut."""
    return _PARTS if replicas >= LEAST_REPLICAS else _PARTS_OF_FEW


def weighted_by_time(blocks: NDArray[Any]) -> Sums:
    """A walk's blocks as the sums of a window."""
    return Sums(weight=blocks["time"], **vars(Sums.of(blocks)))


def drift(
    measure: Measure, early: Sums, late: Sums, step: tuple[str, float] = ("", 0.0)
) -> Finding | None:
    """Whether two stretches of the same units differ, or the `step` into the window is large."""
    contrasts = contrast(measure, early, late)
    name, size = max(largest_contrast(contrasts), step, key=lambda found: found[1])
    if two_sided(size, len(early)) * len(contrasts) > FALSE_ALARM:
        return None
    return Finding(
        "still drifting",
        "{quantity} moves by {errors:.1f} errors late in the run",
        {"quantity": name, "errors": size},
        (MORE_EVENTS, NEARER_START),
        covered_by=covering(size, len(early)),
    )


def disagreement(measure: Measure, parts: Sums) -> Finding | None:
    """Whether replicas differ by more than the scatter within them allows, by an F test."""
    replicas, count = parts.time.shape
    if replicas < LEAST_REPLICAS:
        return None
    within = _block_errors(measure, parts)
    ratios = {
        name: in_errors(error, within[name], value)
        for name, (value, error) in jackknife(measure, parts.sum(axis=1)).items()
    }
    name, ratio = largest_contrast(ratios)
    chance = special.fdtrc(replicas - 1, replicas * (count - 1), ratio**2 / _MEMORY_INFLATION)
    if chance * len(ratios) > FALSE_ALARM:
        return None
    return Finding(
        "replicas disagree",
        "{quantity} varies {ratio:.3g} times more between replicas than within them, so they have"
        " not all seen the same states",
        {"quantity": name, "ratio": ratio},
        (MORE_EVENTS,),
    )


def few_samples(samples: float, parts: Sums) -> Finding | None:
    """Whether each replica's `independent_samples` are too few."""
    if samples < _LEAST_SAMPLES or not (parts.time > 0).all():
        return Finding(
            "too few independent samples",
            "each replica is only a few correlation times long",
            {"samples": samples},
            (MORE_EVENTS, FEWER_REPLICAS),
        )
    return None


def independent_samples(model: Model, parts: Sums) -> float:
    """Of the population, in each replica."""
    with np.errstate(all="ignore"):
        pooled = observables(model)(parts.sum(axis=(0, 1)))
        variance = pooled["susceptibility"] * pooled["mean"]
        if variance <= 1e-12 * pooled["mean"] ** 2:  # one sample of a constant is enough
            return np.inf
        # Counted from blocks: picking runs by the error between replicas would favour small ones.
        return float(variance / _block_errors(signals(model), parts)["mean"] ** 2 / len(parts))


def _block_errors(measure: Measure, parts: Sums) -> dict[str, Floats]:
    """The errors that the scatter within each replica implies for the pooled estimates."""
    within = jackknife(measure, parts.map(lambda each: each.swapaxes(0, 1)))
    return {name: np.sqrt(np.mean(error**2) / len(parts)) for name, (_, error) in within.items()}

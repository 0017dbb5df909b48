"""The window of a splitting run, which is all after the warm-up, and the signs that it is wrong."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qsmc.arrays import Arrays, Floats
from qsmc.diagnostics import reinsertion as diagnostics
from qsmc.diagnostics.reinsertion import pooled_sample, weighted_by_time
from qsmc.diagnostics.window import (
    ENOUGH_ABSORPTIONS,
    Window,
    decay,
    signals,
    unused_start,
)
from qsmc.models.base import Model
from qsmc.samplers.splitting import SplittingPlan
from qsmc.tallies.histograms import unpacked
from qsmc.tallies.sums import Sums

_PARTS = 4
_LEAST_TREES = 30
_BURSTS = 1.0
"""The most variance that long jumps may be due to add, over the variance that the trees show."""


def splitting_window(model: Model, plan: SplittingPlan, tallies: Sequence[Arrays]) -> Window:
    enough = len(tallies) >= diagnostics.LEAST_REPLICAS
    parts = Sums.stack(_parts(each["blocks"], _PARTS if enough else 8) for each in tallies)
    total = parts.sum(axis=(0, 1))
    fluxes = Sums.concatenate(Sums.of(each["trees"]) for each in tallies).sum(axis=0)
    trees = fluxes.flux * (fluxes.flux / fluxes.square) if fluxes.square else 0.0
    events = sum(int(each["events"][0]) for each in tallies)

    def watched(sums: Sums) -> dict[str, Floats]:
        return {**signals(model)(sums), "the rate of absorption": decay(sums)["rate"]}

    has_reached = total.absorptions >= ENOUGH_ABSORPTIONS and (
        plan.has_reached or trees >= _LEAST_TREES
    )
    found = [
        _few_trees(trees, events) if has_reached else _not_reached(plan, events),
        _cut(tallies),
        _long_jumps(plan, tallies, trees),
    ]
    if not enough:
        found.append(diagnostics.too_few_replicas(len(tallies)))
    elif (idle := sum(int(each["first_split"][0] < 0) for each in tallies)) or not (
        parts.time > 0
    ).all():
        found.append(_too_short(idle))
    else:
        found.append(diagnostics.drift(watched, parts))
        found.append(diagnostics.disagreement(watched, parts))
        found.append(diagnostics.few_samples(model, parts))
    duration = total.time / len(tallies)
    return Window(
        sums=parts.sum(axis=1) if enough else Sums.concatenate(parts),
        histograms=[unpacked("histograms", each) for each in tallies],
        details={"levels": len(plan.heights), "trees": round(trees), **unused_start(model)},
        warnings=[warning for warning in found if warning],
        events=events,
        sample=pooled_sample(tallies, duration),
        log_scale=plan.scale * math.log(2),
    )


def _parts(blocks: NDArray[Any], count: int) -> Sums:
    """A window's sums, in `count` runs of blocks."""
    return Sums.stack(weighted_by_time(run).sum(axis=0) for run in np.array_split(blocks, count))


def _not_reached(plan: SplittingPlan, events: int) -> str:
    depth = max(plan.heights) * math.log10(2)
    return (
        f"weights have not reached absorption: they were learned down to a probability of about"
        f" 1e-{depth:.0f}; start a new run with {10 * events:.0e} events or more, or give a level"
        " that falls steadily on the way to absorption"
    )


def _few_trees(trees: float, events: int) -> str | None:
    if trees >= _LEAST_TREES:
        return None
    return (
        f"few trees: about {trees:.0f} trees of retrials carry the lifetime, so its error is"
        f" unreliable; raise events to about {5 * _LEAST_TREES * events / max(trees, 1):.0e}, give"
        " a better level, or try reinsertion with that many"
    )


def _long_jumps(plan: SplittingPlan, tallies: Sequence[Arrays], trees: float) -> str | None:
    """A burst of retrials adds its share of the arrivals at a level to the flux."""
    visits = np.sum([each["visits"] for each in tallies], axis=0)[np.array(plan.heights) > 0]
    if not visits.any():
        return None
    variance = (
        sum(float(each["bursts"]["square"][0]) for each in tallies)
        / np.median(visits[visits > 0]) ** 2
    )
    if variance * max(trees, _LEAST_TREES) < _BURSTS:
        return None
    return (
        "long jumps: rare jumps over many levels have hardly fired, and may shorten the lifetime;"
        f" raise events {min(10 * variance * _LEAST_TREES + 4, 1e18):.1g}-fold, or use solve"
    )


def _cut(tallies: Sequence[Arrays]) -> str | None:
    if not (count := sum(int(each["within_tree"][0]) for each in tallies)):
        return None
    return (
        f"unfinished tree: {count} of {len(tallies)} replicas stopped within a tree of retrials,"
        " which may make the lifetime too long; let the run finish, or raise events"
    )


def _too_short(idle: int) -> str:
    if not idle:
        return "too few independent samples: some replicas have only a few trees; raise events"
    return (
        f"replicas disagree: {idle} never got from the start to the bulk; raise events, or start"
        " nearer the quasi-stationary state"
    )

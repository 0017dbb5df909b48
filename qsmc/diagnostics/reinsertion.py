"""The window of a reinsertion run: how much of each replica is dropped as warm-up."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from qsmc.arrays import Arrays, Floats
from qsmc.diagnostics.window import (
    ENOUGH_ABSORPTIONS,
    FALSE_ALARM,
    Sample,
    Window,
    largest_contrast,
    observables,
    signals,
)
from qsmc.models.base import Model
from qsmc.models.channels import POPULATION
from qsmc.samplers import reinsertion as schedule
from qsmc.samplers.reinsertion import ReinsertionPlan
from qsmc.tallies.histograms import unpacked, with_labels
from qsmc.tallies.jackknife import Measure, contrast, in_errors, jackknife, two_sided
from qsmc.tallies.sums import Sums

# Signs that a reinsertion run is wrong by more than its errors, as warnings in plain words.

LEAST_REPLICAS = 4

_MEMORY_INFLATION = 6
"""How much more replicas may vary than their own blocks suggest, for their memories alone."""
_LEAST_ABSORPTIONS = 50
_LEAST_SAMPLES = 25
_AMPLE_SAMPLES = 100
_RESTARTS = 10
"""With one restart in so many independent samples, a list is taken to have its full bias."""


def of_reinsertion(
    model: Model,
    plan: ReinsertionPlan,
    tallies: Sequence[Arrays],
    parts: Sums,
    step: tuple[str, float],
) -> list[str]:
    """The warnings for a window of `parts[replica, part]`.

    `step` is what differs most from the octave before the window, and by how many errors.
    """
    if len(parts) < LEAST_REPLICAS:
        return [too_few_replicas(len(parts)), *filter(None, [_collapse(model, tallies)])]
    second = np.array([each["second_start"][0] for each in tallies], dtype=bool)
    limit = max(int(each["memory_limit"][0]) for each in tallies)
    found = [
        _collapse(model, tallies),
        drift(signals(model), parts, step),
        _starts(model, parts.sum(axis=1), second) or disagreement(signals(model), parts),
        _thin_memory(model, parts),
        _short_list(model, plan, parts.sum(axis=1), limit),
    ]
    return [warning for warning in found if warning]


def too_few_replicas(count: int) -> str:
    return (
        f"too few replicas: with {count}, the errors come from blocks, miss the slow changes of"
        " the memory, and cannot be checked; use 8 replicas or more"
    )


def _collapse(model: Model, tallies: Sequence[Arrays]) -> str | None:
    def is_frozen(each: Arrays) -> bool:
        recent = schedule.octave(int(each["block_edges"][-1])) - schedule.KEPT_OCTAVES
        return bool((each["frozen"] >= recent).any())

    if not (frozen := list(filter(is_frozen, tallies))):
        return None
    lost = sorted({at for each in frozen for at in each["lost"].tolist()})
    names = [model.variables[at] for at in lost if at != POPULATION][:4]
    what = " or ".join(names) or ("the population" if lost else "a variable")
    return (
        f"collapsed onto a sub-class: in {len(frozen)} of {len(tallies)} replicas {what} has"
        " settled at a value that no reaction can change, which may be the true limit or a mode"
        " lost by chance; raise events to see whether it lasts, or start inside that class if it"
        " is the one you want"
    )


def drift(measure: Measure, parts: Sums, step: tuple[str, float] = ("", 0.0)) -> str | None:
    """A warning if the two halves of the window differ, or if `step` is large."""
    half = parts.time.shape[1] // 2
    contrasts = contrast(measure, parts[:, :half].sum(axis=1), parts[:, half:].sum(axis=1))
    name, size = max(largest_contrast(contrasts), step, key=lambda found: found[1])
    if two_sided(size, len(parts)) * len(contrasts) > FALSE_ALARM:
        return None
    return (
        f"still drifting: {name} moves by {size:.1f} errors late in the run;"
        " raise events, or start nearer the quasi-stationary state"
    )


def _starts(model: Model, sums: Sums, second: NDArray[np.bool_]) -> str | None:
    fewer = int(min(second.sum(), (~second).sum()))
    if fewer < 2:
        return None
    one, other = jackknife(signals(model), sums[second]), jackknife(signals(model), sums[~second])
    contrasts = {
        name: in_errors(value - other[name][0], np.hypot(error, other[name][1]), value)
        for name, (value, error) in one.items()
    }
    name, size = largest_contrast(contrasts)
    if two_sided(size, 2 * fewer - 1) * len(contrasts) > FALSE_ALARM:
        return None
    return (
        f"different starts disagree: {name} differs by {size:.1f} errors between the model's two"
        " starts; raise events"
    )


def _block_errors(measure: Measure, parts: Sums) -> dict[str, Floats]:
    """The errors that the scatter within each replica implies for the pooled estimates."""
    within = jackknife(measure, parts.map(lambda each: each.swapaxes(0, 1)))
    return {name: np.sqrt(np.mean(error**2) / len(parts)) for name, (_, error) in within.items()}


def disagreement(measure: Measure, parts: Sums) -> str | None:
    """A warning if replicas differ by more than the scatter within them allows, by an F test."""
    replicas, count = parts.time.shape
    within = _block_errors(measure, parts)
    ratios = {
        name: in_errors(error, within[name], value)
        for name, (value, error) in jackknife(measure, parts.sum(axis=1)).items()
    }
    name, ratio = largest_contrast(ratios)
    chance = special.fdtrc(replicas - 1, replicas * (count - 1), ratio**2 / _MEMORY_INFLATION)
    if chance * len(ratios) > FALSE_ALARM:
        return None
    return (
        f"replicas disagree: {name} varies {ratio:.3g} times more between replicas than within"
        " them, so they have not all seen the same states; raise events"
    )


def _samples(model: Model, parts: Sums) -> float:
    """The independent samples of the population in each replica."""
    with np.errstate(all="ignore"):
        pooled = observables(model)(parts.sum(axis=(0, 1)))
        variance = pooled["susceptibility"] * pooled["mean"]
        # Counted from blocks: picking runs by the error between replicas would favour small ones.
        return float(variance / _block_errors(signals(model), parts)["mean"] ** 2 / len(parts))


def _thin_memory(model: Model, parts: Sums) -> str | None:
    absorptions = parts.absorptions.sum() / len(parts)
    if 1 <= absorptions < _LEAST_ABSORPTIONS and not _samples(model, parts) > _AMPLE_SAMPLES:
        return (
            f"too few absorptions per memory: each replica rebuilt its memory from about"
            f" {absorptions:.2g}, which biases the result; raise events"
            f" {_LEAST_ABSORPTIONS / absorptions + 1:.0f}-fold, or use fewer replicas"
        )
    return few_samples(model, parts)


def few_samples(model: Model, parts: Sums) -> str | None:
    if _samples(model, parts) < _LEAST_SAMPLES or not (parts.time > 0).all():
        return (
            "too few independent samples: each replica is only a few correlation times long;"
            " raise events, or use fewer replicas"
        )
    return None


def _short_list(model: Model, plan: ReinsertionPlan, sums: Sums, limit: int) -> str | None:
    """A list of M independent entries biases the mean by about 2 χ / M, with χ = variance /
    mean."""
    total = sums.sum(axis=0)
    if not limit or not total.absorptions:
        return None
    entries = float(limit)
    if plan.refresh_rate:
        entries /= 1 + plan.refresh_rate * total.time / total.absorptions
    estimates = jackknife(observables(model), sums)
    mean, error = estimates["mean"]
    susceptibility = estimates["susceptibility"][0]
    bias = susceptibility / entries * 2
    if not plan.refresh_rate:  # a restart is forgotten in about the time of an independent sample
        with np.errstate(all="ignore"):
            bias *= min(1.0, _RESTARTS * total.absorptions * error**2 / (susceptibility * mean))
    if not bias > error / 2:
        return None
    advice = (
        "raise list_size, lower refresh_rate, or use the default scheme"
        if plan.refresh_rate
        else "treat that as a further error, which more events may not remove"
    )
    return (
        f"memory too short: a list of {limit} states may bias the mean by {bias / mean:.1g} of its"
        f" value, which is not small beside its error; {advice}"
    )


_OCTAVES_TO_TRY = (3, 2, 1)
"""Finished octaves in the window. With the open one, they drop at most 1/8, 1/4 or 1/2 of a run."""
_SETTLED = 2.5
"""The errors by which the octave before a window may differ from the window."""
_MATURE = 100
"""The absorptions that a warm-up must hold in each replica, judged by their rate in the window."""
_PARTS = 4
_LEAST_PARTS = 8
_RELAXATIONS = 6
"""The fewest relaxation times that each walker's share of a window must hold."""


@dataclass(frozen=True)
class _Replica:
    edges: Floats
    running: Sums
    """A window's sums from the first edge to each."""
    octave: int

    @classmethod
    def of(cls, tallies: Arrays) -> "_Replica":
        sums, edges = weighted_by_time(tallies["blocks"]), tallies["block_edges"]
        running = sums.map(lambda each: np.insert(each.cumsum(axis=0), 0, 0, axis=0))
        return cls(edges, running, schedule.octave(int(edges[-1])))

    def edge(self, octaves: int) -> int:
        """The index of the edge that leaves so many finished octaves after it."""
        return int(self.edges.searchsorted(schedule.octave_start(self.octave - octaves)))

    def parts(self, octaves: int, count: int) -> Sums:
        """The sums after that edge, in `count` runs of blocks of about equal length."""
        marks = np.linspace(self.edges[self.edge(octaves)], self.edges[-1], count + 1)
        ends = self.running[np.abs(self.edges - marks[:, None]).argmin(axis=1)]
        return ends[1:] - ends[:-1]


def reinsertion_window(model: Model, plan: ReinsertionPlan, tallies: Sequence[Arrays]) -> Window:
    """The longest window for which the octave before it already agrees with it."""
    replicas = [_Replica.of(each) for each in tallies]
    enough = len(replicas) >= LEAST_REPLICAS
    for octaves in _OCTAVES_TO_TRY if enough else _OCTAVES_TO_TRY[-1:]:
        unsettled = _step_into_window(model, replicas, octaves)
        if unsettled[1] < _SETTLED and _memory_is_mature(replicas, octaves):
            break

    parts = Sums.stack(each.parts(octaves, _PARTS if enough else _LEAST_PARTS) for each in replicas)
    histograms = []
    for each, replica in zip(tallies, replicas, strict=True):
        stored, first, end = unpacked("histograms", each), replica.octave - octaves, replica.octave
        spans = [(first, end + 1)] if enough else [(at, at + 1) for at in range(first, end + 1)]
        histograms += [
            {name: with_labels(bins, *span) for name, bins in stored.items()} for span in spans
        ]
    dropped = sum(int(each.edges[each.edge(octaves)]) for each in replicas)
    walkers = sum(int(each["clones"][0]) for each in tallies)
    duration = float(parts.time.sum()) / walkers
    return Window(
        sums=parts.sum(axis=1) if enough else Sums.concatenate(parts),
        histograms=histograms,
        details={"warm_up_events": dropped},
        warnings=of_reinsertion(model, plan, tallies, parts, unsettled),
        events=sum(int(each.edges[-1]) for each in replicas),
        sample=pooled_sample(tallies, duration),
    )


def weighted_by_time(blocks: NDArray[Any]) -> Sums:
    """A walk's blocks as the sums of a window."""
    return Sums(weight=blocks["time"], **vars(Sums.of(blocks)))


def pooled_sample(tallies: Sequence[Arrays], duration: float) -> Sample:
    """All the replicas' sampled states, for a window in which each walker spent `duration`."""
    states = np.concatenate([each["sample"] for each in tallies])
    return Sample(states, np.ones(len(states)), duration / _RELAXATIONS, 0.0)


def _memory_is_mature(replicas: Sequence[_Replica], octaves: int) -> bool:
    """Whether the warm-up held enough absorptions to forget the start, if absorptions matter.

    A bias of half an error passes every test, so this is judged by counting instead.
    """
    absorptions = warm_up = events = 0.0
    for each in replicas:
        first = each.edge(octaves)
        absorptions += (each.running[-1] - each.running[first]).absorptions / len(replicas)
        warm_up, events = warm_up + each.edges[first], events + each.edges[-1]
    return absorptions < ENOUGH_ABSORPTIONS or absorptions * warm_up >= _MATURE * (events - warm_up)


def _step_into_window(
    model: Model, replicas: Sequence[_Replica], octaves: int
) -> tuple[str, float]:
    """What differs most between a window and the octave before it, and by how many errors.

    The bias from the start falls by a large factor in each octave, so it shows here long before it
    matters in the window. The error is scaled from the window's, since the octave's own error would
    be inflated by that bias.
    """
    marks = [[each.edge(octaves + 1), each.edge(octaves), -1] for each in replicas]
    pairs = list(zip(replicas, marks, strict=True))
    ends = Sums.stack(each.running[at] for each, at in pairs)
    sums = ends[:, 1:] - ends[:, :-1]
    lengths = np.diff([each.edges[at] for each, at in pairs], axis=1).sum(axis=0)
    before, after = jackknife(signals(model), sums[:, 0]), jackknife(signals(model), sums[:, 1])
    scale = np.sqrt(1 + lengths[1] / max(lengths[0], 1))
    return largest_contrast(
        {
            name: in_errors(before[name][0] - value, scale * error, value)
            for name, (value, error) in after.items()
        }
    )

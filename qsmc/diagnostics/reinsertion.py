"""The window of a reinsertion run, after a warm-up of whole octaves, and its checks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qsmc.arrays import Arrays, Floats
from qsmc.diagnostics.walks import (
    FEWER_REPLICAS,
    LEAST_REPLICAS,
    WalkWindow,
    disagreement,
    drift,
    few_samples,
    independent_samples,
    part_count,
    weighted_by_time,
)
from qsmc.diagnostics.window import (
    ENOUGH_ABSORPTIONS,
    camps_differ,
    covering,
    largest_contrast,
    more_events,
    observables,
    signals,
)
from qsmc.findings import MORE_EVENTS, Finding, Remedy
from qsmc.models.base import Model
from qsmc.models.channels import PHASES, POPULATION
from qsmc.quantities import Curve
from qsmc.samplers.reinsertion import KEPT_OCTAVES, ReinsertionPlan, octave, octave_start
from qsmc.tallies.histograms import BY_PHASE, Bins, unpacked, with_labels
from qsmc.tallies.jackknife import in_errors, jackknife, reported
from qsmc.tallies.sums import Sums

_OCTAVES_TO_TRY = (3, 2, 1)
"""Finished octaves in the window. With the open one, they drop at most 1/8, 1/4 or 1/2 of a run."""
_SETTLED = 2.5
"""The errors by which the octave before a window may differ from the window."""
_MATURE = 100
"""The absorptions that a warm-up must hold in each replica, judged by their rate in the window."""
_LEAST_ABSORPTIONS = 50
_AMPLE_SAMPLES = 100
_MILD_BIAS = 0.05
_LEAST_PERIODS, _PER_PERIOD = 8, 3
_RESTARTS = 10
"""With one restart in so many independent samples, a list is taken to have its full bias."""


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
        return cls(edges, running, octave(int(edges[-1])))

    def edge(self, octaves: int) -> int:
        """The index of the edge that leaves so many finished octaves after it."""
        return int(self.edges.searchsorted(octave_start(self.octave - octaves)))

    def parts(self, octaves: int, count: int) -> Sums:
        """The sums after that edge, in `count` runs of blocks of about equal length."""
        first, steps = self.edge(octaves), np.arange(count + 1)
        marks = np.linspace(self.edges[first], self.edges[-1], count + 1)
        nearest = np.abs(self.edges - marks[:, None]).argmin(axis=1)
        apart = np.minimum.accumulate((nearest - steps)[::-1])[::-1] + steps  # so none is empty
        ends = self.running[np.maximum(apart, first)]
        return ends[1:] - ends[:-1]


def reinsertion_window(
    model: Model, plan: ReinsertionPlan, tallies: Sequence[Arrays]
) -> WalkWindow:
    """The longest window for which the octave before it already agrees with it."""
    replicas = [_Replica.of(each) for each in tallies]
    enough = len(replicas) >= LEAST_REPLICAS
    for octaves in _OCTAVES_TO_TRY if enough else _OCTAVES_TO_TRY[-1:]:
        step = _step_into_window(model, replicas, octaves)
        if step[1] < _SETTLED and _memory_is_mature(replicas, octaves):
            break

    histograms = []
    for each, replica in zip(tallies, replicas, strict=True):
        stored, first, end = unpacked("histograms", each), replica.octave - octaves, replica.octave
        spans = [(first, end + 1)] if enough else [(at, at + 1) for at in range(first, end + 1)]
        histograms += [
            {name: with_labels(bins, *span) for name, bins in stored.items()} for span in spans
        ]
    parts = Sums.stack(each.parts(octaves, part_count(len(replicas))) for each in replicas)
    return WalkWindow.of(
        parts,
        tallies,
        walkers=sum(int(each["clones"][0]) for each in tallies),
        histograms=histograms,
        details={"warm_up_events": sum(int(each.edges[each.edge(octaves)]) for each in replicas)},
        events=sum(int(each.edges[-1]) for each in replicas),
        step=step,
        series=_by_phase(model, histograms) if model.period else {},
        least_error=_seasonal_bias(model, parts),
    )


def _periods(model: Model, parts: Sums) -> float:
    """In a replica's window."""
    return float(parts.time.sum()) / len(parts) / model.period if model.period else np.inf


def _seasonal_bias(model: Model, parts: Sums) -> float:
    """As a share of any estimate, at most. The memory of a phase holds one path for each period.

    So it is a population of that many, which is biased in proportion to the share of them that a
    period replaces. The factor is measured.
    """
    periods = max(_periods(model, parts), 1.0)
    return _PER_PERIOD * min(1.0, float(parts.absorptions.sum()) / len(parts) / periods) / periods


def _by_phase(model: Model, units: Sequence[Mapping[str, Bins]]) -> dict[str, Curve]:
    """Each observable against the phase."""
    count = len(model.averaged)
    sums = np.zeros((len(units), PHASES, 1 + 2 * count))
    for own, bins in zip(sums, (unit.get(BY_PHASE) for unit in units), strict=True):
        if bins:
            np.add.at(own, tuple(bins.points.T), bins.weights)
    terms = sums[..., 1 : 1 + count] - sums[..., 1 + count :]
    found = reported(observables(model), Sums(weight=sums[..., 0], terms=terms))
    times: Any = np.arange(PHASES) * ((model.period or 0) / PHASES)
    return {name: Curve(times, np.array(value), error) for name, (value, error) in found.items()}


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
    units = sums[:, 1]
    if len(replicas) < LEAST_REPLICAS:  # whose own spread may be any small share of the error
        units = Sums.concatenate([x.parts(octaves, part_count(len(replicas))) for x in replicas])
    before, after = jackknife(signals(model), sums[:, 0]), jackknife(signals(model), units)
    scale = np.sqrt(1 + lengths[1] / max(lengths[0], 1))
    return largest_contrast(
        {
            name: in_errors(before[name][0] - value, scale * error, value)
            for name, (value, error) in after.items()
        }
    )


def reinsertion_findings(
    model: Model, plan: ReinsertionPlan, tallies: Sequence[Arrays], window: WalkWindow
) -> list[Finding | None]:
    """The signs that a run is wrong by more than its errors."""
    second = np.array([each["second_start"][0] for each in tallies], dtype=bool)
    limit = max(int(each["memory_limit"][0]) for each in tallies)
    samples = independent_samples(model, window.parts)
    return [
        _collapse(model, tallies),
        _few_periods(_periods(model, window.parts), window),
        drift(signals(model), *window.halves, window.step),
        _starts(model, window.sums, second) or disagreement(signals(model), window.parts),
        _thin_memory(window, samples) or few_samples(samples, window.parts),
        _short_list(model, plan, window.sums, limit),
    ]


def _few_periods(periods: float, window: WalkWindow) -> Finding | None:
    factor = max(_LEAST_PERIODS / max(periods, 0.3), window.least_error / _MILD_BIAS)
    if factor <= 1:
        return None
    return Finding(
        "too few periods",
        "each replica's window holds {periods:.0f}",
        {"periods": periods},
        (more_events(2 * factor * window.events), FEWER_REPLICAS),
    )


def _collapse(model: Model, tallies: Sequence[Arrays]) -> Finding | None:
    def is_frozen(each: Arrays) -> bool:
        recent = octave(int(each["block_edges"][-1])) - KEPT_OCTAVES
        return bool((each["frozen"] >= recent).any())

    if not (frozen := list(filter(is_frozen, tallies))):
        return None
    lost = sorted({at for each in frozen for at in each["lost"].tolist()})
    names = [model.variables[at] for at in lost if at != POPULATION]
    return Finding(
        "collapsed onto a sub-class",
        "in {collapsed} of {replicas} replicas {what} has settled at a value that no reaction can"
        " change, which may be the true limit or a mode lost by chance",
        {
            "collapsed": len(frozen),
            "replicas": len(tallies),
            "variables": names,
            "population": POPULATION in lost,
            "what": " or ".join(names[:4]) or ("the population" if lost else "a variable"),
        },
        (Remedy("start", "start inside that class if it is the one you want"),),
    )


def _starts(model: Model, sums: Sums, second: NDArray[np.bool_]) -> Finding | None:
    if min(second.sum(), (~second).sum()) < 2:
        return None
    if not (found := camps_differ(signals(model), sums, second)):
        return None
    name, size = found
    return Finding(
        "different starts disagree",
        "{quantity} differs by {errors:.1f} errors between the model's two starts",
        {"quantity": name, "errors": size},
        (MORE_EVENTS,),
        covered_by=covering(size, len(sums) - 1),
    )


def _thin_memory(window: WalkWindow, samples: float) -> Finding | None:
    absorptions = float(window.parts.absorptions.sum()) / len(window.parts)
    if not 1 <= absorptions < _LEAST_ABSORPTIONS or samples > _AMPLE_SAMPLES:
        return None
    factor = _LEAST_ABSORPTIONS / absorptions + 1
    return Finding(
        "too few absorptions per memory",
        "each replica rebuilt its memory from about {absorptions:.2g}, which biases the result",
        {"absorptions": absorptions, "factor": factor},
        (more_events(factor * window.events, "raise events {factor:.0f}-fold"), FEWER_REPLICAS),
    )


def _short_list(model: Model, plan: ReinsertionPlan, sums: Sums, limit: int) -> Finding | None:
    """M independent entries bias the mean by about 2 χ / M, with χ = variance / mean."""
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
    return Finding(
        "memory too short",
        "a list of {states} states may bias the mean by {bias:.1g} of its value",
        {"states": limit, "bias": float(bias / mean)},
        (Remedy("option", "use the default scheme, or raise list_size"),) * bool(plan.list_size),
        covered_by=float(np.hypot(1, bias / error)) if error and bias < _MILD_BIAS * mean else None,
    )

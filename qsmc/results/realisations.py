"""Averages over realisations of disorder: networks, or site tables, of one size."""

import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from qsmc.arrays import Floats
from qsmc.display.points import grouped, method_text, point_of
from qsmc.findings import Finding
from qsmc.quantities import Curve, Estimate, Histogram, dense_grid, flattened, nested
from qsmc.results.estimation import estimate
from qsmc.results.result import Result
from qsmc.samplers.options import METHODS
from qsmc.samplers.replica import plan_from
from qsmc.store.contents import Unit, essence, pooled_options
from qsmc.tallies.jackknife import reported
from qsmc.tallies.sums import Sums

_NEAR, _WIDEST = 1.05, 1.2
"""A generated network may lose a few nodes. Counts are of one size if each is within the first of
these factors of the next, and all are within the second."""


def averages(results: Iterable[Result]) -> list[Result]:
    """For each point and method."""
    points = grouped(by_size(results), lambda each: (point_of(each), method_text(each)))
    return [average(same) for same in points.values()]


def members_of(result: Result) -> Sequence[Result]:
    return result.members or [result]


def by_size(results: Iterable[Result]) -> list[Result]:
    """The results of single realisations, each named by its size and not by its files."""
    singles = [member for result in results for member in members_of(result)]
    nominal = _nominal_sizes([int(each.model.size or 0) for each in singles])
    return [
        replace(each, model=each.model.by_size(nominal[int(each.model.size or 0)]))
        for each in singles
    ]


def average(results: Sequence[Result]) -> Result:
    """Of results at one point. A realisation's runs are pooled, and its best method stands."""
    realisations = grouped(results, lambda each: each.model.realisation_key())
    members = [min(_pooled(same), key=_imprecision) for same in realisations.values()]
    if len(members) == 1:
        return members[0]
    first = max(members, key=_imprecision)
    events = [each.events for each in members if each.events is not None]
    return Result(
        model=members[0].model,
        method=first.method,
        observables=_observables([each.observables for each in members]),
        outcomes=nested(_observables([flattened(each.outcomes) for each in members])),
        histograms=_population(members),
        series=_series(members),
        findings=_findings(members),
        events=sum(events) if events else None,
        details={"realisations": len(members)} | _variant(first),
        members=members,
    )


def _pooled(results: Sequence[Result]) -> Iterator[Result]:
    """One result for the runs of each plan, with each replica where it has got furthest."""

    def plan_of(result: Result) -> str:
        plan = essence(result.details.get("plan", {})) if result.provenance else id(result)
        return json.dumps([result.method, result.model.fingerprint, plan], sort_keys=True)

    for first, *others in grouped(results, plan_of).values() if results[1:] else [results]:
        if not (others and first.provenance and first.provenance.units):
            yield from (first, *others)
            continue
        held = [
            (Unit(*unit), tallies)
            for each in (first, *others)
            if each.provenance
            for unit, tallies in zip(each.provenance.units, each.tallies, strict=True)
        ]
        furthest = {pair[0][:2]: pair for pair in sorted(held, key=lambda pair: pair[0])}
        units, sums = zip(*furthest.values(), strict=True)
        options, plan = pooled_options(first.provenance.options, units), first.details["plan"]
        pooled = estimate(first.provenance.model, options, plan_from(plan), units, sums)
        yield replace(pooled, model=first.model)


def _imprecision(result: Result) -> tuple[int, float]:
    """A key that sorts results by method, with the exact one first, and then by error."""
    rank = METHODS.index(result.method) + len(METHODS) * result.withholds()
    return rank, result.observables["mean"].error


def _variant(result: Result) -> dict[str, object]:
    """The details that tell one variant of a method from another."""
    return {name: result.details[name] for name in ("solver", "plan") if name in result.details}


def _nominal_sizes(sizes: Sequence[int]) -> dict[int, int]:
    """For each size, the median of those that count as the same."""
    distinct = sorted(set(sizes))
    cuts = [at for at, (low, high) in enumerate(pairwise(distinct), 1) if high >= _NEAR * low]
    nominal: dict[int, int] = {}
    for first, end in pairwise([0, *cuts, len(distinct)] if distinct else []):
        alike = distinct[first:end]
        is_one = alike[-1] <= _WIDEST * alike[0]
        nominal |= {size: alike[len(alike) // 2] if is_one else size for size in alike}
    return nominal


def _mean(values: Floats, errors: Floats) -> tuple[Floats, Floats]:
    """The mean over the first axis, which runs over the realisations, and its error.

    The error comes from their scatter, which includes their sampling noise. So the `errors` are not
    added to it, but only set a floor under it.
    """
    sums = Sums(count=np.ones_like(values), total=values)
    value, scatter = reported(lambda sums: {"": sums.total / sums.count}, sums)[""]
    return value, np.maximum(scatter, np.sqrt(np.sum(errors**2, axis=0)) / len(values))


def _observables(members: Sequence[Mapping[str, Estimate]]) -> dict[str, Estimate]:
    found = {}
    for name in members[0]:
        if all(name in each for each in members):
            known = [each[name] for each in members]
            value, error = _mean(*np.array([(each.value, each.error) for each in known]).T)
            is_bound = any(each.lower_bound for each in known)
            found[name] = Estimate(float(value), math.nan if is_bound else float(error), is_bound)
    # A time varies over decades, so that its plain mean would be that of the rarest realisation.
    for name in [name for name in found if f"log10_{name}" in found]:
        logarithm = found[f"log10_{name}"]
        with np.errstate(over="ignore"):
            typical = float(np.power(10.0, logarithm.value))
        found[name] = Estimate(
            typical, typical * math.log(10) * logarithm.error, logarithm.lower_bound
        )
    return found


def _population(members: Sequence[Result]) -> dict[str, Histogram]:
    if not all("population" in each.histograms for each in members):
        return {}
    parts = [each.histogram for each in members]
    values = np.concatenate([part.values for part in parts])
    if not len(values):
        return {}
    axes, cells, width = dense_grid(["n"], values[:, None], max(part.width for part in parts))
    places = np.split(cells, np.cumsum([len(part.values) for part in parts])[:-1])
    shares, variances = np.array(
        [
            [np.bincount(at, each, len(axes["n"])) for each in (part.probability, part.error**2)]
            for at, part in zip(places, parts, strict=True)
        ]
    ).swapaxes(0, 1)
    return {"population": Histogram(axes, *_mean(shares, np.sqrt(variances)), width)}


def _series(members: Sequence[Result]) -> dict[str, Curve]:
    found = {}
    for name, first in members[0].series.items():
        curves = [each.series[name] for each in members if name in each.series]
        if sum(np.array_equal(each.times, first.times) for each in curves) == len(members):
            values, errors = np.array([(each.value, each.error) for each in curves]).swapaxes(0, 1)
            found[name] = Curve(first.times, *_mean(values, errors))
    return found


def _findings(members: Sequence[Result]) -> list[Finding]:
    """The first of each kind, with the number of realisations that have that kind."""
    found = [(at, finding) for at, each in enumerate(members) for finding in each.findings]
    merged = []
    for same in grouped(found, lambda pair: pair[1].kind).values():
        first, counts = same[0][1], {"affected": len(dict(same)), "realisations": len(members)}
        wording = first.wording + " (in {affected} of {realisations} realisations)"
        merged.append(replace(first, wording=wording, evidence={**first.evidence, **counts}))
    return merged

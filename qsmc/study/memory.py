"""Refuse a simulation that cannot fit the cgroup's memory, before the kernel kills it.

Most of a large run's memory follows the population, which only the run can tell. So there are two
checks: of what is sure to be needed, before the start, and of the replicas' real size, as they come
back from their tasks. The sizes below are rounded down from measured peaks.
"""

import logging
from collections import Counter
from collections.abc import Mapping
from weakref import WeakKeyDictionary

from qsmc.errors import QsmcError
from qsmc.resources import memory_in_use, memory_limit
from qsmc.store.contents import Replica
from qsmc.study.jobs import Job
from qsmc.study.points import Point, Share

log = logging.getLogger("qsmc")

GRAPH = 30
"""Bytes per site, to build a graph's arrays."""
SAMPLER, REINSERTION = 5, 16
"""Bytes per worker: for each site, and in addition for each site that the start occupies and that
reinsertion has the events to empty."""
OCCUPANCY_RESULT, OCCUPANCY_SHORT_RUN, OCCUPANCY_LONG_RUN = 24, 80, 220
"""Bytes per site and replica: in a result, and to estimate it after a short or a long run."""
LONG_RUN = 10**5
"""The events per replica from which a run counts as long."""
CONFIGURATION = 256
"""The least bytes that one stored state of `oliveira-dickman` takes on a large graph."""
TALLIES = 2000
"""The least bytes that one replica's tallies take."""
PEAK_FACTOR = 4
"""A run may take this many times what it is sure to need."""


def check(todo: Share, workers: int, keeps_states: bool, warn: bool = True) -> None:
    """Refuse what is sure not to fit, and warn of what may not. With Dask, `workers` is 0."""
    if (limit := memory_limit()) is None:
        return
    point, parts = needs(todo, workers, keeps_states)
    if point is None:
        return
    used, need = memory_in_use(), sum(parts.values())
    if used + need > limit:
        raise QsmcError(f"{point.label}: {_refusal(used + need, limit, parts)}")
    # A list may fill up with whole configurations, one bit a site, and be copied to be saved.
    listed = 2 * len(todo[point]) * point.options.get("list_size", 0) * (_sites(point) // 8 + 8)
    if warn and (most := used + PEAK_FACTOR * need + listed) > limit:
        sizes = map(_size, (limit, used + need, most))
        log.warning("%s may not fit the memory limit of %s: it needs %s to %s", point.label, *sizes)


def needs(todo: Share, workers: int, keeps_states: bool) -> tuple[Point | None, Mapping[str, int]]:
    """The simulated point that needs most memory, and its bytes by the setting that causes them."""
    points = {point: len(numbers) for point, numbers in todo.items() if point.settings}
    alike: Counter[int] = Counter()  # replicas of points of one size share the workers
    results = 0  # without a file, all stay in memory
    for point, replicas in points.items():
        alike[_sites(point)] += replicas
        occupancy = OCCUPANCY_RESULT * _occupancy_cells(point)
        results += 0 if keeps_states else replicas * (TALLIES + occupancy)
    found = {
        point: _parts(point, replicas, min(workers, alike[_sites(point)]), keeps_states)
        for point, replicas in points.items()
    }
    if not found:
        return None, {}
    worst = max(found, key=lambda point: sum(found[point].values()))
    others = results * (len(points) - 1) // len(points)
    return worst, found[worst] | {"the number of points, if there is no output file": others}


def _parts(point: Point, replicas: int, threads: int, keeps_states: bool) -> dict[str, int]:
    """One point's least bytes, under the name of the setting that a user could lower."""
    settings, model, sites = point.settings, point.model, _sites(point)
    assert settings is not None
    events = settings.events // settings.replicas
    if settings.target_error is not None:  # it may stop at any time
        events = min(events, LONG_RUN)
    sampler, tallies, listed = SAMPLER * sites, TALLIES, 0
    if settings.method != "surviving" and (start := getattr(model, "first_start", None)):
        sampler += REINSERTION * min(start.occupied(sites), events)
    per_cell = OCCUPANCY_SHORT_RUN if events < LONG_RUN else OCCUPANCY_LONG_RUN
    tallies += per_cell * _occupancy_cells(point)
    if list_size := point.options.get("list_size"):
        # An individual makes about two events per unit time, and the list fills as time passes.
        time = events / (2 * max(1, sites or int(sum(model.start))))
        entries = min(list_size, int(time * max(1, point.options["refresh_rate"])))
        entry = min(CONFIGURATION, sites // 8 + 8) if sites else 8
        listed = entries * entry * (replicas if keeps_states else threads)
    return {
        "the size of the graph": GRAPH * sites if threads else 0,
        "workers": threads * sampler,
        "replicas": replicas * tallies,
        "list_size": listed,
    }


class Growth:
    """Predicts the memory after a round of tasks, since the replicas of a point grow alike.

    The growth of each is taken as the smaller of the last two that were seen.
    """

    def __init__(self) -> None:
        self._limit = memory_limit()
        self._last: WeakKeyDictionary[Job, int] = WeakKeyDictionary()

    def check(self, job: Job, before: Replica | None, after: Replica) -> None:
        """Refuse to go on if the replicas that lag behind this one cannot grow as it did."""
        if self._limit is None:
            return
        grown = _bytes(after) - _bytes(before)
        step, self._last[job] = min(grown, self._last.get(job, 0)), grown
        if step * len(job.numbers) < self._limit / 100:
            return
        halfway = (after.unit.events + (before.unit.events if before else 0)) / 2
        ahead = {n for n, replica in job.replicas.items() if replica.unit.events >= halfway}
        lagging = sum(map(job.is_due, set(job.numbers) - ahead - job.busy))
        if lagging and (need := memory_in_use() + lagging * step) > self._limit:
            parts = {"replicas": need, "list_size": need if "list_size" in job.point.options else 0}
            advice = ", or spread the replicas over more shards"
            raise QsmcError(f"{job.point.label}: {_refusal(need, self._limit, parts)}{advice}")


def _sites(point: Point) -> int:
    return int(point.model.size or 0) if point.model.kind.has_nodes else 0


def _occupancy_cells(point: Point) -> int:
    return _sites(point) * len(point.model.occupancies) if point.options.get("occupancy") else 0


def _bytes(replica: Replica | None) -> int:
    arrays = (*replica.state.values(), *replica.tallies.values()) if replica else ()
    return sum(array.nbytes for array in arrays)


def _refusal(need: int, limit: int, parts: Mapping[str, int]) -> str:
    large = [name for name, size in parts.items() if 4 * size >= max(parts.values())]
    return (
        f"it needs at least {_size(need)} of memory, and this job or container allows"
        f" {_size(limit)}; ask for more, or lower {' or '.join(large)}"
    )


def _size(count: float) -> str:
    return f"{count / 2**30:.1f} GiB" if count >= 10 * 2**30 else f"{count / 2**20:.0f} MiB"

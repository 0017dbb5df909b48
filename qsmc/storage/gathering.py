"""Several files seen as one: each replica from the file in which it has got furthest.

A replica's stream is fixed by its seed and number, so two copies of it differ only in length.
Resuming, merging, pooling and reading a sharded run all rest on this one rule.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from qsmc.arrays import Arrays
from qsmc.errors import InputError
from qsmc.models.base import ModelRecord
from qsmc.storage import groups
from qsmc.storage.contents import Entry, Replica, Unit, brief
from qsmc.storage.snapshot import Snapshot


@dataclass(frozen=True)
class Gathered:
    """What the files hold of one point."""

    entry: Entry
    """As it is wanted now, with the best of the units."""
    sources: Mapping[Unit, Snapshot]
    home: Snapshot | None
    """A file that holds the point's record, and its estimates if it is finished."""

    def record(self) -> ModelRecord:
        """The model's definition."""
        assert self.home is not None
        return self.home.record(self.home.contents.entries[self.entry.key].record)

    def plan(self) -> dict[str, Any]:
        """The plan, which all the replicas must have followed."""
        first, *others = self._files()
        plan = first.read(self.entry.key, groups.read_plan)
        for other in others:
            rival = other.read(self.entry.key, groups.read_plan)
            for name in {**plan, **rival}:
                if plan.get(name) != rival.get(name):
                    raise InputError(
                        f"{first.path} and {other.path} cannot be joined: for {self.entry.label},"
                        f" {name} is {brief(plan.get(name))} in one and {brief(rival.get(name))}"
                        " in the other; give both the same events and replicas"
                    )
        return plan

    def tallies(self) -> list[Arrays]:
        """The tallies, in the order of `entry.units`."""
        found: dict[Unit, Arrays] = {}
        for file in self._files():
            units = file.contents.entries[self.entry.key].units
            found.update(zip(units, file.read(self.entry.key, groups.read_tallies), strict=True))
        return [found[unit] for unit in self.entry.units]

    def replicas(self) -> list[Replica]:
        """The replicas, in the order of `entry.units`."""
        found = {}
        for file in self._files():
            reader = partial(groups.read_replicas, entry=file.contents.entries[self.entry.key])
            found.update({each.unit: each for each in file.read(self.entry.key, reader)})
        return [found[unit] for unit in self.entry.units]

    def _files(self) -> list[Snapshot]:
        return list(dict.fromkeys(self.sources.values()))


def gather(
    wanted: Entry, files: Sequence[Snapshot], replicas: Collection[int] | None = None
) -> Gathered:
    """The best that `files` hold of a point, or of some of its replicas. The first wins a tie."""
    held = [
        (file, entry)
        for file in files
        if (entry := file.contents.entries.get(wanted.key)) and entry.started
    ]
    best: dict[tuple[int, int], tuple[Unit, Snapshot]] = {}
    for file, entry in held:
        for unit in entry.units:
            if replicas is None or unit.replica in replicas:
                rival = best.get(unit[:2])
                if rival is None or unit > rival[0]:
                    best[unit[:2]] = unit, file
    sources = dict(best[identity] for identity in sorted(best))
    units = list(sources)

    for file, entry in held:
        if entry.finished and entry.options == wanted.options and list(entry.units) == units:
            done = replace(wanted, units=units, stage=entry.stage, seconds=entry.seconds)
            return Gathered(replace(done, finished=True), dict.fromkeys(units, file), file)

    seconds = sum(
        entry.seconds * sum(u.events for u in entry.units if sources.get(u) is file) / entry.events
        for file, entry in held
        if entry.events
    )
    stage = max((entry.stage for _, entry in held if entry.stage), default=None)
    failed = any(entry.failed for _, entry in held)
    entry = replace(
        wanted, units=units, stage=stage, seconds=seconds, finished=False, failed=failed
    )
    return Gathered(entry, sources, next(iter(sources.values()), None))


def gather_run(files: Sequence[Snapshot]) -> list[Gathered]:
    """Every point of one run, as the run file that was started last asks for it."""
    latest = max(files, key=lambda file: file.contents.began)
    for file in files:
        for entry in file.contents.entries.values():
            if not entry.started or entry.failed:
                continue
            if entry.key not in latest.contents.entries:
                raise InputError(
                    f"{file.path} and {latest.path} come from different run files: only the first"
                    f" has this {entry.label}"
                )
            if entry.units and file.contents.seed != latest.contents.seed:
                raise InputError(f"{file.path} and {latest.path} have different seeds")
    return [gather(entry, files) for entry in latest.contents.entries.values()]

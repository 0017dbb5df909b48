"""The keeper of a study that has a file, which is both its checkpoint and its result."""

import logging
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

from qsmc.errors import InputError
from qsmc.results import Result
from qsmc.storage import claims, folders, groups
from qsmc.storage.claims import Claim
from qsmc.storage.contents import Contents, Entry
from qsmc.storage.disk import cannot_write
from qsmc.storage.estimates import unfinished_replicas
from qsmc.storage.gathering import Gathered, gather
from qsmc.storage.reading import result_of
from qsmc.storage.snapshot import Snapshot
from qsmc.storage.writing import Draft, Work
from qsmc.study.jobs import Job
from qsmc.study.options import Execution
from qsmc.study.points import Point, Study, drawn_seed
from qsmc.study.resuming import stored_seed, wanted_entries
from qsmc.study.sharding import Share, share_of, units

log = logging.getLogger("qsmc")

FIRST_INTERVAL = 10.0
INTERVAL = 60.0
"""By default checkpoints come this many seconds apart, after an early one for `qsmc status`."""
SHARE_OF_TIME = 0.01
"""The default interval also grows until saving takes no more than this."""


class Ledger:
    """Goes on from whatever the output and its shards hold."""

    keeps_states = True

    def __init__(
        self, draft: Draft, contents: Contents, todo: Share, interval: float | None
    ) -> None:
        self.seed, self.todo = contents.seed, todo
        self._draft, self._contents, self._interval = draft, contents, interval
        self._entries = dict(contents.entries)
        self._left = len(todo)
        self._due = time.monotonic() + (interval or FIRST_INTERVAL)

    def events_done(self, point: Point) -> int:
        mine = self.todo[point]
        return sum(unit.events for unit in self._entries[point.key].units if unit.replica in mine)

    def open(self, point: Point) -> Job:
        entry = self._entries[point.key]
        job = Job(point, self.todo[point], stage=entry.stage, seconds=entry.seconds)
        if entry.units:
            job.plan = self._draft.read(entry.key, groups.read_plan)
            replicas = self._draft.read(entry.key, partial(groups.read_replicas, entry=entry))
            job.replicas = {each.unit.replica: each for each in replicas}
        return job

    def finish(self, job: Job, result: Result | None) -> None:
        self._draft.put(self._work(job, result))
        self._left -= 1

    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def checkpoint(self, live: Iterable[Job], seconds_left: float | None) -> None:
        began = time.monotonic()
        self._save(live, seconds_left, last=False)
        now = time.monotonic()
        self._due = now + (self._interval or max(INTERVAL, (now - began) / SHARE_OF_TIME))

    def close(self, live: Iterable[Job], seconds_left: float | None, failed: Job | None) -> None:
        if failed is not None:
            key = failed.point.key
            self._entries[key] = replace(self._entries[key], failed=True)
        if self._draft.is_open:  # else writing has failed, and the last checkpoint stands
            self._save(live, seconds_left, last=True)

    def _save(self, live: Iterable[Job], seconds_left: float | None, last: bool) -> None:
        works = [self._work(job, None) for job in live if job.replicas]
        contents = replace(
            self._contents,
            entries=self._entries,
            saved=time.time(),
            seconds_left=seconds_left if self._left else 0.0,
            finished=not self._left,
        )
        with _eager_switching():
            self._draft.publish(contents, works, last=last)

    def _work(self, job: Job, result: Result | None) -> Work:
        replicas = job.ordered()
        before = self._entries[job.point.key]
        entry = self._entries[job.point.key] = replace(
            before,
            failed=before.failed and result is None,
            units=[each.unit for each in replicas],
            stage=job.stage,
            seconds=job.seconds,
            finished=result is not None,
        )
        return Work(entry, job.plan, replicas, result)


@contextmanager
def opened(study: Study, how: Execution, check_stop: Callable[[], None]) -> Iterator[Ledger | None]:
    """Claim the output and take up the work so far. None means that the file is as it should be."""
    assert how.output is not None
    output = how.output
    path = output if how.shard is None else folders.shard_path(output, how.shard)
    if output.is_dir():
        raise InputError(f"the output {output} is a folder")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise cannot_write(path, error) from None

    with Claim(path, "run", check_stop) as claim:
        rivals = folders.shard_paths(output) if how.shard is None else [output]
        for rival, holder in claims.writers(rivals, check_stop).items():
            if holder.task == "run":
                raise claims.busy(rival, holder)
        files = {} if how.overwrite else _existing(output, how.extend)
        own = files.get(path)
        wanted, records = wanted_entries(study)
        seed = stored_seed(files.values(), wanted, records, study.seed)
        if seed is None and study.is_random:
            seed = drawn_seed() if how.shard is None else folders.agreed_seed(output, drawn_seed())

        mine = share_of(study.points, how.shard)
        held = {p.key: _held(wanted[p.key], p, mine, own, files) for p in study.points}
        entries = {key: point.entry for key, point in held.items()}
        todo = {p: numbers for p, numbers in mine.items() if _is_due(entries[p.key], p, mine)}
        if own and own.path == path and not todo and _is_up_to_date(own.contents, entries):
            log.info("%s is complete; there is nothing to do", path)
            yield None
            return
        if any(entry.started for entry in entries.values()):
            log.info("resuming %s", path)

        contents = Contents(entries, seed, how.shard, began=time.time(), saved=time.time())
        with Draft(claim, own) as draft:
            draft.keep_only({key for key, entry in entries.items() if entry.started}, records)
            for point in held.values():
                check_stop()
                _import_work(draft, point, own)
            draft.publish(contents, last=False)
            for file in files.values():
                file.close()
            if how.shard is None:
                folders.remove_shards(output, rivals)
            yield Ledger(draft, contents, todo, how.checkpoint_every)


def _existing(output: Path, extend: bool) -> dict[Path, Snapshot]:
    if extend:
        return folders.open_run(output)
    refusal = InputError(f"{output} exists; choose another output, or replace it with --overwrite")
    try:
        files = folders.open_run(output)
    except InputError:
        raise refusal from None
    if output in files and files[output].contents.finished:
        raise refusal
    return files


def _held(
    wanted: Entry, point: Point, mine: Share, own: Snapshot | None, files: Mapping[Path, Snapshot]
) -> Gathered:
    """This file's part of a point. It keeps what it has, even if that is now another's to do."""
    others = [file for file in files.values() if file is not own] if point in mine else []
    numbers = set(mine.get(point, ()))
    if own is None:
        return gather(wanted, others, numbers)
    if kept := own.contents.entries.get(wanted.key):
        numbers.update(unit.replica for unit in kept.units)
    return gather(wanted, [own, *others], numbers)


def _is_due(entry: Entry, point: Point, mine: Share) -> bool:
    if entry.finished or len(mine[point]) == len(units(point)):
        return not entry.finished
    return not set(mine[point]).isdisjoint(unfinished_replicas(entry))


def _is_up_to_date(stored: Contents, entries: Mapping[str, Entry]) -> bool:
    def essence(points: Mapping[str, Entry]) -> list[object]:
        return [(e.key, e.options, list(e.units), e.finished) for e in points.values()]

    return stored.finished and essence(stored.entries) == essence(entries)


def _import_work(draft: Draft, point: Gathered, own: Snapshot | None) -> None:
    """Copy in what other files have added to a point."""
    entry = point.entry
    if entry.started and any(file is not own for file in (point.home, *point.sources.values())):
        plan = point.plan() if entry.units else None
        result = result_of(point) if entry.finished else None
        draft.put(Work(entry, plan, point.replicas(), result))


@contextmanager
def _eager_switching() -> Iterator[None]:
    """Each write gives up the GIL; without this, a compiling thread would keep it for 5 ms."""
    usual = sys.getswitchinterval()
    sys.setswitchinterval(1e-4)
    try:
        yield
    finally:
        sys.setswitchinterval(usual)

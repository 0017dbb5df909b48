"""Claim an output, and take up the work that it and its shards hold."""

import logging
import math
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, Protocol

from qsmc.errors import Damaged, InputError, QsmcError
from qsmc.models.base import ModelRecord
from qsmc.results.estimation import unfinished_replicas
from qsmc.results.loading import work_of
from qsmc.results.result import Result
from qsmc.samplers.replica import plan_from
from qsmc.store import claims, folders, groups
from qsmc.store.claims import Claim
from qsmc.store.contents import Contents, Entry, brief, differences, record_name
from qsmc.store.disk import make_parent_folder
from qsmc.store.gathering import Gathered, gather
from qsmc.store.snapshot import Snapshot
from qsmc.store.writing import Draft, Work
from qsmc.study.jobs import Job
from qsmc.study.options import Execution
from qsmc.study.points import Point, Share, Study, drawn_seed, share_of, units

# The storage backend of a running study, which `FileKeeper` and `MemoryKeeper` implement.


class Keeper(Protocol):
    """Where a study's work comes from and goes to: a file, or memory."""

    seed: int | None
    todo: Share
    """The points that this process is to work on, with the numbers of their replicas."""
    keeps_states: bool
    """Whether the samplers' states are saved, so that the run can be resumed."""

    def events_done(self, point: Point) -> int:
        """How many events this process's replicas of a point had made at the start."""

    def open(self, point: Point) -> Job:
        """A point with the work that it already has."""

    def finish(self, job: Job, result: Result | None) -> None:
        """Take a point that needs no more work here. A part of a point has no result."""

    def is_due(self) -> bool:
        """Whether it is time for a checkpoint."""

    def checkpoint(self, live: Iterable[Job], seconds_left: float | None) -> None:
        """Save, and go on."""

    def close(self, live: Iterable[Job], seconds_left: float | None, failed: Job | None) -> None:
        """Save for the last time."""


# The keeper of a study that has no file.


class MemoryKeeper:
    """Starts every point afresh, and holds the results."""

    keeps_states = False

    def __init__(self, study: Study) -> None:
        self.seed: int | None = drawn_seed() if study.seed is None else study.seed
        self.todo = share_of(study.points, None)
        self._results: dict[Point, Result] = {}

    def results(self) -> list[Result]:
        """In the study's order."""
        return [self._results[point] for point in self.todo]

    def events_done(self, point: Point) -> int:
        return 0

    def open(self, point: Point) -> Job:
        return Job(point, self.todo[point])

    def finish(self, job: Job, result: Result | None) -> None:
        assert result is not None
        self._results[job.point] = result

    def is_due(self) -> bool:
        return False

    def checkpoint(self, live: Iterable[Job], seconds_left: float | None) -> None:
        """There is nowhere to save to."""

    def close(self, live: Iterable[Job], seconds_left: float | None, failed: Job | None) -> None:
        """There is nowhere to save to."""


# The keeper of a study that has a file, which is both its checkpoint and its result.

FIRST_INTERVAL = 10.0
INTERVAL = 60.0
"""By default checkpoints come this many seconds apart, after an early one for `qsmc status`."""
SHARE_OF_TIME = 0.01
"""The default interval also grows until saving takes no more than this."""
STALL_SECONDS = 30.0
"""A run has stalled if it is stopped after this long with no progress to save."""
MOST_STALLS = 3
"""So many stalls in a row are an error. A solver has no checkpoints, so a job that is too short for
it would otherwise be requeued for ever."""


class FileKeeper:
    """Writes each point to the draft as it ends, and publishes at intervals."""

    keeps_states = True

    def __init__(
        self,
        draft: Draft,
        contents: Contents,
        todo: Share,
        plans: Mapping[str, dict[str, Any]],
        interval: float | None,
    ) -> None:
        self._plans = plans
        self.seed, self.todo = contents.seed, todo
        self._draft, self._contents, self._interval = draft, contents, interval
        self._entries = dict(contents.entries)
        self._left = len(todo)
        self._began = time.monotonic()
        self._due = self._began + (interval or FIRST_INTERVAL)

    def events_done(self, point: Point) -> int:
        mine = self.todo[point]
        return sum(unit.events for unit in self._entries[point.key].units if unit.replica in mine)

    def open(self, point: Point) -> Job:
        entry = self._entries[point.key]
        plan = self._plans.get(point.key)
        job = Job(point, self.todo[point], stage=entry.stage, seconds=entry.seconds)
        if entry.units:
            plan = self._draft.read(entry.key, groups.read_plan)
            replicas = self._draft.read(entry.key, partial(groups.read_replicas, entry=entry))
            job.replicas = {each.unit.replica: each for each in replicas}
        job.plan = None if plan is None else plan_from(plan)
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
        if not self._draft.is_open:  # writing has failed, and the last checkpoint stands
            return
        jobs = list(live)
        gained = seconds_left is not None or self._left < len(self.todo) or not self._left
        stalled = not gained and not failed and time.monotonic() - self._began > STALL_SECONDS
        stalls = 0 if gained else self._contents.stalls + stalled
        self._contents = replace(self._contents, stalls=stalls)
        self._save(jobs, seconds_left, last=True)
        if stalled and stalls >= MOST_STALLS and jobs:
            raise QsmcError(
                f"{jobs[0].point.label} had nothing to save when it was stopped, {stalls} times in"
                " a row; it needs a longer time limit"
            )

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
        return Work(entry, job.plan.as_json() if job.plan else None, replicas, result)


@contextmanager
def _eager_switching() -> Iterator[None]:
    """Shorten Python's thread switch interval for the length of a save.

    Each of the many small writes gives up the GIL, and a compiling thread would keep it for 5 ms.
    """
    usual = sys.getswitchinterval()
    sys.setswitchinterval(1e-4)
    try:
        yield
    finally:
        sys.setswitchinterval(usual)


# Whether stored work belongs to the study that is asked for, and which seed it goes on with.

WAY_OUT = "undo that, choose another output, or start afresh with --overwrite"


def wanted_entries(study: Study) -> tuple[dict[str, Entry], dict[str, ModelRecord]]:
    """The study's points as a file lists them, and the records that they share, by name."""
    entries: dict[str, Entry] = {}
    records: dict[str, ModelRecord] = {}
    digests: dict[int, tuple[Any, bytes]] = {}
    for point in study.points:
        model, record = point.model, point.model.record()
        name = record_name(record, digests)
        records.setdefault(name, record)
        entries[point.key] = Entry(
            point.key,
            model.name,
            dict(model.parameters),
            point.method,
            point.options,
            model.fingerprint,
            name,
        )
    return entries, records


def stored_seed(
    files: Iterable[Snapshot],
    wanted: Mapping[str, Entry],
    records: Mapping[str, ModelRecord],
    seed: int | None,
) -> int | None:
    """The seed to go on with, if there is one. Refuses a change that would mix or drop work.

    The work of a point that failed does not bind, so that it can be mended or left out.
    """
    for file in files:
        for entry in file.contents.entries.values():
            if not entry.started or (entry.failed and entry.key not in wanted):
                continue
            if entry.key not in wanted:
                change = _change(entry, file, wanted, records)
                raise InputError(f"{file.path} holds {entry.label}, but {change}; {WAY_OUT}")
            if not entry.units:
                continue
            if file.contents.seed is None:
                raise InputError(f"{file.path} pools several seeds; resume the runs that it joins")
            if seed not in (None, file.contents.seed):
                raise InputError(
                    f"{file.path} was run with seed {file.contents.seed}, and seed is now {seed};"
                    f" {WAY_OUT}"
                )
            seed = file.contents.seed
            is_extended = entry.options != wanted[entry.key].options
            if is_extended and not file.read(entry.key, groups.has_states):
                raise InputError(
                    f"{file.path} holds {entry.label}, but it was saved from memory and cannot go"
                    " on; run with another seed and output and pool the two with qsmc merge, or"
                    " start afresh with --overwrite"
                )
            held, asked = entry.options["replicas"], wanted[entry.key].options["replicas"]
            if max(unit.replica for unit in entry.units) >= asked:
                raise InputError(
                    f"{file.path} holds {entry.label}, but replicas was {held} and is now"
                    f" {asked}, which would drop work; {WAY_OUT}"
                )
    return seed


def _change(
    old: Entry, file: Snapshot, wanted: Mapping[str, Entry], records: Mapping[str, ModelRecord]
) -> str:
    """How a stored point differs from the nearest new one, which has presumably replaced it."""
    fresh = [entry for key, entry in wanted.items() if key not in file.contents.entries]
    if not fresh:
        return "that is no longer asked for"
    nearest = min(fresh, key=lambda new: (new.model != old.model, len(differences(old, new))))
    found = differences(old, nearest)
    return ", and ".join(
        found or record_differences(file.record(old.record), records[nearest.record])
    )


def record_differences(old: ModelRecord, new: ModelRecord) -> list[str]:
    """The first few places in which two definitions of a model differ."""
    found = list(_walk("", old.definition, new.definition))[:3]
    for name in {**old.arrays, **new.arrays}:
        before, after = old.arrays.get(name), new.arrays.get(name)
        if before is None or after is None or before.tobytes() != after.tobytes():
            return ["the network has changed", *found]
    return found or ["the model's rates or start have changed"]


def _walk(path: str, old: Any, new: Any) -> Iterator[str]:
    if isinstance(old, Mapping) and isinstance(new, Mapping):
        for key in {**old, **new}:
            yield from _walk(f"{path} {key}", old.get(key), new.get(key))
    elif _is_list(old) and _is_list(new) and len(old) == len(new):
        for number, pair in enumerate(zip(old, new, strict=True), 1):
            yield from _walk(f"{path} {number}", *pair)
    elif _is_list(old) and _is_list(new):
        yield f"the model had {len(old)}{path} and now has {len(new)}"
    elif old != new:
        yield f"the model's{path} was {brief(old)} and is now {brief(new)}"


def _is_list(value: Any) -> bool:
    return isinstance(value, Sequence) and not isinstance(value, str)


log = logging.getLogger("qsmc")


@contextmanager
def opened(
    study: Study, how: Execution, check_stop: Callable[[], None]
) -> Iterator[FileKeeper | None]:
    """Claim the output and take up the work so far. None means that the file is as it should be."""
    assert how.output is not None
    output = how.output
    path = output if how.shard is None else folders.shard_path(output, how.shard)
    make_parent_folder(path)

    with Claim(path, "run", check_stop) as claim, ExitStack() as stack:
        rivals = folders.shard_paths(output) if how.shard is None else [output]
        for rival, holder in claims.writers(rivals, check_stop).items():
            if holder.task == "run":
                raise claims.busy(rival, holder)
        take_up = partial(_take_up, study, how, claim, stack, check_stop)
        # A shard needs little of its neighbours, and reads them whole only if that is damaged.
        files = _existing(how, lambda each: how.shard is None or each == path)
        try:
            keeper = take_up(files)
        except Damaged:
            stack.close()
            keeper = take_up(files := _existing(how, lambda _: True))
        for file in files.values():
            file.close()
        if keeper and how.shard is None:
            damaged = [] if how.overwrite else [each for each in rivals if each not in files]
            for shard in damaged:
                folders.set_aside(shard)
            folders.remove_shards(output, [each for each in rivals if each not in damaged])
        yield keeper


def _take_up(
    study: Study,
    how: Execution,
    claim: Claim,
    stack: ExitStack,
    check_stop: Callable[[], None],
    files: Mapping[Path, Snapshot],
) -> FileKeeper | None:
    """Publish a first checkpoint with all of this process's work so far."""
    path, own = claim.path, files.get(claim.path)
    wanted, records = wanted_entries(study)
    seed = _seed(study, how, stored_seed(files.values(), wanted, records, study.seed))
    mine = share_of(study.points, how.shard)
    held = {p.key: _held(wanted[p.key], p, mine, own, files) for p in study.points}
    entries = {key: point.entry for key, point in held.items()}
    note = log.debug if how.is_round else log.info
    if own and own.path == path and not _todo(mine, entries) and _is_up_to_date(own, entries):
        note("%s is complete; there is nothing to do", path)
        return None
    if any(entry.started for entry in entries.values()):
        note("resuming %s", path)

    plans = _plans_elsewhere([p.key for p in mine if not entries[p.key].units], files)
    draft = stack.enter_context(Draft(claim, own))
    draft.keep_only({key for key, entry in entries.items() if entry.started}, records)
    for key, point in held.items():
        if _is_missing_from_draft(point, own):
            check_stop()
            draft.put(work := point.read(work_of))
            entries[key] = work.entry
    if how.shard and own is None:
        folders.set_aside(path)
    now, stalls = time.time(), own.contents.stalls if own else 0
    began = max([now, *(math.nextafter(file.contents.began, math.inf) for file in files.values())])
    contents = Contents(entries, seed, how.shard, began=began, saved=now, stalls=stalls)
    draft.publish(contents, last=False)
    return FileKeeper(draft, contents, _todo(mine, entries), plans, how.checkpoint_every)


def _existing(how: Execution, is_verified: Callable[[Path], bool]) -> dict[Path, Snapshot]:
    """The run's files that there are to resume from. Refuses an output that may not be added to."""
    output = how.output
    if how.overwrite or output is None:
        return {}
    way_out = "choose another output, or replace it with --overwrite"
    refusal = InputError(f"{output} exists; {way_out}")
    try:
        files = folders.open_run(output, is_verified)
    except Damaged as damage:
        raise Damaged(f"{damage}; restore a copy, {way_out}") from None
    except InputError:
        if how.extend:
            raise
        raise refusal from None
    if not how.extend and output in files and files[output].contents.finished:
        raise refusal
    return files


def _seed(study: Study, how: Execution, stored: int | None) -> int | None:
    if stored is not None or not study.is_random:
        return stored
    assert how.output is not None
    return drawn_seed() if how.shard is None else folders.agreed_seed(how.output, drawn_seed())


def _held(
    wanted: Entry, point: Point, mine: Share, own: Snapshot | None, files: Mapping[Path, Snapshot]
) -> Gathered:
    """The work on a point that belongs in this process's file, `own`, from all the `files`.

    That is the replicas in `mine`, and any that the file already has, even if a new number of
    shards has given them to another.
    """
    others = [file for file in files.values() if file is not own] if point in mine else []
    numbers = set(mine.get(point, ()))
    if own is None:
        return gather(wanted, others, numbers)
    if kept := own.contents.entries.get(wanted.key):
        numbers.update(unit.replica for unit in kept.units)
    return gather(wanted, [own, *others], numbers)


def _plans_elsewhere(keys: list[str], files: Mapping[Path, Snapshot]) -> dict[str, dict[str, Any]]:
    """The plans that other files hold for these points.

    A plan depends on the budget, so a shard that joins later must follow those that began.
    """
    plans = {}
    for key, file in product(keys, files.values()):
        if key not in plans and (entry := file.contents.entries.get(key)) and entry.units:
            plans[key] = gather(entry, [file]).read(Gathered.plan)
    return plans


def _todo(mine: Share, entries: Mapping[str, Entry]) -> Share:
    return {p: numbers for p, numbers in mine.items() if _is_due(entries[p.key], p, mine)}


def _is_due(entry: Entry, point: Point, mine: Share) -> bool:
    """Whether this process has work left on a point: any at all if the whole point is its own."""
    if entry.finished or len(mine[point]) == len(units(point)):
        return not entry.finished
    return not set(mine[point]).isdisjoint(unfinished_replicas(entry))


def _is_up_to_date(own: Snapshot, entries: Mapping[str, Entry]) -> bool:
    def essence(points: Mapping[str, Entry]) -> list[object]:
        return [(e.key, e.options, list(e.units), e.finished) for e in points.values()]

    return own.contents.finished and essence(own.contents.entries) == essence(entries)


def _is_missing_from_draft(point: Gathered, own: Snapshot | None) -> bool:
    """Whether some of a point's work must still be written into the draft.

    The draft starts as a copy of `own`, unless that has no checksums. Then all is written anew.
    """
    copied = own if own and own.blocks else None
    files = (point.record_file, *point.sources.values())
    return point.entry.started and any(file is not copied for file in files)

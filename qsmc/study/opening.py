"""Claim an output, and take up the work that it and its shards hold."""

import logging
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import Any

from qsmc.errors import InputError
from qsmc.storage import claims, folders, groups
from qsmc.storage.claims import Claim
from qsmc.storage.contents import Contents, Entry
from qsmc.storage.disk import cannot_write
from qsmc.storage.estimates import unfinished_replicas
from qsmc.storage.gathering import Gathered, gather
from qsmc.storage.reading import work_of
from qsmc.storage.snapshot import Snapshot
from qsmc.storage.writing import Draft
from qsmc.study.file_keeper import FileKeeper
from qsmc.study.options import Execution
from qsmc.study.points import Point, Study, drawn_seed
from qsmc.study.resuming import stored_seed, wanted_entries
from qsmc.study.sharding import Share, share_of, units

log = logging.getLogger("qsmc")


@contextmanager
def opened(
    study: Study, how: Execution, check_stop: Callable[[], None]
) -> Iterator[FileKeeper | None]:
    """Claim the output and take up the work so far. None means that the file is as it should be."""
    assert how.output is not None
    output = how.output
    path = output if how.shard is None else folders.shard_path(output, how.shard)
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

        now, stalls = time.time(), own.contents.stalls if own else 0
        contents = Contents(entries, seed, how.shard, began=now, saved=now, stalls=stalls)
        with Draft(claim, own) as draft:
            draft.keep_only({key for key, entry in entries.items() if entry.started}, records)
            for point in held.values():
                if _has_foreign_work(point, own):
                    check_stop()
                    draft.put(work_of(point))
            draft.publish(contents, last=False)
            plans = _plans_elsewhere([p.key for p in todo if not entries[p.key].units], files)
            for file in files.values():
                file.close()
            if how.shard is None:
                folders.remove_shards(output, rivals)
            yield FileKeeper(draft, contents, todo, plans, how.checkpoint_every)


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


def _plans_elsewhere(keys: list[str], files: Mapping[Path, Snapshot]) -> dict[str, dict[str, Any]]:
    """A plan depends on the budget, so a shard that joins later follows those that began."""
    plans = {}
    for key, file in product(keys, files.values()):
        if key not in plans and (entry := file.contents.entries.get(key)) and entry.units:
            plans[key] = file.read(key, groups.read_plan)
    return plans


def _is_due(entry: Entry, point: Point, mine: Share) -> bool:
    if entry.finished or len(mine[point]) == len(units(point)):
        return not entry.finished
    return not set(mine[point]).isdisjoint(unfinished_replicas(entry))


def _is_up_to_date(stored: Contents, entries: Mapping[str, Entry]) -> bool:
    def essence(points: Mapping[str, Entry]) -> list[object]:
        return [(e.key, e.options, list(e.units), e.finished) for e in points.values()]

    return stored.finished and essence(stored.entries) == essence(entries)


def _has_foreign_work(point: Gathered, own: Snapshot | None) -> bool:
    files = (point.home, *point.sources.values())
    return point.entry.started and any(file is not own for file in files)

"""Look for damage in a whole file, and in the points of a file that has no checksums."""

from functools import partial

from qsmc.models.catalogue import rebuild
from qsmc.storage import groups
from qsmc.storage.contents import Entry
from qsmc.storage.estimates import estimated
from qsmc.storage.snapshot import Snapshot


def verify(file: Snapshot) -> None:
    """Raise `Damaged` now if any later reading would."""
    if file.blocks:
        with file.reading():
            file.blocks.verify()
        return
    for entry in file.contents.entries.values():
        if entry.started:
            check_point(file, entry.key)


def check_point(file: Snapshot, key: str) -> None:
    """Without checksums, ask at least that a point can be read, analysed and taken up."""
    if file.blocks or key in file.plausible:
        return
    entry = file.contents.entries[key]
    with file.reading():
        if entry.finished:
            file.read(key, groups.read_estimates)
        if entry.units:
            _check_work(file, entry)
        else:
            file.record(entry.record)
    file.plausible.add(key)


def _check_work(file: Snapshot, entry: Entry) -> None:
    model = rebuild(file.record(entry.record), entry.parameters)
    plan = file.read(entry.key, groups.read_plan)
    replicas = file.read(entry.key, partial(groups.read_replicas, entry=entry))
    if not entry.finished:
        tallies = [replica.tallies for replica in replicas]
        estimated(model, entry.options, plan, entry.units, tallies, entry.seconds)

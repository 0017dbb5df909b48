"""Look for damage in a whole file, and in the points of a file that has no checksums."""

from functools import partial

from qsmc.catalogue.sources import rebuild
from qsmc.errors import Damaged, InputError
from qsmc.results.estimation import estimated
from qsmc.samplers.replica import check_state
from qsmc.store import groups
from qsmc.store.contents import Entry
from qsmc.store.snapshot import Snapshot


def verify(file: Snapshot) -> None:
    """Raise `Damaged` now if any later reading would."""
    if file.blocks:
        with file.reading():
            file.blocks.verify()
        return
    for entry in file.contents.entries.values():
        if entry.started:
            check_point(file, entry.key, with_states=True)


def check_point(file: Snapshot, key: str, with_states: bool = False) -> None:
    """In a file without checksums, raise `Damaged` unless a point can be read and analysed.

    `with_states` also checks that its replicas could be resumed. Each check is made only once.
    """
    if file.blocks or {(key, True), (key, with_states)} & file.plausible:
        return
    entry = file.contents.entries[key]
    with file.reading():
        file.record(entry.record)
        if entry.finished:
            file.read(key, groups.read_estimates)
        if entry.units:
            _check_work(file, entry, with_states)
    file.plausible.add((key, with_states))


def _check_work(file: Snapshot, entry: Entry, with_states: bool) -> None:
    model = rebuild(file.record(entry.record), entry.parameters)
    plan = file.read(entry.key, groups.read_plan)
    replicas = file.read(entry.key, partial(groups.read_replicas, entry=entry))
    try:
        for replica in replicas if with_states else ():
            check_state(model, plan, replica.tallies | replica.state)
        if not entry.finished:
            tallies = [replica.tallies for replica in replicas]
            estimated(model, entry.options, plan, entry.units, tallies, entry.seconds)
    except Damaged as damage:
        raise ValueError from damage  # for `reading`, which names the file
    except InputError:  # a newer state, or a model without its code: whoever needs it says so
        pass

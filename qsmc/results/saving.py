"""`Result.save` and `Results.save`: a file from results that are at hand."""

import hashlib
import time
from collections.abc import Container, Iterable
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from qsmc.errors import InputError, quoted
from qsmc.results.estimation import only_seed
from qsmc.results.realisations import members_of
from qsmc.results.result import Provenance, Result
from qsmc.store import folders
from qsmc.store.claims import Claim
from qsmc.store.contents import Contents, Entry, Replica, Unit, record_name
from qsmc.store.disk import checked_output, make_parent_folder
from qsmc.store.writing import Draft, Work
from qsmc.study.points import point_key

_TABLES = (".csv", ".tsv", ".xlsx")


def save(results: Iterable[Result], path: str | PathLike[str], overwrite: bool) -> None:
    """Write the results, and in place of an average its realisations."""
    singles = [member for result in results for member in members_of(result)]
    if not singles:
        raise InputError("there are no results to save")
    provenances = [_provenance(result) for result in singles]
    output = _prepared(path)
    with Claim(output, "merge") as claim:
        if folders.shard_paths(output):
            raise InputError(f"{output} has the shards of a run; choose another path")
        if output.exists() and not overwrite:
            raise InputError(f"{output} exists; choose another path, or set overwrite=True")
        entries: dict[str, Entry] = {}
        digests: dict[int, tuple[Any, bytes]] = {}
        with Draft(claim) as draft:
            for result, provenance in zip(singles, provenances, strict=True):
                work, record = _work(result, provenance), provenance.model.record()
                key, name = _unused(work.entry.key, entries), record_name(record, digests)
                entries[key] = replace(work.entry, key=key, record=name)
                draft.put_record(name, record)
                draft.put(work._replace(entry=entries[key]))
            seed = only_seed([unit for entry in entries.values() for unit in entry.units])
            finished, now = all(entry.finished for entry in entries.values()), time.time()
            contents = Contents(entries, seed, began=now, saved=now, finished=finished)
            draft.publish(contents, last=True)


def _prepared(path: str | PathLike[str]) -> Path:
    if not isinstance(path, str | PathLike):
        raise InputError(f"save needs the path of a file, not {quoted(path)}")
    if Path(path).suffix.lower() in _TABLES:
        raise InputError(f"save writes HDF5, which {path} is no name for; use to_pandas() for that")
    output = checked_output(Path(path).expanduser())
    make_parent_folder(output)
    return output


def _provenance(result: Result) -> Provenance:
    if not isinstance(result, Result) or result.provenance is None:
        raise InputError("only a result of simulate, solve, run or load can be saved")
    return result.provenance


def _work(result: Result, provenance: Provenance) -> Work:
    """A run in memory has kept its tallies, but not the states of its replicas."""
    if provenance.read_work:
        return provenance.read_work()
    model, units = provenance.model, [Unit(*unit) for unit in provenance.units]
    entry = Entry(
        key=point_key(model, result.method, provenance.options),
        model=model.name,
        parameters=dict(model.parameters),
        method=result.method,
        options=provenance.options,
        fingerprint=model.fingerprint,
        record="",
        units=units,
        stage=sum(unit.completed for unit in units) or None,
        seconds=result.seconds or 0.0,
        finished=True,
    )
    replicas = [Replica(unit, {}, sums) for unit, sums in zip(units, result.tallies, strict=True)]
    return Work(entry, result.details.get("plan"), replicas, result)


def _unused(key: str, taken: Container[str]) -> str:
    """Runs of one point with other seeds or budgets share a key, and each needs its own group."""
    while key in taken:
        key = hashlib.sha256(key.encode()).hexdigest()[: len(key)]
    return key

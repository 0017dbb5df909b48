"""`Result.save` and `Results.save`: a file from results that are at hand."""

import time
from collections.abc import Iterable
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from qsmc.errors import InputError, quoted
from qsmc.quantities import Provenance, ResultData
from qsmc.store import folders
from qsmc.store.claims import Claim
from qsmc.store.contents import (
    Contents,
    Entry,
    Replica,
    Unit,
    Work,
    entry_of,
    estimates_of,
    only_seed,
    record_name,
    unused_key,
)
from qsmc.store.disk import make_parent_folder
from qsmc.store.folders import checked_output
from qsmc.store.writing import Draft

_TABLES = (".csv", ".tsv", ".xlsx")


def save(results: Iterable[ResultData], path: str | PathLike[str], overwrite: bool) -> None:
    """Write the results, and in place of an average its realisations."""
    singles = [member for each in results for member in getattr(each, "members", ()) or [each]]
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
                key, name = unused_key(work.entry.key, entries), record_name(record, digests)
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


def _provenance(result: ResultData) -> Provenance:
    if not isinstance(result, ResultData) or result.provenance is None:
        raise InputError("only a result of simulate, solve, run or load can be saved")
    return result.provenance


def _work(result: ResultData, provenance: Provenance) -> Work:
    """A run in memory has kept its tallies, but not the states of its replicas."""
    if provenance.read_work:
        return provenance.read_work()
    model, units = provenance.model, [Unit(*unit) for unit in provenance.units]
    entry = replace(
        entry_of(model, result.method, provenance.options),
        units=units,
        stage=sum(unit.completed for unit in units) or None,
        seconds=result.seconds or 0.0,
        finished=True,
    )
    replicas = [Replica(unit, {}, sums) for unit, sums in zip(units, result.tallies, strict=True)]
    return Work(entry, result.details.get("plan"), replicas, estimates_of(result))

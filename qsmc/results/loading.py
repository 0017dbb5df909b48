"""`qsmc.load`: a file's results, read as they are used."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from os import PathLike
from pathlib import Path
from typing import Any

from qsmc.catalogue.sources import rebuild
from qsmc.errors import InputError
from qsmc.models.base import Model
from qsmc.results.collection import Results, some
from qsmc.results.estimation import estimated, is_complete, only_seed
from qsmc.results.result import Provenance, Result
from qsmc.store import groups
from qsmc.store.disk import followed, retried
from qsmc.store.folders import has_previous, open_run, shard_paths
from qsmc.store.gathering import Gathered, gather_run
from qsmc.store.snapshot import Snapshot
from qsmc.store.writing import Work

# A mapping and a sequence that are read on first use. They pickle as plain dicts and lists.


class _Lazy:
    def __init__(self, read: Callable[[], Any]) -> None:
        self._read = read

    @cached_property
    def _value(self) -> Any:
        return self._read()

    def __getitem__(self, key: Any) -> Any:
        return self._value[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._value)

    def __len__(self) -> int:
        return len(self._value)

    def __repr__(self) -> str:
        return repr(self._value)


class LazyMapping(_Lazy, Mapping[str, Any]):
    """Stands for the mapping that `read` returns."""

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self._value),)


class LazySequence(_Lazy, Sequence[Any]):
    """Stands for the sequence that `read` returns."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, list | tuple | LazySequence) and list(self) == list(other)

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self._value),)


def load(path: str | PathLike[str], /, **selection: Any) -> Results:
    """Read a result file.

    Only the index and the models are read at once. A run that is live, interrupted or not yet
    merged gives the points that it has started, and each unfinished one carries a warning. The
    results stay as they were at this call, even if the run goes on.

    Parameters
    ----------
    path
        The HDF5 file of a run, or one that `save` wrote.
    **selection
        Keep only the results with this `method`, `model` or parameter value, as `select` does.

    Returns
    -------
    Results
        One for each point and method.

    Raises
    ------
    InputError
        If the file is missing or damaged, or nothing in it matches the selection.

    Examples
    --------
    >>> study = {"model": "voter", "methods": "exact", "parameters": {"size": [10, 20]}}
    >>> _ = qsmc.run(study, output="voter.h5")
    >>> round(qsmc.load("voter.h5", size=20).one().observables["lifetime"].value, 6)
    20.0
    """
    output = retried(partial(followed, Path(path).expanduser()))
    points = gather_run(list(open_existing(output).values()))
    results = Results([result_of(point) for point in points if point.entry.started])
    return some(results, **selection) if selection else results


def open_existing(
    output: Path, is_verified: Callable[[Path], bool] = has_previous
) -> dict[Path, Snapshot]:
    """The files of a run that must exist."""
    files = open_run(output, is_verified)
    if not files:
        why = "its shards have saved nothing yet" if shard_paths(output) else "no such file"
        raise InputError(f"cannot read {output}: {why}")
    return files


def result_of(point: Gathered) -> Result:
    """A started point's result: stored if the point is finished, and else derived on first use."""
    entry, record_file = point.entry, point.record_file
    assert record_file is not None
    try:
        model = rebuild(point.read(Gathered.record), entry.parameters)
    except (LookupError, TypeError, AttributeError):
        raise InputError(
            f"{record_file.path} holds a damaged definition of {entry.model}"
        ) from None
    derived = cache(partial(point.read, partial(_derive, model=model)))

    def field(name: str) -> Callable[[], Any]:
        if entry.finished:
            return partial(point.read, partial(_stored, reader=groups.READERS[name]))
        return lambda: getattr(derived(), name)

    def warnings() -> list[str]:
        if is_complete(entry):
            return list(field("findings")())
        progress = f"{entry.events:.3g} of {entry.options['events']:.3g} events are done"
        return [f"unfinished: {progress}; let the run end, or resume it", *derived().warnings]

    return Result(
        model=model,
        method=entry.method,
        observables=LazyMapping(field("observables")),
        histograms=LazyMapping(field("histograms")),
        series=LazyMapping(field("series")),
        exits=LazyMapping(field("exits")),
        findings=LazySequence(warnings),
        events=entry.events if entry.units else None,
        seconds=entry.seconds,
        seed=only_seed(entry.units),
        details=LazyMapping(field("details")),
        tallies=LazySequence(field("tallies")),
        provenance=Provenance(model, entry.options, entry.units, partial(point.read, work_of)),
    )


def work_of(point: Gathered) -> Work:
    """All of a started point, in memory, to be written to another file."""
    entry, result = point.entry, None
    if entry.finished:
        result = replace(result_of(point), **_stored(point, groups.read_estimates))
    return Work(entry, point.plan() if entry.units else None, point.replicas(), result)


def _stored(point: Gathered, reader: Callable[[Any], Any]) -> Any:
    assert point.record_file is not None
    return point.record_file.read(point.entry.key, reader)


def _derive(point: Gathered, model: Model) -> Result:
    entry = point.entry
    return estimated(
        model, entry.options, point.plan(), entry.units, point.tallies(), entry.seconds
    )

"""A study's results, to be picked by model, method and parameter."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any, overload

from qsmc import display
from qsmc.display.numbers import plain
from qsmc.display.points import names_in, swept
from qsmc.errors import InputError, unknown
from qsmc.results import Result
from qsmc.sampling import settings

if TYPE_CHECKING:
    import xarray

METHODS = ("exact", *settings.METHODS)
MOST_PRINTED = 60
MOST_LISTED = 8


class Results(Sequence[Result]):
    """A sequence with one `Result` to each parameter point and method."""

    def __init__(self, results: Iterable[Result]) -> None:
        self._results = tuple(results)

    def __len__(self) -> int:
        return len(self._results)

    def __iter__(self) -> Iterator[Result]:
        return iter(self._results)

    @overload
    def __getitem__(self, index: int) -> Result: ...
    @overload
    def __getitem__(self, index: slice) -> Results: ...
    def __getitem__(self, index: int | slice) -> Result | Results:
        return Results(self._results[index]) if isinstance(index, slice) else self._results[index]

    def select(self, /, **wanted: Any) -> Results:
        """The results with the given `method`, `model` name and parameter values; maybe none.

        A list accepts any of its values, and None accepts all. Numbers match to eleven digits,
        so `lam=1.1` finds the 1.1000000000000001 of a computed sweep.
        """
        kept: Sequence[Result] = self._results
        for name, values in self._criteria(wanted).items():
            kept = [
                result
                for result in kept
                if any(_same(_property(result, name), value) for value in values)
            ]
        return Results(kept)

    def one(self, /, **wanted: Any) -> Result:
        """The only result that `select` finds. It is an error if there are none, or several."""
        found = some(self, **wanted)
        if len(found) > 1:
            differing = [name for name in ("model", "method") if len(_values(found, name)) > 1]
            choices = [_choice(found, name) for name in (*differing, *swept(found))]
            advice = f"choose among {'; '.join(choices)}" if choices else "pick one by its index"
            raise InputError(f"{len(found)} results match, not one; {advice}")
        return found[0]

    def average(self) -> Results:
        """One result for all the networks or site tables of one size, at each point and method.

        Its errors include the scatter between them, and `details["realisations"]` is their number.
        Networks are named by their `nodes`, and count as one size if those differ by a few percent.
        """
        from qsmc.analysis.realisations import averages

        return Results(averages(self))

    def to_xarray(self, what: str = "observables") -> xarray.Dataset:
        """The `observables`, `histograms` or `series`, over the method and swept parameters.

        Each quantity `NAME` comes with `NAME_error`. Needs the extra `qsmc[xarray]`.
        """
        from qsmc.analysis.datasets import dataset

        return dataset(self, what)

    def __repr__(self) -> str:
        return display.text(self, limit=MOST_PRINTED)

    def _repr_html_(self) -> str:
        return display.html(self, limit=MOST_PRINTED)

    def _criteria(self, wanted: dict[str, Any]) -> dict[str, list[Any]]:
        """The values to accept under each name, once the names are known to be spelt right."""
        if not self._results:
            return {}
        known = names_in([*(result.parameters for result in self), ("method", "model")])
        criteria = {}
        for name, value in wanted.items():
            if name == "lambda" and name not in known:
                name = "lam"
            if name not in known:
                raise unknown("parameter", name, known)
            if value is not None:
                criteria[name] = _listed(value)
        for method in criteria.get("method", ()):
            if method not in METHODS and method not in _values(self, "method"):
                raise unknown("method", str(method), METHODS)
        return criteria


def some(results: Result | Iterable[Result], /, **wanted: Any) -> Results:
    """What `select` finds, or an error that says what there is if it finds nothing."""
    everything = Results(results if isinstance(results, Iterable) else [results])
    if not all(isinstance(result, Result) for result in everything):
        raise InputError("expected results, as qsmc.load, qsmc.simulate and qsmc.solve give them")
    if not everything:
        raise InputError("there are no results")
    kept = everything
    for name, values in everything._criteria(wanted).items():
        offered = kept
        kept = kept.select(**{name: values}) if _values(kept, name) else Results(())
        if not kept:
            asked = f"{name}={','.join(map(plain, values))}"
            there = _choice(offered, name) if _values(offered, name) else f"no {name}"
            raise InputError(f"no result has {asked}; the selection has {there}")
    return kept


def _listed(value: Any) -> list[Any]:
    if hasattr(value, "tolist"):
        value = value.tolist()
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _property(result: Result, name: str) -> Any:
    if name == "method":
        return result.method
    return result.model.name if name == "model" else result.parameters.get(name)


def _same(held: Any, wanted: Any) -> bool:
    if isinstance(held, float) and isinstance(wanted, Real):
        return math.isclose(held, wanted, rel_tol=1e-11)
    return bool(held == wanted)


def _values(results: Results, name: str) -> list[Any]:
    values = dict.fromkeys(_property(result, name) for result in results)
    return [value for value in values if value is not None]


def _choice(results: Results, name: str) -> str:
    values = [plain(value) for value in _values(results, name)]
    if len(values) > MOST_LISTED:
        values[MOST_LISTED - 2 : -1] = ["..."]
    return f"{name}={','.join(values)}"

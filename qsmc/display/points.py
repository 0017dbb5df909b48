"""Naming parameter points, and telling those of a sweep apart."""

import re
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from typing import Any, TypeVar

from qsmc.display.numbers import plain
from qsmc.errors import unknown
from qsmc.models.base import Value
from qsmc.quantities import ResultData

Item = TypeVar("Item")
Key = TypeVar("Key", bound=Hashable)


def grouped(items: Iterable[Item], key: Callable[[Item], Key]) -> dict[Key, list[Item]]:
    """The items by key, both in the order of first appearance."""
    groups: dict[Key, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


def names_in(collections: Iterable[Iterable[str]]) -> list[str]:
    """Every name once, in the order of first appearance."""
    return list(dict.fromkeys(name for names in collections for name in names))


def parameter_named(name: str, known: Collection[str], what: str = "parameter") -> str:
    """The parameter that a user means, who may write `lambda` for `lam`."""
    name = "lam" if name == "lambda" and name not in known else name
    if name not in known:
        raise unknown(what, name, known)
    return name


def swept(results: Sequence[ResultData]) -> list[str]:
    """The parameters that differ between results of one model."""
    models = grouped(results, lambda result: result.model.name).values()
    return names_in(
        [
            name
            for name in names_in(result.parameters for result in same_model)
            if len({result.parameters.get(name) for result in same_model}) > 1
        ]
        for same_model in models
    )


def point_of(result: ResultData, ignoring: Sequence[str] = ()) -> Hashable:
    """A key that the methods of one point share."""
    kept = (item for item in result.parameters.items() if item[0] not in ignoring)
    return result.model.name, frozenset(kept)


def method_text(result: ResultData) -> str:
    """The method, or the variant of it that must not be taken for the usual one."""
    if result.method == "exact" and result.details.get("solver") == "pseudo":
        return "pseudo-stationary"
    if result.method == "reinsertion":
        scheme = result.details.get("plan", {}).get("scheme")
        return "oliveira-dickman" if scheme == "oliveira-dickman" else result.method
    return result.method


def unnamed_realisations(results: Sequence[ResultData]) -> dict[str, int]:
    """A number for each network or site table, if no parameter tells them apart."""
    points = grouped(results, lambda each: (point_of(each), method_text(each))).values()
    if all(len({x.model.realisation_key() for x in same}) < 2 for same in points if same[1:]):
        return {}
    keys = dict.fromkeys(result.model.realisation_key() for result in results)
    return {key: number for number, key in enumerate(keys, 1)}


def natural_key(value: Value) -> tuple[bool, Any]:
    """Sorts numbers before text, and `net3000.txt` before `net10000.txt`."""
    if not isinstance(value, str):
        return False, value
    parts = re.split(r"((?<![\d.])\d+\.\d+(?!\.\d)|\d+)", value)
    return True, ([float(part) if at % 2 else part for at, part in enumerate(parts)], value)


def point_text(result: ResultData, ignoring: Sequence[str] = ()) -> str:
    """`contact size=100 lam=1.2`."""
    kept = (f"{name}={plain(x)}" for name, x in result.parameters.items() if name not in ignoring)
    return " ".join([result.model.name, *kept])

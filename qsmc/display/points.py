"""Naming parameter points, and telling those of a sweep apart."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import TypeVar

from qsmc.display.numbers import plain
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


def assignments(parameters: Mapping[str, Value]) -> list[str]:
    """Parameters as they are typed on the command line."""
    return [f"{name}={plain(value)}" for name, value in parameters.items()]


def point_text(result: ResultData, ignoring: Sequence[str] = ()) -> str:
    """`contact size=100 lam=1.2`."""
    kept = {name: value for name, value in result.parameters.items() if name not in ignoring}
    return " ".join([result.model.name, *assignments(kept)])

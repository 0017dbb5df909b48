"""A mapping and a sequence that are read on first use. They pickle as plain dicts and lists."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any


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

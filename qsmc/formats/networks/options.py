"""The parameters that settle how a network is read."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from qsmc.errors import InputError, quoted, unknown
from qsmc.models.fields import switch
from qsmc.models.graphs.structure import SOURCE

_WORDS = {"format": ("edgelist", "adjlist", "matrix"), "missing": ("drop", "keep")}
_SWITCHES = ("header", "flatten", "directed", "bipartite", "comments")
_APPLIES_TO = {
    "weight": "the columns of an edge list and the attributes of edges",
    "format": "plain tables",
    "comments": "plain tables",
    "bipartite": "edge lists and matrices",
    "member": "zip and tar archives",
    "graph": "GraphML and Pajek files",
}


@dataclass(frozen=True)
class ReadOptions:
    """What the user said. None leaves a matter to the file."""

    columns: tuple[int, int] | None = None
    header: bool | None = None
    flatten: bool | None = None
    weight: str | None = None
    """A column's number or title, an attribute's name, `true` for the usual ones, or `none`."""
    directed: bool | None = None
    format: str | None = None
    bipartite: bool | None = None
    missing: str | None = None
    comments: bool | None = None
    member: str | None = None
    graph: str | None = None

    @classmethod
    def among(cls, values: Mapping[str, Any]) -> "ReadOptions":
        """The options among a model's parameters, checked."""
        return cls(**{key: _checked(key, values[key]) for key in SOURCE[1:] if key in values})

    @property
    def uses_weights(self) -> bool:
        return self.weight not in (None, "none") and not self.flatten

    def for_reader(self) -> "ReadOptions":
        """Without `weight=true`, since a reader finds the usual weights unasked."""
        return replace(self, weight=None) if self.weight == "true" else self

    def as_parameters(self) -> dict[str, str]:
        """As text, which stays out of a point's key and which `among` reads back."""
        texts = {key: str(value) for key, value in asdict(self).items() if value is not None}
        texts |= {key: texts[key].lower() for key in _SWITCHES if key in texts}
        return texts | ({"columns": "{},{}".format(*self.columns)} if self.columns else {})

    def allow(self, label: str, *allowed: str) -> None:
        """Refuse an option that would do nothing for this source."""
        for key in self.as_parameters():
            if key in (*allowed, "flatten", "directed", "missing"):
                continue
            if key in ("columns", "header"):
                raise InputError(
                    f"columns and header apply to an edge list, and {label} is not one"
                )
            advice = "; set weight=true to use its weights" if key == "weight" else ""
            raise InputError(f"{key} applies to {_APPLIES_TO[key]}, not to {label}{advice}")


def choose(label: str, key: str, names: Sequence[str], wanted: str | None) -> int:
    """Which of a file's graphs or members the parameter `key` picks, by name or by number."""
    if wanted is None and len(names) == 1:
        return 0
    if wanted is not None and names.count(wanted) == 1:
        return names.index(wanted)
    if wanted in [str(at + 1) for at in range(len(names))]:
        return int(str(wanted)) - 1
    listed = [f"{at} {quoted(name)}" if name else str(at) for at, name in enumerate(names[:8], 1)]
    choice = ", ".join(listed) + (", ..." if len(names) > 8 else "")
    fault = f"holds {len(names)} {key}s" if wanted is None else f"has no {key} {quoted(wanted)}"
    raise InputError(f"{label} {fault}; choose with {key}=NAME or {key}=NUMBER among {choice}")


def _checked(key: str, value: Any) -> Any:
    if key == "columns":
        return _columns(value)
    if key in _SWITCHES:
        return switch(value, key)
    word = str(value).lower()
    if key in _WORDS:
        if word not in _WORDS[key]:
            raise unknown(f"value of {key}", str(value), _WORDS[key])
        return word
    if key == "weight" and word in ("none", "false"):
        return "none"
    if key == "weight" and word == "true":
        return word
    if isinstance(value, bool) or not isinstance(value, str | int | np.integer) or not word:
        raise InputError(f"{key} must be a name or a number counted from 1, not {quoted(value)}")
    return str(value)


def _columns(value: Any) -> tuple[int, int]:
    parts = value if isinstance(value, list | tuple | np.ndarray) else str(value).split(",")
    words = [str(part).strip() for part in parts]
    numbers = [int(word) for word in words if word.isdecimal()]
    if not len(words) == len(set(numbers)) == 2 or 0 in numbers:
        raise InputError(
            f"columns must be two different numbers counted from 1, as in columns=2,3;"
            f" not {value!r}"
        )
    return numbers[0], numbers[1]

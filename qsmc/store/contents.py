"""A result file's table of contents: which points it is meant to hold, and how far each has got."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from qsmc.arrays import Arrays
from qsmc.models.base import ModelRecord, Value
from qsmc.samplers.options import EFFORT

FORMATS = {"format": 1, "file_format": 2}
"""The root's attributes: the version of the layout of results, and of the file as a whole."""


class Unit(NamedTuple):
    """One replica's identity and progress."""

    seed: int
    replica: int
    events: int
    completed: int
    """The largest budget that it has finished. Trials end near their budget, not on it."""


class Replica(NamedTuple):
    """All that a replica has done, and all that it needs to go on."""

    unit: Unit
    state: Arrays
    """The sampler's state less the tallies, which are part of it."""
    tallies: Arrays


@dataclass(frozen=True)
class Entry:
    """One parameter point and method."""

    key: str
    """A hash of all that must stay the same for the work to go on. It names the point's group."""
    model: str
    parameters: Mapping[str, Value]
    method: str
    options: Mapping[str, Any]
    fingerprint: str
    record: str
    """The name of the model's group."""
    units: Sequence[Unit] = ()
    stage: int | None = None
    """The budget in force, which is below `events` on the way to a target error."""
    seconds: float = 0.0
    finished: bool = False
    """Whether the work is done and its estimates are stored."""
    failed: bool = False

    @property
    def events(self) -> int:
        """How many have been made."""
        return sum(unit.events for unit in self.units)

    @property
    def started(self) -> bool:
        """Whether there is work to lose, and so a group in the file."""
        return self.finished or bool(self.units)

    @property
    def label(self) -> str:
        """The point as a message names it."""
        return label(self.model, self.parameters, self.method)


@dataclass(frozen=True)
class Contents:
    """The index of one file.

    qsmc 0.1.0 takes a file with any further key here or in `Entry` for damaged, and would redo
    and overwrite such a shard. What is new belongs in an attribute.
    """

    entries: Mapping[str, Entry] = field(default_factory=dict)
    seed: int | None = None
    """None where nothing is simulated, and where several seeds are pooled."""
    shard: tuple[int, int] | None = None
    began: float = 0.0
    """When the last writer started, as Unix time, but after all the writers that it knew of,
    whatever their clocks said. The latest one knows what is wanted now."""
    saved: float = 0.0
    seconds_left: float | None = None
    finished: bool = False
    stalls: int = 0
    """How many runs in a row were stopped after a long time with nothing to save."""

    def as_text(self) -> str:
        """Strict JSON."""
        header = {name: value for name, value in vars(self).items() if name != "entries"}
        points = [vars(entry) for entry in self.entries.values()]
        return json.dumps({**header, "points": points}, allow_nan=False, separators=(",", ":"))

    @classmethod
    def from_text(cls, text: str) -> "Contents":
        """The inverse of `as_text`."""
        header = json.loads(text)
        entries = {
            point["key"]: Entry(**{**point, "units": [Unit(*unit) for unit in point["units"]]})
            for point in header.pop("points")
        }
        shard = header.pop("shard")
        return cls(entries, shard=shard and tuple(shard), **header)


def record_name(record: ModelRecord, digests: dict[int, tuple[Any, bytes]] | None = None) -> str:
    """A hash of a record. With `digests`, an array that many records share is hashed once."""
    digests = {} if digests is None else digests
    whole = hashlib.sha256(json.dumps(record.definition, sort_keys=True).encode())
    for name, array in sorted(record.arrays.items()):
        known = digests.get(id(array)) or (array, hashlib.sha256(array.tobytes()).digest())
        digests[id(array)] = known
        if len(digests) > 16:
            del digests[next(iter(digests))]
        whole.update(name.encode() + known[1])
    return whole.hexdigest()[:16]


def label(model: str, parameters: Mapping[str, Value], method: str) -> str:
    """Such as `contact size=100 lam=1.2 (reinsertion)`."""
    values = [f"{name}={value}" for name, value in parameters.items()]
    return " ".join([model, *values, f"({method})"])


def differences(old: Entry, new: Entry) -> list[str]:
    """What sets two points apart, effort aside, as far as their entries tell."""
    if old.model != new.model:
        return [f"model was {old.model} and is now {new.model}"]
    found = _changes(old.parameters, new.parameters)
    if old.method != new.method:
        return [*found, f"method was {old.method} and is now {new.method}"]
    return found + _changes(_fixed(old.options), _fixed(new.options))


def _fixed(options: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if name not in EFFORT}


def _changes(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    return [
        f"{name} was {brief(old.get(name))} and is now {brief(new.get(name))}"
        for name in {**old, **new}
        if old.get(name) != new.get(name)
    ]


def brief(value: Any) -> str:
    """A JSON value, cut to fit into a message."""
    text = "unset" if value is None else " ".join(str(value).split())
    return text if len(text) <= 70 else f"{text[:45]} ... {text[-20:]}"

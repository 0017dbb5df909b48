"""What a user may choose about a simulation, checked once for every way in."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from itertools import pairwise
from typing import Any

from qsmc.errors import InputError, unknown
from qsmc.numeric import number, positive_number, whole_number

METHODS = ("reinsertion", "surviving")
SCHEMES = ("history", "oliveira-dickman")
MAX_EVENTS = 10**18
MAX_REPLICAS = 10_000
MAX_TIMES = 10_000
MAX_LIST = 10**7

METHOD_OF = {
    "scheme": "reinsertion",
    "list_size": "reinsertion",
    "refresh_rate": "reinsertion",
    "occupancy": "reinsertion",
    "t_max": "surviving",
    "times": "surviving",
}
"""The options that only one method reads."""

EFFORT = ("events", "replicas", "target_error")
"""The options that may change when a run resumes. The others change what a replica does."""


@dataclass(frozen=True)
class Settings:
    """The options of one method. Build it with `checked`."""

    method: str = "reinsertion"
    events: int = 10**8
    """The budget of one point over all its replicas, warm-up included."""
    replicas: int = 16
    target_error: float | None = None
    """Stop once the mean's relative error is this small."""
    scheme: str = "history"
    list_size: int | None = None
    """The Oliveira-Dickman list's length."""
    refresh_rate: float | None = None
    """How many of that list's entries are replaced per unit time."""
    occupancy: bool = False
    """Whether to tally each node's occupancy, on a lattice or a network."""
    t_max: float | None = None
    times: tuple[float, ...] | None = None

    def as_json(self) -> dict[str, Any]:
        """The options in force, in the form that `checked` takes."""
        return {
            name: list(value) if isinstance(value, tuple) else value
            for name, value in asdict(self).items()
            if value is not None and METHOD_OF.get(name, self.method) == self.method
        }


def checked(options: Mapping[str, Any]) -> Settings:
    """Settings from a user's options, in which None stands for the default."""
    given = {name: value for name, value in options.items() if value is not None}
    method = given.get("method", Settings.method)
    if method not in METHODS:
        raise unknown("method", str(method), METHODS)
    known = [option.name for option in fields(Settings)]
    for name in given:
        if name not in known:
            raise unknown("option", name, known)
        if METHOD_OF.get(name, method) != method:
            raise InputError(f"{name} belongs to the method {METHOD_OF[name]}, not to {method}")

    _check_scheme(given)
    for name, least, most in (
        ("events", 1, MAX_EVENTS),
        ("replicas", 1, MAX_REPLICAS),
        ("list_size", 1, MAX_LIST),
    ):
        if name in given:
            given[name] = whole_number(given[name], name, least, most)
    for name in ("target_error", "refresh_rate", "t_max"):
        if name in given:
            given[name] = positive_number(given[name], name)
    if not isinstance(given.get("occupancy", False), bool):
        raise InputError(f"occupancy must be true or false, not {given['occupancy']!r}")
    if "times" in given:
        given["times"] = _time_grid(given["times"], given.get("t_max"))

    settings = Settings(**given)
    if settings.events < settings.replicas:
        raise InputError(
            f"events ({settings.events}) must be at least the number of replicas"
            f" ({settings.replicas})"
        )
    return settings


def _check_scheme(given: dict[str, Any]) -> None:
    scheme = given.get("scheme", Settings.scheme)
    if scheme not in SCHEMES:
        raise unknown("scheme", str(scheme), SCHEMES)
    for name, default in (("list_size", 1000), ("refresh_rate", 0.1)):
        if scheme == "oliveira-dickman":
            given.setdefault(name, default)
        elif name in given:
            raise InputError(f"{name} belongs to the scheme oliveira-dickman; choose that scheme")


def _time_grid(times: Any, t_max: float | None) -> tuple[float, ...]:
    if isinstance(times, str) or not hasattr(times, "__len__") or not 0 < len(times) <= MAX_TIMES:
        raise InputError(f"times must be a list of 1 to {MAX_TIMES} numbers")
    grid = tuple(float(number(time, "each of the times")) for time in times)
    if min(grid) < 0:
        raise InputError("times must be finite numbers that are not negative")
    if any(later <= earlier for earlier, later in pairwise(grid)):
        raise InputError("times must increase")
    if t_max is None and grid[-1] == 0:
        raise InputError("times must reach past 0")
    if t_max is not None and grid[-1] > t_max:
        raise InputError(f"times run to {grid[-1]:g}, which is past t_max = {t_max:g}")
    return grid

"""The methods of sampling, and what a user may choose about a simulation, for every way in."""

from collections.abc import Mapping
from dataclasses import Field, dataclass, field, fields
from importlib import import_module
from typing import Any, ClassVar, Literal

from qsmc.errors import InputError, unknown
from qsmc.numeric import positive_number, whole_number

METHODS = ("reinsertion", "surviving", "splitting")
"""Each is a folder under `samplers`, with the modules `options` and `method`."""

MAX_EVENTS = 10**18
MAX_REPLICAS = 10_000

EFFORT = ("events", "replicas", "target_error")
"""The options that may change when a run resumes. The others change what a replica does."""


@dataclass(frozen=True)
class Settings:
    """The options that all methods share. Each method's `Options` adds its own; use `checked`."""

    method: str = METHODS[0]
    events: int = 10**8
    """The budget of one point over all its replicas, warm-up included."""
    replicas: int = 16
    target_error: float | None = None
    """Stop once the relative error of the `target` is this small."""
    target: ClassVar[str] = "mean"

    @classmethod
    def checked_own(cls, given: dict[str, Any]) -> dict[str, Any]:
        """The method's own options, checked and with their defaults."""
        return given

    def check_model(self, model: Any) -> None:
        """Refuse a model that these options do not suit."""

    @property
    def least_stage(self) -> int:
        """The fewest events after which a run may stop at its target error."""
        return 0

    def as_json(self) -> dict[str, Any]:
        """The options in force, in the form that `checked` takes."""
        return {
            name: list(value) if isinstance(value, tuple) else value
            for name, value in vars(self).items()
            if value is not None
        }


def option(
    form: Literal["number", "numbers", "name", "expression", "flag"], help: str, default: Any = None
) -> Any:
    """A field of a method's `Options`, with what the command line needs to know of it."""
    return field(default=default, metadata={"form": form, "help": help})


def options_of(method: str) -> type[Settings]:
    """A method's options. Unlike the rest of it, they load without numba."""
    return import_module(f"qsmc.sampling.samplers.{method}.options").Options


def own_options() -> dict[str, tuple[Field[Any], list[str]]]:
    """Each option that is not common to all methods, with the methods that read it."""
    found: dict[str, tuple[Field[Any], list[str]]] = {}
    for method in METHODS:
        for own in fields(options_of(method)):
            if own.metadata:
                found.setdefault(own.name, (own, []))[1].append(method)
    return found


def checked(options: Mapping[str, Any]) -> Settings:
    """Settings from a user's options, in which None stands for the default."""
    given = {name: value for name, value in options.items() if value is not None}
    method = given.pop("method", Settings.method)
    if method not in METHODS:
        raise unknown("method", str(method), METHODS)
    effort, own = {name: given.pop(name) for name in EFFORT if name in given}, own_options()
    for name in given:
        if name not in own:
            raise unknown("option", name, ["method", *EFFORT, *own])
        if method not in (readers := own[name][1]):
            raise InputError(
                f"{name} belongs to the method {' or '.join(readers)}, not to {method}"
            )

    for name, most in (("events", MAX_EVENTS), ("replicas", MAX_REPLICAS)):
        if name in effort:
            effort[name] = whole_number(effort[name], name, 1, most)
    if "target_error" in effort:
        effort["target_error"] = positive_number(effort["target_error"], "target_error")
    kind = options_of(method)
    settings = kind(method, **effort, **kind.checked_own(given))
    if settings.events < settings.replicas:
        raise InputError(
            f"events ({settings.events}) must be at least the number of replicas"
            f" ({settings.replicas})"
        )
    return settings

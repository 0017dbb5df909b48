"""What a user may choose about a simulation, checked once for every way in. It loads no numba."""

import math
from collections.abc import Collection, Mapping, Sized
from dataclasses import Field, dataclass, field, fields
from functools import cached_property
from itertools import pairwise
from typing import Any, ClassVar, Literal, cast

from qsmc.errors import InputError, quoted, unknown
from qsmc.numeric import number, positive_number, whole_number

MAX_EVENTS = 10**18
MAX_REPLICAS = 10_000
GOES_ON = 30
"""A run without a given budget may grow to so many times the usual one."""

EFFORT = ("events", "replicas", "target_error")
"""The options that may change when a run resumes. The others change what a replica does."""
ESTIMATED = ("sensitivities", "dynamics")
"""But for these, which only ask for more estimates from the same replicas."""


@dataclass(frozen=True)
class Settings:
    """The options that all methods share. Each method adds its own; use `checked`."""

    method: str = "reinsertion"
    events: int = 10**8
    """The budget of one point over all its replicas, warm-up included."""
    replicas: int = 16
    target_error: float | None = None
    """Stop once the relative error of the `target` is this small."""
    is_open_ended: bool = False
    """Whether the user gave no budget, so that the run may go on while a check fails."""
    target: ClassVar[str] = "mean"

    @classmethod
    def checked_own(cls, given: dict[str, Any]) -> dict[str, Any]:
        """The method's own options, checked and with their defaults."""
        return given

    def check_model(self, model: Any) -> None:
        """Refuse a model that these options do not suit."""

    @property
    def has_stages(self) -> bool:
        """Whether the run decides from its results how far to go."""
        return self.is_open_ended or self.target_error is not None

    @property
    def most_events(self) -> int:
        return self.events * (GOES_ON if self.is_open_ended else 1)

    @property
    def allows_strata(self) -> bool:
        """Whether strata can give all that these options ask for."""
        return False

    @property
    def least_stage(self) -> int:
        """The fewest events after which a run may stop at its target error."""
        return 0

    @cached_property
    def in_force(self) -> dict[str, Any]:
        """The options in force, in the form that `checked` takes.

        A method's own are left out while they are at their defaults. A point's key derives from
        the rest, so an option that is added later leaves the keys of stored runs as they are.
        """
        values = (
            (each, getattr(self, each.name))
            for each in fields(self)
            if each.name != "is_open_ended"
        )
        return {
            each.name: list(value) if isinstance(value, tuple) else value
            for each, value in values
            if value is not None and not (each.metadata and value == each.default)
        }


def option(
    form: Literal["number", "numbers", "name", "names", "expression", "flag"],
    help: str,
    default: Any = None,
) -> Any:
    """A field of a method's options, with what the command line needs to know of it."""
    return field(default=default, metadata={"form": form, "help": help})


def checked_sensitivities(given: Any) -> tuple[str, ...] | None:
    """The names of parameters, or `all` alone, from a list or from text with commas."""
    names = given.split(",") if isinstance(given, str) else () if given is None else given
    if not isinstance(names, Collection) or not all(isinstance(name, str) for name in names):
        raise InputError(f'sensitivities takes names of parameters or "all", not {quoted(given)}')
    return tuple(dict.fromkeys(name.strip() for name in names)) or None


SCHEMES = ("history", "oliveira-dickman")
MAX_LIST = 10**7
_NO_LIMIT = (
    "a model that depends on time has no quasi-stationary state unless it repeats; give it a"
    " period, or use the method surviving for its curves and outcomes"
)


@dataclass(frozen=True)
class ReinsertionOptions(Settings):
    scheme: str = option("name", "history or oliveira-dickman.", "history")
    list_size: int | None = option("number", "the length of oliveira-dickman's list.")
    refresh_rate: float | None = option("number", "that list's replacements per unit time.")
    occupancy: bool = option("flag", "tally each node.", False)
    sensitivities: tuple[str, ...] | None = option("names", "derivatives in these, or in all.")
    dynamics: bool = option("flag", "add the relaxation rate.", False)

    @classmethod
    def checked_own(cls, given: dict[str, Any]) -> dict[str, Any]:
        scheme = given.get("scheme", cls.scheme)
        if scheme not in SCHEMES:
            raise unknown("scheme", str(scheme), SCHEMES)
        for name in ("occupancy", "dynamics"):
            if not isinstance(given.get(name, False), bool):
                raise InputError(f"{name} must be true or false, not {given[name]!r}")
        if "sensitivities" in given:
            given = given | {"sensitivities": checked_sensitivities(given["sensitivities"])}
        if scheme == "oliveira-dickman":
            return given | {
                "list_size": whole_number(given.get("list_size", 1000), "list_size", 1, MAX_LIST),
                "refresh_rate": positive_number(given.get("refresh_rate", 0.1), "refresh_rate"),
            }
        for name in ("list_size", "refresh_rate"):
            if name in given:
                raise InputError(
                    f"{name} belongs to the scheme oliveira-dickman; choose that scheme"
                )
        return given

    def check_model(self, model: Any) -> None:
        from qsmc.engines.interface import engine_of  # numba is slow to import
        from qsmc.models.base import MOST_CONTROLLED_SPECIES
        from qsmc.models.derivatives import chosen_parameters

        if not model.has_limit:
            raise InputError(_NO_LIMIT)
        if model.period and self.scheme != "history":
            raise InputError(f"the scheme {self.scheme} knows no phases; use the default one")
        # `dynamics` is never refused, since a run file may hold it for its exact points.
        is_asked = chosen_parameters(model, self.sensitivities)
        is_given = model.has_controls and not model.has_random_jumps and self.scheme == "history"
        if is_asked and not is_given:
            raise InputError(
                "a simulation gives sensitivities only with the default scheme, for reactions among"
                f" up to {MOST_CONTROLLED_SPECIES} species with fixed jumps at steady rates;"
                " use solve"
            )
        if self.occupancy and not engine_of(model).lists_sites:
            raise InputError("occupancy needs a model on a lattice or a network")

    @property
    def allows_strata(self) -> bool:
        return self.scheme == "history" and not self.occupancy


MAX_TIMES = 10_000
_PER_DECADE = 10


@dataclass(frozen=True)
class SurvivingOptions(Settings):
    t_max: float | None = option("number", "the length of a trial. Default: chosen.")
    times: tuple[float, ...] | None = option("numbers", "the time grid, as in 0,1,2,5.")
    log_times: None = option("numbers", "a logarithmic grid: FIRST,LAST[,TIMES PER DECADE].")
    """It is turned into `times`."""

    @classmethod
    def checked_own(cls, given: dict[str, Any]) -> dict[str, Any]:
        if "log_times" in given:
            if "times" in given:
                raise InputError("times and log_times both set the time grid; give only one")
            given = given | {"times": _logarithmic(given["log_times"])}
        t_max = positive_number(given["t_max"], "t_max") if "t_max" in given else None
        return {"t_max": t_max, "times": _grid(given["times"], t_max) if "times" in given else None}

    @property
    def least_stage(self) -> int:
        # The length of a trial is chosen for the whole budget, so a stage must hold several.
        return self.events // 2 if self.events <= 10**8 else 10**8


def _logarithmic(given: Any) -> list[float]:
    if isinstance(given, str | Mapping) or not isinstance(given, Sized) or len(given) not in (2, 3):
        raise InputError(
            "log_times takes the first time, the last, and perhaps the times per decade, as in"
            " 1,1000 or 1,1000,20"
        )
    numbers = [positive_number(each, "each of log_times") for each in cast(Any, given)]
    first, last, per_decade = [*numbers, _PER_DECADE][:3]
    if first >= last:
        raise InputError(f"log_times must rise, but runs from {first:g} to {last:g}")
    low, high = math.log10(first), math.log10(last)
    if (high - low) * per_decade > MAX_TIMES - 1:
        raise InputError(f"log_times gives more than {MAX_TIMES} times")
    steps = max(1, round((high - low) * per_decade))
    # Rounding gives the same grid on every machine, which a power alone does not promise.
    inner = (float(f"{10 ** (low + (high - low) * step / steps):.6g}") for step in range(1, steps))
    return sorted({first, *(time for time in inner if first < time < last), last})


def _grid(times: Any, t_max: float | None) -> tuple[float, ...]:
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


@dataclass(frozen=True)
class SplittingOptions(Settings):
    level: str | None = option("expression", "the distance from absorption. Default: derived.")
    target: ClassVar[str] = "lifetime"

    @classmethod
    def checked_own(cls, given: dict[str, Any]) -> dict[str, Any]:
        if not isinstance(level := given.get("level", ""), str):
            raise InputError(f'level must be an expression, such as "min(A, B)", not {level!r}')
        return given

    def check_model(self, model: Any) -> None:
        if model.depends_on_time:
            advice = "splitting knows no phases, so with a period use reinsertion or solve"
            raise InputError(advice if model.has_limit else _NO_LIMIT)
        if self.level is not None:
            model.level(self.level)

    @property
    def allows_strata(self) -> bool:
        return True


OPTIONS: dict[str, type[Settings]] = {
    "reinsertion": ReinsertionOptions,
    "surviving": SurvivingOptions,
    "splitting": SplittingOptions,
}
"""The methods of sampling. Each has a module of its name in this package."""

METHODS = ("exact", *OPTIONS)


def own_options() -> dict[str, tuple[Field[Any], list[str]]]:
    """Each option that is not common to all methods, with the methods that read it."""
    found: dict[str, tuple[Field[Any], list[str]]] = {}
    for method, options in OPTIONS.items():
        for own in fields(options):
            if own.metadata:
                found.setdefault(own.name, (own, []))[1].append(method)
    return found


def checked(options: Mapping[str, Any]) -> Settings:
    """Settings from a user's options, in which None stands for the default."""
    given = {name: value for name, value in options.items() if value is not None}
    method = given.pop("method", Settings.method)
    if not isinstance(method, str) or method not in OPTIONS:
        raise unknown("method", str(method), OPTIONS)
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
    kind = OPTIONS[method]
    settings = kind(
        method, **effort, is_open_ended="events" not in effort, **kind.checked_own(given)
    )
    if settings.events < settings.replicas:
        raise InputError(
            f"events ({settings.events}) must be at least the number of replicas"
            f" ({settings.replicas})"
        )
    return settings


def share(events: int, replicas: int, replica: int) -> int:
    """One replica's part of a point's budget."""
    return events // replicas + (replica < events % replicas)

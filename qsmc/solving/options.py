"""What a user may choose about an exact solution, checked once for every way in."""

from dataclasses import dataclass
from typing import Any

from qsmc.errors import InputError, unknown
from qsmc.numeric import number, whole_number
from qsmc.samplers.options import checked_sensitivities

METHODS = ("recurrence", "sparse", "iteration", "master", "pseudo")
ONE_STEP_METHODS = ("recurrence", "pseudo")
MOST_STATES = 10**9


@dataclass(frozen=True)
class SolverOptions:
    """The options of `solve`. Build it with `checked`."""

    method: str | None = None
    a: float | None = None
    """The share of the old distribution that each step of the method `iteration` keeps."""
    max_states: int | None = None
    dynamics: bool = False
    """Whether to add the relaxation rate and the mean time to absorption from the start."""
    sensitivities: tuple[str, ...] | None = None

    def as_json(self) -> dict[str, Any]:
        """Those that are set, under their names in a run file."""
        given: dict[str, Any] = {"solver": self.method, "a": self.a, "max_states": self.max_states}
        given["dynamics"] = self.dynamics or None
        given["sensitivities"] = self.sensitivities and list(self.sensitivities)
        return {name: value for name, value in given.items() if value is not None}

    def refuse_one_step_methods(self, name: str) -> None:
        """Raise if the method needs a one-step model, which the model of this name is not."""
        if self.method in ONE_STEP_METHODS:
            raise InputError(
                f"the method {self.method} needs one count that changes by one at a time,"
                f" which {name} does not have; use the method sparse"
            )


def checked(
    method: Any = None,
    a: Any = None,
    max_states: Any = None,
    dynamics: Any = False,
    sensitivities: Any = None,
) -> SolverOptions:
    """The options from a user's values, in which None stands for the default."""
    if method is not None and method not in METHODS:
        raise unknown("method", str(method), METHODS)
    if a is not None:
        if method != "iteration":
            raise InputError("a belongs to the method iteration; choose that method")
        if not 0 <= (a := float(number(a, "a"))) < 1:
            raise InputError(f"a must be at least 0 and below 1, not {a:g}")
    if max_states is not None:
        max_states = whole_number(max_states, "max_states", 1, MOST_STATES)
    if not isinstance(dynamics, bool | None):
        raise InputError(f"dynamics must be true or false, not {dynamics!r}")
    names = checked_sensitivities(sensitivities)
    if method == "pseudo" and (dynamics or names):
        what = "dynamics" if dynamics else "sensitivities"
        raise InputError(f"the pseudo-stationary distribution has no {what}; drop one of the two")
    return SolverOptions(method, a, max_states, bool(dynamics), names)

"""What a user may choose about a plot."""

from dataclasses import dataclass, fields

from qsmc.errors import InputError
from qsmc.numeric import number

READERS = {
    "x": ("observable", "collapse"),
    "size": ("collapse",),
    "critical": ("collapse",),
    "x_exponent": ("collapse",),
    "y_exponent": ("collapse",),
    "y": ("distribution", "observable", "survival", "collapse"),
    "log_x": ("distribution", "observable", "survival", "collapse"),
    "log_y": ("distribution", "observable", "survival", "collapse"),
    "exact": ("distribution", "observable", "survival", "joint", "collapse"),
}
"""The kinds of plot that read each option."""


@dataclass(frozen=True)
class PlotOptions:
    """The keyword arguments of `plot`, where None leaves the choice to the kind of plot."""

    x: str | None = None
    y: str | None = None
    log_x: bool | None = None
    log_y: bool | None = None
    exact: bool | None = None
    size: str | None = None
    critical: float | None = None
    x_exponent: float | None = None
    y_exponent: float | None = None

    def check(self, kind: str) -> None:
        """Refuse an option that this kind of plot would ignore, or a number that is none."""
        for option in fields(self):
            if getattr(self, option.name) is not None and kind not in READERS[option.name]:
                readers = " or ".join(READERS[option.name])
                raise InputError(f"{option.name} belongs to the kind {readers}, not to {kind}")
        for name in ("critical", "x_exponent", "y_exponent"):
            if (value := getattr(self, name)) is not None:
                number(value, name)
        for name in ("x", "y", "size"):
            value = getattr(self, name)
            if value is not None and not isinstance(value, str):
                raise InputError(f"{name} must be a name, not {value!r}; select() picks values")

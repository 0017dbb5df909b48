"""What the analysis of spreading finds, as values, text, JSON and a figure."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from qsmc.display.numbers import plain, with_error
from qsmc.display.records import strict_json, value_and_error
from qsmc.display.tables import Report, Table
from qsmc.quantities import Curve, Estimate
from qsmc.results import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LAWS = {"delta": "P ~ t^-delta", "theta": "N ~ t^theta", "z": "R² ~ t^(2/z)"}


@dataclass(frozen=True, eq=False)
class Slopes:
    """The local slopes at one rate, and which way its mean population curves."""

    rate: float | None
    curves: str
    """`up`, `down`, `straight` within three errors, or `unknown`."""
    bend: Estimate
    """How far ln N lies above a power law at the last time that counts."""
    local: Mapping[str, Curve]
    """`delta`, `theta` and `z` over the times from t / 4 to t."""
    result: Result


@dataclass(frozen=True, eq=False, repr=False)
class Spreading(Report):
    """What `spreading` returns. `rate` is the name of the parameter."""

    rate: str | None
    runs: Sequence[Slopes]
    bracket: tuple[float, float] | None
    """The nearest rates that curve opposite ways."""
    estimates: Mapping[str, Estimate]
    """`critical_rate`, `delta`, `theta` and `z`, as far as the runs give them."""
    window: tuple[float, float] | None
    """The times over which those were fitted."""
    warnings: Sequence[str]

    def as_json(self) -> dict[str, Any]:
        """Strict JSON, in which what is unknown is None."""
        runs = [
            {
                "rate": run.rate,
                "curves": run.curves,
                "bend": value_and_error(run.bend),
                "local": {name: vars(curve) for name, curve in run.local.items()},
            }
            for run in self.runs
        ]
        return strict_json(
            {
                "model": self.runs[0].result.model.name,
                "rate": self.rate,
                "runs": runs,
                "bracket": self.bracket,
                "estimates": {name: value_and_error(each) for name, each in self.estimates.items()},
                "window": self.window,
                "warnings": self.warnings,
            }
        )

    def plot(self) -> "Figure":
        """P(t), N(t) and R²(t), above their local slopes."""
        from qsmc.analysis.spreading import figures

        return figures.figure_of(self)

    def tables(self) -> list[Table]:
        header = [self.rate or "", "N(t) curves", "bend", "t", *LAWS]
        tables = [Table("Local slopes at the last time", header, [*map(_row, self.runs)])]
        rows = [[name, _text(x), LAWS.get(name, "")] for name, x in self.estimates.items()]
        if self.bracket:
            rows.insert(0, ["bracket", " to ".join(map(plain, self.bracket)), ""])
        times = "" if self.window is None else ", from t = {:.3g} to {:.5g}".format(*self.window)
        return tables + [Table(f"Critical point{times}", ["", "estimate", ""], rows)] * bool(rows)


def _row(run: Slopes) -> list[str]:
    last = {name: curve for name, curve in run.local.items() if len(curve.times)}
    return [
        "" if run.rate is None else plain(run.rate),
        run.curves,
        _text(run.bend),
        plain(float(last["theta"].times[-1]), 5) if last else "",
        *(
            with_error(last[x].value[-1] + 0.0, last[x].error[-1]) if x in last else ""
            for x in LAWS
        ),
    ]


def _text(number: Estimate) -> str:
    return with_error(number.value, number.error)

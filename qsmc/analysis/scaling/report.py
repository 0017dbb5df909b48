"""What finite-size scaling finds, as values, text, JSON and a figure."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

from qsmc.analysis.scaling.fits import Fit
from qsmc.display.numbers import plain, with_error
from qsmc.display.tables import Table
from qsmc.quantities import Estimate
from qsmc.results import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SYMBOLS = {
    "moment_ratio": "m_c",
    "density_exponent": "beta/nu",
    "lifetime_exponent": "z",
    "rate_exponent": "1/nu",
    "peak_exponent": "gamma/nu",
}


@dataclass(frozen=True)
class Crossing:
    """Where the moment ratios of two successive sizes are equal."""

    sizes: tuple[float, float]
    rate: Estimate
    moment_ratio: Estimate


@dataclass(frozen=True)
class Peak:
    """The maximum of one size's susceptibility."""

    size: float
    rate: Estimate
    susceptibility: Estimate


@dataclass(frozen=True, eq=False, repr=False)
class Scaling:
    """What `scaling` returns. `size` and `rate` are the names of the two parameters."""

    size: str
    rate: str
    estimates: Mapping[str, Fit]
    crossings: Sequence[Crossing]
    peaks: Sequence[Peak]
    warnings: Sequence[str]
    _results: Sequence[Result] = field(default=())

    def as_json(self) -> dict[str, Any]:
        """Strict JSON, in which what is unknown is None."""
        return _strict(
            {
                "model": self._results[0].model.name,
                "size": self.size,
                "rate": self.rate,
                "estimates": self.estimates,
                "crossings": [vars(crossing) for crossing in self.crossings],
                "peaks": [vars(peak) for peak in self.peaks],
                "warnings": self.warnings,
            }
        )

    def plot(self) -> "Figure":
        """The moment ratios' crossings, and the collapse of each observable with its exponents."""
        from qsmc.analysis.plots import api, canvas

        value = {name: fit.value for name, fit in self.estimates.items()}
        powers = {"moment_ratio": 0.0, "density": value["density_exponent"]}
        if math.isnan(powers["density"]):
            powers["mean"] = -value["mean_exponent"]
        powers["lifetime"] = -value["lifetime_exponent"]
        powers = {y: power for y, power in powers.items() if abs(power) < 10}
        if not abs(value["rate_exponent"]) < 10:
            powers = {}
        figure, axes = canvas.panels(2 + len(powers) if len(powers) < 3 else 4)
        plain_curves = ("moment_ratio", "susceptibility")[: len(axes) - len(powers)]
        for ax, y in zip(axes, plain_curves, strict=False):
            api.plot(self._results, "observable", x=self.rate, y=y, exact=self._exact, ax=ax)
            if math.isfinite(value["critical_rate"]):
                ax.axvline(value["critical_rate"], color="0.5", linewidth=0.8, zorder=0)
        for ax, (y, power) in zip(axes[len(plain_curves) :], powers.items(), strict=True):
            api.plot(
                self._results,
                "collapse",
                x=self.rate,
                y=y,
                size=self.size,
                critical=value["critical_rate"],
                x_exponent=value["rate_exponent"],
                y_exponent=power,
                exact=self._exact,
                ax=ax,
            )
        return figure

    @property
    def _exact(self) -> bool | None:
        return None if any(result.method == "exact" for result in self._results) else False

    def __repr__(self) -> str:
        return "\n\n".join(table.text() for table in self._tables())

    def _repr_html_(self) -> str:
        return "".join(table.html() for table in self._tables())

    def _tables(self) -> list[Table]:
        crossings = [
            [", ".join(map(plain, each.sizes)), _text(each.rate), _text(each.moment_ratio)]
            for each in self.crossings
        ]
        peaks = [[plain(at.size), _text(at.rate), _text(at.susceptibility)] for at in self.peaks]
        fits = [
            [f"{name} ({_SYMBOLS[name]})" if name in _SYMBOLS else name, *_fit_cells(fit)]
            for name, fit in self.estimates.items()
            if not math.isnan(fit.value)
        ]
        tables = [
            Table("Crossings", [self.size, self.rate, "moment_ratio"], crossings),
            Table("Susceptibility peaks", [self.size, self.rate, "susceptibility"], peaks),
            Table("At infinite size", ["", "estimate", self.size, "fit"], fits),
        ]
        return [table for table in tables if table.rows]


def _text(number: Estimate | Fit) -> str:
    # Interpolation leaves exact data an error too small to be worth its digits.
    error = 0 if number.error < 1e-8 * abs(number.value) else number.error
    return with_error(number.value, error, digits=8)


def _fit_cells(fit: Fit) -> list[str]:
    if not fit.sizes:
        return [_text(fit), "", "given"]
    if not fit.degrees_of_freedom:
        goodness = "no size to spare for a test"
    elif math.isnan(fit.p_value):
        goodness = f"largest residual {fit.residual:.1e}"
    else:
        goodness = (
            f"chi2/dof = {fit.chi_squared:.2f}/{fit.degrees_of_freedom}, p = {fit.p_value:.2g}"
        )
    return [_text(fit), f"{plain(fit.sizes[0])} to {plain(fit.sizes[-1])}", goodness]


def _strict(value: Any) -> Any:
    if isinstance(value, Estimate):
        value = {"value": value.value, "error": value.error}
    elif isinstance(value, Fit):
        value = asdict(value)
    if isinstance(value, Mapping):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value

"""Scaling collapses: of distributions, and of an observable around a critical point."""

from collections.abc import Sequence

from matplotlib.axes import Axes

from qsmc.analysis.plots import distributions, observables, style
from qsmc.analysis.plots.options import PlotOptions
from qsmc.analysis.plots.style import Pen
from qsmc.display.points import names_in, parameter_named
from qsmc.errors import InputError
from qsmc.results.result import Result

_SIZES = ("size", "side")
_LARGEST_EXPONENT = 10


def draw(axes: Sequence[Axes], results: Sequence[Result], options: PlotOptions) -> None:
    """An observable if there is a `critical` value; otherwise the population's distribution."""
    for name in ("x_exponent", "y_exponent"):
        if abs(getattr(options, name) or 0) > _LARGEST_EXPONENT:
            raise InputError(
                f"{name} must lie between -{_LARGEST_EXPONENT} and {_LARGEST_EXPONENT}"
            )
    if options.critical is not None and options.x_exponent is not None:
        _draw_observable(axes[0], results, options, options.critical, options.x_exponent)
    elif (options.critical, options.x, options.y, options.y_exponent) == (None,) * 4:
        _draw_distributions(axes[0], results, options)
    else:
        raise InputError(
            "the collapse of an observable needs critical and x_exponent, which qsmc scaling fits"
        )


def _draw_observable(
    ax: Axes, results: Sequence[Result], options: PlotOptions, critical: float, x_exponent: float
) -> None:
    size = _size_name(results, options.size)
    x = observables.abscissa(results, options.x, besides=size)
    y, y_exponent = observables.ordinate(results, options.y), options.y_exponent or 0
    results = [each for each in results if y in each.observables]
    pen = Pen(ax, results, along=[x])
    for curve in pen.curves(results):
        length = _size(curve[0], size)
        positions = [(_number(each, x) - critical) * length**x_exponent for each in curve]
        observables.draw_curve(pen, curve, y, positions, length**y_exponent)
    if options.log_x:
        ax.set_xscale("log", nonpositive="mask")
    if y == "lifetime" if options.log_y is None else options.log_y:
        ax.set_yscale("log")
    shift = f"{'+' if critical < 0 else '−'} {abs(critical):.6g}"
    pen.finish(
        f"({style.parameter(x)} {shift}) {_power(size, x_exponent)}",
        f"{style.symbol(y)} {_power(size, y_exponent)}" if y_exponent else style.quantity(y),
    )


def _draw_distributions(ax: Axes, results: Sequence[Result], options: PlotOptions) -> None:
    """In units of a power of the size or, with no exponent to guess, of each one's own mean."""
    results = distributions.holding(results, "population")
    if options.x_exponent is None:
        units = [result.observables["mean"].value for result in results]
        unit_label = style.symbol("mean")
    else:
        size = _size_name(results, options.size)
        units = [_size(result, size) ** options.x_exponent for result in results]
        unit_label = _power(size, options.x_exponent)
    pen, floor = Pen(ax, results), distributions.floor_of(results, "population", options)
    for result, unit in zip(results, units, strict=True):
        distributions.draw_histogram(pen, result, "population", floor, unit)
    distributions.set_scales(ax, options)
    pen.finish(f"$n$ / {unit_label}", f"{unit_label} $p_n$")


def _size_name(results: Sequence[Result], name: str | None) -> str:
    known = names_in(result.parameters for result in results)
    name = name or next((each for each in _SIZES if each in known), None)
    if name is None:
        raise InputError(f"say with size which parameter is the size: {', '.join(known)}")
    return parameter_named(name, known)


def _number(result: Result, name: str) -> float:
    value = result.parameters.get(name)
    if not isinstance(value, int | float):
        raise InputError(f"a collapse needs a number for {name}, which {result.model.name} lacks")
    return float(value)


def _size(result: Result, name: str) -> float:
    if (value := _number(result, name)) <= 0:
        raise InputError(f"a size must be positive, but {name} is {value:g}")
    return value


def _power(name: str, exponent: float) -> str:
    return f"{style.parameter(name)}$^{{{exponent:.4g}}}$"

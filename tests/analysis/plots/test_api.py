import io
import math
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

import qsmc
from qsmc.analysis.plots import canvas
from qsmc.analysis.plots.distributions import residuals
from qsmc.findings import QS_STATE, SERIES, Finding
from qsmc.quantities import Estimate, Histogram


def solved(name="contact", **parameters):
    return qsmc.solve(qsmc.model(name, **parameters))


def simulated(name="contact", method="reinsertion", **parameters):
    model = qsmc.model(name, **parameters)
    return replace(qsmc.simulate(model, method=method, events=1e6, seed=1), findings=())


@pytest.fixture(scope="module")
def sweep():
    return qsmc.Results(solved(size=n, lam=lam) for n in (400, 100) for lam in (1.1, 0.9, 1))


@pytest.fixture(scope="module")
def run():
    return simulated(size=30, lam=1.2)


@pytest.fixture(scope="module")
def trials():
    return simulated(method="surviving", size=30, lam=1)


@pytest.fixture
def ax():
    return Figure().subplots()


def curves(ax):
    return [line for line in ax.lines if len(line.get_xdata())]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_an_observable_is_a_sorted_curve_to_each_size(sweep, ax):
    assert qsmc.plot(sweep, y="mean", ax=ax) is ax.figure
    for line, size in zip(curves(ax), (400, 100), strict=True):
        means = [sweep.one(size=size, lam=lam).observables["mean"].value for lam in (0.9, 1, 1.1)]
        assert (list(line.get_xdata()), list(line.get_ydata())) == ([0.9, 1, 1.1], means)
    assert (ax.get_xlabel(), legend(ax)) == ("λ", ["size = 100", "size = 400"])


def test_a_sweep_shows_four_observables_and_several_models_a_panel_each(sweep):
    assert [ax.get_yscale() for ax in qsmc.plot(sweep).axes] == ["linear"] * 3 + ["log"]
    titles = [ax.get_title() for ax in qsmc.plot([*sweep, solved("voter", size=9)]).axes]
    assert titles == ["contact", "voter: size = 9, bias = 0.5"]


def test_bounds_and_warnings_are_marked(run, ax):
    bound = replace(run, observables={"lifetime": Estimate(5, math.nan, lower_bound=True)})
    qsmc.plot(
        [bound, replace(run, findings=[Finding("odd", "")])],
        x="lam",
        y="lifetime",
        exact=False,
        ax=ax,
    )
    triangle, hollow = curves(ax)
    assert (triangle.get_marker(), hollow.get_markerfacecolor()) == ("^", "white")
    assert legend(ax) == ["reinsertion", "lower bound", "has warnings"]


def test_a_lifetime_beyond_a_double_is_drawn_as_its_logarithm(ax):
    qsmc.plot([solved(size=size, lam=2) for size in (100, 10_000)], y="lifetime", ax=ax)
    assert curves(ax)[0].get_ydata()[-1] == pytest.approx(837.5, abs=0.1)
    assert "log" in ax.get_ylabel()


def test_a_distribution_gets_its_exact_overlay_and_residuals(run):
    top, bottom = qsmc.plot(run).axes
    assert legend(top) == ["exact", "reinsertion"]
    truth = qsmc.solve(run.model).histogram.probability
    histogram = run.histogram
    expected = (histogram.probability[:10] - truth[:10]) / histogram.error[:10]
    np.testing.assert_allclose(curves(bottom)[0].get_ydata()[:10], expected, atol=1e-9)
    assert len(qsmc.plot(run, exact=False).axes) == 1


def test_residuals_sum_the_exact_law_over_wide_bins():
    exact = Histogram({"n": np.arange(1, 5)}, np.array([0.1, 0.2, 0.3, 0.4]), np.zeros(4))
    wide = Histogram({"n": np.array([0, 2, 4, 6])}, np.full(4, 0.2), np.array([1, 1, 1, 0]) / 10, 2)
    np.testing.assert_allclose(residuals(wide, exact), [1, -3, -2, np.nan])


def test_a_pseudo_stationary_law_is_not_taken_for_the_truth(run):
    figure = qsmc.plot([run, qsmc.solve(run.model, method="pseudo")])
    assert legend(figure.axes[0]) == ["exact", "pseudo-stationary", "reinsertion"]
    np.testing.assert_array_equal(
        curves(figure.axes[1])[0].get_ydata(), curves(qsmc.plot(run).axes[1])[0].get_ydata()
    )


@pytest.mark.parametrize("name", ["survival", "mean"])
def test_trials_lie_over_the_master_equation(trials, ax, name):
    qsmc.plot(trials, "survival", y=name, ax=ax)
    line, points = curves(ax)
    exact = qsmc.evolve(trials.model, trials.series[name].times)[name]
    np.testing.assert_allclose(line.get_ydata(), exact.value)
    assert set(points.get_ydata()) <= set(trials.series[name].value)


@pytest.mark.parametrize(("touches", "is_marked"), [(QS_STATE, False), ((SERIES,), True)])
def test_a_curve_is_marked_only_by_a_finding_that_touches_it(trials, ax, touches, is_marked):
    warned = replace(trials, findings=[Finding("odd", "", touches=touches)])
    qsmc.plot(warned, "survival", exact=False, ax=ax)
    assert ("has warnings" in legend(ax)) == is_marked


def test_absorption_times_are_drawn_as_a_density(trials, ax):
    qsmc.plot(trials, y="absorbed", log_y=False, ax=ax)
    area = np.trapezoid(*reversed(curves(ax)[0].get_data()))
    assert area == pytest.approx(1 - trials.series["survival"].value[-1], abs=0.02)


def test_the_joint_map_has_the_first_variable_across(ax):
    run = simulated("contact_pair", size=10, lam=2)
    qsmc.plot(run, "joint", ax=ax)
    np.testing.assert_array_equal(
        ax.images[0].get_array().data, run.histograms["joint"].probability.T
    )
    assert (ax.get_xlabel(), ax.get_ylabel(), legend(ax)) == ("n", "z", ["exact"])


@pytest.mark.parametrize(("exponent", "collapses"), [(0.5, True), (None, True), (0.25, False)])
def test_critical_distributions_collapse_with_the_right_exponent(exponent, collapses, ax):
    critical = [solved(size=size, lam=1) for size in (10**4, 10**6)]
    qsmc.plot(critical, "collapse", x_exponent=exponent, ax=ax)
    small, large = (np.interp([0.1, 0.5, 1], *line.get_data()) for line in curves(ax))
    assert np.allclose(small, large, rtol=0.03) == collapses


def test_an_observable_is_scaled_by_powers_of_the_size(sweep, ax):
    qsmc.plot(sweep, critical=1, x_exponent=0.5, y_exponent=0.5, ax=ax)
    x, y = curves(ax)[0].get_data()
    np.testing.assert_allclose(x, [-2, 0, 2])
    assert y[1] == pytest.approx(20 * sweep.one(size=400, lam=1).observables["density"].value)


@pytest.mark.parametrize(
    "options", [{}, {"x": "lam", "y": "lifetime"}, {"kind": "collapse"}, {"log_y": True}]
)
@pytest.mark.parametrize("exact", [False, None])
def test_a_run_that_has_measured_nothing_yet_still_draws(run, options, exact):
    unknown = dict.fromkeys(run.observables, Estimate(math.nan, math.nan))
    empty = {"population": Histogram({"n": np.zeros(0, dtype=int)}, np.zeros(0), np.zeros(0))}
    live = replace(
        run, observables=unknown, histograms=empty, findings=[Finding("unfinished", "", touches=())]
    )
    figure = qsmc.plot(live, exact=exact, **options)
    figure.savefig(io.BytesIO(), dpi=30)
    drawn = [line for line in curves(figure.axes[0]) if np.isfinite(line.get_ydata()).any()]
    assert len(drawn) == (exact is None)


def test_a_users_text_is_not_read_as_a_formula(sweep):
    odd = [replace(each, observables={r"$\oops$": Estimate(1, 0)}) for each in sweep]
    figure = qsmc.plot(odd, y=r"$\oops$")
    figure.savefig(io.BytesIO(), dpi=30)
    assert figure.axes[0].get_ylabel() == r"\$\oops\$"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "survial"}, "did you mean 'survival'"),
        ({"kind": "survival"}, "no time series"),
        ({"kind": "joint"}, "no joint distribution"),
        ({"y": "densty"}, "did you mean 'density'"),
        ({"x": "sise"}, "did you mean 'size'"),
        ({"size": 100}, "size must be a name"),
        ({"kind": "distribution", "x": "lam"}, "x belongs to the kind observable"),
        ({"kind": "collapse", "critical": 1}, "needs critical and x_exponent"),
        ({"x_exponent": math.nan}, "finite"),
        ({"exact": False}, "nothing to draw"),
        ({"ax": "left"}, "matplotlib axes"),
    ],
)
def test_bad_options_are_named(sweep, options, message):
    with pytest.raises(qsmc.InputError, match=message):
        qsmc.plot(sweep, **options)


def test_a_notebook_shows_the_figure_without_pyplot():
    assert canvas.panels(1)[0]._repr_png_().startswith(b"\x89PNG")

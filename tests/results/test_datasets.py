import math
import sys
from dataclasses import replace

import numpy as np
import pytest

import qsmc
from qsmc.findings import Finding
from qsmc.quantities import Curve, Estimate


def solved(name="contact", **parameters):
    return qsmc.solve(qsmc.model(name, **parameters))


@pytest.fixture(scope="module")
def results():
    exact = [solved(size=size, lam=lam) for size in (20, 10) for lam in (2, 1)]
    times = np.array([0.0, 2])
    run = replace(
        exact[0],
        method="surviving",
        observables={"mean": Estimate(9, 0.5), "lifetime": Estimate(5, math.nan, True)},
        series={"survival": Curve(times, np.array([1, 0.5]), np.array([0, 0.1]))},
        findings=[Finding("too few survivors", "")],
    )
    return qsmc.Results([*exact, run])


def test_an_observable_cannot_take_the_place_of_an_error(results):
    own = {"mean_error": Estimate(7, 1), "warned": Estimate(8, 2)}
    run = replace(results[-1], observables={**results[-1].observables, **own})
    data = qsmc.Results([run]).to_xarray().squeeze()
    assert (data["mean_error"], data["observable.mean_error"], data["warned"]) == (0.5, 7, True)
    assert (data["observable.mean_error_error"], data["observable.warned"]) == (1, 8)


def test_swept_parameters_are_coordinates_and_gaps_are_nan(results):
    data = results.to_xarray()
    assert data["mean"].dims == ("method", "size", "lam")
    assert data.attrs == {"model": "contact"}
    for result in results:
        cell = data.sel({"method": result.method, **result.parameters})
        assert cell["mean"] == result.observables["mean"].value
        assert cell["mean_error"] == result.observables["mean"].error
        assert cell["lifetime_lower_bound"] == cell["warned"] == (result.method == "surviving")
    assert data["mean"].isnull().sum() == 3


def test_histograms_share_one_axis(results):
    data = results.to_xarray("histograms")["population"]
    small = data.sel({"method": "exact"}).sel(size=10, lam=1).values
    assert small.tolist() == [*results.one(size=10, lam=1).histogram.probability, *[0] * 10]
    assert data.sel({"method": "surviving"}).sel(size=10).isnull().all()


def test_a_joint_histogram_sums_to_its_marginal():
    results = qsmc.Results([solved("contact_pair", size=size, lam=2) for size in (4, 8)])
    data = results.to_xarray("histograms")
    np.testing.assert_allclose(data["joint"].sum("z"), data["population"], atol=1e-14)


def test_series(results):
    data = results.to_xarray("series")
    assert data["survival"].sel({"method": "surviving"}).sel(size=20, lam=2, time=2) == 0.5


def test_what_fits_no_grid_is_refused(results):
    with pytest.raises(qsmc.InputError, match=r"select\(model"):
        qsmc.Results([*results, solved("voter", size=5)]).to_xarray()
    with pytest.raises(qsmc.InputError, match="two exact results"):
        qsmc.Results([*results, results[0]]).to_xarray()
    with pytest.raises(qsmc.InputError, match="no series"):
        results[:2].to_xarray("series")


def test_without_xarray_the_extra_is_named(results, monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(qsmc.QsmcError, match=r"qsmc\[xarray\]"):
        results.to_xarray()

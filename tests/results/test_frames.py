"""Results in pandas, and estimates as numbers."""

import math
import sys

import numpy as np
import pytest

import qsmc

SEED = 2**60 + 1


@pytest.fixture(scope="module")
def results():
    study = {"model": "contact", "methods": ["exact", "reinsertion", "surviving"], "seed": SEED}
    return qsmc.run(study | {"events": 1e6, "parameters": {"size": 100, "lam": [1, 3]}})


def test_there_is_a_row_for_each_point_and_method(results):
    table = results.to_pandas()
    assert list(table)[:6] == ["model", "size", "lam", "method", "mean", "mean_error"]
    assert len(table) == len(results) == 6
    for row, result in zip(table.itertuples(), results, strict=True):
        mean, lifetime = result.observables["mean"], result.observables["lifetime"]
        assert (row.lam, row.method) == (result.parameters["lam"], result.method)
        assert (row.mean, row.mean_error) == (mean.value, mean.error)
        assert row.lifetime_lower_bound == lifetime.lower_bound
        assert bool(row.warnings) == bool(result.warnings)
    assert table["lifetime_lower_bound"].any() and table["seed"].dropna().tolist() == [SEED] * 4


def test_histograms_and_series_are_long_tables(results):
    sums = results.to_pandas("histograms").groupby(["lam", "method"])["probability"].sum()
    assert sums.tolist() == pytest.approx([1] * 6)
    run = results.one(lam=1, method="surviving")
    rows = run.to_pandas("series").query("series == 'survival'")
    np.testing.assert_array_equal(rows["value"], run.series["survival"].value)
    with pytest.raises(qsmc.InputError, match="did you mean 'series'"):
        results.to_pandas("serie")


def test_a_name_that_is_taken_keeps_its_numbers():
    model = qsmc.define(
        parameters={"seed": 2, "method": 3},
        species={"A": 2},
        reactions=[{"equation": "A -> 0", "k": "seed + method"}],
        observables={"events": "7 * A", "mean_error": "5 * A"},
    )
    row = qsmc.solve(model).to_pandas().iloc[0]
    names = ["parameter.seed", "parameter.method", "observable.events", "observable.mean_error"]
    assert row[[*names, "method", "mean_error"]].tolist() == [2, 3, 7, 5, "exact", 0]


def test_networks_from_python_are_numbered_and_their_averages_counted():
    networks = [(1, 2), (2, 3), (3, 4)], [(1, 2), (1, 3), (1, 4)]
    parameters = {"edges": list(networks), "lam": 1}
    results = qsmc.run({"model": "sis_network", "methods": "exact", "parameters": parameters})
    assert results.to_pandas()["realisation"].tolist() == [1, 2]
    assert "realisation" in repr(results)
    assert results.average().to_pandas()[["nodes", "realisations"]].values.tolist() == [[4, 2]]


def test_no_results_give_no_rows(results):
    assert results.select(lam=7).to_pandas().empty


def test_without_pandas_the_error_says_what_to_install(results, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(qsmc.QsmcError, match="pip install pandas"):
        results.to_pandas()


def test_an_estimate_is_a_number_that_prints_what_it_is():
    measured, bound = qsmc.Estimate(2.5, 0.125), qsmc.Estimate(1e3, math.nan, lower_bound=True)
    assert np.array([measured, bound], dtype=float).tolist() == [2.5, 1e3]
    assert f"{measured:.3f}, {bound:g}, {qsmc.Estimate(2, 0):.1f}" == "2.500 ± 0.125, > 1000, 2.0"
    assert f"{measured}" == repr(measured)


def test_occupancy_comes_with_the_names_of_the_nodes():
    star = qsmc.model("sis_network", edges=[("hub", "a"), ("hub", "z")], lam=1)
    rows = qsmc.solve(star).to_pandas("histograms").query("histogram == 'occupancy'")
    assert rows["node"].tolist() == [0, 1, 2]
    assert rows.set_index("node_name")["probability"].idxmax() == "hub"

import csv
import io
import math
from types import SimpleNamespace

import numpy as np
import pytest

import qsmc
from qsmc.findings import Finding
from qsmc.quantities import Curve, Estimate
from qsmc.results.result import Result
from qsmc.results.tables import write_csv


def table(results, name):
    stream = io.StringIO(newline="")
    write_csv(results, name, stream)
    stream.seek(0)
    return list(csv.DictReader(stream))


def made_up(name="m", parameters=None, observables=None, **fields):
    model = SimpleNamespace(name=name, parameters=parameters or {})
    return Result(model, "surviving", observables or {"mean": Estimate(1, 0)}, {}, **fields)


def test_observables_keep_every_digit_and_leave_the_unknown_empty():
    observables = {
        "mean": Estimate(np.float64(-1 / 3), 0.1),
        "lifetime": Estimate(5, math.nan, lower_bound=True),
        "huge": Estimate(math.inf, 0),
    }
    results = [made_up("a", {"x": 1}, observables, seed=2**63 + 1), made_up("b", {"y": 2})]
    mean, bound, huge, other = table(results, "observables")
    assert (float(mean["value"]), int(mean["seed"])) == (-1 / 3, 2**63 + 1)
    assert (mean["lower_bound"], bound["lower_bound"], bound["error"]) == ("False", "True", "")
    assert huge["value"] == ""
    assert (mean["x"], mean["y"], other["x"], other["y"]) == ("1", "", "", "2")


@pytest.mark.parametrize("text", ["=1+1", "+1", "-a", "@SUM(A1)", " =1", "\tx", '=a,"b"\nc'])
def test_text_that_a_spreadsheet_would_run_stays_text(text):
    result = made_up(text, {text: text}, {text: Estimate(1, 0)}, findings=[Finding(text, "")])
    (row,) = table([result], "observables")
    safe = f"'{text}"
    assert row["model"] == row[safe] == row["observable"] == row["warnings"] == safe


def test_a_parameter_never_takes_the_place_of_a_column():
    curve = Curve(np.array([2.0]), np.array([0.5]), np.array([0.1]))
    (row,) = table([made_up(parameters={"time": 7}, series={"survival": curve})], "series")
    assert (row["parameter.time"], row["time"], row["value"]) == ("7", "2.0", "0.5")


def test_histograms_have_a_column_to_each_axis():
    rows = table([qsmc.solve(qsmc.model("contact_pair", size=8, lam=2))], "histograms")
    joint = [row for row in rows if row["histogram"] == "joint"]
    assert all(float(row["probability"]) > 0 and int(row["z"]) <= int(row["n"]) for row in joint)
    population = [row for row in rows if row["histogram"] == "population"]
    assert len(population) == 8
    for row in population:
        summed = sum(float(cell["probability"]) for cell in joint if cell["n"] == row["n"])
        assert (row["z"], float(row["probability"])) == ("", pytest.approx(summed))


def test_an_empty_or_unknown_table_is_refused():
    with pytest.raises(qsmc.InputError, match="no series; the method surviving"):
        table([made_up()], "series")
    with pytest.raises(qsmc.InputError, match="did you mean 'histograms'"):
        table([made_up()], "histogram")

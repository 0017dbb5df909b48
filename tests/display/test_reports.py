import json
import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np

from qsmc import Results, display
from qsmc.analysis import comparison as verdicts
from qsmc.analysis.comparison import Check
from qsmc.display.numbers import BOUND_ADVICE
from qsmc.findings import Finding, Remedy
from qsmc.quantities import Curve, Estimate
from qsmc.results.result import Result


def result(method="reinsertion", name="contact", lam=1.2, **fields):
    parameters = {"size": 100, "lam": lam}
    model = SimpleNamespace(name=name, parameters=parameters, has_limit=True, outcomes=())
    observables = {
        "mean": Estimate(14.30123, 0 if method == "exact" else 0.0041),
        "lifetime": Estimate(37.5, 0) if method == "exact" else Estimate(20, math.nan, True),
    }
    return Result(model, method, observables, {}, **fields)


def comparison(agrees, lam=1.2, note=""):
    checks = [Check("mean", 6e-7, 14.3, 0.01, 14.25, agrees)] if agrees is not None else []
    truth = result("exact", lam=lam) if checks else None
    return SimpleNamespace(
        run=result(lam=lam), truth=truth, agrees=agrees, p_value=0.25, note=note, checks=checks
    )


def test_one_point_has_a_column_to_each_method():
    text = display.text([result("exact"), result(events=10**8, seed=7)])
    assert text.splitlines() == [
        "contact size=100 lam=1.2",
        "            exact     reinsertion",
        "  mean      14.30123  14.3012 ± 0.0041",
        "  lifetime  37.5      > 20",
        "  events              100,000,000",
        "  seed                7",
        "",
        BOUND_ADVICE,
    ]


def test_a_sweep_has_a_row_to_each_result_and_says_which_one_warns():
    drifting = Finding("drifting", "by {size}", {"size": "much"}, (Remedy("wait", "wait"),))
    results = [result(lam=1), result(lam=2, findings=[drifting])]
    assert display.text(results).splitlines() == [
        "contact size=100",
        "  lam  method       mean              lifetime  warnings",
        "  1    reinsertion  14.3012 ± 0.0041  > 20",
        "  2    reinsertion  14.3012 ± 0.0041  > 20      1",
        "",
        BOUND_ADVICE,
        "",
        "warning: contact size=100 lam=2, reinsertion: drifting: by much; wait",
    ]
    assert "drifting" not in display.text(results, warnings=False)


def test_a_warning_that_many_share_is_printed_once():
    results = [result("exact", lam=lam, findings=[Finding("reducible", "")]) for lam in range(3)]
    expected = "warning: contact size=100 lam=0, exact, and 2 more: reducible"
    assert display.warning_lines(results) == [expected]


def test_a_pseudo_stationary_law_is_not_called_exact():
    assert "exact" not in display.text([result("exact", details={"solver": "pseudo"})])


def test_a_long_collection_prints_and_reads_only_its_start():
    unread = replace(result(lam=-1), observables=None)
    results = Results([*(result(lam=lam) for lam in range(60)), unread])
    assert repr(results).endswith("... and 1 more; narrow them with select()")
    assert results._repr_html_().count("<tr>") == 61


def test_a_users_text_stays_text():
    odd = result(name="<b>\x1b[2J", findings=[Finding("odd", "{name}", {"name": "<i>"})])
    assert "\x1b" not in display.text([odd])
    html = display.html([odd])
    assert "&lt;b&gt;" in html and "&lt;i&gt;" in html
    assert "<b>" not in html and "<i>" not in html


def test_json_is_strict():
    curve = Curve(np.array([0.0, 1]), np.array([1, np.nan]), np.array([0, np.nan]))
    run = result(series={"mean": curve}, events=np.int64(5), details={"states": np.int64(3)})
    run.observables["huge"] = Estimate(math.inf, 0)
    (row,) = json.loads(json.dumps(display.json_rows([run]), allow_nan=False))
    assert (row["events"], row["seed"], row["details"]) == (5, None, {"states": 3})
    assert row["parameters"] == {"size": 100, "lam": 1.2}
    bound = {"value": 20, "error": None, "lower_bound": True, "effective_samples": None}
    assert row["observables"]["lifetime"] == bound
    assert row["observables"]["huge"]["value"] is None
    assert row["series"] == {"mean": {"times": [0, 1], "value": [1, None], "error": [0, None]}}


def test_comparisons_take_a_row_each_and_a_failure_is_spelt_out():
    comparisons = [comparison(True, 1), comparison(False, 2), comparison(None, 3, "too large")]
    lines = [" ".join(line.split()) for line in verdicts.comparison_text(comparisons).splitlines()]
    assert "reinsertion 14.3012 ± 0.0041 14.3012 > 20 37.5 0.25 agrees" in lines
    assert lines.count("mean 14.300 ± 0.010 14.25 +5.0 6e-07 DISAGREES") == 1
    assert "too large" in lines
    assert "1 in agreement with exact, 1 in disagreement, 1 not tested" in lines[-1]


def test_comparison_rows_are_strict_json():
    rows = verdicts.comparison_rows([comparison(np.False_), comparison(None)])
    failed, untested = json.loads(json.dumps(rows, allow_nan=False))
    assert (failed["agrees"], failed["checks"][0]["exact"]) == (False, 14.25)
    assert (untested["agrees"], untested["checks"]) == (None, [])

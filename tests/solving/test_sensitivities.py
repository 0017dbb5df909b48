import json
import math
import pickle

import mpmath
import numpy as np
import pytest

import qsmc
from qsmc.cli.main import exit_code

CONTACT = {"model": "contact", "parameters": {"size": 50, "lam": 1.2}}


def slopes(model, parameter, **options):
    found = qsmc.solve(model, sensitivities=parameter, **options).sensitivities
    return {name: row[parameter].value for name, row in found.items()}


def one_step(up, down, size):
    """The QS law on 1 to `size` by inverse iteration, in many digits."""
    p = [mpmath.mpf(1)] * size
    for _ in range(400):
        tails, x = np.cumsum(p[::-1])[::-1], [0]
        for n in range(1, size + 1):
            x.append((up(n - 1) * x[-1] + tails[n - 1]) / down(n))
        total, before = sum(x), p
        p = [each / total for each in x[1:]]
        if abs(p[0] / before[0] - 1) < 1e-45:
            break
    mean, square = (sum(n**k * each for n, each in enumerate(p, 1)) for k in (1, 2))
    return {
        "mean": mean,
        "moment_ratio": square / mean**2,
        "susceptibility": square / mean - mean,
        "log10_lifetime": mpmath.log10(total),
    }


@pytest.mark.parametrize(("size", "lam"), [(60, 0.5), (100, 1), (200, 2), (10_000, 2)])
def test_the_contact_process_against_many_digits(size, lam):
    found = slopes(qsmc.model("contact", size=size, lam=lam), "lam")
    with mpmath.workdps(60):
        step = mpmath.mpf(10) ** -15
        low, high = (
            one_step(lambda n, x=x: x * n * (size - n) / size, lambda n: n, size)
            for x in (lam - step, lam + step)
        )
        for name in low:
            truth = float((high[name] - low[name]) / (2 * step))
            assert found[name] == pytest.approx(truth, rel=1e-9, abs=0)


def test_an_open_state_space():
    model = qsmc.model("malthus_verhulst", size=900, lam=1.7)
    assert slopes(model, "lam")["mean"] == pytest.approx(902.0826650942058, rel=1e-10)


def test_a_parameter_at_0_and_one_in_an_observable():
    """Subcritical linear birth and death is geometric, with the mean mu / (mu - lam)."""
    model = qsmc.define(
        parameters={"lam": 0.25, "mu": 1.0, "extra": 0.0, "price": 3.0, "size": 10.0},
        species={"n": 5},
        reactions=[
            {"equation": "n -> 2 n", "k": "lam + extra"},
            {"equation": "n -> 0", "k": "mu"},
        ],
        observables={"cost": "price * mean(n * price)"},
    )
    found = qsmc.solve(model, sensitivities="all", dynamics=True).sensitivities
    for name, parameter, truth in [
        ("mean", "extra", 16 / 9),
        ("lifetime", "mu", -16 / 9),
        ("relaxation_rate", "lam", -1),
        ("cost", "price", 8),
        ("cost", "lam", 16),
        ("density", "size", -4 / 300),
    ]:
        assert found[name][parameter].value == pytest.approx(truth, rel=1e-8)


def test_two_species_against_one():
    both = slopes(qsmc.model("competing", size=60, q=0.1, lam_a=2, lam_b=2), "nu")
    for name, truth in slopes(qsmc.model("malthus_verhulst", size=60, lam=2), "nu").items():
        assert both[name] == pytest.approx(truth, rel=1e-8)


def test_a_reducible_chain_and_its_tie():
    """One individual that passes through two stages is in the second with the chance a / b."""
    stages = {
        "parameters": {"a": 1.0, "b": 3.0},
        "species": {"A": 1, "B": 0},
        "reactions": [{"equation": "A -> B", "k": "a"}, {"equation": "B -> 0", "k": "b"}],
        "observables": {"second": "B"},
    }
    model = qsmc.define(**stages)
    assert slopes(model, "b")["second"] == pytest.approx(-1 / 9, rel=1e-12)
    assert slopes(model, "a")["lifetime"] == pytest.approx(-1, rel=1e-12)
    tied = qsmc.solve(model.with_values({"b": 1}), sensitivities="a")
    assert math.isnan(tied.sensitivities["lifetime"]["a"].error) and not tied.withholds()
    assert "some derivatives are withheld" in tied.warnings[-1] and " withheld  " in repr(tied)


def test_wells_that_seldom_exchange():
    """The environment is on for the share `up / (up + down)` of the time, whatever n does."""
    model = qsmc.define(
        species={"n": 150, "Z": 0},
        population="n",
        reactions=[
            {"jump": {"n": 1}, "rate": "(3 + Z) * n * (200 - n) / 200"},
            {"jump": {"n": -1}, "rate": "mu * n"},
            {"jump": {"Z": 1}, "rate": "up * (1 - Z)"},
            {"jump": {"Z": -1}, "rate": "down * Z"},
        ],
        parameters={"up": 1e-13, "down": 3e-13, "mu": 1.0},
        observables={"on": "Z"},
    )
    assert slopes(model, "up")["on"] == pytest.approx(3e13 / 16, rel=1e-8)
    on, off = (qsmc.model("contact", size=200, lam=lam) for lam in (4, 3))
    truth = -(4 * slopes(on, "lam")["mean"] + 9 * slopes(off, "lam")["mean"]) / 4
    assert slopes(model, "mu")["mean"] == pytest.approx(truth, rel=1e-8)


def test_a_complete_graph_is_the_contact_process():
    edges = [(i, j) for i in range(6) for j in range(i)]
    graph = slopes(qsmc.model("sis_network", edges=edges, lam=0.3), "lam")
    for name, truth in slopes(qsmc.model("contact", size=6, lam=1.8), "lam").items():
        assert graph[name] == pytest.approx(6 * truth, rel=1e-9)


def test_they_reach_files_and_tables(tmp_path, capsys):
    path = str(tmp_path / "a.h5")
    words = ["solve", "contact", "size=10000", "lam=2", "--sensitivities", "lambda", "--json"]
    assert exit_code([*words, "-o", path]) == 0
    (row,) = json.loads(capsys.readouterr().out)
    result = pickle.loads(pickle.dumps(qsmc.load(path)[0]))
    assert result.sensitivities["mean"]["lam"] == qsmc.Estimate(
        **row["sensitivities"]["mean"]["lam"]
    )
    assert row["sensitivities"]["lifetime"]["lam"]["value"] is None
    table = result.to_pandas("sensitivities").set_index("observable")
    assert table.elasticity["lifetime"] == pytest.approx(10_000 / 2 - 3, abs=0.01)
    assert f"{table.elasticity['lifetime']:.6g}" in repr(result)


def test_a_finished_run_is_only_estimated_anew(tmp_path):
    study = {**CONTACT, "methods": ["exact", "reinsertion"], "events": 1e5, "replicas": 2}
    _, before = qsmc.run(study, output=tmp_path / "a.h5", workers=1)
    more = study | {"sensitivities": ["lam"], "dynamics": True}
    truth, after = qsmc.run(more, output=tmp_path / "a.h5", workers=1)
    assert truth.sensitivities["relaxation_rate"] and after.provenance.options["dynamics"]
    assert (after.seed, after.seconds, after.events) == (before.seed, before.seconds, before.events)


@pytest.mark.parametrize(
    ("call", "options", "message"),
    [
        (qsmc.solve, {"sensitivities": "lamb"}, "did you mean 'lam'"),
        (qsmc.solve, {"sensitivities": True}, "takes names of parameters"),
        (qsmc.solve, {"sensitivities": "all", "method": "pseudo"}, "no sensitivities"),
        (qsmc.simulate, {"sensitivities": ["size"]}, "whole values only"),
        (qsmc.simulate, {"dynamics": 1}, "true or false"),
        (qsmc.simulate, {"dynamics": True, "method": "splitting"}, "belongs to the method reins"),
    ],
)
def test_bad_requests(call, options, message):
    with pytest.raises(qsmc.InputError, match=message):
        call(qsmc.model("contact", **CONTACT["parameters"]), **options)

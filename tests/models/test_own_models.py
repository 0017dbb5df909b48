"""Users' models through the public interface, and the cases that simulators tend to get wrong."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pytest

import qsmc

ROOT = Path(__file__).parents[2]
SIRS = ROOT / "tests/reference/models/sirs.toml"
METHODS = ["reinsertion", "surviving"]


def define(species, *reactions, **keys):
    """Reactions are (equation, k) under mass action, or (equation, text) for a whole rate."""
    tables = [{"equation": e, "rate" if isinstance(r, str) else "k": r} for e, r in reactions]
    return qsmc.define(species=species, reactions=tables, **keys)


def carry_out(model, method, events=2e5):
    if method == "exact":
        return qsmc.solve(model)
    if method == "paths":
        return qsmc.trajectories(model, [0, 1000], trials=10, seed=1)
    return qsmc.simulate(model, method=method, events=events, seed=1, workers=1)


def assert_same_run(first, second):
    one, other = carry_out(first, "reinsertion"), carry_out(second, "reinsertion")
    assert one.observables["mean"] == other.observables["mean"]
    assert np.array_equal(one.histogram.probability, other.histogram.probability)


def errors_off(result, name, expected):
    estimate = result.provisional[name]
    return abs(estimate.value - expected) / estimate.error


@pytest.fixture(scope="module")
def sirs_row():
    rows = json.loads((ROOT / "tests/reference/qs.json").read_text())
    row = next(row for row in rows if row["model"] == "models/sirs.toml")
    return {name: row[name] for name in ("mean", "moment_ratio", "log10_lifetime")}


@pytest.mark.parametrize("path", [SIRS, ROOT / "runs/models/sirs.toml"])
def test_sirs_exact(path, sirs_row):
    found = qsmc.solve(qsmc.model(path)).observables
    assert {name: found[name].value for name in sirs_row} == pytest.approx(sirs_row, rel=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_sirs_sampled(method, sirs_row):
    run = carry_out(qsmc.model(SIRS), method, 1e7)
    assert max(errors_off(run, name, value) for name, value in sirs_row.items()) < 4
    control = carry_out(qsmc.model(SIRS, waning=0.21), method, 1e7)
    assert errors_off(control, "mean", sirs_row["mean"]) > 4


def test_subcritical_birth_and_death_is_geometric():
    model = define({"A": 3}, ("A -> 2 A", 0.5), ("A -> 0", 1))
    law = qsmc.solve(model).histogram
    head = slice(np.searchsorted(law.values, 1), np.searchsorted(law.values, 20))
    assert law.probability[head] == pytest.approx(0.5 ** law.values[head], rel=1e-9)
    for method in METHODS:
        sampled = carry_out(model, method, 3e6).histogram
        head = (sampled.values >= 1) & (sampled.values <= 4)
        n, found, error = sampled.values[head], sampled.probability[head], sampled.error[head]
        assert (abs(found - 0.5**n) / error).max() < 4
        assert (abs(found - 0.4 * 0.6 ** (n - 1)) / error).max() > 4


def test_annihilation_stops_at_one():
    assert (carry_out(define({"A": 9}, ("2 A -> 0", 1)), "paths")[:, :, 0] == [9, 1]).all()


@pytest.mark.parametrize("method", [*METHODS, "exact"])
@pytest.mark.parametrize("idle", [[], [("A -> A", 1)]])
def test_a_stuck_state_is_reported(method, idle):
    with pytest.raises(qsmc.InputError, match="stuck at A=1"):
        carry_out(define({"A": 9}, ("2 A -> 0", 1), *idle), method)


def test_a_repeated_product_is_a_coefficient():
    def model(equation):
        return define({"A": 5, "B": 0}, (equation, 1), ("B -> A", 1), ("B -> 0", 1.5))

    assert_same_run(model("A -> B + B"), model("A -> 2 B"))


@pytest.mark.parametrize("method", [*METHODS, "exact", "paths"])
def test_a_count_never_goes_negative(method):
    model = define({"A": 3, "B": 5}, ("A -> 0", "5"), ("B -> 0", 0.1))
    with pytest.raises(qsmc.InputError, match=r"\(A -> 0\) has rate 5 at A=0 B=\d.*A negative"):
        carry_out(model, method)


@pytest.mark.parametrize("method", [*METHODS, "exact", "paths"])
@pytest.mark.parametrize(
    ("rate", "shown"),
    [("14.5 - A", "-0.5"), ("sqrt(14.5 - A)", "nan"), ("1 / (15 - A)", "inf")],
)
def test_a_rate_that_goes_wrong_is_named(method, rate, shown):
    model = define({"A": 10}, ("A -> 2 A", 2), ("2 A -> A", 0.1), ("0 -> A", rate))
    with pytest.raises(qsmc.InputError, match=rf"3 \(0 -> A\) has rate {shown} at A=15"):
        carry_out(model, method)


def test_a_rate_that_goes_wrong_leaves_the_last_checkpoint(tmp_path):
    (tmp_path / "late.toml").write_text(
        'absorbing = "A == 0"\n[species]\nA = 100\n'
        '[[reactions]]\nequation = "A -> 2 A"\nrate = "100 if A < 152 else -1"\n'
        '[[reactions]]\nequation = "A -> 0"\nk = 1\n'
    )
    study = {"model": str(tmp_path / "late.toml"), "methods": ["reinsertion"], "seed": 1}
    output = tmp_path / "out.h5"
    assert qsmc.run({**study, "events": 1e4}, output=output)[0].events == 1e4
    with pytest.raises(qsmc.InputError, match="has rate -1 at A=152"):
        qsmc.run({**study, "events": 1e10}, output=output)
    (kept,) = qsmc.load(output)
    assert kept.events >= 1e4
    assert errors_off(kept, "mean", 100) < 4


@pytest.mark.parametrize(
    ("species", "rate", "expected"),
    [
        ({"A": 1e5, "B": 1e5}, "A * B / 100000000", 100),
        ({"A": 5e9, "B": 5e9}, "A * B / 250000000000000000", 100),
        ({"A": 14_000, "B": 0}, "1/140 * A", 100),
    ],
)
def test_no_overflow_and_no_integer_division(species, rate, expected):
    model = define({**species, "C": 0}, ("0 -> C", rate))
    paths = qsmc.trajectories(model, [1], trials=1000, seed=1)
    assert (paths[:, 0, 0] == species["A"]).all()
    assert abs(paths[:, 0, 2].mean() - expected) < 4 * np.sqrt(expected / 1000)


def test_a_population_of_billions():
    model = define(
        {"A": 5e9}, ("0 -> A", "1e6 if A < 5e9 + 3 else 0"), ("A -> 0", "1e5"), absorbing="A == 0"
    )
    assert abs(carry_out(model, "reinsertion").provisional["mean"].value - (5e9 + 3 - 1 / 9)) < 0.01


def test_names_do_not_matter():
    def model(s, i, e, n, a, b, c, d):
        return define(
            {s: 20, i: 5, e: 0, n: 25},
            (f"{s} + {i} -> {e} + {i}", f"{a} * {s} * {i} / {n}"),
            (f"{e} -> {i}", f"{b} * {e}"),
            (f"{i} -> {s}", f"{c} * {d} * {i}"),
            parameters={a: 2, b: 1.5, c: 0.5, d: 2.5},
            population=f"{i} + {e}",
        )

    plain = model(*"wxyzabcd")
    assert_same_run(plain, model(*"SIEN", "lambda", "gamma", "Sa", "β"))
    assert_same_run(plain, model("if", "not", "exp", "状態", "pi", "None", "or", "mean"))


def test_a_rate_is_never_stale():
    model = define({"A": 0, "G": 1}, ("0 -> A", "10 * G"), ("G -> 0", 1))
    made = qsmc.trajectories(model, [100], trials=10_000, seed=1)[:, 0, 0]
    assert abs(made.mean() - 10) < 4 * made.std() / 100


def test_sirs_is_absorbed_while_reactions_go_on():
    model = qsmc.model(SIRS, start={"S": 90, "I": 0, "R": 10})
    with pytest.raises(qsmc.InputError, match="S=90 I=0 R=10 is absorbing"):
        qsmc.simulate(model)
    assert (carry_out(model, "paths")[:, 1] == [100, 0, 0]).all()


def test_starts_are_whole():
    for start in (2.5, -1):
        with pytest.raises(qsmc.InputError, match=f"start of I must be a whole .* not {start}"):
            qsmc.model(SIRS, start={"I": start})
        with pytest.raises(qsmc.InputError, match=f"start of A must be a whole .* not {start}"):
            define({"A": start}, ("A -> 0", 1))
    assert qsmc.model(SIRS, start={"I": 24.999999999999996}).start[1] == 25
    assert define({"A": "0.29 * 100"}, ("A -> 0", 1)).start[0] == 29


@pytest.mark.parametrize("method", [*METHODS, "exact", "paths"])
def test_unbounded_growth_stops(method, monkeypatch):
    monkeypatch.setattr("qsmc.engines.reactions._PATH_GROWTH_FLOOR", 1e5)
    with pytest.raises(qsmc.InputError, match="grows without bound"):
        carry_out(define({"A": 5}, ("A -> 2 A", 2), ("A -> 0", 1)), method, 1e12)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_as_windows_saves_them(tmp_path, encoding):
    path = tmp_path / "copy.toml"
    path.write_bytes(SIRS.read_text().replace("\n", "\r\n").encode(encoding))
    assert_same_run(qsmc.model(path), qsmc.model(SIRS))


def test_python_and_file_are_one_model():
    assert_same_run(qsmc.define(**tomllib.loads(SIRS.read_text())), qsmc.model(SIRS))


def test_a_stored_model_needs_no_file(tmp_path):
    (path := tmp_path / "gone.toml").write_text(SIRS.read_text())
    model = qsmc.model(path, size=30)
    qsmc.simulate(model, events=1e6, seed=1, output=tmp_path / "out.h5")
    path.unlink()
    (stored,) = qsmc.load(tmp_path / "out.h5")
    assert stored.model.fingerprint == model.fingerprint
    assert qsmc.compare(stored).agrees


@pytest.mark.parametrize("method", METHODS)
def test_six_species_are_sampled_but_not_solved(method):
    model = qsmc.model(ROOT / "runs/models/six_species.toml", predation=0)
    alone = qsmc.solve(qsmc.model("malthus_verhulst", size=2000, lam=2)).observables["mean"].value
    options = {"t_max": 20} if method == "surviving" else {}
    run = qsmc.simulate(model, method=method, events=2e7, replicas=4, seed=1, **options)
    assert errors_off(run, "mean", 6 * alone) < 4 < errors_off(run, "mean", 6.3 * alone)
    for name in model.variables * (not run.withholds()):
        marginal = run.histograms[f"marginal_{name}"]
        assert marginal.values @ marginal.probability == pytest.approx(alone, rel=0.02)
    with pytest.raises(qsmc.QsmcError, match=r"too large .* about \de\+\d\d states"):
        qsmc.solve(model)


@pytest.mark.parametrize("name", ["sirs", "sir_births_deaths", "predator_prey", "allee"])
def test_examples_agree_with_exact(name):
    study = tomllib.loads((ROOT / f"runs/{name}.toml").read_text())
    model = qsmc.model(ROOT / "runs" / study["model"])
    assert qsmc.compare(carry_out(model, "reinsertion", 5e6)).agrees

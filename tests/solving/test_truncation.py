import numpy as np
import pytest

import exact
import qsmc
from qsmc.solving import birth_death, projection
from qsmc.solving.api import check_solvable


def define(species, *reactions, **options):
    tables = [
        {"equation": equation, "rate" if isinstance(rate, str) else "k": rate}
        for equation, rate in reactions
    ]
    return qsmc.define(species=species, reactions=tables, **options)


def value(model, name, **options):
    return qsmc.solve(model, **options).observables[name].value


def schlogl_in_two_types(size, lam, start):
    """Each individual switches type freely, so the total is the built-in model."""
    birth, death = f"{lam} * (A + B - 1) / {size}", f"(1 + (A + B - 1) * (A + B - 2) / {size**2})"
    reactions = [(f"{x} -> 2 {x}", f"{x} * {birth}") for x in "AB"]
    reactions += [(f"{x} -> 0", f"{x} * {death}") for x in "AB"]
    return define({"A": start, "B": 0}, *reactions, ("A -> B", 1), ("B -> A", 50))


@pytest.mark.parametrize("start", [1, 5e9])
@pytest.mark.parametrize("ratio", [0.1, 0.99])
def test_subcritical_birth_and_death_is_geometric(start, ratio):
    result = qsmc.solve(define({"A": start}, ("A -> 2 A", ratio), ("A -> 0", 1)))
    law = (1 - ratio) * ratio ** (result.histogram.values - 1.0)
    assert result.histogram.probability == pytest.approx(law, abs=1e-12)
    assert result.observables["lifetime"].value == pytest.approx(1 / (1 - ratio), rel=1e-10)


def test_the_critical_point_from_a_start_far_outside_the_bulk():
    result, f = qsmc.solve(qsmc.model("contact", size=1e8, lam=1)), exact.scaling_function()
    assert result.details["states"] < 2e5
    assert result.observables["mean"].value == pytest.approx(1e4 * f.mean, rel=1e-4)


@pytest.mark.parametrize(
    ("species", "reactions", "lifetime"),
    [
        ({"A": 5e9}, [("A -> 3 A", 0.4), ("A -> 0", 1)], 5),
        ({"A": 5e9, "B": 1e5}, [("A -> B", 3), ("B -> 2 B", 0.5), ("B -> 0", 1)], 2),
    ],
)
def test_branching_processes_from_far_away(species, reactions, lifetime):
    assert value(define(species, *reactions), "lifetime") == pytest.approx(lifetime, rel=1e-10)


def test_the_reported_weight_is_about_the_error(monkeypatch):
    monkeypatch.setattr(projection, "TOLERANCE", 1e-3)
    result = qsmc.solve(qsmc.model("competing", size=1000, q=0.1))
    truth = value(qsmc.model("malthus_verhulst", size=1000, lam=1), "lifetime")
    error = abs(result.observables["lifetime"].value / truth - 1)
    assert 1e-9 < error < 10 * result.details["omitted_weight"] < 1000 * error


def test_a_window_that_starts_too_narrow_widens(monkeypatch):
    model = qsmc.model("malthus_verhulst", size=1e5, lam=1)
    truth = value(model, "mean")
    monkeypatch.setattr(birth_death.Potential, "around", lambda self, low, high: (0, 10))
    assert value(model, "mean") == pytest.approx(truth, rel=1e-10)


def test_a_lifetime_beyond_a_double_with_larger_jumps():
    reactions = ("A -> 2 A", "3 * A * max(1 - A / 3000, 0)"), ("A -> 0", 1)
    one_step, general = define({"A": 9}, *reactions), define({"A": 9}, *reactions, ("A -> 3 A", 0))
    assert qsmc.solve(general).details["solver"] == "sparse"
    assert (
        500
        < value(general, "log10_lifetime")
        == pytest.approx(value(one_step, "log10_lifetime"), abs=1e-10)
    )


@pytest.mark.parametrize("lam", [1.5, 2])
def test_a_slow_stretch_on_the_way_down_is_not_missed(lam):
    truth = value(qsmc.model("schlogl", size=100, lam=lam), "mean")
    assert value(schlogl_in_two_types(100, lam, 10**5), "mean") == pytest.approx(truth, rel=1e-9)


@pytest.mark.parametrize("start", [None, 500])
def test_a_mode_that_outlives_the_first_guess_by_more_than_a_double(start):
    size, lam = 10**5, 2.1
    n = np.arange(2.0, 2 * size)
    birth, death = lam * n * (n - 1) / size, n + n * (n - 1) * (n - 2) / size**2
    height = np.append(0, np.cumsum(np.log(birth[:-1] / death[1:])))[size:]
    weight = np.exp(height - height.max())  # detailed balance holds in so deep a well
    model = qsmc.model("schlogl", size=size, lam=lam, start=start)
    assert value(model, "mean") == pytest.approx(weight @ n[size:] / weight.sum(), rel=1e-8)


def test_a_wall_between_the_samples():
    wall = "A % 2500 == 1777 or A > 9000"
    model = define({"A": 3000}, ("A -> 2 A", "1"), ("A -> 0", "1"), absorbing=wall)
    exits = {name: estimate.value for name, estimate in qsmc.solve(model).exits.items()}
    assert exits == pytest.approx({"A=1777": 1277 / 2500, "A=4277": 1223 / 2500})


def test_neutral_types_fix_in_proportion_to_the_start():
    result = qsmc.solve(qsmc.model("competing", size=40, q=0, start={"n_a": 30, "n_b": 10}))
    assert result.histograms["marginal_n_b"].probability[0] == pytest.approx(0.75, rel=1e-9)
    assert result.observables["delta"].value == pytest.approx(1)
    assert "depend on the start" in result.warnings[0]


def test_the_longer_lived_type_holds_the_limit():
    result = qsmc.solve(qsmc.model("competing", size=40, q=0, lam_b=1.3))
    truth = value(qsmc.model("malthus_verhulst", size=40, lam=1.3), "lifetime")
    assert result.observables["lifetime"].value == pytest.approx(truth, rel=1e-9)
    assert result.histograms["marginal_n_a"].probability == pytest.approx([1])


@pytest.mark.parametrize(
    "model",
    [
        lambda: qsmc.model("schlogl", size=100, lam=3, start=1),
        lambda: qsmc.model("competing", size=20, q=0, start={"n_a": 5, "n_b": 0}),
    ],
)
def test_a_start_that_is_cut_off_from_the_usual_one_is_flagged(model):
    assert qsmc.solve(model()).details["reducible"]


def test_a_vast_attractor_out_of_reach_is_left_out_with_a_warning():
    result = qsmc.solve(qsmc.model("schlogl", size=1e9, lam=3, start=2))
    assert result.observables["mean"].value == pytest.approx(1)
    assert "below a barrier" in result.warnings[0]


def test_a_model_that_never_dies_out():
    result = qsmc.solve(define({"A": 3}, ("0 -> A", 10), ("A -> 0", 1), absorbing="A < 0"))
    assert result.observables["mean"].value == pytest.approx(10)
    assert result.observables["log10_lifetime"].value == np.inf
    assert "need not die out" in result.warnings[0]
    reactions = ("0 -> A", 2), ("A -> B", 1), ("B -> 0", 1)
    with pytest.raises(qsmc.InputError, match="does not seem to die out"):
        qsmc.solve(define({"A": 3, "B": 1}, *reactions, absorbing="A < 0"), max_states=50_000)


@pytest.mark.parametrize(
    ("species", "reactions", "message"),
    [
        ({"A": 9}, [("2 A -> 0", 1)], "stuck at A=1"),
        ({"A": 5e9 + 1}, [("2 A -> 0", 1)], "stuck at A=1"),
        ({"A": 5e9}, [("2 A -> A", 1)], "stuck at A=1"),
        ({"A": 3, "B": 1}, [("A -> 0", "5"), ("B -> 0", 1)], r"A -> 0.* at A=0 B=1.* negative"),
        ({"A": 3}, [("A -> 2 A", "2 * A * (1 - A / 10.5)"), ("A -> 0", 1)], "2 A.* -1.* A=11"),
        ({"A": 3}, [("A -> 2 A", "sqrt(5 - A) + 1"), ("A -> 0", 1)], "2 A.* nan at A=6"),
        ({"A": 3}, [("A -> 3 A", "1 / abs(A - 6)"), ("A -> 0", 1)], "3 A.* inf at A=6"),
        ({"A": 5}, [("A -> 2 A", 2), ("A -> 0", 1)], "grows without bound"),
        ({"A": 5}, [("A -> 2 A", 1), ("A -> 0", 1)], "no ceiling"),
        ({"A": 3, "B": 1}, [("A -> A + B", 2), ("B -> A", 1), ("A -> 0", 1)], "without bound"),
    ],
)
def test_a_wrong_model_is_named(species, reactions, message):
    with pytest.raises(qsmc.InputError, match=message):
        qsmc.solve(define(species, *reactions, absorbing="population == 0"))


def test_a_wrong_rate_that_is_never_met_is_no_error():
    wrong, sound = (
        define({"A": 3}, ("A -> 2 A", rate), ("A -> 0", 1))
        for rate in ("1.1 * A * (1 - A / 1000.5)", "1.1 * A * max(1 - A / 1000.5, 0)")
    )
    assert value(wrong, "mean") == pytest.approx(value(sound, "mean"), rel=1e-12)


@pytest.mark.parametrize(
    "model",
    [
        lambda: qsmc.model("contact", size=1e10, lam=2),
        lambda: qsmc.model("voter", size=1e9),
        lambda: qsmc.model("contact_pair", size=1e6, lam=3),
        lambda: qsmc.model("contact_pair", size=1e6, lam=2),
        lambda: qsmc.model("competing", size=1e7, q=0.1),
        lambda: qsmc.model("competing", size=1e4, q=0.1, lam_a=2, start={"n_a": 1, "n_b": 1}),
        lambda: define(
            dict.fromkeys("ABCDEF", 3000),
            *[(f"{x} -> 2 {x}", 2) for x in "ABCDEF"],
            *[(f"{x} -> 0", f"{x} * (1 + {x} / 3000)") for x in "ABCDEF"],
        ),
    ],
)
def test_a_vast_problem_is_refused_before_any_work_with_its_size(model):
    with pytest.raises(qsmc.InputError, match=r"too large.* about \S+e\+\d+ states"):
        check_solvable(model())


@pytest.mark.parametrize(
    "model",
    [
        lambda: qsmc.model("contact", size=1e5, lam=1),
        lambda: qsmc.model("competing", size=1000, q=0.1),
    ],
)
def test_max_states(model):
    with pytest.raises(qsmc.InputError, match="the limit is 1,000;"):
        qsmc.solve(model(), max_states=1000)


def test_a_far_start_beside_an_exit_may_take_it():
    reactions = ("A -> 2 A", 1), ("A -> 0", 2)
    model = define({"A": 49_999}, *reactions, absorbing="A == 0 or A == 50000")
    assert qsmc.solve(model).exits["A=50000"].value == pytest.approx(0.5)


@pytest.mark.parametrize("times", [[0], [0, 1e-9], [0, 0.01]])
@pytest.mark.parametrize(
    ("name", "parameters"),
    [("malthus_verhulst", {"lam": 3}), ("competing", {"q": 0.1, "lam_a": 3, "lam_b": 3})],
)
def test_short_times_need_no_way_to_absorption(name, parameters, times):
    curves = qsmc.evolve(qsmc.model(name, size=50, **parameters), times)
    assert curves["mean"].value == pytest.approx(50 + 51 * np.array(times), abs=1e-3)
    assert curves["survival"].value == pytest.approx(1)

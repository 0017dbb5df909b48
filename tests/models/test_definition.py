from pathlib import Path

import numpy as np
import pytest

import qsmc

DEATH = {"equation": "A -> 0", "k": 1}


def define(*reactions, **keys):
    return qsmc.define(**{"species": {"A": 7, "B": 2}, **keys}, reactions=reactions or [DEATH])


@pytest.mark.parametrize("k", ["3 / (A + B)", "log(A)", "(A - 1)^-1"])
def test_nothing_reacts_without_its_reactants_whatever_k_is(k):
    model = define({"equation": "2 A + B -> 3 B", "k": k})
    assert not model.rates(np.array([[0, 0], [1, 5], [0, 5]])).any()
    assert model.rates(model.start) > 0


def test_an_empty_patch_and_a_greek_key():
    folder = Path(__file__).parents[1] / "reference" / "models"
    patches = qsmc.model(folder / "empty_patch.toml")
    assert qsmc.solve(patches).observables["mean"].value == pytest.approx(2.847892)
    assert patches.fingerprint[:16] == "24c33d603886994b"  # as in release 0.2.0
    run = qsmc.simulate(patches, events=1e6, seed=1).observables["mean"]
    assert abs(run.value - 2.847892) < 4 * run.error < abs(run.value - 2.8)
    greek = qsmc.model(folder / "greek.toml")
    assert (greek.definition.description, greek.parameters["β"]) == ("SIS, β = 2 by default", 2)


@pytest.mark.parametrize(
    ("equation", "jump", "rate"),
    [
        ("-> A", [1, 0], 2),
        ("∅ → 3A", [3, 0], 2),
        ("2*A + B --> 10 B", [-2, 9], 2 * 7 * 6 * 2),
        ("A + B + A ->", [-2, -1], 2 * 7 * 6 * 2),
        ("5 A -> 4 A", [-1, 0], 2 * 7 * 6 * 5 * 4 * 3),
        ("500 A -> 0", [-500, 0], 0),
        ("A + B -> B", [-1, 0], 2 * 7 * 2),
    ],
)
def test_mass_action(equation, jump, rate):
    model = define({"equation": equation, "k": 2})
    assert (model.jumps.tolist(), model.rates(model.start).tolist()) == ([jump], [[rate]])


def test_reactions_with_one_jump_add_up_but_hide_no_fault():
    model = define(DEATH, {"equation": "A + B -> B", "rate": "A - 5"}, {"equation": "-> B", "k": 1})
    assert (model.jumps.tolist(), model.rates(model.start).tolist()) == (
        [[-1, 0], [0, 1]],
        [[9, 1]],
    )
    with pytest.raises(qsmc.InputError, match=r"reaction 2 \(A \+ B -> B\) has rate -1 at A=4"):
        model.check_state(np.array([4, 2]))


def test_defaults_and_starts_follow_what_they_use():
    model = define(
        parameters={"gamma": "1 / days", "days": 4, "size": 10},
        species={"A": "size - B", "B": "2 * days"},
    )
    changed = qsmc.model(qsmc.model(model, days=2), start={"B": 1})
    assert changed.parameters == {"gamma": 0.5, "days": 2, "size": 10, "start.B": 1}
    assert (model.start.tolist(), changed.start.tolist()) == ([2, 8], [9, 1])


def test_fractional_starts_are_rounded_on_request():
    model = define(parameters={"size": 20}, species={"A": "size - B", "B": "size / 10"})
    with pytest.raises(qsmc.InputError, match=r"not 2\.5; set start\.B=3 .* round_starts=true"):
        qsmc.model(model, size=25)
    rounded = qsmc.model(model, size=25, round_starts=True)
    assert rounded.start.tolist() == [22, 3]
    assert "rounded the start of B from 2.5 to 3" in rounded.summary
    with pytest.raises(qsmc.InputError, match="round_starts must be true or false"):
        qsmc.model(model, round_starts="up")


def test_a_parameter_of_the_model_may_be_called_round_starts():
    model = qsmc.model(define(parameters={"round_starts": 1}), round_starts=7)
    assert model.parameters == {"round_starts": 7}


def test_a_model_at_every_limit_can_be_built():
    names = [f"species_number_{index}" for index in range(1000)]
    model = qsmc.define(
        species=dict.fromkeys(names, 10**15),
        population=names,
        parameters={f"k{i}": 1 for i in range(10_000)},
        derived={f"d{i}": f"k{i}" for i in range(10_000)},
        observables={f"o{i}": names[i] for i in range(100)},
        reactions=[{"jump": {names[i % 1000]: -(10**9)}, "rate": f"d{i}"} for i in range(5000)],
    )
    assert model.rates(model.start).tolist() == [[5] * 1000]


def test_observables_are_functions_of_averages():
    model = define(
        size=4,
        derived={"gap": "abs(A - B)"},
        observables={"plain": "gap", "ratio": "mean(gap) / mean(population)", "both": "A * B > 0"},
    )
    assert model.averaged == ("n", "n^2", "plain", "both")
    found = model.observe(model.terms(np.array([[1, 0], [1, 6]])).mean(axis=0))
    assert [found[name] for name in ("density", "plain", "ratio", "both")] == [1, 3, 0.75, 0.5]


@pytest.mark.parametrize(
    ("reaction", "message"),
    [
        ({"equation": "A -> C", "k": 1}, r"reaction 1 \(A -> C\): unknown species 'C'"),
        ({"equation": "A <-> B", "k": 1}, "reversible reaction as two"),
        ({"equation": "A", "k": 1}, "needs one ->"),
        ({"equation": "A -> 1.5 B", "k": 1}, "whole number"),
        ({"equation": "A -> B +", "k": 1}, "cannot read"),
        ({"equation": "A -> B"}, "either rate"),
        ({"equation": "A -> B", "k": 1, "rate": 1}, "either rate"),
        ({"equation": "A -> B", "rates": 1}, "did you mean 'rate'"),
        ({"equation": "A -> B", "k": -1}, "k = -1"),
        ({"equation": "A -> B", "k": "1 / 0"}, "k = inf"),
        ({"equation": "A -> B", "rate": float("nan")}, "finite"),
        ({"equation": "A -> B", "rate": lambda a: a}, "expressions in quotes"),
        ({"jump": {"A": -1}, "k": 1}, "mass action needs an equation"),
        ({"jump": {"A": 0.5}, "rate": 1}, "whole number"),
        ("A -> B", "must be a table"),
    ],
)
def test_bad_reactions(reaction, message):
    with pytest.raises(qsmc.InputError, match=message):
        define(reaction)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"species": {}}, r"needs a \[species\]"),
        ({"species": {"A": 1, "a/b": 1}}, "not a name"),
        ({"species": {f"A{i}": 1 for i in range(1001)}}, "1000 entries"),
        ({"species": {"A": "B", "B": "A"}}, "defined by itself"),
        ({"parameters": {"A": 1}}, "A is defined twice"),
        ({"parameters": {"k": "A"}}, "parameters only"),
        ({"parameters": {"k": [1, 2]}}, "parameter k: the value must be a number"),
        ({"parameters": {"k": {"minimum": 0}}}, "did you mean 'min'"),
        ({"absorbing": "A"}, "not a condition"),
        ({"second_start": {"C": 1}}, "second_start: unknown key 'C'"),
        ({"observables": {"lifetime": "A"}}, "choose another"),
        ({"observables": {"x": "A - mean(A)"}}, "A must be inside a mean"),
        ({"observables": {"x": "mean(A - mean(A))"}}, "not inside another mean"),
    ],
)
def test_bad_tables(keys, message):
    with pytest.raises(qsmc.InputError, match=message):
        define(**keys)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"population": "A / 2"}, "population is 3.5 at A=7 B=2"),
        ({"population": "B - A"}, "population is -5 at A=7 B=2"),
        ({"observables": {"x": "1 / (B - 2)"}}, "observable x is inf at A=7 B=2"),
    ],
)
def test_what_is_averaged_must_be_sound(keys, message):
    with pytest.raises(qsmc.InputError, match=message):
        define(**keys).check_start()


def test_a_file_is_named_in_its_errors_and_read_anew(tmp_path):
    path = tmp_path / "mine.toml"
    text = '[species]\nA = 3\n[[reactions]]\nequation = "A -> 0"\nk = 1\n'
    path.write_text(text)
    assert (qsmc.model(path).name, qsmc.model(path).start[0]) == ("mine", 3)
    path.write_text(text.replace("3", "4"))
    assert qsmc.model(str(path)).start[0] == 4
    path.write_text('absorbin = "A == 0"\n' + text)
    with pytest.raises(qsmc.InputError, match=r"mine\.toml: unknown key .* 'absorbing'"):
        qsmc.model(path)

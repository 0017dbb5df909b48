"""Net rates are refused or split, and one-way laws run, however either is written."""

from functools import partial

import numpy as np
import pytest

import qsmc
from qsmc.study.runfiles import study_from

libsbml = pytest.importorskip("libsbml")
VALUES = dict(b=2, d=1, c=0.1, k=10, kf=1, kr=1, K=20, N=20, u=0.25, minus=-1, r=0, v=0, zero=0)


def add_reaction(model, name, equation, law, reversible):
    reaction = model.createReaction()
    reaction.setId(name)
    reaction.setReversible(reversible)
    for side, create in zip(equation.split("->"), ("Reactant", "Product"), strict=True):
        for species in side.split():
            reference = getattr(reaction, f"create{create}")()
            reference.setSpecies(species)
    kinetic = reaction.createKineticLaw()
    kinetic.setMath(libsbml.parseL3Formula(law))
    if "local" in law:
        local = kinetic.createParameter()
        local.setId("local")
        local.setValue(-1)


@pytest.fixture
def load(tmp_path):
    """A model of the reactions R1, R2, ..., each given as `"A A -> B: law"`.

    X and P are boundary species. `v = b A - d A` and the species `T = A + B` are rules, `r = b - d`
    is an initial assignment, and `less(x, y) = x - y` a function.
    """

    def load(*reactions, reversible=True, **values):
        document = libsbml.SBMLDocument(2, 4)
        model = document.createModel()
        cell = model.createCompartment()
        cell.setId("cell")
        cell.setSize(2)
        for name, amount in dict(A=10, B=0, C=0, X=10, P=2.5, T=0).items():
            species = model.createSpecies()
            species.setId(name)
            species.setCompartment("cell")
            species.setInitialAmount(amount)
            species.setHasOnlySubstanceUnits(True)
            species.setBoundaryCondition(name in "XP")
        for name, value in VALUES.items():
            parameter = model.createParameter()
            parameter.setId(name)
            parameter.setValue(value)
        for element, setter, name, formula in [
            (model.createAssignmentRule(), "setVariable", "v", "b * A - d * A"),
            (model.createAssignmentRule(), "setVariable", "T", "A + B"),
            (model.createInitialAssignment(), "setSymbol", "r", "b - d"),
            (model.createFunctionDefinition(), "setId", "less", "lambda(x, y, x - y)"),
        ]:
            getattr(element, setter)(name)
            element.setMath(libsbml.parseL3Formula(formula))
        for index, reaction in enumerate(reactions, 1):
            add_reaction(model, f"R{index}", *reaction.split(":"), reversible)
        (tmp_path / "model.xml").write_text(libsbml.writeSBMLToString(document))
        return qsmc.model(tmp_path / "model.xml", **values)

    return load


def rates(model, a=7, b=3):
    return model.rates(np.array([a, b, 0, 10, a + b]))[0].tolist()


EXCHANGES = [
    ("A -> B: kf * A - kr * B", 7, 3),
    ("A -> B: kf * A + minus * B", 7, 3),
    ("A -> B: kf * A + local * B", 7, 3),
    ("A -> B: -(kr * B - kf * A)", 7, 3),
    ("A -> B: cell * less(A / cell, B / cell)", 7, 3),
    ("A -> B: b * (A - B)", 14, 6),
    ("A -> B: b * A * (1 - B / A / 4)", 14, 1.5),
    ("A -> B: (b * A / 2 - d * B / 3) / (1 + A / 2 + B / 3)", 7 / 5.5, 1 / 5.5),
    ("A -> B: (1 - u) * (A - B) * (N - B)", 0.75 * 7 * 17, 0.75 * 3 * 17),
    ("A -> B: X * (A - B) + b * (A - B / 3)", 84, 32),
    ("A -> B: piecewise(kf * A - kr * B, X > 1, 0)", 7, 3),
    ("A A -> B: kf * A * (A - 1) - kr * B", 42, 3),
    ("A -> B B: kf * A - kr * B * (B - 1) / 2", 7, 3),
    ("A B -> B B: kf * A * (B + 1) - kr * B * (B - 1)", 28, 6),
    ("X -> B: b * (X - B)", 20, 6),
    ("A -> P: kf * A - b * P", 7, 5),
]
"""Each with its forward and backward rate at A=7 B=3. No flag makes these one-way."""
OTHER_NET_RATES = [
    ("A -> A A: v", 14, 7),
    ("A -> A A: r * A", 14, 7),
    ("A -> A A: (b - d) * A", 14, 7),
    ("A -> A A: b * A - A", 14, 7),
    ("A -> A A: 3 * A - 0.5 * A", 21, 3.5),
    ("A -> A A: b * A * (1 - d / b)", 14, 7),
    ("A -> A A: b * A + local * A", 14, 7),
    ("A -> A A: less(b, d) * A", 14, 7),
    ("A -> A A: b * A - c * A^2", 14, 4.9),
    ("A -> A A: b * A - A^2 / K", 14, 2.45),
    ("A -> A A: b * A * (1 - A / K) - d * A", 9.1, 7),
    ("A -> A A: b * A * (N - A) / N - A", 9.1, 7),
    ("A -> A A: b * (1 - u) * A - d * A", 10.5, 7),
    ("A -> A A: piecewise(v, A > 5000, b * A)", 14, 0),
    ("A -> : (b - d) * A", 14, 7),
    (" -> B: k - d * B", 10, 3),
    (" -> A: c * (N - A)", 2, 0.7),
    ("A -> : c * (A - b)", 0.7, 0.2),
    ("X A A -> A A A: c * X * A * (A - 1) - u / 5 * A * (A - 1) * (A - 2)", 42, 10.5),
]
ONE_WAY = [
    ("A -> A A: b * A * (1 - A / K)", 9.1),
    ("A -> A A: b * A - b * A^2 / K", 9.1),
    ("A -> A A: A * (1 - A / 20)", 4.55),
    ("A -> A A: 2 * A * (20 - A) / 20", 9.1),
    ("A -> A A: -b * A * (A - N) / N", 9.1),
    ("A -> A A: b * A * less(N, A) / N", 9.1),
    ("A -> A A: b * A * (1 + minus * A / K)", 9.1),
    ("A -> A A: cell * b * A / cell * (1 - A / cell / k)", 9.1),
    ("A -> A A: b * A * (1 - (A / K)^b)", 12.285),
    ("A -> A A: b * A * ln(K / A)", 14 * np.log(20 / 7)),
    ("A -> A A: b * (1 - u) * A", 10.5),
    ("A -> A A: b * A * (1 - exp(-A / k))", 14 * (1 - np.exp(-0.7))),
    ("A -> A A: abs(b * A - c * A^2)", 9.1),
    ("A -> A A: piecewise(b * A * (1 - A / 20.5), A < 20.5, 0)", 14 * (1 - 7 / 20.5)),
    ("A -> A A: b * A - zero * A", 14),
    (" -> A: b * A * (N - A) / N", 9.1),
    (" -> A: b * A * (N - d - A - B) / N", 6.3),
    ("X A -> A A: c * X * A * (1 - A / K)", 4.55),
    ("A A -> : c * A * (A - 1) / 2", 2.1),
    ("A A -> B: c * (A^2 - A)", 4.2),
    ("A A A -> B: A * (A - 1) * (A - 2) / 6", 35),
    ("A -> : d * (A - 1)", 6),
    ("A -> B: b * (B + 1) * (T - B) / T", 5.6),
    ("A -> B: b * A * (1 - A / (A + B))", 4.2),
    ("A -> B: c * A * (5 - B)", 1.4),
    ("A -> B: c * A * (1 - (A + B) / K)", 0.35),
    ("A -> B: kf * A - kr * B * C", 7),
    ("A -> B: c * (A - 1) * (B + 1)", 2.4),
]


@pytest.mark.parametrize("reversible", [True, False])
@pytest.mark.parametrize(("reaction", "forward", "backward"), EXCHANGES + OTHER_NET_RATES)
def test_a_net_rate_is_refused_until_it_is_split(load, reaction, forward, backward, reversible):
    load = partial(load, reversible=reversible)
    with pytest.raises(qsmc.InputError, match=r"net rate .* two_way=R1.* one_way=R1"):
        load(reaction)
    model = load(reaction, two_way="R1")
    assert rates(model) == pytest.approx([forward, backward])
    assert (model.jumps[0] == -model.jumps[1]).all()
    assert load(reaction, two_way="all").fingerprint == model.fingerprint
    assert rates(load(reaction, one_way="R1")) == pytest.approx([forward - backward])


def test_a_list_in_a_run_file_names_reactions_and_does_not_sweep(load, tmp_path):
    load("A -> A A: v", "A -> B: A - B", "A A -> : A * (A - 1)", two_way="all")
    (path,) = tmp_path.glob("*.xml")
    (point,) = study_from(
        {"model": str(path), "parameters": {"two_way": ["R1", "R2"]}}, None
    ).points
    assert point.model.parameters["two_way"] == "R1,R2"


@pytest.mark.parametrize("reversible", [True, False])
@pytest.mark.parametrize(("reaction", "rate"), ONE_WAY)
def test_a_one_way_law_runs(load, reaction, rate, reversible):
    model = load(reaction, reversible=reversible)
    assert rates(model) == pytest.approx([rate])


def test_a_difference_of_constants_is_one_way_where_nothing_could_run_back(load):
    assert rates(load("A -> B: (b - d) * A", "B -> : B")) == [7, 3]


def test_one_species_less_another_is_asked_about_unless_it_is_part_of_a_total(load):
    with pytest.raises(qsmc.InputError, match=r"net rate .*\(R1\)"):
        load(" -> B: b * (A - B)", " -> A: k")
    assert rates(load(" -> B: b * B * (T - B)", " -> A: k", start={"B": 1})) == [42, 10]


@pytest.mark.parametrize("law", ["tanh(A - B)", "ln((A + 1) / (B + 1))", "(A - B)^3"])
def test_a_net_rate_without_terms_cannot_be_split(load, law):
    with pytest.raises(qsmc.InputError, match=r"net rate .* split it in two in the file"):
        load(f"A -> B: {law}", reversible=False)
    with pytest.raises(qsmc.InputError, match="cannot split R1"):
        load(f"A -> B: {law}", two_way="R1")


def test_a_law_that_only_runs_backward(load):
    with pytest.raises(qsmc.InputError, match="two_way=R1"):
        load("B -> A: minus * A")
    assert rates(load("B -> A: minus * A", two_way="R1")) == [0, 7]


@pytest.mark.parametrize(
    ("reaction", "sound", "net"),
    [
        ("A -> B: kf * A - kr * B", {"kr": 0}, {"kr": 1}),
        ("A -> B: kf * A + kr * B * A", {"kr": 1}, {"kr": -1}),
        ("A -> P: kf * A - kr * P", {"P": 0}, {"P": 1}),
        ("A -> B: kf * A - kr * B * C", {"start.C": 0}, {"start.C": 1}),
        ("A -> A A: v", {"d": 0}, {"d": 1}),
    ],
)
def test_the_decision_follows_the_values_that_are_set(load, reaction, sound, net):
    model = load(reaction, **sound)
    with pytest.raises(qsmc.InputError, match="two_way=R1"):
        qsmc.model(model, **net)
    with pytest.raises(qsmc.InputError, match="two_way=R1"):
        load(reaction, **net)


def test_a_rate_that_replaces_a_difference_is_one_way(load):
    assert rates(load("A -> A A: r * A", r=3)) == [21]


def test_a_split_holds_where_the_backward_rate_is_set_to_zero(load):
    model = load("A A -> B: (1 - u) * (kf * A * (A - 1) - kr * B)", two_way="R1", kr=0)
    assert rates(model) == [31.5, 0]


@pytest.mark.parametrize("reversible", [True, False])
def test_a_law_that_overshoots_zero_can_be_clipped(load, reversible):
    reactions = ("A -> A A: b * A * (1 - A / K)", "A -> : A")
    with pytest.raises(qsmc.InputError, match=r"at A=13\b.* clipped=R1"):
        qsmc.solve(load(*reactions, reversible=reversible, K=12.5))
    clipped = load(*reactions, reversible=reversible, K=12.5, clipped="R1")
    assert (rates(clipped, 10), rates(clipped, 13)) == (pytest.approx([4, 10]), [0, 13])
    walled = load(*reactions, reversible=reversible, K=12.5, absorbing="A == 0 or A > 12")
    assert rates(walled, 10) == pytest.approx([4, 10])


def test_each_reaction_is_settled_by_itself(load):
    reactions = ("A -> A A: v", "A -> B: A - B", "A A -> : A * (A - 1)")
    with pytest.raises(qsmc.InputError, match="two_way=R1,R2"):
        load(*reactions)
    with pytest.raises(qsmc.InputError, match=r"\(R2\).* one_way=R1,R2"):
        load(*reactions, one_way="R1")
    model = load(*reactions, one_way=["R1"], two_way="all")
    assert rates(model) == [7, 7, 3, 42]
    assert "R2 is split into the terms A | -B" in model.summary


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"one_way": "R11"}, "one_way: unknown reaction 'R11'; did you mean 'R1'"),
        ({"one_way": True}, "must name a reaction, as in one_way=R1"),
        ({"one_way": "R1", "two_way": "R1"}, "both name R1"),
        ({"twoway": "R1"}, "did you mean 'two_way'"),
        ({"boundary_species": "all"}, "name the species"),
    ],
)
def test_bad_choices(load, values, message):
    with pytest.raises(qsmc.InputError, match=message):
        load("A -> A A: v", **values)


def test_a_placeholder_is_explained_and_can_be_held_fixed(load):
    reactions = ("B -> A: b * A", "A -> C: d * A + A^2 / k")
    with pytest.raises(qsmc.InputError, match=r"make B negative.* boundary_species=B,C"):
        qsmc.solve(load(*reactions))
    assert "boundary_species=B,C" in load(*reactions, start={"B": 10**6}).summary
    model = load(*reactions, boundary_species="B,C", start={"B": 1})
    assert qsmc.solve(model).observables["mean"].value == pytest.approx(8.1729, abs=5e-5)
    assert model.summary == ""

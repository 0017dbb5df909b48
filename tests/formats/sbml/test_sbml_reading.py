import math

import pytest

import qsmc
from tests.formats.sbml.documents import (
    document,
    mathml,
    parameters,
    reaction,
    setting,
    side,
    species,
)


def rates(model):
    return model.rates(model.start)[0].tolist()


@pytest.mark.parametrize(
    ("start", "amounts", "count", "rate"),
    [
        ('initialAmount="10"', True, 10, 30),
        ('initialAmount="10"', False, 10, 15),
        ('initialConcentration="10"', True, 20, 60),
        ('initialConcentration="12.499999999999998"', False, 25, 37.5),
    ],
)
def test_amounts_and_concentrations(load, start, amounts, count, rate):
    model = load(Species=species("X", start, amounts))
    assert (model.start.tolist(), rates(model)) == ([count], [rate])


def test_local_parameters_hide_global_ones_and_each_other(load):
    reactions = "".join(
        reaction(sides=side("Products", X=count), name=name, local=local)
        for count, name, local in [(1, "a", 5), (2, "b", 7), (3, "c", None)]
    )
    assert rates(load(Reactions=reactions)) == [50, 70, 30]
    assert rates(load(Reactions=reactions, values={"b__k": 1})) == [50, 10, 30]


def test_boundary_species_stay_put(load):
    model = load(
        Species=species("X")
        + species("Source", boundary=True, constant=True)
        + species("Food", 'initialConcentration="0.25"', amounts=False, boundary=True),
        Reactions=reaction(
            "Source * Food", side("Reactants", Source=1, Food=1) + side("Products", X=100)
        ),
    )
    assert (model.variables, model.jumps.tolist()) == (("X", "Source"), [[100, 0]])
    assert (rates(model), model.population(model.start)[0]) == ([2.5], 10)


def test_functions_assignments_and_rules(load):
    model = load(
        FunctionDefinitions=setting("functionDefinition", "hill", "lambda(k, x, x / (k + x))")
        + setting("functionDefinition", "twice", "lambda(x, 2 * hill(1, x))"),
        Species=species("X", "", amounts=False) + species("total", "") + species("Y"),
        Parameters=parameters(k=3, first=0, share=0),
        InitialAssignments=setting("initialAssignment", "X", "k + 1")
        + setting("initialAssignment", "first", "X + total"),
        Rules=setting("assignmentRule", "share", "twice(X)")
        + setting("assignmentRule", "total", "Y + 2 * Y"),
        Reactions=reaction("share * first", side("Reactants", Y=2)),
        values={"k": 2},
    )
    assert (model.variables, model.start.tolist()) == (("X", "total", "Y"), [6, 30, 10])
    assert (model.jumps.tolist(), rates(model)) == ([[0, -6, -2]], [1.5 * 33])
    assert qsmc.model(model, start={"Y": 1}).start.tolist() == [6, 3, 1]
    with pytest.raises(qsmc.InputError, match="not a state"):
        qsmc.model(model, start={"total": 1})


@pytest.mark.parametrize(
    ("law", "expected"),
    [
        ("X / 4 / 2", 1.25),
        ("X - (k - 1) - -2", 10),
        ("(-2)^2 * X^k", 4000),
        ("root(3, 8) + sqrt(X - 1) + log(2, 8) + log10(X) + ln(exponentiale)", 10),
        ("piecewise(1, X < 5, 2, X < 20 && !(k == 2), 3)", 2),
        ("piecewise(1, xor(true, X > 1), 2, implies(false, false))", 2),
        ("min(X, k, 7) + max(X, k) + factorial(k) + ceil(X / k) + abs(-X)", 33),
        ("quotient(-X, k) + rem(-X, k) + 10", 6),
        ("sec(X) * cos(X) + arctan(1)", 1 + math.pi / 4),
        ("1e-2 * X * cell", 0.2),
        (" + ".join(["X"] * 300), 3000),
    ],
    ids=range(11),
)
def test_mathml(load, law, expected):
    assert rates(load(Reactions=reaction(law), values={"one_way": "r"})) == pytest.approx(
        [expected]
    )


@pytest.mark.parametrize(
    "name", [base + h for base in ("sin", "cos", "tan", "sec", "csc", "cot") for h in ("", "h")]
)
def test_every_inverse_function_undoes_its_function(load, name):
    law = f"arc{name}({name}(X / 16))"
    assert rates(load(Reactions=reaction(law))) == pytest.approx([10 / 16], rel=1e-12)


@pytest.mark.parametrize(
    ("law", "expected"),
    [
        ("floor(log(5, 125))", 3),
        ("ceil(log(5, 125))", 3),
        ("floor(log(5, X * 12.5) - 2)", 1),
        ("floor(log(5, X * 12.4))", 2),
        ("floor(root(3, X * 100))", 10),
        ("floor(root(k, X * 100 - 1))", 9),
        ("floor(computed)", 3),
        ("piecewise(1, log(5, X * 12.5) >= 3, 2)", 1),
        ("factorial(log(5, 125)) + rem(log(5, 125), 3)", 6),
    ],
)
def test_rounding_error_decides_no_step(load, law, expected):
    model = load(
        Parameters=parameters(k=3, computed=0),
        InitialAssignments=setting("initialAssignment", "computed", "log(5, 125)"),
        Reactions=reaction(law),
    )
    assert rates(model) == [expected]


def test_fingerprints_are_those_of_release_0_1_0(load):
    law = "floor(log(2, X)) * root(3, X) * computed + piecewise(1, X^3 > k, 0)"
    model = load(
        Species=species("X") + species("Source", boundary=True) + species("Y"),
        Parameters=parameters(k=3, computed=0),
        InitialAssignments=setting("initialAssignment", "computed", "root(3, 1000)"),
        Reactions=reaction(law) + reaction("k * X * (X - 1)", side("Products", Y=1), "s"),
    )
    assert model.fingerprint[:16] == "d93f971f979fe727"


def test_a_tiny_amount_is_not_taken_for_none(load):
    food = species("Food", 'initialAmount="1e-12"', boundary=True)
    model = load(Species=species("X") + food, Reactions=reaction("1e12 * Food"))
    assert rates(model) == [1]
    with pytest.raises(
        qsmc.InputError, match=r"declares no unit.*units=convert if .* 1e-18 is in mole"
    ):
        load(Species=species("X", 'initialAmount="1e-18"'))


def test_a_thousand_species_with_long_names(load):
    names = [f"species_number_{index}" for index in range(1000)]
    model = load(
        Species="".join(map(species, names)),
        Reactions=reaction(names[0], side("Reactants", **{names[0]: 1})),
    )
    assert model.population(model.start).tolist() == [10_000]


def test_the_user_names_population_and_absorbing(load):
    values = {"population": "X", "absorbing": "X < 3"}
    result = qsmc.solve(load(Species=species("X") + species("Y"), values=values))
    assert result.observables["mean"].value == pytest.approx(3)
    assert result.observables["lifetime"].value == pytest.approx(1 / 9)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "iso-8859-1"])
def test_encodings(load, encoding):
    text = f'<?xml version="1.0" encoding="{encoding[:10]}"?>\r\n<!-- é -->' + document()
    assert load(text, encoding).fingerprint == load().fingerprint


@pytest.mark.parametrize(
    ("lists", "message"),
    [
        ({"Reactions": reaction("delay(X, 1)")}, "delays"),
        ({"Reactions": reaction("rateOf(X)")}, "rateOf"),
        ({"Reactions": reaction("X / k").replace("divide", "sin")}, "MathML sin of 2 operands"),
        ({"Reactions": reaction("f(X)")}, "no function f"),
        ({"Reactions": reaction().replace("> k <", "> k + 1 <")}, "not an id of the model"),
        ({"Reactions": reaction("r")}, "nested"),
        ({"Reactions": reaction("k * X - X", reversible="true")}, r"net rate .*\(r\); split"),
        ({"Reactions": reaction(sides=side("Products", X=0.5))}, "stoichiometry 0.5"),
        ({"Reactions": '<reaction id="r" reversible="false"/>'}, "without a kinetic law"),
        ({"Rules": setting("rateRule", "k", "1")}, r"rate rules are not supported \(k\)"),
        ({"Rules": f"<algebraicRule>{mathml('k')}</algebraicRule>"}, "algebraic rules"),
        ({"Constraints": f"<constraint>{mathml('X < 5')}</constraint>"}, "constraints"),
        ({"Species": species("X", 'initialAmount="1" conversionFactor="k"')}, "conversion"),
        ({"Species": species("X", 'initialAmount="2.5"')}, "whole number"),
        ({"Species": species("X", "")}, "no initial amount"),
        ({"Parameters": '<parameter id="k" constant="true"/>'}, "needs a value for k"),
    ],
)
def test_what_is_not_supported_is_named(load, lists, message):
    with pytest.raises(qsmc.InputError, match=message):
        load(**lists)


def with_package(name, required, inside="", prefix=None):
    prefix = prefix or name
    declared = f'xmlns:{prefix}="http://www.sbml.org/sbml/level3/version1/{name}/version1"'
    flag = f' {prefix}:required="{required}"' if required else ""
    text = document().replace(" level=", f" {declared}{flag} level=")
    return text.replace("</model>", f"{inside}</model>")


LAYOUT = 'xmlns="http://www.sbml.org/sbml/level3/version1/layout/version1"'


@pytest.mark.parametrize(
    "text",
    [
        with_package(
            "layout",
            "false",
            '<layout:listOfLayouts><layout:oops id="1 2"/></layout:listOfLayouts>',
        ),
        with_package("layout", "true"),
        document().replace(
            " level=", ' xmlns:old="http://projects.eml.org/bcb/sbml/level2" level='
        ),
        with_package("render", None, '<r:style r:colour="?"/>', prefix="r"),
        with_package(
            "groups", "false", "<groups:listOfGroups><groups:group/></groups:listOfGroups>"
        ),
        with_package("fbc", "false").replace("<species ", '<species fbc:charge="much" '),
        with_package("future", "false", "<future:thing/>"),
        document().replace(
            "</model>", f"<listOfLayouts {LAYOUT}><layout/></listOfLayouts></model>"
        ),
        document().replace("</model>", "<notes>plain <b>text</b></notes><notes/></model>"),
        document().replace("</model>", "<annotation><a/><a/><no:prefix/></annotation></model>"),
        document().replace("<species ", '<species metaid="1 2" sboTerm="x" substanceUnits="1/s" '),
        document(UnitDefinitions='<unitDefinition id="u"><unit kind="Celsius"/></unitDefinition>'),
        document().replace('id="r"', 'id="r" name="a &lt; b &amp; &quot;c&quot;"'),
    ],
    ids=range(13),
)
def test_errors_without_dynamics_do_not_stop_a_model(load, text):
    assert load(text).fingerprint == load().fingerprint


def test_an_error_after_ignored_markup_keeps_its_line(load):
    text = document().replace("<listOfSpecies>", "<notes>\n\n</notes>\n<listOfSpecies>")
    with pytest.raises(qsmc.InputError, match="not valid SBML at line 4"):
        load(text.replace(' compartment="cell"', ""))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("<html/>", "not <sbml>"),
        (document()[:-20], "not valid XML"),
        (document().replace(' compartment="cell"', ""), "not valid SBML"),
        ("<!DOCTYPE sbml []>" + document(), "DOCTYPE"),
        ("<sbml>" + "<apply>" * 10**5, "200 deep"),
        (with_package("comp", "true"), "package comp"),
        (with_package("comp", "false", "<c:listOfSubmodels/>", prefix="c"), "package comp"),
        (with_package("qual", None, "<qual:listOfTransitions/>"), "package qual"),
        (with_package("future", "true"), "package future"),
        (with_package("future", None, "<future:thing/>"), "package future"),
    ],
    ids=range(10),
)
def test_bad_documents(load, text, message):
    with pytest.raises(qsmc.InputError, match=message):
        load(text)

import math

import pytest

import qsmc

libsbml = pytest.importorskip("libsbml")


def mathml(formula):
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).partition("?>")[2]


def species(name, start='initialAmount="10"', amounts=True, boundary=False, constant=False):
    flags = (
        f'hasOnlySubstanceUnits="{amounts}" boundaryCondition="{boundary}" constant="{constant}"'
    )
    flags = flags.replace("True", "true").replace("False", "false")
    return f'<species id="{name}" compartment="cell" {start} {flags}/>'


def side(kind, **counts):
    references = "".join(
        f'<speciesReference species="{name}" stoichiometry="{count}" constant="true"/>'
        for name, count in counts.items()
    )
    return f"<listOf{kind}>{references}</listOf{kind}>"


def reaction(law="k * X", sides=None, name="r", local=None, reversible="false"):
    own = f'<listOfLocalParameters><localParameter id="k" value="{local}"/></listOfLocalParameters>'
    return (
        f'<reaction id="{name}" reversible="{reversible}">{sides or side("Reactants", X=1)}'
        f"<kineticLaw>{mathml(law)}{own if local else ''}</kineticLaw></reaction>"
    )


def setting(tag, name, formula):
    key = {"initialAssignment": "symbol", "functionDefinition": "id"}.get(tag, "variable")
    return f'<{tag} {key}="{name}">{mathml(formula)}</{tag}>'


def parameters(**values):
    return "".join(f'<parameter id="{k}" value="{v}" constant="false"/>' for k, v in values.items())


def document(**lists):
    lists = {
        "Compartments": '<compartment id="cell" size="2" spatialDimensions="3" constant="true"/>',
        "Species": species("X"),
        "Parameters": parameters(k=3),
        "Reactions": reaction(),
        **lists,
    }
    body = "".join(f"<listOf{kind}>{items}</listOf{kind}>" for kind, items in lists.items())
    return (
        '<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">'
        f'<model id="test">{body}</model></sbml>'
    )


@pytest.fixture
def load(tmp_path):
    def load(text=None, encoding="utf-8", values=(), **lists):
        (tmp_path / "model.xml").write_bytes((text or document(**lists)).encode(encoding))
        return qsmc.model(tmp_path / "model.xml", **dict(values))

    return load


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
    assert rates(load(Reactions=reaction(law))) == pytest.approx([expected])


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
        ({"Reactions": reaction("k * time")}, "depend on time"),
        ({"Reactions": reaction("delay(X, 1)")}, "delays"),
        ({"Reactions": reaction("rateOf(X)")}, "rateOf"),
        ({"Reactions": reaction("arcsech(X)")}, "MathML arcsech"),
        ({"Reactions": reaction("f(X)")}, "no function f"),
        ({"Reactions": reaction().replace("> k <", "> k + 1 <")}, "not an id of the model"),
        ({"Reactions": reaction("r")}, "nested"),
        ({"Reactions": reaction("X - k", reversible="true")}, r"net rate .*\(r\); split"),
        ({"Reactions": reaction(sides=side("Products", X=0.5))}, "stoichiometry 0.5"),
        ({"Reactions": '<reaction id="r" reversible="false"/>'}, "without a kinetic law"),
        ({"Rules": setting("rateRule", "k", "1")}, r"rate rules are not supported \(k\)"),
        ({"Rules": setting("assignmentRule", "k", "time")}, "rule for k.*depend on time"),
        ({"Rules": f"<algebraicRule>{mathml('k')}</algebraicRule>"}, "algebraic rules"),
        ({"Constraints": f"<constraint>{mathml('X < 5')}</constraint>"}, "constraints"),
        ({"Events": '<event id="e" useValuesFromTriggerTime="true"/>'}, "events"),
        ({"Species": species("X", 'initialAmount="1" conversionFactor="k"')}, "conversion"),
        ({"Species": species("X", 'initialAmount="2.5"')}, "whole number"),
        ({"Species": species("X", "")}, "no initial amount"),
        ({"Parameters": '<parameter id="k" constant="true"/>'}, "needs a value for k"),
    ],
)
def test_what_is_not_supported_is_named(load, lists, message):
    with pytest.raises(qsmc.InputError, match=message):
        load(**lists)


COMP = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true"'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("<html/>", "not <sbml>"),
        (document()[:-20], "not valid XML"),
        (document().replace(' compartment="cell"', ""), "not valid SBML"),
        ("<!DOCTYPE sbml []>" + document(), "DOCTYPE"),
        ("<sbml>" + "<apply>" * 10**5, "200 deep"),
        (document().replace(" level=", f" {COMP} level="), "package comp"),
    ],
    ids=range(6),
)
def test_bad_documents(load, text, message):
    with pytest.raises(qsmc.InputError, match=message):
        load(text)

"""Small SBML documents, piece by piece."""

import pytest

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

"""Opens an SBML document, and refuses by name whatever a jump process cannot express."""

import re
from typing import Any
from xml.parsers import expat

from qsmc.errors import InputError

try:
    import libsbml
except ImportError:
    raise InputError("reading SBML needs python-libsbml: pip install 'qsmc[sbml]'") from None

MAX_XML_DEPTH = 200


def unsupported(feature: str, element: Any = None, advice: str = "") -> InputError:
    name = "" if element is None else element.getId() or element.getName()
    where = f" ({name})" if name else ""
    return InputError(f"SBML {feature} are not supported{where}{advice and '; '}{advice}")


def open_document(text: str) -> Any:
    """The libSBML document, which must outlive its model."""
    body = re.sub(r"\A\s*<\?xml[^>]*\?>", "", text)  # the text is decoded already
    _check_xml(body)
    document = libsbml.readSBMLFromString(f'<?xml version="1.0" encoding="UTF-8"?>{body}')
    for index in range(document.getNumErrors()):
        error = document.getError(index)
        if error.isError() or error.isFatal():
            reason = " ".join(error.getShortMessage().split())
            raise InputError(f"not valid SBML at line {error.getLine()}: {reason}")
    if document.getLevel() < 2:
        raise InputError("SBML level 1 is not supported; convert the file to level 2 or 3")
    if document.getModel() is None:
        raise InputError("the SBML file holds no model")
    _check_packages(document)
    _check_features(document.getModel())
    return document


def _check_xml(text: str) -> None:
    """libSBML recurses without a limit, so the file's shape is checked before it sees it."""
    depth = 0

    def enter(name: str, _: Any) -> None:
        nonlocal depth
        if depth == 0 and name.rpartition(":")[2] != "sbml":
            raise InputError(f"this is XML, but it begins with <{name[:40]}> and not <sbml>")
        depth += 1
        if depth > MAX_XML_DEPTH:
            raise InputError(f"the XML may be nested {MAX_XML_DEPTH} deep at most")

    def leave(_: str) -> None:
        nonlocal depth
        depth -= 1

    def declare(*_: Any) -> None:
        raise InputError("an SBML file may not have a DOCTYPE")

    parser = expat.ParserCreate()
    parser.StartElementHandler, parser.EndElementHandler = enter, leave
    parser.StartDoctypeDeclHandler = declare
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise InputError(f"not valid XML: {error}") from None


def _check_packages(document: Any) -> None:
    if document.getLevel() < 3:
        return
    for index in range(document.getNumPlugins()):
        name = document.getPlugin(index).getPackageName()
        if name != "l3v2extendedmath" and document.getPackageRequired(name):
            raise InputError(f"the SBML package {name} is not supported")


def _check_features(model: Any) -> None:
    for event in model.getListOfEvents():
        raise unsupported("events", event)
    for constraint in model.getListOfConstraints():
        raise unsupported("constraints", constraint)
    for rule in model.getListOfRules():
        if not rule.isAssignment():
            raise unsupported("rate rules" if rule.isRate() else "algebraic rules", rule)
    for element in (model, *model.getListOfSpecies()):
        if element.isSetConversionFactor():
            raise unsupported("conversion factors", element)
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            raise unsupported("fast reactions", reaction)
        if not reaction.isSetKineticLaw() or not reaction.getKineticLaw().isSetMath():
            raise unsupported("reactions without a kinetic law", reaction)

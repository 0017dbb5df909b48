"""From an SBML model to the tables of a model file, with its species as amounts."""

import math
import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import Any
from xml.parsers import expat
from xml.sax.saxutils import escape, quoteattr

from qsmc.errors import InputError, quoted
from qsmc.models.binding import is_whole
from qsmc.models.expressions import MAX_DEPTH, MAX_LENGTH, MAX_OPERATIONS, Scope, parse, too_deep
from qsmc.models.fields import one_line, within
from qsmc.models.operations import TIME, Tree
from qsmc.models.outline import read_number
from qsmc.numeric import nearest_whole

try:
    import libsbml
except ImportError:
    raise InputError(
        "reading SBML needs the extra qsmc[sbml]: pip install python-libsbml"
    ) from None


Names = Callable[[str], str]
"""The expression that an SBML id, or `TIME`, stands for."""
Elements = list[tuple[str, dict[str, str]]]
"""The tag and the attributes of each, in order."""


def read_sbml(text: str) -> dict[str, Any]:
    """The tables that `read_definition` takes."""
    document, elements = _open_document(text)
    if any(tag == "event" and each.get("timeUnits", "time") != "time" for tag, each in elements):
        raise _unsupported("events with their own timeUnits")
    has_time = any("symbols/time" in each.get("definitionURL", "") for _, each in elements)
    tables = _Reader(document.getModel(), has_time).tables()
    tables["sbml"]["unit"] = _unit(elements, tables["population"])
    return tables


AVOGADRO = 6.02214076e23
_MOLECULES = {"item": 1.0, "dimensionless": 1.0, "mole": AVOGADRO, "avogadro": AVOGADRO}


def _unit(elements: Elements, changing: Collection[str]) -> dict[str, Any] | None:
    """The unit of the species that change and of the reactions' extents, unless that is one item.

    It is read past libSBML, which would refuse a file for an error in any other unit.
    """
    known = {kind: [{"kind": kind}] for kind in (*_MOLECULES, "gram", "kilogram")}
    usual, names, units = "substance", set[str](), list[dict[str, str]]()
    for tag, attributes in elements:
        if tag == "model":
            usual = attributes.get("substanceUnits", usual)
            names.add(attributes.get("extentUnits", usual))
        elif tag == "species" and attributes.get("id") in changing:
            names.add(attributes.get("substanceUnits", usual))
        elif tag == "unitDefinition":
            units = known[attributes.get("id", "")] = []
        elif tag == "unit":
            units.append(attributes)
    sizes = {}
    for units in filter(None, map(known.get, sorted(names))):
        size = molecules = 1.0
        for unit in units:
            scale, multiplier, exponent = (
                read_number(unit.get(key, default), f"a unit's {key}")
                for key, default in (("scale", 0), ("multiplier", 1), ("exponent", 1))
            )
            size *= multiplier * float(f"1e{scale:.0f}")
            molecules *= _MOLECULES.get(unit.get("kind", ""), 0) * (exponent == 1)
        kinds = " ".join(unit.get("kind", "") for unit in units)
        sizes[float(f"{size * molecules:.9g}")] = f"{size:g} {kinds}".removeprefix("1 ")
    if list(sizes) == [1]:
        return None
    molecules = 0 if len(sizes) > 1 else next(iter(sizes), AVOGADRO)
    name = " and ".join(sizes.values()) or "mole"
    return {"name": name, "molecules": molecules, "is_declared": bool(sizes)}


class _Reader:
    def __init__(self, model: Any, has_time: bool) -> None:
        self.model, self.has_time = model, has_time
        self.math = _Translator(model)
        self.rules = {rule.getVariable(): rule.getMath() for rule in model.getListOfRules()}
        self.initial = {
            assignment.getSymbol(): assignment.getMath()
            for assignment in model.getListOfInitialAssignments()
        }
        self.references = {
            reference.getId(): reference
            for reaction in model.getListOfReactions()
            for _, reference in _references(reaction)
            if reference.isSetId()
        }
        self.parameters: dict[str, Any] = {}
        # libSBML finds an id by a linear search, which is too slow for a large model.
        self.species = _by_id(model.getListOfSpecies())
        self.reactions = _by_id(model.getListOfReactions())
        self.compartments = _by_id(model.getListOfCompartments())
        self.global_parameters = _by_id(model.getListOfParameters())
        self.ids = {*self.species, *self.reactions, *self.compartments, *self.global_parameters}
        self.ids |= {*self.references, *_by_id(model.getListOfFunctionDefinitions())}

    def tables(self) -> dict[str, Any]:
        model = self.model
        for name in (*self.rules, *self.initial):
            if name not in self.ids:
                raise InputError(f"a rule or an initial assignment sets the unknown {name!r}")
        for element in (*model.getListOfParameters(), *model.getListOfCompartments()):
            self._add_parameter(element)
        events = [
            self._event(event, position)
            for position, event in enumerate(model.getListOfEvents(), 1)
            if _math_of(event.getTrigger()) is not None
        ]
        species, assigned = {}, {name for event in events for name in event["values"]}
        for entry in model.getListOfSpecies():
            if (name := entry.getId()) not in self.rules:
                with within(f"species {name}"):
                    amount = self._initial_amount(entry, partial(self._in_state, at_start=True))
                if _is_fixed(entry) and (name in assigned or not self._is_count(amount)):
                    self.parameters[name] = self._initial_amount(entry, self._at_start)
                else:
                    species[name] = amount
        derived = {}
        for name, node in self.rules.items():
            with within(f"the rule for {name}"):
                derived[name] = self.math.translate(node, self._in_state)
        changing = [name for name in species if not _is_fixed(self.species[name])]
        tables = {
            **({"name": model.getId()} if model.getId() else {}),
            "population": changing,
            "species": species,
            "derived": derived,
            "reactions": [self._reaction(reaction) for reaction in model.getListOfReactions()],
            "parameters": self.parameters,
            "sbml": {
                "reactions": [self._sides(reaction) for reaction in model.getListOfReactions()],
                "not_constants": [
                    *self.compartments,
                    *sorted(self.species.keys() - species.keys()),
                ],
                **({"events": events} if events else {}),
            },
        }
        order = [entry.getId() for entry in model.getListOfSpecies()]
        amounts = [name for name in order if name in derived and not self._volume(name)]
        return _count_totals(tables, amounts, order)

    def _add_parameter(self, element: Any) -> None:
        name, is_parameter = element.getId(), element.getElementName() == "parameter"
        if name in self.rules:
            return
        if name in self.initial:
            with within(f"the initial assignment to {name}"):
                self.parameters[name] = self.math.translate(self.initial[name], self._at_start)
        elif is_parameter:
            self.parameters[name] = element.getValue() if element.isSetValue() else {}
        elif element.isSetSize():
            self.parameters[name] = element.getSize()

    def _volume(self, species: str) -> str | None:
        """What a species' amount is divided by where its id stands for a concentration."""
        entry = self.species[species]
        compartment = self.compartments.get(entry.getCompartment())
        if compartment is None:
            raise InputError(f"species {species} is in no compartment that the model has")
        if entry.getHasOnlySubstanceUnits() or compartment.getSpatialDimensionsAsDouble() == 0:
            return None
        return str(compartment.getId())

    def _in_state(self, name: str, at_start: bool = False) -> str:
        """What an id stands for in a rate or a rule, or else in the start of a species."""
        names = partial(self._in_state, at_start=at_start)
        if name == TIME:
            return "0" if at_start else "time()"
        if name in self.rules:
            return (
                self.math.translate(self.rules[name], names) if at_start and self.has_time else name
            )
        if name in self.species:
            volume = self._volume(name)
            return f"({name} / {names(volume)})" if volume else name
        if (reaction := self.reactions.get(name)) is not None:
            return self._law(reaction, names)
        if name in self.references:
            return _literal(float(self._stoichiometry(self.references[name])))
        if name in self.compartments:
            self.parameters.setdefault(name, {})  # it has no size, so the user must give one
        elif name not in self.global_parameters:
            raise InputError(f"{quoted(name)} is not an id of the model")
        return name

    def _at_start(self, name: str) -> str:
        """What an id stands for in a parameter's initial assignment, which has no state to read."""
        if name in self.rules:
            return self.math.translate(self.rules[name], self._at_start)
        if (entry := self.species.get(name)) is None:
            return self._in_state(name, at_start=True)
        amount, volume = self._initial_amount(entry, self._at_start), self._volume(name)
        return f"({amount} / {self._at_start(volume)})" if volume else amount

    def _initial_amount(self, entry: Any, names: Any) -> str:
        name = entry.getId()
        if name in self.initial:
            value, volume = self.math.translate(self.initial[name], names), self._volume(name)
        elif entry.isSetInitialAmount():
            value, volume = _literal(entry.getInitialAmount()), None
        elif entry.isSetInitialConcentration():
            value, volume = _literal(entry.getInitialConcentration()), entry.getCompartment()
        else:
            raise InputError("it has no initial amount or concentration")
        return f"({value} * {names(volume)})" if volume else value

    def _is_count(self, amount: str) -> bool:
        tree = parse(amount)
        return isinstance(tree, float) and is_whole(tree, tree)

    def _law(self, reaction: Any, names: Names) -> str:
        law = reaction.getKineticLaw()
        level_3 = self.model.getLevel() == 3
        local = {}
        for entry in law.getListOfLocalParameters() if level_3 else law.getListOfParameters():
            name = f"{reaction.getId()}__{entry.getId()}"
            while name in self.ids:
                name += "_"
            local[entry.getId()] = name
            self.parameters[name] = entry.getValue() if entry.isSetValue() else {}
        return self.math.translate(law.getMath(), lambda name: local.get(name) or names(name))

    def _event(self, event: Any, position: int) -> dict[str, Any]:
        """What `with_events` takes."""
        label, trigger = f"event {event.getId() or event.getName() or position}", event.getTrigger()
        settable = self.global_parameters | self.compartments | self.species

        def text(element: Any, default: str = "") -> str:
            node = _math_of(element)
            return default if node is None else self.math.translate(node, self._in_state)

        with within(label := one_line(label, "the name of an event")):
            values = {
                x.getVariable(): text(x) for x in event.getListOfEventAssignments() if text(x)
            }
            for name in values:
                if name not in settable or name in self.rules or settable[name].getConstant():
                    raise InputError(f"it sets {name}, which is not free to change")
            volumes = {name: self._volume(name) for name in values if name in self.species}
            return {
                "label": label,
                "trigger": text(trigger),
                "initially": trigger.getInitialValue(),
                "persistent": trigger.getPersistent(),
                "delay": text(event.getDelay(), "0"),
                "priority": text(event.getPriority(), _literal(math.nan)),
                "reads_early": event.getUseValuesFromTriggerTime(),
                "values": values,
                "scales": {name: self._in_state(x) for name, x in volumes.items() if x},
            }

    def _reaction(self, reaction: Any) -> dict[str, Any]:
        jump = Counter[str]()
        with within(f"reaction {reaction.getId()}"):
            rate = self._law(reaction, self._in_state)
            for sign, reference in _references(reaction):
                name = reference.getSpecies()
                if (entry := self.species.get(name)) is None:
                    raise InputError(f"it names the unknown species {name!r}")
                if not _is_fixed(entry):
                    jump[name] += sign * self._stoichiometry(reference)
            if clash := self.rules.keys() & jump.keys():
                raise InputError(f"it changes {min(clash)}, which a rule sets")
        return {"name": reaction.getId(), "jump": dict(jump), "rate": rate}

    def _sides(self, reaction: Any) -> dict[str, Any]:
        """The fields of `SbmlReaction`."""
        gain = Counter[str]()
        for sign, reference in _references(reaction):
            is_fixed = _is_fixed(self.species[name := reference.getSpecies()])
            gain[name] += sign if is_fixed else sign * self._stoichiometry(reference)
        return {
            "id": reaction.getId(),
            "reversible": reaction.getReversible(),
            "reactants": list(-gain),
            "products": list(+gain),
        }

    def _stoichiometry(self, reference: Any) -> int:
        def refuse(_: str) -> str:
            raise _unsupported("stoichiometries that are not plain numbers")

        node = self.rules.get(reference.getId(), self.initial.get(reference.getId()))
        if reference.isSetStoichiometryMath():
            node = reference.getStoichiometryMath().getMath()
        if node is None and self.model.getLevel() == 3 and not reference.isSetStoichiometry():
            raise InputError(
                f"the stoichiometry of {reference.getSpecies()} is missing, and SBML level 3 has"
                ' no default; add stoichiometry="1", or what is meant, to its speciesReference'
            )
        given = reference.getStoichiometry() if node is None else self.math.translate(node, refuse)
        value = read_number(given, f"the stoichiometry of {reference.getSpecies()}")
        if (count := nearest_whole(value)) is None:
            raise InputError(f"the stoichiometry {value} is not a whole number")
        return count


def _is_fixed(species: Any) -> bool:
    return bool(species.getBoundaryCondition() or species.getConstant())


def _math_of(element: Any) -> Any:
    """Level 3 lets a part of an event, or its mathematics, be left out."""
    return None if element is None else element.getMath()


def _by_id(elements: Any) -> dict[str, Any]:
    return {element.getId(): element for element in elements}


def _references(reaction: Any) -> list[tuple[int, Any]]:
    """Each reactant after -1, and each product after 1."""
    sides = {-1: reaction.getListOfReactants(), 1: reaction.getListOfProducts()}
    return [(sign, reference) for sign, side in sides.items() for reference in side]


def _count_totals(
    tables: dict[str, Any], candidates: Sequence[str], order: Sequence[str]
) -> dict[str, Any]:
    """The tables, in which a candidate that a rule sets to a sum such as 2 X is a count too.

    Each such one moves from `derived` to `species`, which are put in `order`.
    """
    scope = Scope(tables["species"], tables["parameters"], tables["derived"])
    species, derived, ties = dict(tables["species"]), dict(tables["derived"]), []
    totals = {}
    for name in candidates:
        weights = _weights(scope.read(name, timed=True), scope.species)
        if weights is None:
            continue
        species[name] = derived.pop(name)
        totals[name] = weights
        ties.append(f"{name} == {species[name]}")
        for reaction in tables["reactions"]:
            jump = reaction["jump"]
            jump[name] = sum(weight * jump.get(part, 0) for part, weight in weights.items())
    return {
        **tables,
        **({"allowed": " and ".join(ties)} if ties else {}),
        "species": {name: species[name] for name in order if name in species},
        "derived": derived,
        "sbml": {**tables["sbml"], "totals": totals},
    }


def _weights(tree: Tree, species: Collection[str]) -> Counter[str] | None:
    """How many of each species the tree adds up, or None if it is no such sum."""
    match tree:
        case str(name) if name in species:
            return Counter({name: 1})
        case ("*", float(factor), part) | ("*", part, float(factor)) if factor.is_integer():
            weights = _weights(part, species)
            return weights and Counter({name: int(factor) * n for name, n in weights.items()})
        case ("+", *parts):
            found = [weights for part in parts if (weights := _weights(part, species))]
            return sum(found, Counter[str]()) if len(found) == len(parts) else None
    return None


# Opening a document, and refusing by name whatever a jump process cannot express.


def _unsupported(feature: str, element: Any = None) -> InputError:
    name = "" if element is None else element.getId() or element.getName()
    where = f" ({name})" if name else ""
    return InputError(f"SBML {feature} are not supported{where}")


def _open_document(text: str) -> tuple[Any, Elements]:
    """The libSBML document, which must outlive its model, and the elements of the whole file."""
    # The text is decoded already, so the encoding that it declares no longer holds.
    body = (markup := _Filter()).run(re.sub(r"\A\s*<\?xml[^>]*\?>", "", text))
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
    _check_features(document.getModel())
    return document, markup.elements


def _check_features(model: Any) -> None:
    for constraint in model.getListOfConstraints():
        raise _unsupported("constraints", constraint)
    for rule in model.getListOfRules():
        if not rule.isAssignment():
            raise _unsupported("rate rules" if rule.isRate() else "algebraic rules", rule)
    for element in (model, *model.getListOfSpecies()):
        if element.isSetConversionFactor():
            raise _unsupported("conversion factors", element)
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            raise _unsupported("fast reactions", reaction)
        if not reaction.isSetKineticLaw() or not reaction.getKineticLaw().isSetMath():
            raise _unsupported("reactions without a kinetic law", reaction)


# Reducing a file to what can bear on the dynamics, so that no error in the rest stops it.


MAX_XML_DEPTH = 200

_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+")
_WITHOUT_DYNAMICS = ("layout", "render", "groups", "annot", "req")
_WITH_DYNAMICS = ("comp", "multi", "qual", "spatial", "distrib", "arrays", "dyn")
_IGNORED_ELEMENTS = ("notes", "annotation", "annotation-xml", "listOfUnitDefinitions")
_IGNORED_ATTRIBUTES = re.compile(r"metaid|sboTerm|(.*:)?units|\w+Units(?<!OnlySubstanceUnits)")


class _Filter:
    """Gives the XML without notes, annotations, units and packages, each element on its own line.

    Refuses packages that carry dynamics, and nesting too deep for libSBML, which has no limit.
    """

    def __init__(self) -> None:
        self.elements: Elements = []
        self._parser = expat.ParserCreate()
        self._output: list[str] = []
        self._line = 1
        self._scopes: list[dict[str, str | None]] = [{}]
        """For each open element that is kept, the package that each prefix stands for."""
        self._skipped = 0
        """How many elements that are left out are open."""
        self._optional: set[str] = set()

    def run(self, text: str) -> str:
        parser = self._parser
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = self._text, _refuse_doctype
        try:
            parser.Parse(text, True)
        except expat.ExpatError as error:
            raise InputError(f"not valid XML: {error}") from None
        return "".join(self._output)

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        prefix, _, name = tag.rpartition(":")
        if not self._skipped or name.startswith("unit"):
            self.elements.append((name, attributes))
        if self._skipped:
            self._skipped += 1
            return
        if len(self._scopes) == 1 and name != "sbml":
            raise InputError(f"this is XML, but it begins with <{tag[:40]}> and not <sbml>")
        if len(self._scopes) > MAX_XML_DEPTH:
            raise InputError(f"the XML may be nested {MAX_XML_DEPTH} deep at most")
        packages = self._scopes[-1] | {
            key[6:]: _package(uri) for key, uri in attributes.items() if key.startswith("xmlns")
        }
        if name in _IGNORED_ELEMENTS or self._is_ignored(packages.get(prefix)):
            self._skipped = 1
            return
        self._scopes.append(packages)
        kept = "".join(
            f" {key}={quoteattr(value)}"
            for key, value in attributes.items()
            if self._keeps(key, value)
        )
        breaks = max(self._parser.CurrentLineNumber - self._line, 0)
        self._write(f"<{tag}{kept}" + "\n" * breaks + ">")

    def _keeps(self, key: str, value: str) -> bool:
        if key.startswith("xmlns"):
            return _package(value) is None
        prefix, _, name = key.rpartition(":")
        package = self._scopes[-1].get(prefix) if prefix else None
        if package and name == "required":
            if value.strip() in ("false", "0"):
                self._optional.add(package)
            elif package not in _WITHOUT_DYNAMICS:
                raise _unsupported_package(package)
            return False
        return not (self._is_ignored(package) or _IGNORED_ATTRIBUTES.fullmatch(key))

    def _is_ignored(self, package: str | None) -> bool:
        """Whether markup belongs to a package, which must then be one that can be ignored."""
        if package in _WITH_DYNAMICS or package not in (None, *_WITHOUT_DYNAMICS, *self._optional):
            raise _unsupported_package(str(package))
        return package is not None

    def _end(self, tag: str) -> None:
        if self._skipped:
            self._skipped -= 1
        else:
            self._scopes.pop()
            self._write(f"</{tag}>")

    def _text(self, text: str) -> None:
        if not self._skipped:
            self._write(escape(text))

    def _write(self, text: str) -> None:
        self._output.append(text)
        self._line += text.count("\n")


def _package(uri: str) -> str | None:
    """The package that a namespace belongs to. The mathematics of version 2 counts as core."""
    if uri.startswith("http://projects.eml.org/bcb/sbml/"):  # layout and render, in level 2
        return "layout"
    match = _PACKAGE.fullmatch(uri)
    return match[1] if match and match[1] != "l3v2extendedmath" else None


def _unsupported_package(package: str) -> InputError:
    return InputError(f"the SBML package {package} is not supported")


def _refuse_doctype(*_: object) -> None:
    raise InputError("an SBML file may not have a DOCTYPE")


# From MathML to the expressions of a model file.


def _by_type(prefix: str, forms: Mapping[str, Any]) -> dict[int, Any]:
    return {getattr(libsbml, f"AST_{prefix}{name}"): form for name, form in forms.items()}


_REFUSED = _by_type("FUNCTION_", {"DELAY": "delays", "RATE_OF": "rateOf expressions"})
_CHAINS = _by_type("", {"PLUS": ("+", "0"), "TIMES": ("*", "1")})
_CHAINS |= _by_type("LOGICAL_", {"AND": ("&&", "1"), "OR": ("||", "0")})
_RELATIONS = _by_type(
    "RELATIONAL_", {"EQ": "==", "NEQ": "!=", "LT": "<", "LEQ": "<=", "GT": ">", "GEQ": ">="}
)
_VARIADIC = _by_type("FUNCTION_", {"MIN": "min", "MAX": "max"})
_SAME = ("abs", "exp", "ln", "floor", "factorial", "sin", "cos", "tan", "sinh", "cosh", "tanh")
_FORMS = {
    0: _by_type("CONSTANT_", {"E": repr(math.e), "PI": repr(math.pi), "TRUE": "1", "FALSE": "0"}),
    1: _by_type("", {"MINUS": "(-{0})", "LOGICAL_NOT": "(!{0})"})
    | _by_type("FUNCTION_", {name.upper(): name + "({0})" for name in _SAME})
    | _by_type(
        "FUNCTION_",
        {
            "CEILING": "ceil({0})",
            "ROOT": "sqrt({0})",
            "LOG": "log10({0})",
            "ARCSIN": "asin({0})",
            "ARCCOS": "acos({0})",
            "ARCTAN": "atan({0})",
            "ARCSINH": "asinh({0})",
            "ARCCOSH": "acosh({0})",
            "ARCTANH": "atanh({0})",
            "ARCSEC": "acos(1 / {0})",
            "ARCCSC": "asin(1 / {0})",
            "ARCCOT": "atan(1 / {0})",
            "ARCSECH": "acosh(1 / {0})",
            "ARCCSCH": "asinh(1 / {0})",
            "ARCCOTH": "atanh(1 / {0})",
            "SEC": "(1 / cos({0}))",
            "CSC": "(1 / sin({0}))",
            "COT": "(1 / tan({0}))",
            "SECH": "(1 / cosh({0}))",
            "CSCH": "(1 / sinh({0}))",
            "COTH": "(1 / tanh({0}))",
        },
    ),
    2: _by_type(
        "",
        {
            "MINUS": "({0} - {1})",
            "DIVIDE": "({0} / {1})",
            "POWER": "({0} ^ {1})",
            "FUNCTION_POWER": "({0} ^ {1})",
            "FUNCTION_ROOT": "({1} ^ (1 / {0}))",
            "FUNCTION_LOG": "(log10({1}) / log10({0}))",
            "FUNCTION_QUOTIENT": "if({0} / {1} < 0, ceil({0} / {1}), floor({0} / {1}))",
            "FUNCTION_REM": "if({0} < 0, -(-{0} % abs({1})), {0} % abs({1}))",
            "LOGICAL_IMPLIES": "(!{0} || {1})",
        },
    ),
}
"""By the number of operands. Every form is one term, so it needs no brackets as an operand."""


def _literal(value: float) -> str:
    if not math.isfinite(value):
        return f"({(value > 0) - (value < 0)} / 0)"
    return f"({value!r})" if math.copysign(1, value) < 0 else repr(value).removesuffix(".0")


class _Translator:
    """Writes out one model's mathematics, with its function definitions expanded."""

    def __init__(self, model: Any) -> None:
        self._model = model
        self._depth = self._operations = 0

    def translate(self, node: Any, names: Names) -> str:
        if node is None:
            raise InputError("an SBML element lacks its <math>")
        self._operations += 1
        if self._operations > MAX_OPERATIONS:
            raise InputError(f"a model may have {MAX_OPERATIONS} operations in all")
        if self._depth > MAX_DEPTH:
            raise too_deep()
        self._depth += 1
        text = self._write(node, names)
        self._depth -= 1
        if len(text) > MAX_LENGTH:
            raise InputError(f"an expression may have {MAX_LENGTH} characters when written out")
        return text

    def _write(self, node: Any, names: Names) -> str:
        kind = node.getType()
        if kind in _REFUSED:
            raise _unsupported(_REFUSED[kind])
        if kind == libsbml.AST_NAME:
            return names(node.getName())
        if kind == libsbml.AST_NAME_TIME:
            return names(TIME)
        if node.isNumber() or kind == libsbml.AST_NAME_AVOGADRO:
            return _literal(float(node.getValue()))
        operands = [self.translate(child, names) for child in _operands(node)]
        if kind in _CHAINS:
            sign, empty = _CHAINS[kind]
            return f"({f' {sign} '.join(operands)})" if operands else empty
        if kind in _RELATIONS and len(operands) > 1:
            return f"({' && '.join(f'{a} {_RELATIONS[kind]} {b}' for a, b in pairwise(operands))})"
        if kind in _VARIADIC:
            return f"{_VARIADIC[kind]}({', '.join(operands)})"
        if kind == libsbml.AST_LOGICAL_XOR:
            return f"(({' + '.join(f'({x} != 0)' for x in operands) or 0}) % 2 == 1)"
        if kind == libsbml.AST_FUNCTION_PIECEWISE:
            text = operands.pop() if len(operands) % 2 else _literal(math.nan)
            while operands:
                text = f"if({operands.pop()}, {operands.pop()}, {text})"
            return text
        if kind == libsbml.AST_FUNCTION:
            return self._expand_function(node.getName(), operands, names)
        if kind not in _FORMS.get(len(operands), {}):
            name = node.getName() or node.getOperatorName()
            raise InputError(f"MathML {name} of {len(operands)} operands is not supported")
        return _FORMS[len(operands)][kind].format(*operands)

    def _expand_function(self, name: str, operands: list[str], names: Names) -> str:
        function = self._model.getFunctionDefinition(name)
        if function is None or function.getNumArguments() != len(operands):
            raise InputError(f"no function {name} of {len(operands)} arguments is defined")
        arguments = {function.getArgument(i).getName(): x for i, x in enumerate(operands)}

        def argument(used: str) -> str:
            if used == TIME:
                return names(TIME)
            if used not in arguments:
                raise InputError(f"function {name} uses {used}, which is not an argument of it")
            return arguments[used]

        return self.translate(function.getBody(), argument)


def _operands(node: Any) -> list[Any]:
    """libSBML nests a long sum or product to the left; this undoes that."""
    operands = [node.getChild(index) for index in range(node.getNumChildren())]
    while node.getType() in _CHAINS and operands and operands[0].getType() == node.getType():
        first = operands[0]
        operands[:1] = [first.getChild(index) for index in range(first.getNumChildren())]
    return operands

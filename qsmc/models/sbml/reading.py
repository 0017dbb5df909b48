"""From an SBML model to the tables of a model file. Amounts of species are the counts."""

from collections import Counter
from typing import Any

from qsmc.errors import InputError, quoted
from qsmc.models.expressions import parse
from qsmc.models.fields import within
from qsmc.models.operations import names_in, nodes
from qsmc.models.parameters import read_number
from qsmc.models.sbml.mathml import Translator, literal
from qsmc.models.sbml.support import open_document, unsupported
from qsmc.models.sbml.totals import count_totals
from qsmc.numeric import nearest_whole


def read_sbml(text: str) -> dict[str, Any]:
    """The tables that `read_definition` takes."""
    document = open_document(text)
    return _Reader(document.getModel()).tables()


class _Reader:
    def __init__(self, model: Any) -> None:
        self.model = model
        self.math = Translator(model)
        self.rules = {rule.getVariable(): rule.getMath() for rule in model.getListOfRules()}
        self.initial = {
            assignment.getSymbol(): assignment.getMath()
            for assignment in model.getListOfInitialAssignments()
        }
        self.references = {
            reference.getId(): reference
            for reaction in model.getListOfReactions()
            for reference in (*reaction.getListOfReactants(), *reaction.getListOfProducts())
            if reference.isSetId()
        }
        self.parameters: dict[str, Any] = {}

    def tables(self) -> dict[str, Any]:
        model = self.model
        for name in (*self.rules, *self.initial):
            if model.getElementBySId(name) is None:
                raise InputError(f"a rule or an initial assignment sets the unknown {name!r}")
        for element in (*model.getListOfParameters(), *model.getListOfCompartments()):
            self._add_parameter(element)
        species = {}
        for entry in model.getListOfSpecies():
            if (name := entry.getId()) not in self.rules:
                with within(f"species {name}"):
                    amount = self._initial_amount(entry, self._now)
                if _is_fixed(entry) and not self._is_count(amount):
                    self.parameters[name] = self._initial_amount(entry, self._at_start)
                else:
                    species[name] = amount
        derived = {}
        for name, node in self.rules.items():
            with within(f"the rule for {name}"):
                derived[name] = self.math.text(node, self._now)
        changing = [name for name in species if not _is_fixed(model.getSpecies(name))]
        tables = {
            **({"name": model.getId()} if model.getId() else {}),
            "population": " + ".join(changing) or "0",
            "species": species,
            "derived": derived,
            "reactions": [self._reaction(reaction) for reaction in model.getListOfReactions()],
            "parameters": self.parameters,
        }
        order = [entry.getId() for entry in model.getListOfSpecies()]
        amounts = [name for name in order if name in derived and not self._volume(name)]
        return count_totals(tables, amounts, order)

    def _add_parameter(self, element: Any) -> None:
        name, is_parameter = element.getId(), element.getElementName() == "parameter"
        if name in self.rules:
            return
        if name in self.initial:
            with within(f"the initial assignment to {name}"):
                self.parameters[name] = self.math.text(self.initial[name], self._at_start)
        elif is_parameter:
            self.parameters[name] = element.getValue() if element.isSetValue() else {}
        elif element.isSetSize():
            self.parameters[name] = element.getSize()

    def _volume(self, species: str) -> str | None:
        """What a species' amount is divided by where its id stands for a concentration."""
        entry = self.model.getSpecies(species)
        compartment = self.model.getCompartment(entry.getCompartment())
        if compartment is None:
            raise InputError(f"species {species} is in no compartment that the model has")
        if entry.getHasOnlySubstanceUnits() or compartment.getSpatialDimensionsAsDouble() == 0:
            return None
        return str(compartment.getId())

    def _now(self, name: str) -> str:
        """What an id stands for in a rate or a rule."""
        if name in self.rules:
            return name
        if self.model.getSpecies(name) is not None:
            volume = self._volume(name)
            return f"({name} / {self._now(volume)})" if volume else name
        if (reaction := self.model.getReaction(name)) is not None:
            return self._law(reaction)
        if name in self.references:
            return literal(float(self._stoichiometry(self.references[name])))
        if self.model.getCompartment(name) is not None:
            self.parameters.setdefault(name, {})  # it has no size, so the user must give one
        elif self.model.getParameter(name) is None:
            raise InputError(f"{quoted(name)} is not an id of the model")
        return name

    def _at_start(self, name: str) -> str:
        """What an id stands for in a parameter's initial assignment, which has no state to read."""
        if name in self.rules:
            return self.math.text(self.rules[name], self._at_start)
        if (entry := self.model.getSpecies(name)) is None:
            return self._now(name)
        amount, volume = self._initial_amount(entry, self._at_start), self._volume(name)
        return f"({amount} / {self._at_start(volume)})" if volume else amount

    def _initial_amount(self, entry: Any, names: Any) -> str:
        name = entry.getId()
        if name in self.initial:
            value, volume = self.math.text(self.initial[name], names), self._volume(name)
        elif entry.isSetInitialAmount():
            value, volume = literal(entry.getInitialAmount()), None
        elif entry.isSetInitialConcentration():
            value, volume = literal(entry.getInitialConcentration()), entry.getCompartment()
        else:
            raise InputError("it has no initial amount or concentration")
        return f"({value} * {names(volume)})" if volume else value

    def _is_count(self, amount: str) -> bool:
        tree = parse(amount)
        return isinstance(tree, float) and nearest_whole(tree) is not None

    def _law(self, reaction: Any) -> str:
        law = reaction.getKineticLaw()
        level_3 = self.model.getLevel() == 3
        local = {}
        for entry in law.getListOfLocalParameters() if level_3 else law.getListOfParameters():
            name = f"{reaction.getId()}__{entry.getId()}"
            while self.model.getElementBySId(name) is not None:
                name += "_"
            local[entry.getId()] = name
            self.parameters[name] = entry.getValue() if entry.isSetValue() else {}
        return self.math.text(law.getMath(), lambda name: local.get(name) or self._now(name))

    def _reaction(self, reaction: Any) -> dict[str, Any]:
        jump = Counter[str]()
        with within(f"reaction {reaction.getId()}"):
            rate = self._law(reaction)
            for sign, side in (
                (-1, reaction.getListOfReactants()),
                (1, reaction.getListOfProducts()),
            ):
                for reference in side:
                    name = reference.getSpecies()
                    if (entry := self.model.getSpecies(name)) is None:
                        raise InputError(f"it names the unknown species {name!r}")
                    if not _is_fixed(entry):
                        jump[name] += sign * self._stoichiometry(reference)
            if clash := self.rules.keys() & jump.keys():
                raise InputError(f"it changes {min(clash)}, which a rule sets")
        if reaction.getReversible() and _has_difference(rate):
            advice = 'split it in two, or mark it reversible="false" if it only runs forward'
            raise unsupported("reversible reactions with a net rate", reaction, advice)
        return {"name": reaction.getId(), "jump": dict(jump), "rate": rate}

    def _stoichiometry(self, reference: Any) -> int:
        def refuse(_: str) -> str:
            raise unsupported("stoichiometries that are not plain numbers")

        node = {**self.initial, **self.rules}.get(reference.getId())
        if reference.isSetStoichiometryMath():
            node = reference.getStoichiometryMath().getMath()
        given = reference.getStoichiometry() if node is None else self.math.text(node, refuse)
        value = read_number(given, f"the stoichiometry of {reference.getSpecies()}")
        if (count := nearest_whole(value)) is None:
            raise InputError(f"the stoichiometry {value} is not a whole number")
        return count


def _is_fixed(species: Any) -> bool:
    return bool(species.getBoundaryCondition() or species.getConstant())


def _has_difference(rate: str) -> bool:
    """Whether the rate subtracts more than a number, as it would to net out a way back."""
    return any(
        isinstance(node, tuple) and node[0] in ("-", "negate") and names_in(node[-1])
        for node in nodes(parse(rate))
    )

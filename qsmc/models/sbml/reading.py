"""From an SBML model to the tables of a model file. Amounts of species are the counts."""

from collections import Counter
from typing import Any

from qsmc.errors import InputError, quoted
from qsmc.models.expressions import parse
from qsmc.models.fields import within
from qsmc.models.parameters import read_number
from qsmc.models.sbml.mathml import Translator, literal
from qsmc.models.sbml.opening import open_document, unsupported
from qsmc.models.sbml.totals import count_totals
from qsmc.models.starts import is_whole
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
        species = {}
        for entry in model.getListOfSpecies():
            if (name := entry.getId()) not in self.rules:
                with within(f"species {name}"):
                    amount = self._initial_amount(entry, self._in_state)
                if _is_fixed(entry) and not self._is_count(amount):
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
            },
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

    def _in_state(self, name: str) -> str:
        """What an id stands for in a rate or a rule."""
        if name in self.rules:
            return name
        if name in self.species:
            volume = self._volume(name)
            return f"({name} / {self._in_state(volume)})" if volume else name
        if (reaction := self.reactions.get(name)) is not None:
            return self._law(reaction)
        if name in self.references:
            return literal(float(self._stoichiometry(self.references[name])))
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
            return self._in_state(name)
        amount, volume = self._initial_amount(entry, self._at_start), self._volume(name)
        return f"({amount} / {self._at_start(volume)})" if volume else amount

    def _initial_amount(self, entry: Any, names: Any) -> str:
        name = entry.getId()
        if name in self.initial:
            value, volume = self.math.translate(self.initial[name], names), self._volume(name)
        elif entry.isSetInitialAmount():
            value, volume = literal(entry.getInitialAmount()), None
        elif entry.isSetInitialConcentration():
            value, volume = literal(entry.getInitialConcentration()), entry.getCompartment()
        else:
            raise InputError("it has no initial amount or concentration")
        return f"({value} * {names(volume)})" if volume else value

    def _is_count(self, amount: str) -> bool:
        tree = parse(amount)
        return isinstance(tree, float) and is_whole(tree, tree)

    def _law(self, reaction: Any) -> str:
        law = reaction.getKineticLaw()
        level_3 = self.model.getLevel() == 3
        local = {}
        for entry in law.getListOfLocalParameters() if level_3 else law.getListOfParameters():
            name = f"{reaction.getId()}__{entry.getId()}"
            while name in self.ids:
                name += "_"
            local[entry.getId()] = name
            self.parameters[name] = entry.getValue() if entry.isSetValue() else {}
        return self.math.translate(
            law.getMath(), lambda name: local.get(name) or self._in_state(name)
        )

    def _reaction(self, reaction: Any) -> dict[str, Any]:
        jump = Counter[str]()
        with within(f"reaction {reaction.getId()}"):
            rate = self._law(reaction)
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
            raise unsupported("stoichiometries that are not plain numbers")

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


def _by_id(elements: Any) -> dict[str, Any]:
    return {element.getId(): element for element in elements}


def _references(reaction: Any) -> list[tuple[int, Any]]:
    """Each reactant after -1, and each product after 1."""
    sides = {-1: reaction.getListOfReactants(), 1: reaction.getListOfProducts()}
    return [(sign, reference) for sign, side in sides.items() for reference in side]

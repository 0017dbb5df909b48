"""A model whose population, absorbing condition and observables are a file's expressions."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from qsmc.arrays import Floats, Ints
from qsmc.errors import InputError
from qsmc.models.base import Model
from qsmc.models.bytecode import ABSORBING, POPULATION, STACK_SIZE, Assembly, Program, assemble
from qsmc.models.levels import distance_to
from qsmc.models.operations import Tree, compute, names_in
from qsmc.models.outline import Outline


class InterpretedModel(Model):
    """What models of reactions and of rules on a graph share."""

    definition: Outline
    values: Mapping[str, Any]
    """The parameters, as expressions see them."""
    defaults: frozenset[str]
    """The parameters that the user left alone."""
    _is_start_checked = False

    @property
    def averaged(self) -> tuple[str, ...]:
        return self.definition.observables.labels

    @cached_property
    def program(self) -> Program:
        """The absorbing condition, the population, the rates, then `averaged[2:]`."""
        return self.program_of(self.definition.assembly)

    def program_of(self, assembly: Assembly) -> Program:
        """Any expressions of the parameters, with this model's values."""
        return assembly.program(self.values)

    def level(self, text: str | None) -> Program:
        """By default, how far the counts are from the absorbing condition, or the population."""
        tree = distance_to(self.definition.absorbing) or self.definition.population
        if text is not None:
            self._refuse_site_values("level", tree := self.definition.read_level(text))
        return self.program_of(assemble([tree], self.variables))

    def check_start(self) -> None:
        if not self._is_start_checked:  # every replica asks, and on a graph it takes many draws
            self._check_start()
            object.__setattr__(self, "_is_start_checked", True)

    def is_absorbing(self, states: Ints) -> Any:
        """A boolean for each row."""
        return self.evaluate(states, ABSORBING, 1)[:, 0] != 0

    def population(self, states: Ints) -> Ints:
        """The n of each row. It must be a count wherever the process is alive."""
        if counted := self.definition.counted_species:
            return np.reshape(states, (-1, len(self.variables))).T[counted].sum(axis=0)
        states = self._rows(states)
        values = self.evaluate(states, POPULATION, 1)[:, 0]
        wrong = ~((values >= 0) & (values < 2.0**62) & (values == np.floor(values)))
        if (row := self._first_alive(states, wrong)) is not None:
            raise InputError(
                f"the population is {values[row]:g} at {self.describe_state(states[row])};"
                " it must be a whole number that is not negative"
            )
        values[wrong] = 0
        return values.astype(np.int64)

    def terms(self, states: Ints) -> Floats:
        states = self._rows(states)
        terms = np.empty((len(states), len(self.averaged)))
        terms[:, 0] = self.population(states)
        terms[:, 1] = terms[:, 0] ** 2
        if len(self.averaged) > 2:
            more = len(self.averaged) - 2
            terms[:, 2:] = self.evaluate(states, len(self.definition.expressions) - more, more)
            if (row := self._first_alive(states, ~np.isfinite(terms).all(axis=1))) is not None:
                column = int(np.argmin(np.isfinite(terms[row])))
                raise InputError(
                    f"observable {self.averaged[column]} is {terms[row, column]} at"
                    f" {self.describe_state(states[row])}; guard it with if ... else"
                )
        return terms

    def own_observables(self, averages: Floats) -> dict[str, Floats]:
        means = {f"#{column}": averages[..., column] for column in range(averages.shape[-1])}
        formulas = self.definition.observables.formulas
        return {name: compute(tree, {**self.values, **means}) for name, tree in formulas.items()}

    @property
    def outcomes(self) -> tuple[str, ...]:
        return tuple(self.definition.outcomes)

    def outcomes_in(self, states: Ints) -> Any:
        columns = dict(zip(self.variables, self._rows(states).T * 1.0, strict=True))
        found = np.zeros((len(states), len(self.outcomes)), dtype=bool)
        for column, tree in zip(found.T, self.definition.outcomes.values(), strict=True):
            self._refuse_site_values("an outcome", tree)
            column[:] = compute(tree, {**self.values, **columns})
        return found

    def evaluate(self, states: Ints, first: int, count: int) -> Floats:
        """`count` of the program's expressions from `first` on, as `[row, expression]`."""
        return self._interpret(self._rows(states), first, count)

    def why_no_peak(self, rate: str) -> str:
        trees = self.definition.absorbing, self.definition.population, *self._live_rates
        return "" if any(rate in names_in(tree) for tree in trees) else f"{rate} has no effect"

    @property
    def size_expression(self) -> Tree:
        """The `size`, in terms of the parameters."""
        return "size"

    def moved_by(self, name: str) -> set[str]:
        """A parameter, and those whose defaults follow it."""
        moved, declared = {name}, self.definition.parameters
        for each in self.definition.parameter_order:
            if each in self.defaults and names_in(declared[each].default or 0.0) & moved:
                moved.add(each)
        return moved

    def why_no_derivative(self, name: str) -> str:
        definition, moved = self.definition, self.moved_by(name)
        if isinstance(self.parameters[name], str):
            return "it is not one number"
        if name not in definition.parameters or any(definition.parameters[x].step for x in moved):
            return "it takes whole values only"
        if moved & names_in(("+", definition.absorbing, definition.population)):
            return "it decides which states absorb, or how the population is counted"
        observed = (*definition.observables.terms, *definition.observables.formulas.values())
        if not moved & (self._names_in_rates | names_in(("+", self.size_expression, *observed))):
            return "no rate or observable depends on it"
        return ""

    @property
    def _names_in_rates(self) -> set[str]:
        raise NotImplementedError

    @property
    def _live_rates(self) -> Sequence[Tree]:
        return self.definition.rates

    def _check_start(self) -> None:
        raise NotImplementedError

    def _refuse_site_values(self, what: str, tree: Tree) -> None:
        for name in sorted(names_in(tree) & self.values.keys()):
            if np.ndim(self.values[name]):
                raise InputError(f"{name} differs between sites, so {what} cannot use it")

    def _rows(self, states: Any) -> Ints:
        rows = np.require(states, np.int64, ["C", "W"])
        return rows.reshape(-1, len(self.variables))

    def _interpret(self, rows: Any, first: int, count: int, time: float = 0.0) -> Floats:
        from qsmc.models.program import evaluate_rows  # reading a result needs no numba

        out, program = np.empty((len(rows), count)), self.program
        if time and self.definition.inputs:
            program = program._replace(constants=np.append(time, program.constants[1:]))
        evaluate_rows(program, first, rows, np.zeros(STACK_SIZE), out)
        return out

    def _first_alive(self, states: Ints, among: Any) -> int | None:
        rows = np.flatnonzero(among)
        alive = rows[~self.is_absorbing(states[rows])] if len(rows) else rows
        return int(alive[0]) if len(alive) else None

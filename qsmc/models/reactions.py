"""A process on counts, defined by its reactions: every built-in and user's model but the graphs."""

import math
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from qsmc.arrays import Floats, Ints
from qsmc.errors import InputError
from qsmc.models.base import LONG_JUMP, MOST_CONTROLLED_SPECIES, Model, ModelRecord, Value
from qsmc.models.binding import bind, canonical_keys
from qsmc.models.bytecode import ABSORBING, FIRST_RATE, POPULATION, STACK_SIZE
from qsmc.models.channels import Channels
from qsmc.models.definition import Definition, read_definition
from qsmc.models.directions import (
    negative_rate_advice,
    one_way_remarks,
    placeholder_advice,
    refuse_net_rates,
)
from qsmc.models.fields import MAX_COUNT
from qsmc.models.interpreted import InterpretedModel
from qsmc.models.kinds import REACTIONS
from qsmc.models.operations import COMPARISONS, Tree, compute, nodes, substitute, without_snaps


class ReactionModel(InterpretedModel):
    """Counts that change by fixed jumps, at rates that depend on the counts.

    Attributes
    ----------
    start, second_start
        Where the process begins, and where reinsertion begins every other replica, as a check.
    jumps
        `[channel, variable]`. Reactions with the same jump share a channel, and add their rates.
    """

    kind = REACTIONS
    definition: Definition

    def __init__(self, definition: Definition, given: Mapping[str, Any]) -> None:
        binding = bind(definition, given)
        self.original = definition
        self.given = binding.given
        self.defaults = frozenset(definition.parameters.keys() - binding.given.keys())
        self.definition = binding.definition
        self.name = definition.name
        self.variables = definition.variables
        self.parameters = binding.parameters
        self.start = binding.start
        self.second_start = binding.second_start
        self.jumps = self.definition.jumps
        self.values = binding.values
        self._open_laws = binding.open_laws
        self._remarks = binding.remarks

    @property
    def size(self) -> float | None:
        if self.definition.size is None:
            return None
        size = float(compute(self.definition.size, self.values))
        return size if 0 < size < math.inf else None

    @property
    def size_expression(self) -> Tree:
        return self.definition.size or 0.0

    @property
    def _names_in_rates(self) -> set[str]:
        return self.definition.names_in_rates

    def why_no_derivative(self, name: str) -> str:
        if cause := super().why_no_derivative(name):
            return cause
        values, moved = self._names_at(self.start), self.moved_by(name)
        values[name] = 1.37 * values[name] + 1  # far enough to pass any rounding
        for each in filter((moved - {name}).__contains__, self.definition.parameter_order):
            values[each] = compute(self.definition.parameters[each].default or 0.0, values)
        for each, tree in self.definition.start.items():
            if f"start.{each}" not in self.given:
                values[each] = compute(tree, values)
        change = np.nan_to_num([values[each] for each in self.variables] - self.start)
        if change.any():
            rest = change - np.linalg.lstsq(self.jumps.T, change, rcond=None)[0] @ self.jumps
            if np.abs(rest).max() > 1e-9 * np.abs(change).max():
                return "through the start, it sets a total that the reactions conserve"
        return ""

    @property
    def summary(self) -> str:
        remarks = [*self._remarks, *one_way_remarks(self._open_laws)]
        remarks += filter(None, [placeholder_advice(self.definition)])
        return "\n".join(f"{self.name}: {remark}" for remark in remarks)

    @property
    def has_second_start(self) -> bool:
        return self.second_start is not None

    @property
    def has_controls(self) -> bool:
        return len(self.variables) <= MOST_CONTROLLED_SPECIES

    def with_values(self, values: Mapping[str, Any]) -> Model:
        given = {**self.given, **canonical_keys(self.original, values)}
        return ReactionModel(self.original, given).without_net_rates()

    def without_net_rates(self) -> "ReactionModel":
        """The model itself, unless an SBML law may be a net rate. Stored results skip this."""
        refuse_net_rates(self._open_laws, self.parameters)
        return self

    def rates(self, states: Ints) -> Floats:
        """`[row, channel]`, unchecked."""
        return self.evaluate(states, FIRST_RATE, len(self.jumps))

    def drift(self, states: Floats) -> Floats:
        """The mean-field velocity `[row, variable]`, where counts need not be whole."""
        return (
            self._interpret(np.ascontiguousarray(states), FIRST_RATE, len(self.jumps)) @ self.jumps
        )

    def channels(self, states: Ints) -> Channels:
        return Channels(self.jumps, np.where(self.definition.is_moving, self.rates(states), 0.0))

    @cached_property
    def may_jump_far(self) -> bool:
        return bool(np.abs(self.jumps).sum(axis=1).max() >= LONG_JUMP)

    @property
    def influential(self) -> Sequence[int]:
        return self.definition.influential

    def describe_jump(self, jump: Ints) -> str:
        channel = self.definition.channels[int((self.jumps == jump).all(axis=1).argmax())]
        return " or ".join(reaction.label for reaction in channel[:3])

    def _check_start(self) -> None:
        for what, state in (("start", self.start), ("second start", self.second_start)):
            if state is not None:
                if self.is_absorbing(state)[0]:
                    raise InputError(
                        f"the {what} {self.describe_state(state)} is absorbing;"
                        " start where the process is alive"
                    )
                self.check_state(state)

    def is_sound(self, states: Ints) -> Any:
        """Whether each row passes `check_state`, but for being stuck."""
        values = self.evaluate(states, POPULATION, len(self.definition.expressions) - POPULATION)
        population, rates = values[:, 0], values[:, 1 : 1 + len(self.jumps)]
        is_short = (states[:, None] + self.jumps < 0).any(axis=2)
        is_wrong = ((rates < 0) | (is_short & (rates > 0))).any(axis=1) | (population < 0)
        return np.isfinite(values).all(axis=1) & ~is_wrong & (population % 1 == 0)

    def check_state(self, state: Ints) -> None:
        """Raise if the model is wrong in this state. An absorbing state is never wrong."""
        if self.is_absorbing(state)[0]:
            return
        if not self.check_rates(state):
            raise InputError(
                f"the process is stuck at {self.describe_state(state)}, where no reaction can"
                " change the state but the absorbing condition does not hold;"
                " make that state absorbing, or add a reaction that leaves it"
                + self._placeholder_advice()
            )
        self.terms(state)

    def check_rates(self, state: Ints) -> bool:
        """Raise if a rate is wrong in this state, and else say whether the state can be left."""
        from qsmc.models import validity  # reading a result needs no numba

        state, jumps = self._rows(state)[0], self._rows(self.jumps)
        verdict = validity.checked_rates(
            self.program, jumps, state, np.zeros(STACK_SIZE), np.zeros(len(jumps))
        )
        if verdict == validity.WRONG:
            raise InputError(self._describe_fault(state))
        return verdict == validity.SOUND

    def check_growth(self, state: Ints | None = None) -> None:
        state = self._rows(self.start if state is None else state)[0]
        far = _runaway_state(self._evaluate_real, self.jumps, state)
        if far is None:
            return
        trees = self.definition.expressions[: FIRST_RATE + len(self.jumps)]
        if not _crosses_a_threshold(trees, self._names_at(state), self._names_at(far)):
            raise InputError(
                f"the population grows without bound from {self.describe_state(state)}, so there"
                " is no quasi-stationary distribution; add a reaction that limits it"
                + self._placeholder_advice()
            )

    def has_wall_between(self, one: Ints, other: Ints) -> bool:
        """Whether a condition such as `n == 1000` holds somewhere between two states."""
        trees = self.definition.expressions[: FIRST_RATE + len(self.jumps)]
        return _crosses_a_threshold(trees, self._names_at(one), self._names_at(other), ("==", "!="))

    def _evaluate_real(self, state: Floats) -> Floats:
        """The absorbing condition, the population and the rates where counts need not be whole."""
        rows = state[np.newaxis] if state.dtype == np.int64 else np.array([state], dtype=float)
        return self._interpret(rows, 0, FIRST_RATE + len(self.jumps))[0]

    def record(self) -> ModelRecord:
        return ModelRecord({"kind": self.kind.name, **self.original.document})

    def physics(self) -> Any:
        slots: dict[str, Tree] = {name: f"x{index}" for index, name in enumerate(self.variables)}
        leaves = {**self.values, **slots}
        trees = list(self.definition.expressions)
        trees[FIRST_RATE : FIRST_RATE + len(self.jumps)] = self.definition.written_rates
        written = map(without_snaps, trees)
        return {
            "jumps": [list(channel[0].jump.items()) for channel in self.definition.channels],
            "expressions": [substitute(tree, leaves) for tree in written],
            "start": self.start.tolist(),
            "second_start": None if self.second_start is None else self.second_start.tolist(),
        }

    def _describe_fault(self, state: Ints) -> str:
        """Words for what `checked_rates` found wrong."""
        values, where = self._names_at(state), self.describe_state(state)
        rates, targets = self.rates(state)[0], state + self.jumps
        suspects = ~np.isfinite(rates) | (rates < 0) | ((rates > 0) & (targets < 0).any(axis=1))
        for channel in np.flatnonzero(suspects):
            for reaction in self.definition.channels[channel]:
                rate = float(compute(reaction.rate, values))
                found = f"{reaction.label} has rate {rate:g} at {where}"
                if not 0 <= rate < math.inf:
                    advice = ""
                    if reaction.sbml and rate < 0:
                        advice = f": {negative_rate_advice(reaction.sbml.id)}"
                    return f"{found}; a rate must be finite and not negative{advice}"
                if rate > 0 and targets[channel].min() < 0:
                    name = self.variables[targets[channel].argmin()]
                    return (
                        f"{found}, where it would make {name} negative; its rate must be 0 there"
                        + self._placeholder_advice([name])
                    )
        if state.max() > MAX_COUNT:
            return (
                f"{self.variables[state.argmax()]} has passed the limit of {MAX_COUNT:g}:"
                " the population grows without bound"
            )
        return f"the total rate is infinite at {where}"

    def _placeholder_advice(self, among: list[str] | None = None) -> str:
        advice = placeholder_advice(self.definition, among)
        return advice and f"; {advice}"

    def _names_at(self, state: Ints | Floats) -> dict[str, float]:
        return {**self.values, **dict(zip(self.variables, map(float, state), strict=True))}


def rebuild(record: ModelRecord, parameters: Mapping[str, Value]) -> ReactionModel:
    """The model of a stored result."""
    document = {key: value for key, value in record.definition.items() if key != "kind"}
    model = ReactionModel(read_definition(document), parameters)
    # A file lists every value, so one that equals its default is taken to have been left alone.
    model.defaults = frozenset(
        name
        for name, each in model.definition.parameters.items()
        if each.default is not None and compute(each.default, model.values) == model.values[name]
    )
    return model


# Whether a population runs away, judged by its mean-field equations.

_STEPS = 3000


def _runaway_state(evaluate: Callable[[Any], Floats], jumps: Ints, state: Ints) -> Floats | None:
    """Where the mean-field flow from `state` has carried the population past every count we allow.

    `evaluate` gives the absorbing condition, the population and the rates in one state. A flow
    that is bounded, absorbed, or too slow to tell gives None.
    """
    far = np.maximum(state, 1) * (MAX_COUNT // max(int(state.max()), 1))
    with np.errstate(all="ignore"):
        # Nearly every sound model loses individuals far out, which takes one evaluation to see.
        if not evaluate(far)[FIRST_RATE:] @ jumps.sum(axis=1) > 0:
            return None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return _integrate(evaluate, jumps.astype(float), state)


def _integrate(evaluate: Callable[[Any], Floats], jumps: Floats, state: Ints) -> Floats | None:
    from scipy.integrate import LSODA

    def drift(_: float, counts: Floats) -> Floats:
        rates = evaluate(np.maximum(counts, 0.0))[FIRST_RATE:]
        # A unit of this time is one event for each individual, so no flow blows up in finite time.
        return rates @ jumps * ((1 + np.abs(counts).sum()) / max(rates.sum(), 1e-300))

    flow = LSODA(drift, 0.0, state.astype(float), 1e12, first_step=1e-6, rtol=1e-6, atol=1e-3)
    for _ in range(_STEPS):
        flow.step()
        if flow.status != "running" or not np.isfinite(flow.y).all():
            return None
        values = evaluate(np.rint(np.maximum(flow.y, 0.0)))
        if values[ABSORBING]:
            return None
        if flow.y.max() > 2 * MAX_COUNT:
            grown = values[POPULATION] > max(1e9, 2 * evaluate(state)[POPULATION])
            return flow.y if grown else None
    return None


def _crosses_a_threshold(
    trees: Iterable[Tree],
    before: Mapping[str, float],
    after: Mapping[str, float],
    among: Collection[str] = COMPARISONS,
) -> bool:
    """Whether the two sides of some comparison swap order between two states.

    A flow steps over a wall such as `n == 1000`, which the process cannot pass.
    """
    gaps = (
        ("-", *node[1:])
        for tree in trees
        for node in nodes(tree)
        if isinstance(node, tuple) and node[0] in among
    )
    return any(float(compute(gap, before)) * float(compute(gap, after)) < 0 for gap in gaps)

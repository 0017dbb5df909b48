"""The kernel for a model of few reactions: every rate at every event, in all lanes at once."""

from collections.abc import Container
from functools import lru_cache, reduce
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from llvmlite import ir

from qsmc.engines.direct import codegen
from qsmc.engines.direct.codegen import (
    BEFORE,
    COUNTS,
    INTEGER,
    UNKNOWN,
    Arithmetic,
    Constants,
    Step,
    Vectors,
    balanced,
    until_stopped,
    with_totals,
)
from qsmc.engines.direct.lanes import ABSORBED, MachineCode, Purpose
from qsmc.models.bytecode import ABSORBING, CONSTANT, FIRST_RATE, POPULATION, VARIABLE, is_leaf
from qsmc.models.definition import Definition
from qsmc.models.operations import Tree, names_in
from qsmc.models.reactions import ReactionModel

LANES = 16
"""An event's instructions wait for one another, and so many lanes keep the CPU busy meanwhile."""
WIDTH = 4
"""The lanes to a vector. It affects the speed alone."""

Steps = tuple[int, ...]


class _Channel(NamedTuple):
    rate: tuple
    jump: Steps
    """The change in each species."""
    is_mass_action: bool
    """If so, its rate is never negative, and is 0 where the jump would make a count negative."""
    towards_absorption: Steps | None
    """Its jump in the variables that the absorbing condition reads, unless it cannot absorb."""


class _Blueprint(NamedTuple):
    """What the machine code is made from. It holds no parameter's value.

    Its trees are lowered, and their variables are the species and then the totals.
    """

    species: int
    totals: tuple[Steps, ...]
    absorbing: tuple
    absorbing_zeros: tuple[int, ...]
    """If the absorbing condition is just "x == 0 or y == 0 ...", those variables; else empty."""
    population: tuple
    channels: tuple[_Channel, ...]
    terms: tuple[tuple, ...]


@lru_cache(maxsize=16)
def _blueprint_of(definition: Definition) -> _Blueprint:
    extended, species = with_totals(definition), len(definition.variables)
    trees, condition = extended.assembly.trees, extended.expressions[ABSORBING]
    read, channels = names_in(condition), []
    for index, jump in enumerate(extended.jumps.tolist()):
        changes = dict(zip(extended.variables, jump, strict=True))
        seen = tuple(step if name in read else 0 for name, step in changes.items())
        channels.append(
            _Channel(
                trees[FIRST_RATE + index],
                tuple(jump[:species]),
                all(reaction.k is not None for reaction in definition.channels[index]),
                seen if _may_come_true(condition, changes) else None,
            )
        )
    return _Blueprint(
        species,
        tuple(map(tuple, extended.coefficients.tolist())),
        trees[ABSORBING],
        tuple(map(extended.variables.index, _absorbing_zeros(condition, extended.variables))),
        trees[POPULATION],
        tuple(channels),
        trees[FIRST_RATE + len(channels) :],
    )


def _is_polynomial(tree: tuple) -> bool:
    """Whether a lowered tree is finite wherever its constants are."""
    if is_leaf(tree):
        return True
    if tree[0] == "/":
        return _is_polynomial(tree[1]) and all(below[0] == CONSTANT for below in tree[2:])
    return tree[0] in ("+", "-", "*", "negate", "square") and all(map(_is_polynomial, tree[1:]))


def _is_proportional(channel: _Channel) -> bool:
    """Whether a channel takes at most one of each species, and its rate has each as a factor.

    The rate is then 0 wherever the jump would make a count negative, so no check is needed.
    """

    def has_factor(tree: tuple, species: int) -> bool:
        if tree[0] in ("*", "/"):
            factors = tree[1:] if tree[0] == "*" else tree[1:2]
            return any(has_factor(factor, species) for factor in factors)
        if tree[0] == "+":
            return all(has_factor(term, species) for term in tree[1:])
        return tree == (VARIABLE, species)

    taken = [(species, step) for species, step in enumerate(channel.jump) if step < 0]
    return all(step == -1 and has_factor(channel.rate, species) for species, step in taken)


def _absorbing_zeros(condition: Tree, variables: Container[str]) -> list[str]:
    match condition:
        case ("or", *parts):
            found = [_absorbing_zeros(part, variables) for part in parts]
            return [name for names in found for name in names] if all(found) else []
        case ("==", str(name), 0.0) if name in variables:
            return [name]
    return []


def _may_come_true(condition: Tree, changes: dict[str, int]) -> bool:
    """Whether a false condition can hold after a jump."""
    match condition:
        case ("or" | "and", *parts):
            return any(_may_come_true(part, changes) for part in parts)
        case ("==", str(name), 0.0) if name in changes:
            return changes[name] < 0
    return any(changes.get(name) for name in names_in(condition))


def machine_code(model: ReactionModel, definition: Definition, purpose: Purpose) -> MachineCode:
    """The model's kernel. Other values of the parameters give the same function."""
    with codegen.LOCK:
        code = _compiled(_blueprint_of(definition), purpose, 1 if purpose.is_single else WIDTH)
    constants = model.program_of(with_totals(definition).assembly).constants
    return code.bound(constants, np.full(code.memo_words, UNKNOWN))


@lru_cache(codegen.KEPT)
def _compiled(blueprint: _Blueprint, purpose: Purpose, width: int) -> codegen.Compiled:
    def write(b: Vectors) -> int:
        values, scratch, *_, active, _ = b.function.args
        constants = Constants(b, values, scratch)

        def more_lanes(first: ir.Value) -> ir.Value:
            return b.icmp_signed("!=", b.lshr(active, first), INTEGER(0))

        with until_stopped(b) as made:
            if purpose.clock == "random":
                # A logarithm is a long chain of instructions, so two are interleaved.
                with b.widened(min(2 * width, LANES)), b.repeated(b.width, more_lanes) as first:
                    Step(b, purpose, LANES, first).draw_ahead()
            with b.repeated(width, more_lanes) as first:
                _Writer(b, blueprint, constants, Step(b, purpose, LANES, first)).write(purpose)
        b.ret(b.add(made, INTEGER(1)))
        return constants.memo_words

    return codegen.compiled(write, width)


class _Writer:
    def __init__(self, b: Vectors, blueprint: _Blueprint, constants: Constants, step: Step) -> None:
        self._b, self._blueprint, self._constants, self._step = b, blueprint, constants, step
        self._moving = [channel for channel in blueprint.channels if any(channel.jump)]

    def write(self, purpose: Purpose) -> None:
        b, blueprint, step = self._b, self._blueprint, self._step
        counts = [step.load(COUNTS, row) for row in range(blueprint.species)]
        state = self._with_totals(counts)
        here = self._at(state)
        rates = [here.outermost(channel.rate) for channel in self._moving]
        *partial_sums, total = accumulate(rates or [b.reals(0)], b.fadd)
        point = step.point_in(total)
        # The sums never decrease and a rate of 0 repeats the one before, so it is never picked.
        passed = [b.fcmp_ordered("<=", partial, point) for partial in partial_sums]
        targets = list(counts)
        for row, count in enumerate(counts):
            if any(channel.jump[row] for channel in self._moving):
                targets[row] = b.fadd(count, self._jump(row, passed))
                step.store(COUNTS, row, targets[row])

        terms = blueprint.terms if purpose.sums else ()
        population = here.value(blueprint.population) if purpose.sums else total
        holding = step.hold(total, population, list(map(here.outermost, terms)))
        step.fails_if(self._faults(here, terms), self._went_negative(targets))
        step.defer_if_set(targets.__getitem__)
        there = self._at(self._with_totals(targets))
        if purpose.levels:
            step.reach(there.value(blueprint.population))
        if purpose.absorbs and not purpose.sums:
            step.stops[ABSORBED] = there.holds(blueprint.absorbing)

        # Only next to the absorbing set is there a flux into it, or a jump that can reach it.
        exits = self._exits(state) if purpose.sums else {}
        with step.rarely(*exits.values()):
            if exits:
                step.add_flux(b.fmul(self._flux(rates, exits), holding))
                step.stops[ABSORBED] = there.holds(blueprint.absorbing)
            step.report()
            for row, count in enumerate(counts):
                step.store(BEFORE, row, count)

    def _with_totals(self, counts: list[ir.Value]) -> list[ir.Value]:
        b = self._b

        def total(coefficients: Steps) -> ir.Value:
            pairs = zip(counts, coefficients, strict=True)
            return balanced(b.fadd, [b.fmul(x, b.reals(times)) for x, times in pairs if times])

        return [*counts, *map(total, self._blueprint.totals)]

    def _at(self, state: list[ir.Value]) -> Arithmetic:
        return Arithmetic(self._b, state, self._constants, self._step.active)

    def _jump(self, species: int, passed: list[ir.Value]) -> ir.Value:
        """The first channel's step, replaced by the next one's for each sum that is passed."""
        b, steps = self._b, [channel.jump[species] for channel in self._moving]
        jump = b.reals(steps[0])
        for truths, (last, step) in zip(passed, pairwise(steps), strict=True):
            jump = jump if step == last else b.select(truths, b.reals(step), jump)
        return jump

    def _faults(self, here: Arithmetic, terms: tuple[tuple, ...]) -> list[ir.Value]:
        """Tests for a value that is not finite and for a negative rate.

        There is none where the check of the start, or that of the total rate, is enough.
        """
        b, channels = self._b, self._blueprint.channels
        unsummed = [channel.rate for channel in channels if not any(channel.jump)]
        unsummed += [tree for tree in terms if not _is_polynomial(tree)]
        free = [c.rate for c in channels if not (c.is_mass_action or is_leaf(c.rate))]
        negative = self._any_negative(list(map(here.outermost, free)))
        return [*(b.is_not_finite(here.outermost(tree)) for tree in unsummed), *negative]

    def _went_negative(self, targets: list[ir.Value]) -> list[ir.Value]:
        taking = [c.jump for c in self._moving if not (c.is_mass_action or _is_proportional(c))]
        taken = [x for row, x in enumerate(targets) if any(jump[row] < 0 for jump in taking)]
        return self._any_negative(taken)

    def _any_negative(self, values: list[ir.Value]) -> list[ir.Value]:
        b = self._b
        if not values:
            return []
        least = balanced(lambda x, y: b.select(b.fcmp_ordered("<", x, y), x, y), values)
        return [b.fcmp_ordered("<", least, b.reals(0))]

    def _exits(self, state: list[ir.Value]) -> dict[Steps, ir.Value]:
        """For each jump that can absorb, whether it would from here."""
        b, absorbing_zeros, exits = self._b, self._blueprint.absorbing_zeros, {}
        for jump in dict.fromkeys(filter(None, (c.towards_absorption for c in self._moving))):
            if absorbing_zeros:
                falling = [row for row in absorbing_zeros if jump[row] < 0]
                emptied = [b.fcmp_ordered("==", state[row], b.reals(-jump[row])) for row in falling]
                exits[jump] = reduce(b.or_, emptied)
            else:
                pairs = zip(state, jump, strict=True)
                target = [b.fadd(x, b.reals(step)) if step else x for x, step in pairs]
                exits[jump] = self._at(target).holds(self._blueprint.absorbing)
        return exits

    def _flux(self, rates: list[ir.Value], exits: dict[Steps, ir.Value]) -> ir.Value:
        b = self._b
        parts = [
            b.select(exits[channel.towards_absorption], rate, b.reals(0))
            for channel, rate in zip(self._moving, rates, strict=True)
            if channel.towards_absorption
        ]
        return reduce(b.fadd, parts)

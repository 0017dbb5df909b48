"""A reaction model's step, as machine code made for the model at hand.

The code is built from the parsed trees straight in LLVM, which takes some tens of milliseconds: no
source is generated, no name or number of the user's enters it, and nothing is written to disk.
"""

import threading
from functools import cache, reduce
from typing import Any, NoReturn

import numpy as np
from llvmlite import binding, ir

from qsmc.arrays import Floats, Ints
from qsmc.errors import InputError
from qsmc.models.bytecode import ABSORBING, FIRST_RATE, POPULATION
from qsmc.models.fields import LEAST_TOTAL_RATE, MAX_COUNT
from qsmc.models.reactions import ReactionModel
from qsmc.sampling.engines.direct.arithmetic import DOUBLE, INTEGER, ONE, ZERO, Arithmetic, element
from qsmc.sampling.engines.direct.selection import CumulativeRates, least
from qsmc.sampling.engines.direct.step import (
    HOLDING,
    LEVEL,
    SIGNATURE,
    STUCK,
    WRONG,
    Purpose,
    StepCode,
)
from qsmc.sampling.engines.interface import BLOCK_TERMS, TIME

_HINTS = 1024
_LOCK = threading.Lock()
_GROWTH_FLOOR = 1000
_PATH_GROWTH_FLOOR = 1e8
"""A plain path may grow for as long as its times last, until each doubling takes seconds."""


class CompiledStep:
    """A `StepFunction` that looks for runaway growth whenever the largest count has doubled."""

    def __init__(self, model: ReactionModel, purpose: Purpose) -> None:
        moves = np.count_nonzero(model.jumps, axis=1) > 0
        self._model, self._moves = model, moves
        shape = model.definition.assembly.trees, tuple(map(bool, moves)), len(model.variables)
        with _LOCK:
            address, _ = _compiled(*shape, "trials" if purpose == "paths" else purpose)
        jumps, hints = model.jumps[self._moves].astype(np.float64), np.zeros(_HINTS, dtype=np.int64)
        self.code = StepCode(address, model.program.constants, jumps, hints, np.zeros(2))
        work = len(model.program.code) + len(model.variables)
        self.events_per_call = min(2**21, max(64, 2**27 // work))
        floor = _PATH_GROWTH_FLOOR if purpose == "paths" else _GROWTH_FLOOR
        self._mark = min(max(floor, 2.0 * model.start.max()), MAX_COUNT)

    def total_rate(self, state: Ints) -> float:
        self._model.check_state(state)
        return float(self._model.rates(state)[0] @ self._moves)

    def check_growth(self, state: Floats) -> None:
        if state.max() > self._mark:
            self._model.check_rates(state.astype(np.int64))
            self._model.check_growth(state.astype(np.int64))
            self._mark = min(2 * state.max(), MAX_COUNT)

    def explain(self, state: Floats) -> NoReturn:
        counts = state.astype(np.int64)
        self._model.check_rates(counts)
        self._model.check_state(counts)
        raise InputError(f"the rates cannot be used at {self._model.describe_state(counts)}")


@cache
def _compiled(
    trees: tuple[tuple, ...], moves: tuple[bool, ...], variables: int, purpose: Purpose
) -> tuple[int, Any]:
    """The function's address, and the engine that must outlive every use of it."""
    module = ir.Module()
    module.triple = binding.get_process_triple()
    function = ir.Function(module, SIGNATURE, "step")
    for argument in function.args[:-1]:
        argument.add_attribute("noalias")
    _write_step(ir.IRBuilder(function.append_basic_block()), trees, moves, variables, purpose)

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    machine = binding.Target.from_triple(module.triple).create_target_machine(
        cpu=binding.get_host_cpu_name(),
        features=binding.get_host_cpu_features().flatten(),
        jit=True,
    )
    context = binding.create_context()
    engine = binding.create_mcjit_compiler(binding.parse_assembly(str(module), context), machine)
    engine.finalize_object()
    return engine.get_function_address("step"), (engine, context)


def _write_step(
    builder: ir.IRBuilder,
    trees: tuple[tuple, ...],
    moves: tuple[bool, ...],
    variables: int,
    purpose: Purpose,
) -> None:
    constants, jumps, hints, report, state, sums, fraction = builder.function.args
    summing = purpose == "walk"
    counts = [builder.load(element(builder, state, index)) for index in range(variables)]
    here = Arithmetic(builder, counts, constants)
    rates = [here.value(tree) for tree in trees[FIRST_RATE : FIRST_RATE + len(moves)]]
    moving = [rate for rate, move in zip(rates, moves, strict=True) if move]
    idle = [rate for rate, move in zip(rates, moves, strict=True) if not move]
    further = [here.value(tree) for tree in trees[FIRST_RATE + len(moves) :]] if summing else []
    cumulative = CumulativeRates(builder, moving or [ZERO])
    total = cumulative.total
    checks = [
        cumulative.is_sound(),
        *(_is_finite(builder, value) for value in (total, *idle, *further)),
    ]
    checks += [builder.fcmp_ordered(">=", rate, ZERO) for rate in idle]
    _return_unless(builder, reduce(builder.and_, checks), WRONG)
    _return_unless(builder, builder.fcmp_ordered(">", total, DOUBLE(LEAST_TOTAL_RATE)), STUCK)

    channel = _predicted(builder, cumulative.select(fraction), fraction, hints)
    jump = element(builder, jumps, builder.mul(channel, INTEGER(variables)))
    targets = [
        builder.fadd(count, builder.load(element(builder, jump, index)))
        for index, count in enumerate(counts)
    ]
    _return_unless(builder, builder.fcmp_ordered(">=", least(builder, targets), ZERO), WRONG)
    for index, target in enumerate(targets):
        builder.store(target, element(builder, state, index))

    weight = builder.fdiv(ONE, total)
    builder.store(weight, element(builder, report, HOLDING))
    if summing:
        n = here.value(trees[POPULATION])
        terms = enumerate([n, builder.fmul(n, n), *further], BLOCK_TERMS)
        for column, amount in [(TIME, weight), *((i, builder.fmul(x, weight)) for i, x in terms)]:
            cell = element(builder, sums, column)
            builder.store(builder.fadd(builder.load(cell), amount), cell)
    there = Arithmetic(builder, targets, constants)
    if purpose == "levels":
        builder.store(there.value(trees[POPULATION]), element(builder, report, LEVEL))
    absorbed = there.holds(trees[ABSORBING])
    builder.ret(builder.add(builder.add(channel, channel), builder.zext(absorbed, INTEGER)))


def _predicted(
    builder: ir.IRBuilder, channel: ir.Value, fraction: ir.Value, hints: ir.Value
) -> ir.Value:
    """`channel` itself, by a route on which the CPU need not wait for the rates.

    With large counts, a fraction nearly always picks what a like fraction picked last time. The
    CPU goes ahead with that hint, and a branch puts it right when it is wrong.
    """
    cell = builder.fptosi(builder.fmul(fraction, DOUBLE(float(_HINTS))), INTEGER)
    place = builder.bitcast(element(builder, hints, cell), INTEGER.as_pointer())
    hint, predicted = builder.load(place), builder.block
    with builder.if_then(builder.icmp_signed("!=", hint, channel), likely=False):
        builder.store(channel, place)
        corrected = builder.block
    result = builder.phi(INTEGER)
    result.add_incoming(hint, predicted)
    result.add_incoming(channel, corrected)
    return result


def _is_finite(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    return builder.fcmp_ordered("==", builder.fsub(value, value), ZERO)


def _return_unless(builder: ir.IRBuilder, sound: ir.Value, failure: int) -> None:
    with builder.if_then(builder.not_(sound), likely=False):
        builder.ret(INTEGER(failure))

"""One event of Gillespie's direct method, as machine code made for the model at hand.

The code is built from the parsed trees straight in LLVM, which takes some tens of milliseconds: no
source is generated, no name or number of the user's enters it, and nothing is written to disk. The
kernels that call it do not depend on the model, so numba's disk cache serves for all models.
"""

import threading
from functools import cache, reduce
from typing import Any, NamedTuple

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.extending import intrinsic

from qsmc.arrays import Floats, Ints
from qsmc.compiling import inline
from qsmc.models.bytecode import ABSORBING, FIRST_RATE, POPULATION
from qsmc.models.reactions import ReactionModel
from qsmc.sampling.direct.arithmetic import DOUBLE, INTEGER, ONE, ZERO, Arithmetic, element
from qsmc.sampling.direct.wheel import Wheel, least
from qsmc.sampling.engine import TERMS, TIME

WRONG, STUCK = -1, -2
"""What `step` returns, without a change to the state, where a rate is unsound or all are 0."""

_ARRAY = DOUBLE.as_pointer()
_SIGNATURE = ir.FunctionType(INTEGER, [_ARRAY] * 6 + [DOUBLE])
_HINTS = 1024
_LOCK = threading.Lock()


class Stepper(NamedTuple):
    """A model's compiled step, and the arrays that it reads."""

    address: int
    constants: Floats
    jumps: Floats
    """`[channel, variable]`, for the reactions that change the state."""
    hints: Ints
    """Scratch space, which affects the speed alone."""
    hold: Floats
    """One number: the mean holding time of the state that the last step left."""


def stepper(model: ReactionModel, *, summing: bool) -> Stepper:
    """The step of a model. If `summing`, it adds each visit to a block's time and terms."""
    moves = np.count_nonzero(model.jumps, axis=1) > 0
    trees = model.definition.assembly.trees
    with _LOCK:
        address, _ = _compiled(trees, tuple(map(bool, moves)), len(model.variables), summing)
    jumps, hints = model.jumps[moves].astype(np.float64), np.zeros(_HINTS, dtype=np.int64)
    return Stepper(address, model.program.constants, jumps, hints, np.zeros(1))


def events_per_call(model: ReactionModel) -> int:
    """As many events as take a small fraction of a second."""
    return min(2**21, max(64, 2**27 // (len(model.program.code) + len(model.variables))))


@inline
def addresses(code: Stepper, state: Floats, sums: Floats) -> tuple[int, ...]:
    """What `step` works on. Plain addresses spare numba counting references at every event."""
    return (
        code.address,
        code.constants.ctypes.data,
        code.jumps.ctypes.data,
        code.hints.ctypes.data,
        code.hold.ctypes.data,
        state.ctypes.data,
        sums.ctypes.data,
    )


def _step(typing: Any, places: Any, fraction: Any) -> Any:
    """Make the jump that a uniform `fraction` picks. Returns 2 * channel + (1 if absorbed)."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        address, *arrays = (builder.extract_value(values[0], i) for i in range(len(places)))
        function = builder.inttoptr(address, _SIGNATURE.as_pointer())
        return builder.call(function, [*(builder.inttoptr(a, _ARRAY) for a in arrays), values[1]])

    return types.int64(places, types.float64), generate


step: Any = intrinsic(_step)


@inline
def count_before(code: Stepper, state: Floats, outcome: int, variable: int) -> np.int64:
    """A variable's count before the step that gave `outcome`, which is as now if it failed."""
    if outcome < 0:
        return np.int64(state[variable])
    return np.int64(state[variable] - code.jumps[outcome >> 1, variable])


@cache
def _compiled(
    trees: tuple[tuple, ...], moves: tuple[bool, ...], variables: int, summing: bool
) -> tuple[int, Any]:
    """The function's address, and the engine that must outlive every use of it."""
    module = ir.Module()
    module.triple = binding.get_process_triple()
    function = ir.Function(module, _SIGNATURE, "step")
    for argument in function.args[:-1]:
        argument.add_attribute("noalias")
    _write_step(ir.IRBuilder(function.append_basic_block()), trees, moves, variables, summing)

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
    summing: bool,
) -> None:
    constants, jumps, hints, hold, state, sums, fraction = builder.function.args
    counts = [builder.load(element(builder, state, index)) for index in range(variables)]
    here = Arithmetic(builder, counts, constants)
    rates = [here.value(tree) for tree in trees[FIRST_RATE : FIRST_RATE + len(moves)]]
    moving = [rate for rate, move in zip(rates, moves, strict=True) if move]
    idle = [rate for rate, move in zip(rates, moves, strict=True) if not move]
    further = [here.value(tree) for tree in trees[FIRST_RATE + len(moves) :]] if summing else []
    wheel = Wheel(builder, moving or [ZERO])
    total = wheel.total
    checks = [wheel.is_sound(), *(_is_finite(builder, value) for value in (total, *idle, *further))]
    checks += [builder.fcmp_ordered(">=", rate, ZERO) for rate in idle]
    _return_unless(builder, reduce(builder.and_, checks), WRONG)
    _return_unless(builder, builder.fcmp_ordered(">", total, DOUBLE(1e-300)), STUCK)

    channel = _foreseen(builder, wheel.spin(fraction), fraction, hints)
    jump = element(builder, jumps, builder.mul(channel, INTEGER(variables)))
    targets = [
        builder.fadd(count, builder.load(element(builder, jump, index)))
        for index, count in enumerate(counts)
    ]
    _return_unless(builder, builder.fcmp_ordered(">=", least(builder, targets), ZERO), WRONG)
    for index, target in enumerate(targets):
        builder.store(target, element(builder, state, index))

    weight = builder.fdiv(ONE, total)
    builder.store(weight, hold)
    if summing:
        n = here.value(trees[POPULATION])
        terms = enumerate([n, builder.fmul(n, n), *further], TERMS)
        for column, amount in [(TIME, weight), *((i, builder.fmul(x, weight)) for i, x in terms)]:
            cell = element(builder, sums, column)
            builder.store(builder.fadd(builder.load(cell), amount), cell)
    absorbed = Arithmetic(builder, targets, constants).holds(trees[ABSORBING])
    builder.ret(builder.add(builder.add(channel, channel), builder.zext(absorbed, INTEGER)))


def _foreseen(
    builder: ir.IRBuilder, channel: ir.Value, fraction: ir.Value, hints: ir.Value
) -> ir.Value:
    """`channel` itself, by a route on which the CPU need not wait for the rates.

    With large counts, a fraction nearly always picks what a like fraction picked last time. The
    CPU goes ahead with that hint, and a branch puts it right when it is wrong.
    """
    cell = builder.fptosi(builder.fmul(fraction, DOUBLE(float(_HINTS))), INTEGER)
    place = builder.bitcast(element(builder, hints, cell), INTEGER.as_pointer())
    hint, foreseen = builder.load(place), builder.block
    with builder.if_then(builder.icmp_signed("!=", hint, channel), likely=False):
        builder.store(channel, place)
        corrected = builder.block
    result = builder.phi(INTEGER)
    result.add_incoming(hint, foreseen)
    result.add_incoming(channel, corrected)
    return result


def _is_finite(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    return builder.fcmp_ordered("==", builder.fsub(value, value), ZERO)


def _return_unless(builder: ir.IRBuilder, sound: ir.Value, outcome: int) -> None:
    with builder.if_then(builder.not_(sound), likely=False):
        builder.ret(INTEGER(outcome))

"""One event of the direct method, as a function that the kernels call by its address.

So the kernels do not depend on the model, and numba's disk cache serves for all models.
"""

from typing import Any, Literal, NamedTuple, NoReturn, Protocol

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from qsmc.arrays import Floats, Ints
from qsmc.compiling import inline
from qsmc.sampling.engines.direct.arithmetic import DOUBLE, INTEGER

VERSION = "direct", 1

WRONG, STUCK = -1, -2
"""What `step` returns, without a change to the state, where a rate is unsound or all are 0."""

HOLDING, LEVEL = range(2)
"""A step's report: the mean holding time of the state left, and the population reached."""

SIGNATURE = ir.FunctionType(INTEGER, [DOUBLE.as_pointer()] * 6 + [DOUBLE])

Purpose = Literal["walk", "trials", "paths", "levels"]
"""A step for a `walk` adds each visit to a block's sums, and one for `levels` reports the level."""


class StepCode(NamedTuple):
    """A step's address, and the arrays that it works on."""

    address: int
    constants: Floats
    jumps: Floats
    """`[channel, variable]`, for the reactions that change the state."""
    hints: Ints
    """Scratch space, which affects the speed alone."""
    report: Floats


class StepFunction(Protocol):
    """A model's step, and the checks that are made between calls of a kernel."""

    code: StepCode
    events_per_call: int
    """As many as take a small fraction of a second."""

    def total_rate(self, state: Ints) -> float:
        """The rate of events in a state, which must be sound."""

    def check_growth(self, state: Floats) -> None:
        """Raise if the population is running away."""

    def explain(self, state: Floats) -> NoReturn:
        """Raise the error for a state from which no step could be made."""


@inline
def addresses(code: StepCode, state: Floats, sums: Floats) -> tuple[int, ...]:
    """What `step` works on. Plain addresses spare numba counting references at every event."""
    return (
        code.address,
        code.constants.ctypes.data,
        code.jumps.ctypes.data,
        code.hints.ctypes.data,
        code.report.ctypes.data,
        state.ctypes.data,
        sums.ctypes.data,
    )


def _step(typing: Any, places: Any, fraction: Any) -> Any:
    """Make the jump that a uniform `fraction` picks. Returns 2 * channel + (1 if absorbed)."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        address, *arrays = (builder.extract_value(values[0], i) for i in range(len(places)))
        function = builder.inttoptr(address, SIGNATURE.as_pointer())
        return builder.call(
            function, [*(builder.inttoptr(a, DOUBLE.as_pointer()) for a in arrays), values[1]]
        )

    return types.int64(places, types.float64), generate


step: Any = intrinsic(_step)


@inline
def count_before(code: StepCode, state: Floats, fired: int, variable: int) -> np.int64:
    """A variable's count before the step that gave `fired`, which is as now if it failed."""
    if fired < 0:
        return np.int64(state[variable])
    return np.int64(state[variable] - code.jumps[fired >> 1, variable])

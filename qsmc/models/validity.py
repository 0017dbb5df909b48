"""Whether a reaction model is sound in a state, for the kernels of the solver and the jump table.

The direct engine's machine code stops at the same states. All ask `ReactionModel.check_state` why.
"""

import numpy as np

from qsmc.arrays import Floats, Ints
from qsmc.compiling import bare_kernel
from qsmc.models.bytecode import FIRST_RATE, Program
from qsmc.models.fields import LEAST_TOTAL_RATE, MAX_COUNT
from qsmc.models.program import evaluate

SOUND, STUCK, WRONG = range(3)


@bare_kernel
def checked_rates(program: Program, jumps: Ints, state: Ints, stack: Floats, rates: Floats) -> int:
    """Set `rates[channel]` in a state that is not absorbing, and judge them.

    A reaction that changes nothing is no event, and gets the rate 0. The state is `WRONG` if a
    rate is negative or not finite, would make a count negative, or fires beyond `MAX_COUNT`. It is
    `STUCK` if nothing can change it.
    """
    total = 0.0
    for channel in range(len(jumps)):
        rate = evaluate(program, FIRST_RATE + channel, state, stack)
        if not 0 <= rate < np.inf:
            return WRONG
        moves = False
        for variable in range(len(state)):
            moves |= jumps[channel, variable] != 0
            overdrawn = rate > 0 and state[variable] + jumps[channel, variable] < 0
            if overdrawn or state[variable] > MAX_COUNT:
                return WRONG
        rates[channel] = rate if moves else 0.0
        total += rates[channel]
    if total == np.inf:
        return WRONG
    return SOUND if total > LEAST_TOTAL_RATE else STUCK

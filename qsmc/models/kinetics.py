"""A reaction model as kernels see it when they interpret its rates, one state at a time."""

from typing import NamedTuple

import numpy as np

from qsmc.arrays import Floats, Ints
from qsmc.compiling import bare_kernel, inline
from qsmc.models.bytecode import ABSORBING, STACK_SIZE, Program
from qsmc.models.program import evaluate
from qsmc.models.reactions import ReactionModel
from qsmc.models.validity import SOUND, checked_rates

ALIVE, ABSORBED, WRONG = range(3)
"""The kinds of state."""
MAX_GRADIENTS = 8


class Kinetics(NamedTuple):
    """The rates and the jumps, with scratch space."""

    program: Program
    """If the rates depend on time, that is its first constant."""
    jumps: Ints
    first: Ints
    changed: Ints
    """`changed[first[r]:first[r + 1]]` are the variables that reaction r changes."""
    changes: Ints
    """By how much it changes each. A jump that has a law has zeros here."""
    stack: Floats
    vectors: Floats


def kinetics_of(model: ReactionModel) -> Kinetics:
    """What the kernels need of a model."""
    pairs = [
        (at, x) for at, (first, *_) in enumerate(model.definition.channels) for x in first.jump
    ]
    rows, columns = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
    return Kinetics(
        program=model.program._replace(constants=model.program.constants.copy()),
        jumps=model.jumps,
        first=rows.searchsorted(np.arange(len(model.jumps) + 1)),
        changed=columns.copy(),
        changes=model.jumps[rows, columns],
        stack=np.zeros(STACK_SIZE),
        vectors=np.zeros((4, len(model.variables))),
    )


@inline
def copy_state(source: Ints, target: Ints) -> None:
    for variable in range(len(source)):
        target[variable] = source[variable]


@inline
def fire(kinetics: Kinetics, state: Ints, reaction: int, times: int) -> None:
    """Change a state by some events of one reaction."""
    for entry in range(kinetics.first[reaction], kinetics.first[reaction + 1]):
        state[kinetics.changed[entry]] += times * kinetics.changes[entry]


@bare_kernel
def is_absorbing(kinetics: Kinetics, state: Ints) -> bool:
    """Whether the absorbing condition holds."""
    return evaluate(kinetics.program, ABSORBING, state, kinetics.stack) != 0


@inline
def classify(kinetics: Kinetics, state: Ints, rates: Floats) -> int:
    """Whether a state is alive, absorbed or wrong. If alive, `rates` get those that move it."""
    if is_absorbing(kinetics, state):
        return ABSORBED
    verdict = checked_rates(kinetics.program, kinetics.jumps, state, kinetics.stack, rates)
    return ALIVE if verdict == SOUND else WRONG


@bare_kernel
def escape_rate(kinetics: Kinetics, rates: Floats) -> float:
    """The rate at which the chance to stay near a state decays, in the Gaussian approximation.

    That is `v . D^-1 v / 2`, with the drift `v = sum(rate * jump)` and the noise matrix
    `D = sum(rate * jump jump^T)`. Conjugate gradients find it without forming D, which conservation
    laws make singular. With more variables than `MAX_GRADIENTS`, the result is a lower bound.
    """
    first, changed, changes = kinetics.first, kinetics.changed, kinetics.changes
    vectors, size = kinetics.vectors, kinetics.vectors.shape[1]
    residual, diagonal, direction, image = vectors[0], vectors[1], vectors[2], vectors[3]
    for i in range(size):
        residual[i], diagonal[i], direction[i] = 0.0, 0.0, 0.0
    for reaction in range(len(rates)):
        for entry in range(first[reaction], first[reaction + 1]):
            residual[changed[entry]] += rates[reaction] * changes[entry]
            diagonal[changed[entry]] += rates[reaction] * changes[entry] * changes[entry]
    escape, before = 0.0, np.inf
    for _ in range(min(size, MAX_GRADIENTS)):
        length = scale = curvature = 0.0
        for i in range(size):
            image[i] = residual[i] / diagonal[i] if diagonal[i] else 0.0
            length += residual[i] * image[i]
        for i in range(size):
            direction[i] = image[i] + length / before * direction[i]
            image[i], scale = 0.0, scale + direction[i] ** 2 * diagonal[i]
        for reaction in range(len(rates)):
            along = 0.0
            for entry in range(first[reaction], first[reaction + 1]):
                along += changes[entry] * direction[changed[entry]]
            curvature += rates[reaction] * along**2
            for entry in range(first[reaction], first[reaction + 1]):
                image[changed[entry]] += rates[reaction] * along * changes[entry]
        if not curvature > 1e-10 * scale:  # only conserved directions are left
            break
        escape, before = escape + length / curvature * length / 2, length
        for i in range(size):
            residual[i] -= length / curvature * image[i]
    return escape

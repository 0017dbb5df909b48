"""A reaction model's kernel: the faster of the two, with the checks that it needs."""

import math
from functools import lru_cache
from typing import NoReturn

import numpy as np

from qsmc.arrays import Floats, Ints
from qsmc.engines.direct import sparse, vectorised
from qsmc.engines.direct.arithmetic import SLOW
from qsmc.engines.direct.lanes import Purpose, new_lanes
from qsmc.engines.direct.sparse import dependencies_of
from qsmc.engines.direct.totals import with_totals
from qsmc.errors import InputError
from qsmc.models.bytecode import OPCODES
from qsmc.models.definition import Definition
from qsmc.models.fields import MAX_COUNT
from qsmc.models.reactions import ReactionModel

_MOST_CHANNELS, _MOST_INSTRUCTIONS, _MOST_SLOW = 300, 50_000, 100
"""Past any of these, the vectorised kernel takes seconds to compile."""
_SPARSE_EVENT = 70
"""The least that an event of the sparse kernel costs, in nanoseconds."""
_NANOSECONDS_PER_CALL = 2e7
_GROWTH_FLOOR = 1000
"""Counts up to this are never checked for runaway growth."""
_PATH_GROWTH_FLOOR = 1e8
"""A plain path may grow for as long as its times last, until each doubling takes seconds."""


def lanes_for(model: ReactionModel) -> int:
    """How many lanes the model's kernel steps at once."""
    cost = _vectorised_cost(model.definition)
    return vectorised.LANES if cost < _SPARSE_EVENT or cost < _sparse_cost(model.definition) else 1


@lru_cache(maxsize=16)
def _vectorised_cost(definition: Definition) -> float:
    """Nanoseconds an event, as fitted on one machine. Only its ratio to the other cost matters."""
    code, channels = with_totals(definition).assembly.code, len(definition.jumps)
    slow = np.isin(code & 255, [OPCODES[name] for name in SLOW]).sum()
    if channels > _MOST_CHANNELS or len(code) > _MOST_INSTRUCTIONS or slow > _MOST_SLOW:
        return math.inf
    return float(1 + 0.025 * len(code) + 0.5 * channels + 3 * slow)


def _sparse_cost(definition: Definition) -> float:
    return _SPARSE_EVENT + 0.6 * dependencies_of(definition, True).work


class ReactionKernel:
    """A `Kernel` that looks for runaway growth whenever the largest count has doubled."""

    def __init__(self, model: ReactionModel, purpose: Purpose) -> None:
        self._model, count = model, lanes_for(model)
        self.lanes = new_lanes(count, len(model.variables), len(model.averaged))
        self.code = (vectorised if count > 1 else sparse).machine_code(model, purpose)
        cost = count * (_vectorised_cost if count > 1 else _sparse_cost)(model.definition)
        steps = min(int(_NANOSECONDS_PER_CALL / cost), MAX_COUNT // model.definition.longest_jump)
        self.steps_per_call = max(64, steps)
        floor = _GROWTH_FLOOR if purpose.absorbs else _PATH_GROWTH_FLOOR
        self._mark = min(max(floor, 2.0 * model.start.max()), MAX_COUNT)
        # The kernels do not check values that are the same in every state, so that is done here.
        (model.check_state if purpose.absorbs else model.check_rates)(model.start)

    def total_rates(self, states: Ints) -> Floats:
        self._model.check_state(states[0])
        return (self._model.rates(states) * self._model.definition.is_moving).cumsum(axis=1)[:, -1]

    def check_growth(self, states: Floats) -> None:
        if states.max(initial=0) > self._mark:
            state = states[states.max(axis=1).argmax()].astype(np.int64)
            self._model.check_rates(state)
            self._model.check_growth(state)
            self._mark = min(2.0 * state.max(), MAX_COUNT)

    def explain(self, state: Floats) -> NoReturn:
        counts = state.astype(np.int64)
        self._model.check_rates(counts)
        self._model.check_state(counts)
        raise InputError(f"the rates cannot be used at {self._model.describe_state(counts)}")

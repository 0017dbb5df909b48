"""A reaction model's kernel: the faster of the two, with the checks that it needs."""

from typing import NoReturn

import numpy as np

from qsmc.arrays import Floats, Ints
from qsmc.errors import InputError
from qsmc.models.fields import MAX_COUNT
from qsmc.models.reactions import ReactionModel
from qsmc.sampling.engines.direct import sparse, vectorised
from qsmc.sampling.engines.direct.lanes import Purpose, new_lanes
from qsmc.sampling.engines.direct.wiring import wiring_of

_SPARSE_EVENT, _SPARSE_LEAF = 300, 8
"""What an event of the sparse kernel costs, and each leaf that it reads, in instructions of the
interpreter's code. The vectorised kernel spends about one on each."""
_MOST_VECTORISED = 5000
"""Longer code takes seconds to compile."""
_GROWTH_FLOOR = 1000
_PATH_GROWTH_FLOOR = 1e8
"""A plain path may grow for as long as its times last, until each doubling takes seconds."""


def lanes_for(model: ReactionModel) -> int:
    """How many lanes the model's kernel steps at once."""
    work = len(model.definition.assembly.code)
    if work <= _SPARSE_EVENT or work <= min(_sparse_work(model), _MOST_VECTORISED):
        return vectorised.LANES
    return 1


def _sparse_work(model: ReactionModel) -> float:
    return _SPARSE_EVENT + _SPARSE_LEAF * wiring_of(model.definition, True).work


class ReactionKernel:
    """A `Kernel` that looks for runaway growth whenever the largest count has doubled."""

    def __init__(self, model: ReactionModel, purpose: Purpose) -> None:
        self._model, count = model, lanes_for(model)
        self.lanes = new_lanes(count, len(model.variables), len(model.averaged))
        self.code = (vectorised if count > 1 else sparse).machine_code(model, purpose)
        work = 32 + len(model.program.code) if count > 1 else _sparse_work(model) / 4
        steps = min(int(2**25 / work), MAX_COUNT // model.definition.longest_jump)
        self.steps_per_call = max(1, steps)
        floor = _GROWTH_FLOOR if purpose.absorbs else _PATH_GROWTH_FLOOR
        self._mark = min(max(floor, 2.0 * model.start.max()), MAX_COUNT)
        # The kernels take what cannot depend on the state for sound.
        (model.check_state if purpose.absorbs else model.check_rates)(model.start)

    def total_rate(self, state: Ints) -> float:
        self._model.check_state(state)
        return float(self._model.rates(state)[0] @ self._model.definition.is_moving)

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

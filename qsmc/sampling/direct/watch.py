"""What the direct engines check between calls of their kernels."""

from typing import NoReturn

import numpy as np

from qsmc.arrays import Floats
from qsmc.errors import InputError
from qsmc.models.fields import MAX_COUNT
from qsmc.models.reactions import ReactionModel


class Watch:
    """Looks for runaway growth whenever the largest count has doubled and is past `floor`."""

    def __init__(self, model: ReactionModel, floor: float = 1000) -> None:
        self._model = model
        self._mark = min(max(floor, 2.0 * model.start.max()), MAX_COUNT)

    def look(self, state: Floats) -> None:
        if state.max() > self._mark:
            self._model.check_rates(state.astype(np.int64))
            self._model.check_growth(state.astype(np.int64))
            self._mark = min(2 * state.max(), MAX_COUNT)

    def explain(self, state: Floats) -> NoReturn:
        """Raise the error for a state from which no step could be made."""
        counts = state.astype(np.int64)
        self._model.check_rates(counts)
        self._model.check_state(counts)
        raise InputError(f"the rates are too small to use at {self._model.describe_state(counts)}")

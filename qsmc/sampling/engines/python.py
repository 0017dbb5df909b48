"""The engine of a subclass of `Model`: the direct engine, calling back for its `transitions`."""

import ctypes
from bisect import bisect_right
from functools import lru_cache
from itertools import accumulate
from typing import Any, NamedTuple, NoReturn

import numpy as np

from qsmc.arrays import Floats, Ints
from qsmc.errors import InputError
from qsmc.models.base import Model
from qsmc.sampling.engines.direct.engine import direct_engine
from qsmc.sampling.engines.direct.step import STUCK, WRONG, Purpose, StepCode
from qsmc.sampling.engines.interface import BLOCK_TERMS, TIME

_ARRAY = ctypes.POINTER(ctypes.c_double)
_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int64, *[_ARRAY] * 6, ctypes.c_double)


class _Row(NamedTuple):
    """What a step needs to know of a state."""

    cumulative_rates: list[float]
    targets: list[tuple[int, ...]]
    terms: list[float]


class PythonStep:
    """A `StepFunction` with one channel, whose jump it rewrites at each event."""

    events_per_call = 2**12

    def __init__(self, model: Model, purpose: Purpose) -> None:
        model.check_start()
        self._model, self._sums = model, purpose == "walk"
        self._row = lru_cache(2**16)(self._find_row)
        self._error: BaseException | None = None
        self._callback = _CALLBACK(self._guarded_step)
        address = ctypes.cast(self._callback, ctypes.c_void_p).value or 0
        jumps = np.zeros((1, len(model.variables)))
        self.code = StepCode(address, np.zeros(1), jumps, np.zeros(1, np.int64), np.zeros(2))

    def total_rate(self, state: Ints) -> float:
        return self._row(tuple(state.tolist())).cumulative_rates[-1]

    def check_growth(self, state: Floats) -> None:
        """Code cannot be read for where it leads."""

    def explain(self, state: Floats) -> NoReturn:
        raise self._error or InputError("the model's transitions changed in mid-run")

    def _guarded_step(self, *arguments: Any) -> int:
        try:
            return self._step(*arguments)
        except BaseException as error:  # it cannot pass through the kernel
            self._error = error
            return WRONG

    def _step(
        self, _: Any, jump: Any, __: Any, report: Any, state: Any, sums: Any, fraction: float
    ) -> int:
        here = tuple(map(int, state[: len(self._model.variables)]))
        rates, targets, terms = self._row(here)
        if not rates:
            return STUCK
        target = targets[bisect_right(rates, fraction * rates[-1], hi=len(rates) - 1)]
        reached = self._row(target)
        for variable, count in enumerate(target):
            jump[variable], state[variable] = count - here[variable], count
        report[0], report[1] = 1 / rates[-1], reached.terms[0]
        if self._sums:
            for column, term in [(TIME, 1.0), *enumerate(terms, BLOCK_TERMS)]:
                sums[column] += term / rates[-1]
        return not reached.targets

    def _find_row(self, state: tuple[int, ...]) -> _Row:
        moves = self._model.moves(state)
        terms = self._model.terms(np.array([state]))[0].tolist()
        return _Row(list(accumulate(rate for rate, _ in moves)), [to for _, to in moves], terms)


ENGINE = direct_engine(PythonStep)

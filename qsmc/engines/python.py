"""The engine of a subclass of `Model`: the direct engine, calling back for its `transitions`."""

import ctypes
from bisect import bisect_right
from functools import lru_cache
from itertools import accumulate
from math import log
from typing import Any, NamedTuple, NoReturn

import numpy as np

from qsmc.arrays import Floats, Ints
from qsmc.engines.direct import lanes
from qsmc.engines.direct.engine import direct_engine
from qsmc.engines.direct.lanes import SUM_ROWS, MachineCode, Purpose, new_lanes
from qsmc.engines.random import python_uniform
from qsmc.errors import InputError
from qsmc.models.base import Model

_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_int64] * 9)


class _Row(NamedTuple):
    """What a step needs to know of a state."""

    cumulative_rates: list[float]
    targets: list[tuple[int, ...]]
    terms: list[float]


class PythonKernel:
    """A `Kernel` with one lane."""

    steps_per_call = 2**12

    def __init__(self, model: Model, purpose: Purpose) -> None:
        model.check_start()
        self._model, self._purpose = model, purpose
        self._row = lru_cache(2**16)(self._find_row)
        self._error: BaseException | None = None
        self._callback = _CALLBACK(self._guarded_steps)
        address = ctypes.cast(self._callback, ctypes.c_void_p).value or 0
        self.code = MachineCode(address, np.zeros(0), np.zeros(0, dtype=np.int64))
        self.lanes = new_lanes(1, len(model.variables), len(model.averaged))

    def total_rates(self, states: Ints) -> Floats:
        return np.array([self._row(tuple(state)).cumulative_rates[-1] for state in states.tolist()])

    def check_growth(self, states: Floats) -> None:
        """No check: unlike rate expressions, Python code cannot be analysed for runaway growth."""

    def explain(self, state: Floats, time: float = 0.0) -> NoReturn:
        raise self._error or InputError("the model's transitions changed in mid-run")

    def _guarded_steps(self, *arguments: Any) -> int:
        try:
            return self._steps(arguments[-1])
        except BaseException as error:  # it cannot pass through the kernel
            self._error = error
            self.lanes.stops[[lanes.ANY, lanes.WRONG]] = 1
            return 1

    def _steps(self, most: int) -> int:
        own, purpose = self.lanes, self._purpose
        words, reals = own.generators[:, 0].tolist(), own.reals[:, 0].tolist()
        here = before = tuple(map(int, own.counts[:, 0].tolist()))
        made, stops = 0, [False] * len(own.stops)
        while made < most and not any(stops):
            made, before, (rates, targets, terms) = made + 1, here, self._row(here)
            if not rates:
                stops[lanes.WRONG], stops[lanes.STUCK] = True, not purpose.absorbs
                break
            limit, holding = python_uniform(words) * rates[-1], 1 / rates[-1]
            here = targets[bisect_right(rates, limit, hi=len(rates) - 1)]
            reached = self._row(here)
            stops[lanes.ABSORBED] = purpose.absorbs and not reached.targets
            if purpose.sums:  # an absorption is an unbiased draw of the flux
                reals[lanes.HOLDING] = holding
                reals[SUM_ROWS.time[0]] += holding
                reals[SUM_ROWS.flux[0]] += stops[lanes.ABSORBED]
                for row, term in zip(SUM_ROWS.terms, terms, strict=False):
                    reals[row] += term * holding
            if purpose.clock != "none":
                wait = 1 if purpose.clock == "mean" else -log(1 - python_uniform(words))
                reals[lanes.CLOCK] += wait * holding
                stops[lanes.TIMED_OUT] = reals[lanes.CLOCK] >= reals[lanes.DEADLINE]
            if purpose.levels:
                stops[lanes.CROSSED] = not reals[lanes.LOW] < reached.terms[0] < reals[lanes.HIGH]
        stops[lanes.ANY] = any(stops)
        own.generators[:, 0], own.reals[:, 0] = np.array(words, dtype=np.uint64), reals
        own.counts[:, 0], own.before[:, 0], own.stops[:] = here, before, stops
        return made

    def _find_row(self, state: tuple[int, ...]) -> _Row:
        moves = self._model.moves(state)
        terms = self._model.terms(np.array([state]))[0].tolist()
        return _Row(list(accumulate(rate for rate, _ in moves)), [to for _, to in moves], terms)


ENGINE = direct_engine(PythonKernel, lambda model: 1)

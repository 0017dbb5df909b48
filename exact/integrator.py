"""Which way the master equation advances: by uniformisation, in a Krylov space, or not at all."""

import math
from contextlib import suppress
from functools import cached_property

import numpy as np

from exact import extended_range, sparse_solver, uniformisation
from exact.arrays import Floats, log
from exact.chain import Chain
from exact.convergence import SolverError
from exact.elimination import factorise, substitute
from exact.krylov import DIMENSION, Resolvent, Subspace
from exact.memory import require_memory
from exact.ordering import MAX_WORK, FillsIn, Pattern, pattern
from exact.solution import Solution, solve

CHEAP = 5e7
"""With fewer multiply-adds than this in all, uniformisation alone is used."""
CONVERGED = 1e-10
"""How near, summed over the states, the law must be to its limit for the limit to take over."""
REACH = 30
"""A Krylov space lasts about this many times the `step` of its resolvent."""


class Integrator:
    """The law given survival, and the log of the survival, at one time after another."""

    def __init__(self, chain: Chain, start: Floats, end: float, max_work: float) -> None:
        self.chain, self.end, self.max_work = chain, end, max_work
        self.start = self.law = start / start.sum()
        self.time, self.log_survival, self.work = 0.0, math.log(start.sum()), 0.0
        self.is_converged = False
        self.resolvent: Resolvent | None = None
        self.space: Subspace | None = None
        self.space_began = (0.0, 0.0)
        self.span = 20 / float(chain.total.max())
        """How long the next Krylov space is expected to last."""

    def at(self, time: float) -> tuple[Floats, float]:
        """Advance to a time that is not earlier than the last."""
        while self.time < time and not self.is_converged:
            if not self._krylov_step(time):
                self._uniformised_step(min(time, self.time + self.span))
            self._test_convergence()
        if self.time < time:
            assert self.limit is not None
            self.log_survival -= (time - self.time) / self.limit.lifetime
            self.time = time
        return self.law, self.log_survival

    @cached_property
    def limit(self) -> Solution | None:
        """The QS distribution, unless the whole task is cheaper than finding it."""
        if uniformisation.work(self.chain, self.end) > CHEAP / 10:
            with suppress(SolverError, MemoryError):
                return solve(self.chain, self.start)
        return None

    @cached_property
    def pattern(self) -> Pattern | None:
        """The chain's elimination, where Krylov spaces might pay."""
        plain_work = uniformisation.work(self.chain, self.end)
        if plain_work < CHEAP or sparse_solver.prefers_sweeps(self.chain):
            return None
        try:
            found = pattern(self.chain)
            require_memory(48 * len(found.later) + 8 * 4 * DIMENSION * len(self.chain))
        except (FillsIn, MemoryError):
            if plain_work > MAX_WORK:
                raise
            return None
        return found

    @cached_property
    def right_vector(self) -> Floats:
        """How much each state adds to the survivors of late times, up to a factor.

        It is the right eigenvector, roughly, by inverse iteration with the known rate.
        """
        if self.pattern is None:
            return np.ones(len(self.chain))
        rate = 1 / self.limit.lifetime if self.limit is not None else 0.0
        loss = 1e-8 * max(1 / self.end, rate)
        self._spend(self.pattern.work + 60 * len(self.pattern.later))
        leaky = Chain(self.chain.rates, self.chain.loss + loss)
        factors = factorise(leaky, self.pattern, extended_range.from_log(log(np.array([rate]))[0]))
        assert factors is not None
        vector = extended_range.from_logs(np.zeros(len(self.chain)))
        logs = np.zeros(len(self.chain))
        for _ in range(40):
            substitute(factors, vector, transposed=True)
            before, logs = logs, vector.logs()
            logs = np.maximum(logs - logs.max(), -600)
            if np.abs(logs - before)[self.pattern.rank[self.start > 0]].max() < 1:
                break
        return np.exp(logs[self.pattern.rank])

    def _error_weights(self) -> Floats:
        """How much an error in each state counts, which is at least 1.

        An error in a state from which the process survives long grows, relative to the survivors.
        """
        return np.maximum(1, self.right_vector / (self.law @ self.right_vector) / 3)

    def _test_convergence(self) -> None:
        if self.limit is not None:
            distance = np.abs(self.law - self.limit.probability)
            if distance.sum() < CONVERGED and distance @ self._error_weights() < CONVERGED:
                self.law, self.is_converged = self.limit.probability, True

    def _uniformised_step(self, time: float) -> None:
        self._spend(uniformisation.work(self.chain, time - self.time))
        self.law, log_share = uniformisation.advance(self.chain, self.law, time - self.time)
        self.span = max(self.span, min(2 * self.span, time / 2))
        self.time, self.log_survival, self.space = time, self.log_survival + log_share, None

    def _krylov_step(self, time: float) -> bool:
        """Go some way towards `time` in a Krylov space, unless uniformisation is cheaper."""
        if self.space is not None and self._advance_in_subspace(time):
            return True
        if self.pattern is None:
            return False
        size = len(self.chain)
        price = DIMENSION * (4 * len(self.pattern.later) + size * (10 + DIMENSION)) + 3e6
        if uniformisation.work(self.chain, min(self.span, self.end - self.time)) < price:
            return False
        step = self.span / REACH
        if self.resolvent is None or not step / 3 < self.resolvent.step < 2 * step:
            self._spend(self.pattern.work + 60 * len(self.pattern.later))
            self.resolvent = Resolvent(self.chain, self.pattern, step)
        self._spend(price)
        self.space = self.resolvent.subspace(self.law, self._error_weights())
        self.space_began = self.time, self.log_survival
        for lasts in self.span * 2.0 ** np.arange(2, -4, -1):
            if self.space.after(lasts) is not None:
                self.span = 1.5 * lasts
                return self._advance_in_subspace(min(time, self.time + lasts))
        self.span /= 16
        return False

    def _advance_in_subspace(self, time: float) -> bool:
        """Go to `time` in the present Krylov space; False if that would not be accurate."""
        assert self.space is not None
        began, log_survival = self.space_began
        self._spend(len(self.chain) * DIMENSION + 3e5)
        coefficients = self.space.after(time - began)
        if coefficients is None:
            return False
        law = coefficients @ self.space.basis
        self.log_survival = log_survival + math.log(law.sum() / self.space.masses[0])
        law = np.maximum(law, 0)
        self.time, self.law = time, law / law.sum()
        return True

    def _spend(self, work: float) -> None:
        self.work += work
        if self.work > self.max_work:
            raise SolverError(
                f"the master equation on {len(self.chain):,} states needs more than"
                f" max_work = {self.max_work:.1e} operations to pass t = {self.time:.3g}"
            )

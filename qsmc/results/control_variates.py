"""Control variates from the generator, which take most of the noise out of a run's averages.

Let L be the generator and r the decay rate. For any g that is 0 on the absorbing states, (L + r) g
has the QS mean 0. So an average keeps its expectation when such functions are subtracted, and a
regression on many of them leaves little to fluctuate (Henderson and Glynn, Math. Oper. Res. 27,
253). The decay rate is itself the average of the rate into absorption.

The error that the replicas then show is easily too small, for two reasons. A fit flatters the
states that it was made on, so each half of the replicas uses the other half's. And what is left
lies in the tails, so *probes*, which are states beyond those of the run, bound what it has not seen.
"""

import math
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from scipy import linalg
from threadpoolctl import ThreadpoolController

from qsmc.arrays import Floats, Ints
from qsmc.diagnostics.window import Window
from qsmc.errors import InputError
from qsmc.models.base import Model
from qsmc.quantities import Estimate
from qsmc.results.basis import Basis
from qsmc.tallies.histograms import VISITS, joined
from qsmc.tallies.jackknife import reported
from qsmc.tallies.sums import Sums

DECAY = "decay rate"
_STATES_PER_FUNCTION, _MOST_FUNCTIONS, _MOST_VALUES = 60, 330, 2**20
_FARTHEST, _STRETCHES = 96, (1.2, 1.45, 1.8, 2.5)
_RIDGE = 1e-13
_AIM, _LEAST_AIM = 3e-5, 3e-9
"""The level is that whose error is nearest to the first share of the plain error, or the second of
the value. Further digits would rest on states too rare for the run to know of, or on rounding."""
_GAIN = 1.5
"""The least factor by which an error must fall. A closer choice would favour errors that are small
by chance."""
_LOCK, _libraries = threading.RLock(), cache(ThreadpoolController)


@contextmanager
def one_thread() -> Iterator[None]:
    """Linear algebra whose bits do not depend on the number of cores, and which spins none."""
    with _LOCK, _libraries().limit(limits=1, user_api="blas"), np.errstate(all="ignore"):
        yield


class Controls:
    """The regression on the states that a window has kept.

    Its rows are those states and then the probes. `weights` add up to 1 over the former.
    """

    def __init__(self, model: Any, window: Window) -> None:
        visits = [unit[VISITS] for unit in window.histograms if VISITS in unit]
        visits = [each for each in visits if len(each.weights)]
        # The work grows as the root of the events, and is a small share of the run's.
        most = min(round(1.3 * window.events**0.25), _MOST_FUNCTIONS)
        rows = min(_STATES_PER_FUNCTION * most, _MOST_VALUES // len(model.averaged))
        states, weights, _ = joined(visits)
        units = np.repeat(np.arange(len(visits)), [len(each.weights) for each in visits])
        kept = slice(None, None, -(-len(states) // rows))
        states, weights = states[kept], weights[kept] / weights[kept].sum()
        self.model, self.count = model, len(states)
        self.units = np.unique(units[kept], return_inverse=True)[1]
        probes, masses, self._lost = _probes(model, states, weights)
        self.states, self.weights = np.vstack([states, probes]), np.append(weights, masses)

        most = max(most, min(3 * len(model.influential), self.count // 10))
        self.basis = Basis(model, self.states, self.weights / self.weights.sum(), most)
        self.values = self.basis.values(self.states)
        self.jumps, self.rates = model.channels(self.states)
        self.generated, self.absorbing = self.generate(self.rates)
        self.centred = self.values - self.mean(self.values)[:, None]
        self.functions = np.vstack([model.terms(self.states).T, self.absorbing])
        """`[function, row]`: the model's averaged functions, and then the rate into absorption."""
        self.decay_rate = float(self.mean(self.absorbing))
        for _ in range(3 if self.decay_rate else 1):  # the regressors need the rate that they give
            self._fit()
            rates = self.cleaned(self.absorbing[None])[:, 0]
            noise = self.noise(rates)
            self.decay_rate = float(self.mean(rates[noise.argmin()]))
            if noise.min() > 0.1 * self.noise(self.absorbing):
                break

    @classmethod
    def of(cls, model: Model, window: Window) -> "Controls | None":
        """None if the window has no states, or the model's rates defeat the regression."""
        if sum(len(unit[VISITS].weights) > 0 for unit in window.histograms if VISITS in unit) < 4:
            return None
        try:
            return cls(model, window)
        except (InputError, linalg.LinAlgError):
            return None

    def generate(self, rates: Floats) -> tuple[Floats, Floats]:
        """A generator with these rates on each centred function, and its rate into absorption."""
        sums, absorbing = self.basis.generated(self.states, self.values, self.jumps, rates)
        if absorbing.any():
            sums += np.outer(self.mean(self.values), absorbing)
        return sums, absorbing

    def _fit(self) -> None:
        self.regressors = self.generated + self.decay_rate * self.centred
        self._halves = []
        for half in (0, 1):
            is_used = np.append(self.units % 2 == half, [half] * (len(self.states) - self.count))
            fitted = np.flatnonzero(~is_used.astype(bool) | (np.arange(len(is_used)) >= self.count))
            roots = np.sqrt(self.weights[fitted])
            design = np.vstack([roots, self.regressors[:, fitted] * roots])
            products = design @ design.T
            products[np.diag_indices_from(products)] = (1 + _RIDGE) * np.diag(products) + 1e-300
            factor = linalg.cholesky(products, lower=True, check_finite=False)
            inverse = linalg.lapack.dtrtri(factor, lower=True)[0]
            self._halves.append((np.flatnonzero(is_used), fitted, design * roots, inverse))

    def predicted(self, targets: Floats, regressors: Floats) -> Floats:
        """`[level, function, row]`: the `regressors` times the coefficients of each level's fit.

        The `targets` are `[function, row]`, or may differ by level.
        """
        targets = targets - self.mean(targets)[..., None]
        is_within = np.arange(1 + len(regressors)) <= np.array(self.basis.ends)[:, None, None]
        found = np.empty((len(is_within), *targets.shape[-2:]))
        for used, fitted, design, inverse in self._halves:
            coefficients = (targets[..., fitted] @ design.T @ inverse.T * is_within) @ inverse
            flat = coefficients[..., 1:].reshape(-1, len(regressors)) @ regressors[:, used]
            found[..., used] = flat.reshape(*found.shape[:2], -1)
        return found

    def cleaned(self, targets: Floats) -> Floats:
        """The targets less their fit at each level, which have the same QS means."""
        return targets - self.predicted(targets, self.regressors)

    def score_size(self, generated: Floats) -> Floats:
        """At each level, the spread of the change in ln(probability) that a change in the
        generator makes, as far as the basis shows it."""
        sizes = [inverse[1:, 1:] @ self.mean(generated) for *_, inverse in self._halves]
        return np.sqrt(np.cumsum(np.mean(np.square(sizes), axis=0) / 2))[
            np.array(self.basis.ends) - 1
        ]

    def mean(self, values: Floats) -> Floats:
        """Over the run's states, along the last axis."""
        return values[..., : self.count] @ self.weights[: self.count]

    def spread(self, values: Floats) -> Floats:
        return np.sqrt(self.mean((values - self.mean(values)[..., None]) ** 2))

    def noise(self, values: Floats) -> Floats:
        """The mean's error if the states were independent, or what the tails may add if more."""
        own = (values - self.mean(values)[..., None])[..., : self.count] * self.weights[
            : self.count
        ]
        return np.nan_to_num(
            np.maximum(np.linalg.norm(own, axis=-1), self._unseen(values)), nan=np.inf
        )

    def error(self, values: Floats) -> float:
        """Of the mean of one function, from the scatter of the replicas."""
        weights = self.weights[: self.count]
        totals = np.bincount(self.units, weights * (values[: self.count] - self.mean(values)))
        sums = Sums(weight=np.bincount(self.units, weights), total=totals)
        error = reported(lambda sums: {"": sums.total / sums.weight}, sums)[""][1]
        return float(np.maximum(error, self._unseen(values)))

    def _unseen(self, values: Floats) -> Floats:
        away = values[..., self.count :] - self.mean(values)[..., None]
        return np.abs(away) @ self.weights[self.count :]

    def linearised(
        self, measure: Callable[[Floats], Mapping[str, Floats]], functions: Floats
    ) -> dict[str, tuple[Floats, Floats]]:
        """Each quantity that `measure` makes of the means of `functions[level, function, row]`:
        its value at each level, and how far each row pulls on that."""
        means, step = self.mean(functions)[:, None], 1e-3
        values = measure(means)
        moved = measure(means + step * (functions.swapaxes(1, 2) - means))
        return {
            name: (
                each,
                np.broadcast_to((moved[name] - each[:, None]) / step, functions[:, 0].shape),
            )
            for name, value in values.items()
            for each in [np.broadcast_to(value, (len(means), 1))[:, 0]]
        }

    def measure(self, means: Floats) -> dict[str, Floats]:
        """The observables and the decay rate, from the means of the `functions`."""
        return self.model.observe(means[..., :-1]) | {DECAY: means[..., -1]}

    def sharpened(self, plain: Mapping[str, Estimate]) -> dict[str, Estimate]:
        """Those of the plain estimates that the controls improve."""
        found, raw = {}, self.linearised(self.measure, self.functions[None])
        for name, (values, pulls) in self.linearised(
            self.measure, self.cleaned(self.functions)
        ).items():
            if name not in plain:
                continue
            aim = max(_AIM * plain[name].error, _LEAST_AIM * abs(plain[name].value))
            excess = self.noise(pulls) / aim + 1e-9
            level = np.maximum(excess, excess**-0.5).argmin()
            value, error = float(values[level]), self.error(pulls[level])
            error = max(error, self._lost * float(np.abs(raw[name][1]).max()), 1e-10 * abs(value))
            if name == "susceptibility":  # which is a small difference of large numbers
                error = max(error, 1e-14 * plain["mean"].value)
            if 0 < _GAIN * error < plain[name].error and math.isfinite(value):
                found[name] = Estimate(value, error)
        return found


def _probes(model: Any, states: Ints, weights: Floats) -> tuple[Ints, Floats, float]:
    """The farthest states moved further out, and the weights that an exponential tail gives them.

    Those that are absorbing are left out. If the run saw no way into absorption, their whole
    weight is returned too, since the regression then knows nothing of that boundary.
    """
    centre = weights @ states
    away = states - centre
    inverse = np.linalg.pinv((away.T * weights) @ away, 1e-9, hermitian=True)
    radii = np.sqrt(np.abs((away @ inverse * away).sum(axis=1))) + 1e-9
    far = np.argsort(-radii, kind="stable")[: min(_FARTHEST, len(states) // 16 + 1)]
    stretches = np.array(_STRETCHES)[:, None]
    masses = (weights[far].sum() ** (stretches * radii[far] / radii[far[-1]]) / len(far)).ravel()
    probes = np.rint(centre + stretches[..., None] * away[far]).reshape(len(masses), -1)
    probes = np.maximum(probes, 0).astype(np.int64)
    ends = model.is_absorbing(probes)
    has_exit = model.is_absorbing(
        (states[far, None] + model.jumps).reshape(-1, states.shape[1])
    ).any()
    kept = ~ends & model.is_sound(probes)
    return probes[kept], masses[kept], 0.0 if has_exit else float(masses[ends].sum())

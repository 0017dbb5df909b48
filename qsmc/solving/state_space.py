"""The finite chain that stands for a model, and what it must cover."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

import exact
from qsmc.arrays import Floats, Ints
from qsmc.errors import InputError
from qsmc.findings import Finding
from qsmc.models.base import Model
from qsmc.models.reactions import ReactionModel
from qsmc.quantities import Curve

TOLERANCE = 1e-11
"""The most weight that a truncation may leave out."""
LEAST = 1e-280
"""The least chance that is kept as a plain double, well clear of underflow."""


class Ends(NamedTuple):
    """The absorbing states, as they are reached from the start."""

    states: Ints
    chances: Floats
    log_moments: Floats
    """Of each chance times the mean time given that state, if the model has outcomes."""
    lost: float = 0.0
    """The chance to leave the truncation first."""


@dataclass(frozen=True, eq=False)
class StateSpace:
    """A chain, and the model's state that each of its states stands for."""

    chain: exact.Chain
    states: Ints
    """`[state, variable]`."""
    start: int | Floats
    """The model's start, or weights on where it leads if the start itself is left out."""
    omitted: float = 0.0
    """An estimate of the QS weight on the states that are left out."""
    solution: exact.Solution | None = None
    """By the default method, if the truncation had to find it."""
    is_confined: bool = False
    """Whether the model is known to have living states that the start cannot reach."""
    findings: tuple[Finding, ...] = ()
    is_window: bool = False
    """Whether it is a range of one count, which reflects where it is cut."""
    passing: int = 0
    """How many of the last living states are only steps of a random jump, and take no time."""
    ends: Ends | None = None
    series: dict[str, Curve] = field(default_factory=dict)
    """With a period, what the chain does not tell: its ends, and the observables at each phase."""

    @property
    def living(self) -> Ints:
        """The rows of the model's living states."""
        return np.flatnonzero(self.chain.total)[: -self.passing or None]

    @property
    def has_start(self) -> bool:
        """Whether the chain follows the process all the way from the model's start."""
        return np.ndim(self.start) == 0

    def rows_of(self, states: Ints) -> Ints:
        """Each state's place in the chain, or -1."""
        multipliers, order, keys = self._index
        rows = order[np.searchsorted(keys, states @ multipliers) % len(keys)]
        return np.where((self.states[rows] == states).all(axis=1), rows, -1)

    @cached_property
    def _index(self) -> tuple[Ints, Ints, Ints]:
        multipliers = np.random.default_rng(0).integers(2**63, size=self.states.shape[1:]) | 1
        order = np.argsort(keys := self.states @ multipliers)
        return multipliers, order, keys[order]


@dataclass(frozen=True)
class Coverage:
    """What a truncation must cover beyond the QS distribution, and how large it may be."""

    max_states: int | None = None
    from_start: bool = False
    horizon: float = np.inf
    """The last time of interest. What is too rare to happen by then may be left out."""
    populations: Ints | None = None
    """In increasing order, those whose QS probability must be right, however small it is."""
    is_explicit: bool = False
    """Whether the chain must have the model's own states and rates, and no others."""


def log_totals(labels: Ints, logs: Floats, wanted: Ints) -> Floats:
    """For each of the increasing labels `wanted`, the log of the sum of its `exp(logs)`."""
    totals, is_wanted = np.full(len(wanted), -np.inf), np.isin(labels, wanted)
    np.logaddexp.at(totals, np.searchsorted(wanted, labels[is_wanted]), logs[is_wanted])
    return totals


def jittered(chain: exact.Chain) -> exact.Chain:
    """With each rate changed by a little more than rounding, to show what rests on a tie."""
    rates = chain.rates.copy()
    rates.data *= 1 + 1e-11 * np.random.default_rng(0).standard_normal(rates.nnz)
    return replace(chain, rates=rates)


class TooLarge(InputError):
    """A model needs more states than it may have."""


def too_large(model: Model, need: str, limit: int, raised: bool = True) -> TooLarge:
    """The error for that, with the `need` in words."""
    return TooLarge(
        f"{model!r} is too large to solve exactly: {need}, and the limit is {limit:,};"
        f" simulate it{', or raise max_states' if raised else ''}"
    )


def other_start(model: ReactionModel) -> Ints:
    """A living state that the model names besides its start, or else the start."""
    usual = {name: value for name, value in model.given.items() if not name.startswith("start.")}
    if len(usual) < len(model.given):
        with suppress(InputError):
            return ReactionModel(model.original, usual).start
    return model.start if model.second_start is None else model.second_start

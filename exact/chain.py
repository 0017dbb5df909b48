"""A finite Markov chain, and the ways to give one in continuous time."""

from dataclasses import dataclass, field
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from exact.arrays import Floats, Ints, Mask
from exact.compiling import kernel

ROUNDING = 1e-12
"""A row of a generator sums to zero if it does so within this share of its diagonal."""

Start = int | ArrayLike | None


@dataclass(frozen=True, eq=False, repr=False)
class Chain:
    """A Markov chain on the states 0, 1, 2, ...

    Build it with `birth_death`, `from_generator` or `from_transition_matrix`. The generator's
    diagonal is never stored: it is minus a sum of rates, and to recover a tiny rate of absorption
    from it would take a subtraction that loses the lifetime.

    Attributes
    ----------
    rates : scipy.sparse.csr_array
        `rates[i, j]` is the rate from i to j, or in discrete time the probability of that step.
    loss : numpy.ndarray
        Each state's rate of absorption into no listed state.
    stay : numpy.ndarray or None
        In discrete time, each state's probability of staying where it is. Otherwise None.
    states : numpy.ndarray or None
        From `qsmc.chain`, the model's variables in each state, as `[state, variable]`.
    start : int or numpy.ndarray or None
        From `qsmc.chain`, the start to use where none is given.

    Examples
    --------
    >>> chain = exact.birth_death(birth=[0, 2, 0], death=[0, 1, 3])
    >>> chain
    Chain(3 states, 3 transitions)
    >>> chain.total
    array([0., 3., 3.])
    """

    rates: sparse.csr_array
    loss: Floats
    stay: Floats | None = None
    states: Ints | None = None
    start: Any = None
    _memo: dict[Any, Any] = field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return len(self.loss)

    def __repr__(self) -> str:
        time = "" if self.stay is None else ", in discrete time"
        return f"Chain({len(self)} states, {self.rates.nnz} transitions{time})"

    @cached_property
    def total(self) -> Floats:
        """Each state's rate of leaving. It is 0 for an absorbing state."""
        return self.rates @ np.ones(len(self)) + self.loss

    @cached_property
    def _arrivals(self) -> sparse.csr_array:
        """The transpose: row j holds the rates into j."""
        return self.rates.T.tocsr()

    @cached_property
    def _is_one_step(self) -> bool:
        rates = self.rates
        return rates.nnz <= 2 * len(self) and rates.nnz == (
            np.count_nonzero(rates.diagonal(1)) + np.count_nonzero(rates.diagonal(-1))
        )


def birth_death(birth: ArrayLike, death: ArrayLike) -> Chain:
    """The one-step chain with the rates `birth[n]` to n + 1 and `death[n]` to n - 1.

    Parameters
    ----------
    birth, death
        Arrays of one length that start at n = 0, in which `death[0]` and `birth[-1]` are 0. A state
        in which both rates are 0 is absorbing.

    Returns
    -------
    Chain
        With a state for each n.

    Examples
    --------
    The contact process on a complete graph of 100 sites:

    >>> n = np.arange(101)
    >>> exact.birth_death(birth=1.2 * n * (100 - n) / 100, death=n)
    Chain(101 states, 199 transitions)
    """
    up, down = _real("birth", birth), _real("death", death)
    if up.ndim != 1 or up.shape != down.shape or len(up) < 2:
        raise ValueError(
            "birth and death must be arrays of one length, at least 2,"
            f" not of the shapes {up.shape} and {down.shape}"
        )
    for name, rates in (("birth", up), ("death", down)):
        if (bad := first_bad(rates)) is not None:
            raise ValueError(
                f"{name}[{bad}] is {rates[bad]}; a rate must be finite and not negative"
            )
    if down[0] > 0:
        raise ValueError("death[0] must be 0, since the arrays start at n = 0")
    if up[-1] > 0:
        raise ValueError(
            "the last birth rate must be 0; set it to 0 to cut the chain off there,"
            " or append a state with no rates to absorb there"
        )
    size, n = len(up), np.arange(len(up), dtype=np.int32)
    pairs = np.column_stack([down, up]).ravel()[1:-1]
    neighbours = np.column_stack([n - 1, n + 1]).ravel()[1:-1]
    rows = np.append(np.maximum(2 * n - 1, 0), np.int32(len(pairs)))
    return _checked(sparse.csr_array((pairs, neighbours, rows), shape=(size, size)), np.zeros(size))


def from_generator(generator: Any, absorbing: ArrayLike | None = None) -> Chain:
    """The chain whose rate from i to j is `generator[i, j]`.

    Parameters
    ----------
    generator
        A square SciPy sparse matrix, a dense one, or a DataFrame with the states as its labels.
        Its diagonal may be left empty. Otherwise each row sums to zero, or to less where the chain
        is absorbed into no listed state.
    absorbing
        Indices, or a mask, of states that absorb although the generator goes on from them.
        A state that cannot be left is absorbing in any case.

    Returns
    -------
    Chain
        With a state for each row.

    Examples
    --------
    >>> exact.from_generator([[0, 0, 0], [1, -3, 2], [0, 3, -3]])
    Chain(3 states, 3 transitions)
    """
    rates, diagonal, rounding = square_matrix("the generator", "generator", "rate", generator)
    return assembled(rates, _loss(diagonal, rates @ np.ones(len(diagonal)), rounding), absorbing)


def square_matrix(
    title: str, name: str, entry: str, matrix: Any
) -> tuple[sparse.csr_array, Floats, float]:
    """A checked copy without its diagonal, the diagonal, and the relative error of rounding.

    `title`, `name` and `entry` are what error messages call the matrix, its variable and one entry.
    """
    if hasattr(matrix, "columns"):
        matrix = _by_labels(title, matrix)
    given = matrix if sparse.issparse(matrix) else np.asarray(matrix)
    if given.dtype.kind not in "iufb":
        raise ValueError(f"{title} must hold real numbers")
    if given.ndim != 2 or given.shape[0] != given.shape[1]:
        raise ValueError(f"{title} must be real and square, not of the shape {given.shape}")
    rates = sparse.csr_array(given.astype(np.float64, copy=False), copy=True)
    diagonal = rates.diagonal()
    if diagonal.any():
        rates.data[rates.indices == _sources(rates)] = 0
    if (at := first_bad(rates.data)) is not None:
        raise ValueError(
            f"{name}[{_sources(rates)[at]}, {rates.indices[at]}] is {rates.data[at]};"
            f" a {entry} must be finite and not negative"
        )
    precision = float(np.finfo(given.dtype).eps) if given.dtype.kind == "f" else 0
    return rates, diagonal, max(ROUNDING, 100 * precision)


def _by_labels(title: str, frame: Any) -> Any:
    """A DataFrame's entries, with each column in the place of the row that has its label.

    Labels that are the numbers of the states, in any order, are those states.
    """
    rows, columns = ([str(x).removesuffix(".0") for x in each] for each in frame.axes)
    numbers = list(map(str, range(len(rows))))
    if set(rows) == set(columns) and len(set(rows)) == len(rows) == len(columns):
        states = numbers if set(rows) == set(numbers) else rows
        places = ({label: at for at, label in enumerate(each)} for each in (rows, columns))
        frame = frame.iloc[tuple([each[state] for state in states] for each in places)]
    elif numbers not in (rows, columns) or set(rows) & set(columns):
        odd = min(set(rows) ^ set(columns), default=None)
        fault = "a label twice" if odd is None else f"the label {odd!r} on one side only"
        raise ValueError(f"{title} has {fault}; give each state one row and one column")
    entries = frame.to_numpy()
    return np.array(entries.tolist()) if entries.dtype == object else entries


def assembled(rates: sparse.csr_array, loss: Floats, absorbing: ArrayLike | None) -> Chain:
    """The chain that takes over these arrays, with no way out of the `absorbing` states."""
    if absorbing is not None:
        stops = state_mask(absorbing, len(loss))
        rates.data[stops[_sources(rates)]] = 0
        loss[stops] = 0
    return _checked(rates, loss)


def within(chain: Chain, states: Ints) -> Chain:
    """The chain on these increasing states alone, which is absorbed when it leaves them.

    The last large part is remembered, so that later questions reuse its factorisation.
    """
    if len(states) == len(chain):
        return chain
    known, part = chain._memo.get("part", ((), None))
    if np.array_equal(known, states):
        return part
    rates, place = chain.rates, np.full(len(chain), -1, np.int32)
    place[states] = np.arange(len(states), dtype=np.int32)
    room = int((rates.indptr[states + 1] - rates.indptr[states]).sum())
    kept = np.empty(room), np.empty(room, np.int32), np.zeros(len(states) + 1, np.int32)
    loss = chain.loss[states]
    _restrict((rates.data, rates.indices, rates.indptr), states, place, kept, loss)
    part = Chain(_with_int32_indices(sparse.csr_array(kept, shape=(len(states),) * 2)), loss)
    if 2 * len(states) > len(chain):
        chain._memo["part"] = states, part
    return part


@kernel
def _restrict(whole: Any, states: Ints, place: Any, part: Any, loss: Floats) -> None:
    """Copy the rates between the states that have a place, and add their others to the loss."""
    (rates, targets, rows), (kept_rates, kept_targets, kept_rows) = whole, part
    count = 0
    for row in range(len(states)):
        for entry in range(rows[states[row]], rows[states[row] + 1]):
            if place[targets[entry]] < 0:
                loss[row] += rates[entry]
            else:
                kept_rates[count], kept_targets[count] = rates[entry], place[targets[entry]]
                count += 1
        kept_rows[row + 1] = count


def start_distribution(chain: Chain, start: Start) -> Floats:
    """The distribution that `start`, a state or a weight for each state, stands for."""
    start = chain.start if start is None else start
    if isinstance(start, Integral) and not isinstance(start, bool):
        if not 0 <= int(start) < len(chain):
            raise ValueError(f"start must be a state from 0 to {len(chain) - 1}, not {start}")
        weights = np.zeros(len(chain))
        weights[int(start)] = 1
    else:
        weights = _real("start", start)
        if weights.shape != (len(chain),) or first_bad(weights) is not None or not weights.any():
            raise ValueError(
                f"start must be a state's index, or {len(chain)} weights that are finite,"
                " not negative and not all 0"
            )
    if not weights[chain.total > 0].any():
        raise ValueError("the start is absorbing")
    return weights / weights.sum()


def _real(name: str, values: Any) -> Floats:
    array = np.asarray(values)
    if array.dtype.kind not in "iufb":
        raise ValueError(f"{name} must hold real numbers")
    return array.astype(np.float64, copy=False)


def first_bad(rates: Floats) -> int | None:
    """The index of the first value that is negative, infinite or NaN, if there is one."""
    good = (rates >= 0) & (rates < np.inf)
    return None if good.all() else int(np.argmin(good))


def _sources(rates: sparse.csr_array) -> Ints:
    """The row of each stored entry."""
    return np.repeat(np.arange(rates.shape[0], dtype=rates.indices.dtype), np.diff(rates.indptr))


def _loss(diagonal: Floats, moving: Floats, rounding: float) -> Floats:
    """Each row's rate into no listed state: minus its diagonal, less its sum `moving` of rates."""
    if not diagonal.any():
        return np.zeros(len(diagonal))
    loss = -diagonal - moving
    loss[np.abs(loss) <= rounding * moving] = 0
    if (row := first_bad(loss)) is not None:
        if (diagonal >= 0).all():
            raise ValueError(
                f"row {row} sums to {-loss[row]:g}, and a generator's rows sum to 0; for the"
                " probabilities of a chain in discrete time, use from_transition_matrix"
            )
        raise ValueError(
            f"row {row} of the generator sums to {-loss[row]:g}, not to 0;"
            " generator[i, j] is the rate from i to j, so it may need transposing"
        )
    return loss


def state_mask(states: ArrayLike, size: int) -> Mask:
    given = np.asarray(states)
    if given.dtype == bool and given.shape == (size,):
        return given
    if given.size and (given.dtype.kind not in "iu" or given.min() < 0 or given.max() >= size):
        raise ValueError(f"absorbing must be states from 0 to {size - 1}, or a mask over them")
    return np.isin(np.arange(size), given)


def _with_int32_indices(rates: sparse.csr_array) -> sparse.csr_array:
    """Give every chain one index type, so that each kernel compiles once."""
    rates.indices = rates.indices.astype(np.int32, copy=False)
    rates.indptr = rates.indptr.astype(np.int32, copy=False)
    return rates


def _checked(rates: sparse.csr_array, loss: Floats) -> Chain:
    rates.eliminate_zeros()
    if max(rates.nnz, len(loss)) >= 2**31:
        raise ValueError("a chain may have at most 2^31 states and as many transitions")
    rates.sum_duplicates()
    chain = Chain(_with_int32_indices(rates), loss)
    if not chain.total.any():
        raise ValueError("every state is absorbing")
    if not np.isfinite(chain.total).all():
        raise ValueError("the rates out of one state add up to more than a double can hold")
    return chain

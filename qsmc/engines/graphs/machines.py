"""Any machine behind one set of functions, and a copy of a model on the fastest that fits it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn
from weakref import WeakKeyDictionary

import numpy as np
from numpy import uint64

from qsmc.arrays import Arrays, Floats, Ints, Words
from qsmc.compiling import bare_kernel, by_type, inline
from qsmc.engines.configurations import checked_entries, entries_of, entry, site_and_state
from qsmc.engines.graphs import contact, contact_network, matching, thinning
from qsmc.engines.graphs.attempts import Readout, readout_of
from qsmc.engines.graphs.lists import FAULTY, Lists
from qsmc.engines.random import below, load, store
from qsmc.errors import InputError
from qsmc.models.graphs.configuration import ZERO, Bytes
from qsmc.models.graphs.model import GraphModel
from qsmc.models.graphs.moves import rate_fault
from qsmc.models.graphs.starts import Start
from qsmc.models.graphs.structure import Sites
from qsmc.tallies.schema import Stored

VERSION = "graph", 2

ATTEMPTS_PER_CALL = 2**21
"""A fraction of a second, even where each attempt misses the cache."""

Machine = contact.Contact | contact_network.ContactNetwork | thinning.Thinning | matching.Matching
_MODULES = {
    contact.Contact: contact,
    contact_network.ContactNetwork: contact_network,
    thinning.Thinning: thinning,
    matching.Matching: matching,
}


def _method(name: str) -> Callable[..., Any]:
    return by_type(name, {kind: getattr(module, name) for kind, module in _MODULES.items()})


attempt, status_of, goes_on, write_back, set_state, settle = map(
    _method, ["attempt", "status_of", "goes_on", "write_back", "set_state", "settle"]
)


class Seeding(NamedTuple):
    """A `Start`, as arrays."""

    fill: int
    named: Sites
    """The `entry` of each."""
    scattered: Ints
    """`[row, column]`: a state and its count."""

    @classmethod
    def of(cls, start: Start) -> "Seeding":
        sites, states = np.array(start.named, dtype=np.uint32).reshape(-1, 2).T
        scattered = np.array(start.scattered, dtype=np.int64).reshape(-1, 2)
        return cls(start.fill, entries_of(sites, states), scattered)


@inline
def find_occupied(lists: Lists, states: Bytes, found: Sites) -> int:
    """Write the `entry` of each site that is not in the background, and return their number."""
    count = 0
    if lists.stale[0]:
        for site in range(len(found)):
            found[count] = entry(uint64(site), uint64(states[site]))
            count += states[site] != 0
        return count
    for at in range(1, len(lists.firsts)):
        for slot in range(lists.firsts[at], lists.ends[at]):
            item = uint64(lists.slots[slot])
            if item < uint64(len(found)) and states[item]:
                found[count] = entry(item, uint64(states[item]))
                count += 1
    return count


@bare_kernel
def occupied(lists: Lists, states: Bytes, found: Sites) -> int:
    """`find_occupied` as a call."""
    return find_occupied(lists, states, found)


@inline
def _put(machine: Machine, entries: Sites, clears: bool) -> float:
    """Give sites their entries' states; or with `clears` the background, the last one first.

    Returns the mean wait.
    """
    for at in range(len(entries)):
        site, state = site_and_state(entries[len(entries) - 1 - at if clears else at])
        set_state(machine, site, ZERO if clears else state)
    settle(machine)
    return status_of(machine).wait


@bare_kernel
def put(machine: Machine, entries: Sites, clears: bool) -> float:
    return _put(machine, entries, clears)


@inline
def _call_put(machine: Machine, entries: Sites, clears: bool) -> float:
    return put(machine, entries, clears)


put_in_kernel = by_type("put", dict.fromkeys(_MODULES, _put) | {matching.Matching: _call_put})
"""`put`, inlined since a call costs as much as a short life. `Matching` is the exception: it is so
large that its inlined copies would be slow to compile."""


@bare_kernel
def draw_start(seeding: Seeding, states: Bytes, found: Sites, words: Words) -> int:
    """Write the entries of a start and return their number. `states` is all background."""
    sites, generator = len(found), load(words)
    count = sites if seeding.fill else len(seeding.named)
    for at in range(count):
        found[at] = entry(uint64(at), uint64(seeding.fill)) if seeding.fill else seeding.named[at]
        states[site_and_state(found[at])[0]] = 1  # marks the sites that are taken
    for row in range(len(seeding.scattered)):
        for _ in range(seeding.scattered[row, 1]):
            site, generator = below(sites, generator)
            while states[site]:
                site, generator = below(sites, generator)
            states[site], found[count] = 1, entry(site, uint64(seeding.scattered[row, 0]))
            count += 1
    for at in range(count):
        states[site_and_state(found[at])[0]] = 0
    store(words, generator)
    return count


_MOST_DRAWS = 10**4
_LAID_OUT: WeakKeyDictionary[GraphModel, dict[bool, tuple[Any, Readout, Any]]] = WeakKeyDictionary()


def _laid_out(model: GraphModel, undoes: bool) -> tuple[Any, Readout, Any]:
    """The module of the fastest machine that fits, and what the replicas of a point share."""
    layouts = _LAID_OUT.setdefault(model, {})
    if undoes not in layouts:
        module: Any = matching
        if thinning.fits(model):
            special = (contact_network,) if undoes else (contact, contact_network)
            module = next((each for each in special if each.fits(model)), thinning)
        layouts[undoes] = module, readout_of(model), module.lay_out(model)
    return layouts[undoes]


class System:
    """A machine with the Python around it. It begins with every site in the background.

    With `absorbs=False` it follows the rates alone. With `undoes`, any site can be set at any time.
    """

    def __init__(self, model: GraphModel, *, absorbs: bool = True, undoes: bool = False) -> None:
        self._model, self.found = model, np.zeros(model.size, dtype=np.uint32)
        module, readout, layout = _laid_out(model, undoes)
        self.machine: Machine = module.build(model, readout._replace(absorbs=absorbs), layout)
        if undoes and isinstance(self.machine, contact_network.ContactNetwork):
            self.machine = self.machine._replace(places=self.machine.lists.places)
        self._put(self.found[:0])

    @property
    def variables(self) -> Ints:
        return self.machine.now.counts[1:].copy()

    @property
    def occupied_count(self) -> int:
        """The sites that are not in the background."""
        return self._model.size - int(self.machine.now.counts[0])

    @property
    def event_rate(self) -> float:
        """A first guess, which is the rate of attempts."""
        return 1 / self._put(self.found[:0])

    @property
    def is_alive(self) -> bool:
        """Raises if the model is wrong in this configuration."""
        if math.isnan(wait := self._put(self.found[:0])):
            self.explain()
        return wait < math.inf

    def occupied(self) -> Sites:
        """The `entry` of each site that is not in the background."""
        lists, states = self.machine.lists, self.machine.now.states
        return self.found[: occupied(lists, states, self.found)].copy()

    def place(self, entries: Ints | Sites) -> None:
        """Put these sites, which must differ, on an empty graph."""
        self._clear()
        self._put(np.array(entries, dtype=np.uint32))

    def start(self, start: Start, generator: Words, alive: bool = False) -> None:
        """With `alive`, a random start is drawn until it is not absorbing."""
        seeding, states = Seeding.of(start), self.machine.now.states
        for _ in range(_MOST_DRAWS):
            self._clear()
            self._put(self.found[: draw_start(seeding, states, self.found, generator)])
            if not alive or self.is_alive:
                return
        raise InputError("the start is nearly always absorbing; start where the process is alive")

    def gather(self, sites: Ints, generator: Words) -> None:
        """Move the population of a process that `spreads` onto these sites.

        Sites in any third state stay as in the start, since no rule may be able to change them.
        """
        model, others = self._model, self.found[:0]
        if len(model.states) > 2:
            self.start(model.first_start, generator)
            others = self.occupied()
            others = others[site_and_state(others)[1] != model.definition.counted_state]
        free = sites[~np.isin(sites, site_and_state(others)[0])]
        self.place(np.append(others, entries_of(free, model.definition.counted_state)))

    def state(self) -> Arrays:
        """The configuration, and the order of the lists, on which the next draws depend."""
        lists, sites = self.machine.lists, self.occupied()
        order = self._listed()
        if lists.stale[0] or np.array_equal(order, site_and_state(sites)[0]):
            order = order[:0]
        return {"sites": sites, "order": order, "memo": lists.memo.copy()}

    def restore(self, state: Stored) -> None:
        order = state.array("order", np.uint32, (None,), 0, 2**32 - 1)
        sites = checked_entries(self._model, state, "sites")
        memo = state.ints("memo", None, most=2**32)
        state.require(self.load(sites, order, memo), "order")

    def load(self, sites: Ints | Sites, order: Ints | Sites, memo: Ints) -> bool:
        """Go back to the parts of a `state`, and say whether they fit together."""
        lists = self.machine.lists
        self.place(sites)
        if len(memo) == len(lists.memo):  # another computer's mathematics may give other tiers
            lists.memo[:] = memo
        self._put(self.found[:0])
        order, listed = order if len(order) else site_and_state(sites)[0], self._listed()
        if lists.stale[0] or np.array_equal(order, listed):
            return True
        if not np.array_equal(np.sort(order), np.sort(listed)):
            return False
        order = order[np.argsort(lists.homes[order], kind="stable")]
        slots = np.concatenate([np.arange(*span) for span in self._spans()])
        lists.slots[slots], lists.places[order] = order, slots
        return True

    def explain(self) -> NoReturn:
        """Say why the mean wait is NaN."""
        model, machine, lists = self._model, self.machine, self.machine.lists
        if isinstance(machine, matching.Matching) and lists.ends[FAULTY] > lists.firsts[FAULTY]:
            path = int(lists.slots[lists.firsts[FAULTY]])
            raise rate_fault(model, machine.layout.moves, machine.now, path)
        if (population := model.population(self.variables)[0]) > machine.readout.most:
            raise InputError(
                f"the population is {population} at {model.describe_state(self.variables)}, and on"
                f" this graph the limit is {machine.readout.most}; scale it down"
            )
        raise model.stuck_at(self.variables)

    def check_terms(self, sums: Floats) -> None:
        """Raise unless the sums of the model's averaged functions are numbers."""
        if not math.isfinite(sums.sum()):
            column = int(np.isfinite(sums).argmin())
            raise InputError(
                f"observable {self._model.averaged[column]} is not finite in a state that the"
                " process reached; guard it with if ... else"
            )

    def _clear(self) -> None:
        if self.occupied_count:
            put(self.machine, self.occupied(), True)

    def _put(self, entries: Sites) -> float:
        """Give sites the states of their entries, and return the mean wait."""
        return put(self.machine, entries, False)

    def _spans(self) -> list[tuple[int, int]]:
        lists = self.machine.lists
        return list(zip(lists.firsts[1:].tolist(), lists.ends[1:].tolist(), strict=True))

    def _listed(self) -> Sites:
        return np.concatenate([self.machine.lists.slots[first:end] for first, end in self._spans()])

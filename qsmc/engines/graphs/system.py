"""One copy of a model on a graph: the fastest machine that fits it, as Python handles it."""

import math
from typing import Any, NoReturn
from weakref import WeakKeyDictionary

import numpy as np

from qsmc.arrays import Arrays, Floats, Ints, Words
from qsmc.engines.configurations import checked_entries
from qsmc.engines.graphs import contact, contact_network, machines, matching, thinning
from qsmc.engines.graphs.census import readout_of
from qsmc.engines.graphs.lists import FAULTY
from qsmc.engines.graphs.machines import Machine, Seeding
from qsmc.errors import InputError
from qsmc.models.graphs.model import GraphModel
from qsmc.models.graphs.moves import rate_fault
from qsmc.models.graphs.starts import Start
from qsmc.models.graphs.structure import SITE_MASK, Sites
from qsmc.tallies.schema import Stored

VERSION = "graph", 2

_MOST_DRAWS = 10**4
_LAID_OUT: WeakKeyDictionary[GraphModel, dict[bool, tuple[Any, Any]]] = WeakKeyDictionary()


def _fastest(model: GraphModel, undoes: bool) -> Any:
    if not thinning.fits(model):
        return matching
    special = (contact_network,) if undoes else (contact, contact_network)
    return next((module for module in special if module.fits(model)), thinning)


class System:
    """A machine with the Python around it. It begins with every site in the background.

    With `absorbs=False` it follows the rates alone. With `undoes`, any site can be set at any time.
    """

    def __init__(self, model: GraphModel, *, absorbs: bool = True, undoes: bool = False) -> None:
        self._model, readout = model, readout_of(model, absorbs)
        self.found = np.zeros(model.size, dtype=np.uint32)
        layouts = _LAID_OUT.setdefault(model, {})
        if undoes not in layouts:  # the replicas of a point share it
            module = _fastest(model, undoes)
            layouts[undoes] = module, module.lay_out(model)
        module, layout = layouts[undoes]
        self.machine: Machine = module.build(model, readout, layout)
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
        return self.found[: machines.occupied(lists, states, self.found)].copy()

    def place(self, entries: Ints | Sites) -> None:
        """Put these sites, which must differ, on an empty graph."""
        self._clear()
        self._put(np.array(entries, dtype=np.uint32))

    def start(self, start: Start, generator: Words, alive: bool = False) -> None:
        """With `alive`, a random start is drawn until it is not absorbing."""
        seeding, states = Seeding.of(start), self.machine.now.states
        for _ in range(_MOST_DRAWS):
            self._clear()
            self._put(self.found[: machines.draw_start(seeding, states, self.found, generator)])
            if not alive or self.is_alive:
                return
        raise InputError("the start is nearly always absorbing; start where the process is alive")

    def state(self) -> Arrays:
        """The configuration, and the order of the lists, on which the next draws depend."""
        lists, sites = self.machine.lists, self.occupied()
        order = self._listed()
        if lists.stale[0] or np.array_equal(order, sites & SITE_MASK):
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
        order, listed = order if len(order) else sites & SITE_MASK, self._listed()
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
            machines.put(self.machine, self.occupied(), True)

    def _put(self, entries: Sites) -> float:
        """Give sites the states of their entries, and return the mean wait."""
        return machines.put(self.machine, entries, False)

    def _spans(self) -> list[tuple[int, int]]:
        lists = self.machine.lists
        return list(zip(lists.firsts[1:].tolist(), lists.ends[1:].tolist(), strict=True))

    def _listed(self) -> Sites:
        return np.concatenate([self.machine.lists.slots[first:end] for first, end in self._spans()])

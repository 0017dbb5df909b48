"""The walkers of a graph's strata, which take turns on one machine. Passages are counted."""

import math
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from numpy import uint64

from qsmc.arrays import Arrays, Floats, Ints, Words
from qsmc.compiling import bare_kernel
from qsmc.engines import strata as shared
from qsmc.engines.configurations import site_and_state
from qsmc.engines.graphs import machines
from qsmc.engines.graphs.attempts import COUNTED, term
from qsmc.engines.graphs.machines import Machine, System
from qsmc.engines.random import load, store
from qsmc.engines.strata import ABSORPTIONS, FLUX, LEFT, PASSAGES, TERMS, WRONG, Strata, copy_row
from qsmc.models.graphs.configuration import ZERO, Bytes
from qsmc.models.graphs.model import GraphModel
from qsmc.tallies.schema import Stored

_EVENTS_PER_CALL = 2**18


class GraphStratifier:
    """A `Stratifier` whose rows hold each site's state. A coordinate counts the active sites in a
    part of the graph, and `parts` says for each how much a site counts."""

    most_edges = 1

    def __init__(self, model: GraphModel, parts: Sequence[Sequence[int]], seeds: Any) -> None:
        self._model, self._system = model, System(model, undoes=True)
        self._parts = np.array(parts, dtype=np.int64).T.copy()
        self._is_active = np.isin(np.arange(len(model.states)), model.active_states) * 1

    def seeds(self, generator: Words) -> Bytes:
        model, system = self._model, self._system
        system.start(model.lasting_start, generator, alive=True)
        rows = [system.machine.now.states[: model.size].copy()]
        for chosen in product((1, 0), repeat=self._parts.shape[1] * model.spreads):
            if any(chosen):  # each set of the parts may hold a mode
                sites = model.reachable_sites
                system.gather(sites[self._parts[sites] @ chosen > 0], generator)
                rows += [system.machine.now.states[: model.size].copy()] * system.is_alive
        return np.array(rows)

    def coordinates(self, row: Bytes) -> Ints:
        return self._is_active[row] @ self._parts

    def are_sound(self, rows: Bytes) -> bool:
        return bool((rows < len(self._model.states)).all())

    def walk(self, strata: Strata, generator: Words, events: int) -> int:
        system, model = self._system, self._model
        scratch = np.zeros(self._parts.shape[1], np.int64), system.variables
        made, wait = _walk(
            *(system.machine, self._parts, self._is_active, model.lone_exit_rate, *scratch),
            *(np.zeros(len(model.averaged) - 2), strata, generator, min(events, _EVENTS_PER_CALL)),
        )
        if math.isnan(wait):
            system.explain()
        return made

    def state(self) -> Arrays:
        return self._system.state()

    def restore(self, state: Stored) -> None:
        self._system.restore(state)


@bare_kernel
def _load(machine: Machine, parts: Ints, is_active: Ints, row: Bytes, values: Ints) -> None:
    """Change the sites that differ from a row, and set its coordinates."""
    for axis in range(len(values)):
        values[axis] = 0
    for site in range(len(row)):
        if machine.now.states[site] != row[site]:
            machines.set_state(machine, uint64(site), uint64(row[site]))
        for axis in range(len(values)):
            values[axis] += parts[site, axis] * is_active[row[site]]
    machines.settle(machine)


@bare_kernel
def _walk(
    machine: Machine,
    parts: Ints,
    is_active: Ints,
    lone_exit_rate: float,
    values: Ints,
    variables: Ints,
    terms: Floats,
    strata: Strata,
    words: Words,
    events: int,
) -> tuple[int, float]:
    """Returns the events made and the mean wait."""
    generator, status, now = load(words), machines.status_of(machine), machine.now
    made, loaded, states = 0, -1, now.states[: len(parts)]
    while made < events and not shared.lacks_room(strata, 1):
        stratum = shared.next_turn(strata)
        record, sums, row = strata.strata[stratum], strata.sums[stratum], strata.walkers[stratum]
        if not record.has_walker:
            row, generator = shared.restart(strata, stratum, generator)
        if stratum != loaded or not record.has_walker:
            _load(machine, parts, is_active, row, values)
            loaded, status = stratum, machines.status_of(machine)
        made, strata.counts[LEFT] = made + 1, strata.counts[LEFT] - 1
        if status.wait == math.inf:  # only a damaged pool holds such a row
            sums[WRONG], record.has_walker = sums[WRONG] + 1, 0
            continue

        n, time, changes, first = float(np.int64(status.population)), 0.0, ZERO, ZERO
        copy_row(now.counts[1:], variables)
        for index in range(len(terms)):
            terms[index] = term(machine.readout, now, index)
        while not changes and status.wait < math.inf:
            time += status.wait
            shared.offer(strata, record.own, status.wait, states)
            changes, first, status, generator = machines.attempt(
                machine, status, generator, COUNTED
            )
        machines.write_back(machine, status)
        if math.isnan(status.wait):
            break
        generator = shared.visit(strata, stratum, time, n, variables, generator)
        for index in range(len(terms)):
            sums[TERMS + 2 + index] += time * terms[index]
        for at in range(changes):
            site, old = site_and_state(uint64(machine.changes[at]) if at else first)
            for axis in range(len(values)):
                values[axis] += parts[site, axis] * (is_active[states[site]] - is_active[old])

        is_absorbed = status.wait == math.inf
        sums[FLUX] += (n == 1) * lone_exit_rate * time if lone_exit_rate else is_absorbed
        record.has_walker = not (is_absorbed or shared.leaves(strata, values))
        sums[ABSORPTIONS] += is_absorbed
        sums[PASSAGES] += 1 - record.has_walker
        if not (record.has_walker or is_absorbed):
            shared.offer(strata, shared.edge_to(strata, stratum, values), 1.0, states)
        if made == events or not strata.counts[LEFT] or shared.lacks_room(strata, 1):
            copy_row(states, strata.walkers[stratum])
    store(words, generator)
    return made, status.wait

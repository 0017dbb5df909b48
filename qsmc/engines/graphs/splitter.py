"""Splitting on a lattice or a network.

A retrial works on the one configuration and writes each change into a journal. Undoing those
brings back the place of its birth, so a retrial costs its own events, whatever the graph's size.
"""

import math

import numpy as np

from qsmc.arrays import Arrays, Ints, Words
from qsmc.compiling import bare_kernel, inline
from qsmc.engines import trees
from qsmc.engines.configurations import are_entries, site_and_state
from qsmc.engines.graphs import machines
from qsmc.engines.graphs.attempts import COUNTED, term
from qsmc.engines.graphs.machines import Machine, System
from qsmc.engines.random import load, store
from qsmc.engines.trees import COUNTDOWN, DEPTH, LOGGED, MARK, SKIPPED, THRESHOLD, Tree
from qsmc.models.bytecode import Program
from qsmc.models.graphs.configuration import ZERO
from qsmc.models.graphs.model import GraphModel
from qsmc.models.graphs.rules import MAX_PATH
from qsmc.models.graphs.structure import Sites
from qsmc.models.levels import checked_level
from qsmc.models.program import evaluate, evaluate_apart
from qsmc.row_index import padded, room_for
from qsmc.tallies.schema import Stored, under


class GraphSplitter:
    """A `Splitter` whose journal holds each changed site's `entry`, with its old state."""

    def __init__(self, model: GraphModel, level: str | None, generator: Words) -> None:
        self._model, self._level, self._generator = model, model.level(level), generator.copy()
        self._system = System(model, undoes=True)
        self._is_population = level is None and bool(self._system.machine.readout.row)
        self._journal, self._written = np.zeros(2**12, dtype=np.uint32), 0
        self._system.start(model.lasting_start, self._generator, alive=True)

    def walk(self, tree: Tree, events: int, to_root: bool, entering: bool) -> tuple[int, bool]:
        if self._written + MAX_PATH > len(self._journal):
            self._journal = padded(self._journal, 2 * len(self._journal))
        system, level = self._system, None if self._is_population else self._level
        made, self._written, wait = _walk(
            *(system.machine, level, self._model.lone_exit_rate, self._generator),
            *(self._journal, self._written, tree, events, to_root, entering),
        )
        if math.isnan(wait):
            system.explain()
        system.check_terms(tree.block.terms)
        return made, wait == math.inf

    def level(self) -> float:
        value = evaluate_apart(self._level, 0, self.observe(), self._system.machine.now.stack)
        return checked_level(value, self._model.describe_state(self.observe()))

    def observe(self) -> Ints:
        return self._system.variables

    def save(self) -> Ints:
        return self._system.occupied().astype(np.int64)

    def load(self, configuration: Ints) -> None:
        self._system.place(configuration)
        self._written = 0

    def state(self, tree: Tree) -> Arrays:
        system, changes = (
            under("system", self._system.state()),
            self._journal[: self._written].copy(),
        )
        return system | {"generator": self._generator.copy(), "changes": changes}

    def restore(self, tree: Tree, state: Stored) -> None:
        self._system.restore(state.under("system"))
        journal = state.array("changes", np.uint32, (None,), 0, 2**32 - 1)
        marks = tree.frames[: tree.ints[DEPTH], MARK]
        state.require(np.diff([0, *marks, len(journal)]) >= 0, "changes")
        state.require(are_entries(self._model, journal), "changes")
        self._journal, self._written = padded(journal, room_for(len(journal))), len(journal)
        self._generator = state.words("generator")


@inline
def _level_of(machine: Machine, program: Program | None, tree: Tree, n: np.uint64) -> np.uint64:
    if program is None:
        return trees.level_of(tree, np.int64(n))
    return trees.level_of(tree, evaluate(program, 0, machine.now.counts[1:], machine.now.stack))


@bare_kernel
def _walk(
    machine: Machine,
    program: Program | None,
    lone_exit_rate: float,
    words: Words,
    journal: Sites,
    written: int,
    tree: Tree,
    events: int,
    to_root: bool,
    entering: bool,
) -> tuple[int, int, float]:
    """Returns the events made, the length of the journal and the mean wait."""
    generator, own, status = load(words), load(tree.words), machines.status_of(machine)
    depth, logged, skipped = tree.ints[DEPTH], tree.ints[LOGGED], tree.ints[SKIPPED]
    threshold, countdown = tree.ints[THRESHOLD], tree.reals[COUNTDOWN]
    made, work, before = 0, 0, 0 if entering else trees.MOST_HEIGHT
    now, block = machine.now, tree.block
    while not math.isnan(status.wait):
        level: np.uint64 = _level_of(machine, program, tree, status.population)
        if status.wait == math.inf or tree.heights[level] < threshold:
            if not depth:
                break
            for at in range(written - 1, tree.frames[depth - 1, MARK] - 1, -1):
                machines.set_state(machine, *site_and_state(journal[at]))
                written = at
            machines.settle(machine)
            status = machines.status_of(machine)
            depth, threshold, level = trees.next_walker(tree, depth)
        elif tree.heights[level] > before:
            tree.frames[depth, MARK] = written
            depth, threshold = trees.branch(tree, depth, threshold, before, level)
        is_full = logged == len(tree.log) or written + MAX_PATH > len(journal)
        is_done = made >= events or work >= machines.ATTEMPTS_PER_CALL or not status.wait < math.inf
        if is_full or is_done or (not depth and (to_root or countdown < 0)):
            break

        # A visit is tallied once, with the time of all its attempts.
        n, holding, changes = float(np.int64(status.population)), 0.0, ZERO
        for index in range(machine.readout.terms):
            tree.terms[index] = term(machine.readout, now, index)
        if not skipped:
            for variable in range(1, tree.log.shape[1]):
                tree.log[logged, variable] = now.counts[variable]
        while not changes and status.wait < math.inf:
            holding, work = holding + status.wait, work + 1
            changes, journal[written], status, generator = machines.attempt(
                machine, status, generator, COUNTED
            )
        machines.write_back(machine, status)
        for further in range(1, changes):
            journal[written + further] = machine.changes[further]
        made, written = made + 1, written + np.int64(changes) * (depth > 0)
        before, time = tree.heights[level], tree.weights[level] * holding
        countdown -= 0.0 if depth else holding
        tree.visits[level] += 1
        block.time[0] += time
        block.terms[0] += time * n
        block.terms[1] += time * n * n
        for index in range(machine.readout.terms):
            block.terms[2 + index] += time * tree.terms[index]
        if n == 1 and lone_exit_rate:
            trees.add_flux(tree, level, lone_exit_rate * holding)
        if status.wait == math.inf:
            block.absorptions[0] += 1
            if not lone_exit_rate:  # an absorption is an unbiased draw of the flux
                trees.add_flux(tree, level, 1.0)
        logged, skipped, own = trees.log_visit(tree, time, logged, skipped, own)
    tree.ints[DEPTH], tree.ints[LOGGED], tree.ints[SKIPPED] = depth, logged, skipped
    tree.ints[THRESHOLD], tree.reals[COUNTDOWN] = threshold, countdown
    store(words, generator)
    store(tree.words, own)
    return made, written, status.wait

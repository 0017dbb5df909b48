"""Splitting on a lattice or a network.

A retrial works on the one configuration and writes each change into a journal. Undoing those
brings back the place of its birth, so a retrial costs its own events, whatever the graph's size.
"""

import numpy as np
from numpy import uint64

from qsmc.arrays import Arrays, Ints, Words
from qsmc.compiling import bare_kernel, inline
from qsmc.models.graphs.model import GraphModel
from qsmc.row_index import padded, room_for
from qsmc.sampling.engines.graphs import attempts
from qsmc.sampling.engines.graphs.attempts import ONE, Census, Configuration
from qsmc.sampling.engines.graphs.layout import Layout, laid_out
from qsmc.sampling.engines.interface import BLOCK_TERMS, TIME
from qsmc.sampling.engines.splitting import tree as trees
from qsmc.sampling.engines.splitting.tree import (
    COUNTDOWN,
    DEPTH,
    LOGGED,
    MARK,
    SKIPPED,
    THRESHOLD,
    Tree,
)
from qsmc.sampling.support.random import Generator, load, store
from qsmc.sampling.support.stored import Stored

_SLOT_BITS, _SITE = uint64(32), uint64(2**32 - 1)
"""A journal's entry is a site, and above it 1 + the slot that it left, or 0 if it was filled."""


class GraphSplitter:
    """A `Splitter` whose level is the population."""

    def __init__(self, model: GraphModel, level: str | None, generator: Words) -> None:
        self._layout, self._generator = laid_out(model)[0], generator.copy()
        self._now, self._sites = attempts.empty_configuration(self._layout), model.size
        self._journal, self._written = np.zeros(2**12, dtype=np.uint64), 0
        count, site = attempts.start_of(model)
        # Sites drawn once could miss the component that holds the limit over all draws.
        count = count if model.graph.connected or site >= 0 else model.size
        attempts.start_afresh(self._layout, self._now, count, site, self._generator)

    def walk(self, tree: Tree, events: int, to_root: bool, entering: bool) -> tuple[int, bool]:
        if self._written == len(self._journal):
            self._journal = padded(self._journal, 2 * self._written)
        graph = self._layout, self._now, self._generator, self._journal, self._written
        made, self._written = _walk(*graph, tree, events, to_root, entering)
        return made, not self._now.census[0]

    def level(self) -> float:
        return float(self._now.census[0])

    def observe(self) -> Ints:
        return self._now.census[:1].astype(np.int64)

    def save(self) -> Ints:
        return attempts.occupied_sites(self._layout, self._now).astype(np.int64)

    def load(self, configuration: Ints) -> None:
        attempts.occupy_only(self._layout, self._now, configuration)
        self._written = 0

    def checked(self, state: Stored, key: str, configuration: Ints) -> Ints:
        distinct = len(np.unique(configuration))
        state.require(0 < distinct == len(configuration) and configuration.max() < self._sites, key)
        return configuration

    def state(self, tree: Tree) -> Arrays:
        journal = self._journal[: self._written].copy()
        return {"sites": self.save(), "generator": self._generator.copy(), "journal": journal}

    def restore(self, tree: Tree, state: Stored) -> None:
        sites = self.checked(state, "sites", state.ints("sites", None))
        journal = state.array("journal", np.uint64, (None,), 0, 2**64 - 1)
        marks = tree.frames[: tree.ints[DEPTH], MARK]
        state.require(np.diff([0, *marks, len(journal)]) >= 0, "journal")
        self.load(sites)
        state.require(_can_be_undone(self._layout, self._now, journal), "journal")
        self.load(sites)
        self._journal, self._written = padded(journal, room_for(len(journal))), len(journal)
        self._generator = state.words("generator")


@inline
def _undo(layout: Layout, now: Configuration, census: Census, entry: uint64) -> Census:
    """The exact inverse of the last change, which leaves every list in its former order."""
    site, emptied = entry & _SITE, uint64(entry >> _SLOT_BITS != 0)
    tier = uint64(layout.tier[site])
    end = layout.first_slots[tier] + now.counts[tier]
    slot = (entry >> _SLOT_BITS) - ONE if emptied else end  # a spare slot, so no branch is needed
    now.slots[end] = now.slots[slot]
    now.slots[slot], now.vacant[site] = site, ONE - emptied
    change = emptied + emptied - ONE  # wraps around, and so subtracts
    now.counts[tier] += change
    return census[0] + change, census[1] + (change << layout.shifts[tier]), census[2]


@bare_kernel
def _can_be_undone(layout: Layout, now: Configuration, journal: Words) -> bool:
    census = attempts.load_census(now)
    for at in range(len(journal) - 1, -1, -1):
        site, slot = journal[at] & _SITE, journal[at] >> _SLOT_BITS
        if site >= len(now.vacant) or now.vacant[site] != (slot != 0):
            return False
        first = layout.first_slots[layout.tier[site]]
        end = first + now.counts[layout.tier[site]]
        if not (first < slot <= end + ONE if slot else now.slots[end - ONE] == site):
            return False
        census = _undo(layout, now, census, journal[at])
        attempts.store_census(None, now, census)
        if not census[0]:
            return False
    return True


@inline
def _attempt(
    layout: Layout, now: Configuration, census: Census, generator: Generator
) -> tuple[uint64, Census, Generator]:
    """One attempt, with its entry for the journal."""
    slot = attempts.aim_by_tier(layout, now, census, generator)[0]  # LLVM computes it once
    site, _, emptied, census, generator = attempts.attempt(layout, None, now, census, generator)
    return site | ((slot + ONE) * emptied) << _SLOT_BITS, census, generator


@bare_kernel
def _walk(
    layout: Layout,
    now: Configuration,
    words: Words,
    journal: Words,
    written: int,
    tree: Tree,
    events: int,
    to_root: bool,
    entering: bool,
) -> tuple[int, int]:
    generator, own, census = load(words), load(tree.words), attempts.load_census(now)
    depth, logged, skipped = tree.ints[DEPTH], tree.ints[LOGGED], tree.ints[SKIPPED]
    threshold, countdown = tree.ints[THRESHOLD], tree.reals[COUNTDOWN]
    made, work, before, per_unit = 0, 0, 0 if entering else trees.MOST_HEIGHT, 1 / layout.unit
    while True:
        level = trees.level_of(tree, np.int64(census[0]))
        if not census[0] or tree.heights[level] < threshold:
            if not depth:
                break
            for at in range(written - 1, tree.frames[depth - 1, MARK] - 1, -1):
                census, written = _undo(layout, now, census, journal[at]), at
            depth, threshold, level = trees.next_walker(tree, depth)
        elif tree.heights[level] > before:
            tree.frames[depth, MARK] = written
            depth, threshold = trees.branch(tree, depth, threshold, before, level)
        is_full = logged == len(tree.log) or written == len(journal)
        is_done = made >= events or work >= attempts.ATTEMPTS_PER_CALL
        if is_full or is_done or (not depth and (to_root or countdown < 0)):
            break

        # An attempt that changes nothing leaves the rate as it was, so a visit is tallied once.
        n, units, tries = census[0], census[1], 0
        while True:
            entry, census, generator = _attempt(layout, now, census, generator)
            tries += 1
            if census[0] != n:
                break
        journal[written] = entry
        made, work, written = made + 1, work + tries, written + (depth > 0)
        holding, count = tries * per_unit / np.int64(units), float(np.int64(n))
        before, time = tree.heights[level], tree.weights[level] * holding
        countdown -= 0.0 if depth else holding
        tree.visits[level] += 1
        tree.sums[TIME] += time
        tree.sums[BLOCK_TERMS] += time * count
        tree.sums[BLOCK_TERMS + 1] += time * count * count
        if n == 1:  # only a lone site can end the process, and it empties at rate 1
            trees.add_flux(tree, level, holding)
            if not census[0]:
                trees.add_absorption(tree)
        if skipped:
            skipped -= 1
        else:
            tree.log[logged, 0], tree.log[logged, 1] = time, count
            logged += 1
            skipped, own = trees.next_skip(tree, own)
    tree.ints[DEPTH], tree.ints[LOGGED], tree.ints[SKIPPED] = depth, logged, skipped
    tree.ints[THRESHOLD], tree.reals[COUNTDOWN] = threshold, countdown
    attempts.store_census(None, now, census)
    store(words, generator)
    store(tree.words, own)
    return made, written

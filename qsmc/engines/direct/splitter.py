"""Splitting for a model on counts, whose jumps are made by the direct engine's kernel."""

import numpy as np

from qsmc.arrays import Arrays, Floats, Ints, Words
from qsmc.compiling import bare_kernel
from qsmc.engines import trees
from qsmc.engines.configurations import living_states
from qsmc.engines.direct import lanes as rows
from qsmc.engines.direct.lanes import SUMS, Kernel, Lanes, MachineCode, clear_stops, step_lanes
from qsmc.engines.interface import BLOCK_TERMS, FLUX, TIME
from qsmc.engines.random import load, store
from qsmc.engines.trees import COUNTDOWN, DEPTH, LOGGED, SKIPPED, THRESHOLD, Tree
from qsmc.models.base import Model
from qsmc.models.bytecode import STACK_SIZE, Program
from qsmc.models.fields import LEAST_TOTAL_RATE
from qsmc.models.levels import checked_level
from qsmc.models.program import evaluate
from qsmc.tallies.schema import LARGEST, Stored


class CountSplitter:
    """A `Splitter` in the first lane. Each frame has a copy of the counts."""

    def __init__(self, model: Model, kernel: Kernel, level: str | None, generator: Words) -> None:
        self._model, self._kernel, self._level = model, kernel, model.level(level)
        self._stack, self._saved = np.zeros(STACK_SIZE), np.zeros((0, len(model.variables)))
        kernel.lanes.generators[:, 0], kernel.lanes.reals[rows.LOW] = generator, LEAST_TOTAL_RATE
        self.load(model.start)

    def walk(self, tree: Tree, events: int, to_root: bool, entering: bool) -> tuple[int, bool]:
        kernel, lanes = self._kernel, self._kernel.lanes
        self._make_room(tree)
        events, level = min(events, kernel.steps_per_call), (self._level, self._stack)
        made, absorbed = _walk(
            kernel.code, lanes, *level, tree, self._saved, events, to_root, entering
        )
        if lanes.stops[rows.WRONG]:
            kernel.explain(lanes.before[:, 0])
        kernel.check_growth(lanes.counts[:, :1].T)
        return made, absorbed

    def level(self) -> float:
        value = _level(self._level, self._kernel.lanes, self._stack)
        return checked_level(value, self._model.describe_state(self.save()))

    def save(self) -> Ints:
        return self._kernel.lanes.counts[:, 0].astype(np.int64)

    observe = save

    def load(self, configuration: Ints) -> None:
        lanes = self._kernel.lanes
        lanes.counts[:], lanes.stops[rows.MOVED] = np.asarray(configuration)[:, None], 1

    def checked(self, state: Stored, key: str, configuration: Ints) -> Ints:
        state.require(len(configuration) == len(self._model.variables), key)
        state.require(not self._model.is_absorbing(configuration[None])[0], key)
        return configuration

    def state(self, tree: Tree) -> Arrays:
        saved = self._saved[: tree.ints[DEPTH]].astype(np.int64)
        generator = self._kernel.lanes.generators[:, 0].copy()
        return {"counts": np.vstack([saved, self.save()]), "generator": generator}

    def restore(self, tree: Tree, state: Stored) -> None:
        counts = living_states(self._model, state, "counts")
        state.require(len(counts) == tree.ints[DEPTH] + 1 and counts.max() < LARGEST, "counts")
        self._make_room(tree)
        self._saved[: len(counts) - 1] = counts[:-1]
        self._kernel.lanes.generators[:, 0] = state.words("generator")
        self.load(counts[-1])

    def _make_room(self, tree: Tree) -> None:
        if len(self._saved) != len(tree.frames):
            self._saved = np.zeros((len(tree.frames), self._saved.shape[1]))


@bare_kernel
def _level(program: Program, lanes: Lanes, stack: Floats) -> float:
    return evaluate(program, 0, lanes.counts[:, 0], stack)  # type: ignore[arg-type]


@bare_kernel
def _walk(
    code: MachineCode,
    lanes: Lanes,
    program: Program,
    stack: Floats,
    tree: Tree,
    saved: Floats,
    events: int,
    to_root: bool,
    entering: bool,
) -> tuple[int, bool]:
    generator, counts, reals = load(tree.words), lanes.counts, lanes.reals
    depth, logged, skipped = tree.ints[DEPTH], tree.ints[LOGGED], tree.ints[SKIPPED]
    threshold, countdown = tree.ints[THRESHOLD], tree.reals[COUNTDOWN]
    made, absorbed, before = 0, False, 0 if entering else trees.MOST_HEIGHT
    clear_stops(lanes)
    while True:
        level = trees.level_of(tree, evaluate(program, 0, counts[:, 0], stack))  # type: ignore[arg-type]
        if absorbed or tree.heights[level] < threshold:
            if not depth:
                break
            for variable in range(len(counts)):
                counts[variable, 0] = saved[np.uint64(depth - 1), variable]
            lanes.stops[rows.MOVED], absorbed = 1, False
            depth, threshold, level = trees.next_walker(tree, depth)
        elif tree.heights[level] > before:
            for variable in range(len(counts)):
                saved[np.uint64(depth), variable] = counts[variable, 0]
            depth, threshold = trees.branch(tree, depth, threshold, before, level)
        if made >= events or logged == len(tree.log) or (not depth and (to_root or countdown < 0)):
            break

        if not skipped:
            for variable in range(len(counts)):
                tree.log[logged, 1 + variable] = counts[variable, 0]
        step_lanes(code, lanes, 1, 1)
        if lanes.stops[rows.ANY]:
            if lanes.stops[rows.WRONG]:
                break
            absorbed = lanes.stops[rows.ABSORBED] != 0
            if absorbed:
                trees.add_absorption(tree)
            clear_stops(lanes)
        made, before, weight = made + 1, tree.heights[level], tree.weights[level]
        holding = reals[rows.HOLDING, 0]
        countdown -= 0.0 if depth else holding
        tree.visits[level] += 1
        tree.sums[TIME] += weight * holding
        for term in range(BLOCK_TERMS, len(tree.sums)):
            tree.sums[term] += weight * reals[SUMS + term, 0]
            reals[SUMS + term, 0] = 0.0
        if reals[SUMS + FLUX, 0]:
            trees.add_flux(tree, level, reals[SUMS + FLUX, 0])
            reals[SUMS + FLUX, 0] = 0.0
        if skipped:
            skipped -= 1
        else:
            tree.log[logged, 0] = weight * holding
            logged += 1
            skipped, generator = trees.next_skip(tree, generator)
    tree.ints[DEPTH], tree.ints[LOGGED], tree.ints[SKIPPED] = depth, logged, skipped
    tree.ints[THRESHOLD], tree.reals[COUNTDOWN] = threshold, countdown
    store(tree.words, generator)
    return made, absorbed

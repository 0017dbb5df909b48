"""The kernel for a model of many reactions: one lane, in which an event updates few rates.

The rates are the leaves of a tree of sums, so picking a reaction and updating a rate both take
logarithmic time. A sum is always computed afresh from its children, so no rounding error builds
up, and the tree is a function of the state alone.

The kernel works on one array of doubles. It holds, in order: the species and their totals; the
constants; the nodes of the tree; the other expressions; and for each child in the tree, the sum of
its earlier siblings. Node 0 is the root, and the children of node i are 8 i + 1 to 8 i + 8.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from qsmc.arrays import Ints
from qsmc.engines.direct import codegen
from qsmc.engines.direct.codegen import (
    DOUBLE,
    INDEX,
    INTEGER,
    UNKNOWN,
    Arithmetic,
    Constants,
    Step,
    Vectors,
    balanced,
    until_stopped,
    with_totals,
)
from qsmc.engines.direct.lanes import ABSORBED, MOVED, TIMED_OUT, MachineCode, Purpose
from qsmc.models.bytecode import ABSORBING, FIRST_RATE, POPULATION, VARIABLE, is_leaf
from qsmc.models.definition import Definition
from qsmc.models.reactions import ReactionModel

FAN_OUT = 8


class Shape(NamedTuple):
    """The form of expressions that differ only in their leaves, and so share one piece of code."""

    tree: tuple
    """Leaf k is `(VARIABLE, k)`."""
    leaves: int
    least: float | None
    """The least value that is valid, if the value must be checked. It must then be finite too."""


class Layout(NamedTuple):
    """Where things begin among the doubles and in the table. It holds no parameter's value."""

    shapes: tuple[Shape, ...]
    species: int
    variables: int
    tree: int
    nodes: int
    """The number of nodes that are no leaves."""
    others: int
    """Expression i is at `others + i`, unless it is a leaf of the tree."""
    terms: range
    cumulative: int
    changes: int
    """The changes that each leaf makes, as pairs of a variable and its step.

    This field and the three below each locate a set of lists in the table: with a the field, list i
    is `table[table[a + i] : table[a + i + 1]]`.
    """
    readers: int
    """For each variable, and then for all at once: the addresses of the expressions that read it.
    An expression is its shape's number, its place, and the places of its leaves."""
    above: int
    """Likewise, the nodes above those expressions, each after its children."""
    summands: int
    """For each total: pairs of a species and its coefficient."""


@dataclass(frozen=True, eq=False)
class DependencyGraph:
    """What each reaction changes, and what reads each variable."""

    layout: Layout
    table: Ints
    work: float
    """The leaves that an event reads, averaged over the reactions."""


@lru_cache(maxsize=16)
def dependencies_of(definition: Definition, with_terms: bool) -> DependencyGraph:
    extended, (channels,) = with_totals(definition), definition.is_moving.nonzero()
    variables, first_term = len(extended.variables), FIRST_RATE + len(extended.jumps)
    trees = extended.assembly.trees[: None if with_terms else first_term]
    tree, nodes = variables + len(extended.assembly.constants), _inner_nodes(len(channels))
    others = tree + FAN_OUT * nodes + 1
    places = others + np.arange(len(trees))
    places[FIRST_RATE + channels] = tree + nodes + np.arange(len(channels))

    table: list[int] = []
    shapes: dict[Shape, int] = {}
    readers: list[list[int]] = [[] for _ in range(variables + 1)]
    reads = np.zeros(variables)
    for index, (expression, place) in enumerate(zip(trees, places.tolist(), strict=True)):
        leaves: dict[int, int] = {}
        abstract = _abstracted(expression, variables, leaves)
        least = None if index < FIRST_RATE else 0.0 if index < first_term else -np.inf
        read = [leaf for leaf in leaves if leaf < variables]
        reads[read] += len(leaves)
        for variable in (*read, variables):
            readers[variable].append(len(table))
        shape = shapes.setdefault(Shape(abstract, len(leaves), least), len(shapes))
        table += [shape, place, *leaves]

    def above(addresses: list[int]) -> list[int]:
        level, found = {table[at + 1] - tree for at in addresses if table[at + 1] < others}, []
        while level := {(node - 1) // FAN_OUT for node in level if node}:
            found += sorted(level)
        return found

    changes = list(map(_pairs, extended.jumps[channels]))
    changes += [[]] * ((FAN_OUT - 1) * nodes + 1 - len(changes))
    lists = changes, readers, list(map(above, readers)), list(map(_pairs, extended.coefficients))
    layout = Layout(
        tuple(shapes),
        len(definition.variables),
        variables,
        tree,
        nodes,
        others,
        range(others + first_term, others + len(trees)),
        others + len(trees),
        *(_append(table, each) for each in lists),
    )
    work = float((extended.jumps != 0).mean(axis=0) @ reads)
    return DependencyGraph(layout, np.array(table, dtype=np.int64), work)


def _inner_nodes(leaves: int) -> int:
    """Those of the smallest full tree with so many leaves."""
    nodes = 1
    while (FAN_OUT - 1) * nodes + 1 < leaves:
        nodes = FAN_OUT * nodes + 1
    return nodes


def _abstracted(tree: tuple, variables: int, leaves: dict[int, int]) -> tuple:
    """The tree with its leaves numbered in order. `leaves` gets the place and number of each."""
    if is_leaf(tree):
        place = tree[1] + (0 if tree[0] == VARIABLE else variables)
        return VARIABLE, leaves.setdefault(place, len(leaves))
    return (tree[0], *(_abstracted(operand, variables, leaves) for operand in tree[1:]))


def _pairs(row: Ints) -> list[int]:
    (columns,) = row.nonzero()
    return np.column_stack([columns, row[columns]]).ravel().tolist()


def _append(table: list[int], lists: list[list[int]]) -> int:
    """Add the lists' addresses and then their items, and return where the addresses are."""
    begins = len(table)
    table += np.cumsum([begins + len(lists) + 1, *map(len, lists)]).tolist()
    table += [item for each in lists for item in each]
    return begins


def machine_code(model: ReactionModel, definition: Definition, purpose: Purpose) -> MachineCode:
    """The model's kernel. Other values of the parameters give the same function."""
    with codegen.LOCK:
        dependencies = dependencies_of(definition, purpose.sums)
        code = _compiled(layout := dependencies.layout, len(dependencies.table), purpose)
    values = np.zeros(layout.cumulative + FAN_OUT * layout.nodes)
    constants = model.program_of(with_totals(definition).assembly).constants
    values[layout.variables : layout.tree] = constants
    table = dependencies.table  # which the replicas share, unless it is followed by memos
    if code.memo_words:
        table = np.append(table, np.full(code.memo_words, UNKNOWN))
    return code.bound(values, table)


@lru_cache(codegen.KEPT)
def _compiled(layout: Layout, table_words: int, purpose: Purpose) -> codegen.Compiled:
    def write(b: Vectors) -> int:
        values, table, *_ = b.function.args
        constants = Constants(b, values, b.place(table, table_words, INTEGER))
        _Writer(b, layout, constants).write(purpose)
        return constants.memo_words

    return codegen.compiled(write, 1)


class _Writer:
    def __init__(self, b: Vectors, layout: Layout, constants: Constants) -> None:
        self._b, self._layout, self._constants = b, layout, constants
        self._values, self._table, _, _, self._counts, self._before, stops, *_ = b.function.args
        self._moved = b.place(stops, MOVED, INTEGER)
        """It is also set while the model is wrong in the state, which the next step reports."""

    def write(self, purpose: Purpose) -> None:
        b, layout = self._b, self._layout
        with b.if_then(self._is_set(self._moved), likely=False):
            self._load_state()
        with until_stopped(b) as made:
            if purpose.clock == "random":
                Step(b, purpose, 1, INTEGER(0)).draw_ahead()
            step, total = Step(b, purpose, 1, INTEGER(0)), self._value(layout.tree)
            # Wrong rates can make the point negative, which would pick a leaf outside the tree.
            leaf = self._select(b.intrinsic("llvm.fabs", step.point_in(total)))
            population = self._value(layout.others + POPULATION)
            step.hold(total, population, [self._value(place) for place in layout.terms])
            step.fails_if([b.broadcast(self._is_set(self._moved))], [b.broadcast(self._jump(leaf))])
            with self._items(layout.changes, leaf, 2) as at:
                self._update(self._entry(at))
            step.defer_if_set(self._value)
            if purpose.levels:
                step.reach(self._value(layout.others + POPULATION))
            if purpose.absorbs:
                absorbing = self._value(layout.others + ABSORBING)
                step.stops[ABSORBED] = b.fcmp_unordered("!=", absorbing, b.reals(0))
            with step.rarely():
                if purpose.sums:  # an absorption is an unbiased draw of the flux
                    absorbed = step.stops[ABSORBED]
                    if purpose.is_timed:
                        absorbed = b.and_(absorbed, b.not_(step.stops[TIMED_OUT]))
                    step.add_flux(b.uitofp(absorbed, b.doubles))
                step.report()
                self._note_state_before(leaf)
        b.ret(b.add(made, INTEGER(1)))

    def _load_state(self) -> None:
        b, layout = self._b, self._layout
        b.store(INTEGER(0), self._moved)
        with b.each(INTEGER(0), INTEGER(layout.species)) as species:
            self._set(species, b.load(b.place(self._counts, species, b.doubles)))
        with b.each(INTEGER(layout.species), INTEGER(layout.variables)) as total:
            self._set(total, b.reals(0))
            with self._items(layout.summands, b.sub(total, INTEGER(layout.species)), 2) as at:
                term = b.fmul(self._value(self._entry(at)), self._amount(at))
                self._set(total, b.fadd(self._value(total), term))
        self._update(INTEGER(layout.variables))

    def _update(self, variable: ir.Value) -> None:
        """Compute afresh what depends on a variable."""
        b, layout = self._b, self._layout
        with self._items(layout.readers, variable) as at:
            self._evaluate(self._entry(at))
        with self._items(layout.above, variable) as at:
            node = self._entry(at)
            first = b.mul(node, INTEGER(FAN_OUT))
            children = [self._value(first, layout.tree + 1 + child) for child in range(FAN_OUT)]
            self._set(node, balanced(b.fadd, children), layout.tree)
            for child, earlier in enumerate(accumulate(children[:-1], b.fadd), 1):
                self._set(first, earlier, layout.cumulative + child)

    def _evaluate(self, expression: ir.Value) -> None:
        b, done = self._b, self._b.append_basic_block()
        shapes = b.switch(self._entry(expression), done)
        for number, shape in enumerate(self._layout.shapes):
            shapes.add_case(INTEGER(number), case := b.append_basic_block())
            b.position_at_end(case)
            leaves = [self._value(self._entry(expression, 2 + k)) for k in range(shape.leaves)]
            value = Arithmetic(b, leaves, self._constants, INTEGER(1)).value(shape.tree)
            self._set(self._entry(expression, 1), value)
            if shape.least is not None:
                below = b.fcmp_ordered("<", value, b.reals(shape.least))
                wrong = b.extract_element(b.or_(below, b.is_not_finite(value)), INDEX(0))
                with b.if_then(wrong, likely=False):
                    b.store(INTEGER(1), self._moved)
            b.branch(done)
        b.position_at_end(done)

    def _select(self, point: ir.Value) -> ir.Value:
        """The leaf whose share of the total rate holds the point. None of rate 0 is picked."""
        b, layout, node, inner = self._b, self._layout, INTEGER(0), 0
        half = ir.VectorType(DOUBLE, FAN_OUT // 2)
        while inner < layout.nodes:
            first = b.mul(node, INTEGER(FAN_OUT))
            row = b.gep(b.place(self._values, layout.cumulative, half), [b.add(node, node)])
            points = b.shuffle_vector(point, point, ir.VectorType(INDEX, FAN_OUT // 2)(None))
            reached = first
            for part in (row, b.gep(row, [INTEGER(1)])):
                passed = b.fcmp_unordered("<=", b.load(part, align=8), points)
                bits = b.zext(b.bitcast(passed, ir.IntType(FAN_OUT // 2)), INTEGER)
                reached = b.add(reached, b.ctpop(bits))
            point = b.fsub(point, self._value(reached, layout.cumulative - 1))
            node, inner = reached, FAN_OUT * inner + 1

        # Rounding can carry the point past the end of a node, and so past its last positive rate.
        def is_empty(back: ir.Value) -> ir.Value:
            here = b.sub(node, back)
            empty = b.bits(b.fcmp_ordered("==", self._value(here, layout.tree), b.reals(0)))
            more = b.icmp_signed(">", here, INTEGER(layout.nodes))
            return b.and_(b.trunc(empty, more.type), more)

        found = b.alloca_at_entry(INTEGER)
        b.store(node, found)
        with b.if_then(is_empty(INTEGER(0)), likely=False), b.repeated(1, is_empty) as back:
            b.store(b.sub(b.sub(node, back), INTEGER(1)), found)
        return b.sub(b.load(found), INTEGER(layout.nodes))

    def _jump(self, leaf: ir.Value) -> ir.Value:
        """Change the variables, and return whether one went negative."""
        b = self._b
        went_negative = b.alloca_at_entry(INTEGER)
        b.store(INTEGER(0), went_negative)
        with self._items(self._layout.changes, leaf, 2) as at:
            variable = self._entry(at)
            count = b.fadd(self._value(variable), self._amount(at))
            self._set(variable, count)
            is_negative = b.bits(b.fcmp_ordered("<", count, b.reals(0)))
            b.store(b.or_(b.load(went_negative), is_negative), went_negative)
            with self._if_species(variable):
                b.store(count, b.place(self._counts, variable, b.doubles))
        return self._is_set(went_negative)

    def _note_state_before(self, leaf: ir.Value) -> None:
        b = self._b
        with b.each(INTEGER(0), INTEGER(self._layout.species)) as species:
            b.store(self._value(species), b.place(self._before, species, b.doubles))
        with self._items(self._layout.changes, leaf, 2) as at, self._if_species(self._entry(at)):
            count = b.fsub(self._value(self._entry(at)), self._amount(at))
            b.store(count, b.place(self._before, self._entry(at), b.doubles))

    @contextmanager
    def _items(self, lists: int, index: ir.Value, size: int = 1) -> Iterator[ir.Value]:
        """A loop over the addresses of the items of one list."""
        with self._b.each(self._entry(index, lists), self._entry(index, lists + 1), size) as at:
            yield at

    def _if_species(self, variable: ir.Value) -> Any:
        return self._b.if_then(self._b.icmp_signed("<", variable, INTEGER(self._layout.species)))

    def _is_set(self, flag: ir.Value) -> ir.Value:
        return self._b.icmp_signed("!=", self._b.load(flag), INTEGER(0))

    def _entry(self, index: ir.Value, offset: int = 0) -> ir.Value:
        return self._b.load(self._b.gep(self._table, [self._b.add(index, INTEGER(offset))]))

    def _amount(self, pair: ir.Value) -> ir.Value:
        return self._b.broadcast(self._b.sitofp(self._entry(pair, 1), DOUBLE))

    def _place(self, index: Any, offset: int) -> ir.Value:
        array = self._b.place(self._values, offset, INTEGER)
        return self._b.place(array, index, self._b.doubles)

    def _value(self, index: Any, offset: int = 0) -> ir.Value:
        return self._b.load(self._place(index, offset), align=8)

    def _set(self, index: Any, value: ir.Value, offset: int = 0) -> None:
        self._b.store(value, self._place(index, offset), align=8)

"""A process in which each site of a graph has a state, and local rules change them."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from qsmc.arrays import Floats, Ints
from qsmc.errors import InputError
from qsmc.formats.networks.options import SOURCE
from qsmc.models.base import Geometry, Model, ModelRecord, Value
from qsmc.models.bytecode import Program, assemble
from qsmc.models.expressions import of_states
from qsmc.models.graphs import mean_field, reach
from qsmc.models.graphs.rates import SiteRates, site_rates
from qsmc.models.graphs.rules import BACKGROUND, Rule, RuleSet
from qsmc.models.graphs.starts import Start
from qsmc.models.graphs.structure import Graph, Lattice, Name
from qsmc.models.interpreted import InterpretedModel
from qsmc.models.kinds import GRAPH
from qsmc.models.levels import distance_to
from qsmc.models.operations import Tree, compute, names_in, substitute, without_snaps

# A model on a graph as data: for a result file, and for its fingerprint.

if TYPE_CHECKING:
    pass


def record(model: "GraphModel") -> ModelRecord:
    definition: dict[str, Any] = {"kind": model.kind.name, "name": model.name}
    arrays = {f"site_values_{at}": each for at, each in enumerate(model.site_arrays.values())}
    if not model.is_built_in:
        definition["rules"] = model.document
    if model.site_arrays:
        definition["site_values"] = list(model.site_arrays)
    if model.table_columns:
        definition["table_columns"] = list(model.table_columns)
    if isinstance(graph := model.graph, Lattice):
        return ModelRecord(definition, arrays)
    definition |= {"sites": model.size, "identity": graph.identity, "summary": graph.summary}
    definition["source"] = {k: model.parameters[k] for k in SOURCE if k in model.parameters}
    directed = {"directed": True} if graph.directed else {}
    return ModelRecord(definition | directed, arrays | graph.arrays())


def physics(model: "GraphModel") -> Any:
    rules, start = model.definition, model.first_start
    leaves = {name: _leaf(value) for name, value in model.values.items()}
    if model.is_built_in:  # in the form that keeps the keys of stored points
        sites = [site for site, _ in start.named]
        return {
            "process": "sis" if model.name == "sis_network" else "contact",
            "graph": model.graph.identity,
            "lam": leaves["lam"],
            "start": [
                start.occupied(model.size),
                sites[0] if len(sites) == 1 else sites or None,
            ],
        }
    leaves |= {name: f"x{at}" for at, name in enumerate(model.variables)}
    leaves |= {of_states("near", name): f"near{at}" for at, name in enumerate(model.states)}
    starts = filter(None, (start, model.written_second_start))
    return {
        "graph": model.graph.identity,
        "pairs": rules.pairs,
        "rules": [(r.before, r.after, substitute(without_snaps(r.k), leaves)) for r in rules.rules],
        "expressions": [substitute(without_snaps(tree), leaves) for tree in rules.expressions],
        "starts": [(each.fill, each.named, each.scattered) for each in starts],
    }


def realisation_key(model: "GraphModel") -> str:
    return " ".join([model.graph.identity, *(str(_leaf(x)) for x in model.site_arrays.values())])


def _leaf(value: Any) -> Tree:
    return hashlib.sha256(value.astype("<f8").tobytes()).hexdigest() if np.ndim(value) else value


# Refusing a start that is absorbing, or nearly always is.

if TYPE_CHECKING:
    pass

_MOST_DRAWS, _MOST_DRAWN_SITES = 200, 10**7


def check_starts(model: "GraphModel") -> None:
    for what, start in (("start", model.first_start), ("second start", model.other_start)):
        if start is not None and _is_always_absorbing(model, start):
            counts = model.describe_state(_drawn_variables(model, start, np.random.default_rng(0)))
            nearly = ", or nearly always" if start.is_random else ""
            raise InputError(
                f"the {what} {counts} is absorbing{nearly}; start where the process is alive"
            )


def _is_always_absorbing(model: "GraphModel", start: Start) -> bool:
    varies = start.is_random and model.definition.pairs
    draws = min(_MOST_DRAWS, 1 + _MOST_DRAWN_SITES // model.size) if varies else 1
    random, absorbing = np.random.default_rng(0), model.definition.absorbing
    for _ in range(draws):
        counts = map(float, _drawn_variables(model, start, random))
        variables = dict(zip(model.variables, counts, strict=True))
        if not compute(absorbing, {**model.values, **variables}):
            return False
    return True


def _drawn_variables(model: "GraphModel", start: Start, random: np.random.Generator) -> Ints:
    states = np.full(model.size, start.fill, dtype=np.uint8)
    for site, state in start.named:
        states[site] = state
    for state, count in start.scattered:
        states[random.choice(np.flatnonzero(states == BACKGROUND), count, False)] = state
    return _variables_of(model, states)


def _variables_of(model: "GraphModel", states: NDArray[np.uint8]) -> Ints:
    """The variables of a configuration, given as each site's state."""
    count = len(model.states)
    found = np.bincount(states, minlength=count)[1:].tolist()
    if model.definition.pairs:
        ends = np.sort(states[model.graph.edges].astype(np.int64), axis=1)
        edges = np.bincount(ends @ [count, 1], minlength=count**2)
        found += [edges[a * count + b] for a, b in model.definition.pairs]
    return np.array(found, dtype=np.int64)


_MOST_SITES_FOR_SECOND_START = 512
"""Filling a larger graph from one site would use up much of an ordinary budget."""


@dataclass(frozen=True, eq=False, repr=False)
class GraphModel(InterpretedModel):
    """A set of rules on one lattice or network."""

    name: str
    parameters: Mapping[str, Value]
    definition: RuleSet
    graph: Graph
    _values: Mapping[str, Any]
    first_start: Start
    written_second_start: Start | None
    site_arrays: Mapping[str, Floats]
    """The parameters that the user gave site by site."""
    table_columns: tuple[str, ...]
    """Those of them that came from `sites`."""
    table_summary: str
    defaults: frozenset[str]
    """The parameters that the user left alone."""
    document: Mapping[str, Any] | None
    """A user's rule file, or None for a built-in model."""

    kind = GRAPH

    @property
    def is_built_in(self) -> bool:
        return self.document is None

    @property
    def variables(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.definition.variables

    @property
    def states(self) -> tuple[str, ...]:
        return self.definition.states

    @property
    def size(self) -> int:
        return self.graph.sites

    @property
    def nodes(self) -> Sequence[Name]:
        """The name of each node, in the order of the `occupancy` histograms."""
        return self.graph.nodes

    @property
    def occupancies(self) -> dict[str, tuple[int, ...]]:
        each = {f"occupancy_{name}": (at,) for at, name in enumerate(self.states)}
        return {
            "occupancy": tuple(range(1, len(self.states))),
            **({} if self.is_built_in else each),
        }

    @property
    def summary(self) -> str:
        """What was read as the network and the table of sites, and what was done to them."""
        graph = self.graph
        network = (
            "" if isinstance(graph, Lattice) else f"{self.parameters['edges']}: {graph.summary}"
        )
        return "\n".join(filter(None, [network, self.table_summary]))

    @property
    def site_rates(self) -> SiteRates:
        return _site_rates(self)

    @cached_property
    def spreads(self) -> bool:
        """Whether the population behaves as in a contact process.

        It is then one state, which passes along every edge to sites in the background, and ends by
        itself on every site. Within a component, one start is then as good as another.
        """
        state = self.definition.counted_state
        passes = [r for r in self.sure_rules if r.before == (state, 0) and r.after[0] == state]
        return any(rule.before == (state,) for rule in self.sure_rules) and bool(passes)

    @property
    def is_irreducible(self) -> bool:
        """Whether every living configuration is known to lead to every other."""
        return len(self.states) == 2 and self.spreads and self.graph.connected

    @cached_property
    def lone_exit_rate(self) -> float:
        """The rate of absorption at a population of 1, if it is constant and the only way; or 0."""
        state, rates = self.definition.counted_state, self.site_rates
        exits = [r for r in rates.active_rules if state in r.before and state not in r.after]
        if not all(len(rule.before) == 1 and rule.is_constant for rule in exits):
            return 0.0
        total = sum(map(rates.k, exits), np.zeros(1))
        return float(total[0]) if (total == total[0]).all() else 0.0

    @property
    def other_start(self) -> Start | None:
        """Where reinsertion begins every other replica, as a check."""
        if self.written_second_start:
            return self.written_second_start
        if not (1 < self.size <= _MOST_SITES_FOR_SECOND_START and self.is_irreducible):
            return None
        is_seed = self.first_start.occupied(self.size) == 1
        return Start(fill=1) if is_seed else Start(scattered=((1, 1),))

    @property
    def has_second_start(self) -> bool:
        return self.other_start is not None

    @property
    def lasting_start(self) -> Start:
        """The start for a single long trajectory, which draws its random sites only once.

        On a disconnected network those could miss the longest-lived component, so it starts full.
        """
        if self.first_start.is_random and self.spreads and not self.graph.connected:
            return Start(fill=self.definition.counted_state or 1)
        return self.first_start

    @cached_property
    def caveats(self) -> tuple[str, ...]:
        return reach.rival_components(self)

    @cached_property
    def reachable_sites(self) -> Ints:
        return reach.reachable_sites(self)

    def check_start(self) -> None:
        check_starts(self)

    def record(self) -> ModelRecord:
        return record(self)

    def physics(self) -> Any:
        return physics(self)

    def with_values(self, values: Mapping[str, Any]) -> Model:
        return self.kind.load("reader").changed(self, values)

    def level(self, text: str | None) -> Program:
        rules = self.definition
        tree = distance_to(rules.absorbing) or rules.population
        if text is not None:
            self._refuse_site_values("level", tree := rules.read_level(text))
        return self.program_of(assemble([tree], self.variables))

    def check_values(self) -> None:
        """Refuse parameters that make a rate wrong, or that differ by site where they may not."""
        self.site_rates.check(self.graph)
        rules = self.definition
        for tree in (*rules.expressions, *rules.observables.formulas.values()):
            self._refuse_site_values("the population, absorbing and the observables", tree)

    def values_at(self, site: int) -> dict[str, float]:
        """The parameters and `degree` at one site."""
        rates = self.site_rates
        values = {name: x[site] if np.ndim(x) else x for name, x in self._values.items()}
        return values | {"degree": rates.strengths[rates.profiles[site]]}

    @property
    def bits_per_site(self) -> int:
        """Enough for any state, and a power of two, so that no site lies across two words."""
        return 1 << ((len(self.states) - 1).bit_length() - 1).bit_length()

    @property
    def largest_counts(self) -> Ints:
        """A bound on each variable."""
        pairs = self.definition.pairs
        edges = [len(self.graph.links.neighbours) // 2] * len(pairs) if pairs else []
        return np.array([self.size] * (len(self.states) - 1) + edges)

    @property
    def values(self) -> Mapping[str, Any]:
        """`size` and the parameters. One that differs between sites is an array."""
        return self._values

    def stuck_at(self, variables: Ints) -> InputError:
        return InputError(
            f"the process is stuck at {self.describe_state(variables)}, where no rule can change a"
            " site but the absorbing condition does not hold; make such states absorbing (see"
            " population and absorbing), or add a rule that leaves them"
        )

    def by_size(self, nodes: int | None = None) -> Model:
        others = {k: value for k, value in self.parameters.items() if k not in ("edges", "sites")}
        size = {} if isinstance(self.graph, Lattice) else {"nodes": nodes or self.size}
        return replace(self, parameters={**size, **others})

    def realisation_key(self) -> str:
        return realisation_key(self)

    def mean_field_numbers(self) -> tuple[float, float] | None:
        return None if isinstance(self.graph, Lattice) else mean_field.reproduction_numbers(self)

    @property
    def site_geometry(self) -> Geometry | None:
        if not isinstance(graph := self.graph, Lattice):
            return None
        start, states = self.first_start, range(1, len(self.states))
        counted = [1 + variable for variable in self.definition.counted_species]
        active = tuple(counted if counted and set(counted) <= set(states) else states)
        named = any(state in active for _, state in start.named)
        drawn = sum(count for state, count in start.scattered if state in active)
        return Geometry(graph.side, graph.dim, graph.periodic, active, drawn == int(not named))

    @property
    def sure_rules(self) -> list[Rule]:
        """The rules whose rate is constant, and positive on every path that matches."""
        rates = self.site_rates
        return [
            rule
            for rule in rates.active_rules
            if rule.is_constant
            and ((rates.k(rule) > 0) | ((rates.degrees == 0) & (len(rule.before) > 1))).all()
        ]

    def _refuse_site_values(self, what: str, tree: Tree) -> None:
        for name in sorted(names_in(tree) & self._values.keys()):
            if np.ndim(self._values[name]):
                raise InputError(f"{name} differs between sites, so {what} cannot use it")


@lru_cache(maxsize=4)
def _site_rates(model: GraphModel) -> SiteRates:
    """Not kept with the model, since a sweep has many and an uneven graph's rates are large."""
    return site_rates(model.definition, model.graph, model.values)

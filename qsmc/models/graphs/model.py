"""A process in which each site of a graph has a state, and local rules change them."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from qsmc.arrays import Floats, Ints
from qsmc.errors import InputError
from qsmc.findings import RIVAL_COMPONENTS, Finding, Remedy
from qsmc.models.base import Geometry, Model, ModelRecord, Value
from qsmc.models.expressions import of_states
from qsmc.models.graphs.mean_field import reproduction_numbers
from qsmc.models.graphs.rates import SiteRates, site_rates
from qsmc.models.graphs.rules import BACKGROUND, Rule, RuleSet
from qsmc.models.graphs.starts import Start
from qsmc.models.graphs.structure import SOURCE, Graph, Lattice, Name, components
from qsmc.models.interpreted import InterpretedModel
from qsmc.models.kinds import GRAPH
from qsmc.models.operations import Tree, compute, names_in, substitute, without_snaps

_MOST_DRAWS, _MOST_DRAWN_SITES = 200, 10**7

_MOST_SITES_FOR_SECOND_START = 512
"""Filling a larger graph from one site would use up much of an ordinary budget."""

_NO_CYCLE = Finding(
    "the network has no cycle",
    "the QS limit lies at the ends of its longest paths, and is neared only as a power of the time,"
    " so no simulation reaches it",
    remedies=(Remedy("option", "use solve"), Remedy("option", "compare time series")),
)


@dataclass(frozen=True, eq=False, repr=False)
class GraphModel(InterpretedModel):
    """A set of rules on one lattice or network."""

    name: str
    parameters: Mapping[str, Value]
    definition: RuleSet
    graph: Graph
    values: Mapping[str, Any]
    """`size` and the parameters. One that differs between sites is an array."""
    first_start: Start
    written_second_start: Start | None
    site_arrays: Mapping[str, Floats]
    """The parameters that the user gave site by site."""
    table_columns: tuple[str, ...]
    """Those of them that came from `sites`."""
    table_summary: str
    defaults: frozenset[str]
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
    def caveats(self) -> tuple[Finding, ...]:
        """Whether more than one component of a network might be the one that lasts."""
        graph, start = self.graph, self.first_start
        if isinstance(graph, Lattice) or graph.connected:
            return ()
        if all(len(rule.before) == 1 and rule.is_constant for rule in self.site_rates.active_rules):
            return ()  # the sites are independent
        sizes = np.bincount(graph.components)
        if start.named and not start.is_random:
            sizes = np.bincount(graph.components[self.reachable_sites])
        first, second = np.sort(np.append(sizes, 0))[:-3:-1].tolist()
        if graph.directed and first == second == 1:
            return (_NO_CYCLE,)
        if second < max(2, first / 10):  # test runs look into the smaller ones
            return ()
        rivals = Finding(
            RIVAL_COMPONENTS,
            "the two largest have {largest} and {second} nodes, and in the QS limit only the"
            " longest-lived one is active, which a simulation may not find out",
            {"largest": first, "second": second},
            (Remedy("start", "choose one with start.node=NAME"),),
        )
        return (rivals,)

    @cached_property
    def reachable_sites(self) -> Ints:
        """The sites that may ever leave the background. It errs on the side of too many."""
        start, rules = self.first_start, self.site_rates.active_rules
        is_local = start.named and not start.is_random and not any(map(self._is_spontaneous, rules))
        if isinstance(self.graph, Lattice) or not is_local:
            return np.arange(self.size)
        # A site is reached along the edges if only a path's first site, or `near`, can wake it.
        is_downstream = all(len(rule.before) == 1 or rule.before[0] for rule in rules)
        return self.graph.reached_from([site for site, _ in start.named], is_downstream)

    def record(self) -> ModelRecord:
        definition: dict[str, Any] = {"kind": self.kind.name, "name": self.name}
        arrays = {f"site_values_{at}": each for at, each in enumerate(self.site_arrays.values())}
        if not self.is_built_in:
            definition["rules"] = self.document
        if self.site_arrays:
            definition["site_values"] = list(self.site_arrays)
        if self.table_columns:
            definition["table_columns"] = list(self.table_columns)
        if isinstance(graph := self.graph, Lattice):
            return ModelRecord(definition, arrays)
        definition |= {"sites": self.size, "identity": graph.identity, "summary": graph.summary}
        definition["source"] = {k: self.parameters[k] for k in SOURCE if k in self.parameters}
        directed = {"directed": True} if graph.directed else {}
        return ModelRecord(definition | directed, arrays | graph.arrays())

    def physics(self) -> Any:
        rules, start = self.definition, self.first_start
        leaves = {name: _leaf(value) for name, value in self.values.items()}
        if self.is_built_in:  # in the form that keeps the keys of stored points
            sites = [site for site, _ in start.named]
            return {
                "process": "sis" if self.name == "sis_network" else "contact",
                "graph": self.graph.identity,
                "lam": leaves["lam"],
                "start": [
                    start.occupied(self.size),
                    sites[0] if len(sites) == 1 else sites or None,
                ],
            }
        leaves |= {name: f"x{at}" for at, name in enumerate(self.variables)}
        leaves |= {of_states("near", name): f"near{at}" for at, name in enumerate(self.states)}
        starts = filter(None, (start, self.written_second_start))
        outcomes = [substitute(without_snaps(tree), leaves) for tree in rules.outcomes.values()]
        return ({"outcomes": outcomes} if outcomes else {}) | {
            "graph": self.graph.identity,
            "pairs": rules.pairs,
            "rules": [
                (r.before, r.after, substitute(without_snaps(r.k), leaves)) for r in rules.rules
            ],
            "expressions": [substitute(without_snaps(tree), leaves) for tree in rules.expressions],
            "starts": [(each.fill, each.named, each.scattered) for each in starts],
        }

    def with_values(self, values: Mapping[str, Any]) -> Model:
        return self.kind.load("reader").changed(self, values)

    def check_values(self) -> None:
        """Refuse parameters that make a rate wrong, or that differ by site where they may not."""
        self.site_rates.check(self.graph)
        rules = self.definition
        for tree in (*rules.expressions, *rules.observables.formulas.values()):
            self._refuse_site_values("the population, absorbing and the observables", tree)

    def values_at(self, site: int) -> dict[str, float]:
        """The parameters and `degree` at one site."""
        rates = self.site_rates
        values = {name: x[site] if np.ndim(x) else x for name, x in self.values.items()}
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
        return " ".join([self.graph.identity, *(str(_leaf(x)) for x in self.site_arrays.values())])

    def mean_field_numbers(self) -> tuple[float, float] | None:
        is_lattice = isinstance(self.graph, Lattice)
        return None if is_lattice else reproduction_numbers(self.site_rates, self.graph)

    @property
    def degrees(self) -> np.ndarray:
        is_lattice = isinstance(self.graph, Lattice)
        return super().degrees if is_lattice else self.graph.adjacency.strengths

    def why_no_peak(self, rate: str) -> str:
        graph = self.graph
        if isinstance(graph, Lattice) or not self._needs_a_cycle():
            return super().why_no_peak(rate)
        if np.bincount(graph.components)[graph.components[self.reachable_sites]].max() > 1:
            return super().why_no_peak(rate)
        whole = "the network has" if len(self.reachable_sites) == self.size else "the start reaches"
        return f"{whole} no {'directed cycle' if graph.directed and len(graph.edges) else 'edge'}"

    def _needs_a_cycle(self) -> bool:
        """Whether without one the sites come to rest in turn, from the sources down.

        They do if every round trip of a site's state has a step that needs a site upstream to be in
        a fleeting state: one that sites can enter, and all leave by themselves equally fast. A
        slower source could outlive the other sites, and keep them active.
        """
        rates = self.site_rates
        alone = [r for r in self.sure_rules if len(r.before) == 1]
        fleeting = {r.before[0] for r in alone} - {r.before[0] for r in alone if np.ptp(rates.k(r))}
        changes = (pair for r in rates.active_rules for pair in zip(r.before, r.after, strict=True))
        fleeting &= {new for old, new in changes if new != old}
        is_near_fleeting = fleeting.issuperset(self.definition.near)
        steps = [
            (old, new)
            for rule in rates.active_rules
            if rule.is_constant or not (is_near_fleeting and self._needs_neighbours(rule))
            for at, (old, new) in enumerate(zip(rule.before, rule.after, strict=True))
            if fleeting.isdisjoint(rule.before[:at])
        ]
        count = len(self.states)
        return bool(components(count, np.reshape(steps, (-1, 2)), True).max() == count - 1)

    @property
    def _names_in_rates(self) -> set[str]:
        return names_in(("+", *(rule.k for rule in self.definition.rules)))

    @property
    def _live_rates(self) -> list[Tree]:
        return [rule.k for rule in self.site_rates.active_rules]

    @property
    def active_states(self) -> tuple[int, ...]:
        """Those in the population, or else all but the background."""
        states = range(1, len(self.states))
        counted = [1 + variable for variable in self.definition.counted_species]
        return tuple(counted if counted and set(counted) <= set(states) else states)

    @property
    def site_geometry(self) -> Geometry | None:
        if not isinstance(graph := self.graph, Lattice):
            return None
        start, active = self.first_start, self.active_states
        named = any(state in active for _, state in start.named)
        drawn = sum(count for state, count in start.scattered if state in active)
        has_seed, filled = drawn == int(not named), start.occupied(self.size) / self.size
        return Geometry(graph.side, graph.dim, graph.periodic, active, has_seed, filled)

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

    def _is_spontaneous(self, rule: Rule) -> bool:
        """Whether it may fire where a site and all around it are in the background."""
        return not any(rule.before) and (rule.is_constant or not self._needs_neighbours(rule))

    def _needs_neighbours(self, rule: Rule) -> bool:
        """Whether a k that depends on them is 0 while they are all in the background."""
        degrees = self.graph.adjacency.strengths
        near = {of_states("near", name): 0.0 for name in self.states[1:]}
        if of_states("near", self.states[BACKGROUND]) in names_in(rule.k):
            return False
        return not np.any(compute(rule.k, {**self.values, **near, "degree": degrees}))

    def _check_start(self) -> None:
        """Refuse a start that is absorbing, or nearly always is."""
        for what, start in (("start", self.first_start), ("second start", self.other_start)):
            if start is not None and self._is_always_absorbing(start):
                counts = self.describe_state(self._drawn_variables(start, np.random.default_rng(0)))
                nearly = ", or nearly always" if start.is_random else ""
                raise InputError(
                    f"the {what} {counts} is absorbing{nearly}; start where the process is alive"
                )

    def _is_always_absorbing(self, start: Start) -> bool:
        varies = start.is_random and self.definition.pairs
        draws = min(_MOST_DRAWS, 1 + _MOST_DRAWN_SITES // self.size) if varies else 1
        random = np.random.default_rng(0)
        for _ in range(draws):
            counts = map(float, self._drawn_variables(start, random))
            variables = dict(zip(self.variables, counts, strict=True))
            if not compute(self.definition.absorbing, {**self.values, **variables}):
                return False
        return True

    def _drawn_variables(self, start: Start, random: np.random.Generator) -> Ints:
        """The variables in one draw of a start."""
        states, count = np.full(self.size, start.fill, dtype=np.uint8), len(self.states)
        for site, state in start.named:
            states[site] = state
        for state, sites in start.scattered:
            states[random.choice(np.flatnonzero(states == BACKGROUND), sites, False)] = state
        found = np.bincount(states, minlength=count)[1:].tolist()
        if self.definition.pairs:
            ends = np.sort(states[self.graph.edges].astype(np.int64), axis=1)
            edges = np.bincount(ends @ [count, 1], minlength=count**2)
            found += [edges[a * count + b] for a, b in self.definition.pairs]
        return np.array(found, dtype=np.int64)


@lru_cache(maxsize=4)
def _site_rates(model: GraphModel) -> SiteRates:
    """Not kept with the model, since a sweep has many and an uneven graph's rates are large."""
    return site_rates(model.definition, model.graph, model.values)


def _leaf(value: Any) -> Tree:
    return hashlib.sha256(value.astype("<f8").tobytes()).hexdigest() if np.ndim(value) else value

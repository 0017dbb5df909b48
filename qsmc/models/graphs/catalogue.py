"""Every way to a model on a graph: from a user's values, another model, or a result file."""

from collections.abc import Mapping, Sequence
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any

from qsmc.errors import InputError
from qsmc.models.base import Model, ModelRecord, Value
from qsmc.models.graphs import binding
from qsmc.models.graphs.binding import Known, bind, canonical, needs_graph
from qsmc.models.graphs.model import GraphModel
from qsmc.models.graphs.readers.options import SOURCE
from qsmc.models.graphs.rules import RuleSet, read_rules, with_count_named
from qsmc.models.graphs.site_values import PER_SITE
from qsmc.models.graphs.structure import Lattice, stored_network
from qsmc.models.kinds import GRAPH
from qsmc.models.outline import OVERRIDES
from qsmc.textfiles import parse_toml

_GRAPHS: dict[str, dict[str, Value | None]] = {
    "contact_lattice": {"side": None, "dim": 1},
    "contact_network": {"edges": None},
    "sis_network": {"edges": None},
}
"""The built-in models, with the parameters that give each its graph."""


class Unplaced(Model):
    """Rules that have no graph yet, as `qsmc.define` gives them."""

    kind = GRAPH

    def __init__(self, rules: RuleSet, given: Mapping[str, Any]) -> None:
        self._rules, self._given = rules, canonical(rules, given, binding.ANY_GRAPH)
        self.name, self.variables, self.states = rules.name, rules.variables, rules.states
        defaults = {name: each.written for name, each in rules.parameters.items()}
        values = (defaults | self._given).items()
        self.parameters = {name: x for name, x in values if isinstance(x, int | float | str)}

    def with_values(self, values: Mapping[str, Any]) -> Model:
        new = canonical(self._rules, values, binding.ANY_GRAPH)
        return defined(self._rules, binding.updated(self._rules, self._given, new))

    def check_start(self) -> None:
        raise needs_graph(self.name)


def summaries() -> list[tuple[str, str, dict[str, Value | None]]]:
    """Each model's name, description and parameters, with None for those that have no default."""
    return [
        (name, _built_in(name).description, {**graph, "lam": None})
        for name, graph in _GRAPHS.items()
    ]


def unswept(states: Sequence[str]) -> frozenset[str]:
    """The parameters in which a comma does not part the values of a sweep."""
    nodes = [f"start.node.{state}" for state in states]
    return frozenset(["columns", "weight", "start.node", *nodes, *OVERRIDES])


def build(source: str | RuleSet, values: Mapping[str, Any], base: Path | None) -> GraphModel:
    """A built-in model or a user's rules, with values. A path in them is relative to `base`."""
    rules, allowed = _rules_of(source)
    model = bind(rules, canonical(rules, values, allowed), allowed, base, Known())
    model.check_values()
    return model


def defined(rules: RuleSet, values: Mapping[str, Any]) -> Model:
    """The model, or only its rules until the values name a graph."""
    has_graph = {"side", "edges"} & values.keys() or "side" in rules.parameters
    return build(rules, values, None) if has_graph else Unplaced(rules, values)


def rebuild(record: ModelRecord, parameters: Mapping[str, Any]) -> GraphModel:
    """A stored model, which needs no other file."""
    stored = record.definition
    rules, allowed = _rules_of(read_rules(stored["rules"]) if "rules" in stored else stored["name"])
    names = enumerate(stored.get("site_values", ()))
    arrays = {name: record.arrays[f"site_values_{at}"] for at, name in names}
    table = {name: arrays.pop(name) for name in stored.get("table_columns", ())}
    network = stored_network(stored, record.arrays) if "source" in stored else None
    given = {name: value for name, value in parameters.items() if value != PER_SITE}
    return bind(
        rules, canonical(rules, given | arrays, allowed), allowed, None, Known(network, table)
    )


def changed(model: GraphModel, values: Mapping[str, Any]) -> GraphModel:
    """The model with other values. What it has read from files is not read again."""
    rules, allowed = _rules_of(read_rules(model.document) if model.document else model.name)
    new, graph = canonical(rules, values, allowed), model.graph
    arrays = dict(model.site_arrays)
    table = {name: arrays.pop(name) for name in model.table_columns}
    moves = any(
        not (isinstance(new[key], int | str) and new[key] == model.parameters.get(key))
        for key in new.keys() & {*SOURCE, "side", "dim"}
    )
    if moves and (lost := arrays.keys() - new.keys()):
        raise InputError(f"{min(lost)} is given site by site; give it again for the new graph")
    old = {k: x for k, x in model.parameters.items() if x != PER_SITE and k not in model.defaults}
    known = Known(
        None if moves or isinstance(graph, Lattice) else graph,
        {} if moves or "sites" in new else table,
    )
    given = binding.updated(rules, old | arrays, new)
    model = bind(rules, given, allowed, None, known)
    model.check_values()
    return model


def _rules_of(source: str | RuleSet) -> tuple[RuleSet, tuple[str, ...]]:
    """The rules, and the parameters with which they may get a graph."""
    if isinstance(source, RuleSet):
        return source, binding.ANY_GRAPH
    return _built_in(source), binding.LATTICE if "side" in _GRAPHS[source] else SOURCE


@cache
def _built_in(name: str) -> RuleSet:
    text = (resources.files("qsmc.models") / "builtin" / f"{name}.toml").read_text("utf-8")
    return with_count_named(read_rules({"name": name, **parse_toml(text, name)}), "n")

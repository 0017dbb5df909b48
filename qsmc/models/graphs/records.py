"""A model on a graph as data: for a result file, and for its fingerprint."""

import hashlib
from typing import TYPE_CHECKING, Any

import numpy as np

from qsmc.models.base import ModelRecord
from qsmc.models.expressions import of_states
from qsmc.models.graphs.readers.options import SOURCE
from qsmc.models.graphs.structure import Lattice
from qsmc.models.operations import Tree, substitute
from qsmc.models.snapping import without_snaps

if TYPE_CHECKING:
    from qsmc.models.graphs.model import GraphModel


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

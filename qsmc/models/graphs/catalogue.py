"""The three models on graphs, built from a user's values or from a result file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from qsmc.errors import InputError, unknown
from qsmc.models.base import ModelRecord, Value
from qsmc.models.graphs.model import SOURCE, GraphModel
from qsmc.models.graphs.readers.options import ReadOptions
from qsmc.models.graphs.readers.sources import network_from
from qsmc.models.graphs.structure import MAX_SITES, Lattice, Network, stored_network
from qsmc.models.parameters import read_number

MAX_LAM = 1e6

_MODELS: dict[str, tuple[str, dict[str, Value | None]]] = {
    "contact_lattice": (
        "The contact process on a periodic lattice of 1 to 4 dimensions",
        {"side": None, "dim": 1, "lam": None},
    ),
    "contact_network": (
        "The contact process on a network: a site's rate lam is shared among its edges",
        {"edges": None, "lam": None},
    ),
    "sis_network": (
        "An SIS epidemic on a network: infection at rate lam along each edge",
        {"edges": None, "lam": None},
    ),
}
_STARTS = ("start", "start.n", "start.node")

NAMES = tuple(_MODELS)
UNSWEPT = frozenset({"columns", "weight", "start.node"})


def summaries() -> list[tuple[str, str, dict[str, Value | None]]]:
    """Each model's name, description and parameters, with None for those that have no default."""
    return [(name, text, dict(defaults)) for name, (text, defaults) in _MODELS.items()]


def build(name: str, values: Mapping[str, Any], base: Path | None = None) -> GraphModel:
    """The model `name` with the user's values. A path in them is relative to `base`."""
    given = _complete(name, values)
    lam = _rate(given["lam"])
    if name == "contact_lattice":
        return _on_lattice(lam, given)
    options = ReadOptions.among(given)
    label, network = network_from(given["edges"], base, options)
    parameters: dict[str, Value] = {"edges": label, "lam": lam, **options.as_parameters()}
    return _started(name, parameters, network, given)


def rebuild(record: ModelRecord, parameters: Mapping[str, Any]) -> GraphModel:
    """A stored model, which needs no other file. Of two names for a parameter, the later holds."""
    name = record.definition["name"]
    superseded = [
        key
        for synonyms in (_STARTS, ("lam", "lambda"))
        for key in [key for key in parameters if key in synonyms][:-1]
    ]
    values = {key: value for key, value in parameters.items() if key not in superseded}
    source = {key: values[key] for key in SOURCE if key in values}
    is_text = all(isinstance(value, str) for value in source.values())
    if not (is_text and source == record.definition.get("source")):
        return build(name, values)
    given = _complete(name, values)
    network = stored_network(record.definition, record.arrays)
    stored = {"edges": source["edges"], "lam": _rate(given["lam"]), **source}
    return _started(name, stored, network, given)


def _complete(name: str, values: Mapping[str, Any]) -> dict[str, Any]:
    defaults = _MODELS[name][1]
    given = {key: value for key, value in values.items() if value is not None}
    if isinstance(given.get("start"), Mapping):
        given |= {f"start.{key}": value for key, value in given.pop("start").items()}
    if "lambda" in given:
        if "lam" in given:
            raise InputError("lam and lambda are the same parameter; give only one")
        given["lam"] = given.pop("lambda")
    known = [*defaults, *(SOURCE[1:] if "edges" in defaults else ()), *_STARTS]
    for key in given:
        if key not in known:
            raise unknown("parameter", key, known)
    given = defaults | given
    if missing := [key for key, value in given.items() if value is None]:
        raise InputError(f"{name} needs a value for {' and '.join(missing)}")
    return given


def _on_lattice(lam: float, given: Mapping[str, Any]) -> GraphModel:
    lattice = Lattice(
        _whole("side", given["side"], 2, MAX_SITES), _whole("dim", given["dim"], 1, 4)
    )
    if lattice.sites > MAX_SITES:
        raise InputError(
            f"side {lattice.side} in {lattice.dim} dimensions gives {lattice.sites:,} sites;"
            f" the limit is {MAX_SITES:,}"
        )
    parameters: dict[str, Value] = {"side": lattice.side, "dim": lattice.dim, "lam": lam}
    return _started("contact_lattice", parameters, lattice, given)


def _started(
    name: str, parameters: dict[str, Value], graph: Lattice | Network, given: Mapping[str, Any]
) -> GraphModel:
    keys = [key for key in _STARTS if key in given]
    if len(keys) > 1:
        raise InputError(f"{keys[0]} and {keys[1]} both set the start; give only one")
    count, site = graph.sites, None
    if "start.node" in given:
        count, site = 1, _site(graph, given["start.node"])
        parameters["start.node"] = graph.nodes[site]
    elif keys and (start := given[keys[0]]) != "full":
        if isinstance(start, str) and start != "seed" and start.isalpha():
            raise InputError(f"start must be full, seed or a number of sites, not {start!r}")
        count = 1 if start == "seed" else _whole("start", start, 1, graph.sites)
        parameters["start.n"] = count
    lam = float(parameters["lam"])
    return GraphModel(name, parameters, graph, lam, name == "sis_network", count, site)


def _site(graph: Lattice | Network, node: Any) -> int:
    text = str(node)
    for name in (text, int(text)) if text.removeprefix("-").isdecimal() else (text,):
        if isinstance(name, type(graph.nodes[0])) and name in graph.nodes:
            return graph.nodes.index(name)
    raise InputError(
        f"start.node: there is no node {node!r}; they run from {graph.nodes[0]!r}"
        f" to {graph.nodes[-1]!r}"
    )


def _rate(value: Any) -> float:
    return abs(float(read_number(value, "lam", 0, MAX_LAM)))


def _whole(name: str, value: Any, least: int, most: int) -> int:
    return int(read_number(value, name, least, most, step=1))

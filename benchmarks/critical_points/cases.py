"""Transitions whose critical points are known, and the sweeps that a user might run on them."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import networkx as nx
import numpy as np
from scipy import optimize, signal

import qsmc
from runs.scale_free import scale_free

Truth = Mapping[str, float]
"""NaN stands for an estimate that does not exist, so that any value with an error is wrong."""

_EXPONENTS = ("density_exponent", "lifetime_exponent", "rate_exponent", "peak_exponent")
MEAN_FIELD = dict.fromkeys(_EXPONENTS, 0.5) | {"moment_ratio": 1.66006}
RING = dict(zip(_EXPONENTS, (0.25208, 1.58074, 0.91170, 0.74792), strict=True))
RING |= {"moment_ratio": 1.1736}
NO_EXPONENTS = dict.fromkeys(("moment_ratio", *_EXPONENTS[:3]), math.nan)


def _at(rate: float) -> Truth:
    return {"critical_rate": rate, "peak_rate": rate}


@dataclass(frozen=True)
class Sweep:
    """For finite-size scaling. `models` gives those of one size, for a seed."""

    models: Callable[[int, int], Iterable[qsmc.Model]]
    sizes: tuple[int, ...]
    truth: Truth
    events: float | None = None
    """For each point. None stands for exact results."""

    def analyse(self, seed: int) -> Any:
        models = [model for size in self.sizes for model in self.models(size, seed)]
        if self.events is None:
            return qsmc.scaling(map(qsmc.solve, models))
        return qsmc.scaling(_sampled(models, seed, events=self.events))


@dataclass(frozen=True)
class Search:
    """For `threshold`, on a model that can be solved."""

    name: str
    parameters: Mapping[str, Any]
    span: tuple[float, float]
    """It holds all the peaks."""

    def analyse(self, seed: int) -> Any:
        return qsmc.threshold(self.name, **self.parameters, seed=seed, workers=1, events=1e9)

    @property
    def truth(self) -> Truth:
        def depth(lam: float) -> float:
            model = qsmc.model(self.name, **self.parameters, lam=lam)
            return -qsmc.solve(model).observables["susceptibility"].value

        rates = np.geomspace(*self.span, 30)
        tops, _ = signal.find_peaks([-depth(rate) for rate in rates])
        places = [optimize.minimize_scalar(depth, tuple(rates[at - 1 : at + 2])).x for at in tops]
        return {f"peak {count}": float(place) for count, place in enumerate(places, 1)}


@dataclass(frozen=True)
class Seeds:
    """For `spreading`, with the contact process."""

    lattice: Mapping[str, int]
    rates: tuple[float, ...]
    t_max: float
    truth: Truth

    def analyse(self, seed: int) -> Any:
        models = [
            qsmc.model("contact_lattice", **self.lattice, lam=lam, start="seed")
            for lam in self.rates
        ]
        options = {"method": "surviving", "log_times": (1, self.t_max), "events": 1e8}
        return qsmc.spreading(_sampled(models, seed, **options))


def _sampled(models: Iterable[qsmc.Model], seed: int, **options: Any) -> list[qsmc.Result]:
    return [qsmc.simulate(model, seed=seed, workers=1, **options) for model in models]


def _complete(size: int, seed: int) -> Iterable[qsmc.Model]:
    return (qsmc.model("contact", size=size, lam=1 + x / size**0.5) for x in np.linspace(-1, 3, 9))


def _ring(side: int, seed: int) -> Iterable[qsmc.Model]:
    rates = 3.3 + np.linspace(-12, 3.5, 9) * side**-0.91
    return (qsmc.model("contact_lattice", side=side, lam=lam) for lam in rates)


def _schlogl(size: int, seed: int) -> Iterable[qsmc.Model]:
    rates = 2 + np.linspace(-5, 3, 17) * size ** (-2 / 3)
    return (qsmc.model("schlogl", size=size, lam=lam) for lam in rates)


def _epidemics(graphs: Iterable[nx.Graph], rates: Iterable[float]) -> Iterable[qsmc.Model]:
    models = [qsmc.model("sis_network", edges=graph, lam=1) for graph in graphs]
    return (model.with_values({"lam": lam}) for lam in rates for model in models)


def _clique(nodes: int, seed: int) -> Iterable[qsmc.Model]:
    return _epidemics([nx.complete_graph(nodes)], np.geomspace(0.7, 2, 11) / nodes)


def _star(leaves: int, seed: int) -> Iterable[qsmc.Model]:
    return _epidemics([nx.star_graph(leaves)], np.geomspace(0.7, 7, 11) / leaves**0.5)


def scale_free_epidemics(
    exponent: float, count: int, low: float, high: float
) -> Callable[[int, int], Iterable[qsmc.Model]]:
    def models(nodes: int, seed: int) -> Iterable[qsmc.Model]:
        graphs = [scale_free(nodes, exponent, 100 * seed + at) for at in range(count)]
        return _epidemics(graphs, np.geomspace(low, high, 11))

    return models


def _regular(nodes: int, seed: int) -> Iterable[qsmc.Model]:
    rates = 0.2026 * (1 + np.linspace(-1.5, 3.5, 9) / nodes**0.5)
    return _epidemics([nx.random_regular_graph(6, nodes, seed=seed)], rates)


def _clique_and_star(members: int, leaves: int) -> nx.Graph:
    """They become active at different rates. An edge joins a member to the hub."""
    graph = nx.disjoint_union(nx.complete_graph(members), nx.star_graph(leaves))
    graph.add_edge(0, members)
    return graph


_THOUSANDS = (1000, 3000, 10000)
SCALING = {
    "Complete graph, exact": Sweep(_complete, (250, 1000, 4000, 16000), {**_at(1), **MEAN_FIELD}),
    "Complete graph": Sweep(_complete, (100, 400, 1600, 6400), {**_at(1), **MEAN_FIELD}, 2e7),
    "Rings, exact": Sweep(_ring, (10, 12, 14, 16, 18), {**_at(3.29785), **RING}),
    "Rings": Sweep(_ring, (16, 32, 64, 128), {**_at(3.29785), **RING}, 2e7),
    "SIS on random regular graphs": Sweep(_regular, (250, 1000, 4000), MEAN_FIELD, 1e7),
    "SIS on cliques, exact": Sweep(_clique, (40, 80, 160, 320), _at(0)),
    "SIS on stars, exact": Sweep(_star, (30, 100, 300, 1000), _at(0)),
    "SIS on stars": Sweep(_star, (100, 1000, 10000), _at(0), 4e6),
    "SIS, scale-free 2.7": Sweep(scale_free_epidemics(2.7, 1, 0.05, 0.2), _THOUSANDS, _at(0), 4e6),
    "The same, 4 networks": Sweep(scale_free_epidemics(2.7, 4, 0.05, 0.2), _THOUSANDS, _at(0), 2e6),
    "SIS, scale-free 3.5": Sweep(scale_free_epidemics(3.5, 1, 0.1, 0.35), _THOUSANDS, _at(0), 4e6),
    "Schlögl, exact": Sweep(_schlogl, (100, 400, 1600, 6400), {**_at(2), **NO_EXPONENTS}),
    "Schlögl": Sweep(_schlogl, (50, 100, 200, 400), {**_at(2), **NO_EXPONENTS}, 2e7),
}
THRESHOLDS = {
    "Complete graph of 1,000": Search("contact", {"size": 1000}, (0.8, 1.4)),
    "Ring of 16": Search("contact_lattice", {"side": 16}, (1.5, 5)),
    "SIS on a star of 300": Search("sis_network", {"edges": nx.star_graph(300)}, (0.03, 1)),
    "SIS on a clique and a hub": Search(
        "sis_network", {"edges": _clique_and_star(20, 60)}, (0.03, 0.8)
    ),
}
_ON_A_RING = {"critical_rate": 3.29785, "delta": 0.159464, "theta": 0.313686, "z": 1.580745}
_ON_A_PLANE = {"critical_rate": 1.64877, "delta": 0.4505, "theta": 0.2295, "z": 1.766}
SPREADING = {
    "Ring": Seeds({"side": 2048}, (3.22, 3.26, 3.3, 3.34, 3.38), 1000, _ON_A_RING),
    "Square lattice": Seeds({"side": 400, "dim": 2}, (1.63, 1.64, 1.65, 1.66), 1000, _ON_A_PLANE),
}
CASES: dict[str, Sweep | Search | Seeds] = {**SCALING, **THRESHOLDS, **SPREADING}

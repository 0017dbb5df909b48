"""Random rules on random small graphs, and their generator written out path by path."""

import itertools
import json
from dataclasses import dataclass
from pathlib import Path

import networkx as nx
import numpy as np

import qsmc

RULES = Path(__file__).parent / "reference/models/rules"
EXPECTED = json.loads((RULES / "expected.json").read_text())
OBSERVED = ("mean", "moment_ratio", "log10_lifetime")

# Each k as a model file has it, and as a function of c, the site's area, degree and near.
_CONSTANT = {
    "{c}": lambda c, area, degree, near: c,
    "{c} * area": lambda c, area, degree, near: c * area,
    "{c} / (1 + degree)": lambda c, area, degree, near: c / (1 + degree),
}
_VARYING = {
    "{c} * near(A)^2 / (1 + near(E))": lambda c, area, degree, near: (
        c * near[1] ** 2 / (1 + near[0])
    ),
    "{c} * (near(A) > 0.9)": lambda c, area, degree, near: c * (near[1] > 0.9),
}


def example(name, **parameters):
    """One of the rule files, with any other file taken from beside it."""
    files = {
        key: RULES / parameters[key]
        for key in ("edges", "sites")
        if isinstance(parameters.get(key), str)
    }
    return qsmc.model(RULES / f"{name.removesuffix('.toml')}.toml", **parameters | files)


@dataclass
class RandomCase:
    """A spreads and dies, and every state decays. The other rules and the graph are random."""

    states: str
    rules: list
    weights: np.ndarray
    areas: np.ndarray
    parameters: dict
    pair: str | None

    @classmethod
    def drawn(cls, seed):
        random = np.random.default_rng(seed)
        states = "EAB"[: 2 + seed % 2]
        weights, parameters = _graph(random, seed // 2 % 5, 6 if len(states) == 2 else 5)
        is_simple = seed // 10 % 2 == 0
        forms = list(_CONSTANT.items()) + list(_VARYING.items()) * (not is_simple and seed % 3 > 0)
        plain = forms[0]
        rules = [
            ((1, 0), (1, 1), 1.5, plain),
            *(((s,), (0,), 1.0, plain) for s in range(1, len(states))),
        ]
        while len(rules) < len(states) + 3:
            length = random.integers(1, 3 if is_simple else 4)
            before, after = map(tuple, random.integers(len(states), size=(2, length)).tolist())
            if before != after and 1 in before:
                c = round(random.uniform(0.2, 1.2), 2)
                rules.append((before, after, c, forms[random.integers(len(forms))]))
        areas = np.ones(len(weights))
        if seed % 4 == 3:
            areas = parameters["area"] = random.uniform(0.5, 2, len(weights))
        pair = None if is_simple else "".join(random.choice(list(states), 2))
        return cls(states, rules, weights, areas, parameters, pair)

    def model(self, faster=1.0, **options):
        """With `faster`, A spreads at that many times its rate."""
        rules = [
            {
                "equation": " -> ".join(" ".join(self.states[s] for s in side) for side in sides),
                "k": text.format(c=c * (faster if at == 0 else 1)),
            }
            for at, (*sides, c, (text, _)) in enumerate(self.rules)
        ]
        own = f"pairs({self.pair[0]}, {self.pair[1]})" if self.pair else "E / size"
        defined = qsmc.define(
            states=list(self.states),
            rules=rules,
            start="A",
            population="A",
            parameters={"area": 1.0},
            observables={"own": own},
        )
        return qsmc.model(defined, **self.parameters, **options)

    def generator(self):
        """The configurations `[row, site]`, and the dense generator between them."""
        sites, weights = range(len(self.weights)), self.weights
        rows = list(itertools.product(range(len(self.states)), repeat=len(sites)))
        index, generator = {row: at for at, row in enumerate(rows)}, np.zeros((len(rows),) * 2)
        for before, after, c, (_, k) in self.rules:
            for path in itertools.permutations(sites, len(before)):
                if weight := np.prod([weights[step] for step in itertools.pairwise(path)]):
                    for row in (r for r in rows if tuple(r[site] for site in path) == before):
                        near = np.bincount(row, weights[:, path[0]], len(self.states))
                        new = dict(zip(path, after, strict=True))
                        target = tuple(new.get(site, row[site]) for site in sites)
                        rate = k(c, self.areas[path[0]], weights[path[0]].sum(), near)
                        generator[index[row], index[target]] += weight * rate
        return np.array(rows), generator - np.diag(generator.sum(axis=1))

    def own(self, rows):
        """The observable `own` in each configuration."""
        if not self.pair:
            return (rows == 0).mean(axis=1)
        ends = sorted(map(self.states.index, self.pair))
        edges = np.argwhere(
            self.weights if self.parameters.get("directed") else np.triu(self.weights)
        )
        return (np.sort(rows[:, edges], axis=2) == ends).all(axis=2).sum(axis=1)


def _graph(random, kind, sites):
    """A ring, a line, or a connected network that may have weights and directions."""
    if kind < 2:
        graph = (nx.cycle_graph, nx.path_graph)[kind](sites)
        return nx.to_numpy_array(graph), {"side": sites, "boundary": ("periodic", "open")[kind]}
    weights = np.roll(np.eye(sites), 1, axis=1) + (random.random((sites, sites)) < 0.25) > 0
    weights = weights * (random.uniform(0.3, 2, (sites, sites)) if kind > 2 else 1.0)
    np.fill_diagonal(weights, 0)
    if kind < 4:
        weights = np.maximum(weights, weights.T)
    graph = nx.from_numpy_array(weights, create_using=nx.DiGraph if kind == 4 else nx.Graph)
    return weights, {"edges": graph, "weight": "weight", "directed": kind == 4}

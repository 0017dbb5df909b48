"""Random small chains of two species, nearly all of them reducible."""

import contextlib
from typing import Any

import numpy as np

import qsmc

COLOURS = 5


def random_chain(number: int, is_coloured: bool = False) -> qsmc.Model:
    """Logistic species with ceilings that may absorb, and a few further reactions at any rate.

    Colouring splits A into neutral kinds. That changes no observable, and multiplies the states.
    """
    random = np.random.default_rng([27, number])
    while True:
        with contextlib.suppress(qsmc.InputError):
            document = _drawn(random)
            qsmc.solve(plain := qsmc.define(**document))
            return qsmc.define(**_coloured(document)) if is_coloured else plain


def _drawn(random: np.random.Generator) -> dict[str, Any]:
    def rate(least: float, most: float) -> str:
        return f"{np.exp(random.uniform(np.log(least), np.log(most))):.3g}"

    cap, reactions, absorbing = int(random.integers(8, 26)), [], "A + B == 0"
    for name in "AB":
        if random.random() < 0.85:
            reactions.append(({name: 1}, f"{rate(0.5, 10)} * {name} * (1 - {name} / {cap})"))
        reactions.append(({name: -1}, f"{rate(0.4, 2)} * {name}"))
        absorbing += f" or {name} == {cap}" * (random.random() < 0.25)
    for _ in range(random.integers(0, 4)):
        a, b = int(random.integers(-1, 2)), int(random.integers(-5, 3))
        cause = random.choice(["A", "B", f"(A == {random.integers(1, cap)})", f"(B > {cap // 2})"])
        room = f"(A >= {-a}) * (A <= {cap - a}) * (B >= {-b}) * (B <= {cap - b})"
        reactions += [({"A": a, "B": b}, f"{rate(1e-6, 1)} * {cause} * {room}")] * bool(a or b)
    return {
        "species": {name: int(random.integers(1, cap)) for name in "AB"},
        "population": "A + B",
        "absorbing": absorbing,
        "reactions": [{"jump": jump, "rate": text} for jump, text in reactions],
    }


def _coloured(document: dict[str, Any]) -> dict[str, Any]:
    """A newcomer gets any colour, and a loss takes any individual."""
    kinds = [f"A{colour}" for colour in range(COLOURS)]
    reactions = []
    for reaction in document["reactions"]:
        step, rest = reaction["jump"].get("A", 0), {"B": reaction["jump"].get("B", 0)}
        for kind in kinds if step else kinds[:1]:
            share = {1: f"1 / {COLOURS}", 0: "1", -1: f"{kind} / max(A, 1)"}[step]
            reactions.append({"jump": {kind: step} | rest, "rate": f"{reaction['rate']} * {share}"})
    start = document["species"]
    return document | {
        "species": dict.fromkeys(kinds, 0) | {kinds[0]: start["A"], "B": start["B"]},
        "derived": {"A": " + ".join(kinds)},
        "reactions": reactions,
    }

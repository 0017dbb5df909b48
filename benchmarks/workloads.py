"""The reaction models that are timed, each for qsmc and in rebop's fastest form."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import rebop

import qsmc

MODELS = Path(__file__).parents[1] / "runs/models"

Reaction = tuple[str, float]
"""An equation with every molecule written out, such as `A A -> A`, and its mass-action constant."""


@dataclass(frozen=True)
class Workload:
    model: qsmc.Model
    reactions: Sequence[Reaction]
    steady: Mapping[str, int]
    """Counts near the steady state, from which rebop starts."""
    counted: str = ""
    """The species that make up the population, if not all do."""

    @property
    def event_rate(self) -> float:
        """Events per unit time in the steady state."""
        total = 0.0
        for equation, rate in self.reactions:
            used = equation.partition("->")[0].split()
            for place, name in enumerate(used):
                rate *= self.steady[name] - used[:place].count(name)
            total += rate
        return total

    def system(self) -> rebop.Gillespie:
        system = rebop.Gillespie()
        for equation, k in self.reactions:
            used, made = (side.split() for side in equation.split("->"))
            system.add_reaction(k, used, made)
        return system

    def by_rebop(self, events: float, sparse: bool = False) -> Callable[[], float]:
        """Mass action and one output. rebop counts no events, so the steady rate gives them."""
        system, rate = self.system(), self.event_rate

        def entrant() -> float:
            system.run(dict(self.steady), tmax=events / rate, nb_steps=1, rng=1, sparse=sparse)
            return events

        return entrant


def _mass_action(
    reactions: Sequence[Reaction], steady: dict[str, int], population: str
) -> Workload:
    def side(text: str) -> str:
        return " + ".join(text.split()) or "0"

    entries = [{"equation": " -> ".join(map(side, eq.split("->"))), "k": k} for eq, k in reactions]
    model = qsmc.define(species=steady, reactions=entries, population=population or None)
    return Workload(model, reactions, steady, population)


def contact(size: int = 1000, lam: float = 1.5) -> Workload:
    infected = round(size * (1 - 1 / lam))
    reactions = [("I S -> I I", lam / size), ("I -> S", 1.0)]
    model = qsmc.model("contact", size=size, lam=lam)
    return Workload(model, reactions, {"I": infected, "S": size - infected}, "I")


def competing() -> Workload:
    laws = [
        ("X -> X X", 1.9),
        ("X -> X Y", 0.1),
        ("X ->", 1),
        ("X X -> X", 5e-3),
        ("X Y -> Y", 5e-3),
    ]
    reactions = [
        (equation.replace("X", own).replace("Y", other), k)
        for own, other in (("A", "B"), ("B", "A"))
        for equation, k in laws
    ]
    model = qsmc.model("competing", size=200, q=0.05, lam_a=2, lam_b=2)
    return Workload(model, reactions, {"A": 100, "B": 100})


def measles() -> Workload:
    size, r0, gamma, mu = 3e6, 15, 52, 0.0143
    model = qsmc.model(MODELS / "sir_births_deaths.toml", size=size, r0=r0, gamma=gamma, mu=mu)
    beta = r0 * (gamma + mu) / size
    reactions = [("-> S", mu * size), ("S ->", mu), ("S I -> I I", beta), ("I ->", gamma + mu)]
    return Workload(model, reactions, {"S": 200_000, "I": 770}, "I")


def predator_prey() -> Workload:
    reactions = [("A -> A A", 1.0), ("A A -> A", 2e-4), ("A B -> B B", 3e-4), ("B ->", 0.5)]
    model = qsmc.model(MODELS / "predator_prey.toml", size=5000)
    return Workload(model, reactions, {"A": 1667, "B": 2222}, "B")


def seirs() -> Workload:
    reactions = [("S I -> E I", 3e-4), ("E -> I", 2.0), ("I -> R", 1.0), ("R -> S", 0.1)]
    steady = {"S": 3333, "E": 290, "I": 580, "R": 5797}
    return Workload(qsmc.model(MODELS / "seirs.toml"), reactions, steady, "E I")


def food_chain() -> Workload:
    reactions = [("A -> A A", 1.0), ("A A -> A", 1e-4), ("A B -> B B", 3e-4), ("B ->", 0.2)]
    reactions += [("B C -> C C", 2e-4), ("C ->", 0.3)]
    return _mass_action(reactions, {"A": 5500, "B": 1500, "C": 7250}, "C")


def ring(patches: int) -> Workload:
    names = [f"A{patch}" for patch in range(patches)]
    reactions = [
        reaction
        for a, b in zip(names, [*names[1:], names[0]], strict=True)
        for reaction in ((f"{a} -> {a} {a}", 1.0), (f"{a} {a} -> {a}", 0.005), (f"{a} -> {b}", 0.1))
    ]
    return _mass_action(reactions, dict.fromkeys(names, 200), "")


FEW_SPECIES: dict[str, Callable[[], Workload]] = {
    "Contact process": contact,
    "Competing types": competing,
    "Measles": measles,
    "Predators and prey": predator_prey,
    "SEIRS": seirs,
    "Food chain": food_chain,
}

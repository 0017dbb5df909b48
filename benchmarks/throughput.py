"""Events per second on one core, through `qsmc.simulate` with full statistics, beside rebop."""

from collections.abc import Callable

import numpy as np
import rebop

import qsmc
from benchmarks.harness import print_table, race, simulation
from qsmc.arrays import Words
from qsmc.compiling import kernel
from qsmc.sampling.support import random

W1 = qsmc.model("contact", size=1000, lam=1.5)
W2 = qsmc.model("competing", size=200, q=0.05, lam_a=2, lam_b=2)
FREQUENT = qsmc.model("contact", size=100, lam=0.5)
REBOP_EVENTS = 3e7


def rebop_contact(size: int, lam: float) -> rebop.Gillespie:
    system = rebop.Gillespie()
    system.add_reaction(lam / size, ["I", "S"], ["I", "I"])
    system.add_reaction(1, ["I"], ["S"])
    return system


def rebop_competing() -> rebop.Gillespie:
    system = rebop.Gillespie()
    for own, other in ("AB", "BA"):
        system.add_reaction(1.9, [own], [own, own])
        system.add_reaction(0.1, [own], [own, other])
        system.add_reaction(1, [own], [])
        system.add_reaction(1 / 200, [own, own], [own])
        system.add_reaction(1 / 200, [own, other], [other])
    return system


def by_rebop(system: rebop.Gillespie, start: dict[str, int], rate: float) -> Callable[[], float]:
    """rebop at its fastest: mass action, dense, one output. It counts no events; `rate` does."""

    def entrant() -> float:
        system.run(start, tmax=REBOP_EVENTS / rate, nb_steps=1, rng=1, sparse=False)
        return REBOP_EVENTS

    return entrant


@kernel
def _only_draws(words: Words, count: int) -> int:
    generator = random.load(words)
    for _ in range(count):
        _, generator = random.raw(generator)
    random.store(words, generator)
    return count


def main() -> None:
    words = random.seeded(np.random.SeedSequence(1))
    rates = race(
        {
            "rebop, W1": by_rebop(rebop_contact(1000, 1.5), {"I": 331, "S": 669}, 662.6),
            "Reinsertion, W1": simulation(W1, 1e9),
            "Reinsertion, frequent absorption": simulation(FREQUENT, 5e8),
            "Surviving samples, W1": simulation(W1, 5e8, method="surviving"),
            "rebop, W2": by_rebop(rebop_competing(), {"A": 100, "B": 100}, 795.9),
            "Reinsertion, W2": simulation(W2, 2e9),
            "Surviving samples, W2": simulation(W2, 5e8, method="surviving"),
            "Random 64-bit words alone": lambda: _only_draws(words, 3 * 10**8),
        }
    )
    targets = {
        "Reinsertion, W1": ("rebop, W1", "10"),
        "Reinsertion, W2": ("rebop, W2", "15"),
        "Surviving samples, W1": ("rebop, W1", "4"),
        "Surviving samples, W2": ("rebop, W2", "4"),
        "Reinsertion, frequent absorption": ("Reinsertion, W1", "0.33"),
    }

    def against(name: str) -> list[str]:
        if name not in targets:
            return ["", ""]
        peer, target = targets[name]
        return [f"{rates[name] / rates[peer]:.3g} × {peer}", target]

    print_table(
        ["Work", "Million events a second", "Ratio", "Target"],
        ([name, f"{rate / 1e6:.0f}", *against(name)] for name, rate in rates.items()),
    )


if __name__ == "__main__":
    main()

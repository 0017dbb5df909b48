"""A viability analysis: the risk of dying out within 100 years, and what would lower it most.

It takes a few minutes: python -m runs.viability
"""

import math
from pathlib import Path

import qsmc

YEARS = 100
STEP = 0.01


def risk(model: qsmc.Model) -> float:
    return 1 - float(qsmc.evolve(model, [YEARS])["survival"].value[-1])


def main() -> None:
    model = qsmc.model(Path(__file__).parent / "models/viability.toml")
    trials = qsmc.simulate(model, method="surviving", times=[YEARS], events=3e8, seed=1)
    survival = trials.series["survival"]
    print(f"The risk within {YEARS} years is {risk(model):.4f}")
    print(f"Surviving samples give {1 - survival.value[-1]:.4f} ± {survival.error[-1]:.4f}")

    settled = qsmc.solve(model, sensitivities="all")
    print(f"A settled population lasts {settled.observables['lifetime']:.1f} years\n")
    print(f"{'Elasticity in':<16}{'Risk':>8}{'Lifetime':>10}")
    for name, of_lifetime in settled.elasticities["lifetime"].items():
        value = float(model.parameters[name])
        low, high = (
            risk(qsmc.model(model, **{name: value * math.exp(step)})) for step in (-STEP, STEP)
        )
        of_risk = math.log(high / low) / (2 * STEP)
        print(f"{name:<16}{of_risk:>8.2f}{of_lifetime.value:>10.2f}", flush=True)


if __name__ == "__main__":
    main()

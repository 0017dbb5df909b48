"""Test runs measure how long the process stays outside a box, and keep to states it can reach."""

import numpy as np
import pytest

import qsmc
from qsmc.diagnostics.exploring import reactions
from qsmc.diagnostics.exploring.interface import Box


def box_of(model, low, high):
    axes = len(model.variables) + 1
    sums = np.zeros((0, axes - 1), dtype=np.int64)
    return Box(sums, np.full(axes, float(low)), np.full(axes, float(high)))


@pytest.mark.parametrize(("size", "lam"), [(60, 1.2), (5000, 1.02)])
def test_the_stay_outside_an_empty_box_is_the_lifetime(size, lam):
    model = qsmc.model("contact", size=size, lam=lam)
    start, random = np.array([size // 2]), np.random.default_rng(1)
    run = reactions.test_run(model, box_of(model, 0, 0), start[None], start, random)
    *_, last = (run.advance(10**8, lives) for lives in (6, 48, 400))
    lifetime = qsmc.solve(model).observables["lifetime"].value
    error = 2 / np.sqrt(last.lives)  # twice Poisson's, since lives share a memory
    assert abs(np.log(last.time / last.lives / lifetime)) < 4 * error
    assert abs(np.log(last.time / last.lives / (2 * lifetime))) > 4 * error


def test_starts_keep_conservation_laws_and_parity():
    equations = {"S + I -> 2 I": 0.01, "I -> S": 1.0, "I -> I + 2 P": 1.0, "2 P -> 0": 0.1}
    listed = [{"equation": equation, "k": k} for equation, k in equations.items()]
    model = qsmc.define(species={"S": 150, "I": 50, "P": 3}, reactions=listed, population="I+P")
    runs = reactions.test_runs(
        model, box_of(model, 0, 0), model.start[None], np.random.default_rng(1)
    )
    states = np.concatenate([run.advance(50, 1).states for run in runs])
    assert (states[:, 0] + states[:, 1] == 200).all() and (states[:, 2] % 2 == 1).all()
    assert states[:, 2].max() > 1000 and states[:, 1].min() < 10

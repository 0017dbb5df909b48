"""The Discrete Stochastic Models Test Suite (Evans, Gillespie and Wilkinson, 2008)."""

import ast

import numpy as np
import pytest

import qsmc

pytest.importorskip("libsbml")
TRIALS = 10_000
CHANCE_MISSES = 2
"""Of 50 times. The times share their trials, so chance gives a longer run of misses in about 2% of
runs. Such a case is run once more, with new trials: a real fault misses again."""


def passes(folder, model):
    seed = int(folder.name)
    return any(misses(folder, model, seed + again) <= CHANCE_MISSES for again in (0, 100))


def misses(folder, model, seed):
    """The most times at which one species' Z, or its Y, is outside the case's range."""
    lines = (folder / f"{folder.name}-settings.txt").read_text().splitlines()
    settings = dict(line.split(":") for line in lines if line.strip())
    z_range, y_range = (ast.literal_eval(settings[key].strip()) for key in ("meanRange", "sdRange"))
    results = folder / f"{folder.name}-results.csv"
    expected = np.genfromtxt(results, delimiter=",", names=True, deletechars="")
    paths = qsmc.trajectories(model, expected["time"], trials=TRIALS, seed=seed)
    counts = []
    for name in settings["variables"].replace(",", " ").split():
        values = paths[:, :, model.variables.index(name)]
        mean, sd = expected[f"{name}-mean"], expected[f"{name}-sd"]
        assert (values[:, sd == 0] == mean[sd == 0]).all()
        scaled = (values - mean)[:, sd > 0] / sd[sd > 0]
        z = np.sqrt(TRIALS) * scaled.mean(axis=0)
        y = np.sqrt(TRIALS / 2) * ((scaled**2).mean(axis=0) - 1)
        counts += [
            ((x < low) | (x > high)).sum() for x, (low, high) in ((z, z_range), (y, y_range))
        ]
    return max(counts)


@pytest.mark.parametrize("case", [1, 2, 4, 6, 7, 10, 12, 17, 19, 20, 22, 24, 30, 34, 37])
def test_case(shared, case):
    folder = shared(f"dsmts/{case:05}")
    level_2, level_3 = (qsmc.model(path) for path in sorted(folder.glob("*.xml")))
    assert level_2.fingerprint == level_3.fingerprint
    assert passes(folder, level_3)


def test_a_rate_off_by_one_percent_fails(shared):
    folder = shared("dsmts/00001")
    assert not passes(folder, qsmc.model(folder / "00001-sbml-l3v2.xml", Mu=0.1111))


@pytest.mark.parametrize("level", ["l2v4", "l3v2"])
def test_an_event_is_refused(shared, level):
    with pytest.raises(qsmc.InputError, match=r"events are not supported \(reset\)"):
        qsmc.model(shared(f"dsmts/00028/00028-sbml-{level}.xml"))

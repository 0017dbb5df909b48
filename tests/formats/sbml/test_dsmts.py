"""The Discrete Stochastic Models Test Suite (Evans, Gillespie and Wilkinson, 2008).

The mean and the variance of each species at each time are compared with the exact ones, in units
of their standard errors. Bonferroni's bound holds however the times are correlated.
"""

import numpy as np
import pytest
from scipy.stats import norm

import qsmc

pytest.importorskip("libsbml")
CASES = [1, 2, 4, 6, 7, 10, 12, 17, 19, 20, 22, 24, 28, 30, 34, 37]
SEED = 1
TRIALS = 10_000
FALSE_ALARM = 1e-3
"""The chance that a right simulator fails any of the cases."""


def deviations(folder, model):
    """The z-scores of the means and of the variances, as `[moment, comparison]`."""
    lines = (folder / f"{folder.name}-settings.txt").read_text().splitlines()
    settings = dict(line.split(":") for line in lines if line.strip())
    results = folder / f"{folder.name}-results.csv"
    expected = np.genfromtxt(results, delimiter=",", names=True, deletechars="")
    paths = qsmc.trajectories(model, expected["time"], trials=TRIALS, seed=SEED)
    scores = []
    for name in settings["variables"].replace(",", " ").split():
        values = paths[:, :, model.variables.index(name)]
        mean, sd = expected[f"{name}-mean"], expected[f"{name}-sd"]
        assert (values[:, sd == 0] == mean[sd == 0]).all()
        scaled = (values - mean)[:, sd > 0] / sd[sd > 0]
        # The counts are not normal, so the error of a variance is taken from the fourth moment.
        excess = scaled**2 - 1
        scores.append([scaled.mean(axis=0), excess.mean(axis=0) / excess.std(axis=0)])
    return np.sqrt(TRIALS) * np.concatenate(scores, axis=1)


def tolerance(scores):
    return norm.isf(FALSE_ALARM / len(CASES) / scores.size / 2)


@pytest.mark.parametrize("case", CASES)
def test_case(shared, case):
    folder = shared(f"dsmts/{case:05}")
    level_2, level_3 = (qsmc.model(path) for path in sorted(folder.glob("*.xml")))
    assert level_2.fingerprint == level_3.fingerprint
    scores = deviations(folder, level_3)
    assert np.abs(scores).max() < tolerance(scores)


@pytest.mark.parametrize(
    ("values", "moment"),
    [({"Mu": 0.1111}, 0), ({"Lambda": 0.12, "Mu": 0.13}, 1)],
    ids=["a rate off by one percent", "the right drift with a fifth more noise"],
)
def test_a_wrong_model_fails(shared, values, moment):
    folder = shared("dsmts/00001")
    scores = deviations(folder, qsmc.model(folder / "00001-sbml-l3v2.xml", **values))
    assert np.abs(scores[moment]).max() > tolerance(scores)


@pytest.mark.parametrize("level", ["l2v4", "l3v2"])
def test_an_event_meets_the_suites_own_criterion(shared, level, tmp_path):
    """Z must lie within 3 and Y within 5. The same event a twentieth of a second early fails."""
    path = shared(f"dsmts/00028/00028-sbml-{level}.xml")
    times, mean, sd = np.loadtxt(path.with_name("00028-results.csv"), delimiter=",", skiprows=1).T

    def largest_scores(path):
        counts = qsmc.trajectories(qsmc.model(path), times, trials=TRIALS, seed=SEED)[:, :, 0]
        scaled = (counts - mean)[:, sd > 0] / sd[sd > 0]
        z, y = scaled.mean(axis=0), ((scaled**2).mean(axis=0) - 1) / np.sqrt(2)
        return np.sqrt(TRIALS) * np.abs([z, y]).max(axis=1)

    assert (largest_scores(path) < (3, 5)).all()
    early = tmp_path / "early.xml"
    early.write_text(path.read_text().replace('<cn type="integer"> 25 <', "<cn> 24.95 <"))
    assert largest_scores(early)[0] > 3

"""The largest models and options are saved, loaded, resumed and merged."""

import numpy as np
import pytest

import qsmc
from qsmc.cli.main import exit_code

slow = pytest.mark.cluster


def ring(count, parameters):
    """Every name is as long as a name may be, in letters of two bytes."""
    names = [f"s{number}".ljust(200, "β") for number in range(count)]
    pairs = zip(names, np.roll(names, 1), strict=True)
    return qsmc.define(
        name="ring" * 20_000,
        species=dict.fromkeys(names, 1),
        parameters={f"p{number}".ljust(200, "β"): 1 for number in range(parameters)},
        observables={f"o{n}".ljust(200, "β"): name for n, name in enumerate(names[:100])},
        reactions=[{"equation": f"{a} -> 0", "k": 1} for a in names]
        + [{"equation": f"{a} -> {a} + {b}", "k": 0.5} for a, b in pairs],
    )


def contact():
    return qsmc.model("contact", size=10, lam=1.5)


CASES = {
    "wide": (lambda: ring(60, 200), {"methods": "reinsertion"}),
    "widest": (lambda: ring(1000, 10_000), {"methods": "reinsertion"}),
    "widest trials": (
        lambda: ring(1000, 10_000),
        {"methods": "surviving", "times": np.linspace(1e-3, 3, 10_000).tolist()},
    ),
    "replicas": (contact, {"methods": "reinsertion", "replicas": 10_000, "events": 1e6}),
}


@pytest.mark.parametrize(
    "case", [pytest.param(c, marks=() if c == "wide" else slow) for c in CASES]
)
def test_a_study_at_the_limits_goes_through_files(case, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model, options = CASES[case]
    study = {"model": model(), "events": 1e4, "replicas": 2, "seed": 1, **options}
    for index in range(2):
        qsmc.run(study, output="out.h5", shard=(index, 2))
    assert exit_code(["merge", "out.h5"]) == 0
    (stored,), (fresh,) = qsmc.load("out.h5"), qsmc.run(study)
    assert stored.parameters == fresh.parameters and stored.model.name == fresh.model.name
    assert list(stored.histograms) == list(fresh.histograms)
    np.testing.assert_equal(list(stored.tallies), list(fresh.tallies))
    assert repr(dict(stored.observables)) == repr(dict(fresh.observables))
    (resumed,) = qsmc.run(study | {"events": 2 * study["events"]}, output="out.h5")
    assert resumed.events > 1.5 * stored.events

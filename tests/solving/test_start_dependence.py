"""A reducible chain warns only if another start has a limit that someone could care about."""

import json

import pytest

import qsmc

DECAY = qsmc.define(species={"A": 20}, reactions=[{"equation": "A -> 0", "k": 1}])
OUTBREAK = qsmc.define(
    species={"S": 20, "I": 2},
    reactions=[{"equation": "S + I -> 2 I", "k": 0.1}, {"equation": "I -> 0", "k": 1}],
    population="I",
)
TWO_PARTS = [(1, 2), (2, 3), (1, 3), (4, 5)]


@pytest.mark.parametrize(
    ("source", "values"),
    [
        ("schlogl", {"size": 100, "lam": 2.2}),
        ("schlogl", {"size": 100, "lam": 0.5}),
        ("schlogl", {"size": 1000, "lam": 2.1, "start": 50}),
        (DECAY, {}),
        (DECAY, {"start": 5}),
        (OUTBREAK, {}),
        ("competing", {"size": 20, "q": 0, "lam_a": 1.5, "start": {"n_a": 5, "n_b": 0}}),
    ],
)
def test_a_harmless_reducibility_is_a_detail(source, values):
    result = qsmc.solve(qsmc.model(source, **values))
    assert result.details["reducible"] and not result.warnings


@pytest.mark.parametrize(
    ("source", "values", "evidence"),
    [
        ("schlogl", {"size": 100, "lam": 3, "start": 1}, "cannot reach"),
        ("competing", {"size": 20, "q": 0, "lam_b": 2, "start": {"n_b": 0}}, "cannot reach"),
        ("competing", {"size": 20, "q": 0}, "2 sets of states live equally long"),
        ("competing", {"size": 20, "q": 0, "lam_b": 2}, "n_b=0 the process settles elsewhere"),
        ("sis_network", {"edges": TWO_PARTS, "lam": 2}, "settles elsewhere"),
    ],
)
def test_another_limit_is_named(source, values, evidence):
    (finding,) = qsmc.solve(qsmc.model(source, **values)).findings
    assert finding.kind == "the limit may depend on the start" and evidence in str(finding)
    json.dumps(finding.as_json())

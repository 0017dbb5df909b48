"""Where the population can come back from 0, the user must say when the process ends."""

import pytest

import qsmc

INFECTION = {"equation": "I -> I + E", "rate": "1.6 * I * (30 - E - I) / 30"}
RECOVERY = {"equation": "I -> 0", "k": 1}


def epidemic(*reactions, **keys):
    species = {"E": 0, "F": 0, "I": 3}
    return qsmc.define(species=species, population="I", reactions=[*reactions, RECOVERY], **keys)


def steps(*equations):
    return [{"equation": equation, "k": 1} for equation in equations]


@pytest.mark.parametrize("ways", [("E -> I",), ("E -> F", "F -> I"), ("E -> 0", "0 -> I")])
@pytest.mark.parametrize("call", [qsmc.solve, qsmc.simulate])
def test_qsmc_asks(ways, call):
    with pytest.raises(qsmc.InputError, match='set absorbing = "I == 0"'):
        call(epidemic(INFECTION, *steps(*ways)))


def test_either_answer_settles_it():
    model = qsmc.model(epidemic(INFECTION, *steps("E -> I")), start={"E": 3})
    lifetimes = [
        qsmc.solve(qsmc.model(model, absorbing=condition)).observables["lifetime"].value
        for condition in ("I == 0", "E + I == 0")
    ]
    assert lifetimes == pytest.approx([26.13, 87.73], abs=0.01)
    assert qsmc.trajectories(model, times=[1], trials=2, seed=1).shape == (2, 1, 3)


def test_a_way_back_that_cannot_be_reached_is_none():
    spreading = {"equation": "I -> 2 I", "rate": "1.6 * I * (30 - I) / 30"}
    assert qsmc.solve(epidemic(spreading, *steps("E -> I"))).observables["mean"].value > 1


def test_rules_are_asked_too():
    def rules(*others):
        listed = [*steps("I -> S"), *others]
        tables = qsmc.define(states=["S", "E", "I"], population="I", start="I", rules=listed)
        return qsmc.model(tables, side=4)

    with pytest.raises(qsmc.InputError, match=r"E -> I.* back from 0"):
        qsmc.solve(rules(*steps("I S -> I E", "E -> I")))
    assert qsmc.solve(rules({"equation": "S -> I", "k": "2 * near(I)"})).histograms

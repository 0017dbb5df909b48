import pytest

import qsmc


def check(species, rates, **keys):
    reactions = [{"equation": equation, "k": k} for equation, k in rates.items()]
    model = qsmc.define(species=species, reactions=reactions, **keys)
    model.check_growth(model.start)


@pytest.mark.parametrize(
    ("species", "rates"),
    [
        ({"A": 1}, {"A -> 2 A": 1.001, "A -> 0": 1}),
        ({"A": 1}, {"0 -> A": 1}),
        ({"A": 200}, {"2 A -> 3 A": 0.01, "A -> 0": 1}),
        ({"A": 1, "B": 0}, {"A -> B": 1, "B -> 2 A": 1}),
        ({"A": 0, "B": 1}, {"A -> 3 B": 1, "B -> A": 1, "B -> 0": 1}),
    ],
    ids=["barely", "linear", "explosive", "two stages", "falls first"],
)
def test_runaways(species, rates):
    with pytest.raises(qsmc.InputError, match="grows without bound"):
        check(species, rates)


@pytest.mark.parametrize(
    ("species", "rates", "keys"),
    [
        ({"A": 10}, {"A -> 2 A": 2, "2 A -> A": 1e-12}, {}),
        ({"A": 50}, {"2 A -> 3 A": 0.01, "A -> 0": 1}, {}),
        ({"X": 900, "Y": 400}, {"X -> 2 X": 1, "X + Y -> 2 Y": 0.001, "Y -> 0": 1}, {}),
        ({"A": 5, "E": 1}, {"A + E -> 2 A + E": 2, "2 A -> A": 0.01}, {}),
        ({"A": 5, "C": 0}, {"A -> 2 A + C": 2, "2 A -> A + 9 C": 0.1}, {"population": "A"}),
        ({"A": 5}, {"A -> 2 A": 2, "A -> 0": 1}, {"absorbing": "A == 0 or A >= 1000"}),
        ({"A": 5}, {"A -> 2 A": 2, "A -> 0": 1}, {"absorbing": "A == 0 or A == 1000"}),
    ],
    ids=["far limit", "below threshold", "cycles", "catalyst", "counter", "absorbed above", "wall"],
)
def test_bounded_populations_pass_until_their_limit_is_removed(species, rates, keys):
    check(species, rates, **keys)
    with pytest.raises(qsmc.InputError, match="grows without bound"):
        check(species, dict([next(iter(rates.items()))]))

import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import qsmc
from qsmc.catalogue import sources as catalogue

REFERENCE = Path(__file__).parents[1] / "reference"
NEEDED = {"voter": {}, "competing": {"q": 0.1}}


def built_in(name, size=10, **values):
    return catalogue.build(name, {"size": size, **NEEDED.get(name, {"lam": 2}), **values})


def reachable(model, start):
    found, pending = {tuple(start)}, [start]
    while pending:
        model.check_state(state := pending.pop())
        for target in state + model.jumps[model.rates(state)[0] > 0]:
            if tuple(target) not in found and not model.is_absorbing(target)[0]:
                found.add(tuple(target))
                pending.append(target)
    return sorted(found)


def dense_qs(model):
    states = reachable(model, model.start)
    generator = np.zeros((len(states), len(states)))
    for row, (state, rates) in enumerate(zip(states, model.rates(np.array(states)), strict=True)):
        generator[row, row] = -rates.sum()
        for target, rate in zip(map(tuple, state + model.jumps), rates, strict=True):
            if target in states:
                generator[states.index(target), row] += rate
    values, vectors = np.linalg.eig(generator)
    law = vectors[:, values.real.argmax()].real
    return model.observe(law @ model.terms(np.array(states)) / law.sum())


def test_pair_rates_give_the_reference_values():
    rows = json.loads((REFERENCE / "qs.json").read_text())
    row = next(row for row in rows if row["model"] == "contact_pair")
    found = dense_qs(qsmc.model("contact_pair", **row["parameters"]))
    for name in ("mean", "moment_ratio", "mean_pairs"):
        assert found[name] == pytest.approx(row[name], rel=1e-9)


@pytest.mark.parametrize("size", [2, 4, 6, 12])
def test_pair_starts_are_the_states_of_the_ring(size):
    rings = [[code >> site & 1 for site in range(size)] for code in range(1, 2**size)]
    real = {(sum(ring), int(np.dot(ring, np.roll(ring, 1)))) for ring in rings}
    model = built_in("contact_pair", size)
    assert set(reachable(model, model.second_start)) <= real
    for start in np.ndindex(size + 2, size + 2):
        if start in real:
            built_in("contact_pair", size, start=start)
        else:
            with pytest.raises(qsmc.InputError, match=r"not a state|absorbing"):
                built_in("contact_pair", size, start=start)


def test_rate_tables():
    def rates(name, state, **values):
        return built_in(name, **values).rates(np.array(state))[0]

    assert rates("contact", [4]) == pytest.approx([4.8, 4])
    assert rates("malthus_verhulst", [4], mu=3, nu=5) == pytest.approx([8, 18])
    assert rates("schlogl", [4], mu=3, nu=5) == pytest.approx([2.4, 13.2])
    assert rates("voter", [4], bias=0.25) == pytest.approx([0.6, 1.8])
    unequal = {"lam_a": 2, "lam_b": 3, "mu_a": 4, "mu_b": 5, "nu": 6}
    assert rates("competing", [1, 2], **unequal) == pytest.approx([2.4, 5.6, 5.2, 12.4])


@pytest.mark.parametrize(
    ("name", "values", "starts"),
    [
        ("contact", {}, [[10], [1]]),
        ("malthus_verhulst", {}, [[10], [1]]),
        ("schlogl", {"lam": 2.5}, [[20], [24]]),
        ("schlogl", {"lam": 1, "nu": 0}, [[10], [12]]),
        ("voter", {}, [[5], [1]]),
        ("contact_pair", {}, [[10, 10], [1, 0]]),
        ("competing", {}, [[5, 5], [1, 1]]),
    ],
)
def test_default_starts(name, values, starts):
    model = built_in(name, **values)
    assert [model.start.tolist(), model.second_start.tolist()] == starts


@pytest.mark.parametrize("name", catalogue.BUILT_IN)
def test_the_smallest_size_lives_and_extinction_is_final(name):
    model = built_in(name, size=2 if name in ("voter", "contact_pair") else 1)
    assert model.rates(model.start).sum() > 0
    assert not model.rates(0 * model.start).any()


@pytest.mark.parametrize("name", catalogue.BUILT_IN)
def test_records_and_pickles_give_the_same_model(name):
    model = built_in(name, **{"start.n_a" if name == "competing" else "start.n": 3})
    assert model.start[0] == 3
    assert not model.has_second_start
    record = model.record()
    stored = type(record)(json.loads(json.dumps(record.definition, allow_nan=False)))
    for copy in (catalogue.rebuild(stored, model.parameters), pickle.loads(pickle.dumps(model))):
        assert (copy.parameters, copy.fingerprint) == (model.parameters, model.fingerprint)


def test_spellings_of_one_point():
    model = qsmc.model("contact", size=100, lam=1)
    for values in ({"size": "1e2", "lambda": "2/2"}, {"size": np.int32(100), "lam": np.float32(1)}):
        other = catalogue.build("contact", values)
        assert (other.parameters, other.fingerprint) == (model.parameters, model.fingerprint)
    for change in ({"lam": 1.01}, {"size": 101}, {"start": 5}, {"absorbing": "n < 2"}):
        assert qsmc.model(model, **change).fingerprint != model.fingerprint


@pytest.mark.parametrize(
    ("name", "values", "message"),
    [
        ("contakt", {}, "did you mean 'contact'"),
        ("contact", {"lamb": 1}, "did you mean 'lam'"),
        ("contact", {"lambda": 1}, "lam is given twice"),
        ("contact", {"lam": -1}, "lam must be a number of at least 0, not -1"),
        ("contact", {"lam": "nan"}, "lam must be a finite number, not nan"),
        ("contact", {"lam": float("inf")}, "lam must be a finite number, not inf"),
        ("contact", {"lam": "high"}, "lam must be a number, not 'high'"),
        ("contact", {"lam": True}, "lam must be a number"),
        ("contact", {"lam": [1, 2]}, "lam must be a number"),
        ("contact", {"size": 10.5}, "size must be a whole number .* not 10.5"),
        ("contact", {"size": 0}, "size must be a whole number from 1"),
        ("contact", {"size": 10**400}, "size must be a finite number"),
        ("contact", {"start": 0}, "start n=0 is absorbing"),
        ("contact", {"start": 11}, "n=11 is not a state of contact: it needs n <= size"),
        ("contact", {"n": 3}, "start.n"),
        ("voter", {"start": 10}, "start n=10 is absorbing"),
        ("voter", {"bias": 1.5}, "bias must be a number from 0 to 1"),
        ("contact_pair", {"size": 7}, "size must be an even number"),
        ("competing", {"q": 1.5}, "q must be a number from 0 to 1, not 1.5"),
        ("competing", {"start": 3}, "set start.n_a, start.n_b"),
        ("malthus_verhulst", {"lam": 0, "mu": 0, "nu": 0}, "stuck at n=10"),
    ],
)
def test_refusals(name, values, message):
    with pytest.raises(qsmc.InputError, match=message):
        built_in(name, **values)


def test_required_parameters_are_listed():
    with pytest.raises(qsmc.InputError, match="contact needs a value for size and lam"):
        qsmc.model("contact")
    listed = {name: parameters for name, _, parameters in catalogue.summaries()}
    assert listed["voter"] == {"size": None, "bias": 0.5}
    assert list(listed) == [*catalogue.BUILT_IN, *catalogue.GRAPHS]

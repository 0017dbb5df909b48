"""Models with many species are solved if their states fit, and refused if they do not."""

from functools import cache, partial

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import eigs, expm_multiply

import qsmc
from qsmc.models import kinetics
from qsmc.solving import truncation
from qsmc.solving.api import check_solvable

CALLS = [qsmc.solve, check_solvable, partial(qsmc.evolve, times=[1, 10])]


def define(species, reactions, **options):
    tables = [
        {"equation": equation, "rate" if isinstance(rate, str) else "k": rate}
        for equation, rate in reactions
    ]
    return qsmc.define(species=species, reactions=tables, **options)


def values(model, **options):
    observables = qsmc.solve(model, **options).observables
    return [observables[name].value for name in ("mean", "lifetime")]


def pair_contact(sites, p=0.07709):
    """The pair contact process on a ring, with a species for each site."""
    x = [f"x{i % sites}" for i in range(sites + 2)]
    reactions = [(f"{x[i]} + {x[i + 1]} -> 0", p) for i in range(sites)]
    for i in range(sites):
        pairs = f"{x[(i - 1) % sites]} * {x[(i - 2) % sites]} + {x[i + 1]} * {x[i + 2]}"
        reactions.append((f"0 -> {x[i]}", f"{(1 - p) / 2} * (1 - {x[i]}) * ({pairs})"))
    population = " + ".join(f"{x[i]} * {x[i + 1]}" for i in range(sites))
    return define(dict.fromkeys(x, 1), reactions, population=population)


def capped(sites, cap, lam, *others, **species):
    """A contact process on a ring of sites that hold up to `cap` each."""
    reactions = list(others)
    for i in range(sites):
        near = f"x{(i - 1) % sites} + x{(i + 1) % sites}"
        reactions += [(f"0 -> x{i}", f"{lam / 2} * (1 - x{i} / {cap}) * ({near})")]
        reactions += [(f"x{i} -> 0", 1)]
    names = [f"x{i}" for i in range(sites)]
    return define(dict.fromkeys(names, cap) | species, reactions, population=" + ".join(names))


def ring(patches, start, birth, crowding, death, hop=0.1):
    reactions = []
    for i in range(patches):
        reactions += [(f"A{i} -> 2 A{i}", birth), (f"2 A{i} -> A{i}", crowding)]
        reactions += [(f"A{i} -> 0", death), (f"A{i} -> A{(i + 1) % patches}", hop)]
    species = {f"A{i}": start for i in range(patches)}
    return define(species, [reaction for reaction in reactions if reaction[1]])


def brute_force(start, jumps, population):
    """The generator on the living states, from a function that lists a state's jumps."""
    states, index, entries = [start], {start: 0}, []
    for row, state in enumerate(states):
        for rate, changes in jumps(state):
            target = tuple(n + changes.get(i, 0) for i, n in enumerate(state))
            entries.append((-rate, row, row))
            if rate and population(target):
                if target not in index:
                    index[target] = len(states)
                    states.append(target)
                entries.append((rate, index[target], row))
    rates, rows, columns = zip(*entries, strict=True)
    return sparse.csr_array((rates, (rows, columns))), np.array(list(map(population, states)))


def slowest(generator, populations):
    rate, vector = eigs(generator, 1, which="LR", v0=np.ones(len(populations)))
    return [(populations @ vector[:, 0] / vector.sum()).real, -1 / rate[0].real]


def test_twelve_species_that_are_each_0_or_1():
    result = qsmc.solve(pair_contact(12))
    assert result.details["states"] == 3747
    assert result.observables["mean"].value == pytest.approx(7.0187870145, rel=1e-10)


@pytest.mark.parametrize(
    ("sites", "lam", "others"),
    [
        (16, 3, ()),
        (16, 0.01, ()),
        (10, 3, (("0 -> B", "x0 / 2"), ("B -> 0", 1))),  # with a bystander that has no cap
    ],
)
def test_a_species_for_each_site_is_the_lattice(sites, lam, others):
    model = capped(sites, 1, lam, *others, **({"B": 0} if others else {}))
    check_solvable(model)
    lattice = qsmc.model("contact_lattice", side=sites, lam=lam)
    assert values(model) == pytest.approx(values(lattice), rel=1e-9)


def test_small_caps():
    def jumps(x):
        for i in range(8):
            yield 1.0 * (1 - x[i] / 2) * (x[i - 1] + x[(i + 1) % 8]), {i: 1}
            yield x[i], {i: -1}

    model, (generator, populations) = capped(8, 2, 2), brute_force((2,) * 8, jumps, sum)
    assert values(model) == pytest.approx(slowest(generator, populations), rel=1e-9)
    law = expm_multiply(2 * generator, np.eye(1, len(populations))[0])
    mean = qsmc.evolve(model, [2])["mean"].value
    assert mean == pytest.approx([law @ populations / law.sum()], rel=1e-9)


def test_three_species_for_the_three_states_of_each_site():
    def jumps(x):
        for i, state in enumerate(x):
            infection = 2 * ((x[i - 1] == 1) + (x[(i + 1) % 8] == 1))
            yield (infection, 1, 3)[state], {i: -2 if state == 2 else 1}

    species, reactions = {}, []
    for i in range(8):
        species |= {f"S{i}": 0, f"I{i}": 1, f"R{i}": 0}
        reactions += [(f"S{i} -> I{i}", f"2 * S{i} * (I{(i - 1) % 8} + I{(i + 1) % 8})")]
        reactions += [(f"I{i} -> R{i}", 1), (f"R{i} -> S{i}", 3)]
    model = define(species, reactions, population=" + ".join(f"I{i}" for i in range(8)))
    truth = slowest(*brute_force((1,) * 8, jumps, lambda x: x.count(1)))
    assert values(model) == pytest.approx(truth, rel=1e-9)


def test_a_conserved_total_whose_elimination_would_fill_in():
    """Until the first of 12 independent walkers leaves, they decay 12 times as fast as one."""
    reactions = [(f"x{i} -> x{(i + 1) % 8}", 1 + i) for i in range(8)] + [("x7 -> gone", 0.1)]
    one, twelve = (
        define(
            {f"x{i}": n * (i == 0) for i in range(8)} | {"gone": 0},
            reactions,
            absorbing="gone > 0",
            population="x0",
        )
        for n in (1, 12)
    )
    mean, lifetime = values(one)
    assert values(twelve) == pytest.approx([12 * mean, lifetime / 12], rel=1e-9)


@pytest.mark.parametrize(
    ("patches", "start", "birth"), [(10, 1, 0.02), (30, 1000, 1e-3), (100, 1, 1e-5)]
)
def test_tiny_populations_in_many_patches_are_geometric(patches, start, birth):
    assert values(ring(patches, start, birth, 0, 1)) == pytest.approx([1 / (1 - birth)] * 2, 1e-9)


def test_large_counts_that_feedback_holds_tight():
    reactions = [("I -> 2 I", 0.01), ("I -> 0", 1)]
    for x in "ABC":
        reactions += [(f"0 -> {x}", f"exp(1e6 - {x})"), (f"{x} -> 0", f"exp({x} - 1e6)")]
    model = define(dict.fromkeys("ABC", 10**6) | {"I": 1}, reactions, population="I")
    assert values(model) == pytest.approx([1 / 0.99] * 2, rel=1e-9)


@pytest.mark.parametrize(
    "patches", [5, 30, *(pytest.param(n, marks=pytest.mark.cluster) for n in (100, 300, 1000))]
)
def test_a_ring_of_full_patches_is_refused_without_solving_anything(patches, monkeypatch):
    monkeypatch.setattr("exact.solve", None)
    # The mean path takes most of the time, and depends on the model alone.
    monkeypatch.setattr(truncation, "_mean_path", cache(truncation._mean_path))
    model = ring(patches, 200, 1, 0.005, 0)
    for call in CALLS:
        with pytest.raises(qsmc.InputError, match=r"too large|more states than") as refusal:
            call(model)
        assert len(str(refusal.value)) < 300


@pytest.mark.parametrize("call", CALLS[:2])
@pytest.mark.parametrize("model", [lambda: capped(15, 1, 3), lambda: ring(12, 1, 0.5, 0, 1, 1)])
def test_small_counts_with_too_many_states_are_refused_likewise(model, call, monkeypatch):
    monkeypatch.setattr("exact.solve", None)
    with pytest.raises(qsmc.InputError, match=r"too large.*the limit is 30,000"):
        call(model(), max_states=30_000)


def test_a_limit_that_is_just_enough():
    assert qsmc.solve(capped(13, 1, 3), max_states=2**13 - 1).details["states"] == 2**13 - 1


def test_a_wrong_rate_among_many_species_is_named():
    model = capped(13, 1, 3, ("0 -> B", "(1 - B) * (x0 + x3 + x6 + x9 + x11 - 0.5)"), B=0)
    with pytest.raises(qsmc.InputError, match="a rate must be finite and not negative"):
        qsmc.solve(model)


def test_the_escape_rate_allows_for_conservation_laws():
    model = define({"A": 5, "B": 2, "C": 1}, [("A -> B", 3), ("B -> C", 1e4), ("C -> A", 0.1)])
    rates, jumps = model.rates(model.start)[0], model.jumps
    drift, noise = rates @ jumps, jumps.T * rates @ jumps
    found = kinetics.escape_rate(kinetics.kinetics_of(model), rates)
    assert found == pytest.approx(drift @ np.linalg.pinv(noise, 1e-12) @ drift / 2, rel=1e-6)

"""Averages over networks and site tables."""

import csv
import io
import json
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

import qsmc
from qsmc.cli.main import exit_code
from qsmc.findings import Finding
from qsmc.quantities import Estimate


def disordered(random, side=6, **parameters):
    return qsmc.model("contact_lattice", side=side, lam=random.uniform(1, 5, side), **parameters)


def averaged(results):
    return qsmc.Results(results).average()


def test_the_error_of_an_average_holds_the_scatter():
    random = np.random.default_rng(1)
    models = [disordered(random) for _ in range(8)]

    def distance():
        means = [Estimate(10 + random.normal() + 0.1 * random.normal(), 0.1) for _ in models]
        (found,) = averaged(
            qsmc.Result(model, "reinsertion", {"mean": mean}, {})
            for model, mean in zip(models, means, strict=True)
        )
        mean = found.observables["mean"]
        return abs(mean.value - 10) / np.array([mean.error, 0.1 / 8**0.5])

    covered, by_sampling_alone = np.mean([distance() < 1.96 for _ in range(200)], axis=0)
    assert covered > 0.95 - 3 * (0.95 * 0.05 / 200) ** 0.5
    assert by_sampling_alone < 0.5


def test_exact_site_tables_are_averaged_with_equal_weights():
    random = np.random.default_rng(1)
    results = [qsmc.solve(disordered(random)) for _ in range(5)]
    (found,) = averaged([*results, results[0]])  # a table that is there twice counts once
    means = [each.observables["mean"].value for each in results]
    lives = [each.observables["lifetime"].value for each in results]
    assert found.details["realisations"] == 5
    assert found.observables["mean"].value == pytest.approx(np.mean(means))
    assert found.observables["mean"].error > np.std(means, ddof=1) / 5**0.5
    assert found.observables["lifetime"].value == pytest.approx(np.exp(np.log(lives).mean()))
    laws = [each.histogram.probability for each in results]
    assert found.histogram.probability == pytest.approx(np.mean(laws, axis=0))


def test_equal_values_keep_their_own_errors():
    random = np.random.default_rng(1)
    same = {"mean": Estimate(3, 0.2)}
    (found,) = averaged(qsmc.Result(disordered(random), "reinsertion", same, {}) for _ in range(4))
    assert found.observables["mean"].error == pytest.approx(0.1)


def test_networks_that_lost_a_few_nodes_are_of_one_size():
    def result(nodes):
        model = qsmc.model("sis_network", edges=nx.path_graph(nodes), lam=1)
        return qsmc.Result(model, "reinsertion", {"mean": Estimate(nodes, 1)}, {})

    found = averaged(map(result, (97, 100, 99, 200, 196, 400)))
    assert [each.parameters["nodes"] for each in found] == [99, 200, 400]
    assert [each.details.get("realisations") for each in found] == [3, 2, None]


def test_a_warning_or_a_bound_in_one_realisation_stays():
    random = np.random.default_rng(1)
    results = [qsmc.solve(disordered(random)) for _ in range(3)]
    bounds = dict.fromkeys(("lifetime", "log10_lifetime"), Estimate(1, np.nan, lower_bound=True))
    results[1] = replace(
        results[1],
        observables={**results[1].observables, **bounds},
        findings=[Finding("odd", "very")],
    )
    (found,) = averaged(results)
    assert found.warnings == ("odd: very (in 1 of 3 realisations)",)
    assert found.observables["lifetime"].lower_bound


@pytest.fixture
def networks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "nets").mkdir()
    for seed in range(3):
        graph = nx.connected_watts_strogatz_graph(9, 4, 0.5, seed=seed)
        nx.write_edgelist(graph, f"nets/{seed}.txt", data=False)
    rates = "lam=0.2,0.3,0.4,0.5,0.6,0.8,1"
    assert exit_code(["solve", "sis_network", "edges=nets/*.txt", rates, "-o", "a.h5"]) == 0
    return tmp_path


def test_the_commands_average_the_networks_of_a_pattern(networks, capsys):
    def output(*words):
        capsys.readouterr()
        assert exit_code(words) == 0
        return capsys.readouterr().out

    single = json.loads(output("show", "a.h5", "lam=0.5", "--json"))
    (row,) = json.loads(output("show", "a.h5", "lam=0.5", "--average", "--json"))
    means = [each["observables"]["mean"]["value"] for each in single]
    assert len(set(means)) == 3 and row["parameters"] == {"nodes": 9, "lam": 0.5}
    assert row["observables"]["mean"]["value"] == pytest.approx(np.mean(means))
    assert len(json.loads(output("show", "a.h5", "lam=0.5", "edges=*[01].txt", "--json"))) == 2
    assert len(json.loads(output("show", "a.h5", "lam=0.5", "nodes=9", "--json"))) == 3
    assert exit_code(["show", "a.h5", "nodes=10"]) == 2

    table = list(csv.DictReader(io.StringIO(output("export", "a.h5", "lam=0.5", "--average"))))
    assert float(table[0]["error"]) == pytest.approx(row["observables"]["mean"]["error"])
    output("plot", "a.h5", "--average")
    assert (networks / "a.png").read_bytes().startswith(b"\x89PNG")

    found = json.loads(output("scaling", "a.h5", "--json"))
    own = [
        json.loads(output("scaling", "a.h5", f"edges=nets/{seed}.txt", "--json"))["peaks"][0]
        for seed in range(3)
    ]
    assert found["realisations"] == [{"size": 9, "count": 3}]
    scatter = np.std([peak["rate"]["value"] for peak in own], ddof=1) / 3**0.5
    assert found["peaks"][0]["rate"]["error"] > scatter


def test_a_pattern_in_a_run_file_is_relative_to_it(networks):
    (networks / "runs").mkdir()
    study = networks / "runs/study.toml"
    head = 'model = "sis_network"\nmethods = ["exact"]\n[parameters]\nlam = 1\n'
    study.write_text(head + 'edges = "../nets/?.txt"')
    assert [each.parameters["edges"][-5:] for each in qsmc.run(study)] == [
        f"{seed}.txt" for seed in range(3)
    ]
    study.write_text(head + 'edges = "nets/?.txt"')
    with pytest.raises(qsmc.InputError, match="no file matches nets/"):
        qsmc.run(study, overwrite=True)


def test_graphs_in_memory_are_realisations_too():
    graphs = [nx.connected_watts_strogatz_graph(8, 4, 0.5, seed=seed) for seed in range(3)]
    parameters = {"edges": graphs, "lam": [0.5, 1]}
    results = qsmc.run({"model": "sis_network", "methods": ["exact"], "parameters": parameters})
    assert len(results) == 6
    assert [each.details["realisations"] for each in results.average()] == [3, 3]
    lines = qsmc.plot(results, "observable", x="lam", y="mean").axes[0].lines
    assert [len(line.get_xdata()) for line in lines if len(line.get_xdata())] == [2, 2, 2]
    ax = qsmc.plot(results.average(), "observable", x="lam", y="mean").axes[0]
    assert ax.containers[0].has_yerr and "averaged" in ax.get_title() + ax.figure.get_suptitle()
    with pytest.raises(qsmc.InputError, match="each realisation"):
        qsmc.compare(results.average()[0])
    with pytest.raises(qsmc.InputError, match="single results"):
        qsmc.compare(results)

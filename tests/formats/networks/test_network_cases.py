"""Files that release 0.1.0 misread or refused, and the parameters that settle them."""

from pathlib import Path

import pytest

import qsmc

FILES = Path(__file__).parent / "files"


def model(name, **options):
    return qsmc.model("sis_network", edges=FILES / name, lam=1, **options)


@pytest.mark.parametrize(
    ("name", "options", "nodes", "edges"),
    [
        ("hashtags.csv", {}, 4, 5),
        ("wards.csv", {}, 4, 3),
        ("konect_bip.txt", {}, 5, 4),
        ("zero_flag.txt", {"weight": 3}, 4, 3),
        ("zero_flag.txt", {"weight": 3, "columns": "1,2"}, 4, 3),
        ("zero_flag.txt", {"weight": "none", "columns": "1,2"}, 4, 6),
        ("counts_first.txt", {"header": True}, 4, 5),
        ("counts_first.txt", {"header": False}, 5, 6),
        ("pandas_header.csv", {"header": True}, 3, 3),
        ("r_missing.csv", {"missing": "drop"}, 3, 3),
        ("r_missing.csv", {"missing": "keep"}, 6, 5),
        ("matrix.csv", {}, 4, 3),
        ("nx_grid.txt", {}, 4, 4),
        ("nx_grid.txt", {"columns": "1,2"}, 4, 4),
        ("adjlist.txt", {"format": "adjlist"}, 4, 4),
        ("nested.graphml", {}, 7, 5),
        ("two.graphml", {"graph": 1}, 3, 2),
        ("two.graphml", {"graph": 2}, 2, 1),
        ("default.graphml", {"flatten": True}, 3, 1),
        ("default.graphml", {"weight": "weight"}, 3, 1),
        ("emptydefault.graphml", {}, 3, 2),
        ("pair.gml", {}, 2, 1),
        ("pair.gexf", {}, 2, 1),
        ("commented.paj", {"flatten": True}, 3, 2),
        ("path.zip", {}, 3, 2),
    ],
)
def test_the_counts_are_right(name, options, nodes, edges):
    graph = model(name, **options).graph
    assert (graph.sites, len(graph.edges)) == (nodes, edges)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("zero_flag.txt", {}, "weight=C"),
        ("zero_flag.txt", {"columns": "1,2"}, "only 0 and 1; set weight=3"),
        ("zero_flag.txt", {"columns": "1,2", "flatten": True}, "weight=3"),
        ("counts_first.txt", {}, "counts.*header=true"),
        ("r_missing.csv", {}, "missing=drop.*'NA'"),
        ("adjlist.txt", {}, "format=adjlist"),
        ("adjlist.txt", {"columns": "1,2"}, "format=adjlist"),
        ("two.graphml", {}, "2 graphs.*graph="),
        ("two.graphml", {"graph": 3}, "no graph '3'"),
        ("default.graphml", {}, "weighted.*flatten=true"),
        ("commented.paj", {}, "directed.*flatten=true"),
        ("zero_flag.txt", {"weight": 4}, "3 columns"),
        ("zero_flag.txt", {"weight": "w"}, "no titles"),
        ("zero_flag.txt", {"weight": 2, "columns": "1,2"}, "holds nodes"),
        ("zero_flag.txt", {"weight": 2.5}, "a name or a number"),
        ("r_missing.csv", {"weight": "fron"}, "did you mean 'from'"),
        ("r_missing.csv", {"missing": "skip"}, "drop, keep"),
        ("default.graphml", {"weight": "cost"}, "unknown edge attribute"),
        ("pair.gml", {"columns": "1,2"}, "does not apply to the GML file"),
        ("pair.gml", {"member": "a"}, "member=a does not apply"),
        ("path.zip", {"member": "other.txt"}, "no member 'other.txt'.*path.txt"),
        ("wards.csv", {"graph": 1}, "graph=1 does not apply"),
    ],
)
def test_a_refusal_names_the_cause_and_the_parameter(name, options, message):
    with pytest.raises(qsmc.InputError, match=message):
        model(name, **options)


def test_what_may_be_a_default_header_earns_a_remark():
    assert "pandas' default header, set header=true" in model("pandas_header.csv").summary
    assert "default" not in model("pandas_header.csv", header=False).summary


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("zero_flag.txt", "weight = 3\ncomments = true\nbipartite = false"),
        ("r_missing.csv", 'missing = "drop"\nformat = "edgelist"'),
        ("two.graphml", "graph = 2"),
        ("path.zip", 'member = "path.txt"'),
    ],
)
def test_parameters_survive_a_run_file_and_a_result_file(tmp_path, name, parameters):
    (tmp_path / name).write_bytes((FILES / name).read_bytes())
    study = tmp_path / "study.toml"
    head = 'model = "sis_network"\nmethods = ["exact"]\n[parameters]\nlam = 1\n'
    study.write_text(f'{head}edges = "{name}"\n{parameters}\n')
    made = qsmc.run(study, output=tmp_path / "out.h5").one().model
    (tmp_path / name).unlink()
    loaded = qsmc.load(tmp_path / "out.h5").one().model
    assert len(made.parameters) == 3 + parameters.count("\n")
    assert (loaded.parameters, loaded.fingerprint) == (made.parameters, made.fingerprint)
    assert qsmc.model(loaded, lam=2).nodes == made.nodes

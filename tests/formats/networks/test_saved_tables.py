"""Tables as people and their programs save them, with the values of an independent solver."""

import csv
import io
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qsmc
from qsmc.cli.main import exit_code

FILES = Path(__file__).parent / "files"


def model(edges, **values):
    values |= {"sites": FILES / values["sites"]} if isinstance(values.get("sites"), str) else {}
    return qsmc.model("sis_network", edges=FILES / edges, **values)


def arcs(model):
    graph = model.graph
    weights = [1] * len(graph.edges) if graph.weights is None else graph.weights.tolist()
    pairs = [tuple(str(graph.nodes[end]) for end in edge) for edge in graph.edges]
    return dict(zip(pairs, weights, strict=True))


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize(
    ("name", "values", "mean"),
    [
        ("type_column.csv", {"directed": True, "lam": 2}, 2),
        ("directed_one.csv", {"directed": True, "lam": 2}, 2),
        ("to_from.csv", {"directed": True, "lam": 1}, 1.832270),
        ("thousands.csv", {"weight": True, "lam": 0.001, "decimal": "point"}, 2.181667),
        ("thousands_points.csv", {"weight": True, "lam": 0.001}, 2.181742),
        ("star.csv", {"sites": "r_sites.csv"}, 2.541889),
        ("star.csv", {"sites": "hash_sites.csv"}, 2.541889),
        ("partition_first.paj", {"weight": True, "directed": True, "lam": 1}, 1.690145),
    ],
)
def test_the_mean_is_right(name, values, mean):
    assert qsmc.solve(model(name, **values)).observables["mean"].value == pytest.approx(mean, 1e-6)


def test_the_graph_is_right():
    assert model("title_comma.csv", lam=1).nodes == ("A", "B", "C")
    assert len(arcs(model("first_row_missing.csv", columns="1,2", lam=1))) == 4
    fortran = model("fortran.mtx", weight=True, directed=True, lam=1)
    assert list(arcs(fortran).values()) == [0.0025, 100, 1]
    assert model("symmetric.mtx", lam=1).summary.endswith("3 nodes, 2 edges, 1 component")
    with pytest.raises(qsmc.InputError, match="sizes in a % comment"):
        model("size_in_comment.mtx", lam=1)


@pytest.mark.parametrize(
    ("kind", "entry", "found"),
    [
        ("integer general", "1 2 2.7", 2.7),
        ("real general", "1 2 +1d+2", 100),
        ("real general", "1 2 0,5", "is no entry"),
        ("real general", "1 2 2.5kg", "is no entry"),
        ("real general", "1.5 2 3", "is no entry"),
        ("complex general", "1 2 3 4", "is no entry"),
    ],
)
def test_matrix_market_takes_no_part_of_a_number(read, kind, entry, found):
    text = f"%%MatrixMarket matrix coordinate {kind}\n2 2 1\n{entry}\n"
    if isinstance(found, str):
        with pytest.raises(qsmc.InputError, match=found):
            read(text, weight=True, directed=True)
    else:
        assert arcs(read(text, weight=True, directed=True)) == {("1", "2"): found}


def test_pajek_follows_the_numbers_of_its_vertices_and_the_directions_of_two_modes(read):
    listed = '*Vertices 3\n3 "c"\n1 "a"\n2 "b"\n*Matrix\n0 1 0\n0 0 1\n0 0 0\n'
    assert list(arcs(read(listed, directed=True))) == [("a", "b"), ("b", "c")]
    assert list(arcs(read("*Vertices 3 1\n*Arcs\n1 2\n3 1\n", directed=True))) == [
        ("1", "2"),
        ("3", "1"),
    ]


@pytest.mark.parametrize(
    ("separator", "cells", "values"),
    [
        (",", ['"1,200"', "0.5"], [1200, 0.5]),
        (",", ['"1,200,000"', '"1,200"'], [1.2e6, 1200]),
        (",", ['"1,25"', '"1,200"'], [1.25, 1.2]),
        (",", ["1.200", "2.500"], [1.2, 2.5]),
        (",", ["1.125", "2"], [1.125, 2]),
        (",", ["1.200", "800"], None),
        (",", ['"1,200"', "800"], None),
        (";", ["1,200", "2,500"], None),
        (";", ["1.200", "2.500"], None),
        (";", ["1.200,5", "1,200"], [1200.5, 1.2]),
        (";", ["0,125", "1,200"], [0.125, 1.2]),
        (";", ["1\u202f200,5", "1'300"], [1200.5, 1300]),
        ("\t", ["1.200", "2.500"], None),
        (" ", ["2.5D-03", "1e2"], [0.0025, 100]),
        (" ", ["0,5", "1,5E+02"], [0.5, 150]),
    ],
)
def test_a_column_has_one_convention_for_numbers(read, separator, cells, values):
    rows = [("from", "to", "weight"), ("a", "b", cells[0]), ("b", "c", cells[1])]
    text = "".join(separator.join(row) + "\n" for row in rows)
    if values is None:
        with pytest.raises(qsmc.InputError, match=r"line 2.*decimal=point.*decimal=comma"):
            read(text, weight=True)
        firsts = (arcs(read(text, weight=True, decimal=x))["a", "b"] for x in ("point", "comma"))
        assert sorted(firsts) == [1.2, 1200]
    else:
        assert list(arcs(read(text, weight=True)).values()) == values


ENDS = [
    ("from", "to"),
    ("Source", "Target"),
    ("origin_id", "destination_id"),
    ("From pen", "To pen"),
    ("FromNodeId", "ToNodeId"),
    ("site_from", "site_to"),
    ("seller", "buyer"),
    ("node1", "node2"),
    ("start_node", "end_node"),
]
TITLES = ["Cattle movements", "Cattle movements, 2019", "From farm to farm; all of 2019"]
NAMES = [list(range(1, 6)), ["Ann Lee", "Bo", "Cy, Jr.", "Zoë", "E5"], list("ABCDE")]


@settings(max_examples=300)
@given(st.data())
def test_any_dress_gives_the_graph_that_was_saved(tmp_path_factory, data):
    def pick(*choices):
        return data.draw(st.sampled_from(choices))

    names, (source, target) = pick(*NAMES), pick(*ENDS)
    pairs = data.draw(st.lists(st.permutations(names).map(lambda x: tuple(x[:2])), min_size=1))
    truth = {pair: pick(0.25, 2.5, 12, 1500.5) for pair in pairs}
    columns = {source: [a for a, _ in truth], target: [b for _, b in truth]}
    columns[pick("weight", "Weight (kg)", "count")] = list(truth.values())
    extras = {"type": "sale", "from_date": "2019-01-02", "to_date": "2019-01-03", "note": "a\nb"}
    for title in data.draw(st.sets(st.sampled_from(sorted(extras)))):
        columns[title] = [extras[title]] * len(truth)
    order = data.draw(st.permutations(list(columns)))
    rows = [order, *map(list, zip(*map(columns.get, order), strict=True))]
    rows.insert(pick(1, len(rows)), pick([], [""] * len(order)))
    rows = pick([], *([[x]] for x in TITLES), [TITLES[1].split(", "), []]) + rows
    rows = [["", *row] for row in rows] if pick(False, True) else rows

    path, form = tmp_path_factory.mktemp("dress") / "edges.xlsx", pick(*",;\t|", "xlsx")
    if form == "xlsx":
        workbook(path, edges=rows)
    else:
        mark = pick(".", ",")
        rows = [[str(x).replace(".", mark) if isinstance(x, float) else x for x in r] for r in rows]
        quoting = pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL)
        csv.writer(text := io.StringIO(), delimiter=form, quoting=quoting).writerows(rows)
        path.write_bytes(text.getvalue().encode(pick("utf-8", "utf-8-sig", "utf-16", "cp1252")))
    found = arcs(model(path, weight=True, directed=True, lam=1))
    assert found == {(str(a), str(b)): weight for (a, b), weight in truth.items()}


@pytest.mark.parametrize(
    ("title", "cells", "both_ways"),
    [
        ("type", ["sale", "loan"], False),
        ("Type", ["Directed", "Undirected"], True),
        ("directed", ["1", "0"], True),
        ("is_directed", ["TRUE", "yes"], False),
        ("undirected", ["0", "1"], True),
        ("directed", ["1", ""], False),
    ],
)
def test_only_a_column_that_speaks_of_directions_sets_them(read, title, cells, both_ways):
    found = arcs(read("from,to,{}\na,b,{}\nb,c,{}\n".format(title, *cells), directed=True))
    assert list(found) == [("a", "b"), ("b", "c"), ("c", "b")][: 2 + both_ways]


def test_one_workbook_holds_the_edges_and_the_sites(tmp_path):
    edges = [["from", "to"], [1, 2], [2, 3], [2, 4]]
    sites = [["# by the survey"], ["lam", "farm"], [5, 2], [0.5, 1], [0.5, 3], [0.5, 4]]
    web = [[None, 1, 2, 3, 4], [1, None, 1], [2, 1, None, 1, 1], [3, None, 1], [4, None, 1]]
    path = workbook(tmp_path / "farms.xlsx", edges=edges, sites=sites, web=web)
    with pytest.raises(qsmc.InputError, match=r"member=NAME.*'edges'"):
        model(path, sites=path)
    expected = model("star.csv", sites="r_sites.csv").fingerprint
    assert {model(path, sites=path, member=x).fingerprint for x in ("edges", "web")} == {expected}


def test_a_merged_cell_holds_for_all_its_rows(tmp_path):
    path = workbook(tmp_path / "a.xlsx", edges=[["from", "to"], [1, 2], [2, 3], [None, 4]])
    book = openpyxl.load_workbook(path)
    book["edges"].merge_cells("A3:A4")
    book.save(path)
    assert arcs(model(path, lam=1)) == arcs(model("star.csv", lam=1))


def test_a_counting_column_is_taken_for_the_nodes_only_where_that_is_certain(tmp_path):
    text, path = (FILES / "r_sites.csv").read_text(), tmp_path / "sites.csv"
    path.write_text(text.replace('""', "id"))
    with pytest.raises(qsmc.InputError, match="'id' and 'farm' could each name the nodes"):
        model("star.csv", sites=path)
    path.write_text(text.replace('""', "node"))
    assert model("star.csv", sites=path).values["lam"].tolist() == [5, 0.5, 0.5, 0.5]


def test_decimal_settles_the_sites_of_a_lattice(tmp_path):
    (path := tmp_path / "sites.csv").write_text("site;lam\n0;1,250\n1;2,500\n")
    with pytest.raises(qsmc.InputError, match="decimal=comma"):
        qsmc.model("contact_lattice", side=2, sites=path)
    qsmc.solve(qsmc.model("contact_lattice", side=2, sites=path, decimal="comma")).save(
        tmp_path / "out.h5"
    )
    assert qsmc.load(tmp_path / "out.h5").one().model.values["lam"].tolist() == [1.25, 2.5]


def test_each_summary_has_its_own_line(capsys):
    files = [f"edges={FILES / 'star.csv'}", f"sites={FILES / 'r_sites.csv'}"]
    assert exit_code(["solve", "sis_network", *files]) == 0
    assert len(capsys.readouterr().err.splitlines()) == 2


@pytest.mark.parametrize("titles", [["a", "b"], None])
def test_large_ids_keep_their_digits(titles):
    ids = [2**60 + at for at in range(4)]
    frame = pd.DataFrame({0: ids, 1: pd.array([*ids[1:], None], dtype="Int64")})
    frame = frame.set_axis(titles or [0, 1], axis=1)
    path = qsmc.model("sis_network", edges=frame, missing="drop", lam=1)
    assert (list(path.nodes), path.graph.edges.tolist()) == (ids, [[0, 1], [1, 2], [2, 3]])
    with pytest.raises(qsmc.InputError, match="inexact number"):
        qsmc.model("sis_network", edges=frame.astype(float), missing="drop", lam=1)


@pytest.mark.parametrize("name", ["sis_network", "contact_network"])
def test_a_gaussian_kernel_may_give_any_small_weight(name):
    places = np.array([0, 0.5, 1.2, 1.5, 2, 20, 27.6])
    weights = np.exp(-((places[:, None] - places) ** 2))
    assert 0 < weights[0, 5] < 1e-100 and 0 < weights[1, 6] < 1e-308
    kernel = qsmc.model(name, edges=weights, weight=True, lam=2, start={"node": [0, 1]})
    near = qsmc.model(name, edges=weights[:5, :5], weight=True, lam=2)
    run = qsmc.simulate(kernel, events=1e6, seed=1).provisional["mean"]
    truth = qsmc.solve(kernel).observables["mean"].value
    assert abs(run.value - truth) < 4 * run.error < 0.5 * truth
    if name == "sis_network":
        assert qsmc.solve(near).observables["mean"].value == pytest.approx(truth)


@pytest.mark.parametrize(
    ("text", "graph", "advice"),
    [
        ("id1,id2,from_age,to_age\na,b,1,2\nb,c,2,3\n", "a-b, b-c", ""),
        ("valid_from,valid_to,person1,person2\n1,2,a,b\n2,3,b,c\n", "a-b, b-c", ""),
        ("From pen,To pen,breed,colour\n1,2,x,red\n2,3,y,red\n", "1-2, 2-3", ""),
        ("ant1,ant2,start_frame,end_frame\na,b,1,2\nc,d,2,3\n", "a-b, c-d", "columns=1,2"),
        ("from_km,to_km,who,whom\n1,2,a,b\n2,3,b,c\n", "a-b, b-c", "columns=3,4"),
        ("node1,node2,from,to\na,b,9:00,9:30\nb,c,9:30,9:45\n", "a-b, b-c", "columns=1,2"),
        ("n3 n4\nn4 n5\nn1 n2\nn6 n7\n", "n3-n4, n4-n5, n1-n2, n6-n7", ""),
        ("farm3,farm4\nfarm1,farm2\nfarm4,farm5\n", "farm3-farm4, farm1-farm2, farm4-farm5", ""),
        ("a,b\nb,c\ni,j\nk,l\n", "a-b, b-c, i-j, k-l", "header=false"),
        ("From May, to June\nto,from\nb,a\nc,b\n", "a-b, b-c", ""),
        ("source,target\nsource,a\na,target\n", "source-a, a-target", "header=true"),
        ("X,1,0\n1,X,1\n0,1,X\n", "1-2, 2-3", "format=matrix"),
        ("X,1\n1,2\n2,3\n", "X-1, 1-2, 2-3", ""),
        ("0,1,2\n5,6,0.5\n6,7,1.0\n", "5-6, 6-7", "header=true, then columns=1,2"),
        (",0,1\n0,1,2\n1,2,3\n2,3,4\n", "1-2, 2-3, 3-4", ""),
        ("| from | to |\n|---|---|\n| a | b |\n| b | c |\n", "a-b, b-c", ""),
        ('"from" "to"\n"1" 5 6\n"3" 6 7\n', "5-6, 6-7", ""),
        ("from to\n1 1 2\n2 1 3\n", "1-2, 1-3", "columns=2,3"),
        (",1,2,3\n0,0,1,0\n1,1,0,1\n2,0,1,0\n", "1-2, 2-3", "bipartite=false"),
    ],
)
def test_no_title_is_taken_for_a_node_nor_a_node_for_a_title(check, text, graph, advice):
    check(text, graph, advice)


@pytest.mark.parametrize(
    "top",
    [
        "To (farm)\tFrom (holding)",
        "Destination farm\tOrigin herd",
        "dest_id\torig_id",
        "# To node\tFrom node",
        "# target source\n# as of May",
    ],
)
def test_a_target_may_come_first_whatever_else_its_title_says(read, top):
    assert list(arcs(read(f"{top}\n2\t1\n3\t2\n", directed=True))) == [("1", "2"), ("2", "3")]


@pytest.mark.parametrize(
    ("text", "options", "count"),
    [
        ("0 1 2\n1 0 2\n2 2 0\n", {"columns": "1,2", "weight": 3}, 1),
        ("a,b,w\n0,1,1\n1,0,1\n", {"weight": "w"}, 1),
        ("who,whom,where\nAl,Bo,x\nCy,Di,y\n", {"columns": "who,whom"}, 2),
        ("farm,2,3,4\n2,0,1,0\n4,0,1,0\n3,1,0,1\n", {"format": "matrix"}, 2),
    ],
)
def test_what_the_user_says_settles_a_guess(read, text, options, count):
    assert len(arcs(read(text, **options))) == count


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (",2,3,4\n1,0,1,0\n2,0,0,1\n3,1,0,0\n", {}, "label '1' on one side only"),
        ("from,2,3,4\n1,0,1,0\n2,0,0,1\n3,1,0,0\n", {"format": "matrix"}, "on one side only"),
        (",a,b,All\na,0,1,1\nb,1,0,1\nAll,1,1,2\n", {"weight": True}, "remove the totals 'All'"),
        ("Al,Di,<1\nBo,Cy,2\nBo,Ed,3\n", {"weight": 3}, "header=false"),
        ("from,to,weight\n1,2,0,5\n2,3,1,5\n", {"weight": True}, "separator in quotes"),
        ("1 " * 999 + "\n" + "1 0\n" * 999, {"format": "edgelist"}, "999 columns"),
    ],
    ids=range(6),
)
def test_a_table_that_would_be_misread_is_refused(read, text, options, message):
    with pytest.raises(qsmc.InputError, match=message):
        read(text, **options)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("node,lam\n1,0,5\n2,1,25\n3,0,5\n4,2,5\n", "separator in a cell"),
        (",id,lam\n2,1,1\n1,2,2\n4,3,3\n3,4,4\n", "could each name the nodes"),
        ("node,lam,2020\n1,1,7\n2,2,7\n3,3,7\n4,4,7\n", ""),
    ],
)
def test_a_table_of_sites_is_read_or_asked_about(tmp_path, text, message):
    (path := tmp_path / "sites.csv").write_text(text)
    if message:
        with pytest.raises(qsmc.InputError, match=message):
            model("star.csv", sites=path)
    else:
        assert model("star.csv", sites=path).values["lam"].tolist() == [1, 2, 3, 4]


def test_python_objects_give_only_their_edges():
    frame = pd.DataFrame({"source": ["a", "b"], "target": ["b", "c"]})
    stacked = [pd.concat({2019: frame}, names=names) for names in (None, ["year", "row"])]
    for edges in (*stacked, [("target", "source"), ("b", "a"), ("c", "b")]):
        found = qsmc.model("sis_network", edges=edges, directed=True, lam=1)
        assert list(arcs(found)) == [("a", "b"), ("b", "c")]
    assert qsmc.model("sis_network", edges=[("u", "v"), ("x", "y")], lam=1).size == 4
    with pytest.raises(qsmc.InputError, match="masked entries"):
        qsmc.model("sis_network", edges=np.ma.masked_less([[0, 1], [1, 2], [2, -9]], 0), lam=1)


def test_titles_in_a_comment_may_have_spaces_after_their_commas(read):
    found = read("# to, from, minutes\n2,1,5\n3,2,7\n", weight="minutes", directed=True)
    assert arcs(found) == {("1", "2"): 5, ("2", "3"): 7}

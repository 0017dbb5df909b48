"""Edge lists, adjacency lists and matrices that could be taken for something else."""

from dataclasses import asdict

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qsmc
from qsmc.formats.edges import ReadOptions
from qsmc.models.graphs.structure import SOURCE

PATH = "1-2, 2-3, 3-4"
ABCD = "a-b, b-c, c-d"

CASES = {
    # Marks in names, and comments
    "hashtags": ("source,target\n#ai,#ml\nnlp,#ml\n#ai,nlp\n", "#ai-#ml, nlp-#ml, #ai-nlp"),
    "only hashtags": ("#a #b\n#b #c\n#c #a\n", "#a-#b, #b-#c, #c-#a"),
    "hashtags and comments": ("# tags\nfrom,to\n#a,b\nb,#a\nb,c\n", "#a-b, b-c"),
    "hashtags on one side": ("from,to\n#a,bo\ncy,bo\n", "#a-bo, cy-bo", "comments=false"),
    "percent": ("from,to\n%fat,age\nage,%fat\nage,salt %\n", "%fat-age, age-salt %"),
    "edge commented out": ("from,to\na,b\n#a,c\nb,c\nc,d\n", ABCD),
    "leaf commented out": ("from,to\na,b\n#z,c\nb,c\nc,d\n", ABCD, "comments=true"),
    "numbers commented out": ("#my graph\n1 2\n#9 3\n2 3\n3 4\n", PATH),
    "tight comments": ("#made in May\n#source,target\na,b\nb,c\nc,d\n", ABCD),
    "quoted comment": ('"# May, June",\nfrom,to\na,b\nb,c\nc,d\n', ABCD),
    "wards first": ("Ward # 1,Hall\nWard # 2,Hall\n", "Ward # 1-Hall, Ward # 2-Hall"),
    "wards with tabs": ("from\tto\nHall\tBay # 1\nHall\tBay # 2\n", "Hall-Bay # 1, Hall-Bay # 2"),
    "wards in the middle": ("t,from,to\n5,W # 1,H\n6,W # 2,H\n", "W # 1-H, W # 2-H"),
    "lettered wards": ("from,to\nH,W # A\nH,W # B\n", "H-W # A, H-W # B", "comments=false"),
    "remarks after names": ("from,to\na,b # old, close\nb,c\nc,d  # new\n", ABCD, "comments=true"),
    "remarks after numbers": ("1,2 # 7\n2,3 # 8\n3,4\n", PATH),
    "brackets in names": ("from,to\nAnn (f),Bo (m)\n", "Ann (f)-Bo (m)"),
    # Titles, headers and notes
    "years above a header": ("2019,2020\nfrom,to\na,b\nb,c\nc,d\n", ABCD),
    "title above numbers": ("Moves, 2019\nwho,whom\n1,2\n2,3\n3,4\n", PATH),
    "title without a header": ("Moves, 2019\n1,2\n2,3\n3,4\n", PATH),
    "title or edge": ("Moves, 2019\na,b\nb,c\nc,d\n", ABCD, "header=true"),
    "title and odd header": ("Moves, 2019\n\nwho,whom\na,b\nb,c\nc,d\n", ABCD, "header=3"),
    "a year in the title and the rows": (
        "Moves, 2019\nwho,whom,year\n1,2,2019\n2,3,2019\n3,4,2019\n",
        PATH,
        "columns=1,2",
    ),
    "word beside an edge": ("1,2,heavy\n2,3,2\n3,4,1\n", PATH, "columns=1,2"),
    "gap beside an edge": ("a,b,\nb,c,2\nc,d,3\n", ABCD, "columns=1,2"),
    "note at the foot": ("from,to\na,b\nb,c\nc,d\nSource: survey, 2019\n", ABCD, "missing=drop"),
    "R's numbered columns": ("V1,V2,V3\n20,1,2\n40,2,3\n60,3,4\n80,2,1\n", PATH, "columns=2,3"),
    "three rows of flags": ("from,to,weight\n0,1,1\n1,0,1\n0,1,1\n", "0-1"),
    # Two kinds of node
    "konect, own numbers": ("% bip unweighted\n1 3\n2 3\n2 4\n", "1-3, 2-3, 2-4"),
    "konect ratings": ("% bip weighted\n1 1 5\n2 1 3\n", "L:1-R:1, L:2-R:1", "flatten=true"),
    "users and items": (
        "user,item\n1,1\n2,1\n1,2\n",
        "L:1-R:1, L:2-R:1, L:1-R:2",
        "bipartite=true",
    ),
    "said to be bipartite": (
        "# A bipartite graph\n1 1\n2 1\n",
        "L:1-R:1, L:2-R:1",
        "bipartite=true",
    ),
    "not two kinds after all": ("host,parasite\n1,2\n2,3\n3,4\n", PATH, "bipartite=false"),
    # Weights and flags
    "titled flag": ("from,to,connected\na,b,1\nb,c,1\nc,d,1\na,d,0\n", ABCD, "weight=3"),
    "R's flag": ('"from","to","edge"\na,b,TRUE\nb,c,TRUE\nc,d,TRUE\na,d,FALSE\n', ABCD, "weight=3"),
    "weights of 0 and 1": ("from,to,weight\na,b,1\nb,c,1.0\nc,d,1\na,d,0\n", ABCD, "weight=3"),
    "flag with a gap": ("a,b,1\nb,c,1\nc,d,1\na,d,0\na,c,\n", ABCD, "weight=3, then missing=drop"),
    "late zero": ("1 2 1\n2 3 1\n3 4 1\n" * 100 + "1 4 0\n", PATH, "columns=1,2, then weight=3"),
    "true weights": ("1 2 0.5\n2 3 2\n3 4 1\n1 4 0\n", PATH, "weight=3"),
    "konect weights": ("% sym positive\n1 2 4\n2 3 2\n3 4 1\n", PATH, "flatten=true"),
    "networkx zero": ("1 2 {}\n2 3 {}\n3 4 {}\n1 4 {'weight': 0}\n", PATH, "weight=3"),
    "mixed directions": (
        "Source,Target,Type\na,b,Directed\nb,a,Directed\nb,c,Undirected\n",
        "a-b, b-c",
    ),
    "times first": ("10 1 2\n20 2 3\n30 3 4\n40 2 1\n", PATH, "columns=2,3"),
    # Counts
    "counts from 0": ("4 3\n0 1\n1 2\n2 3\n", "0-1, 1-2, 2-3", "header=true"),
    "counts with a loner": ("5 3\n1 2\n2 3\n3 4\n", PATH + ", 5", "header=true"),
    "counts, both ways": ("3 2\n1 2\n2 1\n1 3\n3 1\n", "1-2, 1-3", "header=true"),
    "edges then nodes": ("4 3\n1 2\n2 3\n3 1\n2 1\n", "1-2, 2-3, 1-3", "header=true"),
    "wrong counts": ("4 9\n1 2\n2 3\n3 4\n", PATH, "header=true"),
    "counts of sparse ids": ("3 2\n10 20\n20 30\n", "10-20, 20-30", "header=true"),
    "counts above weights": ("4 3\n1 2 1\n2 3 1\n3 4 1\n", PATH, "columns=1,2"),
    "three counts": ("4 4 3\n1 2 1\n2 3 1\n3 4 1\n", PATH, "header=true, then columns=1,2"),
    "three wrong counts": ("4 4 9\n1 2\n2 3\n3 4\n", PATH, "header=true"),
    "no counts": ("2 3\n3 4\n4 5\n", "2-3, 3-4, 4-5"),
    # Missing values
    **{
        f"missing {word}": (f"from,to\na,b\nb,c\nc,d\ne,{word}\n", ABCD, "missing=drop")
        for word in ("NA", "nan", "", "<NA>", "NULL", "#N/A", "?", "\\N")
    },
    "missing number": ("1.0,2.0\n2.0,3.0\n3.0,4.0\n,5.0\n", PATH, "missing=drop"),
    "minus one": ("1 2\n2 3\n3 4\n4 -1\n", PATH, "missing=drop"),
    "total": ("from,to,n\na,b,1\nb,c,1\nc,d,1\nTotal,,3\n", ABCD, "missing=drop"),
    "Namibia": ("from,to\nZA,NA\nNA,BW\n", "ZA-NA, NA-BW", "missing=keep"),
    # Adjacency lists
    "both ends listed": ("1 2\n2 1 3\n3 2 4\n4 3\n5\n", PATH + ", 5", "format=adjlist"),
    "no short line": ("1 2 3\n2 3\n3 4\n", PATH + ", 1-3", "format=adjlist"),
    "regular list": ("a b d\nb a c\nc b d\nd a c\n", ABCD + ", a-d", "format=adjlist"),
    "named list": ("a,b\nb,a,c\nc,b,d\nd,c\n", ABCD, "format=adjlist"),
    "directed list": ("1 2\n2 1 3\n3 4\n4\n", PATH, "format=adjlist, then flatten=true"),
    "colons": ("1: 2\n2: 1 3\n3: 2 4\n4: 3\n5:\n", PATH + ", 5"),
    "printed lists": ("a: ['b']\nb: ['a', 'c']\nc: ['b', 'd']\nd: ['c']\n", ABCD),
    "networkx's list": (
        "#x.py\n# GMT Mon\n# \n(0,) (1,) (2,)\n(1,)\n(2,)\n",
        "(0,)-(1,), (0,)-(2,)",
    ),
    # Matrices
    "title above a matrix": ("Survey of May,,\n\n0,1,0\n1,0,1\n0,1,0\n", "1-2, 2-3"),
    "margin": (",Webs,,,\n,,a,b,c\n,a,0,1,0\n,b,1,0,1\n,c,0,1,0\n", "a-b, b-c"),
    "floats": ("0.0 1.0 0.0\n1.0 0.0 1.0\n0.0 1.0 0.0\n", "1-2, 2-3"),
    "labels": (",a,b,c\na,0,1,0\nb,1,0,1\nc,0,1,0\n", "a-b, b-c"),
    "two labels": (",a,b\na,0,1\nb,1,0\n", "a-b"),
    "titled corner": ("id;a;b;c\na;0;1;0\nb;1;0;1\nc;0;1;0\n", "a-b, b-c"),
    "no corner": ('"a" "b" "c"\n"a" 0 1 0\n"b" 1 0 1\n"c" 0 1 0\n', "a-b, b-c"),
    "column labels": ("i,j,k\n0,1,0\n1,0,1\n0,1,0\n", "i-j, j-k"),
    "row labels": ("a 0 1 0\nb 1 0 1\nc 0 1 0\n", "a-b, b-c"),
    "numbered labels": (",7,5,9\n7,0,1,0\n5,1,0,1\n9,0,1,0\n", "7-5, 5-9"),
    "numbered columns": ("7,5,9\n0,1,0\n1,0,1\n0,1,0\n", "7-5, 5-9"),
    "numbered rows": ("7,0,1,0\n5,1,0,1\n9,0,1,0\n", "7-5, 5-9"),
    "labels in two orders": (",c,a,b\na,0,0,1\nb,1,1,0\nc,0,0,1\n", "a-b, b-c"),
    "R's labels": ('"","V1","V2","V3"\n"1",0,1,0\n"2",1,0,1\n"3",0,1,0\n', "1-2, 2-3"),
    "R's spelling": (",A.B,X7,c\nA B,0,1,0\n7,1,0,1\nc,0,1,0\n", "A B-7, 7-c"),
    "blanks": ("\ta\tb\tc\td\na\t\t1\t\t\nb\t1\t\t1\t\nc\t\t1\t\t\nd\t\t\t\t\n", "a-b, b-c, d"),
    "crossed diagonal": (",a,b,c\na,x,1,0\nb,1,x,1\nc,0,1,x\n", "a-b, b-c"),
    "closing separator": ("0,1,0,\n1,0,1,\n0,1,0,\n", "1-2, 2-3"),
    "lower triangle": ("0\n1 0\n0 1 0\n0 0 1 0\n", PATH),
    "upper triangle": ("0 1 0 0\n0 1 0\n0 1\n0\n", PATH),
    "labelled triangle": ("a\nb 1\nc 0 1\nd 0 0 1\n", ABCD),
    "blank half": (",a,b,c\na,,1,0\nb,,,1\nc,,,\n", "a-b, b-c"),
    "missing half": (",a,b,c\na,NA,NA,NA\nb,1,NA,NA\nc,0,1,NA\n", "a-b, b-c"),
    "zero half": ("0 1 0\n0 0 1\n0 0 0\n", "1-2, 2-3", "flatten=true"),
    "weighted matrix": ("0;2,5;0\n2,5;0;3\n0;3;0\n", "1-2, 2-3", "flatten=true"),
    "matrix with gaps": ("0,1,NA\n1,0,1\nNA,1,0\n", "1-2, 2-3", "missing=drop"),
    "small square": ("0 2 0\n3 0 4\n0 5 0\n", "1-2, 2-3", "format=matrix, then flatten=true"),
    "named triangle": ("a,b,5\na,c,4\nb,c,1\n", "a-b, b-c, a-c", "columns=1,2"),
    "square edge list": ("1 2 7\n2 3 8\n3 4 9\n", PATH, "columns=1,2"),
    "incidence": (
        "1 0 1\n0 1 1\n",
        "L:1-R:1, L:1-R:3, L:2-R:2, L:2-R:3",
        "bipartite=true",
    ),
    "plants and bees": (
        ",x,y,z\na,1,0,0\nb,0,1,1\nc,0,0,1\n",
        "a-x, b-y, b-z, c-z",
        "bipartite=true",
    ),
    "visits": (
        ",x,y\na,12,0\nb,3,7\nc,0,4\n",
        "a-x, b-x, b-y, c-y",
        "format=matrix, then bipartite=true, then flatten=true",
    ),
}


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_a_table_is_read_right_or_its_advice_leads_there(check, case):
    check(*case)


@pytest.mark.parametrize(
    ("content", "options", "remark"),
    [
        ("# a\n1 2 # b\n\n% c\n2 3\n,,\n", {}, "comment lines (2); skipped the empty lines (2)"),
        ("May\n2019,\n\nto,from\na,b\n", {}, "lines 1 to 2 as a title; took line 4 as a header"),
        ("a,b\nb,NA\nb,\n", {"missing": "drop"}, "left out the rows with a missing node (2)"),
        ("1 2 1\n2 3 0\n", {"weight": 3}, "left out the edges of weight 0 (1)"),
        ("from,to\na,b\nfrom,to\nb,c\n", {}, "skipped the header's repeats (1)"),
        ("who,whom\n1,2\n", {"directed": True}, "from column 'who' to column 'whom'"),
    ],
)
def test_the_summary_accounts_for_what_was_skipped_or_assumed(read, content, options, remark):
    assert remark in read(content, **options).summary


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("from,to\nH,W # 1\nH,b # old\nb,H\n", {}, "line 3.*comments=true"),
        ("1 2 0.5 3 0.2\n2 3 0.1\n", {"format": "adjlist"}, "no weights"),
        ("node friends\n1 2 3\n2 3\n", {"format": "adjlist"}, "header=true"),
        ("4 4\n2 3\n1 3\n1 2 4\n3\n", {"format": "adjlist"}, "METIS"),
        (",a,b,c\na,0,1,0\nb,1,0,oops\nc,0,1,0\n", {}, "line 3 has 'oops', which is no number"),
        ("0 1 0\n1 0\n0 1 0\n", {"format": "matrix"}, "line 2.*3 columns"),
        (",a,b\na,0,1\nb,1,0\nsum,1,1\n", {"format": "matrix"}, "remove the totals 'sum'"),
        ('from,to\na,"b\nc,d\n', {}, "line 2.*quote is not closed"),
        ('from,to,note\na,b,"5 inch\nc,d,\ne,f,"x"\n', {}, "line 2.*quote is not closed"),
        ("Bo Cy {}\nAnn Lee Bo {}\nCy Di {}\n", {"format": "edgelist"}, "names that hold spaces"),
        ("from,to\n# 1,Hall\nHall,# 2\n", {}, "line 2.*in quotes"),
        ("0 1 0\n1 0 1\n0 1 0\n", {"weight": 3}, "does not apply to the matrix"),
        ("from,to,weight\na,b,1,200\nb,c,3\nc,a,4\n", {}, "line 2.*has 3 columns"),
        ("from,to,weight\na,b,2\nb,c,12%\n", {"missing": "drop"}, "'12%', which is no number"),
        ("from;to;weight\na;b;2.5\nb;c;0,5\n", {}, "line 3 has '0,5', but .*line 2 has '2.5'"),
        ("from,to,directed\na,b,1\nb,c,maybe\n", {}, "line 3.*whether an edge is directed"),
        ("from,to,count,rate\na,b,2,3\n", {"weight": True}, "weight=3 for 'count' or weight=4"),
        ("from,to,from,to\na,b,c,d\n", {}, "columns=A,B"),
        ("to,weight,date\na,2,2019-01-02\nb,3,2019-01-02\n", {}, "needs two nodes"),
        ("from,to\n1.23457E+11,5\n", {}, "inexact number"),
        ("a,b\nb,c\nfrom,to\nc,a\na,b\n", {}, "line 1.*the header is in line 3"),
        ("a,b,x;y\nb,c,x;z\n", {}, "columns=A,B"),
        ("1\n0 1\n0 0 1\n", {}, "triangle"),
        ("a,a,b\n0,1,0\n1,0,1\n0,1,0\n", {}, "repeated"),
        ("0 2 0\n2 0 3\n0 3 0\n", {"columns": "1,2"}, "does not apply to the matrix"),
        ("99999999999 2\n1 2\n2 3\n", {"header": True}, "more than 33,554,432 nodes"),
    ],
)
def test_what_cannot_be_read_is_refused(read, content, options, message):
    with pytest.raises(qsmc.InputError, match=message):
        read(content, **options)


@pytest.mark.parametrize("triangle", [False, True])
def test_a_matrix_longer_than_the_sample(read, triangle):
    graph = nx.gnm_random_graph(230, 600, seed=1)
    rows = nx.to_numpy_array(graph, dtype=int).astype(str).tolist()
    text = "\n".join(" ".join(row[: at + 1] if triangle else row) for at, row in enumerate(rows))
    assert read(text).fingerprint == qsmc.model("sis_network", edges=graph, lam=1).fingerprint


@pytest.mark.parametrize("comment", ["% sym positive", "# source target weight"])
def test_columns_alone_ignore_weights_that_only_a_comment_names(read, comment):
    model = read(f"{comment}\n1 2 4\n2 3 2\n3 4 1\n", columns="1,2")
    assert "4 nodes, 3 edges" in model.summary


def test_lines_are_accounted_for_far_into_a_file(read):
    names = ["a" * 1000 + str(at) for at in range(3)]
    block = f"{names[0]},{names[1]}\n" * 600
    summary = read(f"{block * 2}\n{block} # end\n{names[1]},{names[2]}\n").summary
    assert "3 nodes, 2 edges, 1 component; merged 1,799 dup" in summary
    assert summary.endswith("skipped the comment lines (1); skipped the empty lines (1)")


@given(
    st.integers(3, 6).flatmap(lambda n: st.lists(st.booleans(), min_size=n * n, max_size=n * n)),
    st.sampled_from(" ,;\t"),
    st.sampled_from(["abcdef", "012345", "123456"]),
    st.booleans(),
    st.booleans(),
)
def test_any_matrix_of_0_and_1_reads_alike(tmp_path_factory, cells, separator, labels, top, left):
    size = int(len(cells) ** 0.5)
    upper = np.triu(np.reshape(cells, (size, size)), 1)
    rows = (upper | upper.T).astype(int).astype(str).tolist()
    rows = [[labels[at]] * left + row for at, row in enumerate(rows)]
    rows = [[""] * left + list(labels[:size])] * top + rows
    path = tmp_path_factory.mktemp("matrix") / "matrix"
    path.write_text("".join(separator.join(row) + "\n" for row in rows))
    graph = qsmc.model("sis_network", edges=path, lam=1).graph
    assert (graph.sites, graph.edges.tolist()) == (size, np.argwhere(upper).tolist())


@pytest.mark.parametrize(
    ("text", "options", "edges"),
    [
        ("1 2 2\n2 1 2\n2 3 5\n", {"weight": 3}, {(1, 2): 2, (2, 3): 5}),
        ("1 2 2\n1 2 3\n", {"weight": 3}, {(1, 2): 5}),
        ("1 2 2\n2 1 4\n", {"weight": 3, "directed": False}, {(1, 2): 3}),
        (
            "2 1 2\n1 2 4\n3 2 1\n",
            {"weight": 3, "directed": True},
            {(1, 2): 4, (2, 1): 2, (3, 2): 1},
        ),
        ("% sym posweighted\n1 2 4\n", {"weight": True, "directed": True}, {(1, 2): 4, (2, 1): 4}),
        (
            "0 2 0\n0 0 3\n4 0 0\n",
            {"format": "matrix", "weight": True, "directed": True},
            {(1, 2): 2, (2, 3): 3, (3, 1): 4},
        ),
        (
            "*Vertices 3\n*Arcs\n2 1 2\n*Edges\n2 3 5\n",
            {"weight": True, "directed": True},
            {(2, 1): 2, (2, 3): 5, (3, 2): 5},
        ),
        ("to\\from,a,b\na,0,2\nb,0,0\n", {"weight": True, "directed": True}, {("b", "a"): 2}),
        ("end,start\nb,a\n", {"directed": True}, {("a", "b"): 1}),
        ("case,source\n2,1\n", {"directed": True}, {(1, 2): 1}),
        ("1: 2\n2: 3\n3: 1\n", {"directed": True}, {(1, 2): 1, (2, 3): 1, (3, 1): 1}),
        ("2 1 7\n", {"weight": 3, "directed": True, "flatten": True}, {(2, 1): 1}),
    ],
)
def test_weights_and_directions_as_files_give_them(read, text, options, edges):
    graph = read(text, **options).graph
    weights = [1] * len(graph.edges) if graph.weights is None else graph.weights
    pairs = [tuple(graph.nodes[end] for end in edge) for edge in graph.edges]
    assert dict(zip(pairs, weights, strict=True)) == edges


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("a,b,weight\nx,y,2\ny,x,3\n", {"columns": "1,2"}, "weight=3 directed=true.*flatten=true"),
        (
            "1 2 2\n2 1 4\n",
            {"weight": 3},
            "its reverse 4.*directed=true.*directed=false.*flatten=true",
        ),
        ("# Directed graph\n1 2\n", {}, "directed=true.*flatten=true"),
        ("1 2 -2\n2 3 1\n", {"weight": 3}, "has weight -2"),
        ("1 2 1e999\n2 3 1\n", {"weight": 3}, "has weight inf"),
        ("1 2\n2 3\n", {"weight": True}, "no column"),
    ],
)
def test_weights_and_directions_are_never_lost_unasked(read, text, options, message):
    with pytest.raises(qsmc.InputError, match=message) as error:
        read(text, **options)
    assert "\n" not in str(error.value)


def test_models_know_every_option_of_the_readers():
    assert ("edges", *asdict(ReadOptions())) == SOURCE

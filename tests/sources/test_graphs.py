"""Graphs as networkx, pandas, Gephi, SNAP and KONECT write them."""

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import usec
from numpy.testing import assert_array_equal
from reading import opened, read, values

from usec_ray import InputError, LocalMatrix, jobs
from usec_ray.sources.convert import convert
from usec_ray.sources.options import ReadOptions

CYCLE = np.array([[0, 1, 0], [0, 0, 1], [1, 0, 0]])
ENDS = {"src": [10, 20, 30], "dst": [20, 30, 10]}
TIMES = [1_700_000_000, 1_700_000_050, 1_700_000_090]


@pytest.mark.parametrize("form", ["csv", "parquet", "pandas", "polars"])
@pytest.mark.parametrize(
    ("columns", "options", "says", "factor"),
    [
        ({"edge_id": [7, 8, 9], **ENDS}, {}, None, 1),
        ({"weight": [2.0] * 3, "to": ENDS["dst"], "from": ENDS["src"]}, {}, None, 2),
        ({"id": [7, 8, 9], "u": ENDS["src"], "v": ENDS["dst"]}, {}, "from 'u' to 'v'", 1),
        ({**ENDS, "timestamp": TIMES}, {}, "'timestamp' (a time)", 1),
        ({**ENDS, "timestamp": TIMES}, {"drop": "timestamp"}, None, 1),
        ({**ENDS, "seen": [1999, 2004, 2020]}, {}, "'seen' (a time)", 1),
        ({**ENDS, "year": [2000] * 3}, {"weight": "year"}, None, 2000),
        ({**ENDS, "created_at": ["2024-01-02"] * 3, "rating": [3] * 3}, {}, "a time", 3),
        ({**ENDS, "kind": list("abc"), "flow": [4] * 3}, {}, "'flow' is taken for the weight", 4),
        ({**ENDS, "cost": [2] * 3, "capacity": [5] * 3}, {"weight": "capacity"}, None, 5),
        ({"source": list("abc"), "target": list("bca")}, {}, None, 1),
    ],
)
def test_columns_are_found_by_name(tmp_path, form, columns, options, says, factor):
    frame = pd.DataFrame(columns)
    frame.to_csv(tmp_path / "csv"), frame.to_parquet(tmp_path / "parquet")
    source = {"pandas": frame, "polars": pl.DataFrame(columns)}.get(form, tmp_path / form)
    assert_array_equal(read(source, says, format="edges", **options), factor * CYCLE)


@pytest.mark.parametrize("names", [range(100), [f"n{i}" for i in range(100)]])
@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
@pytest.mark.parametrize("data", [{}, {"weight": 2.5}, {"weight": np.float64(-3), "color": "red, {dark}"}])
def test_networkx_edge_lists(tmp_path, names, delimiter, data):
    graph = nx.relabel_nodes(nx.gnm_random_graph(12, 40, 0, directed=True), dict(enumerate(names)))
    for edge in list(graph.edges)[1:]:
        graph.edges[edge].update(data)
    nx.write_edgelist(graph, tmp_path / "g", delimiter=delimiter)
    assert_array_equal(read(tmp_path / "g", "'color'" * ("color" in data)), nx.to_numpy_array(graph, sorted(graph)))


def test_networkx_attributes_by_name_and_adjacency_lists(tmp_path):
    graph = nx.DiGraph([("a", "b", {"cost": 2, "weight": 9}), ("b", "c", {"cost": 3, "weight": 9})])
    nx.write_edgelist(graph, tmp_path / "g")
    assert_array_equal(read(tmp_path / "g", weight="cost"), nx.to_numpy_array(graph, weight="cost"))
    with pytest.raises(InputError, match="has the attribute 'price'"):
        opened(tmp_path / "g", weight="price")
    graph.add_node("lone")
    nx.write_adjlist(graph, tmp_path / "g.adjlist")
    assert_array_equal(read(tmp_path / "g.adjlist"), nx.to_numpy_array(graph, weight=None))


GEPHI = "Source,Target,Type,Id,Label,timeset,Weight\n1,2,Undirected,0,,,2\n2,3,Directed,1,,,3\n"
SNAP = "# Undirected graph: g.txt\n# Nodes: 3 Edges: 3\n# FromNodeId\tToNodeId\n1\t2\n2\t3\n3\t1\n"


@pytest.mark.parametrize(
    ("content", "options", "says", "expected"),
    [
        (GEPHI, {"format": "edges"}, None, [[0, 2, 0], [2, 0, 3], [0, 0, 0]]),
        (GEPHI, {"format": "edges", "undirected": False}, None, [[0, 2, 0], [0, 0, 3], [0, 0, 0]]),
        (GEPHI, {"undirected": True}, None, [[0, 2, 0], [2, 0, 3], [0, 3, 0]]),
        (SNAP, {}, None, CYCLE + CYCLE.T),
        (SNAP, {"undirected": False}, None, CYCLE),
        (SNAP.replace("Nodes: 3", "Nodes: 4"), {}, "promises 4 nodes", CYCLE + CYCLE.T),
        ("# Undirected graph\n1 2 5\n2 1 5\n", {}, "both ways", [[0, 5], [5, 0]]),
        ("# Directed graph\n# FromNodeId ToNodeId Sign\n1 2 -1\n", {}, None, [[0, -1], [0, 0]]),
        ("# SRC DST UNIXTS\n1 2 17\n", {"format": "edges"}, "a time", [[0, 1], [0, 0]]),
        ("1 2 1082040961\n", {"format": "edges"}, "a time", [[0, 1], [0, 0]]),
        ("1 2 1082040961\n", {"weight": "3"}, None, [[0, 1082040961], [0, 0]]),
        ("1,2,4,1289241911.7\n", {"format": "edges"}, "a time", [[0, 4], [0, 0]]),
        ("% sym unweighted\n% 1 3 3\n1 3\n", {}, None, [[0, 0, 1], [0, 0, 0], [1, 0, 0]]),
        ("% asym positive\n1 2\n1 2\n", {}, None, [[0, 2], [0, 0]]),
        ("% asym posweighted\n1 2 2000 1100000000\n", {}, None, [[0, 2000], [0, 0]]),
        ("% bip unweighted\n% 3 2 3\n1 1 1 5\n1 2 1 5\n2 3 1 6\n", {}, None, [[1, 1, 0], [0, 0, 1]]),
        ("1: 2\n2: 3\n3: 1\n", {"format": "adjacency"}, None, CYCLE),
        ("a: b, c\nb: []\nc : [a]\n", {"format": "edges"}, None, [[0, 1, 1], [0, 0, 0], [1, 0, 0]]),
        ("1:2,3\n2:3\n3:\n", {"format": "adjacency"}, None, [[0, 1, 1], [0, 0, 1], [0, 0, 0]]),
        ("GO:1 GO:2\nGO:2 GO:1\n", {"format": "edges"}, None, [[0, 1], [1, 0]]),
        ("#tea ann\nann #x\n#x #tea\n", {"format": "edges"}, "taken for an edge", CYCLE.T),
        ("a b # why\n#not an edge\nb a\n", {"format": "edges"}, "taken for a comment", [[0, 1], [1, 0]]),
        ("1 2\n#2 3\n2 1 #why\n", {"format": "edges"}, None, [[0, 1], [1, 0]]),
        ("7 1 2\n8 2 1\n", {"format": "edges", "drop": [0]}, None, [[0, 1], [1, 0]]),
        (f"1 {10**17}\n{10**17} -5\n-5 1\n", {"format": "edges"}, None, CYCLE),
    ],
)
def test_what_the_author_meant_read_and_converted(text, tmp_path, content, options, says, expected):
    assert_array_equal(read(text(content), says, **options), expected)
    convert(str(text(content)), str(tmp_path / "out"), ReadOptions(**options))
    assert_array_equal(read(tmp_path / "out"), expected)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("src,dst,cost,capacity\n1,2,3,4\n", {}, "any of 'cost', 'capacity' may be the weight. Give --weight"),
        ("src,dst\n1,2\n", {"weight": "dst"}, "is an end"),
        ("1 2 {}\n2 3 {'weight': __import__('os')}\n", {}, "line 2.*no finite number"),
        ("1 2 {}\n2 3 {'weight': 1\n", {}, "line 2.*cut off"),
        ("% sym unweighted\n% 3 3 3\n1 2\n", {}, "promises 3 edges"),
        ("% bip unweighted\n1 2\n", {"undirected": True}, "bipartite"),
        (GEPHI + "3,1,Directed,2,,\n", {}, "line 4"),
        ("1: 2:0.5 3:1\n2: 3:1\n", {}, "line 1.*For weights"),
    ],
)
def test_refusals(text, content, options, message):
    with pytest.raises(InputError, match=message):
        opened(text(content), format="edges", **options)


def test_numbers_and_names_in_different_blocks_are_the_same_nodes(text):
    data = opened(text("1 2\n" * 600_000 + "2 007\n007 1\n"), format="edges")
    assert data.ids.tolist() == ["007", "1", "2"] and values(data).tolist() == CYCLE.tolist()


def test_one_long_name_costs_its_own_length(text, tmp_path):
    long = "u" * 8000
    path = text("".join(f"n{i} n{i + 1}\n" for i in range(5000)) + f"n0 {long}\n")
    convert(str(path), str(tmp_path / "out"), ReadOptions(format="edges"))
    result = LocalMatrix(tmp_path / "out").run(jobs.PageRank())
    for suffix in ("npz", "csv"):
        result.save(tmp_path / f"result.{suffix}")
    assert result.ids[-1] == long and result.ids.nbytes < 10**5
    assert sum(file.stat().st_size for file in tmp_path.rglob("*")) < 10**6


def test_info_says_which_way_and_why(text):
    found = usec("info", text(SNAP), "--json")
    assert (found["directed"], found["direction_from"], found["first_rows"][0]) == (False, "the file", [0, 1, 1])
    assert usec("info", text(SNAP), "--directed", "--json")["first_rows"][0] == [0, 1, 0]

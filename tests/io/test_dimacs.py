"""DIMACS and PACE files, and edges that go one way."""

import pytest

STAR = "2 1\n2 3\n2 4\n"
LETTERED = "e 2 1\ne 2 3\ne\t2\t4\n"
ARCS = "p sp 3 3\na 1 2 9\na 1 2 4\na 2 3 1\n"


@pytest.mark.parametrize(
    "text",
    [
        *(f"p {kind} 6 3\n{STAR}" for kind in ("ds", "td", "tdp", "tw")),
        *(f"c a star\nc\np {kind} 6 3\n{LETTERED}" for kind in ("edge", "col")),
        "c 1 2\n" * 500 + "p ds 6 3\n2 1\nc 5 6\n\n 2  3 \n2 4",
        "p edge 6 3\ne 2 1 7\ne 2 3 0\ne 2 4 1.5e2\n",
        f"p edge 6 3\n{LETTERED}e 1 2\ne 3 2\ne 4 2\n",
        f"A star\np ds 6 3\n{STAR}".replace("\n", "\r\n"),
    ],
    ids=lambda text: repr(text[:24]),
)
def test_graphs_with_isolated_nodes(run, text):
    best = run(text, "--budget 1")
    assert (best["labels"], best["value"]) == (["2"], 4)
    assert sorted(run(text, "--reach 100%")["labels"]) == ["2", "5", "6"]


def test_a_graph_without_edges(run):
    assert run("p ds 3 0\n", "--reach 100%")["cost"] == 3


def test_arcs_go_one_way_and_the_shortest_counts(run):
    one_way = run(ARCS, "--budget 1 --objective p-median")
    assert (one_way["labels"], one_way["total_distance"]) == (["1"], 9)
    assert run(ARCS, "--budget 1")["value"] == 2
    assert run(ARCS, "--budget 1 --radius 4")["value"] == 2
    both_ways = run(ARCS, "--budget 1 --objective p-median --symmetric yes")
    assert (both_ways["labels"], both_ways["total_distance"]) == (["2"], 5)


def test_an_edge_list_can_be_one_way(run):
    roads = "from,to,km\na,b,4\nb,c,1\n"
    assert run(roads, "--budget 1 --objective p-median --symmetric no")["total_distance"] == 9
    assert "a directed edge list" in run.said


def test_a_hitting_set(run):
    result = run("c sets\np hs 5 3\n1 4\n2 3 4\n4\n", "--budget 1")
    assert (result["labels"], result["value"]) == (["4"], 3)


@pytest.mark.parametrize(
    ("text", "flags", "cause"),
    [
        (f"p ds 6 4\n{STAR}", "", "promises 4 edges, but 3 follow"),
        (f"p ds 6 2\n{STAR}", "", "promises 2 edges, but 3 follow"),
        (f"c\np ds 3 3\n{STAR}", "", "line 5 has the node 4"),
        ("p ds 2 1\n0 1\n", "", "number the nodes from 1"),
        ("p ds 6 2\n1 2\n3", "", "line 3 is '3'"),
        ("p edge 2 1\nn 1 5\ne 1 2\n", "", "line 2 is 'n 1 5'"),
        ("p edge 3 2\ne 1 2\na 2 3\n", "", "line 2 is 'e 1 2'"),
        ("1 2\np ds 3 1\n2 3\n", "", "before the p line"),
        ("p sp 2 1\na 1 2 -3\n", "--radius 1", "line 2, column 'weight' is '-3'"),
        ("p cnf 2 1\n1 -2 0\n", "", "a kind that is not read"),
        ("p ocr 2 2 1\n1 3\n", "", "a kind that is not read"),
        ("p ds 3\n1 2\n", "", "two counts"),
        ("p hs 3 2\n1 2\n", "", "promises 2 sets"),
        ("p hs 3 1\n1 2\n", "--format sets", "leave --format sets out"),
        ("p ds 99999999999999 1\n1 2\n", "", "check the p line"),
    ],
)
def test_faults_are_named(run, text, flags, cause):
    assert cause in run(text, f"--budget 1 {flags}")


def test_tables_that_only_look_alike(run):
    assert run("p q 3\nq r 1\n", "--budget 1 --format edges")["labels"] == ["q"]
    assert run("p q 3 4\nq r 1 2\n", "--budget 1 --format edges")["labels"] == ["q"]


def test_a_public_dominating_set_instance(run, data):
    run(None, "--budget 1 --algorithm greedy", str(data / "graphs/ds_heuristic_087.gr.gz"))
    assert "298,870 lines" in run.said
    assert "232,411 items" in run.said

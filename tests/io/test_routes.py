"""Distances as two columns of names and one of numbers, and in PHYLIP's format."""

import pytest

P_MEDIAN = "--objective p-median --budget 1"


@pytest.mark.parametrize("header", ["depot,shop,minutes", "clinic,village,km", "a,b,travel_time"])
def test_two_sets_of_names_with_a_distance_are_pairs(run, header):
    table = f"{header}\nP,x,1\nP,y,9.5\nQ,x,4\nQ,y,3\nR,y,1\n"
    result = run(table, P_MEDIAN)
    assert (result["labels"], result["total_distance"]) == (["Q"], 7)
    assert run(table, "--radius 4 --budget 1")["value"] == 2
    assert "this looks like distances" in run(table, "--budget 1")


@pytest.mark.parametrize(
    "titles", ["client,site", "customers,sites", "demand_site,facility", "zone,store"]
)
def test_titles_that_put_the_targets_first_are_asked_about(run, titles):
    table = f"{titles},km\nP,x,1\nP,y,2\nQ,x,3\nQ,y,4\n"
    assert "Pass the flags of one reading" in run(table, P_MEDIAN)


def test_a_column_of_costs_is_not_taken_for_distances(run):
    assert "Pass the flags of one reading" in run("site,client,cost\nP,x,1\nP,y,2\n", P_MEDIAN)


def test_shared_names_are_pairs_only_if_all_are_listed(run):
    table = "site,client,minutes\n1,1,5\n1,2,9\n1,3,9\n2,1,4\n2,2,3\n"
    assert "the edges of a graph" in run(table, P_MEDIAN)
    assert run(table + "2,3,1\n", P_MEDIAN)["total_distance"] == 8


TRIANGLE = ["ant", "bee 1", "cow 3 2", "doe 4 3 1.5"]
SQUARE = ["ant 0 1 3 4", "bee 1 0 2 3", "cow 3 2 0 1.5", "doe 4 3 1.5 0"]


@pytest.mark.parametrize("rows", [TRIANGLE, SQUARE])
@pytest.mark.parametrize("gap", ["\t", "       "])
def test_phylip_is_checked_against_its_count(run, rows, gap):
    lines = [row.replace(" ", gap) for row in ["4", *rows]]
    result = run("\n".join(lines), P_MEDIAN)
    assert (result["labels"], result["total_distance"]) == (["bee"], 6)
    assert "counts 4 rows, but 3 follow" in run("\n".join(lines[:-1]), P_MEDIAN)


def test_a_number_above_another_matrix_is_a_title(run):
    assert run("3\nant 1 2 3\nbee 4 5 6\n", "--budget 1")["value"] == 15

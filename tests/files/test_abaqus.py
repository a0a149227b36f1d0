import pytest
from small_meshes import (
    LEFT_CELLS,
    LEFT_END,
    RIGHT_CELLS,
    RIGHT_END,
    assert_edits_refused,
    assert_refused,
    read,
    written,
)

pytestmark = pytest.mark.ranks

NODES = "*Node\n1, 0, 0\n2, 1, 0\n3, 2, 0\n4, 0, 1\n5, 1, 1\n6, 2, 1\n"
LEFT = "*Element, type=DC2D3\n1, 1, 2, 5\n2, 1, 5, 4\n"
RIGHT = "*Element, type=DC2D3\n3, 2, 3, 6\n4, 2, 6, 5\n"
MESH = NODES + LEFT + RIGHT


def test_keywords_and_parameters_may_be_cut_short(folder):
    text = MESH.replace("*Element, type", "*ELEM, TY") + "*ELS, ELS=hot, GEN\n1, 4, 1\n"
    assert read(written(folder, "short.inp", text)).cells["hot"] == LEFT_CELLS + RIGHT_CELLS


def test_includes_may_be_indented_and_relative_to_the_job_or_their_file(folder):
    written(folder, "parts/all.inp", "*Include, input=parts/left.inp\n*INC, INPUT=right.inp\n")
    written(folder, "parts/left.inp", LEFT)
    written(folder, "parts/right.inp", RIGHT)
    job = written(folder, "job.inp", NODES + " *INCLUDE, INPUT=parts\\all.inp\n")
    assert read(job).cell_count == 4
    written(folder, "right.inp", "** another one\n")
    assert_refused(job, "both .* could be meant")


def test_a_name_in_quotes_may_hold_a_comma(folder):
    text = MESH + '*Elset, elset="layer, soft"\n1, 2\n*Elset, elset="layer, hard"\n3, 4\n'
    cells = read(written(folder, "comma.inp", text + '*Elset, elset=copy\n"layer, hard"\n')).cells
    assert cells["layer, soft"] == LEFT_CELLS
    assert cells["layer, hard"] == cells["copy"] == RIGHT_CELLS


def test_surfaces_of_edges_of_free_sides_and_of_other_surfaces(folder):
    surfaces = """*Surface, name=hot\n2, E3\n*Surface, name=cold\n3, E2
        *Surface, name=rim\n1,\n2,\n*Surface, name=walls, combine=difference\nrim, hot"""
    facets = read(written(folder, "shell.inp", MESH.replace("DC2D3", "DS3") + surfaces)).facets
    assert facets["hot"] == LEFT_END and facets["cold"] == RIGHT_END
    assert facets["walls"] == [(0.5, 0), (0.5, 1)]


def test_a_surface_may_come_before_its_set(folder):
    text = MESH + "*Surface, name=hot, type=ELEMENT\nbehind, S3\n*Elset, elset=behind\n2\n"
    assert read(written(folder, "early.inp", text)).facets == {1: LEFT_END, "hot": LEFT_END}


def test_what_is_no_part_of_the_body_changes_neither_it_nor_the_numbers_of_its_groups(folder):
    others = """*Orientation, name=grain, system=RECTANGULAR\n1., 0., 0., 0., 1., 0.
        *Parameter\nthickness = 2\n*Node\n99, 3., 0.5\n*Element, type=DCOUP2D, elset=handle\n50, 99
        *Distributing Coupling, elset=handle\n3, 1.\n6, 1.
        *Pre-tension Section, node=99\n1\n"""
    groups = "*Elset, elset=soft\n1, 2\n*Nset, nset=cold\n3, 6\n*Nset, nset=hot\n1, 4\n"
    mesh = read(written(folder, "coupled.inp", MESH + others + groups))
    assert mesh.cells == {1: LEFT_CELLS, "soft": LEFT_CELLS}
    assert mesh.facets == {2: RIGHT_END, "cold": RIGHT_END, 3: LEFT_END, "hot": LEFT_END}


def test_what_could_hold_a_part_of_the_mesh_is_not_passed_over(folder):
    edits = [
        ("*Element", "*Elemnt", r"\*Elemnt in line 8: this keyword is unknown"),
        ("*Element", "*El", "could be short for any of"),
        ("*Element,", "*Element", "this keyword is unknown"),
        ("*Elset", "*Instanse, name=second, part=bar\n*Elset", "this keyword is unknown"),
        ("*Node\n", "", "data lines before its first keyword"),
        ("*Node", "*Node, system=C", "system=C is not read"),
        ("elset=soft", "elset=soft, generte", "the parameter 'generte' is not read"),
        ("1, 1, 2, 5", "1, 1, 2", "element 1 does not have the 3 nodes"),
        ("3, 2, 0", "3, <length>, 0", r"<length> comes from \*Parameter"),
        ("3, 2, 0", "3 2 0", "commas must stand between"),
        ("2, S3", "2, S4", "has no side S4"),
        (RIGHT, "*Include, input=gone.inp\n", "gone.inp is missing"),
        (RIGHT, "*Include, input=wrong.inp\n", "includes itself"),
    ]
    text = MESH + "*Elset, elset=soft\n1, 2\n*Surface, name=hot\n2, S3\n"
    assert_edits_refused(folder, "wrong.inp", text, edits)

import gzip

import numpy as np
import pytest
from small_meshes import (
    LEFT_CELLS,
    LEFT_END,
    POINTS,
    RIGHT_CELLS,
    RIGHT_END,
    TRIANGLES,
    assert_edits_refused,
    assert_refused,
    read,
    written,
)

pytestmark = pytest.mark.ranks

LAYERS = {1: LEFT_CELLS, 2: RIGHT_CELLS}


def entries(tag, keys, rows):
    lines = []
    for row in rows:
        attributes = " ".join(f'{key}="{value}"' for key, value in zip(keys, row, strict=True))
        lines.append(f"<{tag} {attributes}/>")
    return "".join(lines)


def mesh(tags=""):
    vertices = entries("vertex", ["x", "y", "index"], [(*x, i) for i, x in enumerate(POINTS)])
    cells = entries("triangle", ["v0", "v1", "v2", "index"], np.c_[TRIANGLES, range(4)])
    lists = f'<vertices size="6">{vertices}</vertices><cells size="4">{cells}</cells>'
    return f'<dolfin><mesh celltype="triangle" dim="2">{lists}{tags}</mesh></dolfin>'


def function(dim, values):
    listing = entries("entity", ["index", "value"], enumerate(values))
    return f'<dolfin><mesh_function dim="{dim}">{listing}</mesh_function></dolfin>'


def collection(dim, rows):
    listing = entries("value", ["cell_index", "local_entity", "value"], rows)
    return f'<mesh_value_collection dim="{dim}">{listing}</mesh_value_collection>'


MATERIALS = collection(2, [(0, 0, 1), (1, 0, 1), (2, 0, 2), (3, 0, 2)])


def test_packed_files(folder):
    path = written(folder, "old.xml.gz", gzip.compress(mesh().encode()))
    written(folder, "old_physical_region.xml.gz", gzip.compress(function(2, [1, 1, 2, 2]).encode()))
    ends = f"<dolfin>{collection(1, [(1, 2, 7), (2, 0, 8)])}</dolfin>"
    facet_file = written(folder, "ends.xml.gz", gzip.compress(ends.encode()))
    assert read(path, facet_file=facet_file) == (4, 6, LAYERS, {7: LEFT_END, 8: RIGHT_END})
    assert_refused(written(folder, "cut.xml.gz", path.read_bytes()[:-20]), "cannot unpack")


def test_tags_in_the_file_and_beside_it_must_agree_or_be_chosen(folder):
    tags = f"<domains>{MATERIALS}{collection(1, [(1, 2, 7)])}</domains>"
    path = written(folder, "old.xml", mesh(tags))
    written(folder, "old_physical_region.xml", function(2, [1, 1, 2, 2]))
    # Sorted by their vertices, the facet (0, 3) is the second one.
    written(folder, "old_facet_region.xml", function(1, [0, 7, 0, 0, 0, 0, 0, 0, 0]))
    tagged = read(path)
    assert tagged.cells == LAYERS and tagged.facets[7] == LEFT_END and len(tagged.facets[0]) == 8
    written(folder, "old_physical_region.xml", function(2, [2, 2, 1, 1]))
    assert_refused(path, "any of 'domains', 'old_physical_region' could be the tags")
    assert read(path, cell_tags="old_physical_region").cells[2] == LEFT_CELLS


def test_tags_in_arrays(folder):
    arrays = {
        "boundary_facet_cells": [1, 2],
        "boundary_facet_numbers": [2, 0],
        "boundary_indicators": [7, 8],
        "material_indicators": [1, 1, 2, 2],
    }
    data = ""
    for name, values in arrays.items():
        listing = entries("element", ["index", "value"], enumerate(values))
        data += f'<data_entry name="{name}"><array>{listing}</array></data_entry>'
    text = mesh(f"<data>{data}</data>")
    assert read(written(folder, "a.xml", text)) == (4, 6, LAYERS, {7: LEFT_END, 8: RIGHT_END})
    assert_edits_refused(folder, "b.xml", text, [("boundary_ind", "ind", "could hold tags")])


def test_what_could_hold_a_part_of_the_mesh_is_not_passed_over(folder):
    edits = [
        ("<domains>", "<more_cells/><domains>", "<more_cells>, which is not read"),
        ("</cells>", "<interval/></cells>", "<interval>, which is not read"),
        ("<triangle", "<quadrilateral", "it has quadrilateral cells"),
        ('size="4"', 'size="5"', "4 entries, but the size 5"),
        ('index="5"', 'index="4"', "do not have the indices"),
        (' y="0.0"', "", "has no attribute y"),
        ('collection dim="2"', "collection", "do not state their dimension"),
        ('cell_index="3"', 'cell_index="4"', "not for a mesh of 4 cells"),
        ("</dolfin>", "<mesh/></dolfin>", "one DOLFIN <mesh>, but has 2"),
    ]
    assert_edits_refused(folder, "wrong.xml", mesh(f"<domains>{MATERIALS}</domains>"), edits)
    written(folder, "old_facet_region.xml", function(1, [0, 7]))
    assert_refused(written(folder, "old.xml", mesh()), "2 values, but the mesh has 9 facets")

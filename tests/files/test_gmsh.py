import gzip
import struct

import pytest
from helpers import DATA
from small_meshes import (
    LEFT_CELLS,
    POINTS,
    RIGHT_CELLS,
    TRIANGLES,
    assert_edits_refused,
    assert_refused,
    read,
    written,
)

pytestmark = pytest.mark.ranks

NODES = "6\n1 0 0 0\n2 1 0 0\n3 2 0 0\n4 0 1 0\n5 1 1 0\n6 2 1 0\n"
TEXT = f"""$MeshFormat\n2.2 0 8\n$EndMeshFormat
$Comments\n$Nodes come next\n$EndComments
$PhysicalNames\n2\n2 1 soft\n2 2 "hard"\n$EndPhysicalNames
$Nodes\n{NODES}$EndNodes
$Elements\n2\n1 2 1 1 1 2 5\n2 2 1 1 1 5 4\n$EndElements
$Elements\n2\n3 2 1 2 2 3 6\n4 2 1 2 2 6 5\n$EndElements
"""


def test_a_packed_file_with_comments_and_a_name_without_quotes(folder):
    path = written(folder, "layers.msh.gz", gzip.compress(TEXT.encode()))
    assert read(path).cells == {
        1: LEFT_CELLS,
        "soft": LEFT_CELLS,
        2: RIGHT_CELLS,
        "hard": RIGHT_CELLS,
    }
    assert_refused(path, "mesh_name is for MED and XDMF", mesh_name="layers")


def test_a_big_endian_file(folder):
    content = b"$MeshFormat\n2.2 1 8\n\0\0\0\1\n$EndMeshFormat\n$Nodes\n6\n"
    for number, point in enumerate(POINTS, 1):
        content += struct.pack(">i3d", number, *point, 0)
    content += b"\n$EndNodes\n$Elements\n4\n" + struct.pack(">3i", 2, 4, 1)
    for number, (group, nodes) in enumerate(zip([1, 1, 2, 2], TRIANGLES + 1, strict=True), 1):
        content += struct.pack(">5i", number, group, *nodes)
    content += b"\n$EndElements\n"
    assert read(written(folder, "big.msh", content)).cells == {1: LEFT_CELLS, 2: RIGHT_CELLS}


def test_what_could_hold_a_part_of_the_mesh_is_not_passed_over(folder):
    edits = [
        ("2 6 5\n$EndElements", "2 6 5", r"has no \$EndElements: it is cut short"),
        ("$Elements\n2", "$Elements\n1", r"damaged: \$Elements has more data"),
        ("$Elements\n2", "$Elements\n3", r"damaged: \$Elements has less data"),
        ("$Nodes\n6", "$Nodes\n5", r"damaged: \$Nodes has more data"),
        ("$Elements\n", "", "rows of numbers outside its sections"),
        ("$Elements", "$elements", r"did you mean \$Elements"),
        ("2 1 soft", "soft", r"'soft' in \$PhysicalNames"),
        ("3 2 0 0", "3 2,5 0 0", "'2,5', which is no number"),
        (NODES, "0\n", "it has no nodes"),
        (TEXT, "$NOD\n" + NODES, "Gmsh format 1"),
        (TEXT, '(0 "Fluent")', "no Gmsh mesh"),
    ]
    assert_edits_refused(folder, "wrong.msh", TEXT, edits)
    text = (DATA / "layers-4.1-text.msh").read_text()
    edits = [("$EndElements", "2 1 2 1\n99 1 2 3\n$EndElements", r"damaged: \$Elements has more")]
    assert_edits_refused(folder, "wrong.msh", text, edits)

import base64
import lzma
import zlib

import numpy as np
import pytest
from small_meshes import (
    LAYERS,
    POINTS,
    TRIANGLES,
    assert_edits_refused,
    assert_refused,
    read,
    words,
    written,
)

pytestmark = pytest.mark.ranks


def as_text(values):
    return f'format="ascii">{words(values)}'


def piece(cells, tags, stored=as_text, points=POINTS, vtk_type=5):
    def array(name, values, kind="Int32"):
        values = np.asarray(values, dtype=kind.lower())
        return f'<DataArray Name="{name}" type="{kind}" {stored(values)}</DataArray>'

    count, width = np.shape(cells)
    return f"""<Piece NumberOfPoints="{len(points)}" NumberOfCells="{count}">
        <Points>{array("x", np.pad(points, [(0, 0), (0, 1)]), "Float64")}</Points>
        <Cells>{array("connectivity", cells)}{array("offsets", width * np.arange(1, count + 1))}
        {array("types", [vtk_type] * count, "UInt8")}</Cells>
        <CellData>{array("material", tags)}</CellData></Piece>"""


def document(*parts, options=""):
    grid = f"<UnstructuredGrid>{''.join(parts)}</UnstructuredGrid>"
    return f'<VTKFile type="UnstructuredGrid" {options}>{grid}</VTKFile>'


def test_pieces_are_joined_where_their_points_meet(folder):
    left, right = piece(TRIANGLES[:2], [1, 1]), piece(TRIANGLES[2:], [2, 2])
    walls = piece([(0, 1, 2)], [7], vtk_type=4)
    empty = '<Piece NumberOfPoints="0" NumberOfCells="0"/>'
    mesh = read(written(folder, "pieces.vtu", document(walls, left, empty, right)))
    assert mesh == LAYERS._replace(facets={7: [(0.5, 0), (1.5, 0)]})
    cracked = piece([(0, 1, 4), (0, 6, 3), (6, 5, 7)], [1] * 3, points=[*POINTS, (1, 1), (1, 2)])
    assert_refused(written(folder, "crack.vtu", document(cracked, right)), r"meet at \(1, 1\)")


def test_text_arrays_are_no_tags(folder):
    names = '<Array type="String" Name="author" format="ascii">109 101 0</Array>'
    whole = piece(TRIANGLES, [1, 1, 2, 2]).replace("<CellData>", "<CellData>" + names)
    assert (
        read(written(folder, "a.vtu", document(f"<FieldData>{names}</FieldData>", whole))) == LAYERS
    )


def lz4_block(data):
    """The tags are written out as LZ4's format describes them; all else as one literal run."""
    if data == np.int32([1, 1, 2, 2]).tobytes():
        # Four literals and a copy of them; one literal, and an overlapping copy of seven bytes.
        return b"\x40\1\0\0\0\4\0" + b"\x13\2\4\0" + b"\x00"
    if len(data) < 15:
        return bytes([16 * len(data)]) + data
    return bytes([0xF0, len(data) - 15]) + data


@pytest.mark.parametrize(
    ("name", "compress"), [("ZLib", zlib.compress), ("LZMA", lzma.compress), ("LZ4", lz4_block)]
)
def test_compressed_appended_arrays(folder, name, compress):
    appendix = bytearray()

    def stored(values):
        offset, block = len(appendix), compress(values.tobytes())
        appendix.extend(base64.b64encode(np.uint32([1, 2**15, values.nbytes, len(block)])))
        appendix.extend(base64.b64encode(block))
        return f'format="appended" offset="{offset}">'

    whole = piece(TRIANGLES, [1, 1, 2, 2], stored)
    text = document(whole, options=f'compressor="vtk{name}DataCompressor"')
    ending = f'<AppendedData encoding="base64">_{appendix.decode()}</AppendedData></VTKFile>'
    text = text.replace("</VTKFile>", ending)
    assert read(written(folder, "packed.vtu", text)) == LAYERS
    edits = [(name, "Zstd", "vtkZstdDataCompressor is not read"), (ending[-40:], "", "cut short")]
    assert_edits_refused(folder, "wrong.vtu", text, edits)


def test_the_cause_of_a_refusal_is_named(folder):
    edits = [
        (">5 5 5 5", ">5 5 5 6", "triangle strip cells"),
        (">5 5 5 5", ">5 5 5 99", "VTK's type 99"),
        ('Cells="4"', 'Cells="3"', "has 4 values, but should have 3"),
        ('Cells="4"', 'Cells="0"', "lists cells, though"),
        (">1 1 2 2", ">1 1 2", "'material' has 3 values for 4 cells"),
        ("2.0", "2,0", "'2,0', which is no number"),
        ("<Piece", "<Block/><Piece", "<Block>, which is not read"),
        ('"UnstructuredGrid"', '"PolyData"', "it holds a PolyData"),
        ("<VTKFile", "# vtk DataFile Version 3.0", "legacy format"),
        ('NumberOfPoints="6"', "", "cannot follow it .KeyError: 'NumberOfPoints'"),
    ]
    assert_edits_refused(folder, "wrong.vtu", document(piece(TRIANGLES, [1, 1, 2, 2])), edits)

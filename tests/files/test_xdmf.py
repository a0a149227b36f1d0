import contextlib

import dolfinx
import numpy as np
import pytest
from helpers import COMM
from small_meshes import (
    LAYERS,
    LEFT_CELLS,
    LEFT_END,
    POINTS,
    RIGHT_END,
    TRIANGLES,
    Contents,
    assert_edits_refused,
    read,
    words,
    written,
)

pytestmark = pytest.mark.ranks


def item(values):
    return f'<DataItem Dimensions="{words(np.shape(values))}">{words(values)}</DataItem>'


def geometry(points=POINTS):
    return f'<Geometry GeometryType="XY">{item(points)}</Geometry>'


def grid(cells, tags=None, kind="Triangle", points=None, name="mesh", more=""):
    if tags is not None:
        more += f'<Attribute Name="tag" Center="Cell">{item(tags)}</Attribute>'
    topology = f'<Topology TopologyType="{kind}">{item(cells)}</Topology>'
    return f'<Grid Name="{name}">{topology}{points or geometry()}{more}</Grid>'


def collection(kind, *grids):
    return f'<Grid GridType="Collection" CollectionType="{kind}">{"".join(grids)}</Grid>'


def document(*grids):
    return (
        f'<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude"><Domain>{"".join(grids)}</Domain></Xdmf>'
    )


def test_a_grid_may_refer_to_the_points_of_another(folder):
    written(folder, "points.xml", geometry())
    for link in (
        '<Geometry Reference="XML">/Xdmf/Domain/Grid/Geometry</Geometry>',
        """<Geometry Reference="//Grid[@Name='mesh'][1]/Geometry"/>""",
        '<xi:include xpointer="element(/1/1/1/2)"/>',
        '<xi:include href="points.xml"/>',
    ):
        ends = grid([(0, 3), (2, 5)], [[7], [8]], "PolyLine", points=link, name="ends")
        path = written(folder, "shared.xdmf", document(grid(TRIANGLES, [1, 1, 2, 2]), ends))
        assert read(path) == LAYERS._replace(facets={7: LEFT_END, 8: RIGHT_END})


def test_all_pieces_of_a_collection_count(folder):
    right = grid(TRIANGLES[:2], points=geometry(POINTS + np.array([1, 0])))
    path = written(folder, "a.xdmf", document(collection("Spatial", grid(TRIANGLES[:2]), right)))
    assert read(path) == Contents(4, 6, {}, {})
    path = written(folder, "b.xdmf", document(grid(TRIANGLES[:2]), grid(TRIANGLES[2:])))
    assert read(path) == Contents(4, 6, {}, {})


def test_several_meshes_are_named_but_a_part_of_the_first_is_none(folder):
    whole = grid(TRIANGLES, [1, 1, 2, 2])
    part = grid([(0, 1, 2)], points=geometry(POINTS[TRIANGLES[0]]), name="part")
    assert read(written(folder, "part.xdmf", document(whole, part))) == LAYERS
    moved = grid(TRIANGLES[:3], points=geometry(2 * POINTS))
    warning = (
        r"read as 'mesh' alone: it holds the meshes 'mesh', 'mesh \(2\)'; choose with mesh_name"
    )
    for grids in (whole + moved, collection("Temporal", whole, whole, moved)):
        path = written(folder, "two.xdmf", document(grids))
        with pytest.warns(match=warning) if COMM.rank == 0 else contextlib.nullcontext():
            assert read(path) == LAYERS
        assert read(path, mesh_name="mesh") == LAYERS
        assert read(path, mesh_name="mesh (2)") == Contents(3, 6, {}, {})


def test_sets_polylines_and_other_layouts(folder):
    written(folder, "x.bin", b"head" + POINTS[:, 0].astype(">f8").tobytes())
    x = '<DataItem Format="Binary" Precision="8" Endian="Big" Seek="4">x.bin</DataItem>'
    y = f'<DataItem ItemType="HyperSlab">{item([1, 2, 6])}{item(POINTS.ravel())}</DataItem>'
    points = f'<Geometry GeometryType="X_Y">{x}{y}</Geometry>'
    # From 1 on: a chain of three nodes, a polygon of three, and three triangles.
    mixed = [2, 3, 1, 2, 3, 3, 3, 1, 2, 5, 4, 1, 5, 4, 4, 2, 3, 6, 4, 2, 6, 5]
    sets = "".join(
        f'<Set Name="{name}" SetType="{kind}">{item(members)}</Set>'
        for name, kind, members in [
            ("floor", "Cell", [0]),
            ("soft", "Cell", [1, 2]),
            ("hot", "Node", [0, 3]),
        ]
    )
    text = grid(mixed, kind="Mixed", points=points, more=sets).replace(
        "<Topology", '<Topology BaseOffset="1"'
    )
    mesh = read(written(folder, "mixed.xmf", document(text)))
    assert mesh.cell_count == 4 and mesh.cells["soft"] == LEFT_CELLS
    assert mesh.facets["floor"] == [(0.5, 0), (1.5, 0)] and mesh.facets["hot"] == LEFT_END


def test_a_function_of_dolfinx_is_the_tags_only_on_request(folder):
    mesh = dolfinx.mesh.create_rectangle(COMM, [(0, 0), (2, 1)], (2, 1))
    material = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)), name="material")
    material.interpolate(lambda x: np.ceil(x[0]))
    with dolfinx.io.XDMFFile(COMM, folder / "field.xdmf", "w") as file:
        file.write_mesh(mesh)
        file.write_function(material, 0.0)
        file.write_function(material, 1.0)
    COMM.barrier()
    assert read(folder / "field.xdmf").cells == {}
    assert read(folder / "field.xdmf", cell_tags="material") == LAYERS
    text = (folder / "field.xdmf").read_text()
    edits = [("/Mesh/mesh/topology", "/gone", "field.h5, which has no /gone")]
    assert_edits_refused(folder, "wrong.xdmf", text, edits)


def test_what_could_hold_a_part_of_the_mesh_is_not_passed_over(folder):
    node_set = f'<Set Name="hot" SetType="Node">{item([0, 1])}</Set>'
    floor = grid([(0, 1)], kind="PolyLine", points=geometry(POINTS[:2]), more=node_set)
    edits = [
        ("</Domain>", f"{floor}</Domain>", "has sets of nodes, but not the mesh's points"),
        ("</Domain>", '<Grid GridType="Subset"/></Domain>', "the type 'subset'"),
        ("</Domain>", '<Grid Name="rest"/></Domain>', "'rest' needs both a Topology"),
        ("</Domain>", "<grid/></Domain>", "<grid>, which is not read"),
        ("</Domain>", "</Domain><Grid/>", "outside its Domain"),
        ("</Domain>", '<xi:include href="more.xmf"/></Domain>', "more.xmf, which is missing"),
        ("</Domain>", '<xi:include xpointer="xpointer(//Set)"/></Domain>', "points to nothing"),
        ("</Grid>", '<Set Name="top" SetType="Face"/></Grid>', "'top' is of the type 'face'"),
        ('Center="Cell"', 'Center="Face"', "has the Center 'face'"),
        ('"4">1 1 2 2', '"3">1 1 2', "'tag' has 3 values for 4 cells"),
        ('"4 3"', '"3 3"', r"12 values, but the Dimensions \[3, 3\]"),
        ('"4 3"', '"4 3" ItemType="Function"', "DataItem of the type 'function'"),
        ('"Triangle"', '"Triangle" Order="0 2 1"', "an Order of its own"),
        ("Triangle", "3DCoRectMesh", "cells of the type '3dcorectmesh'"),
    ]
    assert_edits_refused(folder, "wrong.xdmf", document(grid(TRIANGLES, [1, 1, 2, 2])), edits)

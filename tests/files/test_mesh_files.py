import dolfinx
import numpy as np
import pytest
from helpers import COMM, DATA

import sgfem_dolfinx as sg

pytestmark = pytest.mark.ranks


def outlet_value(mesh, coefficient, inlet="inlet", outlet="outlet"):
    """With u = 2 at x = 0 and a flux of 3 at x = 1, this is 2 + 3 * sum of width / a."""
    boundary = [sg.Dirichlet(2.0, on=inlet), sg.Neumann(3.0, on=outlet)]
    problem = sg.Problem(
        mesh, coefficient, goal=sg.Functional.boundary_mean(outlet), boundary=boundary
    )
    return sg.adapt(problem).goal_value


def written(folder, name, content):
    if COMM.rank == 0:
        (folder / name).write_bytes(content)
    COMM.barrier()
    return folder / name


@pytest.mark.parametrize("name", ["2.2-text", "2.2-binary", "4.1-text", "4.1-binary"])
def test_gmsh_formats_with_overlapping_groups(name):
    mesh = sg.read_mesh(DATA / f"layers-{name}.msh", COMM)
    assert outlet_value(mesh, {"Steel": 4, 2: 0.5}, 11) == pytest.approx(2 + 3 * (0.1 + 1.2))
    assert outlet_value(mesh, {"all": 2}) == pytest.approx(3.5)
    both = sg.Problem(
        mesh, 1, goal=sg.Functional.boundary(1, on="ends"), boundary=[sg.Dirichlet("x")]
    )
    assert sg.adapt(both).goal_value == pytest.approx(0.5)


@pytest.mark.parametrize("name", ["boundary-groups-gaps", "bar"])
def test_gmsh_with_gaps_unused_nodes_or_tetrahedra(name):
    assert outlet_value(sg.read_mesh(DATA / f"{name}.msh", COMM), 2) == pytest.approx(3.5)


def test_gmsh_without_groups():
    mesh = sg.read_mesh(DATA / "no-groups.msh", COMM)
    assert outlet_value(
        mesh, 2, lambda x: x[0] < 1e-9, lambda x: np.isclose(x[0], 1)
    ) == pytest.approx(3.5)
    with pytest.raises(sg.InputError, match="unknown facet tag 'inlet'; known: none"):
        outlet_value(mesh, 2)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("version", ["2.2", "4.1"])
def test_gmsh_saved_on_windows(folder, version, encoding):
    text = (
        (DATA / f"layers-{version}-text.msh")
        .read_text()
        .replace("\n", "\r\n")
        .replace("foam", "écume")
    )
    mesh = sg.read_mesh(written(folder, "LAYERS.MSH", text.encode(encoding)), COMM)
    assert outlet_value(mesh, {"steel": 4, "écume": 0.5}) == pytest.approx(5.9)


@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"])
def test_xdmf(folder, encoding):
    given = sg.read_mesh(DATA / "bar.msh", COMM.Split(COMM.rank))
    if COMM.rank == 0:
        kind = getattr(dolfinx.io.XDMFFile.Encoding, encoding)
        with dolfinx.io.XDMFFile(given.mesh.comm, folder / "bar.xdmf", "w", kind) as file:
            file.write_mesh(given.mesh)
            given.mesh.topology.create_connectivity(2, 3)
            for name, tags in (("sides", given.facet_tags), ("parts", given.cell_tags)):
                tags.name = name
                file.write_meshtags(tags, given.mesh.geometry)
    COMM.barrier()
    assert outlet_value(sg.read_mesh(folder / "bar.xdmf", COMM), {1: 2}, 11, 12) == pytest.approx(
        3.5
    )
    if encoding == "HDF5":
        moved = written(
            folder, "moved.xdmf", (folder / "bar.xdmf").read_bytes().replace(b"bar.h5", b"gone.h5")
        )
        with pytest.raises(sg.InputError, match=r"gone\.h5, which is missing"):
            sg.read_mesh(moved, COMM)


def one_grid(kind, cells, tags):
    """An XDMF file as meshio lays it out: each has all points, and one kind of cell."""

    def item(values, kind="Int"):
        shape, text = " ".join(map(str, np.shape(values))), " ".join(map(str, np.ravel(values)))
        return f'<DataItem DataType="{kind}" Dimensions="{shape}" Format="XML">{text}</DataItem>'

    points = [(x, y) for x in (0, 0.5, 1) for y in (0, 1)]
    return f"""<Xdmf Version="3.0"><Domain><Grid Name="Grid">
        <Geometry GeometryType="XY">{item(points, "Float")}</Geometry>
        <Topology TopologyType="{kind}" NumberOfElements="{len(cells)}"
            NodesPerElement="{len(cells[0])}">{item(cells)}</Topology>
        <Attribute Name="tag" AttributeType="Scalar" Center="Cell">{item(tags)}</Attribute>
        </Grid></Domain></Xdmf>""".encode()


def test_xdmf_with_a_facet_file(folder):
    triangles = [(0, 2, 1), (1, 2, 3), (2, 4, 3), (3, 4, 5)]
    written(folder, "cells.xdmf", one_grid("Triangle", triangles, [1, 1, 2, 2]))
    written(folder, "facets.xdmf", one_grid("Polyline", [(0, 1), (4, 5)], [11, 12]))
    mesh = sg.read_mesh(folder / "cells.xdmf", COMM, facet_file=folder / "facets.xdmf")
    assert outlet_value(mesh, {1: 1, 2: 4}, 11, 12) == pytest.approx(2 + 3 * (0.5 + 0.125))


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("quads.msh", "quadrilateral.*RecombineAll"),
        ("curved.msh", "curved.*ElementOrder"),
        ("lines-only.msh", "no triangles.*Physical Surface"),
        ("missing.msh", "cannot read the mesh file.*missing.msh"),
        ("missing.xdmf", "cannot read the mesh file"),
        ("layers.geo", "must be a Gmsh mesh"),
    ],
)
def test_unusable_files(name, message):
    with pytest.raises(sg.InputError, match=message):
        sg.read_mesh(DATA / name, COMM)


def test_a_file_cut_short(folder):
    content = (DATA / "layers-4.1-text.msh").read_bytes()
    with pytest.raises(sg.InputError, match="cut short"):
        sg.read_mesh(written(folder, "cut.msh", content[:-50]), COMM)
    with pytest.raises(sg.InputError, match="damaged"):
        sg.read_mesh(written(folder, "hole.msh", content[:-90] + content[-20:]), COMM)

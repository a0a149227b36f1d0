import dolfinx
import meshio
import numpy as np
import pytest
import ufl
from helpers import COMM, DATA, diffusion, wall
from small_meshes import written

import sgfem_dolfinx as sg

pytestmark = pytest.mark.ranks


def outlet_value(mesh, coefficient, inlet="inlet", outlet="outlet"):
    """With u = 2 at x = 0 and a flux of 3 at x = 1, this is 2 + 3 * sum of width / a."""
    boundary = [sg.Dirichlet(2.0, on=inlet), sg.Neumann(3.0, on=outlet)]
    problem = sg.Problem(
        mesh, coefficient, goal=sg.Functional.boundary_mean(outlet), boundary=boundary
    )
    return sg.adapt(problem).goal_value


@pytest.mark.parametrize(
    "name", [f"{v}-{kind}" for v in (2.2, 4.1) for kind in ("text", "binary", "parametric")]
)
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


def test_gmsh_with_repeated_sections_and_a_long_version(folder):
    text = (DATA / "layers-2.2-text.msh").read_text().replace("2.2 0 8", "2.200000 0 8")
    start, rest = text.split("$Elements\n")
    _, *rows, end = rest.splitlines()
    halves = (
        "\n".join(["$Elements", str(len(own)), *own, end, ""]) for own in (rows[:9], rows[9:])
    )
    mesh = sg.read_mesh(written(folder, "twice.msh", (start + "".join(halves)).encode()), COMM)
    assert outlet_value(mesh, {"steel": 4, "foam": 0.5}) == pytest.approx(5.9)


def strip():
    """Two layers of eight triangles, with the tags 1 and 2; their ends have 11 and 12."""
    points = np.array([(x, y, 0) for x in np.linspace(0, 1, 5) for y in (0, 0.3, 1)])
    cells = np.array([(i, i + 3, i + 1) for i in range(11) if i % 3 < 2])
    cells = np.vstack([cells, cells[:, [2, 1, 1]] + [0, 0, 1]])
    lines = np.array([(0, 1), (1, 2), (12, 13), (13, 14)])
    return (
        points,
        cells,
        1 + (points[cells, 0].mean(axis=1) > 0.5),
        lines,
        np.array([11, 11, 12, 12]),
    )


def saved(folder, name, points, blocks, data=None, **options):
    mesh = meshio.Mesh(points, blocks, cell_data=data, **options.pop("sets", {}))
    vars(mesh).update(options)
    if COMM.rank == 0:
        mesh.write(folder / name)
    COMM.barrier()
    return folder / name


LAYERS = 2 + 3 * (0.5 + 0.125)


@pytest.mark.parametrize(("seed", "suffix"), [(0, "xdmf"), (1, "vtu"), (2, "xdmf"), (3, "vtu")])
def test_renumbering_reordering_and_padding_change_nothing(folder, seed, suffix):
    generator, (points, cells, materials, lines, ends) = np.random.default_rng(seed), strip()
    rows = generator.permutation(np.append(np.arange(16), generator.integers(16, size=5)))
    cells, materials = generator.permuted(cells[rows], axis=1), materials[rows]
    points = np.vstack([points, points[:3], generator.random((4, 3))])
    order = generator.permutation(len(points))
    blocks = [("line", order.argsort()[lines[:, ::-1]]), ("triangle", order.argsort()[cells])]
    data = {"density": [0.5 + ends, 0.5 + materials], "tag": [ends, materials]}
    path = saved(folder, f"whole.{suffix}", points[order], blocks, data)
    own, few = np.unique(lines, return_inverse=True)
    rounded = points[own].astype(np.float32)
    facets = saved(
        folder, "ends.xdmf", rounded, [("line", few.reshape(-1, 2))], {"end": [ends + 10]}
    )
    for mesh, tags in (
        (sg.read_mesh(path), (11, 12)),
        (sg.read_mesh(path, facet_file=facets), (21, 22)),
    ):
        assert mesh.mesh.topology.index_map(2).size_global == 16 and not mesh.warnings
        assert outlet_value(mesh, {1: 1, 2: 4}, *tags) == pytest.approx(LAYERS)


def mesh_function(folder, name, dim, values):
    rows = "".join(f'<entity index="{i}" value="{value}"/>' for i, value in enumerate(values))
    text = f'<dolfin><mesh_function type="uint" dim="{dim}">{rows}</mesh_function></dolfin>'
    written(folder, name, text.encode())


def test_groups_of_abaqus_med_and_dolfin(folder):
    points, cells, materials, lines, ends = strip()
    layers = {name: [np.flatnonzero(materials == k)] for k, name in enumerate(("soft", "hard"), 1)}
    sets = {"cell_sets": layers, "point_sets": {"inlet": np.arange(3), "outlet": np.arange(12, 15)}}
    families = {-1: ["soft", "all"], -2: ["hard", "all"], -11: ["inlet"], -12: ["outlet"]}
    blocks, data = [("triangle", cells), ("line", lines)], {"cell_tags": [-materials, -ends]}
    for path in (
        saved(folder, "strip.inp", points, blocks[:1], sets=sets),
        saved(folder, "strip.med", points, blocks, data, cell_tags=families),
    ):
        assert outlet_value(sg.read_mesh(path), {"soft": 1, "hard": 4}) == pytest.approx(LAYERS)
    path = saved(folder, "old.xml", points[:, :2], blocks[:1])
    mesh_function(folder, "old_physical_region.xml", 2, materials)
    sides = [tuple(np.delete(cell, side)) for cell in np.sort(cells) for side in range(3)]
    for numbering in (sorted(set(sides)), list(dict.fromkeys(sides))):
        tags = dict(zip(map(tuple, lines), ends, strict=True))
        mesh_function(folder, "old_facet_region.xml", 1, [tags.get(side, 0) for side in numbering])
        assert outlet_value(sg.read_mesh(path), {1: 1, 2: 4}, 11, 12) == pytest.approx(LAYERS)


ASSEMBLY = """*Heading
Träger, with one part placed twice
*Part, name=Layer
*Node
1, 0., 0.
2, 0.5, 0.
** a comment does not end the card
*Node, nset=top
7, 0.5, 1.
9, 0., 1.
*Element, type=DC2D3
1, 1, 2, 7
*ELEMENT, TYPE=CPS3,
 ELSET=upper
2, 1, 7,
9
*Elset, elset=body
1,
*Elset, elset=Body
UPPER
*End Part
*Assembly, name=all
*Instance, name=soft, part=Layer
*End Instance
*Instance, name=hard, part=layer
0.5, 0., 0.
0.75, 0.5, 0., 0.75, 0.5, 1., 180.
*End Instance
*Node
1, 5., 5., 5.
*Nset, nset=inlet, instance=soft, generate
1, 9, 8
*Include, input=surfaces.txt
*End Assembly
*Step
*Node Output
NT
"""


@pytest.mark.filterwarnings("ignore:parts of the mesh")
@pytest.mark.parametrize("encoding", ["cp1252", "utf-16"])
def test_an_abaqus_assembly(folder, encoding):
    def read(text):
        return sg.read_mesh(written(folder, "parts.inp", text.encode(encoding)))

    written(folder, "surfaces.txt", b"*Surface, type=ELEMENT, name=outlet\nhard.upper, S3\n")
    mesh = read(ASSEMBLY)
    assert "touch without sharing" in mesh.warnings[0]
    for goal, expected in [
        (sg.Functional(density={"soft.body": 0, "hard.body": 1}), 0.75 / 2),
        (sg.Functional(density="region('hard.upper')"), 5 / 6 / 4),
        (sg.Functional.boundary(1, on="outlet"), 1),
        (sg.Functional.boundary("1 / x", on="hard.top"), 0.5),
        (sg.Functional.boundary(1, on="inlet"), 0),
    ]:
        problem = sg.Problem(mesh, 1, goal=goal, boundary=[sg.Dirichlet("x")])
        assert sg.solve(sg.Discretization(problem)).goal_value == pytest.approx(expected)
    lone = ASSEMBLY[: ASSEMBLY.index("*Instance, name=hard")].replace("0.5, 1.", "5.D-1, 1.")
    assert {"body", "soft.body"} <= read(lone).cell_names.keys()
    names = read(lone + "*Elset, elset=body, instance=soft\n1").cell_names
    assert "body" not in names and names["assembly.body"] != names["soft.body"]
    for old, new, message in [
        ("1, 1, 2, 7", "1, 1, 2, 8", "node 8, which is missing"),
        ("UPPER", "lower", "'lower' is used before"),
        ("DC2D3", "U3", "U3 is unknown"),
        ("*End Part", "*Ngen\n1, 7\n*End Part", "ngen computes"),
    ]:
        with pytest.raises(sg.InputError, match=message):
            read(ASSEMBLY.replace(old, new))


def test_ambiguous_tags_doubled_cells_and_loose_facets(folder):
    points, cells, materials, lines, ends = strip()
    blocks, data = [("triangle", np.vstack([cells, cells])), ("line", lines)], {}
    data["material"] = [np.append(materials, 0 * materials + 3), ends]
    data["part"] = [np.full(32, 7), ends]
    path = saved(folder, "two.xdmf", points, blocks, data)
    with pytest.raises(sg.InputError, match=r"any of 'material', 'part' could be.*cell_tags"):
        sg.read_mesh(path)
    with pytest.raises(sg.InputError, match="did you mean 'material'"):
        sg.read_mesh(path, cell_tags="materiel")
    mesh = sg.read_mesh(path, cell_tags="material", facet_tags="part")
    assert outlet_value(mesh, "region(3) + 3 * region(2)", 11, 12) == pytest.approx(LAYERS)
    for wrong, message in [
        (
            [("triangle", cells), ("line", lines + [0, 4] * (lines < 3))],
            r"2 tagged facet\(s\) match no",
        ),
        ([("triangle", np.vstack([cells[1:], [3, 4, 14]])), ("line", lines)], "so they overlap"),
        ([("triangle", cells + 1), ("line", lines)], "a node that the file does not have"),
    ]:
        with pytest.raises(sg.InputError, match=message):
            sg.read_mesh(saved(folder, "wrong.xdmf", points, wrong, {"tag": [materials, ends]}))


@pytest.mark.filterwarnings("ignore:parts of the mesh")
def test_parts_that_touch_without_sharing_nodes(folder):
    points, cells, *_ = strip()
    both = np.vstack([points, points * [1, -1, 1] + [0, 1, 0] + np.eye(3)[0]])
    mesh = sg.read_mesh(
        saved(folder, "two.vtu", both, [("triangle", np.vstack([cells, cells + 15]))])
    )
    assert (
        "touch without sharing nodes, on 4 facets" in sg.adapt(sg.Problem(mesh, 1, 1)).warnings[0]
    )
    apart = [("triangle", np.arange(48).reshape(-1, 3))]
    mesh = sg.read_mesh(saved(folder, "broken.vtu", points[cells.ravel()], apart))
    assert mesh.mesh.geometry.index_map().size_global == 15 and not mesh.warnings


def test_data_and_goals_on_facets_inside_the_domain():
    """The joint lies at x = 0.4, and is 0.5 long."""
    mesh = sg.read_mesh(DATA / "layers-4.1-text.msh", COMM)
    joint, ends = sg.Functional.boundary_mean("joint"), sg.Dirichlet(on="ends")
    problem = sg.Problem(mesh, 1, sg.Functional.boundary(5, on="joint"), joint, boundary=ends)
    assert sg.adapt(problem).goal_value == pytest.approx(5 * 0.4 * 0.6)
    space = dolfinx.fem.functionspace(mesh.mesh, ("P", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    inner = ufl.Measure("dS", domain=mesh.mesh, subdomain_data=mesh.facet_tags)
    bcs = [wall(space, lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 1))]
    problem = sg.Problem.from_forms(
        diffusion(1, u, v), 5 * v("+") * inner(13), bcs, ufl.avg(v) * inner(13)
    )
    assert sg.adapt(problem).goal_value == pytest.approx(0.6)
    nodes = dolfinx.fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0.4))
    bcs.append(dolfinx.fem.dirichletbc(1.2, nodes, space))
    goal = sg.Functional.outflow("joint")
    for problem in (
        sg.Problem(mesh, 1, 0, goal, boundary=[ends, sg.Dirichlet(1.2, on="joint")]),
        sg.Problem.from_forms(diffusion(1, u, v), None, bcs, goal, mesh=mesh),
    ):
        assert sg.adapt(problem).goal_value == pytest.approx(-2.5)
    for value in ({"Steel": 1}, "region(2)"):
        with pytest.raises(sg.InputError, match="two values on the facet"):
            sg.Problem(mesh, 1, boundary=[ends, sg.Dirichlet(value, on="joint")])
        with pytest.raises(sg.InputError, match="two values on the facet"):
            sg.Problem(mesh, 1, sg.Functional.boundary(value, on="joint"))


def test_overlapping_and_inverted_cells(folder):
    points, cells, *_ = strip()
    both = [("triangle", np.vstack([cells, cells + len(points)]))]
    with pytest.raises(sg.InputError, match="parts of the mesh overlap"):
        sg.read_mesh(
            saved(
                folder, "two.vtu", np.vstack([points, 0.3 * points + 0.4 * np.tri(2, 3)[1]]), both
            )
        )
    points[7, 0] = 0.9
    with pytest.raises(sg.InputError, match="one is inverted"):
        sg.read_mesh(saved(folder, "tangled.vtu", points, [("triangle", cells)]))


@pytest.mark.filterwarnings("ignore:parts of the mesh")
def test_a_facet_file_tells_the_faces_of_a_crack_apart_or_is_refused(folder):
    points, cells, _, lines, _ = strip()
    points = np.vstack([points, points + np.eye(3)[0]])
    path = saved(folder, "crack.xdmf", points, [("triangle", np.vstack([cells, cells + 15]))])
    facets = saved(folder, "same.xdmf", points, [("line", lines[2:])], {"tags": [[5, 5]]})
    mesh = sg.read_mesh(path, facet_file=facets)
    assert COMM.allreduce(len(mesh.facet_tags.values)) == 2
    facets = saved(folder, "other.xdmf", points[:15], [("line", lines[2:])], {"tags": [[5, 5]]})
    with pytest.raises(sg.InputError, match="both faces of a crack"):
        sg.read_mesh(path, facet_file=facets)


def test_a_node_set_of_second_order_needs_the_nodes_on_the_edges(folder):
    points = np.array([(0, 0), (1, 0), (0, 1), (0.5, 0), (0.5, 0.5), (0, 0.5)])
    sets = {"point_sets": {"legs": np.array([0, 1, 2, 3, 5])}}
    path = saved(folder, "one.inp", points, [("triangle6", [range(6)])], sets=sets)
    goal = sg.Functional.boundary(1, on="legs")
    problem = sg.Problem(sg.read_mesh(path), 1, goal=goal, boundary=sg.Dirichlet(1))
    assert sg.adapt(problem).goal_value == pytest.approx(2)


def test_a_script_finds_all_of_a_group_that_overlaps_others():
    part = sg.read_mesh(DATA / "layers-4.1-text.msh", COMM)
    space = dolfinx.fem.functionspace(part.mesh, ("P", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    dx = ufl.Measure("dx", domain=part.mesh, subdomain_data=part.cell_tags)
    problem = sg.Problem.from_forms(diffusion(1, u, v), None, [wall(space, value=1)], v * dx(2))
    assert sg.adapt(problem).goal_value == pytest.approx(0.6 * 0.5)


@pytest.mark.parametrize("arguments", [[None], ["mesh.xdmf", "facets.xdmf"]])
def test_wrong_arguments(arguments):
    with pytest.raises(sg.InputError, match=r"one path|facet_file="):
        sg.read_mesh(*arguments)

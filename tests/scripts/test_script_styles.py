"""Elements, number types and measures that scripts use: each is right, or refused in one line."""

import inspect
import warnings

import basix
import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import COMM, deterministic, integral
from scripts import BOTTOM, LEFT, RIGHT, TOP, conduction, rectangle

import sgfem_dolfinx as sg
from sgfem_dolfinx.data.functions import Points, SpatialFunction
from sgfem_dolfinx.mesh import simplex
from sgfem_dolfinx.mesh.grid import starting_grid

pytestmark = pytest.mark.ranks
VARIANTS = basix.LagrangeVariant
CAN_REORDER = "dof_ordering" in inspect.signature(basix.ufl.element).parameters


def test_a_picard_form_is_called_nonlinear():
    s = rectangle()
    uh, bcs = fem.Function(s.space), [s.fix(0.0, LEFT)]
    a, load = conduction(s) * s.dx, s.v * s.dx
    with pytest.raises(sg.InputError, match="the form is nonlinear: a holds"):
        sg.Problem.from_forms((1 + uh**2) * conduction(s) * s.dx, load, bcs, uh * s.dx)
    with pytest.raises(sg.InputError, match="the form is nonlinear: L holds"):
        sg.Problem.from_forms(a, ufl.exp(uh) * s.v * s.dx, bcs, uh * s.dx)


@pytest.mark.slow
def test_a_picard_form_with_the_test_function_in_its_goal_is_warned_of():
    s = rectangle()
    uh = fem.Function(s.space)
    forms = ((1 + uh**2) * conduction(s) * s.dx, s.v * s.dx, [s.fix(0.0, LEFT)], s.v * s.dx)
    with warnings.catch_warnings(action="ignore"):
        problem = sg.Problem.from_forms(*forms)
    (message,) = sg.adapt(problem).warnings
    assert "a holds uh" in message and "the form is nonlinear" in message
    uh.x.array[:] = 1
    assert not sg.adapt(problem).warnings


def test_cells_that_cannot_be_refined():
    cells = dolfinx.mesh.CellType
    for mesh, message in [
        (dolfinx.mesh.create_unit_interval(COMM, 8), "interval cells"),
        (dolfinx.mesh.create_unit_square(COMM, 3, 3, cells.quadrilateral), "quadrilateral cells"),
        (dolfinx.mesh.create_unit_cube(COMM, 2, 2, 2, cells.hexahedron), "hexahedron cells"),
    ]:
        space = fem.functionspace(mesh, ("Lagrange", 1))
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        bc = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(space, lambda x: x[0] < 1e-9), space)
        with pytest.raises(sg.InputError, match=message):
            sg.Problem.from_forms(u * v * ufl.dx, v * ufl.dx, [bc], sg.Functional.outflow(bc))


def test_complex_numbers_and_macro_elements_are_refused():
    s = rectangle()
    a, load, walls = conduction(s) * s.dx, s.v * s.dx, [s.fix(0.0, LEFT)]
    number, wave = fem.Constant(s.mesh, 1 + 1j), fem.Function(s.space, dtype=np.complex128)
    wave.x.array[:] = 1j
    macro = fem.Function(fem.functionspace(s.mesh, basix.ufl.element("iso", "triangle", 1)))
    for source, bcs, message in [
        (number * s.v * s.dx, walls, "a Constant is complex"),
        (sg.Functional(number), walls, "a Constant is complex"),
        (wave * s.v * s.dx, walls, "Function 'f' is complex"),
        (wave * s.v * s.ds, walls, "Function 'f' is complex"),
        (1j * s.v * s.dx, walls, "has a complex number"),
        (load, [s.fix(number, LEFT)], "condition 1 is complex"),
        (load, [s.fix(wave, LEFT)], "condition 1 is complex"),
        (macro * s.v * s.dx, walls, r"macro \(iso\) element"),
    ]:
        with pytest.raises(sg.InputError, match=message):
            sg.Problem.from_forms(a, source, bcs)


def test_functions_of_any_polynomial_element_keep_their_values():
    def linear(x):
        return 1 + x[0] - 2 * x[1]

    def field(x):
        return np.array([linear(x), 3 * x[0]])

    def element(family, degree, **options):
        return basix.ufl.element(family, "triangle", degree, **options)

    cases = [
        (element("P", 3, lagrange_variant=VARIANTS.bernstein), linear),
        (element("P", 3, lagrange_variant=VARIANTS.equispaced), linear),
        (element("DG", 2, lagrange_variant=VARIANTS.legendre), linear),
        (element("DG", 1, lagrange_variant=VARIANTS.gl_centroid), linear),
        (element("CR", 1), linear),
        (basix.ufl.enriched_element([element("P", 1), element("Bubble", 3)]), linear),
        (element("BDM", 1), field),
        (element("N1curl", 2), field),
        (element("P", 1, shape=(2,), dtype=np.float32), field),
    ]
    if CAN_REORDER:
        cases.append((element("P", 2, dof_ordering=[0, 3, 5, 1, 2, 4]), linear))
    for given, exact in cases:
        mesh = dolfinx.mesh.create_unit_square(COMM, 4, 4, dtype=given.dtype)
        function = fem.Function(fem.functionspace(mesh, given), dtype=given.dtype)
        function.interpolate(exact)
        grid = starting_grid(mesh)
        x = simplex.positions(grid.vertices, simplex.rule(2, 4)[0])
        read = SpatialFunction(function, "f", grid, function.ufl_shape)
        values = read(Points(grid, np.arange(grid.num_cells), x))
        assert values.ravel() == pytest.approx(exact(x).ravel(), abs=1e-5), given


@pytest.mark.parametrize(
    "options",
    [
        {"dof_ordering": [0, 3, 5, 1, 2, 4]},
        {"dtype": np.float32},
        {"lagrange_variant": VARIANTS.bernstein},
    ],
    ids=lambda options: next(iter(options)),
)
def test_boundary_values_in_other_bases_and_precisions(options):
    """u = x^2 - y^2 + 3 x y is harmonic, and its mean is 3 / 4."""
    if "dof_ordering" in options and not CAN_REORDER:
        pytest.skip("this Basix cannot make such an element")
    element = basix.ufl.element("P", "triangle", 2, **options)
    mesh = dolfinx.mesh.create_unit_square(COMM, 4, 4, dtype=element.dtype)
    space = fem.functionspace(mesh, element)
    u, v, g = (
        ufl.TrialFunction(space),
        ufl.TestFunction(space),
        fem.Function(space, dtype=element.dtype),
    )
    g.interpolate(lambda x: x[0] ** 2 - x[1] ** 2 + 3 * x[0] * x[1])
    facets = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[0] > -1)
    bc = fem.dirichletbc(g, fem.locate_dofs_topological(space, 1, facets))
    a = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
    result = sg.adapt(sg.Problem.from_forms(a, None, [bc], v * ufl.dx))
    assert result.goal_value == pytest.approx(0.75, abs=1e-6) and not result.warnings
    mean = result.primal.mean()
    x = mean.function_space.tabulate_dof_coordinates().T
    assert mean.x.array == pytest.approx(x[0] ** 2 - x[1] ** 2 + 3 * x[0] * x[1], abs=1e-5)


def facet_entities(s, *sides):
    """Pairs of a cell and its local facet, as DOLFINx lists them."""
    facets = np.concatenate([s.sides[side] for side in sides])
    facets = facets[facets < s.mesh.topology.index_map(1).size_local]
    s.mesh.topology.create_connectivity(2, 1)
    to_cells, to_facets = s.mesh.topology.connectivity(1, 2), s.mesh.topology.connectivity(2, 1)
    cells = [to_cells.links(facet)[0] for facet in facets]
    local = [list(to_facets.links(c)).index(f) for c, f in zip(cells, facets, strict=True)]
    return np.array([cells, local], dtype=np.int32).T.ravel()


def test_subdomains_as_lists_of_entities():
    s = rectangle()
    owned = s.mesh.topology.index_map(2).size_local
    right_half = s.dx.subdomain_data().find(2)
    dx = ufl.Measure("dx", s.mesh, subdomain_data=[(7, right_half[right_half < owned])])
    overlapping = [(1, facet_entities(s, RIGHT, TOP)), (2, facet_entities(s, TOP, BOTTOM))]
    ds = ufl.Measure("ds", s.mesh, subdomain_data=overlapping)
    a, load, bcs = conduction(s) * ufl.dx, s.v * ds((1, 2)), [s.fix(0.0, LEFT)]
    result = sg.adapt(sg.Problem.from_forms(a, load, bcs, s.v * dx(7)))
    assert result.goal_value == pytest.approx(integral(deterministic(a, load, bcs) * dx(7)))
    for lists, message in [([(1, [0, 1, 2])], "no usable list"), ([], "empty list")]:
        with pytest.raises(sg.InputError, match=message):
            sg.Problem.from_forms(a, s.v * ufl.ds(1, domain=s.mesh, subdomain_data=lists), bcs)


def test_compiled_forms_beside_their_ufl():
    s = rectangle()
    other, k = s.constants(2, 2)
    mirrored = dolfinx.mesh.meshtags(s.mesh, 1, s.sides[TOP], RIGHT)
    # These two have the signatures of the forms below, but another Constant and other tags.
    decoy_a = other * conduction(s) * s.dx  # noqa: F841
    decoy_load = s.v * s.ds(RIGHT, subdomain_data=mirrored)  # noqa: F841
    a, load, bcs = k * conduction(s) * s.dx, s.v * s.ds(RIGHT), [s.fix(0.0, LEFT)]
    compiled_a, compiled_load = fem.form([a, load])
    if not hasattr(compiled_a._cpp_object, "constants"):
        pytest.skip("this DOLFINx does not tell a compiled form's Constants")
    problem = sg.Problem.from_forms(compiled_a, compiled_load, bcs, compiled_load)
    k.value = 4
    assert sg.adapt(problem).goal_value == pytest.approx(1 / 4)
    del a
    with pytest.raises(sg.InputError, match="a is compiled, and no variable"):
        sg.Problem.from_forms(compiled_a, load, bcs)

"""Random problems on the unit square, written as DOLFINx scripts. They do not use the package.

The square has 2 x 2 or 3 x 3 blocks. A block's material is certain, or one of two uncertain ones.
Any change to what a seed draws needs `plane_truths.py` to run again.
"""

from dataclasses import dataclass, field
from types import SimpleNamespace

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from scipy import stats

KINDS = ("absorption", "resonance", "robin", "anisotropy", "blocks", "elasticity")
LEFT, RIGHT, BOTTOM, TOP = 1, 2, 3, 4


@dataclass
class Input:
    law: object
    #: The value outside the law's range at which the form is singular; None for a load.
    pole: float | None = 0.0


@dataclass
class Case:
    kind: str
    #: By block, the factor on its material.
    scales: np.ndarray
    #: By block: 0 for a certain material, 1 for the input "first" and 2 for "second".
    materials: np.ndarray
    #: By block, the source's density and the first goal's weight.
    sources: np.ndarray
    weights: np.ndarray
    #: The sides on which u = 0.
    held: tuple
    #: Whether only the lowest block's part of the left side is held.
    is_partly_held: bool = False
    inputs: dict = field(default_factory=dict)
    angle: float = 0.0
    poisson: float = 0.3
    #: What the run is given.
    squares: int = 2
    diagonal: str = "right"
    degree: int = 1
    tolerance: dict = field(default_factory=dict)


def _pick(generator, options):
    return options[generator.integers(len(options))]


def _decades(generator, low, high):
    return 10 ** generator.uniform(low, high)


def _positive(generator, size, most_decades):
    """A law round `size`, whose ends are up to so many decades apart."""
    ratio = _decades(generator, 0.1, most_decades)
    low, high = size / ratio**0.5, size * ratio**0.5
    laws = [
        stats.uniform(low, high - low),
        stats.loguniform(low, high),
        stats.beta(2, 3, low, high - low),
        stats.lognorm(generator.uniform(0.05, 0.25), scale=size),
    ]
    return Input(_pick(generator, laws))


def _near_loss_of_coercivity(generator, case, name, critical):
    """A negative factor, up to 99% of the `critical` one for the softest material."""
    share = 1 - _decades(generator, -2, -0.3)
    softest = 1 - _decades(generator, -2.5, -0.7)
    case.inputs["first"] = Input(stats.uniform(softest, 2 * (1 - softest)), share * softest)
    low = -share * softest * critical
    high = low * generator.uniform(-0.3, 0.8)
    case.inputs[name] = Input(stats.uniform(low, high - low), -softest * critical)
    case.scales[:], case.materials[:] = 1, 1


def draw(seed):
    """The case of a seed. The kinds take turns."""
    generator, kind = np.random.default_rng([2, seed]), KINDS[seed % len(KINDS)]
    count = int(generator.integers(2, 4))
    shape = (count, count)

    def some_blocks():
        chosen = generator.random(shape) < generator.uniform(0, 0.8)
        chosen.flat[generator.integers(count**2)] = True
        return 1.0 * chosen

    case = Case(
        kind,
        scales=10 ** generator.uniform(-0.3, 0.3, shape),
        materials=some_blocks().astype(int),
        sources=some_blocks(),
        weights=some_blocks(),
        held=_pick(generator, [(LEFT,), (LEFT, BOTTOM), (LEFT, BOTTOM, TOP)]),
        squares=count * int(generator.integers(1, 3)),
        diagonal=_pick(generator, ["left", "right", "crossed"]),
        degree=int(generator.integers(1, 3)),
    )
    case.inputs["first"] = _positive(generator, 1.0, 1.5)
    if kind == "absorption":
        case.inputs["reaction"] = _positive(generator, _decades(generator, 0, 2.3), 2)
        case.held = _pick(generator, [case.held, ()])
    elif kind == "resonance":
        # The least eigenvalue of the Laplacian with these sides held.
        critical = np.pi**2 * {1: 0.25, 2: 0.5, 3: 1.25}[len(case.held)]
        _near_loss_of_coercivity(generator, case, "reaction", critical)
    elif kind == "robin" and generator.random() < 0.3:
        case.held = (LEFT,)
        _near_loss_of_coercivity(generator, case, "film", critical=1.0)
    elif kind == "robin":
        case.inputs["film"] = _positive(generator, _decades(generator, -1, 2), 2.5)
        case.held = _pick(generator, [case.held, ()])
    elif kind == "anisotropy":
        case.inputs["second"] = _positive(generator, _decades(generator, -2, -0.3), 1.5)
        case.angle = _pick(generator, [0.0, generator.uniform(0, np.pi)])
    else:
        is_stiff = generator.random(shape) < 0.5
        case.scales *= np.where(is_stiff, _decades(generator, 0.7, 3), 1)
        case.materials.flat[generator.choice(count**2, 2, replace=False)] = 1, 2
        case.inputs["second"] = _positive(generator, 1.0, 2.5 if kind == "blocks" else 1)
        case.poisson = generator.uniform(0.1, 0.48)
        case.is_partly_held = bool(generator.random() < 0.3)
    loads = [stats.norm(1, generator.uniform(0.02, 0.5)), stats.uniform(0.5, 1)]
    case.inputs["load"] = Input(_pick(generator, loads), None)
    if generator.random() < 0.7:
        case.tolerance = {"rtol": _decades(generator, -2.5, -0.5)}
    else:
        case.tolerance = {"std_rtol": _decades(generator, -1.7, -0.3)}
    return case


def starting_mesh(case, comm):
    diagonal = getattr(dolfinx.mesh.DiagonalType, case.diagonal)
    return dolfinx.mesh.create_unit_square(comm, case.squares, case.squares, diagonal=diagonal)


def _side(mesh, side, below=1.0):
    axis, value = {LEFT: (0, 0), RIGHT: (0, 1), BOTTOM: (1, 0), TOP: (1, 1)}[side]
    return dolfinx.mesh.locate_entities_boundary(
        mesh, 1, lambda x: (np.abs(x[axis] - value) < 1e-14) & (x[1] < below + 1e-14)
    )


def script(case, mesh, degree):
    """The forms, the conditions, the goals by name, and the uncertain Constants by name."""
    count, is_elastic = len(case.scales), case.kind == "elasticity"
    space = fem.functionspace(mesh, ("Lagrange", degree, *([(2,)] if is_elastic else [])))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    constants = {name: fem.Constant(mesh, 1.0) for name in case.inputs}
    cellwise = fem.functionspace(mesh, ("DG", 0))

    def by_block(values):
        function = fem.Function(cellwise)
        function.interpolate(lambda x: values[tuple((x[:2] * count).astype(int))])
        return function

    mesh.topology.create_connectivity(1, 2)
    right = np.sort(_side(mesh, RIGHT))
    tags = dolfinx.mesh.meshtags(mesh, 1, right, np.full(len(right), RIGHT, dtype=np.int32))
    dx, ds = ufl.Measure("dx", mesh), ufl.Measure("ds", mesh, subdomain_data=tags)
    parts = [by_block(case.scales * (case.materials == number)) for number in range(3)]
    material = parts[0] + constants["first"] * parts[1]
    if case.kind in ("blocks", "elasticity"):
        material += constants["second"] * parts[2]
    if is_elastic:
        ratio = fem.Constant(mesh, case.poisson / (1 - 2 * case.poisson))
        strains = ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v)))
        a = material * (strains + ratio * ufl.div(u) * ufl.div(v)) * dx
    elif case.kind == "anisotropy":
        along = fem.Constant(mesh, np.array([np.cos(case.angle), np.sin(case.angle)]))
        across = ufl.perp(along)
        tensor = material * ufl.outer(along, along)
        tensor += constants["second"] * ufl.outer(across, across)
        a = ufl.dot(tensor * ufl.grad(u), ufl.grad(v)) * dx
    else:
        a = material * ufl.dot(ufl.grad(u), ufl.grad(v)) * dx
    if "reaction" in constants:
        a += constants["reaction"] * u * v * dx
    if "film" in constants:
        a += constants["film"] * u * v * ds(RIGHT)

    value, y = v[1] if is_elastic else v, ufl.SpatialCoordinate(mesh)[1]
    load = constants["load"] * by_block(case.sources) * value * dx + y / 4 * value * ds(RIGHT)
    goals = {"blocks": by_block(case.weights) * value * dx, "side": (1 - y) * value * ds(RIGHT)}
    bcs = []
    for side in case.held:
        below = 1 / count if side == LEFT and case.is_partly_held else 1.0
        dofs = fem.locate_dofs_topological(space, 1, _side(mesh, side, below))
        bcs.append(fem.dirichletbc(np.zeros(v.ufl_shape), dofs, space))
    return SimpleNamespace(a=a, load=load, bcs=bcs, goals=goals, constants=constants)

"""Problem files: TOML in, a `Problem` and the keywords of `adapt` out."""

import os
from collections.abc import Sequence
from dataclasses import fields as dataclass_fields
from pathlib import Path
from typing import Any

from mpi4py import MPI

from .. import domains, fields
from ..adaptivity.settings import Settings
from ..data.boundary import Dirichlet, Neumann, Robin
from ..data.formula import Formula
from ..errors import InputError, choice, integer, number, unknown
from ..parallel import on_root
from ..problem import Problem
from ..results.statistics import Requests
from ..stochastic.indices import IndexSet
from . import functionals
from .meshes import read_mesh
from .parameters import parameters
from .tables import checked, override, parse
from .text import read_bytes

EXAMPLES = Path(__file__).parent.parent / "examples"

_NAME_KEYS = ("cell_tags", "facet_tags", "mesh_name")
_FILE_KEYS = ("file", "facet_file", *_NAME_KEYS)
# For each kind of coefficient, the keys that it needs and those that it may have.
_KINDS = {
    "fourier": (["mean", "amplitude", "decay"], []),
    "exponential": (["mean", "std", "correlation_length"], []),
    "covariance": (["mean", "std", "correlation_length"], ["kernel", "smoothness", "num_modes"]),
    "modes": (["mean"], ["modes", "mode"]),
    "lognormal": (
        [],
        [
            "mean",
            "std",
            "log_mean",
            "log_std",
            "correlation_length",
            "kernel",
            "smoothness",
            "num_modes",
            "modes",
        ],
    ),
}


def examples() -> dict[str, Path]:
    """The problem files that come with the package, by name."""
    return {path.stem: path for path in sorted(EXAMPLES.glob("*.toml"))}


def _locate(source: str) -> Path:
    path = Path(source)
    if path.is_file() or path.suffix or len(path.parts) > 1:
        return path
    try:
        return examples()[choice("example", source, examples())]
    except InputError:
        raise unknown("problem file or example", source, examples()) from None


def read_document(
    source: str | os.PathLike[str], overrides: Sequence[str], comm: MPI.Comm
) -> tuple[dict[str, Any], Path]:
    """The tables of a problem file or example, and the folder that it lies in. Collective."""

    def read() -> tuple[dict[str, Any], Path]:
        path = _locate(os.fspath(source))
        document = parse(read_bytes(path, "problem file"), str(path))
        for assignment in overrides:
            keys = override(document, assignment)
            if keys == ["mesh", "file"]:
                document["mesh"] = {"file": str(Path(str(document["mesh"]["file"])).absolute())}
            elif (
                keys == ["mesh", "facet_file"]
                and Path(str(document["mesh"]["facet_file"])).exists()
            ):
                document["mesh"]["facet_file"] = str(
                    Path(str(document["mesh"]["facet_file"])).absolute()
                )
            elif keys == ["mesh", "domain"]:
                document["mesh"].pop("file", None)
        return document, path.parent

    return on_root(comm, read)


def read_problem(
    source: str | os.PathLike[str],
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    overrides: Sequence[str] = (),
) -> tuple[Problem, dict[str, Any]]:
    """The problem of a TOML file or a shipped example, and its keywords for `adapt`. Collective.

    `overrides` are strings `"table.key=value"`, as after `--set`. The keys `quantiles`,
    `thresholds` and `verify` are for the command, and are only checked here.
    """
    return build(*read_document(source, overrides, comm), comm)[:2]


def build(
    document: dict[str, Any], folder: Path, comm: MPI.Comm
) -> tuple[Problem, dict[str, Any], dict[str, Requests], int | None]:
    """The problem, the settings, each goal's requests and the solves to verify with. Collective."""
    optional = ["parameters", "source", "goal", "boundary", "space", "adapt"]
    checked(document, "the problem file", optional, ["mesh", "coefficient"])
    space = checked(document.get("space", {}), "[space]", ["degree", "indices"])
    source = functionals.source(document.get("source", {"density": 0}))
    goals, requests, tolerances = functionals.goals(document.get("goal"))
    settings = _settings(document.get("adapt"), list(goals), tolerances)
    if "indices" in space:
        settings["indices"] = _indices(space["indices"])
    if (verify := settings.pop("verify", None)) is not None:
        if not goals:
            raise InputError("[adapt] verify needs a [goal]")
        verify = integer("[adapt] verify", verify, 8, 2**20)
    named, boundary = (
        parameters(document.get("parameters", {})),
        _boundary(document.get("boundary", [])),
    )
    mesh = _mesh(document["mesh"], folder, comm)
    problem = Problem(
        mesh,
        _coefficient(document["coefficient"], mesh),
        source,
        goals or None,
        boundary=boundary or None,
        degree=space.get("degree", 1),
        parameters=named,
    )
    return problem, settings, requests, verify


def _settings(table: Any, goals: list[str], tolerances: dict[str, dict]) -> dict[str, Any]:
    keys = [item.name for item in dataclass_fields(Settings)]
    settings = checked({} if table is None else table, "[adapt]", [*keys, "verify"])
    for key, by_goal in tolerances.items():
        settings[key] = dict.fromkeys(goals if key in settings else (), settings.get(key)) | by_goal
    of_one_solve = {"estimator", "extra_parameters", "verify"}
    run = Settings(**{key: settings[key] for key in keys if key in settings})
    if table is not None and not (run.tolerances or (settings and settings.keys() <= of_one_solve)):
        raise InputError("[adapt] needs the key 'tol', 'rtol' or 'std_rtol'")
    return settings


def _indices(given: Any) -> IndexSet:
    if isinstance(given, list):
        return IndexSet(given)
    table = checked(given, "[space] indices", [], ["parameters", "total_degree"])
    return IndexSet.total_degree(table["parameters"], table["total_degree"])


def _mesh(given: Any, folder: Path, comm: MPI.Comm) -> Any:
    table = checked(given, "[mesh]", ["domain", "h", "scale", *_FILE_KEYS])
    if table.keys() <= {"domain", "h", "scale"} and "domain" in table:
        name = choice("domain", table.pop("domain"), [n.replace("_", "-") for n in domains.__all__])
        scale = number("[mesh] scale", table.pop("scale", 1), 1e-30, 1e30)
        mesh = getattr(domains, name.replace("-", "_"))(comm, **table)
        mesh.geometry.x[:] *= scale
        return mesh
    if table.keys() <= set(_FILE_KEYS) and "file" in table:
        chosen = {key: str(table.pop(key)) for key in _NAME_KEYS if key in table}
        paths = {key: folder / str(name).replace("\\", "/") for key, name in table.items()}
        return read_mesh(paths["file"], comm, facet_file=paths.get("facet_file"), **chosen)
    raise InputError("[mesh] needs either 'domain' (with 'h') or 'file', and not both")


def _coefficient(given: Any, mesh: Any) -> fields.AffineField | fields.LogNormalField:
    every = dict.fromkeys(key for keys in _KINDS.values() for key in (*keys[0], *keys[1]))
    table = checked(given, "[coefficient]", ["value", "kind", "distribution", *every])
    if table.keys() == {"value"}:
        return fields.affine(table["value"], [])
    if "value" in table or "kind" not in table:
        raise InputError("[coefficient] needs the key 'kind', or else 'value' and no other")
    kind = choice("kind of coefficient", table.pop("kind"), _KINDS)
    required, optional = _KINDS[kind]
    if kind == "lognormal":
        return fields.lognormal(
            mesh, **checked(table, "[coefficient] of kind 'lognormal'", optional)
        )
    checked(table, f"[coefficient] of kind '{kind}'", ["distribution", *optional], required)
    table["distribution"] = _distribution(table.get("distribution", "uniform"))
    if kind == "fourier":
        return fields.fourier(**table)
    if kind != "modes":
        return getattr(fields, kind)(mesh, **table)
    if ("modes" in table) == ("mode" in table):
        raise InputError(
            "[coefficient] of kind 'modes' needs either 'modes' or 'mode', and not both"
        )
    if "mode" in table:
        text = str(table.pop("mode"))
        Formula(text, m=1)
        table["modes"] = lambda m: Formula(text, m=m)
    return fields.affine(**table)


def _distribution(given: Any) -> Any:
    if isinstance(given, dict):
        return checked(given, "the distribution", ["a", "b"], ["name"])
    return list(map(_distribution, given)) if isinstance(given, list) else given


def _boundary(given: Any) -> list[Dirichlet | Neumann | Robin]:
    kinds = {"dirichlet": Dirichlet, "neumann": Neumann, "robin": Robin}
    conditions = []
    for position, entry in enumerate(given if isinstance(given, list) else [given], 1):
        name = f"[[boundary]] number {position}"
        table = checked(entry, name, ["tag", "where", *kinds, "ambient"])
        if len(chosen := [key for key in kinds if key in table]) != 1:
            raise InputError(f"{name} needs either 'dirichlet', 'neumann' or 'robin', and only one")
        if ("ambient" in table) != (chosen == ["robin"]):
            raise InputError(f"{name} takes 'robin' and 'ambient' together")
        values = [table[key] for key in (*chosen, "ambient") if key in table]
        conditions.append(kinds[chosen[0]](*values, on=functionals.place(table, name)))
    return conditions

"""Problem files: TOML in, a `Problem` and the keywords of `adapt` out."""

import os
from collections.abc import Sequence
from dataclasses import fields as dataclass_fields
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import dolfinx

from .. import domains, fields
from ..adaptivity.settings import Settings
from ..data.boundary import Dirichlet, Neumann, Robin
from ..data.formula import Formula
from ..errors import InputError, choice, integer, number, unknown
from ..mesh.tags import TaggedMesh
from ..parallel import on_root
from ..problem import Problem
from ..results.statistics import Requests
from ..stochastic.indices import IndexSet
from . import functionals
from .meshes import read_mesh
from .parameters import correlation, parameters
from .tables import Keys, Table, TomlValue, all_keys, as_list, checked, override, parse
from .text import read_bytes

EXAMPLES = Path(__file__).parent.parent / "examples"

_NAME_KEYS = ("cell_tags", "facet_tags", "mesh_name")
_FILE_KEYS = ("file", "facet_file", *_NAME_KEYS)
_KINDS_OF_COEFFICIENT = {
    "fourier": Keys(required=["mean", "amplitude", "decay"]),
    "exponential": Keys(required=["mean", "std", "correlation_length"]),
    "covariance": Keys(
        required=["mean", "std", "correlation_length"],
        optional=["kernel", "smoothness", "num_modes", "measured", "noise"],
    ),
    "modes": Keys(required=["mean"], optional=["modes", "mode"]),
    "lognormal": Keys(
        optional=[
            "mean",
            "std",
            "log_mean",
            "log_std",
            "correlation_length",
            "kernel",
            "smoothness",
            "num_modes",
            "modes",
            "measured",
            "noise",
        ],
    ),
}


class Job(NamedTuple):
    """All that a problem file asks for."""

    problem: Problem
    #: The keywords for `adapt`.
    settings: dict[str, Any]
    #: By the goal's name, the statistics to report.
    requests: dict[str, Requests]
    #: Those of the solution, for the export.
    field_requests: Requests
    #: The number of deterministic solves to verify the result with, if that is asked for.
    verification_solves: int | None


def examples() -> dict[str, Path]:
    """The problem files that come with the package, by name."""
    return {path.stem: path for path in sorted(EXAMPLES.glob("*.toml"))}


def _locate(source: str) -> Path:
    """The path of a problem file, or of the example that `source` names."""
    path = Path(source)
    if path.is_file() or path.suffix or len(path.parts) > 1:
        return path
    try:
        return examples()[choice("example", source, examples())]
    except InputError:
        raise unknown("problem file or example", source, examples()) from None


def read_document(
    source: str | os.PathLike[str], overrides: Sequence[str], comm: MPI.Comm
) -> tuple[Table, Path]:
    """The tables of a problem file or example, and the folder that it lies in. Collective."""

    def read() -> tuple[Table, Path]:
        path = _locate(os.fspath(source))
        document = parse(read_bytes(path, "problem file"), str(path))
        for assignment in overrides:
            keys = override(document, assignment)
            _settle_mesh_override(document, keys)
        return document, path.parent

    return on_root(comm, read)


def _settle_mesh_override(document: Table, keys: list[str]) -> None:
    """After an override of these keys, drop what [mesh] says of the mesh that it replaces.

    Paths in an override start from the working directory, and not from the problem file's folder.
    """
    if keys == ["mesh", "file"]:
        path = Path(str(document["mesh"]["file"]))
        document["mesh"] = {"file": str(path.absolute())}
    elif keys == ["mesh", "facet_file"]:
        path = Path(str(document["mesh"]["facet_file"]))
        if path.exists():
            document["mesh"]["facet_file"] = str(path.absolute())
    elif keys == ["mesh", "domain"]:
        document["mesh"].pop("file", None)


def read_problem(
    source: str | os.PathLike[str],
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    overrides: Sequence[str] = (),
) -> tuple[Problem, dict[str, Any]]:
    """The problem of a TOML file or a shipped example, and its keywords for `adapt`. Collective.

    The keys `quantiles`, `thresholds` and `verify` are for the command, and are only checked here.

    Args:
        source: The path of a problem file, or the name of an example.
        comm: The ranks over which the mesh is spread.
        overrides: Strings `"table.key=value"`, as after `--set`.
    """
    document, folder = read_document(source, overrides, comm)
    job = build(document, folder, comm)
    return job.problem, job.settings


def build(document: Table, folder: Path, comm: MPI.Comm) -> Job:
    """Check the tables of a problem file that lies in `folder`, and make its job. Collective."""
    optional = [
        "parameters",
        "correlation",
        "source",
        "goal",
        "boundary",
        "space",
        "adapt",
        "fields",
    ]
    checked(document, "the problem file", optional, required=["mesh", "coefficient"])
    space = checked(document.get("space", {}), "[space]", ["degree", "indices"])
    source = functionals.source(document.get("source", {"density": 0}))
    goals = functionals.goals(document.get("goal"))
    settings = _settings(document.get("adapt"), goals)
    if "indices" in space:
        settings["indices"] = _indices(space["indices"])
    solves = settings.pop("verify", None)
    if solves is not None:
        if not goals.functionals:
            raise InputError("[adapt] verify needs a [goal]")
        solves = integer("[adapt] verify", solves, 8, 2**20)
    of_fields = checked(document.get("fields", {}), "[fields]", ["quantiles", "thresholds"])
    field_requests = functionals.requests_of(of_fields, "[fields]")
    named_parameters = parameters(document.get("parameters", {}))
    conditions = _boundary(document.get("boundary", []))
    mesh = _mesh(document["mesh"], folder, comm)
    problem = Problem(
        mesh,
        _coefficient(document["coefficient"], mesh),
        source,
        goals.functionals if goals.functionals else None,
        boundary=conditions if conditions else None,
        degree=space.get("degree", 1),
        parameters=named_parameters,
        correlation=correlation(document.get("correlation", [])),
    )
    return Job(
        problem=problem,
        settings=settings,
        requests=goals.requests,
        field_requests=field_requests,
        verification_solves=solves,
    )


def _settings(table: object, goals: functionals.Goals) -> Table:
    """The table [adapt], which may be None, with the tolerances that the goals have themselves."""
    keys = [item.name for item in dataclass_fields(Settings)]
    settings = checked({} if table is None else table, "[adapt]", [*keys, "verify"])
    for key, by_goal in goals.tolerances.items():
        # The tolerance in [adapt] holds for the goals that have none.
        defaults = dict.fromkeys(goals.functionals, settings[key]) if key in settings else {}
        settings[key] = defaults | by_goal
    checked_settings = Settings(**{key: settings[key] for key in keys if key in settings})
    keys_of_one_solve = {"method", "refine", "estimator", "extra_parameters", "verify"}
    is_for_one_solve = len(settings) > 0 and settings.keys() <= keys_of_one_solve
    if table is not None and not checked_settings.tolerances and not is_for_one_solve:
        raise InputError("[adapt] needs the key 'tol', 'rtol' or 'std_rtol'")
    return settings


def _indices(given: object) -> IndexSet:
    """The starting indices: a list of them, or a table that gives a total degree."""
    if isinstance(given, list):
        return IndexSet(given)
    table = checked(given, "[space] indices", [], ["parameters", "total_degree"])
    return IndexSet.total_degree(table["parameters"], table["total_degree"])


def _mesh(given: object, folder: Path, comm: MPI.Comm) -> dolfinx.mesh.Mesh | TaggedMesh:
    """The built-in domain or the mesh file that [mesh] names. Collective."""
    table = checked(given, "[mesh]", ["domain", "h", "scale", *_FILE_KEYS])
    if table.keys() <= {"domain", "h", "scale"} and "domain" in table:
        known = [function.replace("_", "-") for function in domains.__all__]
        name = choice("domain", table.pop("domain"), known)
        scale = number("[mesh] scale", table.pop("scale", 1), 1e-30, 1e30)
        mesh = getattr(domains, name.replace("-", "_"))(comm, **table)
        mesh.geometry.x[:] *= scale
        return mesh
    if table.keys() <= set(_FILE_KEYS) and "file" in table:
        chosen = {key: str(table.pop(key)) for key in _NAME_KEYS if key in table}
        paths = {key: folder / str(name).replace("\\", "/") for key, name in table.items()}
        return read_mesh(paths["file"], comm, facet_file=paths.get("facet_file"), **chosen)
    raise InputError("[mesh] needs either 'domain' (with 'h') or 'file', and not both")


def _coefficient(
    given: object, mesh: dolfinx.mesh.Mesh | TaggedMesh
) -> fields.AffineField | fields.LogNormalField:
    """The field that [coefficient] describes. Collective."""
    known = ["value", "kind", "distribution", *all_keys(_KINDS_OF_COEFFICIENT.values())]
    table = checked(given, "[coefficient]", known)
    if table.keys() == {"value"}:
        return fields.affine(table["value"], [])
    if "value" in table or "kind" not in table:
        raise InputError("[coefficient] needs the key 'kind', or else 'value' and no other")
    kind = choice("kind of coefficient", table.pop("kind"), _KINDS_OF_COEFFICIENT)
    keys = _KINDS_OF_COEFFICIENT[kind]
    label = f"[coefficient] of kind '{kind}'"
    if "measured" in table:
        table["measured"] = _measured(table["measured"])
    if kind == "lognormal":
        return fields.lognormal(mesh, **checked(table, label, keys.optional))
    checked(table, label, ["distribution", *keys.optional], keys.required)
    table["distribution"] = _distribution(table.get("distribution", "uniform"))
    if kind == "fourier":
        return fields.fourier(**table)
    if kind == "exponential":
        return fields.exponential(mesh, **table)
    if kind == "covariance":
        return fields.covariance(mesh, **table)
    return _field_of_modes(table)


def _measured(rows: TomlValue) -> tuple[list[TomlValue], list[TomlValue]]:
    """The points and the values, from rows that have the coordinates and then the value."""
    for position, row in enumerate(as_list(rows), 1):
        if not isinstance(row, list) or len(row) not in (3, 4) or len(row) != len(rows[0]):
            raise InputError(
                "[coefficient] measured is a list of rows like [x, y, value], but row "
                f"{position} is {row!r:.60}"
            )
    return [row[:-1] for row in rows], [row[-1] for row in rows]


def _field_of_modes(table: Table) -> fields.AffineField:
    """The field with a list of 'modes', or with one formula 'mode' in m for an endless series."""
    if ("modes" in table) == ("mode" in table):
        raise InputError(
            "[coefficient] of kind 'modes' needs either 'modes' or 'mode', and not both"
        )
    if "mode" in table:
        text = str(table.pop("mode"))
        Formula(text, m=1)  # refuses a faulty formula now, and not when it is first needed
        table["modes"] = lambda m: Formula(text, m=m)
    return fields.affine(**table)


def _distribution(given: TomlValue) -> TomlValue:
    """A distribution's name, its table with checked keys, or a list of such."""
    if isinstance(given, dict):
        return checked(given, "the distribution", ["a", "b"], ["name"])
    return list(map(_distribution, given)) if isinstance(given, list) else given


def _boundary(given: object) -> list[Dirichlet | Neumann | Robin]:
    """The conditions of one table [boundary], or of several tables [[boundary]]."""
    entries = enumerate(as_list(given), 1)
    return [_condition(entry, f"[[boundary]] number {position}") for position, entry in entries]


def _condition(given: object, label: str) -> Dirichlet | Neumann | Robin:
    kinds = ["dirichlet", "neumann", "robin"]
    table = checked(given, label, ["tag", "where", *kinds, "ambient"])
    if len(table.keys() & kinds) != 1:
        raise InputError(f"{label} needs either 'dirichlet', 'neumann' or 'robin', and only one")
    if ("ambient" in table) != ("robin" in table):
        raise InputError(f"{label} takes 'robin' and 'ambient' together")
    on = functionals.place(table, label)
    if "dirichlet" in table:
        return Dirichlet(table["dirichlet"], on=on)
    if "neumann" in table:
        return Neumann(table["neumann"], on=on)
    return Robin(table["robin"], table["ambient"], on=on)

"""The MeshTags of a script, which it gives in its measures or with `mesh=`. Not collective."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral

import ufl
from dolfinx.mesh import Mesh, MeshTags

from .. import compat
from ..data.functional import Term
from ..errors import InputError
from ..mesh.tags import TaggedMesh

_OVER_CELLS = ("average", "maximum")


def tagged_mesh(
    mesh: Mesh,
    given: TaggedMesh | None,
    integrals: Sequence[ufl.Integral],
    summands: Sequence[Term],
) -> TaggedMesh:
    """The mesh, with the tags that a number means in a `Functional`, as in `outflow(2)`.

    They are the tags that the user gave with `mesh=`, or else those of the measures.

    Args:
        mesh: The mesh of the forms.
        given: The argument `mesh` of `Problem.from_forms`.
        integrals: The integrals of all forms.
        summands: The summands of the source and of all goals.
    """
    if given is None:
        given = TaggedMesh(mesh)
    elif not (isinstance(given, TaggedMesh) and compat.same_mesh(given.mesh, mesh)):
        raise InputError("mesh must be a TaggedMesh of the forms' own mesh")
    if given.cell_tags is None:
        over_cells = [integral for integral in integrals if integral.integral_type() == "cell"]
        regions = [summand.on for summand in summands if summand.kind in _OVER_CELLS]
        given = replace(given, cell_tags=_tags_for(regions, over_cells, "cell_tags"))
    if given.facet_tags is None:
        over_facets = [integral for integral in integrals if integral.integral_type() != "cell"]
        boundaries = [summand.on for summand in summands if summand.kind not in _OVER_CELLS]
        given = replace(given, facet_tags=_tags_for(boundaries, over_facets, "facet_tags"))
    return given


def all_facet_tags(mesh: TaggedMesh, integrals: Sequence[ufl.Integral]) -> list[MeshTags]:
    """The facet tags of the mesh, and of all integrals over ds, each once."""
    over_ds = [integral for integral in integrals if integral.integral_type() == "exterior_facet"]
    return _distinct_tags([mesh.facet_tags, *(integral.subdomain_data() for integral in over_ds)])


def _tags_for(
    places: Sequence[object], integrals: Sequence[ufl.Integral], argument: str
) -> MeshTags | None:
    """The first MeshTags of the integrals. They must be the only ones if a place is a number."""
    candidates = _distinct_tags([integral.subdomain_data() for integral in integrals])
    if len(candidates) > 1 and any(map(_has_number, places)):
        raise InputError(
            f"the measures have several {argument}, so a tag's number is ambiguous; choose with "
            f"mesh=TaggedMesh(mesh, {argument}=...)"
        )
    return candidates[0] if candidates else None


def _distinct_tags(objects: Sequence[object]) -> list[MeshTags]:
    """The MeshTags among these objects, each once."""
    return list(dict.fromkeys(tags for tags in objects if isinstance(tags, MeshTags)))


def _has_number(place: object) -> bool:
    """Whether a place is given by a tag's number, or by a collection that holds one."""
    if isinstance(place, list | tuple | set):
        return any(map(_has_number, place))
    return isinstance(place, Integral)

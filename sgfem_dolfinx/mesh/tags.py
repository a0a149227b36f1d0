"""Meshes with tagged cells and facets."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

from dolfinx.mesh import Mesh, MeshTags

from ..errors import unknown

Tag = str | int
Groups = dict[Tag, tuple[int, ...]]

UNTAGGED = -(2**31)

#: The groups of tags that were read from a file. A script passes on the tags alone, in which an
#: entity of several groups has a value of its own.
FILE_GROUPS: WeakKeyDictionary[MeshTags, Mapping[Tag, Sequence[int]]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class TaggedMesh:
    """A DOLFINx mesh with its tags. It is accepted wherever a mesh is."""

    mesh: Mesh
    cell_tags: MeshTags | None = None
    facet_tags: MeshTags | None = None
    #: Name -> the value in `cell_tags`, or the several values, that it stands for.
    cell_names: Mapping[Tag, int | Sequence[int]] = field(default_factory=dict)
    #: The same for `facet_tags`.
    facet_names: Mapping[Tag, int | Sequence[int]] = field(default_factory=dict)
    #: What `read_mesh` has warned of; results repeat it.
    warnings: Sequence[str] = ()


def groups_of(
    present: set[int], tags: MeshTags | None, names: Mapping[Tag, int | Sequence[int]]
) -> Groups:
    """Every usable tag, by name or number, with the values that it stands for."""
    groups: Groups = {value: (value,) for value in sorted(present - {UNTAGGED})}
    for name, values in {**({} if tags is None else FILE_GROUPS.get(tags, {})), **names}.items():
        listed = values if isinstance(values, Sequence) else [values]
        if found := tuple(int(value) for value in listed if value in present):
            groups[name] = found
    return groups


def look_up(groups: Groups, tag: Tag, kind: str) -> tuple[int, ...]:
    """The values of a tag. Letter case, and quotes round a number, matter only if they decide."""
    if tag in groups and not isinstance(tag, bool):
        return groups[tag]
    matches = [key for key in groups if str(key).casefold() == str(tag).strip().casefold()]
    if len(matches) != 1:
        raise unknown(f"{kind} tag", tag, groups)
    return groups[matches[0]]

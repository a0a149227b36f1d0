"""Meshes with tagged cells and facets."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

from dolfinx.mesh import Mesh, MeshTags

from ..errors import unknown

#: How a user names a set of cells or facets.
Tag = str | int
#: For each usable tag, the values in the MeshTags that it stands for.
Groups = dict[Tag, tuple[int, ...]]

#: The value of a cell or facet without a tag: the least 32-bit integer.
UNTAGGED = -(2**31)

#: The groups of tags that were read from a file. A script passes on the tags alone, in which an
#: entity of several groups has a value of its own.
FILE_GROUPS: WeakKeyDictionary[MeshTags, Mapping[Tag, Sequence[int]]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class TaggedMesh:
    """A DOLFINx mesh with its tags. It is accepted wherever a mesh is.

    Args:
        mesh: The mesh.
        cell_tags: Numbers for some of its cells.
        facet_tags: Numbers for some of its facets.
        cell_names: For each name, the value or the several values in `cell_tags` that it means.
        facet_names: For each name, the value or the several values in `facet_tags` that it means.
        warnings: What `read_mesh` has warned of; results repeat it.
    """

    mesh: Mesh
    cell_tags: MeshTags | None = None
    facet_tags: MeshTags | None = None
    cell_names: Mapping[Tag, int | Sequence[int]] = field(default_factory=dict)
    facet_names: Mapping[Tag, int | Sequence[int]] = field(default_factory=dict)
    warnings: Sequence[str] = ()

    def __repr__(self) -> str:
        if not isinstance(self.mesh, Mesh):  # this is refused only when a problem is made
            return f"TaggedMesh({self.mesh!r})"
        topology = self.mesh.topology
        entries = [f"{topology.index_map(topology.dim).size_global} {topology.cell_name()} cells"]
        if self.cell_tags is not None:
            entries.append(f"cell_tags named {list(self.cell_names)}")
        if self.facet_tags is not None:
            entries.append(f"facet_tags named {list(self.facet_names)}")
        return f"TaggedMesh({', '.join(entries)})"


def groups_of(
    present: set[int], tags: MeshTags | None, names: Mapping[Tag, int | Sequence[int]]
) -> Groups:
    """Every usable tag, by name or number, with the values that it stands for.

    Args:
        present: The values that some entity has, on any rank.
        tags: The MeshTags, for which a file may have named groups.
        names: The user's names, which go before those of the file.
    """
    groups: Groups = {value: (value,) for value in sorted(present - {UNTAGGED})}
    from_file = {} if tags is None else FILE_GROUPS.get(tags, {})
    for name, values in {**from_file, **names}.items():
        listed = values if isinstance(values, Sequence) else [values]
        present_values = tuple(int(value) for value in listed if value in present)
        if present_values:
            groups[name] = present_values
    return groups


def look_up(groups: Groups, tag: Tag, kind: str) -> tuple[int, ...]:
    """The values of a tag. Letter case, and quotes round a number, matter only if they decide."""
    if tag in groups and not isinstance(tag, bool):
        return groups[tag]
    matches = [key for key in groups if str(key).casefold() == str(tag).strip().casefold()]
    if len(matches) != 1:
        raise unknown(f"{kind} tag", tag, groups)
    return groups[matches[0]]

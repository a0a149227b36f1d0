"""The tags of a DOLFIN file, in all the layouts that its releases wrote."""

from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from ....arrays import Floats, Ints
from ....errors import InputError
from .entries import check_children, indexed_table, table_of

_FUNCTIONS = ("mesh_value_collection", "mesh_function", "meshfunction")
_BOUNDARY_ARRAYS = ("boundary_facet_cells", "boundary_facet_numbers", "boundary_indicators")


class Markers(NamedTuple):
    """Values on some entities of one dimension."""

    name: str
    dim: int
    #: The cell of each entity; or without `sides`, the entity's own number.
    rows: Ints
    #: Each entity's number within its cell.
    sides: Ints | None
    values: Floats


def markers_in(holder: Element, name: str) -> list[Markers]:
    """Those of the functions in a file of tags, in `<domains>` or in a `<data_entry>`."""
    check_children(holder, _FUNCTIONS)
    return [markers for function in holder for markers in _of_function(function, name)]


def markers_in_data(data: Element, dim: int, point_count: int, cell_count: int) -> list[Markers]:
    """Those in `<data>`, where an array does not say which entities it is for."""
    check_children(data, ["data_entry"])
    markers, arrays = [], {}
    for entry in data:
        name = entry.get("name", "data")
        if [child.tag for child in entry] == ["array"]:
            arrays[name] = indexed_table(entry[0], "element", ["value"])[:, 0]
        else:
            markers += markers_in(entry, name)
    arrays = {name.replace(" ", "_"): values for name, values in arrays.items()}
    if arrays.keys() >= set(_BOUNDARY_ARRAYS):
        cells, sides, values = map(arrays.pop, _BOUNDARY_ARRAYS)
        rows, sides = cells.astype(np.int64), sides.astype(np.int64)
        markers.append(Markers("boundary_indicators", dim - 1, rows, sides, values))
    for name, values in arrays.items():
        if name.startswith("parent_"):  # the numbers that a submesh has in its parent
            continue
        if len(values) == cell_count:
            markers.append(Markers(name, dim, np.arange(cell_count), None, values))
        elif len(values) != point_count:
            raise InputError(f"its array '{name}' could hold tags, but is not one for each cell")
    return markers


def _of_function(function: Element, name: str) -> list[Markers]:
    if not len(function):
        return []
    if function[0].tag in _FUNCTIONS:
        return markers_in(function, name)
    if "dim" not in function.attrib:
        raise InputError(f"the tags '{name}' do not state their dimension")
    dim = int(function.attrib["dim"])
    if function[0].tag == "entity":
        rows, values = table_of(function, "entity", ["index", "value"]).T
        return [Markers(name, dim, rows.astype(np.int64), None, values)]
    rows, sides, values = table_of(function, "value", ["cell_index", "local_entity", "value"]).T
    return [Markers(name, dim, rows.astype(np.int64), sides.astype(np.int64), values)]

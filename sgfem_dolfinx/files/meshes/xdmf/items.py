"""The arrays of an XDMF file: in its text, in HDF5, or in a binary file."""

import math
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from ....arrays import Floats
from ....errors import InputError
from ..content import parse_numbers

_TYPE_CODES = {"int": "i", "uint": "u", "char": "i", "uchar": "u", "float": "f"}
_BYTE_ORDERS = {"native": "=", "big": ">", "little": "<"}


def setting(element: Element, *names: str, default: str = "") -> str:
    """The first of these attributes that the element has, in lower case."""
    given = (element.attrib[name] for name in names if name in element.attrib)
    return next(given, default).strip().lower()


def array_of(holder: Element, folder: Path) -> Floats:
    """The values of the one `DataItem` in a topology, geometry, attribute or set."""
    items = holder.findall("DataItem")
    if len(items) != 1:
        raise InputError(f"a {holder.tag} has {len(items)} DataItems, but only one is read")
    return values_of(items[0], folder)


def values_of(item: Element, folder: Path) -> Floats:
    """Those of a `DataItem`, in its shape. The files that it names are in the `folder`."""
    kind = setting(item, "ItemType", "Type", default="uniform")
    storage = setting(item, "Format", default="xml")
    shape = [int(size) for size in item.get("Dimensions", "").split()]
    if kind == "hyperslab":
        values = _slab(item, folder)
    elif kind != "uniform":
        raise InputError(f"it has a DataItem of the type '{kind}'; save plain arrays")
    elif storage == "hdf":
        return _from_hdf(item, folder)
    elif storage == "xml":
        values = _from_text(item)
    elif storage == "binary":
        values = _from_binary(item, folder, math.prod(shape) if shape else -1)
    else:
        raise InputError(f"it has a DataItem in the format '{storage}'; use HDF, XML or Binary")
    if shape and values.size != math.prod(shape):
        raise InputError(f"a DataItem has {values.size} values, but the Dimensions {shape}")
    return values.reshape(shape or -1)


def _slab(item: Element, folder: Path) -> Floats:
    selection, source = (values_of(part, folder) for part in item.findall("DataItem"))
    starts, strides, counts = selection.astype(np.int64).reshape(3, -1)
    ranges = map(slice, starts, starts + strides * counts, strides)
    return source[tuple(ranges)]


def _from_text(item: Element) -> Floats:
    text = item.text or ""
    values = parse_numbers(text, "a DataItem")
    number_type = setting(item, "DataType", "NumberType")
    # DOLFINx states no type for its tags, so look at how the numbers are written.
    looks_whole = not set(text) & set(".eEnN")
    if number_type != "float" and looks_whole:
        return values.astype(np.int64)
    return values


def _data_file(name: str, folder: Path) -> Path:
    path = folder / name.strip()
    if not path.is_file():
        raise InputError(f"it keeps its data in {name}, which is missing")
    return path


def _from_hdf(item: Element, folder: Path) -> Floats:
    import h5py  # it is slow to import

    name, _, dataset = (item.text or "").strip().rpartition(":")
    if "|" in dataset:
        raise InputError(f"it takes only a part of an array, '{dataset:.60}'; save plain arrays")
    try:
        with h5py.File(_data_file(name, folder), "r") as file:
            if dataset not in file:
                raise InputError(f"it keeps its data in {name}, which has no {dataset}")
            return np.asarray(file[dataset])
    except OSError as error:  # such as a lock of the program that writes it
        raise InputError(f"HDF5 cannot read {name}: {' '.join(str(error).split())}") from None


def _from_binary(item: Element, folder: Path, count: int) -> Floats:
    if setting(item, "Compression", default="raw") != "raw":
        raise InputError("its binary data are compressed; save them plainly, or in HDF5")
    number_type = setting(item, "DataType", "NumberType", default="float")
    size = "1" if number_type.endswith("char") else item.get("Precision", "4")
    order = _BYTE_ORDERS[setting(item, "Endian", default="native")]
    path = _data_file((item.text or "").strip(), folder)
    dtype = np.dtype(order + _TYPE_CODES[number_type] + size)
    return np.fromfile(path, dtype, count, offset=int(item.get("Seek", 0)))

"""The arrays of VTK's XML files: as text, in base64 or raw, and compressed or not."""

import base64
import bisect
import lzma
import re
import zlib
from collections.abc import Callable
from xml.etree.ElementTree import Element

import numpy as np

from ...arrays import Floats
from ...errors import InputError
from .content import parse_numbers, parse_xml


def _lz4_decompress(block: bytes) -> bytes:
    """A block is a row of sequences: some literal bytes, then a copy of earlier output."""
    output, position = bytearray(), 0

    def length(start: int) -> int:
        """The largest value that four bits hold goes on in further bytes."""
        nonlocal position
        total, goes_on = start, start == 15
        while goes_on:
            total += block[position]
            goes_on = block[position] == 255
            position += 1
        return total

    while position < len(block):
        literals, copied = divmod(block[position], 16)
        position += 1
        literals = length(literals)
        output += block[position : position + literals]
        position += literals
        if position >= len(block):
            break
        distance = int.from_bytes(block[position : position + 2], "little")
        position += 2
        copied = length(copied) + 4
        if not 0 < distance <= len(output):
            raise ValueError("an LZ4 block refers to data before its start")
        start = len(output) - distance
        pattern = output[start : start + copied]  # it repeats if the copy overlaps itself
        output += (pattern * (copied // len(pattern) + 1))[:copied]
    return bytes(output)


_DECOMPRESSORS: dict[str, Callable[[bytes], bytes]] = {
    "vtkZLibDataCompressor": zlib.decompress,
    "vtkLZMADataCompressor": lzma.decompress,
    "vtkLZ4DataCompressor": _lz4_decompress,
}


def _from_base64(text: bytes) -> bytes:
    """A header may be encoded apart from its data, with padding of its own."""
    return b"".join(map(base64.b64decode, re.findall(rb"[^=]+=*", b"".join(text.split()))))


class VtkDocument:
    """A file's XML, as `root`, and the values of its arrays."""

    def __init__(self, content: bytes) -> None:
        self._appended = b""
        # Raw appended data are no XML.
        if start := re.search(rb"(<AppendedData[^>]*>)\s*_", content):
            self._appended = content[start.end() :].rpartition(b"</AppendedData")[0]
            if not self._appended:
                raise InputError("it is cut short, in its appended data")
            content = content[: start.end(1)] + b"</AppendedData></VTKFile>"
        self.root = parse_xml(content, "a VTU file")
        appendix = self.root.find("AppendedData")
        self._is_raw = appendix is not None and appendix.get("encoding") == "raw"
        if appendix is not None and not self._appended:
            self._appended = (appendix.text or "").strip().removeprefix("_").encode()
        starts = {int(array.attrib["offset"]) for array in self.root.iterfind(".//*[@offset]")}
        self._bounds = sorted({*starts, len(self._appended)})
        self._is_big_endian = self.root.get("byte_order") == "BigEndian"

    def values(self, array: Element) -> Floats:
        """Those of a `DataArray`, in one row. Packed bits end in up to seven spare ones."""
        kind = array.attrib["type"]
        if array.get("format", "ascii") == "ascii":
            text = " ".join([array.text or "", *(child.tail or "" for child in array)])
            values = parse_numbers(text, f"the array '{array.get('Name', '')}'")
            return values if kind.startswith("Float") else values.astype(np.int64)
        try:
            data = self._payload(self._stored(array))
            if kind == "Bit":
                return np.unpackbits(np.frombuffer(data, np.uint8))
            return np.frombuffer(data, self._dtype(kind))
        except InputError:
            raise
        except (ValueError, IndexError, zlib.error, lzma.LZMAError) as error:
            raise InputError(
                f"cannot decode the array '{array.get('Name', '')}': {error}"
            ) from None

    def _stored(self, array: Element) -> bytes:
        """A binary array's header and data."""
        if array.get("format") != "appended":
            return _from_base64((array.text or "").encode())
        start = int(array.attrib["offset"])
        end = self._bounds[bisect.bisect(self._bounds, start)]
        stored = self._appended[start:end]
        return stored if self._is_raw else _from_base64(stored)

    def _dtype(self, kind: str) -> np.dtype:
        if not re.fullmatch(r"(U?Int|Float)\d+", kind):
            raise InputError(f"it has an array of the type {kind}, which is not read")
        return np.dtype(kind.lower()).newbyteorder(">" if self._is_big_endian else "<")

    def _payload(self, stored: bytes) -> bytes:
        """The header has the size; or the count of blocks, two full sizes, and each packed size."""
        word = self._dtype(self.root.get("header_type", "UInt32"))
        first = int(np.frombuffer(stored, word, 1)[0])
        compressor = self.root.get("compressor")
        if not compressor:
            return stored[word.itemsize : word.itemsize + first]
        if compressor not in _DECOMPRESSORS:
            raise InputError(f"its compressor {compressor} is not read; save it with ZLib")
        header = np.frombuffer(stored, word, 3 + first)
        position, blocks = header.nbytes, []
        for size in header[3:].tolist():
            blocks.append(_DECOMPRESSORS[compressor](stored[position : position + size]))
            position += size
        return b"".join(blocks)

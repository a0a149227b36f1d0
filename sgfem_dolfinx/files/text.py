"""Reading files as people save them."""

import codecs
from pathlib import Path

from ..errors import InputError

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, what: str) -> bytes:
    """The file's content, or an error that names it."""
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read the {what} {path}: {error.strerror}") from None


def _encoding(content: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte of its first character.
    if content.startswith(b"\0"):
        return "utf-16-be"
    if content.startswith(b"\0", 1):
        return "utf-16-le"
    return "utf-8"


def decode(content: bytes) -> str:
    """Text with Unix line ends. Bytes of an unknown code page become U+FFFD: we do not guess."""
    text = content.decode(_encoding(content), errors="replace")
    text = text.lstrip("\ufeff").rstrip("\x1a")  # a byte-order mark, and DOS's end of file
    return text.replace("\r\n", "\n").replace("\r", "\n")

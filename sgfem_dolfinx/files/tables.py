"""TOML text as tables of checked keys, with overrides from the command line."""

import re
import tomllib
from collections.abc import Iterable, Sequence
from typing import Any

from ..errors import InputError, unknown
from .text import decode

MAX_BYTES = 2_000_000


def parse(content: bytes, name: str) -> dict[str, Any]:
    """The document, with its keys in lower case, but for the names of parameters."""
    if len(content) > MAX_BYTES:
        raise InputError(
            f"{name} is too large for a problem file: the limit is {MAX_BYTES:,} bytes"
        )
    text = decode(content)
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        match = re.search(r"at line (\d+)", str(error))
        line = f": {text.splitlines()[int(match[1]) - 1].strip()[:80]!r}" if match else ""
        raise InputError(f"{name} is not valid TOML: {error}{line}") from None
    return _normalised(document, depth=0)


def _key(key: str) -> str:
    return key.strip().lower().replace("-", "_")


def _normalised(value: Any, depth: int = 1) -> Any:
    if isinstance(value, list):
        return [_normalised(item) for item in value]
    if isinstance(value, dict):
        result = {}
        for key, item in value.items():
            if _key(key) in result:
                raise InputError(f"the key '{_key(key)}' is given twice, in different spellings")
            if depth == 0 and _key(key) == "parameters" and isinstance(item, dict):
                result["parameters"] = {name.strip(): _normalised(v) for name, v in item.items()}
            else:
                result[_key(key)] = _normalised(item)
        return result
    if isinstance(value, str) and "\ufffd" in value:
        raise InputError(
            f"the value {value!r:.60} is in an unknown code page; save the file as UTF-8"
        )
    return value


def override(document: dict[str, Any], assignment: str) -> list[str]:
    """Apply `TABLE.KEY=VALUE` and return the keys. A VALUE that is not TOML is a string."""
    target, equals, text = assignment.partition("=")
    if not equals or not target.strip():
        raise InputError(f"--set takes TABLE.KEY=VALUE, not {assignment!r}")
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except ValueError:
        value = text.strip()  # the shell has eaten the quotes
    keys, table = [_key(key) for key in target.split(".")], document
    if keys[0] == "parameters" and len(keys) > 1:
        spellings = {_key(name): name for name in document.get("parameters", ())}
        keys[1] = spellings.get(keys[1], target.split(".")[1].strip())
    for key in keys[:-1]:
        table = table.setdefault(key, {})
        if isinstance(table, list) and all(
            isinstance(entry, dict) and "name" in entry for entry in table
        ):
            table = {_key(str(entry["name"])): entry for entry in table}
            if len(keys) < 3 or keys[1] not in table:
                raise InputError(
                    f"--set {target}: write {key}.NAME.KEY=VALUE, with one of {', '.join(table)}; "
                    "a name with a dot cannot be set"
                )
        if not isinstance(table, dict):
            raise InputError(f"--set {target}: '{key}' is not a table; set it whole")
    table.update(
        _normalised({keys[-1]: value}, 0) if len(keys) == 1 else {keys[-1]: _normalised(value)}
    )
    return keys


def checked(
    table: Any, name: str, known: Iterable[str], required: Sequence[str] = ()
) -> dict[str, Any]:
    """A copy of a table that has the `required` keys and none but the `known`."""
    if not isinstance(table, dict):
        raise InputError(f"{name} must be a table, not {table!r:.60}")
    known = [*required, *known]
    for key in table:
        if key not in known:
            raise unknown(f"key in {name}:", key, known)
    for key in required:
        if key not in table:
            raise InputError(f"{name} needs the key '{key}'")
    return {
        k: value if k in ("tag", "file", "name", "region") else unquoted(value)
        for k, value in table.items()
    }


def unquoted(value: Any) -> Any:
    """A number for a number in quotes, in lists too; anything else as it is."""
    if isinstance(value, list):
        return [unquoted(item) for item in value]
    if isinstance(value, str) and re.fullmatch(
        r"\s*[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?\s*", value
    ):
        return float(value)
    return value

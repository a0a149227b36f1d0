"""TOML text as tables of checked keys, with overrides from the command line."""

import re
import tomllib
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

from ..errors import InputError, unknown
from .text import decode

#: What TOML may hold: a string, a number, a truth value, a date, a list or a table. The object that
#: it is handed to checks it.
TomlValue: TypeAlias = Any
Table = dict[str, TomlValue]

MAX_BYTES = 2_000_000
#: Under these keys a number in quotes is a name, and stays a string.
_KEYS_OF_NAMES = ("tag", "file", "name", "region")
_NUMBER = re.compile(r"\s*[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?\s*")


class Keys(NamedTuple):
    """The keys that one kind of table needs, and those that it may have."""

    required: Sequence[str] = ()
    optional: Sequence[str] = ()


def all_keys(kinds: Iterable[Keys]) -> list[str]:
    """Each key that any of these kinds of table takes, once."""
    keys: list[str] = []
    for kind in kinds:
        keys += [*kind.required, *kind.optional]
    return list(dict.fromkeys(keys))


def as_list(value: TomlValue) -> list[TomlValue]:
    """A list as it is, and anything else as a list of one."""
    return value if isinstance(value, list) else [value]


def parse(content: bytes, name: str) -> Table:
    """The document, with its keys in lower case, but for the names of parameters."""
    if len(content) > MAX_BYTES:
        raise InputError(
            f"{name} is too large for a problem file: the limit is {MAX_BYTES:,} bytes"
        )
    text = decode(content)
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        match = re.search(r"at line (?P<number>\d+)", str(error))
        quotation = ""
        if match:
            line = text.splitlines()[int(match["number"]) - 1]
            quotation = f": {line.strip()[:80]!r}"
        raise InputError(f"{name} is not valid TOML: {error}{quotation}") from None
    return _normalised(document, is_document=True)


def _key(key: str) -> str:
    """A key in its standard spelling."""
    return key.strip().lower().replace("-", "_")


def _normalised(value: TomlValue, *, is_document: bool = False) -> TomlValue:
    """The value with all keys in their standard spelling.

    Only in a whole document is "parameters" the table whose keys are names, which keep their case.
    """
    if isinstance(value, list):
        return [_normalised(item) for item in value]
    if isinstance(value, dict):
        table = {}
        for spelling, item in value.items():
            key = _key(spelling)
            if key in table:
                raise InputError(f"the key '{key}' is given twice, in different spellings")
            if is_document and key == "parameters" and isinstance(item, dict):
                table[key] = {name.strip(): _normalised(entry) for name, entry in item.items()}
            else:
                table[key] = _normalised(item)
        return table
    if isinstance(value, str) and "\ufffd" in value:
        raise InputError(
            f"the value {value!r:.60} is in an unknown code page; save the file as UTF-8"
        )
    return value


def override(document: Table, assignment: str) -> list[str]:
    """Apply `TABLE.KEY=VALUE` and return the keys. A VALUE that is not TOML is a string."""
    target, equals, text = assignment.partition("=")
    if not equals or not target.strip():
        raise InputError(f"--set takes TABLE.KEY=VALUE, not {assignment!r}")
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except ValueError:
        value = text.strip()  # the shell has eaten the quotes
    keys = _keys_of(target, document)
    last_key = keys[-1]
    if len(keys) == 1:
        document.update(_normalised({last_key: value}, is_document=True))
    else:
        table = _innermost_table(document, keys, target)
        table[last_key] = _normalised(value)
    return keys


def _keys_of(target: str, document: Table) -> list[str]:
    """The keys in `TABLE.KEY`. A parameter's name is spelt as in the document, if it is there."""
    words = target.split(".")
    keys = [_key(word) for word in words]
    if keys[0] == "parameters" and len(keys) > 1:
        given_name = words[1].strip()
        spellings = {_key(name): name for name in document.get("parameters", ())}
        keys[1] = spellings.get(_key(given_name), given_name)
    return keys


def _innermost_table(document: Table, keys: Sequence[str], target: str) -> Table:
    """The table in which the last of the `keys` is to be set. Missing tables are made.

    A list of tables with names, such as [[goal]], counts as a table by those names.
    """
    table: TomlValue = document
    for key in keys[:-1]:
        table = table.setdefault(key, {})
        if _is_list_of_named_tables(table):
            table = {_key(str(entry["name"])): entry for entry in table}
            names_an_entry = len(keys) >= 3 and keys[1] in table
            if not names_an_entry:
                raise InputError(
                    f"--set {target}: write {key}.NAME.KEY=VALUE, with one of {', '.join(table)}; "
                    "a name with a dot cannot be set"
                )
        if not isinstance(table, dict):
            raise InputError(f"--set {target}: '{key}' is not a table; set it whole")
    return table


def _is_list_of_named_tables(value: object) -> bool:
    if not isinstance(value, list):
        return False
    return all(isinstance(entry, dict) and "name" in entry for entry in value)


def checked(table: object, name: str, known: Iterable[str], required: Sequence[str] = ()) -> Table:
    """A copy of a table that has the `required` keys and no others but the `known`.

    Numbers in quotes become numbers. Messages call the table `name`.
    """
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
        key: value if key in _KEYS_OF_NAMES else unquoted(value) for key, value in table.items()
    }


def unquoted(value: TomlValue) -> TomlValue:
    """A number for a number in quotes, in lists too; anything else as it is."""
    if isinstance(value, list):
        return [unquoted(item) for item in value]
    if isinstance(value, str) and _NUMBER.fullmatch(value):
        return float(value)
    return value

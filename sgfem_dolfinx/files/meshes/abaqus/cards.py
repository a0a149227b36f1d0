"""The syntax of an input file: keyword lines with their data, comments, and included files."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from ....errors import InputError
from ...text import decode
from ..content import read_content
from .keywords import GENERATORS, PARAMETERS, completions, holds_no_mesh

_FIELD = re.compile(r'(?:^|,)((?:"[^"]*"|[^,])*)')
_DECIMAL = re.compile(r"[-+]?(\d+\.\d*|\.\d+|\d+(?=[ed]))([ed][-+]?\d+)?", re.IGNORECASE)


@dataclass
class Card:
    """A keyword line, and the data lines under it."""

    #: In lower case and without blanks; in full if it is one that we know.
    keyword: str
    options: dict[str, str]
    #: The keyword as it is written, and where.
    origin: str
    lines: list[str] = field(default_factory=list)

    def rows(self) -> list[list[str]]:
        """The fields of each data line."""
        return [_fields(line) for line in self.lines]

    def required(self, parameter: str) -> str:
        """The value of a parameter that must be there."""
        if not self.options.get(parameter):
            raise InputError(f"it needs the parameter {parameter}=")
        return self.options[parameter]

    def setting(self, parameter: str, values: list[str]) -> str:
        """Which of the `values` a parameter has; the first is the default."""
        given = self.options.get(parameter, values[0])
        meant = completions(_plain(given), values)
        if len(meant) != 1:
            raise InputError(f"{parameter}={given} is not read, only {', '.join(values)}")
        return meant[0]

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Name this card in the block's errors."""
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.origin}: {error}") from None


class _Line(NamedTuple):
    number: int
    text: str


def decimal(word: str) -> float:
    """A field's value. An empty one is 0, and Fortran writes exponents with D."""
    try:
        return float(word.lower().replace("d", "e") or 0)
    except ValueError:
        raise _no_number(word, "number") from None


def whole(word: str) -> int:
    """The number of a node or an element."""
    try:
        return int(word)
    except ValueError:
        raise _no_number(word, "whole number") from None


def _no_number(word: str, kind: str) -> InputError:
    if "<" in word:
        return InputError(f"{word:.40} comes from *Parameter, which is not read; put in its value")
    return InputError(f"{word!r:.40} is no {kind}; commas must stand between the values")


def mesh_cards(content: bytes, path: Path) -> list[Card]:
    """Those that define the mesh. Any other is refused, unless it cannot hold a part of it."""
    cards = [Card("", {}, "the text before the first keyword")]
    _read_file(content, [path], cards)
    if any(re.match(r"\d+\s*,", line) for line in cards[0].lines):
        raise InputError("it has data lines before its first keyword")
    in_step = False
    for card in cards[1:]:
        if card.keyword in ("step", "endstep"):
            in_step = card.keyword == "step"
        elif card.keyword not in PARAMETERS and not in_step:
            with card.blamed():
                _check_passable(card)
    return [card for card in cards if card.keyword in PARAMETERS]


def _check_passable(card: Card) -> None:
    if card.keyword in GENERATORS:
        raise InputError(f"*{card.keyword} computes nodes or elements; export them as plain lists")
    if holds_no_mesh(card.keyword):
        return
    # A list of nodes, elements or sets starts each line with a whole number or a name.
    is_list = not all(_DECIMAL.fullmatch(row[0]) for row in card.rows())
    if is_list or card.options.keys() & {"input", "part"}:
        raise InputError(
            "this keyword is unknown, and could hold nodes, elements or sets; "
            "correct it, or remove it if it holds none"
        )


def _read_file(content: bytes, chain: list[Path], cards: list[Card]) -> None:
    """Add the cards of the last file of a `chain`, in which each file includes the next."""
    text = decode(content)
    lines = [_Line(number, line.strip()) for number, line in enumerate(text.split("\n"), 1)]
    pending = [line for line in reversed(lines) if _has_content(line.text)]
    while pending:
        number, line = pending.pop()
        if not line.startswith("*"):
            cards[-1].lines.append(line)
            continue
        while pending and _continues(line, pending[-1].text):
            line += pending.pop().text
        card = _card(line, f"line {number}" + (f" of {chain[-1].name}" if chain[1:] else ""))
        if card.keyword != "include":  # which may stand amid the data of another card
            cards.append(card)
        if card.keyword == "include" or (card.keyword in PARAMETERS and "input" in card.options):
            with card.blamed():
                included = _included(card.required("input"), chain)
            _read_file(read_content(included), [*chain, included], cards)


def _has_content(line: str) -> bool:
    return bool(line) and not line.startswith("**")


def _continues(head: str, line: str) -> bool:
    """Many files end a keyword line with a comma though data follow, so look at the next line."""
    if not head.endswith(",") or line.startswith("*"):
        return False
    first = _plain(_fields(line)[0])
    is_flag = len(first) > 2 and bool(completions(first, ["generate", "internal", "unsorted"]))
    return "=" in line or is_flag


def _card(line: str, place: str) -> Card:
    written, *parameters = _fields(line[1:])
    card = Card(_plain(written), {}, f"*{written:.40} in {place}")
    with card.blamed():
        keywords = completions(card.keyword, [*PARAMETERS, *GENERATORS, "parameter", "endstep"])
        if len(keywords) > 1:
            raise InputError(f"it could be short for any of {', '.join(keywords)}")
        if keywords:
            card.keyword = keywords[0]
        for parameter in filter(None, parameters):
            name, _, value = parameter.partition("=")
            card.options[_parameter(card.keyword, name)] = value.strip()
    return card


def _parameter(keyword: str, written: str) -> str:
    if keyword not in PARAMETERS:
        return _plain(written)
    names = completions(_plain(written), PARAMETERS[keyword])
    if len(names) > 1:
        raise InputError(f"'{written.strip()}' could be short for any of {', '.join(names)}")
    if not names:
        known = ", ".join(PARAMETERS[keyword]) or "none"
        raise InputError(f"the parameter '{written.strip():.40}' is not read; known: {known}")
    return names[0]


def _included(name: str, chain: list[Path]) -> Path:
    """Abaqus looks in the job's folder, and other programs beside the file that includes."""
    places = [file.parent / name.replace("\\", "/") for file in (chain[0], chain[-1])]
    files = list(dict.fromkeys(place.resolve() for place in places if place.is_file()))
    if not files:
        raise InputError(f"the file {name} is missing")
    if len(files) > 1 and read_content(files[0]) != read_content(files[1]):
        raise InputError(f"both {files[0]} and {files[1]} could be meant; remove or rename one")
    if files[0] in (file.resolve() for file in chain):
        raise InputError(f"the file {name} includes itself")
    return files[0]


def _fields(line: str) -> list[str]:
    if '"' in line:  # a name in quotes may hold commas
        return [word.strip().replace('"', "") for word in _FIELD.findall(line)]
    return [word.strip() for word in line.split(",")]


def _plain(word: str) -> str:
    return "".join(word.split()).replace("-", "").lower()

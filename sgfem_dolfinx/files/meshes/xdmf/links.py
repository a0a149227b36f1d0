"""An element may stand for others: by `xi:include`, or by its attribute `Reference`."""

import functools
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from xml.etree.ElementTree import Element

from ....errors import InputError
from ..content import parse_xml, read_content

_STEP = re.compile(r"(//?)(\w+|\*)((?:\[[^\]]*\])*)")


def parse_linked(content: bytes, chain: Sequence[Path]) -> Element:
    """The root of the last file of a `chain` of includes, with its links' targets in their places.

    Several parents may then have the same child.
    """
    root = parse_xml(content, "an XDMF file")

    def from_other_files(element: Element) -> list[Element]:
        if _is_include(element) and element.get("href"):
            return _included(element, chain)
        return [element]

    select = functools.cache(functools.partial(_selected, root))

    def from_this_file(element: Element) -> list[Element]:
        if _is_include(element):
            targets = select(element.get("xpointer", ""))
        elif element.get("Reference") == "XML":
            targets = select(element.text or "")[:1]
        elif "Reference" in element.attrib:
            targets = select(element.attrib["Reference"])[:1]
        else:
            return [element]
        others = [target for target in targets if target is not element]
        if not others:
            raise InputError(f"its {element.tag} refers to itself")
        return [final for target in others for final in from_this_file(target)]

    _replace_children(root, from_other_files)
    _replace_children(root, from_this_file)
    return root


def _is_include(element: Element) -> bool:
    return element.tag.endswith("}include")  # writers disagree on the namespace


def _replace_children(root: Element, targets_of: Callable[[Element], list[Element]]) -> None:
    """All paths are followed before the tree changes."""
    children = {
        parent: [target for child in parent for target in targets_of(child)]
        for parent in root.iter()
    }
    for parent, targets in children.items():
        parent[:] = dict.fromkeys(targets)


def _included(link: Element, chain: Sequence[Path]) -> list[Element]:
    name = link.attrib["href"]
    path = chain[-1].parent / name
    if link.get("parse", "xml") != "xml":
        raise InputError(f"it includes {name} as text, which is not read")
    if not path.is_file():
        raise InputError(f"it includes {name}, which is missing")
    if any(path.samefile(earlier) for earlier in chain):
        raise InputError(f"the file {name} includes itself")
    root = parse_linked(read_content(path), [*chain, path])
    return _selected(root, link.attrib["xpointer"]) if "xpointer" in link.attrib else [root]


def _selected(root: Element, pointer: str) -> list[Element]:
    """What an XPath points to. ElementTree lacks `self::`, and counts positions in another way."""
    path = pointer.strip()
    if match := re.fullmatch(r"xpointer\((.*)\)", path):
        path = match[1]
    elif match := re.fullmatch(r"element\(((?:/\d+)+)\)", path):
        path = re.sub(r"\d+", r"*[\g<0>]", match[1])
    if not path or _STEP.sub("", path):
        raise InputError(f"the link '{pointer.strip():.80}' is of a kind that is not read")
    document = Element("document")
    document.append(root)
    selection = [document]
    for slashes, tag, conditions in _STEP.findall(path):
        parents = selection
        if slashes == "//":
            parents = [descendant for parent in parents for descendant in parent.iter()]
        selection = []
        for parent in parents:
            children = parent.findall(tag)
            for condition in re.findall(r"\[\s*(.*?)\s*\]", conditions):
                children = _meeting(children, condition)
            selection += children
    if not selection:
        raise InputError(f"the link '{path:.80}' points to nothing")
    return selection


def _meeting(elements: list[Element], condition: str) -> list[Element]:
    if condition.isdigit():
        return elements[int(condition) - 1 : int(condition)]
    if match := re.fullmatch(r"""@(\w+)\s*=\s*["']([^"']*)["']""", condition):
        return [element for element in elements if element.get(match[1]) == match[2]]
    if re.fullmatch(r"self::\w+(\s+or\s+self::\w+)*", condition):
        tags = re.findall(r"self::(\w+)", condition)
        return [element for element in elements if element.tag in tags]
    raise InputError(f"a link has the condition [{condition:.60}], which is not read")

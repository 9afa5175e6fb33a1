"""Reads XML from strangers within limits, and checks the XML that is written. A `ValueError` gives a clause."""

import re
from typing import Any

import numpy as np
from lxml import etree

from sarflow import SarflowError
from sarflow.plugin import Real

MOST_BYTES = 8 * 2**20
MOST_DEPTH = 32
_MOST_ORDER = 32

Element = Any


def require_small(size: int) -> None:
    if size > MOST_BYTES:
        raise ValueError(f"its XML takes {size:,} bytes, and the limit is {MOST_BYTES:,}")


def parse(content: bytes) -> Element:
    """The root element. No entity is expanded and no other file is read."""
    require_small(len(content))
    parser = etree.XMLParser(
        resolve_entities=False, load_dtd=False, no_network=True, remove_comments=True, remove_pis=True
    )
    try:
        root = etree.fromstring(content.rstrip(b"\0"), parser)
    except etree.XMLSyntaxError as error:
        raise ValueError(f"its XML is damaged or too deeply nested ({error.msg})") from None
    if root.getroottree().docinfo.doctype:
        raise ValueError("its XML has a DOCTYPE, and DTDs and entities are not loaded")
    if root.xpath(f"boolean({'/*' * (MOST_DEPTH + 1)})"):
        raise ValueError(f"its XML is nested more than {MOST_DEPTH} deep")
    return root


def find_all(parent: Element, path: str) -> list[Element]:
    """The elements at a `path` such as "Data/Channel", in any namespace."""
    return parent.findall("/".join(f"{{*}}{tag}" for tag in path.split("/")))


def find(parent: Element, path: str) -> Element:
    if not (found := find_all(parent, path)):
        raise ValueError(f"its XML lacks {path}")
    return found[0]


def text(parent: Element, path: str, default: str | None = None) -> str:
    if default is not None and not find_all(parent, path):
        return default
    return (find(parent, path).text or "").strip()


def choice(parent: Element, path: str, *known: str) -> str:
    if (value := text(parent, path)) not in known:
        raise ValueError(f"its {path} is {value[:40]!r}, and only {', '.join(known)} can be read")
    return value


def number(parent: Element, path: str) -> float:
    return _finite(path, text(parent, path))


def integer(parent: Element, path: str, least: int = 0) -> int:
    if not re.fullmatch(r"[+-]?\d{1,18}", value := text(parent, path)) or int(value) < least:
        raise ValueError(f"its {path} is {value[:40]!r}, not a whole number from {least} up")
    return int(value)


def vector(parent: Element, path: str, parts: Any = "XYZ") -> Real:
    return np.array([number(parent, f"{path}/{part}") for part in parts])


def polynomial(parent: Element, path: str, variables: int) -> Real:
    """The coefficients by exponent, with one axis for each variable."""
    terms = {
        tuple(int(term.get(f"exponent{axis + 1}", -1)) for axis in range(variables)): _finite(path, term.text or "")
        for term in find_all(find(parent, path), "Coef")
    }
    if not all(0 <= exponent <= _MOST_ORDER for exponents in terms for exponent in exponents):
        raise ValueError(f"its {path} has an exponent that is not from 0 to {_MOST_ORDER}")
    coefficients = np.zeros(np.max([(0,) * variables, *terms], axis=0) + 1)
    for exponents, value in terms.items():
        coefficients[exponents] = value
    return coefficients


def parameters(parent: Element, path: str) -> dict[str, str]:
    """The named `Parameter` elements under `path`."""
    return {each.get("name"): each.text or "" for each in find_all(parent, f"{path}/Parameter")}


def _finite(path: str, value: str) -> float:
    try:
        if np.isfinite(result := float(value)):
            return result
    except ValueError:
        pass
    raise ValueError(f"its {path} is {value[:40]!r}, not a finite number")


def new_root(namespace: str, tag: str) -> Element:
    return etree.Element(f"{{{namespace}}}{tag}", nsmap={None: namespace})


def serialized(root: Element) -> bytes:
    return etree.tostring(root, encoding="utf-8")


def plain(value: object) -> str:
    """A user's text on one line, with U+FFFD for each character that XML cannot hold."""
    return re.sub("[\0-\x1f\ud800-\udfff\ufffe\uffff]", "\ufffd", " ".join(str(value).split()))


def require_valid(root: Element, versions: Any, format: str) -> None:
    """Raise a `SarflowError` unless `root` suits its schema among sarkit's `versions`."""
    schema = etree.XMLSchema(file=str(versions[etree.QName(root).namespace]["schema"]))
    if not schema.validate(root):
        fault = re.sub(r"\{[^}]*\}", "", schema.error_log[0].message)
        raise SarflowError(
            f"{format} cannot describe this geometry ({fault}) It needs antennas that move, above the scene and to "
            "one side of it. Save it as .zarr instead."
        )

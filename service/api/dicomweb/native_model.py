"""DICOM JSON (PS3.18 annex F) to and from XML in the Native DICOM Model (PS3.19 A.1)."""

import re
from collections.abc import Mapping
from typing import Any
from xml.etree.ElementTree import Element, SubElement, fromstring, tostring

from workers.dicom.dictionary import keyword_of
from workers.dicom.structure import is_private

JSON, XML = "application/dicom+json", "application/dicom+xml"
_ROOT = {"xmlns": "http://dicom.nema.org/PS3.19/models/NativeDICOM", "xml:space": "preserve"}
_NOT_IN_XML = re.compile(r"[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
NAME_GROUPS = ("Alphabetic", "Ideographic", "Phonetic")
_NAME_COMPONENTS = ("FamilyName", "GivenName", "MiddleName", "NamePrefix", "NameSuffix")

Attributes = Mapping[str, Any]


def document(attributes: Attributes) -> bytes:
    """Characters that XML cannot hold become question marks."""
    root = Element("NativeDicomModel", _ROOT)
    _add_attributes(root, attributes)
    text: bytes = tostring(root, "utf-8", xml_declaration=True)
    return text.replace(b"\r", b"&#13;")  # a parser would turn it into a line feed


def _add_attributes(parent: Element, attributes: Attributes) -> None:
    for tag, attribute in attributes.items():
        element = SubElement(parent, "DicomAttribute", _names(tag, attributes), vr=attribute["vr"])
        if "BulkDataURI" in attribute:
            SubElement(element, "BulkData", uri=attribute["BulkDataURI"])
        if "InlineBinary" in attribute:
            SubElement(element, "InlineBinary").text = attribute["InlineBinary"]
        for number, value in enumerate(attribute.get("Value", ()), 1):
            if attribute["vr"] == "SQ":
                _add_attributes(SubElement(element, "Item", number=str(number)), value)
            elif attribute["vr"] == "PN":
                _add_name(SubElement(element, "PersonName", number=str(number)), value or {})
            else:
                SubElement(element, "Value", number=str(number)).text = _text(value)


def _names(tag: str, attributes: Attributes) -> dict[str, str]:
    """A private attribute is named by its creator, and its tag loses the block's number (table A.1.5-2)."""
    if keyword := keyword_of(int(tag, 16)):
        return {"tag": tag, "keyword": keyword}
    creator = attributes.get(f"{tag[:4]}00{tag[4:6]}", {}).get("Value")
    if is_private(int(tag, 16)) and tag[4] != "0" and creator:
        return {"tag": f"{tag[:4]}00{tag[6:]}", "privateCreator": _text(creator[0])}
    return {"tag": tag}


def _add_name(parent: Element, groups: Mapping[str, str]) -> None:
    for kind, name in groups.items():
        group = SubElement(parent, kind)
        for component, text in zip(_NAME_COMPONENTS, name.split("^", 4), strict=False):
            if text:
                SubElement(group, component).text = _text(text)


def _text(value: object) -> str:
    return "" if value is None else _NOT_IN_XML.sub("?", str(value))


def attributes_of(xml: bytes) -> Attributes:
    """Read a document, with numbers as text. Raises `ParseError`, `ValueError` or `KeyError`."""
    if b"<!DOCTYPE" in xml.replace(b"\0", b""):  # in UTF-8 or UTF-16
        raise ValueError("a document may declare no entities")
    root = fromstring(xml)
    if not root.tag.endswith("NativeDicomModel"):
        raise ValueError("the root is not NativeDicomModel")
    return _read_attributes(root)


def _read_attributes(parent: Element) -> Attributes:
    elements = parent.findall("{*}DicomAttribute")
    found = {e.attrib["tag"].upper(): _read_attribute(e) for e in elements if not e.get("privateCreator")}
    for each in elements:
        if creator := each.get("privateCreator"):
            found[_private_tag(each.attrib["tag"].upper(), creator, found)] = _read_attribute(each)
    return found


def _private_tag(tag: str, creator: str, attributes: dict[str, Any]) -> str:
    """Return the tag within its creator's block. If there is no such block, the first free one is taken."""
    blocks = [f"{tag[:4]}00{number:02X}" for number in range(0x10, 0x100)]
    own = [each for each in blocks if attributes.get(each, {}).get("Value") == [creator]]
    block = (own or [each for each in blocks if each not in attributes])[0]
    attributes[block] = {"vr": "LO", "Value": [creator]}
    return f"{tag[:4]}{block[6:]}{tag[6:]}"


def _read_attribute(element: Element) -> dict[str, Any]:
    vr = element.get("vr")
    if (bulk := element.find("{*}BulkData")) is not None:
        return {"vr": vr, "BulkDataURI": bulk.get("uri") or bulk.get("uuid")}
    if inline := element.findtext("{*}InlineBinary"):
        return {"vr": vr, "InlineBinary": inline}
    members = sorted(element, key=lambda each: int(each.get("number", 0)))
    return {"vr": vr, "Value": list(map(_read_value, members))}


def _read_value(element: Element) -> object:
    if element.tag.endswith("Item"):
        return _read_attributes(element)
    if not element.tag.endswith("PersonName"):
        return element.text
    return {
        group: "^".join(
            element.findtext(f"{{*}}{group}/{{*}}{each}", "") for each in _NAME_COMPONENTS
        ).rstrip("^")
        for group in NAME_GROUPS
    }

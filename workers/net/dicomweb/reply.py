"""What a STOW-RS reply says of one instance (PS3.18 annex I), in JSON or XML."""

import json
from dataclasses import dataclass
from typing import Any
from xml.etree import ElementTree

_FAILED, _STORED, _OTHER_FAILURES = "00081198", "00081199", "0008119A"
_INSTANCE_UID, _WARNING_REASON, _FAILURE_REASON = "00081155", "00081196", "00081197"
PROCESSING_FAILURE = 0x0110
_FAILURE_DETAILS = ("00090097", "00091097")
"""Google's private attribute, without and with the number of its block."""
_FAILED_ATTRIBUTES, _ERROR_COMMENT = "00741048", "00000902"
_MAX_COMMENT_CHARACTERS = 500

_Attributes = dict[str, list[Any]]
"""The values of each tag. Those of a sequence are its items."""


@dataclass(frozen=True)
class Reply:
    is_listed: bool = False
    """It names the instance as stored."""
    warning_reason: int = 0
    failure_reason: int | None = None
    failure_detail: str = ""
    """The cause with which Google's Healthcare API refuses an instance for good."""
    comment: str = ""
    """What the server says of the failure. It may name a patient."""
    is_error: bool = False
    """It is a web page or an error message, where a report or nothing should be."""
    is_ignored: bool = False
    """It has a list of what was stored, and the instance is neither on it nor said to have failed."""


def read(body: bytes, sop_instance_uid: str) -> Reply:
    """Of a request that held this instance alone, so that any failure is its failure."""
    try:
        report = _parse(body)
        if report is None:
            return Reply(is_error=True)
        if failures := report.get(_FAILED, []) + report.get(_OTHER_FAILURES, []):
            return _failed(failures[0])
        for item in report.get(_STORED, []):
            if str(_first(item, _INSTANCE_UID)).strip("\0 \r\n\t") == sop_instance_uid:
                return Reply(is_listed=True, warning_reason=int(_first(item, _WARNING_REASON) or 0))
    except (ValueError, LookupError, AttributeError, TypeError, ArithmeticError, RecursionError, SyntaxError):
        return Reply(is_error=True)
    return Reply(is_ignored=_STORED in report)


def _failed(item: _Attributes) -> Reply:
    detail = _joined([_first(item, tag) for tag in _FAILURE_DETAILS])
    comments = [_first(each, _ERROR_COMMENT) for each in (item, *item.get(_FAILED_ATTRIBUTES, []))]
    reason = int(_first(item, _FAILURE_REASON) or PROCESSING_FAILURE)
    return Reply(failure_reason=reason, failure_detail=detail, comment=_joined([detail, *comments]))


def _joined(texts: list[Any]) -> str:
    text = "; ".join(str(each) for each in texts if each)[:_MAX_COMMENT_CHARACTERS]
    return "".join(each if each.isprintable() else " " for each in text).strip()


def _parse(body: bytes) -> _Attributes | None:
    text = body.removeprefix(b"\xef\xbb\xbf").strip()
    if text.startswith(b"<"):
        # A report has no DOCTYPE, and so no entities to expand.
        root = None if b"<!DOCTYPE" in text.upper() else ElementTree.fromstring(text)
        return _from_xml(root) if root is not None and root.tag.endswith("NativeDicomModel") else None
    if not text.startswith((b"{", b"[")):
        return {}
    report = json.loads(text)
    return _from_json((report[0] if report else {}) if isinstance(report, list) else report)


def _from_json(data_set: dict[str, Any]) -> _Attributes:
    """PS3.18 F.2. Raises `ValueError` on a key that is no tag, such as "error"."""
    return {
        f"{int(tag, 16):08X}": [
            _from_json(value) if isinstance(value, dict) and attribute.get("vr") != "PN" else value
            for value in attribute.get("Value") or []
        ]
        for tag, attribute in data_set.items()
    }


def _from_xml(data_set: ElementTree.Element) -> _Attributes:
    """PS3.19 A.1, with or without its namespace."""
    return {
        attribute.get("tag", "").upper(): [
            _from_xml(value) if value.tag.endswith("Item") else value.text for value in attribute
        ]
        for attribute in data_set
    }


def _first(item: _Attributes, tag: str) -> Any:
    return next(iter(item.get(tag, [])), None)

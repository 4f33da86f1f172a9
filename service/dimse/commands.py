"""DIMSE command sets (PS3.7 9.3 and 10.3), which are always implicit VR little endian."""

import struct
from dataclasses import dataclass
from enum import IntEnum

from service.dimse.pdus import ProtocolError

_CLASS, _REQUESTED_CLASS, _FIELD, _MESSAGE_ID, _ANSWERS_ID = 0x0002, 0x0003, 0x0100, 0x0110, 0x0120
_DATA_SET_TYPE, _STATUS, _COMMENT = 0x0800, 0x0900, 0x0902
_INSTANCE, _REQUESTED_INSTANCE, _EVENT_TYPE = 0x1000, 0x1001, 0x1002
_RESPONSE, _NO_DATA_SET = 0x8000, b"\x01\x01"
_HEADER = struct.Struct("<HHL")
_LONGEST_UID = 128
"""Twice what PS3.5 allows, so that a sender of an overlong one still knows its response."""


class Operation(IntEnum):
    """The Command Field of each request (PS3.7 table E.1-1)."""

    C_STORE = 0x0001
    C_GET = 0x0010
    C_FIND = 0x0020
    C_MOVE = 0x0021
    C_ECHO = 0x0030
    N_EVENT_REPORT = 0x0100
    N_GET = 0x0110
    N_SET = 0x0120
    N_ACTION = 0x0130
    N_CREATE = 0x0140
    N_DELETE = 0x0150
    C_CANCEL = 0x0FFF

    @property
    def label(self) -> str:
        return self.name.replace("_", "-")


@dataclass(frozen=True)
class Request:
    operation: Operation
    message_id: bytes
    sop_class_uid: str
    sop_instance_uid: str
    has_data_set: bool
    event_type: bytes

    @classmethod
    def parse(cls, command: bytes) -> "Request":
        """Raises `ProtocolError`."""
        values, at = {}, 0
        while at + _HEADER.size <= len(command):
            group, element, length = _HEADER.unpack_from(command, at)
            at += _HEADER.size + length
            if group == 0:
                values[element] = command[at - length : at]
        try:
            operation = Operation(int.from_bytes(values.get(_FIELD, b""), "little"))
        except ValueError:
            raise ProtocolError("a command set has no Command Field that names a request") from None
        return cls(
            operation,
            values.get(_MESSAGE_ID, b"")[:2],
            _uid(values.get(_CLASS) or values.get(_REQUESTED_CLASS, b"")),
            _uid(values.get(_INSTANCE) or values.get(_REQUESTED_INSTANCE, b"")),
            values.get(_DATA_SET_TYPE) != _NO_DATA_SET,
            values.get(_EVENT_TYPE, b"")[:2],
        )

    def response(self, status: int, comment: str = "") -> bytes:
        text = comment.encode("ascii", "replace").replace(b"\\", b"/")[:64]
        values = {
            _CLASS: self.sop_class_uid.encode("latin-1"),
            _FIELD: (self.operation | _RESPONSE).to_bytes(2, "little"),
            _ANSWERS_ID: self.message_id,
            _DATA_SET_TYPE: _NO_DATA_SET,
            _STATUS: status.to_bytes(2, "little"),
            _COMMENT: text + b" " * (len(text) % 2),
            _INSTANCE: self.sop_instance_uid.encode("latin-1"),
            _EVENT_TYPE: self.event_type,
        }
        body = b"".join(_element(element, value) for element, value in values.items() if value)
        return _element(0, len(body).to_bytes(4, "little")) + body


def _uid(value: bytes) -> str:
    return value[:_LONGEST_UID].decode("latin-1").strip("\0 ")


def _element(element: int, value: bytes) -> bytes:
    padded = value + b"\0" * (len(value) % 2)
    return _HEADER.pack(0, element, len(padded)) + padded

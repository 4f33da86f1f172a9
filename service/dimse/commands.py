"""The command sets of C-STORE (PS3.7 9.3.1), which are always implicit VR little endian."""

import struct
from dataclasses import dataclass

_CLASS, _FIELD, _MESSAGE_ID, _ANSWERS_ID = 0x0002, 0x0100, 0x0110, 0x0120
_DATA_SET_TYPE, _STATUS, _COMMENT, _INSTANCE = 0x0800, 0x0900, 0x0902, 0x1000
_STORE_REQUEST, _STORE_RESPONSE, _NO_DATA_SET = b"\x01\x00", b"\x01\x80", b"\x01\x01"
_HEADER = struct.Struct("<HHL")


@dataclass(frozen=True)
class StoreRequest:
    message_id: bytes
    sop_class_uid: str
    sop_instance_uid: str
    has_data_set: bool

    @classmethod
    def parse(cls, command: bytes) -> "StoreRequest | None":
        """None if it is any other command."""
        values, at = {}, 0
        while at + _HEADER.size <= len(command):
            _, element, length = _HEADER.unpack_from(command, at)
            at += _HEADER.size + length
            values[element] = command[at - length : at]
        if values.get(_FIELD) != _STORE_REQUEST:
            return None
        uids = (values.get(key, b"")[:128].decode("latin-1").strip("\0 ") for key in (_CLASS, _INSTANCE))
        has_data_set = values.get(_DATA_SET_TYPE) != _NO_DATA_SET
        return cls(values.get(_MESSAGE_ID, b"")[:2], next(uids), next(uids), has_data_set)

    def response(self, status: int, comment: str) -> bytes:
        text = comment.encode("ascii", "replace").replace(b"\\", b"/")[:64]
        values = {
            _CLASS: self.sop_class_uid.encode("latin-1"),
            _FIELD: _STORE_RESPONSE,
            _ANSWERS_ID: self.message_id,
            _DATA_SET_TYPE: _NO_DATA_SET,
            _STATUS: status.to_bytes(2, "little"),
            _COMMENT: text + b" " * (len(text) % 2),
            _INSTANCE: self.sop_instance_uid.encode("latin-1"),
        }
        body = b"".join(_element(element, value) for element, value in values.items() if value)
        return _element(0, len(body).to_bytes(4, "little")) + body


def _element(element: int, value: bytes) -> bytes:
    padded = value + b"\0" * (len(value) % 2)
    return _HEADER.pack(0, element, len(padded)) + padded

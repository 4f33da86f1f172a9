"""DIMSE messages (PS3.7 9.3 and 10.3). A command set is always implicit VR little endian."""

import struct
from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum

from workers.net.dimse.pdu import ProtocolError

_HEADER = struct.Struct("<HHL")
_NO_DATA_SET = 0x0101
_LONGEST_UID = 128
"""Twice what PS3.5 allows, so that a sender of an overlong one still knows its response."""
_LONGEST_COMMENT = 64
RESPONSE = 0x8000
"""Added to a request's Command Field."""


class Command(IntEnum):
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


class Field(IntEnum):
    """The element numbers of group 0000 (PS3.7 E.1)."""

    GROUP_LENGTH = 0x0000
    AFFECTED_CLASS = 0x0002
    REQUESTED_CLASS = 0x0003
    COMMAND = 0x0100
    MESSAGE_ID = 0x0110
    RESPONDS_TO = 0x0120
    MOVE_DESTINATION = 0x0600
    PRIORITY = 0x0700
    DATA_SET_TYPE = 0x0800
    STATUS = 0x0900
    ERROR_COMMENT = 0x0902
    AFFECTED_INSTANCE = 0x1000
    REQUESTED_INSTANCE = 0x1001
    EVENT_TYPE = 0x1002
    ACTION_TYPE = 0x1008
    REMAINING = 0x1020
    COMPLETED = 0x1021
    FAILED = 0x1022
    WARNING = 0x1023
    MOVE_ORIGINATOR_AE = 0x1030
    MOVE_ORIGINATOR_ID = 0x1031


Fields = Mapping[Field, int | str]


@dataclass(frozen=True)
class Message:
    context_id: int
    fields: Mapping[int, bytes]
    data_set: bytes = b""

    @property
    def has_data_set(self) -> bool:
        return self.number(Field.DATA_SET_TYPE) not in (None, _NO_DATA_SET)

    @property
    def is_response(self) -> bool:
        return bool((self.number(Field.COMMAND) or 0) & RESPONSE)

    def require_response_to(self, message_id: int) -> None:
        if self.number(Field.RESPONDS_TO) not in (None, message_id) or self.number(Field.STATUS) is None:
            raise ProtocolError("its response has no status, or is to another request")

    def number(self, field: Field) -> int | None:
        value = self.fields.get(field)
        return int.from_bytes(value[:2], "little") if value else None

    def text(self, field: Field) -> str:
        return self.fields.get(field, b"").decode("latin-1").strip("\0 ")


@dataclass(frozen=True)
class Request:
    command: Command
    message_id: int | None
    sop_class_uid: str
    sop_instance_uid: str
    has_data_set: bool
    event_type: int | None
    action_type: int | None
    move_destination: str
    is_for_move: bool = False
    """It is a C-STORE that names the C-MOVE which it is part of (PS3.7 9.1.1.1.6)."""

    @classmethod
    def parse(cls, message: Message) -> "Request":
        """Read a request's command set. Raises `ProtocolError`."""
        try:
            command = Command(message.number(Field.COMMAND) or 0)
        except ValueError:
            raise ProtocolError("a command set has no Command Field that names a request") from None
        return cls(
            command,
            message.number(Field.MESSAGE_ID),
            (message.text(Field.AFFECTED_CLASS) or message.text(Field.REQUESTED_CLASS))[:_LONGEST_UID],
            (message.text(Field.AFFECTED_INSTANCE) or message.text(Field.REQUESTED_INSTANCE))[:_LONGEST_UID],
            # A C-STORE that does not say whether a data set follows has one.
            message.has_data_set
            or (command is Command.C_STORE and message.number(Field.DATA_SET_TYPE) is None),
            message.number(Field.EVENT_TYPE),
            message.number(Field.ACTION_TYPE),
            message.text(Field.MOVE_DESTINATION),
            bool(message.text(Field.MOVE_ORIGINATOR_AE)),
        )

    def response(self, status: int, comment: str = "") -> bytes:
        return encode_command(self.response_fields(status, comment), has_data_set=False)

    def response_fields(self, status: int, comment: str = "") -> dict[Field, int | str]:
        text = comment.encode("ascii", "replace").decode().replace("\\", "/")[:_LONGEST_COMMENT]
        fields: dict[Field, int | str | None] = {
            Field.AFFECTED_CLASS: self.sop_class_uid,
            Field.COMMAND: self.command | RESPONSE,
            Field.RESPONDS_TO: self.message_id,
            Field.STATUS: status,
            Field.ERROR_COMMENT: text + " " * (len(text) % 2),
            Field.AFFECTED_INSTANCE: self.sop_instance_uid,
            Field.EVENT_TYPE: self.event_type,
            Field.ACTION_TYPE: self.action_type,
        }
        return {field: value for field, value in fields.items() if value is not None and value != ""}


def encode_command(fields: Fields, *, has_data_set: bool) -> bytes:
    values = {**fields, Field.DATA_SET_TYPE: 1 if has_data_set else _NO_DATA_SET}
    body = b"".join(
        _element(field, value.to_bytes(2, "little") if isinstance(value, int) else value.encode("latin-1"))
        for field, value in sorted(values.items())
    )
    return _element(Field.GROUP_LENGTH, len(body).to_bytes(4, "little")) + body


def decode_command(command: bytes) -> dict[int, bytes]:
    values, at = {}, 0
    while at + _HEADER.size <= len(command):
        group, element, length = _HEADER.unpack_from(command, at)
        at += _HEADER.size + length
        if group == 0:
            values[element] = command[at - length : at]
    return values


def _element(field: Field, value: bytes) -> bytes:
    padded = value + b"\0" * (len(value) % 2)
    return _HEADER.pack(0, field, len(padded)) + padded

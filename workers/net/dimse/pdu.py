"""The PDUs of the DICOM upper layer (PS3.8 9.3), for the listener and the clients alike.

pynetdicom aborts on an A-ASSOCIATE-RQ with any irregular field, and scanners send many such. This module
reads an irregular PDU wherever its meaning is clear.
"""

import struct
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from enum import IntEnum
from typing import BinaryIO, Self

from workers.dicom.output.writing import IMPLEMENTATION_NAME, IMPLEMENTATION_UID

HEADER = struct.Struct(">BxL")
MAX_BYTES = 1 << 20
IS_COMMAND, IS_LAST = 1, 2
"""The bits of a PDV's message control header (PS3.8 E.2)."""
PDV_HEADER = struct.Struct(">LBB")
SMALLEST_MAX_LENGTH = PDV_HEADER.size + 2
"""A fragment has an even number of bytes (PS3.8 E.1), so a peer that takes less can be told nothing."""

_UNSTATED_MAX_LENGTH = 4096
"""For a peer that states none. It is the least that DCMTK works with."""
_APPLICATION_CONTEXT = b"1.2.840.10008.3.1.1.1"
_FIXED_FIELDS = struct.Struct(">H2x16s16s32x")
_ITEM_HEADER = struct.Struct(">BxH")


class ProtocolError(Exception):
    """The peer has broken the protocol. The message says how, and quotes nothing that it sent."""


class Type(IntEnum):
    ASSOCIATE_RQ = 1
    ASSOCIATE_AC = 2
    ASSOCIATE_RJ = 3
    DATA = 4
    RELEASE_RQ = 5
    RELEASE_RP = 6
    ABORT = 7


class Item(IntEnum):
    APPLICATION_CONTEXT = 0x10
    PROPOSED_CONTEXT = 0x20
    ANSWERED_CONTEXT = 0x21
    ABSTRACT_SYNTAX = 0x30
    TRANSFER_SYNTAX = 0x40
    USER_INFORMATION = 0x50
    MAXIMUM_LENGTH = 0x51
    IMPLEMENTATION_UID = 0x52
    ROLE_SELECTION = 0x54
    IMPLEMENTATION_NAME = 0x55


_CONTEXT_ITEMS = {Type.ASSOCIATE_RQ: Item.PROPOSED_CONTEXT, Type.ASSOCIATE_AC: Item.ANSWERED_CONTEXT}


@dataclass(frozen=True)
class Roles:
    """The roles of the requestor (PS3.7 D.3.3.4)."""

    scu: bool
    scp: bool


@dataclass(frozen=True)
class ContextItem:
    """A presentation context as it is proposed or answered. An answer names no abstract syntax."""

    id: int
    abstract_syntax: str
    transfer_syntaxes: tuple[str, ...]
    result: int = 0


@dataclass(frozen=True)
class Associate:
    """An A-ASSOCIATE-RQ or A-ASSOCIATE-AC (PS3.8 9.3.2 and 9.3.3). The defaults describe pacspress."""

    kind: Type
    called_field: bytes
    calling_field: bytes
    contexts: Sequence[ContextItem]
    roles: Mapping[str, Roles]
    protocol_version: int = 1
    max_length: int = MAX_BYTES
    """The longest P-DATA-TF PDU to send to its author. It is even, and never 0 for unlimited."""
    implementation_uid: str = IMPLEMENTATION_UID
    implementation_name: str = IMPLEMENTATION_NAME

    @classmethod
    def parse(cls, kind: Type, body: bytes) -> Self:
        """Read what follows the PDU's header. Unknown items are passed over (PS3.8 9.3.1 and D.2)."""
        if len(body) < _FIXED_FIELDS.size:
            raise ProtocolError("the A-ASSOCIATE PDU is shorter than its fixed fields")
        contexts: dict[int, ContextItem] = {}
        user_items: list[tuple[int, bytes]] = []
        for item, value in _items(body[_FIXED_FIELDS.size :]):
            if item == _CONTEXT_ITEMS[kind]:
                context = _context(value)
                contexts.setdefault(context.id, context)
            elif item == Item.USER_INFORMATION:
                with suppress(ProtocolError):  # what stands before a broken sub-item still counts
                    user_items.extend(_items(value))
        version, called, calling = _FIXED_FIELDS.unpack_from(body)
        roles = {
            _text(value[2:-2]): Roles(bool(value[-2]), bool(value[-1]))
            for item, value in user_items
            if item == Item.ROLE_SELECTION and len(value) > 4
        }
        user = dict(user_items)
        uid, name = (
            _text(user.get(each, b"")) for each in (Item.IMPLEMENTATION_UID, Item.IMPLEMENTATION_NAME)
        )
        return cls(
            kind, called, calling, [*contexts.values()], roles, version, _max_length(user_items), uid, name
        )

    def encode(self) -> bytes:
        body = _FIXED_FIELDS.pack(self.protocol_version, self.called_field, self.calling_field)
        body += _item(Item.APPLICATION_CONTEXT, _APPLICATION_CONTEXT)
        for context in self.contexts:
            value = bytes([context.id, 0, context.result, 0])
            if self.kind is Type.ASSOCIATE_RQ:
                value += _item(Item.ABSTRACT_SYNTAX, context.abstract_syntax.encode())
            value += b"".join(
                _item(Item.TRANSFER_SYNTAX, each.encode()) for each in context.transfer_syntaxes
            )
            body += _item(_CONTEXT_ITEMS[self.kind], value)
        user = _item(Item.MAXIMUM_LENGTH, self.max_length.to_bytes(4))
        user += _item(Item.IMPLEMENTATION_UID, self.implementation_uid.encode())
        for sop_class, roles in self.roles.items():
            uid = sop_class.encode()
            user += _item(Item.ROLE_SELECTION, len(uid).to_bytes(2) + uid + bytes([roles.scu, roles.scp]))
        user += _item(Item.IMPLEMENTATION_NAME, self.implementation_name.encode())
        return encode(self.kind, body + _item(Item.USER_INFORMATION, user))

    @property
    def called_ae(self) -> str:
        return _text(self.called_field)

    @property
    def calling_ae(self) -> str:
        return _text(self.calling_field)


def encode(kind: Type, body: bytes = bytes(4)) -> bytes:
    return HEADER.pack(kind, len(body)) + body


def data_pdus(context_id: int, control: int, source: BinaryIO, max_length: int) -> Iterator[bytes]:
    """Cut a command set or a data set into P-DATA-TF PDUs that the peer takes (PS3.8 D.1)."""
    step = max(max_length, SMALLEST_MAX_LENGTH) - PDV_HEADER.size
    following = source.read(step)
    while not control & IS_LAST:
        fragment, following = following, source.read(step)
        control |= 0 if following else IS_LAST
        header = HEADER.pack(Type.DATA, PDV_HEADER.size + len(fragment))
        yield header + PDV_HEADER.pack(len(fragment) + 2, context_id, control) + fragment


def _item(kind: Item, value: bytes) -> bytes:
    return _ITEM_HEADER.pack(kind, len(value)) + value


def _items(data: bytes) -> Iterator[tuple[int, bytes]]:
    at = 0
    while at + _ITEM_HEADER.size <= len(data):
        kind, length = _ITEM_HEADER.unpack_from(data, at)
        at += _ITEM_HEADER.size + length
        if at > len(data):
            raise ProtocolError(f"item {kind:02X}H of the A-ASSOCIATE PDU is longer than what holds it")
        yield kind, data[at - length : at]


def _context(value: bytes) -> ContextItem:
    if not value:
        raise ProtocolError("a presentation context has no ID")
    names = [(kind, _text(name)) for kind, name in _items(value[4:])]
    abstract_syntax = next((name for kind, name in names if kind == Item.ABSTRACT_SYNTAX), "")
    syntaxes = tuple(name for kind, name in names if kind == Item.TRANSFER_SYNTAX)
    return ContextItem(value[0], abstract_syntax, syntaxes, int.from_bytes(value[2:3]))


def _max_length(user_items: Iterable[tuple[int, bytes]]) -> int:
    stated = (
        int.from_bytes(value) for kind, value in user_items if kind == Item.MAXIMUM_LENGTH and len(value) == 4
    )
    return min(next(stated, _UNSTATED_MAX_LENGTH) or MAX_BYTES, MAX_BYTES) & ~1


def _text(field: bytes) -> str:
    """Decode an AE title or a UID. What follows a NUL is what a C string's buffer held before."""
    text = field.lstrip(b"\0 ").partition(b"\0")[0].rstrip(b" ")
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("latin-1")

"""The upper layer's PDUs (PS3.8 9.3), as an acceptor reads and writes them.

pynetdicom aborts on an A-ASSOCIATE-RQ with any irregular field, and scanners send many such. This reads one
wherever its meaning is clear.
"""

import struct
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass

from workers.dicom.writing import IMPLEMENTATION_NAME, IMPLEMENTATION_UID

ASSOCIATE_RQ, ASSOCIATE_AC, ASSOCIATE_RJ, DATA, RELEASE_RQ, RELEASE_RP, ABORT = range(1, 8)
HEADER, PDV_HEADER = struct.Struct(">BxL"), struct.Struct(">LBB")
COMMAND, LAST = 1, 2
"""The bits of a message control header (PS3.8 E.2)."""
MAX_LENGTH = 1 << 20
"""What we announce for P-DATA-TF, and the limit for an A-ASSOCIATE-RQ."""
SMALLEST_MAX_LENGTH = PDV_HEADER.size + 2
"""A fragment has an even number of bytes (PS3.8 E.1), so a peer that takes less can be told nothing."""
RELEASED = HEADER.pack(RELEASE_RP, 4) + bytes(4)
PROVIDER_ABORT = HEADER.pack(ABORT, 4) + bytes([0, 0, 2, 0])

_FIXED_FIELDS, _ITEM = struct.Struct(">H2x16s16s32x"), struct.Struct(">BxH")
_APPLICATION_CONTEXT, _CONTEXT_RQ, _CONTEXT_AC, _ABSTRACT_SYNTAX, _TRANSFER_SYNTAX = (
    0x10,
    0x20,
    0x21,
    0x30,
    0x40,
)
_USER_INFORMATION, _MAX_LENGTH, _CLASS_UID, _ROLE_SELECTION, _VERSION_NAME = 0x50, 0x51, 0x52, 0x54, 0x55
_DICOM_APPLICATION_CONTEXT = b"1.2.840.10008.3.1.1.1"
_UNSTATED_MAX_LENGTH = 4096
"""For a peer that states none. It is the least that DCMTK works with."""


class ProtocolError(Exception):
    """The peer has broken the protocol. The message says how, and quotes nothing that it sent."""


@dataclass(frozen=True)
class Roles:
    """Those of the requestor (PS3.7 D.3.3.4)."""

    scu: bool
    scp: bool


@dataclass(frozen=True)
class ProposedContext:
    id: int
    abstract_syntax: str
    transfer_syntaxes: tuple[str, ...]


@dataclass(frozen=True)
class ContextResult:
    id: int
    abstract_syntax: str
    result: int
    transfer_syntax: str
    roles: Roles | None = None
    """The reply to a role selection. With none, the requestor is the SCU."""


@dataclass(frozen=True)
class AssociateRequest:
    protocol_version: int
    called_field: bytes
    calling_field: bytes
    contexts: tuple[ProposedContext, ...]
    roles: Mapping[str, Roles]
    max_length: int
    """Of a P-DATA-TF PDU that the peer takes: even, and never 0 for unlimited."""

    @classmethod
    def parse(cls, body: bytes) -> "AssociateRequest":
        """From what follows the PDU's header. Unknown items are passed over (PS3.8 9.3.1 and D.2)."""
        if len(body) < _FIXED_FIELDS.size:
            raise ProtocolError("the A-ASSOCIATE-RQ is shorter than its fixed fields")
        contexts: dict[int, ProposedContext] = {}
        user_items: list[tuple[int, bytes]] = []
        for kind, value in _items(body[_FIXED_FIELDS.size :]):
            if kind == _CONTEXT_RQ:
                context = _context(value)
                contexts.setdefault(context.id, context)
            elif kind == _USER_INFORMATION:
                with suppress(ProtocolError):  # what stands before a broken sub-item still counts
                    user_items.extend(_items(value))
        version, called, calling = _FIXED_FIELDS.unpack_from(body)
        roles = dict(_role(value) for kind, value in user_items if kind == _ROLE_SELECTION and len(value) > 4)
        return cls(version, called, calling, tuple(contexts.values()), roles, _max_length(user_items))

    @property
    def called_ae(self) -> str:
        return _text(self.called_field)

    @property
    def calling_ae(self) -> str:
        return _text(self.calling_field)


def associate_accept(request: AssociateRequest, results: Iterable[ContextResult]) -> bytes:
    """PS3.8 9.3.3. The AE titles go back as they came."""
    body = _FIXED_FIELDS.pack(1, request.called_field, request.calling_field)
    body += _item(_APPLICATION_CONTEXT, _DICOM_APPLICATION_CONTEXT)
    replies: dict[bytes, Roles] = {}
    for each in results:
        syntax = _item(_TRANSFER_SYNTAX, each.transfer_syntax.encode())
        body += _item(_CONTEXT_AC, bytes([each.id, 0, each.result, 0]) + syntax)
        if each.roles:
            replies[each.abstract_syntax.encode()] = each.roles
    user = _item(_MAX_LENGTH, MAX_LENGTH.to_bytes(4)) + _item(_CLASS_UID, IMPLEMENTATION_UID.encode())
    for uid, roles in replies.items():
        user += _item(_ROLE_SELECTION, len(uid).to_bytes(2) + uid + bytes([roles.scu, roles.scp]))
    body += _item(_USER_INFORMATION, user + _item(_VERSION_NAME, IMPLEMENTATION_NAME.encode()))
    return HEADER.pack(ASSOCIATE_AC, len(body)) + body


def associate_reject(result: int, source: int, reason: int) -> bytes:
    return HEADER.pack(ASSOCIATE_RJ, 4) + bytes([0, result, source, reason])


def command_pdus(command: bytes, context_id: int, max_length: int) -> bytes:
    """A command set, in P-DATA-TF PDUs that are none longer than the peer takes (PS3.8 D.1)."""
    step, pdus = max_length - PDV_HEADER.size, b""
    for start in range(0, len(command), step):
        fragment, control = command[start : start + step], COMMAND | LAST * (start + step >= len(command))
        pdv = PDV_HEADER.pack(len(fragment) + 2, context_id, control) + fragment
        pdus += HEADER.pack(DATA, len(pdv)) + pdv
    return pdus


def _items(data: bytes) -> Iterator[tuple[int, bytes]]:
    at = 0
    while at + _ITEM.size <= len(data):
        kind, length = _ITEM.unpack_from(data, at)
        at += _ITEM.size + length
        if at > len(data):
            raise ProtocolError(f"item {kind:02X}H of the A-ASSOCIATE-RQ is longer than what holds it")
        yield kind, data[at - length : at]


def _item(kind: int, value: bytes) -> bytes:
    return _ITEM.pack(kind, len(value)) + value


def _context(value: bytes) -> ProposedContext:
    if not value:
        raise ProtocolError("a presentation context has no ID")
    names = [(kind, _text(name)) for kind, name in _items(value[4:])]
    abstract_syntax = next((name for kind, name in names if kind == _ABSTRACT_SYNTAX), "")
    syntaxes = tuple(name for kind, name in names if kind == _TRANSFER_SYNTAX)
    return ProposedContext(value[0], abstract_syntax, syntaxes)


def _role(value: bytes) -> tuple[str, Roles]:
    return _text(value[2:-2]), Roles(bool(value[-2]), bool(value[-1]))


def _max_length(user_items: Iterable[tuple[int, bytes]]) -> int:
    stated = (int.from_bytes(value) for kind, value in user_items if kind == _MAX_LENGTH and len(value) == 4)
    return (next(stated, _UNSTATED_MAX_LENGTH) or MAX_LENGTH) & ~1


def _text(field: bytes) -> str:
    """An AE title or a UID. What follows a NUL is what a C string's buffer held before."""
    text = field.lstrip(b"\0 ").partition(b"\0")[0].rstrip(b" ")
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("latin-1")

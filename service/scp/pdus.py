"""The upper layer's PDUs (PS3.8 9.3), as an acceptor reads and writes them.

pynetdicom aborts on an A-ASSOCIATE-RQ with any irregular field, and scanners send many such. This reads one
wherever its meaning is clear.
"""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import BinaryIO

from workers.dicom.output.writing import IMPLEMENTATION_NAME, IMPLEMENTATION_UID
from workers.net.dimse import pdu
from workers.net.dimse.pdu import FIXED_FIELDS, ITEM_HEADER, PDV_HEADER, Item, Type

SMALLEST_MAX_LENGTH = PDV_HEADER.size + 2
"""A fragment has an even number of bytes (PS3.8 E.1), so a peer that takes less can be told nothing."""
RELEASED, PROVIDER_ABORT = pdu.encode(Type.RELEASE_RP), pdu.encode(Type.ABORT, bytes([0, 0, 2, 0]))
_LONGEST_SENT = 1 << 17
"""Sending one PDU is timed as a whole, also on a slow link."""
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
        if len(body) < FIXED_FIELDS.size:
            raise ProtocolError("the A-ASSOCIATE-RQ is shorter than its fixed fields")
        contexts: dict[int, ProposedContext] = {}
        user_items: list[tuple[int, bytes]] = []
        for kind, value in _items(body[FIXED_FIELDS.size :]):
            if kind == Item.PROPOSED_CONTEXT:
                context = _context(value)
                contexts.setdefault(context.id, context)
            elif kind == Item.USER_INFORMATION:
                with suppress(ProtocolError):  # what stands before a broken sub-item still counts
                    user_items.extend(_items(value))
        version, called, calling = FIXED_FIELDS.unpack_from(body)
        roles = dict(
            _role(value) for kind, value in user_items if kind == Item.ROLE_SELECTION and len(value) > 4
        )
        return cls(version, called, calling, tuple(contexts.values()), roles, _max_length(user_items))

    @property
    def called_ae(self) -> str:
        return _text(self.called_field)

    @property
    def calling_ae(self) -> str:
        return _text(self.calling_field)


def associate_accept(request: AssociateRequest, results: Iterable[ContextResult]) -> bytes:
    """PS3.8 9.3.3. The AE titles go back as they came."""
    body = FIXED_FIELDS.pack(1, request.called_field, request.calling_field)
    body += pdu.item(Item.APPLICATION_CONTEXT, pdu.APPLICATION_CONTEXT)
    replies: dict[bytes, Roles] = {}
    for each in results:
        syntax = pdu.item(Item.TRANSFER_SYNTAX, each.transfer_syntax.encode())
        body += pdu.item(Item.ANSWERED_CONTEXT, bytes([each.id, 0, each.result, 0]) + syntax)
        if each.roles:
            replies[each.abstract_syntax.encode()] = each.roles
    user = pdu.item(Item.MAXIMUM_LENGTH, pdu.MAX_BYTES.to_bytes(4)) + pdu.item(
        Item.IMPLEMENTATION_UID, IMPLEMENTATION_UID.encode()
    )
    for uid, roles in replies.items():
        user += pdu.item(Item.ROLE_SELECTION, len(uid).to_bytes(2) + uid + bytes([roles.scu, roles.scp]))
    body += pdu.item(
        Item.USER_INFORMATION, user + pdu.item(Item.IMPLEMENTATION_NAME, IMPLEMENTATION_NAME.encode())
    )
    return pdu.encode(Type.ASSOCIATE_AC, body)


def associate_reject(result: int, source: int, reason: int) -> bytes:
    return pdu.encode(Type.ASSOCIATE_RJ, bytes([0, result, source, reason]))


def command_pdus(command: bytes, context_id: int, max_length: int) -> bytes:
    """A command set, in P-DATA-TF PDUs that are none longer than the peer takes (PS3.8 D.1)."""
    step = max_length - PDV_HEADER.size
    *first, last = (command[start : start + step] for start in range(0, len(command), step))
    pdus = [pdu.data(context_id, pdu.IS_COMMAND, fragment) for fragment in first]
    return b"".join([*pdus, pdu.data(context_id, pdu.IS_COMMAND | pdu.IS_LAST, last)])


def data_set_pdus(data_set: BinaryIO, context_id: int, max_length: int) -> Iterator[bytes]:
    step = min(max_length, _LONGEST_SENT) - PDV_HEADER.size
    fragment = data_set.read(step)
    while following := data_set.read(step):
        yield pdu.data(context_id, 0, fragment)
        fragment = following
    yield pdu.data(context_id, pdu.IS_LAST, fragment)


def _items(data: bytes) -> Iterator[tuple[int, bytes]]:
    at = 0
    while at + ITEM_HEADER.size <= len(data):
        kind, length = ITEM_HEADER.unpack_from(data, at)
        at += ITEM_HEADER.size + length
        if at > len(data):
            raise ProtocolError(f"item {kind:02X}H of the A-ASSOCIATE-RQ is longer than what holds it")
        yield kind, data[at - length : at]


def _context(value: bytes) -> ProposedContext:
    if not value:
        raise ProtocolError("a presentation context has no ID")
    names = [(kind, _text(name)) for kind, name in _items(value[4:])]
    abstract_syntax = next((name for kind, name in names if kind == Item.ABSTRACT_SYNTAX), "")
    syntaxes = tuple(name for kind, name in names if kind == Item.TRANSFER_SYNTAX)
    return ProposedContext(value[0], abstract_syntax, syntaxes)


def _role(value: bytes) -> tuple[str, Roles]:
    return _text(value[2:-2]), Roles(bool(value[-2]), bool(value[-1]))


def _max_length(user_items: Iterable[tuple[int, bytes]]) -> int:
    stated = (
        int.from_bytes(value) for kind, value in user_items if kind == Item.MAXIMUM_LENGTH and len(value) == 4
    )
    return (next(stated, _UNSTATED_MAX_LENGTH) or pdu.MAX_BYTES) & ~1


def _text(field: bytes) -> str:
    """An AE title or a UID. What follows a NUL is what a C string's buffer held before."""
    text = field.lstrip(b"\0 ").partition(b"\0")[0].rstrip(b" ")
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("latin-1")

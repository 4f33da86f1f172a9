"""The PDUs of an association's requestor (PS3.8 9.3). Reading is tolerant: what we do not need is skipped."""

import struct
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum

from workers.dicom.output.writing import IMPLEMENTATION_NAME, IMPLEMENTATION_UID

HEADER = struct.Struct(">BxL")
MAX_BYTES = 1 << 20
IS_COMMAND, IS_LAST = 1, 2
"""The bits of a PDV's message control header (PS3.8 E.2)."""
PDV_HEADER = struct.Struct(">LBB")

APPLICATION_CONTEXT = b"1.2.840.10008.3.1.1.1"
FIXED_FIELDS = struct.Struct(">H2x16s16s32x")
ITEM_HEADER = struct.Struct(">BxH")
_REJECTIONS = {  # by source and reason, PS3.8 table 9-21
    (1, 2): "application context not supported",
    (1, 3): "calling AE title not recognised",
    (1, 7): "called AE title not recognised",
    (2, 2): "protocol version not supported",
    (3, 1): "temporary congestion",
    (3, 2): "local limit exceeded",
}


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


@dataclass(frozen=True)
class Context:
    """A presentation context with one transfer syntax, so that the peer answers for each syntax apart."""

    sop_class_uid: str
    transfer_syntax: str
    as_scp: bool = False
    """We ask for the SCP's role, as C-GET needs for its C-STOREs (PS3.7 D.3.3.4)."""


@dataclass(frozen=True)
class Acceptance:
    context_ids: Mapping[Context, int]
    max_pdu_bytes: int


def encode(kind: Type, body: bytes = bytes(4)) -> bytes:
    return HEADER.pack(kind, len(body)) + body


def associate_request(called_ae: str, calling_ae: str, contexts: Sequence[Context]) -> bytes:
    items = [item(Item.APPLICATION_CONTEXT, APPLICATION_CONTEXT)]
    for number, context in _numbered(contexts).items():
        syntaxes = item(Item.ABSTRACT_SYNTAX, context.sop_class_uid.encode())
        syntaxes += item(Item.TRANSFER_SYNTAX, context.transfer_syntax.encode())
        items.append(item(Item.PROPOSED_CONTEXT, bytes([number, 0, 0, 0]) + syntaxes))
    user = item(Item.MAXIMUM_LENGTH, MAX_BYTES.to_bytes(4))
    user += item(Item.IMPLEMENTATION_UID, IMPLEMENTATION_UID.encode())
    for uid in dict.fromkeys(context.sop_class_uid.encode() for context in contexts if context.as_scp):
        user += item(Item.ROLE_SELECTION, len(uid).to_bytes(2) + uid + b"\0\1")
    user += item(Item.IMPLEMENTATION_NAME, IMPLEMENTATION_NAME.encode())
    items.append(item(Item.USER_INFORMATION, user))
    titles = (title.encode().ljust(16) for title in (called_ae, calling_ae))
    return encode(Type.ASSOCIATE_RQ, FIXED_FIELDS.pack(1, *titles) + b"".join(items))


def acceptance(body: bytes, proposed: Sequence[Context]) -> Acceptance:
    contexts, accepted, maximum = _numbered(proposed), {}, 0
    for kind, value in _items(body[FIXED_FIELDS.size :]):
        if kind == Item.USER_INFORMATION:
            maximum = int.from_bytes(dict(_items(value)).get(Item.MAXIMUM_LENGTH, b""))
        elif kind == Item.ANSWERED_CONTEXT and value[2:3] == b"\0" and value[0] in contexts:
            syntax = dict(_items(value[4:])).get(Item.TRANSFER_SYNTAX, b"").rstrip(b"\0 ")
            # A peer that answers with another syntax would read our bytes as that one.
            if syntax == contexts[value[0]].transfer_syntax.encode():
                accepted[contexts[value[0]]] = value[0]
    return Acceptance(accepted, min(maximum or MAX_BYTES, MAX_BYTES))


def rejection(body: bytes) -> str:
    _, _, source, reason = body[:4].ljust(4, b"\0")
    return _REJECTIONS.get((source, reason), "no reason given")


def data(context_id: int, control: int, fragment: bytes) -> bytes:
    return encode(Type.DATA, PDV_HEADER.pack(len(fragment) + 2, context_id, control) + fragment)


def fragments(body: bytes) -> Iterator[tuple[int, int, bytes]]:
    """The context id, control header and bytes of each PDV."""
    at = 0
    while at + PDV_HEADER.size <= len(body):
        length, context_id, control = PDV_HEADER.unpack_from(body, at)
        yield context_id, control, body[at + PDV_HEADER.size : at + 4 + length]
        at += 4 + length


def _numbered(contexts: Sequence[Context]) -> dict[int, Context]:
    return {2 * index + 1: context for index, context in enumerate(contexts)}


def item(kind: Item, value: bytes) -> bytes:
    return ITEM_HEADER.pack(kind, len(value)) + value


def _items(body: bytes) -> Iterator[tuple[int, bytes]]:
    at = 0
    while at + ITEM_HEADER.size <= len(body):
        kind, length = ITEM_HEADER.unpack_from(body, at)
        at += ITEM_HEADER.size + length
        yield kind, body[at - length : at]

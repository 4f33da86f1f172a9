"""Which associations and presentation contexts the listener accepts, and in which transfer syntax."""

import re
from collections.abc import Collection, Sequence
from enum import Enum, IntEnum, auto

from pydicom.config import IGNORE
from pydicom.uid import UID

from service.config import routing
from service.config.endpoints import Dicom
from service.config.model import Config
from service.scp.archive import access
from service.scp.transfer import ContextResult
from workers.codecs import registry, syntaxes
from workers.forwarding.forms import UNCOMPRESSED
from workers.net.dimse.commitment import PUSH_MODEL
from workers.net.dimse.pdu import SMALLEST_MAX_LENGTH, Associate, ContextItem, Roles
from workers.net.dimse.storage import VERIFICATION
from workers.settings.remote import Right

_UID = re.compile(r"[!-~]{1,64}")
"""Wider than PS3.5 9.1 allows, since private UIDs break its rules and still name one thing."""
_NAMED_STORAGE_BUT_NOT_STORED = (
    "1.2.840.10008.1.3.10",  # the DICOMDIR, which only media hold (PS3.4 I.4)
    PUSH_MODEL,
    "1.2.840.10008.1.20.2",  # Storage Commitment's retired pull model
)
_MESSAGE_SYNTAXES = (syntaxes.IMPLICIT_LITTLE, syntaxes.EXPLICIT_LITTLE, syntaxes.EXPLICIT_BIG)


class Rejection(Enum):
    """An A-ASSOCIATE-RJ's result, source and reason (PS3.8 table 9-21), and the cause for the log."""

    PROTOCOL_VERSION = (1, 2, 2), "its protocol version is not 1"
    CALLING_AE = (1, 1, 3), "the calling AE title is not in dicom.allowed_calling_aes"
    CALLED_AE = (1, 1, 7), "the called AE title is not dicom.ae_title"
    NO_CONTEXT = (1, 1, 1), "it proposes no presentation context"
    MAX_LENGTH = (1, 1, 1), f"its maximum PDU length is under {SMALLEST_MAX_LENGTH} bytes"
    LOCAL_LIMIT = (2, 3, 2), "as many associations are open as dicom.max_associations allows"

    def __init__(self, codes: tuple[int, int, int], cause: str) -> None:
        self.codes, self.cause = codes, cause


class Result(IntEnum):
    """Of a presentation context (PS3.8 table 9-18)."""

    ACCEPTANCE = 0
    USER_REJECTION = 1
    ABSTRACT_SYNTAX_NOT_SUPPORTED = 3
    TRANSFER_SYNTAXES_NOT_SUPPORTED = 4


class _Kind(Enum):
    LOSSLESS = auto()
    LOSSY = auto()
    UNREADABLE = auto()


_RANKS = {
    "sender": {_Kind.LOSSLESS: 0, _Kind.LOSSY: 0, _Kind.UNREADABLE: 1},
    "lossless": {_Kind.LOSSLESS: 0, _Kind.LOSSY: 1, _Kind.UNREADABLE: 2},
}
"""For each `dicom.prefer`. The lowest is taken, and among equals the sender's first."""


def rejection(request: Associate, settings: Dicom) -> Rejection | None:
    allowed = settings.allowed_calling_aes or ("*",)
    faults = {
        Rejection.PROTOCOL_VERSION: not request.protocol_version & 1,  # only bit 0 is tested (PS3.8 9.3.2)
        Rejection.CALLING_AE: not any(routing.fits(request.calling_ae, pattern) for pattern in allowed),
        Rejection.CALLED_AE: settings.require_called_ae and request.called_ae != settings.ae_title.strip(),
        Rejection.NO_CONTEXT: not request.contexts,
        Rejection.MAX_LENGTH: request.max_length < SMALLEST_MAX_LENGTH,
    }
    return next((fault for fault, holds in faults.items() if holds), None)


def results(request: Associate, config: Config, rights: Collection[Right] = ()) -> list[ContextResult]:
    """`rights` are those that the requestor has as a peer."""
    gets = "retrieve" in rights and any(each.abstract_syntax in access.GET for each in request.contexts)
    found: list[ContextResult] = []
    for context in request.contexts:
        roles = request.roles.get(context.abstract_syntax)
        # Horos asks for a C-GET with no role selection, and takes the instances all the same.
        if gets and (roles is None or roles.scp) and is_storage_class(context.abstract_syntax):
            found.append(_for_get(context, roles, found))
        else:
            found.append(_result(context, roles, config, rights))
    return found


def is_storage_class(uid: str) -> bool:
    """A UID that PS3.6 does not list counts: it is private, or newer than pydicom's copy of the list."""
    listed = UID(uid, IGNORE)
    if not listed.type:
        return bool(_UID.fullmatch(uid))
    is_named_so = "Storage" in listed.name or not listed.name  # two retired storage classes have no name
    return listed.type == "SOP Class" and is_named_so and uid not in _NAMED_STORAGE_BUT_NOT_STORED


def preferred_syntax(offered: Sequence[str], prefer: str) -> str:
    best = min(offered, key=lambda syntax: _RANKS[prefer][_kind(syntax)])
    if best == syntaxes.IMPLICIT_LITTLE and syntaxes.EXPLICIT_LITTLE in offered:
        return syntaxes.EXPLICIT_LITTLE  # implicit VR would lose the types of private attributes
    return best


def _kind(syntax: str) -> _Kind:
    if syntax not in syntaxes.NATIVE and syntax not in registry.DECODERS:
        return _Kind.UNREADABLE
    return _Kind.LOSSY if registry.lossy_method(syntax) else _Kind.LOSSLESS


def _result(
    context: ContextItem, proposed_roles: Roles | None, config: Config, rights: Collection[Right]
) -> ContextResult:
    sop_class, roles, offered = context.abstract_syntax, None, _offered(context)
    if sop_class in access.RIGHTS:
        # An archive that opens an association to report is Storage Commitment's SCP (PS3.4 J.3.3.1.2).
        reports = sop_class == PUSH_MODEL and any(each.commitment for each in config.destinations.values())
        right, wanted = access.RIGHTS[sop_class], proposed_roles or Roles(scu=True, scp=True)
        granted = Roles(scu=wanted.scu and right in rights, scp=wanted.scp and reports)
        if not (granted.scu or granted.scp):
            is_served = reports or any(right in each.may for each in config.peers.values())
            return _rejected(
                context, Result.USER_REJECTION if is_served else Result.ABSTRACT_SYNTAX_NOT_SUPPORTED
            )
        roles = proposed_roles and granted
        offered = [syntax for syntax in offered if syntax in _MESSAGE_SYNTAXES]
    elif sop_class != VERIFICATION and not is_storage_class(sop_class):
        return _rejected(context, Result.ABSTRACT_SYNTAX_NOT_SUPPORTED)
    if not offered:
        return _rejected(context, Result.TRANSFER_SYNTAXES_NOT_SUPPORTED)
    syntax = preferred_syntax(offered, config.dicom.prefer)
    return ContextResult(context.id, sop_class, Result.ACCEPTANCE, syntax, roles)


def _for_get(context: ContextItem, roles: Roles | None, earlier: Sequence[ContextResult]) -> ContextResult:
    """A context that we are to send on, before we know what (PS3.4 C.5.3).

    So each class first gets an uncompressed syntax, which any instance can be had in. Its other contexts get
    the first that they offer.
    """
    if not (offered := _offered(context)):
        return _rejected(context, Result.TRANSFER_SYNTAXES_NOT_SUPPORTED)
    has = {
        e.transfer_syntax for e in earlier if e.abstract_syntax == context.abstract_syntax and not e.result
    }
    plain = [syntax for syntax in UNCOMPRESSED if syntax in offered and has.isdisjoint(UNCOMPRESSED)]
    return ContextResult(
        context.id, context.abstract_syntax, Result.ACCEPTANCE, (plain or offered)[0], roles, is_for_get=True
    )


def _offered(context: ContextItem) -> list[str]:
    return [syntax for syntax in context.transfer_syntaxes if _UID.fullmatch(syntax)]


def _rejected(context: ContextItem, result: Result) -> ContextResult:
    """Its transfer syntax is not significant (PS3.8 9.3.3.2)."""
    return ContextResult(context.id, context.abstract_syntax, result, syntaxes.IMPLICIT_LITTLE)

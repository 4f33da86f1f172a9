"""The SOP classes that are served to peers, their statuses, and which configured peer is asking."""

import ipaddress
import socket
from dataclasses import dataclass
from enum import Enum

from service.config.model import Config
from service.config.routing import Sender
from workers import logs
from workers.catalog.index.keys import Level
from workers.net.dimse.commitment import PUSH_MODEL
from workers.net.dimse.messages import Command
from workers.settings.remote import Peer, Right


@dataclass(frozen=True)
class Model:
    command: Command
    right: Right
    root: Level = Level.STUDY


_QUERY_RETRIEVE = "1.2.840.10008.5.1.4.1.2"
MODELS = {  # PS3.4 C.6.1.3, C.6.2.3 and J.3
    f"{_QUERY_RETRIEVE}.1.1": Model(Command.C_FIND, "find", Level.PATIENT),
    f"{_QUERY_RETRIEVE}.1.2": Model(Command.C_MOVE, "retrieve", Level.PATIENT),
    f"{_QUERY_RETRIEVE}.1.3": Model(Command.C_GET, "retrieve", Level.PATIENT),
    f"{_QUERY_RETRIEVE}.2.1": Model(Command.C_FIND, "find"),
    f"{_QUERY_RETRIEVE}.2.2": Model(Command.C_MOVE, "retrieve"),
    f"{_QUERY_RETRIEVE}.2.3": Model(Command.C_GET, "retrieve"),
    PUSH_MODEL: Model(Command.N_ACTION, "commit"),
}
RIGHTS = {uid: model.right for uid, model in MODELS.items()}
GET = [uid for uid, model in MODELS.items() if model.command is Command.C_GET]
LEVELS = {"PATIENT": Level.PATIENT, "STUDY": Level.STUDY, "SERIES": Level.SERIES, "IMAGE": Level.INSTANCE}
OTHER_SPELLINGS = {"PATIENTS": "PATIENT", "STUDIES": "STUDY"} | dict.fromkeys(
    ("IMAGES", "INSTANCE", "INSTANCES"), "IMAGE"
)
"""Of the levels. Workstations send them, and Orthanc takes them."""


class Status(Enum):
    """PS3.4 C.4.1.1.4, C.4.2.1.5 and C.4.3.1.4; PS3.7 10.1.4.1.10."""

    SUCCESS = 0x0000, "All matches were given or sent, or the request for commitment is recorded"
    PENDING = 0xFF00, "A match, or a sub-operation's end"
    PENDING_WARNING = 0xFF01, "A match; a key is not supported, and was ignored or left out"
    CANCELLED = 0xFE00, "Ended by C-CANCEL"
    SOME_FAILED = 0xB000, "Some sub-operations failed or gave a warning"
    OUT_OF_RESOURCES = 0xA700, "C-FIND: the database does not answer"
    CANNOT_COUNT = (
        0xA701,
        "Too many instances match, the index is incomplete, or the database does not answer",
    )
    ALL_FAILED = 0xA702, "Every sub-operation failed. Error Comment has the last cause"
    UNKNOWN_DESTINATION = 0xA801, "No peer has the Move Destination as its AE title"
    BAD_IDENTIFIER = 0xA900, "The level is wrong, or a retrieval names nothing, or has a wildcard"
    UNABLE_TO_PROCESS = 0xC000, "The identifier or a value is malformed, or a key needs `index_patients`"
    PROCESSING_FAILURE = 0x0110, "The request for commitment cannot be recorded"
    INVALID_ARGUMENT = 0x0115, "The request for commitment is malformed"
    NO_SUCH_ACTION = 0x0123, "The Action Type ID is not 1"
    NOT_AUTHORIZED = 0x0124, "The peer has no such right"

    def __init__(self, code: int, meaning: str) -> None:
        self.code, self.meaning = code, meaning


class RefusedError(Exception):
    """Its message goes to the peer and to the log, so it quotes nothing that the peer sent."""

    def __init__(self, status: Status, cause: str) -> None:
        super().__init__(cause)
        self.status = status


def peers_of(config: Config, sender: Sender) -> dict[str, Peer]:
    """Return the peers that the sender may be. An AE title proves nothing, so its address must fit too."""
    titled = with_title(config, sender.calling_ae)
    return {name: peer for name, peer in titled.items() if _is_at(name, peer, sender.address)}


def with_title(config: Config, ae_title: str) -> dict[str, Peer]:
    return {name: peer for name, peer in config.peers.items() if peer.is_dimse and peer.ae_title == ae_title}


def our_title(config: Config, peer: Peer) -> str:
    """Unless another is set for the peer, the one by which it knows us."""
    return peer.calling_ae if "calling_ae" in peer.model_fields_set else config.dicom.ae_title


def _is_at(name: str, peer: Peer, address: str) -> bool:
    if any(_plain(address) in network for network in peer.source_addresses):
        return True
    try:
        found = socket.getaddrinfo(peer.parts.hostname, None, type=socket.SOCK_STREAM)
    except (OSError, ValueError) as error:
        logs.warning("a peer's host name cannot be looked up", peer=name, cause=str(error))
        return False
    return _plain(address) in {_plain(str(each[4][0])) for each in found}


def _plain(address: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address:
    parsed = ipaddress.ip_address(address.partition("%")[0])
    return getattr(parsed, "ipv4_mapped", None) or parsed

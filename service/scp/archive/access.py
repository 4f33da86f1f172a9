"""Which configured peer is asking. An AE title alone proves nothing, so its address must fit as well."""

import ipaddress
import socket

from service.config.model import Config
from service.config.routing import Sender
from workers import logs
from workers.settings.remote import Peer


def peers_of(config: Config, sender: Sender) -> dict[str, Peer]:
    titled = with_title(config, sender.calling_ae)
    return {name: peer for name, peer in titled.items() if _is_at(name, peer, sender.address)}


def with_title(config: Config, ae_title: str) -> dict[str, Peer]:
    return {name: peer for name, peer in config.peers.items() if peer.is_dimse and peer.ae_title == ae_title}


def our_title(config: Config, peer: Peer) -> str:
    """Unless another is set for the peer, the one by which it knows us."""
    return peer.calling_ae if "calling_ae" in peer.model_fields_set else config.dicom.ae_title


def _is_at(name: str, peer: Peer, address: str) -> bool:
    try:
        found = socket.getaddrinfo(peer.parts.hostname, None, type=socket.SOCK_STREAM)
    except (OSError, ValueError) as error:
        logs.warning("a peer's host name cannot be looked up", peer=name, cause=str(error))
        return False
    return _plain(address) in {_plain(str(each[4][0])) for each in found}


def _plain(address: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address:
    parsed = ipaddress.ip_address(address.partition("%")[0])
    return getattr(parsed, "ipv4_mapped", None) or parsed

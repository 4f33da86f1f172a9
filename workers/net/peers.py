"""The client for a peer, and which destinations are that same system."""

import socket
from collections.abc import Mapping
from functools import cache

from workers.net.dicomweb.client import studies_url
from workers.net.dicomweb.qido_wado import QidoWadoClient
from workers.net.dimse.query_retrieve import QueryRetrieveScu
from workers.net.retrieval.source import Source
from workers.settings.remote import Destination, Peer, RemoteSystem

_PORTS = {"http": 80, "https": 443}


def source(peer: Peer, own_mark: str = "") -> Source:
    return (QueryRetrieveScu if peer.is_dimse else QidoWadoClient)(peer, own_mark)


def onward(name: str, peer: Peer, destinations: Mapping[str, Destination]) -> list[str]:
    """All destinations but the peer itself: one with its name, or its host, port and AE title or path."""
    return [key for key, each in destinations.items() if key != name and not _is_at(peer, each)]


def _is_at(peer: Peer, destination: Destination) -> bool:
    if destination.folder or _service(peer) != _service(destination):
        return False
    hosts = peer.parts.hostname or "", destination.parts.hostname or ""
    try:
        return hosts[0] == hosts[1] or bool(_addresses(hosts[0]) & _addresses(hosts[1]))
    except (OSError, ValueError):
        return False


def _service(remote: RemoteSystem) -> tuple[int | None, str]:
    path = remote.ae_title.upper() or studies_url(remote).partition(remote.parts.netloc)[2].partition("?")[0]
    return remote.parts.port or _PORTS.get(remote.parts.scheme), path


@cache
def _addresses(host: str) -> frozenset[str]:
    return frozenset(str(each[4][0]) for each in socket.getaddrinfo(host, None))

"""An endpoint's listening socket and its TLS."""

import socket
import ssl

from service.config.endpoints import Dicom, Endpoint, Http


class ListenError(Exception):
    """An endpoint cannot be opened as configured."""


def bind(endpoint: Http | Dicom) -> socket.socket:
    section = "http" if isinstance(endpoint, Http) else "dicom"
    tls_context(endpoint)
    try:
        family = socket.AF_INET6 if ":" in endpoint.host else socket.AF_INET
        address, both = (endpoint.host, endpoint.port), endpoint.host == "::"
        listening = socket.create_server(address, family=family, backlog=256, dualstack_ipv6=both)
    except OSError as error:
        cause = (error.strerror or "").partition(" (while")[0].lower()
        raise ListenError(
            f"cannot listen on {endpoint.host} port {endpoint.port}: {cause}; "
            f"see --{section}-port and {section}.host"
        ) from error
    # Connections inherit it. Without it, an answer in two parts waits 40 ms for the peer's delayed ACK.
    listening.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listening


def tls_context(endpoint: Endpoint) -> ssl.SSLContext | None:
    if endpoint.tls_cert is None:
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    try:
        context.load_cert_chain(endpoint.tls_cert, endpoint.tls_key, password="")
        if endpoint.tls_client_ca:
            context.load_verify_locations(endpoint.tls_client_ca)
            context.verify_mode = ssl.CERT_REQUIRED
    except OSError as error:
        section = type(endpoint).__name__.lower()
        raise ListenError(f"{section}.tls_cert, tls_key or tls_client_ca cannot be used: {error}") from error
    return context


def place(listening: socket.socket) -> str:
    """`host:port`, as a URL has it."""
    host, port = listening.getsockname()[:2]
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def url(http: Http, listening: socket.socket) -> str:
    """Return the address that a browser on this machine opens. It cannot open the wildcard address."""
    host, _, port = place(listening).rpartition(":")
    host = {"0.0.0.0": "127.0.0.1", "[::]": "[::1]"}.get(host, host)
    return f"{'https' if http.tls_cert else 'http'}://{host}:{port}"

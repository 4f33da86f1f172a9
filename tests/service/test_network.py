import socket

from service.config.endpoints import Http
from service.network import bind


def test_a_doors_connections_send_small_answers_at_once():
    with (
        bind(Http(port=0)) as listening,
        socket.create_connection(listening.getsockname()),
        listening.accept()[0] as ours,
    ):
        assert ours.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)

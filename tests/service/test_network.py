import socket

from service.config import Http
from service.network import bind


def test_a_doors_connections_send_small_answers_at_once():
    with bind(Http(port=0)) as door, socket.create_connection(door.getsockname()), door.accept()[0] as ours:
        assert ours.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)

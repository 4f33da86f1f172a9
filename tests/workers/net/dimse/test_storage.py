"""C-STORE to peers that refuse, abort, crawl or hang."""

import socket
import threading
import time
from contextlib import contextmanager, suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydicom import uid

from tests.support.inputs.instances import picture, write_instance
from tests.support.peers.servers import Pacs
from tests.support.product.forwarding import gateway
from tests.support.product.services import until
from workers.dicom.instance import Instance
from workers.forwarding import deliveries
from workers.forwarding.preparation import outbound_file
from workers.net import statuses
from workers.net.dimse import pdu
from workers.net.dimse.storage import StorageScu
from workers.net.statuses import Action
from workers.net.transport import UnreachableError
from workers.settings.remote import Destination

pytestmark = pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")


@contextmanager
def listening(handle):
    """Gives the URL of a server that calls `handle` with each connection."""

    def serve(connection):
        with connection, suppress(OSError):
            handle(connection)

    def accept():
        with suppress(OSError):
            while True:
                threading.Thread(target=serve, args=[server.accept()[0]], daemon=True).start()

    with socket.create_server(("127.0.0.1", 0)) as server:
        server.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 16)
        threading.Thread(target=accept, daemon=True).start()
        yield f"dicom://PACS@127.0.0.1:{server.getsockname()[1]}"
        server.shutdown(socket.SHUT_RDWR)


def is_compressed(event):
    return event.context.transfer_syntax.is_compressed


@pytest.mark.parametrize(
    ("status", "state", "deleted"),
    [
        (0x0000, "delivered", True),
        (0xB000, "delivered", True),
        (0xB007, "delivered", True),
        (0xB006, "delivered", False),
        (0xB123, "delivered", False),
        (0x0111, "delivered", False),
        (0xA700, "pending", False),
        (0x0110, "pending", False),
        (0xA900, "failed", False),
        (0x0122, "failed", False),
    ],
)
def test_only_a_status_that_proves_a_whole_copy_lets_retention_delete(tmp_path, status, state, deleted):
    with Pacs(answer=lambda _: status) as pacs, gateway(tmp_path, pacs.url) as site:
        job = site.add(write_instance(tmp_path / "in.dcm"))
        delivery = site.tried(job)
        assert (delivery.state, delivery.status, site.deletes(job)) == (state, f"{status:04X}", deleted)
        assert deleted or f"{status:04X}" in delivery.detail


@given(st.integers(0, 0xFFFF))
def test_no_unknown_status_counts_as_proof(code):
    action = statuses.look_up(statuses.C_STORE, statuses.hexadecimal(code)).action
    assert (action is Action.STORED) == (code in (0x0000, 0xB000, 0xB007))


def test_what_was_unconfirmed_can_be_sent_again_and_then_deleted(tmp_path):
    answers = [0xB006, 0]
    with Pacs(answer=lambda _: answers.pop(0)) as pacs, gateway(tmp_path, pacs.url) as site:
        job = site.add(write_instance(tmp_path / "in.dcm"))
        site.settled(job)
        assert deliveries.resend_unconfirmed(site.store, "pacs") == 1
        assert (site.settled(job).confirmed, site.deletes(job)) == (True, True)
        assert deliveries.resend_unconfirmed(site.store, "pacs") == 0


def test_a_duplicate_is_no_delivery_of_an_instance_whose_uid_came_before_with_other_content(tmp_path):
    with Pacs(answer=lambda _: 0x0111) as pacs, gateway(tmp_path, pacs.url, forward_conflicts=True) as site:
        same = {"SOPInstanceUID": uid.generate_uid()}
        jobs = [site.add(write_instance(tmp_path / "in.dcm", picture(seed=seed), **same)) for seed in (0, 1)]
        assert [site.settled(job).state for job in jobs] == ["delivered", "failed"]


@pytest.mark.parametrize("refusal", [lambda _: 0xC000, lambda event: event.assoc.abort() or 0xA700])
def test_a_negotiated_form_that_is_refused_or_aborted_gives_way_to_the_next(tmp_path, refusal):
    with (
        Pacs(answer=lambda event: refusal(event) if is_compressed(event) else 0) as pacs,
        gateway(tmp_path, pacs.url) as site,
    ):
        delivery = site.settled(site.add(write_instance(tmp_path / "in.dcm")))
    assert (delivery.state, [sent.form for sent in delivery.sent]) == ("delivered", ["original"])
    assert np.array_equal(pacs.stored[0].pixel_array, picture()[0])


def test_an_instance_that_is_understood_in_no_form_fails_with_the_peers_status(tmp_path):
    seen = []
    with (
        Pacs(answer=lambda event: seen.append(event.context.transfer_syntax) or 0xC000) as pacs,
        gateway(tmp_path, pacs.url) as site,
    ):
        delivery = site.settled(site.add(write_instance(tmp_path / "in.dcm")))
    assert (delivery.state, delivery.status) == ("failed", "C000")
    assert len(seen) == len(set(seen))
    assert {uid.ExplicitVRLittleEndian, uid.ImplicitVRLittleEndian} < set(seen)


def test_a_slow_link_may_take_longer_than_the_time_out(tmp_path):
    def throttle(sender):
        with socket.create_connection(("127.0.0.1", pacs.port)) as onward:

            def answers():
                with suppress(OSError):
                    while data := onward.recv(1 << 16):
                        sender.sendall(data)

            threading.Thread(target=answers, daemon=True).start()
            while data := sender.recv(1 << 15):
                onward.sendall(data)
                time.sleep(len(data) / 1e6)

    with Instance(write_instance(tmp_path / "in.dcm", picture(3, 1024, 1024))) as instance:
        file = outbound_file(instance)
    with Pacs() as pacs, listening(throttle) as url:
        scu = StorageScu(Destination(url=url, timeout_seconds=2))
        assert scu.send(file).action is Action.STORED
        scu.close()
    assert len(pacs.stored) == 1


def test_a_forwarder_that_makes_no_progress_is_replaced(tmp_path):
    def trickle_once(sender):
        if first.acquire(blocking=False):
            for byte in pdu.encode(pdu.Type.ASSOCIATE_AC, bytes(1000)):
                sender.sendall(bytes([byte]))
                time.sleep(0.1)

    first = threading.Lock()
    with listening(trickle_once) as url, gateway(tmp_path, url, timeout_seconds=1) as site:
        job = site.add(write_instance(tmp_path / "in.dcm"))
        stuck = until(
            lambda: site.forwarders.replace_stuck() or ((now := site.delivery(job)).attempts and now)
        )
        assert "no progress" in stuck.detail
        assert "no association" in site.when(job, lambda now: now.attempts > 1).detail


@settings(max_examples=40)
@given(st.integers(1, 8), st.binary(max_size=120))
def test_any_answer_to_an_association_request_ends_in_a_clear_error(kind, body):
    def answer(sender):
        sender.recv(1 << 16)
        sender.sendall(pdu.HEADER.pack(kind, len(body)) + body)

    with listening(answer) as url, pytest.raises(UnreachableError, match=r"association|C-ECHO"):
        StorageScu(Destination(url=url)).echo()

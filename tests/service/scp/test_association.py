import socket
import struct
import time
from contextlib import ExitStack

import pytest
from pydicom import Dataset, uid
from pynetdicom import AE, NonPatientObjectPresentationContexts, build_role

from tests.support.inputs.instances import dataset, write_instance
from tests.support.peers import upper_layer as wire
from tests.support.peers.installed import run
from tests.support.peers.upper_layer import (
    CAPTURE,
    PUSH_MODEL,
    VERIFICATION,
    connected,
    context,
    item,
    request,
)
from tests.support.product.services import Running, until

EXPLICIT = uid.ExplicitVRLittleEndian
WORKLIST = "1.2.840.10008.5.1.4.31"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """Its destination is never sent anything. It is there so that commitment reports are expected."""
    config = """
        dicom = { prefer = "lossless", max_associations = 3, idle_seconds = 3 }
        destinations.pacs = { url = "dicom://PACS@127.0.0.1:1", commitment = true }
        rules = [{ destinations = [] }]
    """
    with Running(tmp_path_factory.mktemp("site"), config) as running:
        yield running


IRREGULAR = {
    "titles padded with NUL": request(calling=b"SCANNER".ljust(16, b"\0"), called=b"PACS".ljust(16, b"\0")),
    "an old buffer after the title": request(calling=b"SCANNER\0\xcd\xcdOLD"),
    "a called title of NULs": request(called=bytes(16)),
    "a long version name": request(user=item(0x55, "A VERSION NAME OF SOME LENGTH")),
    "a version name that is empty": request(user=item(0x55, "")),
    "an unknown user sub-item": request(user=item(0x7A, "anything")),
    "a user sub-item that is cut short": request(user=b"\x55\0\0\x20ab"),
    "a user identity of no known type": request(user=item(0x58, b"\x09\1\0\1a\0\0")),
    "an asynchronous window": request(user=item(0x53, b"\0\5\0\5")),
    "a role selection of no role": request(user=wire.role(CAPTURE, 0, 0)),
    "an unknown item": request(item(0x99, "ab"), context(more=item(0x98, ""))),
    "padded UIDs": request(context(1, CAPTURE + "\0", [EXPLICIT + " "])),
    "a context twice": request(context(), context(1, WORKLIST)),
    "other contexts that are unusable": request(context(3, syntaxes=()), context(5, "1." * 40), context()),
    "no maximum length": request(max_pdu=None),
    "an unlimited length": request(max_pdu=0),
    "a later protocol version too": request(version=3),
}


@pytest.mark.parametrize("kind", IRREGULAR)
def test_an_irregular_request_is_accepted_where_its_meaning_is_clear(site, kind):
    made = dataset()
    with connected(site.dicom_port) as scu:
        scu.associate(IRREGULAR[kind])
        assert scu.store(made).Status == 0
        scu.send(wire.RELEASE_RQ)
        assert scu.pdu()[0] == wire.RELEASED
    assert site.jobs(search=made.SOPInstanceUID)[0]["sender"] == "SCANNER"


@pytest.mark.parametrize(("title", "sender"), [(b"R\xd6NTGEN", "RÖNTGEN"), (b"", "127.0.0.1")])
def test_an_odd_title_is_echoed_as_it_came_and_an_even_context_id_is_served(site, title, sender):
    made, asked = dataset(), request(context(2), calling=title)
    with connected(site.dicom_port) as scu:
        scu.send(asked)
        assert scu.pdu()[10:42] == asked[10:42]
        assert scu.store(made, 2).Status == 0
    assert site.jobs(search=made.SOPInstanceUID)[0]["sender"] == sender


@pytest.mark.parametrize("limit", [8, 21, 64])
def test_responses_keep_to_a_tiny_maximum_pdu_in_even_fragments(site, limit):
    with connected(site.dicom_port) as scu:
        scu.associate(request(context(), context(3, VERIFICATION), max_pdu=limit))
        assert scu.store(dataset()).Status == 0
        scu.send(wire.echo(3))
        assert (scu.response().CommandField, max(scu.data_pdu_lengths) <= limit) == (0x8030, True)
    assert not any(length % 2 for length in scu.data_pdu_lengths)


@pytest.mark.parametrize(
    ("sent", "answer", "words"),
    [
        (request(version=2), wire.REJECT, "protocol version"),
        (request(max_pdu=6), wire.REJECT, "maximum PDU length"),
        (request(item(0x99, "")), wire.REJECT, "no presentation context"),
        (request(b"\x20\0\xff\xff"), wire.ABORT, "item 20H"),
        (struct.pack(">BxL", 1, 2) + b"\0\1", wire.ABORT, "shorter than"),
        (struct.pack(">BxL", 1, 1 << 30), wire.ABORT, "larger than 1 MB"),
        (b"GET / HTTP/1.1\r\n\r\n", wire.ABORT, "an HTTP request"),
        (b"\x16\x03\x01\x02\x00\x01", wire.ABORT, "a TLS handshake"),
        (request() * 2, wire.ABORT, "type 01H"),
        (request() + wire.echo(9), wire.ABORT, "context 9"),
        (request() + wire.data_pdu((2, b"ab")), wire.ABORT, "no command had announced"),
        (request() + wire.message(b"junk" * 9), wire.ABORT, "Command Field"),
        (request() + wire.data_pdu((1, bytes(40_000))) * 2, wire.ABORT, "64 kB"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_is_told_to_the_peer_and_logged_with_address_and_cause(site, sent, answer, words):
    with connected(site.dicom_port) as scu:
        scu.send(sent)
        assert next(kind for kind in iter(lambda: scu.pdu()[0], None) if kind != wire.ACCEPT) == answer
    logged = site.events("association rejected" if answer == wire.REJECT else "association aborted")[-1]
    assert (logged["address"], words in logged["cause"]) == ("127.0.0.1", True)


def test_a_request_that_trickles_in_is_given_up_on_as_a_silent_one_is(site):
    with connected(site.dicom_port) as scu:
        for byte in request()[:100]:
            if any("no whole" in each["cause"] for each in site.events("association aborted")):
                break
            scu.send(bytes([byte]))
            time.sleep(0.2)
        else:
            pytest.fail("the listener went on waiting")
        assert scu.pdu()[0] == wire.ABORT


def test_port_checks_and_broken_requests_use_up_no_associations(site):
    for sent in [b"", request()[:30], b"nonsense"] * 4:
        with socket.create_connection(("127.0.0.1", site.dicom_port)) as peer:
            peer.sendall(sent)
    run("echoscu", "127.0.0.1", site.dicom_port)


def test_a_sender_that_breaks_off_within_an_instance_is_logged(site):
    with connected(site.dicom_port) as scu:
        scu.associate(request(calling=b"QUITTER"))
        scu.send(wire.message(wire.store_message(dataset())[0]))
    (lost,) = until(lambda: [e for e in site.events("association lost") if e.get("calling_ae") == "QUITTER"])
    assert "last fragment" in lost["cause"]


def test_dcmtk_sends_a_plain_image_though_it_proposes_lossy_jpeg_first(site, tmp_path):
    site.storescu(write_instance(tmp_path / "in.dcm", SOPInstanceUID="2.25.21"), flags=["-R", "-xy", "+C"])
    assert site.jobs(search="2.25.21")[0]["original_transfer_syntax"] == EXPLICIT


def test_objects_that_belong_to_no_patient_are_kept(site):
    classes = [each.abstract_syntax for each in NonPatientObjectPresentationContexts]
    with connected(site.dicom_port) as scu:
        scu.associate(request(*(context(2 * n + 1, each) for n, each in enumerate(classes))))
        for n, each in enumerate(classes):
            made = Dataset()
            made.SOPClassUID, made.SOPInstanceUID = each, f"2.25.27.{n + 10}"
            assert scu.store(made, 2 * n + 1).Status == 0
    assert [site.done(site.jobs(search=f"2.25.27.{n + 10}")[0])["outcome"] for n in range(9)] == ["kept"] * 9


def test_a_worklist_query_finds_no_acceptable_context(site):
    done = run("findscu", "-W", "-k", "PatientName", "127.0.0.1", site.dicom_port, check=False)
    assert "No Acceptable Presentation Contexts" in done.stderr
    logged = site.events("presentation contexts rejected")[-1]
    assert (logged["address"], "Worklist" in logged["sop_classes"][0]) == ("127.0.0.1", True)


def test_a_request_for_commitment_is_declined_and_the_association_goes_on(site):
    with connected(site.dicom_port) as scu:
        scu.associate(request(context(), context(3, PUSH_MODEL)))
        scu.send(wire.message(wire.command(0x0130, PUSH_MODEL), bytes(8), 3))
        answer = scu.response()
        assert (answer.CommandField, answer.Status, scu.store(dataset()).Status) == (0x8130, 0x0211, 0)
    assert "N-ACTION" in site.events("request refused")[-1]["cause"]


def test_an_archive_that_opens_an_association_to_report_is_granted_the_scp_role(site):
    archive, report = AE("PACS"), Dataset()
    report.ReferencedSOPSequence = []
    archive.add_requested_context(PUSH_MODEL)
    archive.add_requested_context(CAPTURE)
    association = archive.associate(
        "127.0.0.1", site.dicom_port, ext_neg=[build_role(PUSH_MODEL, False, True)]
    )
    reply = association.acceptor.role_selection[PUSH_MODEL]
    unreadable, _ = association.send_n_event_report(report, 1, PUSH_MODEL, f"{PUSH_MODEL}.1")
    report.TransactionUID = "2.25.11"
    taken, _ = association.send_n_event_report(report, 1, PUSH_MODEL, f"{PUSH_MODEL}.1")
    association.release()
    assert (reply.scu_role, reply.scp_role, unreadable.Status, taken.Status) == (False, True, 0x0110, 0)
    assert site.events("commitment report refused")[-1]["address"] == "127.0.0.1"


def test_connections_far_past_the_limit_are_closed_at_once_and_logged(site):
    with ExitStack() as silent:
        for _ in range(140):
            silent.enter_context(socket.create_connection(("127.0.0.1", site.dicom_port)))
        refused = until(lambda: site.events("connection refused: too many connections"))
    assert refused[0]["address"] == "127.0.0.1"
    until(lambda: run("echoscu", "127.0.0.1", site.dicom_port, check=False).returncode == 0)

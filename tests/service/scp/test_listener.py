import socket
import ssl
import struct
from contextlib import contextmanager

import pydicom
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydicom import uid
from pynetdicom import AE, _config
from pynetdicom.sop_class import Verification

from tests.support.inputs.instances import dataset, picture, save, write_instance
from tests.support.peers.installed import run
from tests.support.peers.servers import certificate
from tests.support.peers.upper_layer import (
    ABORT_RQ,
    CAPTURE,
    RELEASE_RQ,
    connected,
    data_pdu,
    request,
    store_message,
)
from tests.support.product.services import until


@pytest.fixture(autouse=True)
def files_are_sent_as_they_are(monkeypatch):
    monkeypatch.setattr(_config, "STORE_SEND_CHUNKED_DATASET", True)


def associate(service, contexts=((CAPTURE, uid.ExplicitVRLittleEndian),), title="SCANNER", **options):
    entity = AE(title)
    for context in contexts:
        entity.add_requested_context(*context)
    return entity.associate("127.0.0.1", service.dicom_port, **options)


def is_rejected(service, **options):
    """pynetdicom reports an abort where the rejection comes before it has begun to wait for the answer."""
    for _ in range(5):
        if not (association := associate(service, **options)).is_aborted:
            break
    return association.is_rejected


def store(service, path, *context, **options):
    association = associate(service, *([[context]] if context else []), **options)
    try:
        return association.send_c_store(path)
    finally:
        association.release()


def test_dcmtk_gets_an_answer_to_its_echo(service):
    assert "Success" in run("echoscu", "-v", "127.0.0.1", service.dicom_port).stderr


def test_an_acknowledged_instance_is_already_a_job_with_its_data_set_unchanged(service, tmp_path):
    sent = pydicom.dcmread(write_instance(tmp_path / "in.dcm"))
    assert store(service, tmp_path / "in.dcm").Status == 0
    (job,) = service.jobs(search=sent.SOPInstanceUID)
    assert (job["door"], job["sender"]) == ("dicom", "SCANNER")
    assert pydicom.dcmread(service.download(job, "original", tmp_path / "out.dcm")) == sent


def test_a_private_class_in_a_private_syntax_is_kept(service, tmp_path):
    odd = dataset(SOPClassUID="2.25.1234", TransferSyntaxUID=uid.UID("2.25.5678"))
    assert store(service, save(tmp_path / "odd.dcm", odd), "2.25.1234", "2.25.5678").Status == 0
    job = service.done(service.jobs(search=odd.SOPInstanceUID)[0])
    assert (job["outcome"], job["transfer_syntax"]) == ("kept", "2.25.5678")


def test_a_data_set_that_is_cut_short_is_refused_with_the_reason(service, tmp_path):
    path = write_instance(tmp_path / "in.dcm")
    identity = pydicom.dcmread(path).SOPInstanceUID
    path.write_bytes(path.read_bytes()[:-1000])
    status = store(service, path)
    assert (status.Status, "cut short" in status.ErrorComment) == (0xC000, True)
    assert service.jobs(search=identity) == []


def test_a_pdu_that_claims_gigabytes_ends_its_connection_and_no_other(service):
    with socket.create_connection(("127.0.0.1", service.dicom_port), timeout=30) as peer:
        peer.sendall(struct.pack(">BBL", 1, 0, 0xFFFF_FFF0))
        assert peer.recv(100)[:1] in (b"", b"\7")
    assert "Success" in run("echoscu", "-v", "127.0.0.1", service.dicom_port).stderr


@contextmanager
def raw_association(service):
    with connected(service.dicom_port) as peer:
        peer.associate(request())
        yield peer


@settings(max_examples=15)
@given(st.integers(1, 90), st.integers(1, 9000), st.integers(1, 40))
def test_a_message_may_be_cut_into_fragments_and_pdus_anywhere(service, command_bytes, data_bytes, in_a_pdu):
    made, fragments = dataset(), []
    for kind, whole, size in zip((1, 0), store_message(made), (command_bytes, data_bytes), strict=True):
        fragments += [(kind, whole[at : at + size]) for at in range(0, len(whole), size)] + [(kind | 2, b"")]
    with raw_association(service) as peer:
        peer.send(
            b"".join(data_pdu(*fragments[at : at + in_a_pdu]) for at in range(0, len(fragments), in_a_pdu))
        )
        answer = peer.response()
    assert (answer.Status, answer.MessageIDBeingRespondedTo) == (0, 7)
    (job,) = service.jobs(search=made.SOPInstanceUID)
    assert service.get(f"/api/v1/jobs/{job['id']}/original").content.endswith(store_message(made)[1])


@pytest.mark.parametrize(
    "ending",
    [
        b"",
        ABORT_RQ,
        RELEASE_RQ,
        data_pdu((3, b"")),
        struct.pack(">BxLLBB", 4, 6, 99, 1, 2),
    ],
    ids=["closed", "aborted", "released", "another command", "overlong fragment"],
)
def test_a_data_set_whose_last_fragment_never_comes_makes_no_job_and_leaves_no_file(service, ending):
    made = dataset()
    command, data = store_message(made)
    with raw_association(service) as peer:
        peer.send(data_pdu((3, command), (0, data)))
        (partial,) = until(
            lambda: [p for p in (service.data / "scratch").glob("*.dcm") if p.stat().st_size > 8000]
        )
        peer.send(ending)
    until(lambda: not partial.exists())
    assert service.jobs(search=made.SOPInstanceUID) == []


def test_echoes_and_stores_mix_on_one_association(service, tmp_path):
    association = associate(service, [(Verification,), (CAPTURE, uid.ExplicitVRLittleEndian)])
    for _ in range(3):
        assert association.send_c_store(write_instance(tmp_path / "in.dcm")).Status == 0
        assert association.send_c_echo().Status == 0
    association.release()
    assert association.is_released


def test_limits_and_allow_lists_hold(serve, tmp_path):
    service = serve("""
        limits.max_instance_mb = 0.1
        [dicom]
        allowed_calling_aes = ["SCAN*"]
        allowed_addresses = ["127.0.0.1/32"]
        require_called_ae = true
        max_associations = 2
        idle_seconds = 5
    """)
    ours = {"ae_title": "PACSPRESS"}
    large = store(service, write_instance(tmp_path / "large.dcm", picture(1, 512, 512)), **ours)
    assert (large.Status, "larger than 0.1 MB" in large.ErrorComment) == (0xC000, True)
    assert list((service.data / "scratch").iterdir()) == []
    assert store(service, write_instance(tmp_path / "small.dcm"), **ours).Status == 0
    assert is_rejected(service, title="STRANGER", **ours)
    assert is_rejected(service, ae_title="OTHER")
    assert not associate(service, bind_address=("127.0.0.2", 0), **ours).is_established

    idle = [until(lambda: (each := associate(service, **ours)).is_established and each) for _ in range(2)]
    assert is_rejected(service, **ours)
    until(lambda: not any(association.is_established for association in idle))

    refusals = service.events("association rejected") + service.events("association aborted")
    refusals += service.events("connection refused: address not allowed") + service.events("instance refused")
    assert all(each["address"].startswith("127.0.0.") for each in refusals)
    causes = " ".join(each["cause"] for each in refusals)
    for words in ("calling_aes", "ae_title", "addresses", "max_associations", "5 seconds", "0.1 MB"):
        assert words in causes


def test_mutual_tls_admits_only_a_peer_with_the_certificate(serve, tmp_path):
    (ours, our_key), (theirs, their_key) = certificate(tmp_path, "gateway"), certificate(tmp_path, "scanner")
    service = serve(f'dicom = {{ tls_cert = "{ours}", tls_key = "{our_key}", tls_client_ca = "{theirs}" }}')
    with socket.create_connection(("127.0.0.1", service.dicom_port)):  # a silent peer holds up nobody
        service.storescu(write_instance(tmp_path / "in.dcm"), flags=["+tls", their_key, theirs, "+cf", ours])
    assert len(service.jobs()) == 1
    anonymous = (ssl.create_default_context(cafile=ours), "127.0.0.1")
    assert not associate(service, [(Verification,)], tls_args=anonymous).is_established
    assert service.storescu(tmp_path / "in.dcm", check=False).returncode != 0

"""STOW-RS to a scripted server."""

import base64
import json
import re
import threading
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydicom import uid

from tests.support.inputs.instances import write_instance
from tests.support.product.forwarding import gateway
from workers.forwarding import destinations
from workers.net.dicomweb import reply

UID = "1.2.826.0.1.3680043.8.498.1"
STORED, FAILED, OTHER_FAILURES = "00081199", "00081198", "0008119A"
WARNING, FAILURE = "00081196", "00081197"


def as_json(sequence, instance=UID, **reasons):
    item = {"00081155": {"vr": "UI", "Value": [instance]}} if instance else {}
    item |= {tag: {"vr": "US", "Value": [code]} for tag, code in reasons.items()}
    return json.dumps({sequence: {"vr": "SQ", "Value": [item]}})


def as_xml(sequence, namespace="", **reasons):
    attribute = '<DicomAttribute tag="{}"><Value number="1">{}</Value></DicomAttribute>'.format
    item = "".join(attribute(*pair) for pair in ({"00081155": UID} | reasons).items())
    inner = f'<DicomAttribute tag="{sequence}" vr="SQ"><Item number="1">{item}</Item></DicomAttribute>'
    return f'<?xml version="1.0"?><NativeDicomModel {namespace}>{inner}</NativeDicomModel>'


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        self.body = self.rfile.read(int(self.headers["Content-Length"]))
        self.server.requests.append(self)
        status, text, *headers = self.server.answer(self)
        self.send_response(status)
        for header in [("Content-Length", len(text)), *headers]:
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(text.encode())

    def log_message(self, *_):
        """Quiet."""


@pytest.fixture
def server():
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.url, server.requests = f"http://127.0.0.1:{server.server_port}/dicom-web", []
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def source(tmp_path):
    return write_instance(tmp_path / "in.dcm", SOPInstanceUID=UID)


@pytest.mark.parametrize(
    ("status", "body", "state", "deleted"),
    [
        (200, as_json(STORED), "delivered", True),
        (200, f"[{as_json(STORED)}]", "delivered", True),
        (200, as_xml(STORED), "delivered", True),
        (200, as_xml(STORED, 'xmlns="http://dicom.nema.org/PS3.19/models/NativeDICOM"'), "delivered", True),
        (202, as_json(STORED, **{WARNING: 1}), "delivered", True),
        (202, as_json(STORED, **{WARNING: 0xB006}), "delivered", False),
        (409, as_json(FAILED, **{FAILURE: 45070}), "delivered", False),
        (200, "", "pending", False),
        (200, '{"error": "quota exceeded"}', "pending", False),
        (200, "<html><body>Sign in</body></html>", "pending", False),
        (200, as_json(STORED, "1.2.3"), "pending", False),
        (202, json.dumps({STORED: {"vr": "SQ"}}), "pending", False),
        (202, as_json(OTHER_FAILURES, None, **{FAILURE: 0xA700}), "pending", False),
        (409, as_json(FAILED, **{FAILURE: 0x0110}), "pending", False),
        (409, as_json(FAILED, **{FAILURE: 45071}), "pending", False),
        (424, "", "pending", False),
        (500, as_json(STORED), "pending", False),
        (200, as_xml(FAILED, **{FAILURE: 0x0122}), "failed", False),
        (409, as_json(FAILED, **{FAILURE: 43264}), "failed", False),
        (413, "", "failed", False),
    ],
    ids=lambda value: str(value)[-12:],
)
def test_an_instance_is_delivered_only_if_the_reply_names_it(
    tmp_path, server, source, status, body, state, deleted
):
    server.answer = lambda _: (status, body)
    with gateway(tmp_path, server.url) as site:
        delivery = site.tried(job := site.add(source))
        assert (delivery.state, delivery.status, site.deletes(job)) == (state, str(status), deleted)


@pytest.mark.parametrize(
    ("body", "state"),
    [("", "delivered"), ('{"error": "no"}', "pending"), (as_json(STORED, "1.2.3"), "pending")],
)
def test_a_trusted_status_delivers_but_never_satisfies_retention(tmp_path, server, source, body, state):
    server.answer = lambda _: (200, body)
    with gateway(tmp_path, server.url, trust_http_status=True) as site:
        job = site.add(source)
        assert (site.tried(job).state, site.deletes(job)) == (state, False)


_JSON = st.recursive(
    st.none() | st.integers() | st.floats() | st.text(max_size=3),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(st.sampled_from([STORED, FAILED, FAILURE, "00081155", "Value", "vr"]), inner)
    ),
)


@given(_JSON.map(json.dumps).map(str.encode) | st.binary().map(b"<".__add__))
def test_no_reply_without_the_uid_counts_as_listing_it(body):
    assert not reply.read(body, UID).is_listed


@pytest.mark.parametrize("status", [308, 401, 429, 503])
@pytest.mark.parametrize("as_date", [False, True])
def test_a_destination_that_asks_for_a_pause_gets_it_and_says_why(tmp_path, server, source, status, as_date):
    server.answer = lambda _: (status, "", ("Retry-After", formatdate(4e9, usegmt=True) if as_date else 600))
    with gateway(tmp_path, server.url) as site:
        first = site.tried(site.add(source))
        second = site.add(write_instance(tmp_path / "other.dcm"))
        (shown,) = destinations.statuses(site.store)
        assert (len(server.requests), site.delivery(second).attempts) == (1, 0)
    assert first.due_at - first.pending_since >= 600
    assert f"HTTP {status}" in shown.error


def test_each_part_names_its_syntax_and_implicit_vr_comes_last(tmp_path, server):
    def syntax(request):
        return b"".join(
            re.findall(rb"application/dicom; transfer-syntax=([0-9.]+)\r\n", request.body)
        ).decode()

    server.answer = lambda request: (200, as_json(STORED)) if syntax(request) == implicit else (415, "")
    implicit = uid.ImplicitVRLittleEndian
    with gateway(tmp_path, server.url) as site:
        source = write_instance(tmp_path / "in.dcm", SOPInstanceUID=UID, TransferSyntaxUID=implicit)
        job = site.add(source, codec="jpegls")
        assert site.settled(job).state == "delivered"
    tried = list(map(syntax, server.requests))
    assert (tried[0], tried[-1]) == (job.transfer_syntax, implicit)
    assert uid.ExplicitVRLittleEndian in tried


def test_a_token_file_is_read_again(tmp_path, server, source):
    token = tmp_path / "token"
    server.answer = lambda request: (
        (200, as_json(STORED)) if request.headers["Authorization"] == "Bearer new" else (401, "")
    )
    with gateway(tmp_path, server.url, token_file=token) as site:
        job = site.add(source)
        assert "token_file cannot be read" in site.tried(job).detail
        token.write_text("old\n")
        site.when(job, lambda now: now.status == "401")
        token.write_text("new\r\n")
        assert site.settled(job).state == "delivered"


def test_an_oauth_token_is_fetched_once_and_again_when_it_is_revoked(tmp_path, server):
    issued = []

    def answer(request):
        if request.path == "/token":
            assert (
                request.headers["Authorization"] == "Basic " + base64.b64encode(b"gateway:s%26cret").decode()
            )
            assert request.body == b"grant_type=client_credentials&scope=dicom"
            issued.append(f"token{len(issued)}")
            return 200, json.dumps({"access_token": issued[-1], "expires_in": 3600})
        if request.headers["Authorization"] != f"Bearer {issued[-1]}":
            return 401, ""
        return 200, as_json(STORED, re.search(rb"1\.2\.3\.\d", request.body)[0].decode())

    server.answer = answer
    oauth = {
        "token_url": server.url.replace("dicom-web", "token"),
        "client_id": "gateway",
        "client_secret": "s&cret",
        "scope": "dicom",
    }
    with gateway(tmp_path, server.url, **{f"oauth_{key}": value for key, value in oauth.items()}) as site:
        for number in range(3):
            issued += ["revoked"] * (number == 2)
            job = site.add(write_instance(tmp_path / "in.dcm", SOPInstanceUID=f"1.2.3.{number}"))
            assert site.settled(job).attempts == 1
    assert issued == ["token0", "revoked", "token2"]

"""Our DICOMweb clients, against stand-ins on loopback that answer as the clouds' documents say."""

import base64
import json
import select
import socket
import ssl
import threading
from contextlib import closing, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

import pytest
from pydantic import ValidationError
from pydicom import uid

from tests.support.inputs.instances import write_instance
from tests.support.peers.servers import certificate
from tests.support.product.forwarding import gateway
from tests.workers.net.dicomweb.test_stow import FAILED, FAILURE, STORED, UID, as_json, as_xml
from tests.workers.net.retrieval.test_search import searched
from workers.net.dicomweb.qido_wado import QidoWadoClient
from workers.net.retrieval.listing import list_study
from workers.settings.remote import Destination, Peer


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.query = dict(parse_qsl(urlsplit(self.path).query))
        self.server.requests.append(self)
        status, text = self.server.answer(self)
        self.send_response(status)
        self.send_header("Content-Length", len(text.encode()))
        self.end_headers()
        self.wfile.write(text.encode())

    def do_GET(self):
        self.do_POST()

    def do_CONNECT(self):
        """Tunnel, as a proxy, to the one port that the test has named."""
        self.server.requests.append(self)
        with socket.create_connection(("127.0.0.1", self.server.tunnel_port)) as far:
            self.send_response(200)
            self.end_headers()
            other = {far: self.connection, self.connection: far}
            while data := (ready := select.select(list(other), [], [])[0][0]).recv(1 << 16):
                other[ready].sendall(data)

    def log_message(self, *_):
        """Quiet."""


@contextmanager
def serving(answer, tls=None):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.socket = tls.wrap_socket(server.socket, server_side=True) if tls else server.socket
        server.url = f"{'https' if tls else 'http'}://127.0.0.1:{server.server_port}"
        server.answer, server.requests = answer, []
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


def delivered(tmp_path, url, **settings):
    with gateway(tmp_path, url, **settings) as site:
        return site.settled(site.add(write_instance(tmp_path / "in.dcm", SOPInstanceUID=UID), codec="jpegls"))


STUDIES = [
    {
        "0020000D": {"Value": [f"1.{n}"]},
        "00080020": {"Value": ["20240101"]},
        "00080030": {"Value": [f"{n % 10:02}0000"]},
        "00100010": {"Value": [{"Alphabetic": f"Doe^{'AB'[n % 2]}"}]},
    }
    for n in range(230)
]


def azure(most):
    """Refuses a larger limit and the keys that it cannot search by. Unlike Azure, it also ignores names."""

    def answer(request):
        limit, offset = int(request.query.get("limit", 100)), int(request.query.get("offset", 0))
        if not 1 <= limit <= most or request.query.keys() & {"StudyTime", "PatientSex", "StudyID"}:
            return 400, "Invalid QIDO-RS query"
        first, dash, last = request.query.get("StudyDate", "-").partition("-")
        fits = first <= "20240101" <= (last or "9") if dash else first == "20240101"
        page = STUDIES[offset : offset + limit] if fits else []
        return (200, json.dumps(page)) if page else (204, "")

    return answer


@pytest.mark.parametrize(
    ("most", "match", "count"),
    [(200, {}, 230), (60, {"PatientName": "doe^a"}, 115), (200, {"StudyTime": "0800-0900"}, 46)],
    ids=str,
)
def test_a_search_keeps_to_the_pages_and_keys_that_azure_takes(most, match, count):
    with serving(azure(most)) as server, closing(QidoWadoClient(Peer(url=server.url))) as source:
        source.queries = 0
        found, state = searched(source, **match)
    assert (found, state.is_incomplete, state.refused_keys) == (count, False, ["StudyTime"])
    assert len(server.requests) < 80


def test_a_listing_has_only_the_study_and_series_asked_for():
    rows = [
        {tag: {"Value": [text]} for tag, text in zip(("0020000D", "0020000E", "00080018"), row, strict=True)}
        for row in (("1", "1.1", "1.1.1"), ("1", "1.2", "1.2.1"), ("2", "2.1", "2.1.1"))
    ]
    with (
        serving(lambda _: (200, json.dumps(rows))) as server,
        closing(QidoWadoClient(Peer(url=server.url))) as source,
    ):
        listed = list_study(source, "1", None).instances
    assert {each.uid: each.series_uid for each in listed.values()} == {"1.1.1": "1.1", "1.2.1": "1.2"}


@pytest.mark.parametrize("report", [as_json, as_xml])
def test_what_google_refuses_for_good_fails_at_once_with_its_cause(tmp_path, report):
    with serving(lambda _: (409, report(FAILED, **{FAILURE: 272, "00090097": "already exists"}))) as server:
        delivery = delivered(tmp_path, server.url)
    assert (delivery.state, len(server.requests)) == ("failed", 1)
    assert "already exists" in delivery.detail


def test_the_attribute_that_azure_objects_to_is_named(tmp_path):
    report = json.loads(as_json(FAILED, **{FAILURE: 43264}))
    comment = {"00000902": {"vr": "LO", "Value": ["DICOM100: (0010,0020) - required"]}}
    report[FAILED]["Value"][0]["00741048"] = {"vr": "SQ", "Value": [comment]}
    with serving(lambda _: (409, json.dumps(report))) as server:
        delivery = delivered(tmp_path, server.url)
    assert (delivery.state, "(0010,0020)" in delivery.detail) == ("failed", True)


def test_with_the_manuals_settings_azure_gets_a_syntax_that_it_transcodes(tmp_path):
    with serving(lambda _: (200, as_json(STORED))) as server:
        assert delivered(tmp_path, server.url, syntaxes=["jpeg2000", "jpeg"]).state == "delivered"
    assert f"transfer-syntax={uid.JPEG2000Lossless}\r\n".encode() in server.requests[0].body


def test_an_instance_past_the_limit_of_a_request_fails_and_is_not_sent_again(tmp_path):
    with serving(lambda _: (413, "")) as server:
        delivery = delivered(tmp_path, server.url)
    assert (delivery.state, "too large" in delivery.detail, len(server.requests)) == ("failed", True, 1)


def test_the_token_and_the_instance_go_through_the_proxy_with_its_login(tmp_path):
    def answer(request):
        return 200, json.dumps({"access_token": "t"}) if request.path.endswith("/token") else as_json(STORED)

    with serving(answer) as proxy, serving(answer) as cloud:
        oauth = {
            "token_url": f"{cloud.url}/token",
            "client_id": "a",
            "client_secret": "b",
            "audience": "urn:pacs",
        }
        settings = {f"oauth_{key}": value for key, value in oauth.items()}
        delivery = delivered(tmp_path, cloud.url, proxy=proxy.url.replace("//", "//me:p%40ss@"), **settings)
    token, store = proxy.requests
    assert (delivery.state, cloud.requests, store.path) == ("delivered", [], f"{cloud.url}/studies")
    assert dict(parse_qsl(token.body.decode()))["audience"] == "urn:pacs"
    assert store.headers["Proxy-Authorization"] == "Basic " + base64.b64encode(b"me:p@ss").decode()


def test_https_is_tunnelled_through_the_proxy(tmp_path):
    cert, key = certificate(tmp_path, "cloud")
    (tls := ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)).load_cert_chain(cert, key)
    with serving(lambda _: (200, as_json(STORED)), tls) as cloud, serving(None) as proxy:
        proxy.tunnel_port = cloud.server_port
        assert delivered(tmp_path, cloud.url, proxy=proxy.url, tls_ca=cert).state == "delivered"
    assert (proxy.requests[0].command, proxy.requests[0].path) == (
        "CONNECT",
        f"127.0.0.1:{cloud.server_port}",
    )


@pytest.mark.parametrize(
    ("url", "proxy"),
    [
        ("dicom://PACS@127.0.0.1:1", "http://me:secret@127.0.0.1:1"),
        ("http://127.0.0.1:1", "socks5://me:secret@127.0.0.1:1"),
        ("http://127.0.0.1:1", "http://me:secret@127.0.0.1:99999"),
    ],
)
def test_a_proxy_that_cannot_be_used_is_refused_without_its_password(url, proxy):
    with pytest.raises(ValidationError, match="proxy") as caught:
        Destination(url=url, proxy=proxy)
    assert "secret" not in str(caught.value)

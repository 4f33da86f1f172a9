import socket
import ssl
import urllib.request

import httpx
import pytest

from tests.support.inputs.instances import write_instance
from tests.support.peers.servers import certificate
from tests.support.product.services import Running, pacspress

ADMIN = "an-admin-token-for-tests"
VIEWER = "https://viewer.example"


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    config = f'http = {{ cors_origins = ["{VIEWER}"], idle_seconds = 2 }}'
    with Running(
        tmp_path_factory.mktemp("guarded"), config, env={"PACSPRESS_HTTP_ADMIN_TOKEN": ADMIN}, auth=None
    ) as service:
        service.token = lambda name, role: pacspress(
            "token", "create", name, "--role", role, "--data", service.data
        ).stdout.strip()
        yield service


@pytest.fixture(scope="module")
def unguarded(tmp_path_factory):
    with Running(tmp_path_factory.mktemp("unguarded"), "http.require_login = false", auth=None) as service:
        yield service


@pytest.mark.parametrize(
    "headers",
    [
        {"Host": "rebound.example"},
        {"Host": "127.0.0.1.rebound.example"},
        {"Host": "rebound.example@localhost"},
        {"Origin": "https://other.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Sec-Fetch-Site": "same-site"},
        {"X-Forwarded-For": "192.0.2.1"},
    ],
)
def test_with_no_login_loopback_refuses_other_sites_and_foreign_hosts(unguarded, tmp_path, headers):
    service, body = unguarded, write_instance(tmp_path / "in.dcm").read_bytes()
    assert service.http.get("/api/v1/jobs", headers=headers).status_code in (400, 403)
    assert service.http.post("/api/v1/jobs", content=body, headers=headers).status_code in (400, 403)
    own = {"Origin": service.url, "Sec-Fetch-Site": "same-origin"}
    assert service.http.post("/api/v1/jobs", content=body, headers=own).status_code == 202


def test_beyond_loopback_a_token_is_needed_whatever_require_login_says(serve):
    service = serve('http = { host = "0.0.0.0", require_login = false }')
    assert service.http.get("/api/v1/jobs", auth=None).status_code == 401
    assert service.jobs() == []


def test_every_documented_route_but_health_and_login_needs_a_token(guarded):
    paths = guarded.get("/openapi.json").json()["paths"]
    routes = [(method.upper(), path) for path, methods in paths.items() for method in methods]
    open_routes = {
        (method, path)
        for method, path in routes
        if guarded.http.request(method, path.replace("{", "").replace("}", "")).status_code != 401
    }
    session = "/api/v1/session"
    assert open_routes == {("GET", "/healthz"), ("GET", "/readyz"), ("POST", session), ("DELETE", session)}


def test_roles_allow_what_they_name_and_the_audit_log_says_who(guarded, tmp_path):
    tokens = {
        "upload": guarded.token("scanner", "upload"),
        "read": guarded.token("doctor", "read"),
        "admin": ADMIN,
    }
    body = write_instance(tmp_path / "in.dcm").read_bytes()

    def allowed(method, path, **more):
        answers = {
            r: guarded.http.request(method, path, headers=bearer(t), **more) for r, t in tokens.items()
        }
        return {role for role, answer in answers.items() if answer.status_code != 403}

    assert allowed("POST", "/api/v1/jobs", content=body) == {"upload", "admin"}
    (job,) = guarded.http.get("/api/v1/jobs", auth=("anyone", tokens["read"])).json()["jobs"]
    assert job["sender"] == "scanner"
    assert allowed("GET", f"/api/v1/jobs/{job['id']}/original") == {"read", "admin"}
    assert allowed("POST", f"/api/v1/jobs/{job['id']}/retry") == allowed("GET", "/api/v1/audit") == {"admin"}
    log = guarded.http.get("/api/v1/audit", params={"target": job["id"]}, headers=bearer(ADMIN)).json()
    assert {("scanner", "upload"), ("doctor", "read-original")} <= {
        (e["actor"], e["action"]) for e in log["entries"]
    }
    stored = b"".join(path.read_bytes() for path in guarded.data.glob("jobs.db*"))
    assert not any(token.encode() in stored + guarded.log.encode() for token in tokens.values())


def test_revoking_a_token_ends_its_sessions(guarded):
    token = guarded.token("leaver", "read")
    with httpx.Client(base_url=guarded.url, trust_env=False) as browser:
        assert browser.post("/api/v1/session", json={"token": "wrong"}).status_code == 401
        assert (
            "httponly" in browser.post("/api/v1/session", json={"token": token}).headers["set-cookie"].lower()
        )
        assert browser.get("/api/v1/session").json()["name"] == "leaver"
        assert browser.get("/api/v1/session", headers={"Origin": VIEWER}).status_code == 401
        assert "leaver\tread" in pacspress("token", "list", "--data", guarded.data).stdout
        pacspress("token", "revoke", "leaver", "--data", guarded.data)
        assert browser.get("/api/v1/jobs").status_code == 401
        assert browser.get("/api/v1/jobs", headers=bearer(token)).status_code == 401


def test_a_dicomweb_client_that_waits_to_be_asked_for_a_password_is_asked(guarded, tmp_path):
    def schemes(path):
        return [each.split()[0] for each in guarded.http.get(path).headers.get_list("www-authenticate")]

    assert schemes("/dicom-web/studies/1") == ["Bearer", "Basic"]
    assert schemes("/api/v1/jobs") == schemes("/") == ["Bearer"]
    passwords = urllib.request.HTTPBasicAuthHandler()
    passwords.add_password("pacspress", guarded.url, "anyone", ADMIN)
    body = b"--b\r\n\r\n" + write_instance(tmp_path / "in.dcm").read_bytes() + b"\r\n--b--"
    kind = {"Content-Type": 'multipart/related; type="application/dicom"; boundary=b'}
    client = urllib.request.build_opener(urllib.request.ProxyHandler({}), passwords)
    with client.open(urllib.request.Request(f"{guarded.url}/dicom-web/studies", body, kind)) as answer:
        assert answer.status == 200


def test_wrong_tokens_are_audited_however_they_come_and_never_quoted(guarded):
    transport = httpx.HTTPTransport(local_address="127.0.0.3")
    with httpx.Client(base_url=guarded.url, transport=transport) as client:
        answers = [
            client.get("/dicom-web/studies/1.2", auth=("me", "mistyped")),
            client.post("/api/v1/session", json={"token": "mistyped"}),
            client.post("/login", data={"token": "mistyped"}),
            client.get("/api/v1/audit"),
            *(client.get("/api/v1/jobs", headers=bearer("mistyped")) for _ in range(20)),
        ]
    assert {answer.status_code for answer in answers} == {401}
    log = guarded.http.get("/api/v1/audit", headers=bearer(ADMIN))
    entries = [each for each in reversed(log.json()["entries"]) if each["address"] == "127.0.0.3"]
    assert {(each["actor"], each["action"]) for each in entries} == {("unknown", "wrong-token")}
    routes = [
        "GET /dicom-web/studies/{study}",
        "POST /api/v1/session",
        "POST /login",
        *["GET /api/v1/jobs"] * 2,
    ]
    assert [each["target"] for each in entries] == routes
    assert "mistyped" not in log.text + guarded.log


def test_only_a_listed_origin_may_call_from_a_browser(guarded):
    asking = {"Access-Control-Request-Method": "GET", "Access-Control-Request-Headers": "authorization"}
    listed = guarded.http.options("/dicom-web/studies/1", headers=asking | {"Origin": VIEWER})
    other = guarded.http.options("/dicom-web/studies/1", headers=asking | {"Origin": "https://other.example"})
    assert listed.headers["access-control-allow-origin"] == VIEWER
    assert (other.status_code, "access-control-allow-origin" in other.headers) == (403, False)


@pytest.mark.parametrize("rest", ["", "Content-Length: 1000\r\n\r\npart of it"])
def test_a_client_that_falls_silent_is_dropped(guarded, rest):
    with socket.create_connection(("127.0.0.1", guarded.http_port), timeout=60) as peer:
        peer.sendall(
            f"POST /api/v1/jobs HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {ADMIN}\r\n{rest}".encode()
        )
        assert peer.recv(12) == (b"HTTP/1.1 408" if rest else b"")


def test_mutual_tls_and_the_address_list_guard_the_http_door(serve, tmp_path):
    (ours, our_key), (theirs, their_key) = certificate(tmp_path, "gateway"), certificate(tmp_path, "viewer")
    known, unknown = (ssl.create_default_context(cafile=ours) for _ in range(2))
    known.load_cert_chain(theirs, their_key)
    tls = f'tls_cert = "{ours}", tls_key = "{our_key}", tls_client_ca = "{theirs}"'
    service = serve(f'http = {{ {tls}, allowed_addresses = ["127.0.0.1"] }}', scheme="https", verify=known)
    assert service.jobs() == []
    with pytest.raises(httpx.TransportError):
        httpx.get(f"{service.url}/healthz", verify=unknown, trust_env=False)
    with httpx.Client(transport=httpx.HTTPTransport(verify=known, local_address="127.0.0.2")) as elsewhere:
        assert elsewhere.get(f"{service.url}/healthz").status_code == 403

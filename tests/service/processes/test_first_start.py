"""A newcomer's commands, with no configuration: who gets in, and which settings and store are used."""

import html
import os
import pty
import re
import shlex
import stat
import subprocess
from contextlib import contextmanager
from unittest import mock

import httpx
import pytest
from sqlalchemy import insert

from service.auth import tokens
from tests.support.inputs.instances import write_instance
from tests.support.peers.installed import free_port
from tests.support.product.services import PACSPRESS, Client, Running, environment, pacspress, until
from workers.catalog.store import Store
from workers.database import tables
from workers.settings.store import StoreSettings

PORTS = ("--http-port", 0, "--dicom-port", 0)


class Plain(Running):
    """`pacspress serve` in a folder, with neither --config nor --data."""

    def __init__(self, folder, *flags, env=None):
        Client.__init__(self, free_port(), free_port(), folder / "pacspress-data")
        self.folder, self.env, self.process = folder, environment(**env or {}), None
        self.command = [*PACSPRESS, "serve", "--workers", 1, *flags]
        self.command += ["--http-port", self.http_port, "--dicom-port", self.dicom_port]

    def status_with(self, token):
        return self.http.get("/api/v1/audit", headers={"Authorization": f"Bearer {token}"}).status_code


@contextmanager
def on_a_terminal(folder, *arguments):
    """Run a command, and give what it has shown once it has printed a login link."""
    reader, terminal = pty.openpty()
    command, shown = [*PACSPRESS, *map(str, arguments)], b""
    with subprocess.Popen(
        command, stdout=terminal, stderr=terminal, env=environment(), cwd=folder
    ) as process:
        os.close(terminal)
        try:
            while not re.search(rb"code=\S+\s", shown):
                shown += os.read(reader, 4096)
            yield shown.decode()
        finally:
            process.terminate()
    os.close(reader)


def test_the_first_start_lets_in_only_the_owner_of_the_admin_token(tmp_path):
    with Plain(tmp_path) as site:
        file, first = site.data / "admin-token", site.admin_token
        for path in ("/", "/api/v1/jobs", "/dicom-web/studies", "/metrics"):
            assert site.http.get(path, auth=None).status_code == 401
        assert (stat.S_IMODE(file.stat().st_mode), site.status_with(first)) == (0o600, 200)
        assert str(file) in site.log
        assert "code=" not in site.log
        assert not any(
            first.encode() in path.read_bytes() for path in [tmp_path / "log", *site.data.glob("jobs*")]
        )

        site.stop()
        site.data.chmod(0o750)  # as for a backup agent
        file.chmod(0o640)
        site.start()
        assert (stat.S_IMODE(file.stat().st_mode), site.admin_token) == (0o600, first)

        assert site.http.post("/api/v1/session", json={"token": first}).is_success
        assert "admin-token\tadmin" in pacspress("token", "list", cwd=tmp_path).stdout
        pacspress("token", "revoke", "admin-token", cwd=tmp_path)
        assert site.status_with(first) == site.http.get("/api/v1/session", auth=None).status_code == 401
        file.touch()  # as a power cut may leave it
        assert site.status_with("-") == site.http.get("/api/v1/jobs", auth=("", "")).status_code == 401
        site.stop()
        site.start()
        assert (site.status_with(first), site.status_with(site.admin_token)) == (401, 200)
        pacspress("backup", "create", "backup", cwd=tmp_path)
        assert not list(tmp_path.glob("backup/**/admin-token"))


@pytest.mark.parametrize("command", ["serve", "demo"])
def test_a_terminal_ends_with_a_link_that_logs_in_once(tmp_path, command):
    with (
        on_a_terminal(tmp_path, command, *PORTS) as shown,
        httpx.Client(trust_env=False, follow_redirects=True, timeout=120) as browser,
    ):
        link = shown.split()[-1]
        assert next(tmp_path.glob("*/admin-token")).read_text().strip() not in shown
        page = browser.get(link)
        assert (page.status_code, page.url.raw_path, "Log out" in page.text) == (200, b"/", True)
        assert browser.get(link).status_code == 200  # it is still logged in
        browser.cookies.clear()
        refused = browser.get(link)
        assert (refused.status_code, "link has been used" in refused.text) == (401, True)


def test_a_links_code_expires_and_is_no_cookie(tmp_path):
    store = Store.open(StoreSettings(data=tmp_path))
    code = tokens.open_link(store, "a digest")
    assert tokens.token_of_session(store, code) is None
    with mock.patch("time.time", return_value=tokens.time.time() + tokens.LINK_SECONDS + 1):
        assert tokens.use_link(store, code) is None
    assert tokens.use_link(store, code) == "a digest"


def test_the_commands_on_the_login_page_work_from_any_folder(serve, tmp_path):
    site = serve(f'database_url = "sqlite:///{tmp_path}/elsewhere.db"', name="Ann's <site>")
    page = site.http.get("/jobs", auth=None).text
    show, create = (shlex.split(html.unescape(each)) for each in re.findall("<pre.*?>(.*)</pre>", page))
    for token in (subprocess.check_output(show, text=True), pacspress(*create[1:], cwd=tmp_path).stdout):
        assert site.http.post("/api/v1/session", json={"token": token}).json()["role"] == "admin"


@pytest.mark.parametrize(
    "command",
    [
        "token create ann",
        "token list",
        "token revoke ann",
        "audit",
        "reindex",
        "backup create ../b",
        "health",
    ],
)
@pytest.mark.parametrize("flags", [(), ("--data", ".")])
def test_a_command_that_needs_a_store_makes_none(tmp_path, command, flags):
    done = pacspress(*command.split(), *flags, cwd=tmp_path, status=1)
    assert re.search("no store|broker", done.stderr)
    assert list(tmp_path.iterdir()) == []


def test_the_folders_settings_apply_and_the_store_does_not_start_without_them(tmp_path):
    pacspress("init", "gateway", "--pacs", (tmp_path / "pacs").as_uri(), cwd=tmp_path)
    token = pacspress("token", "create", "ann", "--role", "admin", cwd=tmp_path).stdout.strip()
    with Plain(tmp_path) as site:
        assert site.status_with(token) == 200
        job = site.settled(site.upload(write_instance(tmp_path / "in.dcm")))
        assert job["deliveries"][0]["state"] == "delivered"
    (tmp_path / "pacspress.toml").rename(tmp_path / "moved.toml")
    for role in ("serve", "api", "listen", "worker"):
        said = pacspress(role, cwd=tmp_path, status=1).stderr
        assert all(words in said for words in (str(tmp_path / "pacspress.toml"), "--config", "--no-config"))
    assert "--data" in pacspress("demo", "--data", site.data, *PORTS, status=1).stderr
    with Plain(tmp_path, "--no-config") as site:
        assert len(site.jobs()) == 1
    pacspress("serve", cwd=tmp_path, status=1)


@pytest.mark.parametrize(
    ("rows", "variable", "value", "named"),
    [
        ({"destinations": {"name": "pacs"}}, "DESTINATIONS_PACS_URL", "file://{}/pacs", "destination pacs"),
        (
            {
                "index_studies": {"number": 1, "part": 0, "uid": "1.2"},
                "index_patients": {"study": 1, "name": "Doe"},
            },
            "STORE_INDEX_PATIENTS",
            "true",
            "index_patients",
        ),
    ],
)
def test_a_store_with_no_record_needs_the_settings_that_its_database_shows(
    tmp_path, rows, variable, value, named
):
    with Store.open(StoreSettings(data=tmp_path / "pacspress-data")).database.writing() as connection:
        for table, row in rows.items():
            connection.execute(insert(getattr(tables, table)).values(row))
    said = pacspress("serve", *PORTS, cwd=tmp_path, status=1).stderr
    assert named in said
    assert "--no-config" in said
    with Plain(tmp_path, env={f"PACSPRESS_{variable}": value.format(tmp_path)}) as site:
        assert until(site.is_ready)


@pytest.mark.parametrize("command", ["serve --host 0.0.0.0", "listen --host ::", "config check"])
def test_the_listener_does_not_open_to_every_machine(tmp_path, command):
    env = {"PACSPRESS_DICOM_HOST": "0.0.0.0", "PACSPRESS_DICOM_ALLOWED_CALLING_AES": "ECHO1"}
    said = pacspress(*command.split(), cwd=tmp_path, env=env, status=2).stderr
    assert "dicom.allowed_addresses" in said
    assert "dicom.tls_client_ca" in said
    assert list(tmp_path.iterdir()) == []

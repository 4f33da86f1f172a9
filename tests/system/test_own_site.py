"""A destination or a peer whose url leads back to the site itself."""

import asyncio
import signal
import threading
from contextlib import ExitStack, contextmanager, suppress

import pytest

from tests.support.inputs.instances import write_instance
from tests.support.peers import upper_layer as wire
from tests.support.product.forwarding import gateway
from tests.support.product.services import Running, pacspress, until
from workers.dicom.output.writing import IMPLEMENTATION_NAME

CAUSE = "leads back to this same pacspress site"


@contextmanager
def port_forwarder(port):
    """Give a port that leads to `port`, so that the settings do not show where it ends."""

    async def pipe(reader, writer):
        with suppress(OSError):
            while data := await reader.read(1 << 16):
                writer.write(data)
                await writer.drain()
        writer.close()

    async def join(reader, writer):
        onward = await asyncio.open_connection("127.0.0.1", port)
        await asyncio.gather(pipe(reader, onward[1]), pipe(onward[0], writer))

    async def serve():
        async with await asyncio.start_server(join, "127.0.0.1", 0) as server:
            ports.append(server.sockets[0].getsockname()[1])
            await asyncio.to_thread(stop.wait)

    ports, stop = [], threading.Event()
    threading.Thread(target=asyncio.run, args=[serve()], daemon=True).start()
    try:
        yield until(lambda: ports)[0]
    finally:
        stop.set()


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    running = Running(tmp_path_factory.mktemp("site"))
    with ExitStack() as held:
        dicom, web = (held.enter_context(port_forwarder(p)) for p in (running.dicom_port, running.http_port))
        token = f'token_file = "{running.data}/admin-token"'
        ways = f"""
            dimse.url = "dicom://PACSPRESS@127.0.0.1:{dicom}"
            web = {{ url = "http://127.0.0.1:{web}/dicom-web", {token} }}
        """
        running.config.write_text(f"[destinations]{ways}[peers]{ways}")
        yield held.enter_context(running)


def url_of(site, way):
    web = f"{site.url}/dicom-web"
    return f"dicom://PACSPRESS@127.0.0.1:{site.dicom_port}" if way == "dimse" else web


def test_nothing_is_delivered_through_a_port_that_leads_back_and_the_overview_says_why(site, tmp_path):
    job = site.done(site.upload(write_instance(tmp_path / "in.dcm")))
    job = site.job_when(job, lambda now: all(CAUSE in (each["detail"] or "") for each in now["deliveries"]))
    assert [each["state"] for each in job["deliveries"]] == ["pending", "pending"]
    assert sum(CAUSE in each["message"] for each in site.get("/api/v1/overview").json()["attention"]) >= 2
    assert len([each for each in site.events("instance received") if each["job"] == job["id"]]) == 1


@pytest.mark.parametrize("way", ["dimse", "web"])
def test_an_echo_and_a_pull_that_reach_ourselves_fail_with_the_cause(site, way):
    echo = site.http.post(f"/api/v1/destinations/{way}/echo").json()
    assert (echo["ok"], CAUSE in echo["detail"]) == (False, True)
    pull = site.http.post("/api/v1/pulls", json={"peer": way, "match": {}}).raise_for_status().json()
    pull = until(lambda: (now := site.get(f"/api/v1/pulls/{pull['id']}").json())["state"] == "failed" and now)
    assert CAUSE in pull["error"]


@pytest.mark.parametrize("way", ["dimse", "web"])
def test_another_site_is_a_destination_like_any_other(site, way, tmp_path):
    login = {"token_file": site.data / "admin-token"} if way == "web" else {}
    with gateway(tmp_path, url_of(site, way), **login) as other:
        job = other.add(write_instance(tmp_path / "in.dcm"))
        assert (other.settled(job).confirmed, other.deletes(job)) == (True, True)


@pytest.mark.parametrize("way", ["dimse", "web"])
def test_another_machine_of_the_site_is_no_second_copy_for_retention(site, way, tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data/store-id").write_bytes((site.data / "store-id").read_bytes())
    with gateway(tmp_path, url_of(site, way)) as same:
        job = same.add(write_instance(tmp_path / "in.dcm"))
        assert (CAUSE in same.tried(job).detail, same.deletes(job)) == (True, False)


def test_a_link_into_our_own_files_is_no_second_copy_for_retention(tmp_path):
    (tmp_path / "share").symlink_to(tmp_path / "data/results")
    with gateway(tmp_path, f"file://{tmp_path}/share/copy") as site:
        job = site.add(write_instance(tmp_path / "in.dcm"))
        assert ("own files" in site.tried(job).detail, site.deletes(job)) == (True, False)
    assert not (tmp_path / "share/copy").exists()


def test_a_scanner_is_told_the_version_and_not_the_mark(site):
    with wire.connected(site.dicom_port) as scanner:
        accepted = scanner.associate(wire.request())
    assert accepted.user_information.implementation_version_name == IMPLEMENTATION_NAME


def test_settings_that_name_our_own_port_are_refused_by_check_start_and_reload(site, tmp_path):
    own = f'dicom.port = {site.dicom_port}\ndestinations.loop.url = "dicom://ANY@localhost:{site.dicom_port}"'
    site.config.write_text(own)
    for command in (["config", "check"], ["serve"]):
        refused = pacspress(*command, "--config", site.config, "--data", tmp_path / "data", status=2)
        assert "destination loop is this service's own address" in refused.stderr
    site.process.send_signal(signal.SIGHUP)
    (said,) = until(lambda: site.events("settings not reloaded; the old ones stay"))
    assert "own address" in said["cause"]

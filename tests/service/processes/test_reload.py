import os
import signal
import socket
import subprocess
import threading
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

from service.config.model import Config
from service.processes.reload import RELOADED, reload
from service.processes.shared_config import SharedConfig
from tests.support.inputs.instances import dataset, picture, write_instance
from tests.support.peers import upper_layer
from tests.support.peers.installed import ROOT, free_port
from tests.support.peers.servers import Pacs, redis_server
from tests.support.product.services import PACSPRESS, Client, Running, environment, until

RELOAD, REFUSAL = "settings reloaded", "settings not reloaded; the old ones stay"


def to(**archives):
    return "".join(f'destinations.{name}.url = "{pacs.url}"\n' for name, pacs in archives.items())


def hang_up(service, config, event=RELOAD):
    before = len(service.events(event))
    service.config.write_text(config)
    service.process.send_signal(signal.SIGHUP)
    return until(lambda: service.events(event)[before:])[0]


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with Running(tmp_path_factory.mktemp("reload"), "workers.lease_seconds = 2") as service:
        yield service
        assert not service.events("a process ended, and is started again")


@pytest.fixture
def site(running):
    hang_up(running, "# nothing")
    return running


def test_a_scanner_in_mid_transfer_goes_on_and_its_next_instance_takes_the_new_rules(site):
    first, second = dataset(picture(seed=1)), dataset(picture(seed=2))
    whole = upper_layer.message(*upper_layer.store_message(first))
    with Pacs() as old, Pacs() as new, upper_layer.connected(site.dicom_port) as scanner:
        hang_up(site, to(old=old))
        scanner.associate(upper_layer.request(upper_layer.context()))
        scanner.send(whole[:-1000])
        until(lambda: any((site.data / "scratch").iterdir()))
        for process in site.descendants():  # as `systemctl kill` does
            process.send_signal(signal.SIGHUP)
        rule = 'profiles.own.base = "lossless"\nrules = [{ profile = "own", destinations = ["new"] }]\n'
        said = hang_up(site, to(old=old, new=new) + rule)
        assert said["changed"] == ["destinations.new", "profiles.own", "rules"]
        scanner.send(whole[-1000:])
        assert (scanner.response().Status, scanner.store(second).Status) == (0, 0)
        jobs = [site.settled(site.jobs(search=each.SOPInstanceUID)[0]) for each in (first, second)]
    assert [job["profile"] for job in jobs] == ["lossless", "own"]
    assert (old.uids, new.uids) == ({first.SOPInstanceUID}, {second.SOPInstanceUID})
    assert np.array_equal(old.stored[0].pixel_array, picture(seed=1)[0])


def test_a_bad_file_is_refused_whole_and_the_old_settings_stay(site, tmp_path):
    hang_up(site, 'rules = [{ name = "good" }]')
    for bad, words in (
        ("rules = [", "not valid TOML"),
        ("", "is empty"),
        ("rules = []\nhttp.prot = 1", "http.prot"),
    ):
        assert words in hang_up(site, bad, REFUSAL)["cause"]
    assert site.upload(write_instance(tmp_path / "in.dcm"))["rule"] == "good"


def test_the_log_names_what_needs_a_restart_and_what_is_doubtful_and_no_secret(site, tmp_path):
    config = """
        http = { port = 1, require_login = false, admin_token = "a-secret-of-some-length" }
        rules = [{ match.modality = "Ultrasound" }, { name = "taken" }]
    """
    said = hang_up(site, config, "a setting is doubtful")
    assert 'term is "US"' in said["cause"]
    waiting = site.events("changed settings need a restart")[-1]["settings"]
    assert waiting == [
        "workers.lease_seconds",
        "http.require_login",
        "http.admin_token",
    ]  # the port is a flag
    assert site.upload(write_instance(tmp_path / "in.dcm"))["rule"] == "taken"
    assert "a-secret" not in site.log


def test_a_reload_never_opens_the_listener_to_every_machine(serve, tmp_path):
    site = serve('dicom = { host = "0.0.0.0", allowed_addresses = ["127.0.0.2"] }')
    for config in ('dicom.host = "0.0.0.0"', 'dicom.host = "127.0.0.1"'):  # a new host needs a restart
        assert "dicom.allowed_addresses" in hang_up(site, config, REFUSAL)["cause"]
    assert site.storescu(write_instance(tmp_path / "in.dcm"), check=False).returncode
    assert site.jobs() == []


def test_senders_and_limits_change_at_once(site, tmp_path):
    path = write_instance(tmp_path / "in.dcm")
    hang_up(site, 'dicom.allowed_calling_aes = ["ECHO"]\nlimits.min_free_mb = 1e12')
    assert "Calling AE Title Not Recognized" in site.storescu(path, check=False).stderr
    assert "OutOfResources" in site.storescu(path, flags=["-aet", "ECHO"], check=False).stderr
    assert site.post_file(path).status_code == 507
    assert not site.get("/readyz").json()["intake"]
    assert "MB free" in site.http.get("/readyz?intake=1").json()["detail"]
    hang_up(site, "# nothing")
    site.storescu(path)


def test_a_backlog_follows_a_corrected_address_and_a_new_retention_rule_applies(site, tmp_path):
    with socket.socket() as closed, Pacs() as pacs:
        closed.bind(("127.0.0.1", 0))
        hang_up(site, f'destinations.moved.url = "dicom://PACS@127.0.0.1:{closed.getsockname()[1]}"')
        job = site.upload(write_instance(tmp_path / "in.dcm"))
        site.job_when(job, lambda now: now["deliveries"][0]["attempts"])
        hang_up(site, to(moved=pacs) + "destinations.moved.read_back = false\nretention.results_days = 0")
        assert site.settled(job)["deliveries"][0]["state"] == "delivered"
        assert [each["state"] for each in site.get("/api/v1/destinations").json()["destinations"]] == ["ok"]
        until(lambda: site.events("retention deleted files"))


def test_a_delivery_under_way_ends_and_keeps_its_lease_when_its_destination_changes(site, tmp_path):
    reached, may_answer = threading.Event(), threading.Event()

    def slowly(_):
        reached.set()
        may_answer.wait(60)
        return 0

    with Pacs(answer=slowly) as old, Pacs() as new:
        hang_up(site, to(slow=old))
        first = site.upload(write_instance(tmp_path / "1.dcm"))
        assert reached.wait(60)
        hang_up(site, to(slow=new))
        second = site.settled(site.upload(write_instance(tmp_path / "2.dcm")))  # later than a lease lasts
        may_answer.set()
        assert site.settled(first)["deliveries"][0]["attempts"] == 1
    assert (old.uids, new.uids) == ({first["sop_instance_uid"]}, {second["sop_instance_uid"]})


def test_each_separate_role_reloads_even_while_it_starts(tmp_path):
    client = Client(free_port(), free_port(), tmp_path / "pacspress-data")
    config, port = tmp_path / "site.toml", free_port()
    base = f'broker_url = "redis://127.0.0.1:{port}"\nworkers.processes = 1\n'
    base += f"http.port = {client.http_port}\ndicom.port = {client.dicom_port}\n"
    config.write_text(base)
    with ExitStack() as started, redis_server(port), Pacs() as pacs, (tmp_path / "log").open("ab") as log:
        roles = []
        for role in ("api", "listen", "worker"):
            command = [*PACSPRESS, role, "--config", config]
            roles.append(subprocess.Popen(command, env=environment(), cwd=tmp_path, stderr=log))
            started.callback(roles[-1].wait)
            started.callback(roles[-1].terminate)

        def reload_all(count):
            for process in roles:
                process.send_signal(signal.SIGHUP)
            until(lambda: (tmp_path / "log").read_text().count(RELOAD) == count)

        until(lambda: all(map(holds_back_sighup, roles)))
        reload_all(3)
        until(client.is_ready)
        config.write_text(base + to(pacs=pacs))
        reload_all(6)
        client.upload(write_instance(tmp_path / "1.dcm"))
        client.storescu(write_instance(tmp_path / "2.dcm"))
        until(lambda: len(pacs.uids) == 2)


def holds_back_sighup(process):
    status = dict(line.split(":", 1) for line in Path(f"/proc/{process.pid}/status").read_text().splitlines())
    return (int(status["SigBlk"], 16) | int(status["SigCgt"], 16)) & 1 << signal.SIGHUP - 1


@pytest.mark.parametrize(
    ("name", "words"), [(None, "--config"), ("gone", "No such file"), ("pipe", "regular")]
)
def test_with_no_file_to_read_the_settings_stay(tmp_path, caplog, name, words):
    os.mkfifo(tmp_path / "pipe")
    shared = SharedConfig(config := Config(rules=[{"name": "good"}]))
    reload(shared, name and tmp_path / name, {})
    assert shared.current() is config
    assert words in caplog.records[-1].fields["cause"]


def test_the_manual_lists_what_is_reloaded():
    section = (
        (ROOT / "docs/reference/configuration.md")
        .read_text()
        .partition("## Reloading")[2]
        .partition("\n## ")[0]
    )
    assert [key for key in RELOADED if f"`{key}`" not in section] == []

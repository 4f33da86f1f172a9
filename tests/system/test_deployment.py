"""The container files. No engine runs them here: they are linted, and their very commands are run."""

import json
import re
import subprocess
from contextlib import ExitStack

import numpy as np
import pytest
import yaml
from sqlalchemy import create_engine, inspect

from service import demo
from service.config import loading
from service.processes.service import senders
from tests.support.inputs.instances import picture, write_instance
from tests.support.peers.installed import ROOT, free_port
from tests.support.peers.servers import Pacs, postgres, redis_server
from tests.support.product.services import PACSPRESS, Client, environment, pacspress, until

SECRETS = {"DATABASE_PASSWORD": "db-secret", "BROKER_PASSWORD": "broker-secret", "ADMIN_TOKEN": "a" * 24}
DOCKERFILE = (ROOT / "docker/Dockerfile").read_text().replace("\\\n", " ")
IMAGE = dict(
    line.split(maxsplit=1) for line in DOCKERFILE.rpartition("\nFROM")[2].splitlines()[1:] if line[0] != "#"
)


def compose(**variables):
    def fill(found):
        name, kind, rest = found.groups()
        return variables.get(name, rest) if kind == "-" else variables[name]

    return yaml.safe_load(
        re.sub(r"\$\{(\w+):([-?])([^}]*)\}", fill, (ROOT / "docker-compose.yml").read_text())
    )


def test_the_image_is_built_from_files_that_exist_and_does_not_run_as_root():
    copied = [
        word
        for line in re.findall(r"^COPY (?!--)(.*) \S+$", DOCKERFILE, re.MULTILINE)
        for word in line.split()
    ]
    let_in = (ROOT / ".dockerignore").read_text().split()
    assert copied
    assert all((ROOT / name).exists() and f"!{name}" in let_in for name in copied)
    assert all(
        ":" in base and "latest" not in base for base in re.findall(r"^FROM (\S+)", DOCKERFILE, re.MULTILINE)
    )
    assert int(IMAGE["USER"]) > 0


@pytest.mark.parametrize("secret", SECRETS)
def test_no_secret_has_a_default(secret):
    with pytest.raises(KeyError, match=secret):
        compose(**{name: value for name, value in SECRETS.items() if name != secret})


def test_compose_declares_its_volumes_waits_for_health_and_publishes_on_loopback():
    file = compose(**SECRETS)
    for service in file["services"].values():
        for source in (volume.partition(":")[0] for volume in service.get("volumes", [])):
            assert source in file["volumes"] or (ROOT / source).exists()
        assert all("healthcheck" in file["services"][needed] for needed in service.get("depends_on", {}))
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        assert "build" in service or re.search(r":\d", service["image"])


def test_the_image_and_compose_start_closed_until_scanners_are_named(monkeypatch):
    def listener(variables, file=None):
        with monkeypatch.context() as patch:
            for name, value in variables.items():
                patch.setenv(name, value)
            return loading.load(file, {}, pytest.fail).dicom

    def in_compose(**variables):
        given = compose(**SECRETS, **variables)["services"]["listen"]["environment"]
        return listener(image | given, ROOT / "docker/pacspress.toml")

    image = dict(pair.split("=") for pair in IMAGE["ENV"].split())
    for closed in (listener(image), in_compose()):
        assert (closed.refusal, closed.is_local) == (None, True)
        assert "dicom.allowed_addresses" in senders(closed)
    opened = in_compose(SCANNERS="192.0.2.10,192.0.2.64/28")
    assert (opened.host, opened.refusal) == ("0.0.0.0", None)
    assert [opened.admits(f"192.0.2.{n}") for n in (10, 11, 70)] == [True, False, True]


def test_the_roles_that_compose_names_work_together_on_postgresql_and_redis(tmp_path):
    with ExitStack() as running:
        pacs, broker_port = running.enter_context(Pacs()), free_port()
        services = compose(**SECRETS, PACS_URL=pacs.url)["services"]
        database_port = running.enter_context(postgres(*services["database"]["environment"].values()))
        running.enter_context(redis_server(broker_port, *services["broker"]["command"][1:]))
        client = Client(
            free_port(), free_port(), headers={"Authorization": f"Bearer {SECRETS['ADMIN_TOKEN']}"}
        )
        # Only places change: host names, ports, and what is mounted where.
        places = {
            "database:5432": f"127.0.0.1:{database_port}",
            "broker:6379": f"127.0.0.1:{broker_port}",
            "0.0.0.0": "127.0.0.1",
            "/etc/pacspress.toml": str(ROOT / "docker/pacspress.toml"),
            "/data": str(tmp_path / "images"),
        }
        given = dict(pair.split("=") for pair in IMAGE["ENV"].split()[1:]) | services["api"]["environment"]
        pattern = "|".join(f"{re.escape(place)}\\b" for place in places)
        env = {name: re.sub(pattern, lambda found: places[found[0]], value) for name, value in given.items()}
        env |= {"PACSPRESS_HTTP_PORT": str(client.http_port), "PACSPRESS_DICOM_PORT": str(client.dicom_port)}
        health_check = json.loads(IMAGE["HEALTHCHECK"].partition("CMD ")[2])[1:]
        pacspress(*health_check, env=env, status=1)

        def start(name):
            assert services[name]["environment"] == services["api"]["environment"]
            process = subprocess.Popen(
                [*PACSPRESS, *services[name]["command"]], env=environment(**env), cwd=tmp_path
            )
            running.callback(process.wait)
            running.callback(process.terminate)
            return process

        roles = {name: start(name) for name in services if "build" in services[name] and name != "video"}
        until(client.is_ready)
        loop = client.upload(demo.echo_loop(), profile="ultrasound", preset="fast")
        paths = [write_instance(tmp_path / f"{n}.dcm", picture(seed=n), InstanceNumber=n) for n in range(20)]
        client.storescu(*paths[:10])
        roles["stills"].kill()
        client.storescu(*paths)
        start("stills")
        until(lambda: len(pacs.uids) == 20)
        assert all(
            np.array_equal(each.pixel_array, picture(seed=each.InstanceNumber)[0]) for each in pacs.stored
        )
        assert (len(client.jobs()), client.jobs(state="queued")) == (21, [loop])
        start("video")
        assert client.settled(loop)["deliveries"][0]["state"] == "delivered"

        pacspress(*health_check, env=env)
        assert "43 files: 43 intact" in pacspress("audit", env=env).stdout
        for path in (
            "/metrics",
            "/",
            "/jobs",
            "/api/v1/audit",
            f"/dicom-web/studies/{loop['study_instance_uid']}",
        ):
            client.get(path)
        engine = create_engine(env["PACSPRESS_DATABASE_URL"].replace("postgresql:", "postgresql+psycopg:"))
        running.callback(engine.dispose)
        assert inspect(engine).has_table("jobs")
        assert not (tmp_path / "images/jobs.db").exists()

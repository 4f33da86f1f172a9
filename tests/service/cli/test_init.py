import tomllib

import pydicom
import pytest
from pydicom import uid

from service import demo
from service.config import checks
from service.config.model import Config
from service.config.waste import folder_that_only_grows, results_that_nobody_takes
from tests.support.inputs.instances import picture, write_instance
from tests.support.peers.servers import Pacs
from tests.support.product.services import pacspress, until


def waste(config):
    return [*results_that_nobody_takes(config), *folder_that_only_grows(config)]


@pytest.mark.parametrize(
    ("fidelity", "warnings"), [("lossless", 0), ("diagnostically-lossless", 1), ("lossy", 2)]
)
def test_a_gateway_wastes_no_work_and_never_deletes_the_last_exact_copy(tmp_path, fidelity, warnings):
    url = 'dicom://A"B\\@127.0.0.1:104'
    done = pacspress("init", "gateway", "--pacs", url, "--fidelity", fidelity, cwd=tmp_path)
    config = Config.model_validate(tomllib.loads((tmp_path / "pacspress.toml").read_text()))
    pacs = config.destinations["pacs"]
    assert (pacs.url, pacs.fidelity, pacs.passthrough, pacs.keep_references) == (
        url,
        fidelity,
        True,
        bool(warnings),
    )
    assert (config.retention.results_days, config.retention.after_loss) == (7, False)
    assert waste(config) == []
    assert all(words in done.stdout for words in ("DELETES", "pacspress serve --config pacspress.toml"))


def test_nothing_is_overwritten_and_a_bad_url_writes_nothing(tmp_path):
    assert "dicom://" in pacspress("init", "gateway", "--pacs", "pacs:104", cwd=tmp_path, status=2).stderr
    assert list(tmp_path.iterdir()) == []
    (tmp_path / "pacspress.toml").write_text("mine")
    pacspress("init", "gateway", "--pacs", "file:///out", cwd=tmp_path, status=2)
    assert (tmp_path / "pacspress.toml").read_text() == "mine"


def test_an_archive_gives_each_dicom_peer_every_right_and_a_name_of_its_own(tmp_path):
    assert "folder" in pacspress("init", "archive", "--peer", "file:///out", cwd=tmp_path, status=2).stderr
    urls = ["dicom://WS.1@10.0.0.1:104", "dicom://ws 1@10.0.0.2:104", "dicom://*@[::1]:4", "https://pacs/web"]
    pacspress("init", "archive", *(f"--peer={url}" for url in urls), cwd=tmp_path)
    config = Config.model_validate(tomllib.loads((tmp_path / "pacspress.toml").read_text()))
    assert {name: (peer.url, len(peer.may)) for name, peer in config.peers.items()} == dict(
        zip(["ws-1", "ws-1-2", "peer", "pacs"], zip(urls, [3, 3, 3, 0], strict=True), strict=True)
    )
    assert (config.store.index_patients, config.store.compact, config.rules[0].profile) == (
        True,
        True,
        "archive",
    )
    assert checks.found(config) == []


KEEPS = "retention.results_days = 7\n"
PACS = 'destinations.pacs.url = "file:///out"\n'
LOSSLESS = 'rules = [{ profile = "lossless" }]\n'


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("", []),
        (KEEPS, ["there is none"]),
        (PACS + LOSSLESS, ["only grow"]),
        (PACS + KEEPS, []),
        (
            PACS + KEEPS + 'rules = [{ match.modality = ["XA", "RF"], profile = "angio" }]',
            ["profile angio"],
        ),
        (PACS + KEEPS + 'rules = [{ profile = "archive" }]', ["Add archive"]),
        (
            PACS + KEEPS + 'destinations.pacs.syntaxes = ["jpegls"]\nrules = [{ profile = "lossless-fast" }]',
            ["Add htj2k"],
        ),
        (PACS + KEEPS + 'rules = [{ profile = "lossless", destinations = [] }]', ["nowhere"]),
    ],
)
def test_wasted_work_and_a_growing_folder_are_warned_of(text, wanted):
    found = waste(Config.model_validate(tomllib.loads(text)))
    assert len(found) == len(wanted)
    assert all(words in sentence for words, sentence in zip(wanted, found, strict=True))


def test_a_gateway_codes_once_counts_what_the_disks_hold_and_lets_go(serve, tmp_path):
    with Pacs() as pacs:
        pacspress("init", "gateway", "--pacs", pacs.url, cwd=tmp_path)
        written = (tmp_path / "pacspress.toml").read_text()
        service = serve(written)
        sources = [
            write_instance(tmp_path / "in.dcm", picture(2, 256, 256, samples=3, bits=8)),
            demo.echo_loop(),
        ]
        jobs = [service.settled(service.upload(source)) for source in sources]
        service.http.post(
            f"/api/v1/jobs/{jobs[0]['id']}/retry", params={"destination": "pacs"}
        ).raise_for_status()
        service.settled(jobs[0])
    sent = [job["deliveries"][0]["sent"][0] for job in jobs]
    assert [(each["form"], each["transfer_syntax"]) for each in sent] == [
        ("result", uid.JPEGLSLossless),
        ("result", uid.JPEGBaseline8Bit),
    ]
    assert (pacs.stored[1].pixel_array == pydicom.dcmread(sources[1]).pixel_array).all()
    came, went = sum(path.stat().st_size for path in sources), sum(each["bytes"] for each in sent)
    stored = sum(path.stat().st_size for path in service.data.rglob("*.dcm"))
    overview, metrics = service.get("/api/v1/overview").json(), service.get("/metrics").text
    place = overview["destinations"][0]
    assert (place["received_bytes"], place["sent_bytes"], overview["stored_bytes"]) == (came, went, stored)
    assert stored == came + went
    gauges = dict(line.rsplit(" ", 1) for line in metrics.splitlines())
    assert float(gauges['pacspress_destination_sent_bytes{destination="pacs"}']) == went
    assert float(gauges["pacspress_stored_bytes"]) == stored
    rows = [line.split(",")[-3:] for line in service.get("/api/v1/jobs.csv").text.splitlines()[1:]]
    assert [sum(int(row[column]) for row in rows) for column in (0, 2)] == [went, stored]

    service.stop()
    service.config.write_text(written.replace("results_days = 7", "results_days = 0"))
    service.start()
    until(lambda: not list(service.data.rglob("*.dcm")))
    overview = service.get("/api/v1/overview").json()
    assert (overview["stored_bytes"], overview["destinations"][0]["sent_bytes"]) == (0, went)

import tomllib

import pydicom
import pytest
from pydicom import uid
from pynetdicom import AE, evt
from pynetdicom.sop_class import StorageCommitmentPushModel

from service import demo
from service.config import checks
from service.config.checks import folder_that_only_grows, results_that_nobody_takes
from service.config.model import Config
from tests.support.inputs.instances import picture, write_instance
from tests.support.peers.giving_back import GivingPacs
from tests.support.peers.servers import Pacs
from tests.support.product.services import pacspress, until
from tests.support.product.stores import jobs_with_files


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
    with GivingPacs() as pacs:
        assert "C-GET" in pacspress("init", "gateway", "--pacs", pacs.url, cwd=tmp_path).stdout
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
    with pacs:
        service.start()
        until(lambda: not jobs_with_files(service.data))
    overview = service.get("/api/v1/overview").json()
    assert (overview["stored_bytes"], overview["destinations"][0]["sent_bytes"]) == (0, went)


def written(folder):
    return Config.model_validate(tomllib.loads((folder / "pacspress.toml").read_text()))


@pytest.mark.parametrize("kind", [["archive"], ["gateway", "--pacs", "file:///out"]])
def test_with_no_scanner_the_listener_stays_on_loopback_and_leaves_the_syntax_to_the_sender(tmp_path, kind):
    assert "--scanner AE@HOST" in pacspress("init", *kind, cwd=tmp_path).stdout
    assert written(tmp_path).dicom == Config().dicom


def test_scanners_open_the_listener_to_themselves_and_to_the_archives_peers(tmp_path):
    scanners = ["US 1/@:#@192.0.2.1", "XA@[2001:db8::2]:11104", "XA@localhost", "XA@localhost"]
    flags = ["--peer=dicom://XA@192.0.2.9:104", *(f"--scanner={each}" for each in scanners)]
    pacspress("init", "archive", *flags, cwd=tmp_path)
    config = written(tmp_path)
    assert (config.dicom.host, config.dicom.allowed_calling_aes) == ("::", ("US 1/@:#", "XA"))
    addresses = [str(each.network_address) for each in config.dicom.allowed_addresses]
    assert addresses == ["192.0.2.1", "2001:db8::2", "127.0.0.1", "192.0.2.9"]
    assert [(each.ae_title, each.parts.port, each.may) for each in config.peers.values()] == [
        ("US 1/@:#", 104, ("commit",)),
        ("XA", 11104, ("commit",)),
        ("XA", 104, ("commit",)),
        ("XA", 104, ("find", "retrieve", "commit")),
    ]
    assert checks.found(config) == []


@pytest.mark.parametrize(
    "scanner",
    [
        "ECHO",
        "@10.0.0.1",
        "*@10.0.0.1",
        "A" * 17 + "@10.0.0.1",
        "A@10.0.0.0/8",
        "A@10.1.2",
        "A@0.0.0.0",
        "A@10.0.0.1:70000",
    ],
)
def test_a_scanner_that_is_not_one_title_at_one_machine_writes_nothing(tmp_path, scanner):
    done = pacspress("init", "archive", "--scanner", scanner, cwd=tmp_path, status=2)
    assert "--scanner" in done.stderr or "IP address" in done.stderr
    assert list(tmp_path.iterdir()) == []


def test_a_gateway_with_a_scanner_stores_forwards_and_commits_with_nothing_edited(serve, tmp_path):
    instance, reports = pydicom.dcmread(write_instance(tmp_path / "in.dcm")), []

    def associate(title, address):
        scanner = AE(title)
        scanner.add_requested_context(instance.SOPClassUID, instance.file_meta.TransferSyntaxUID)
        scanner.add_requested_context(StorageCommitmentPushModel)
        handlers = [(evt.EVT_N_EVENT_REPORT, lambda event: (reports.append(event.event_type) or 0, None))]
        return scanner.associate(
            "127.0.0.1", site.dicom_port, bind_address=(address, 0), evt_handlers=handlers
        )

    with Pacs() as pacs:
        pacspress("init", "gateway", "--pacs", pacs.url, "--scanner", "ECHO1@127.0.0.2", cwd=tmp_path)
        site = serve((tmp_path / "pacspress.toml").read_text())
        assert not associate("ECHO1", "127.0.0.3").is_established
        assert not associate("OTHER", "127.0.0.2").is_established
        association = associate("ECHO1", "127.0.0.2")
        assert association.send_c_store(instance).Status == 0
        request, item = pydicom.Dataset(), pydicom.Dataset()
        item.ReferencedSOPClassUID = instance.SOPClassUID
        item.ReferencedSOPInstanceUID = instance.SOPInstanceUID
        request.TransactionUID, request.ReferencedSOPSequence = uid.generate_uid(), [item]
        status, _ = association.send_n_action(
            request, 1, StorageCommitmentPushModel, "1.2.840.10008.1.20.1.1"
        )
        assert (status.Status, until(lambda: reports)) == (0, [1])
        association.release()
        assert until(lambda: pacs.uids) == {instance.SOPInstanceUID}

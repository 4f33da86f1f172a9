import json
import shlex
import zipfile

import pytest

from tests.support.inputs.instances import picture, write_instance
from tests.support.peers.installed import free_port
from tests.support.peers.servers import orthanc
from tests.support.peers.sources import dcmqrscp, fill, study
from tests.support.product.services import pacspress

ONE_PROFILE = ["--profile", "gateway", "--jobs", "1"]


def test_a_folder_is_estimated_from_a_sample_and_left_as_it_is(tmp_path):
    folder, scratch = tmp_path / "studies", tmp_path / "scratch"
    for n in range(60):
        modality, noise = ("CT", 2) if n % 3 else ("MR", 60)
        write_instance(folder / f"{n}.dcm", picture(1, 64 + n, 64, noise=noise, seed=n), Modality=modality)
    (folder / "notes.txt").write_text("no DICOM")
    scratch.mkdir()
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with zipfile.ZipFile(tmp_path / "disc.zip", "w") as disc:
        disc.write(write_instance(tmp_path / "large.dcm", picture(1, 200, 200), Modality="CR"), "large.dcm")
    paths = [folder, tmp_path / "disc.zip"]
    done = pacspress(
        "estimate", *paths, folder / "1.dcm", *ONE_PROFILE, "--json", env={"TMPDIR": str(scratch)}
    )
    estimate = json.loads(done.stdout)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before
    assert list(scratch.iterdir()) == []

    options = ["-p", "lossless", "--set", "codecs=jpegls,jpeg", "--jobs", "1", "--json"]
    reports = list(
        map(json.loads, pacspress("compress", *paths, "-o", tmp_path / "out", *options).stdout.splitlines())
    )
    (row,), truth = estimate["profiles"], sum(each["output_bytes"] for each in reports)
    assert (estimate["instances"], estimate["now"]["bytes"]) == (
        61,
        sum(each["input_bytes"] for each in reports),
    )
    assert estimate["sampled"] < 20
    assert 0.85 * truth < row["low_bytes"] < truth < row["high_bytes"] < 1.15 * truth
    assert {each["modality"]: each["instances"] for each in estimate["groups"]} == {
        "CT": 40,
        "MR": 20,
        "CR": 1,
    }
    assert (row["fidelity"], row["cpu_hours"] > 0, len(estimate["notes"])) == ("lossless", True, 1)


def test_a_peer_is_estimated_by_its_url_and_the_advised_command_runs(tmp_path):
    studies = [study(3, Modality="CT", StudyDate=f"2020010{n + 1}") for n in range(4)]
    with orthanc(tmp_path / "pacs", LimitFindResults=2, SyncStorageArea=False) as pacs:
        fill(pacs, *studies, study(1, Modality="MR"))
        url = f"{str(pacs.base_url).rstrip('/')}/dicom-web"
        shown = pacspress(
            "estimate", "--peer", url, "--match", "Modality=CT", "--sample", 3, *ONE_PROFILE
        ).stdout
    assert "12 instances in 4 studies, of which 3 were tried" in shown
    assert "nearly every PACS" in shown
    command = shlex.split(shown.splitlines()[-1])
    assert command == ["pacspress", "init", "gateway", "--pacs", url]
    pacspress(*command[1:], cwd=tmp_path)


def test_a_peer_without_c_get_moves_the_sample_to_a_listener_of_the_commands_own(tmp_path):
    studies, port = [study(2, StudyDate=f"2020010{n + 1}") for n in range(2)], free_port()
    with dcmqrscp(tmp_path, studies, {"PACSPRESS": port}, "--disable-get") as at:
        (config := tmp_path / "site.toml").write_text(
            f'dicom.port = {port}\npeers.old.url = "dicom://OLD@127.0.0.1:{at}"'
        )
        estimate = json.loads(
            pacspress("estimate", "--peer", "old", "-c", config, *ONE_PROFILE, "--json").stdout
        )
    assert [estimate[key] for key in ("studies", "instances", "sampled")] == [2, 4, 4]
    held = sum(path.stat().st_size for path in tmp_path.glob("store/*.dcm"))
    assert estimate["now"]["bytes"] == pytest.approx(held, rel=0.02)
    assert not (tmp_path / "pacspress-data").exists()


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        ([], 2, "name either"),
        (["absent"], 1, "absent cannot be read"),
        (["--peer", "old"], 2, "no [peers.old]"),
    ],
)
def test_a_mistake_is_named(tmp_path, arguments, status, cause):
    assert cause in pacspress("estimate", *arguments, status=status, cwd=tmp_path).stderr

import json
import os
import pty
import socket
import subprocess
import sys

import numpy as np
import pydicom
import pytest
from PIL import Image

from service import demo
from tests.support.inputs.instances import picture, write_instance
from tests.support.product.services import PACSPRESS, environment, pacspress

REPORT_KEYS = """input output profile outcome fidelity transfer_syntax input_bytes output_bytes ratio seconds
    reason quality"""


def reports(done):
    return [json.loads(line) for line in done.stdout.splitlines()]


def test_a_folder_is_compressed_under_its_own_names_and_restored_exactly(tmp_path):
    sources = [write_instance(tmp_path / "in" / name) for name in ("a.dcm", "deep/ünï [x]/IM0001")]
    (tmp_path / "in/notes.txt").write_text("not an image")
    done = pacspress("compress", tmp_path / "in", "-o", tmp_path / "out", "--json", "--set", "codec=jpegls")
    assert "passed over" in done.stderr
    assert [each["output"] for each in reports(done)] == [
        str(path).replace("/in/", "/out/") for path in sources
    ]
    assert all(set(each) >= set(REPORT_KEYS.split()) and each["ratio"] > 1 for each in reports(done))
    pacspress("restore", tmp_path / "out", "-o", tmp_path / "back")
    for source in sources:
        assert pydicom.dcmread(str(source).replace("/in/", "/back/")) == pydicom.dcmread(source)


def test_a_bad_file_fails_alone_with_its_cause(tmp_path):
    good, short = write_instance(tmp_path / "good.dcm"), write_instance(tmp_path / "short.dcm")
    short.write_bytes(short.read_bytes()[:-100])
    (tmp_path / "text").write_text("words")
    twin = write_instance(tmp_path / "other/good.dcm")
    named = (short, tmp_path / "text", tmp_path / "absent", good, twin)
    found = reports(pacspress("compress", *named, "-o", tmp_path / "out", "--json", status=1))
    assert [each["outcome"] for each in found] == ["failed"] * 3 + ["compressed", "failed"]
    for index, words in ((0, "cut short"), (1, "not DICOM"), (2, "no such file"), (4, "would replace")):
        assert words in found[index]["reason"]
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["good.dcm"]


def test_inputs_are_never_overwritten(tmp_path):
    source = write_instance(tmp_path / "in/a.dcm")
    before = source.read_bytes()
    (tmp_path / "alias").symlink_to(tmp_path / "in")
    assert (
        "never overwritten"
        in pacspress("compress", tmp_path / "in", "-o", tmp_path / "alias", status=2).stderr
    )
    assert "never overwritten" in pacspress("restore", source, "-o", tmp_path / "alias", status=1).stderr
    for _ in range(2):
        assert len(reports(pacspress("compress", tmp_path / "in", "-o", tmp_path / "in/out", "--json"))) == 1
    assert source.read_bytes() == before


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--profile", "tiny"], "unknown profile"),
        (["--set", "qp"], "KEY=VALUE"),
        (["--set", "pq=1"], "option pq"),
    ],
)
def test_wrong_usage_exits_with_2_and_writes_nothing(tmp_path, flags, words):
    source = write_instance(tmp_path / "a.dcm")
    assert words in pacspress("compress", source, "-o", tmp_path / "out", *flags, status=2).stderr
    assert not (tmp_path / "out").exists()


def test_masks_are_written_for_segmenting_profiles_only(tmp_path):
    sources = [demo.write_angiogram(tmp_path / "run.dcm"), write_instance(tmp_path / "still.dcm")]
    sources.append(write_instance(tmp_path / "open.dcm", picture(2), Modality="XA"))
    done = pacspress(
        "compress", *sources, "-o", tmp_path / "out", "-p", "auto", "--masks", tmp_path / "masks"
    )
    masks = {path.name: np.asarray(Image.open(path)) for path in (tmp_path / "masks").iterdir()}
    assert set(masks) == {"run.png", "open.png"}
    assert (masks["open.png"].min(), masks["run.png"][0, 0], masks["run.png"][512, 512]) == (255, 0, 255)
    assert "diagnostically-lossless" in done.stdout
    assert "3 compressed, 0 kept, 0 failed" in done.stdout


def test_a_terminal_gets_a_progress_bar(tmp_path):
    ours, theirs = pty.openpty()
    command = [*PACSPRESS, "compress", write_instance(tmp_path / "a.dcm"), "-o", tmp_path / "out", "--json"]
    done = subprocess.run(
        command, stdout=subprocess.PIPE, stderr=theirs, env=environment(TERM="xterm"), check=True
    )
    shown = os.read(ours, 1 << 16)
    for end in (ours, theirs):
        os.close(end)
    assert b"Compressing" in shown
    assert json.loads(done.stdout)["outcome"] == "compressed"


def test_config_check_and_compress_follow_the_sites_rules(tmp_path):
    (tmp_path / "site.toml").write_text("""
        profiles.runs = { base = "lossless", options.codec = "rle" }
        rules = [{ name = "ward", match.calling_ae = "WARD*", profile = "lossless" }, { profile = "runs" }]
    """)
    source, config = write_instance(tmp_path / "a.dcm"), ("--config", tmp_path / "site.toml")
    assert 'rule "ward": calling_ae is WARD*' in pacspress("config", "check", *config).stdout
    assert "rule: ward" in pacspress("config", "check", source, *config, "--calling-ae", "WARD3").stdout
    assert "profile: runs (lossless)" in pacspress("config", "check", source, *config).stdout
    (report,) = reports(pacspress("compress", source, "-o", tmp_path / "out", "--json", *config))
    assert (report["profile"], report["transfer_syntax"]) == ("runs", pydicom.uid.RLELossless)
    assert "http.port" in pacspress("config", "check", env={"PACSPRESS_HTTP_PORT": "x"}, status=2).stderr


def test_the_demo_shows_what_each_sample_saved_and_forwards_neither(tmp_path):
    site = {"PACSPRESS_DESTINATIONS_PACS_URL": f"file://{tmp_path}/pacs"}
    done = pacspress("demo", "--exit", "--http-port", 0, "--dicom-port", 0, cwd=tmp_path, env=site)
    assert "2 compressed, 0 kept, 0 failed" in done.stdout
    assert done.stdout.count("%") == 3
    assert [path.name for path in tmp_path.iterdir()] == ["pacspress-demo"]


def test_serve_names_what_keeps_it_from_starting(service, tmp_path):
    ports = ("--http-port", 0, "--dicom-port", 0)
    assert "another pacspress serve" in pacspress("serve", "--data", service.data, *ports, status=1).stderr
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        done = pacspress("serve", "--data", tmp_path, *ports, "--dicom-port", port, status=1)
    assert f"port {port}: address already in use" in done.stderr
    (tmp_path / "file").touch()
    assert "data folder" in pacspress("serve", "--data", tmp_path / "file", *ports, status=1).stderr


def test_help_loads_no_heavy_library():
    code = "import sys, service.cli; print({'numpy', 'pydantic', 'rich', 'redis'} & set(sys.modules))"
    assert (
        subprocess.check_output([sys.executable, "-c", code], env=environment(), text=True).strip() == "set()"
    )


@pytest.mark.parametrize(
    ("module", "complaint"),
    [
        ("workers.pipeline.ultrasound.method", "not coded as HEVC"),
        ("workers.pipeline.angio.method", "not suppressed"),
    ],
)
def test_the_demo_fails_when_a_method_is_broken(tmp_path, module, complaint):
    (tmp_path / "sitecustomize.py").write_text(f"import sys; sys.modules[{module!r}] = None")
    broken = {"PYTHONPATH": f"{tmp_path}:{environment()['PYTHONPATH']}"}
    done = pacspress(
        "demo", "--exit", "--http-port", 0, "--dicom-port", 0, cwd=tmp_path, env=broken, status=1
    )
    assert complaint in done.stderr

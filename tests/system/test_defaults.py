"""What a running service does to pixels when nothing, or only a destination, is set."""

import pydicom
from pydicom import uid

from service import demo
from tests.service.api.dicomweb.test_stow import stow
from tests.support.inputs.instances import picture, write_instance
from tests.support.inputs.ultrasound_loops import write_loop
from tests.support.inputs.ultrasound_phantom import echo
from tests.support.peers import installed
from workers.codecs import syntaxes


def folder(path, **settings):
    lines = [f'{key} = "{value}"' for key, value in settings.items()]
    return "\n".join([f'[destinations.pacs]\nurl = "{path.as_uri()}"', *lines])


def sent(service, job):
    (delivery,) = service.settled(job)["deliveries"]
    return [(each["form"], each["transfer_syntax"]) for each in delivery["sent"]]


def loop(path):
    return write_loop(path, echo(3, 96, 128).frames[..., 0], SOPInstanceUID=uid.generate_uid())


def test_with_nothing_set_no_interface_changes_a_pixel(serve, tmp_path):
    service = serve("")
    service.storescu(demo.write_angiogram(tmp_path / "angiogram.dcm"))
    assert stow(service, loop(tmp_path / "a.dcm").read_bytes()).status_code == 200
    uploaded = service.upload(loop(tmp_path / "b.dcm"))
    service.upload(tmp_path / "b.dcm", forward=False)
    service.http.post(f"/api/v1/jobs/{uploaded['id']}/trials", json={}).raise_for_status()
    jobs = [service.done(job) for job in service.jobs()]
    assert sorted(job["door"] for job in jobs) == ["dicom", "rest", "stow", "trial", "trial"]
    assert {(job["profile"], job["fidelity"]) for job in jobs} == {("lossless", "lossless")}
    assert " selected>lossless</option>" in service.get("/try").text
    assert service.done(service.upload(tmp_path / "b.dcm", profile="auto"))["fidelity"] == "lossy"


def test_a_destination_gets_jpegls_what_a_rule_names_and_video_as_it_came(serve, tmp_path):
    rule = 'rules = [{ match.modality = "MR", profile = "lossless-fast" }]\n'
    service = serve(rule + folder(tmp_path / "out"))
    colour = write_instance(tmp_path / "a.dcm", picture(2, 256, 256, samples=3, bits=8))
    assert sent(service, service.upload(colour)) == [("result", uid.JPEGLSLossless)]
    assert sent(service, service.upload(colour, codec="jpeg2000")) == [("rendition", uid.JPEGLSLossless)]
    named = write_instance(tmp_path / "b.dcm", picture(2, 256, 256), Modality="MR")
    assert sent(service, service.upload(named)) == [("result", syntaxes.HTJ2K_LOSSLESS)]

    trial = service.done(service.upload(loop(tmp_path / "c.dcm"), profile="ultrasound", forward=False))
    video = service.download(trial, "result", tmp_path / "video.dcm")
    assert [syntax for _, syntax in sent(service, service.upload(video))] == [syntaxes.HEVC[0]]


def test_an_upload_cannot_weaken_or_double_what_a_lossy_destination_gets(serve, tmp_path):
    service, source = serve(folder(tmp_path / "out", fidelity="lossy")), loop(tmp_path / "in.dcm")
    form = {"files": {"file": source.read_bytes()}, "data": {"qp": "30"}}
    for answer in (service.post_file(source, min_psnr=0, qp=51), service.http.post("/api/v1/jobs", **form)):
        assert (answer.status_code, "allow_override = true" in answer.json()["detail"]) == (403, True)
    (failed,) = pydicom.Dataset.from_json(stow(service, source.read_bytes(), qp=51).text).FailedSOPSequence
    assert (failed.FailureReason, "allow_override = true" in failed.ErrorComment) == (0x0124, True)
    assert service.jobs() == []

    assert service.done(service.upload(source, qp=30, forward=False))["deliveries"] == []
    job = service.upload(source)
    assert service.upload(source, profile="ultrasound")["id"] == job["id"]
    assert sent(service, job) == [("result", syntaxes.HEVC[0])]
    assert len(list(tmp_path.glob("out/*/*/*.dcm"))) == 1


def test_the_overview_tells_when_prefer_makes_a_lossy_image_arrive_decoded(serve, tmp_path):
    def send(service, path):
        installed.run("dcmsend", "+dly", "-aet", "ECHO1", "127.0.0.1", service.dicom_port, path)
        attention = service.get("/api/v1/overview").json()["attention"]
        return [each["message"] for each in attention if each["kind"] == "prefer"]

    assert send(serve("", name="plain"), demo.echo_loop()) == []
    service = serve('dicom.prefer = "lossless"')
    assert send(service, write_instance(tmp_path / "exact.dcm")) == []
    (message,) = send(service, demo.echo_loop())
    assert "ECHO1" in message
    assert 'prefer = "lossless"' in message

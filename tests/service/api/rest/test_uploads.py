import io
import zipfile

import pydicom
import pytest
from pydicom.fileset import FileSet

from tests.support.inputs.instances import picture, write_instance


def zipped(entries, method=zipfile.ZIP_DEFLATED):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w", method) as writing:
        for name, content in entries.items():
            writing.writestr(name, content)
    return archive.getvalue()


def post(service, content, kind="application/zip", **query):
    return service.http.post("/api/v1/jobs", content=content, headers={"Content-Type": kind}, params=query)


def problem(answer, status):
    assert answer.status_code == status, answer.text
    assert answer.headers["content-type"] == "application/problem+json"
    assert answer.json()["status"] == status
    return answer.json()["detail"]


@pytest.fixture
def instance(tmp_path):
    return lambda name="in", **attributes: write_instance(tmp_path / f"{name}.dcm", **attributes).read_bytes()


def test_an_upload_is_compressed_with_the_options_in_its_query(service, tmp_path):
    source = write_instance(tmp_path / "in.dcm")
    job = service.done(service.upload(source, profile="lossless", codec="jpeg2000"))
    result = pydicom.dcmread(service.download(job, "result", tmp_path / "out.dcm"))
    assert result.file_meta.TransferSyntaxUID == job["transfer_syntax"] == pydicom.uid.JPEG2000Lossless
    assert (result.pixel_array == picture()[0]).all()
    assert job["ratio"] == round(job["input_bytes"] / job["output_bytes"], 3)


def test_a_form_takes_its_good_files_names_the_others_and_reads_options_from_its_fields(service, instance):
    files = [("file", ("a.dcm", instance())), ("x", ("nötes.txt", b"notes")), ("file", ("b", instance()))]
    answer = service.http.post("/api/v1/jobs", files=files, data={"profile": "lossless-fast"}).json()
    assert [job["profile"] for job in answer["jobs"]] == ["lossless-fast"] * 2
    assert [(each["file"], "not DICOM" in each["detail"]) for each in answer["refused"]] == [
        ("nötes.txt", True)
    ]


def test_names_in_a_zip_never_become_paths(service, instance, tmp_path):
    outside = tmp_path / "escaped.dcm"
    entries = {f"../../../../../../..{outside}": instance(), str(outside): instance(), "folder/": b""}
    answer = post(service, zipped(entries))
    assert (answer.status_code, len(answer.json()["jobs"]), answer.json()["refused"]) == (202, 2, [])
    assert not outside.exists()


def test_a_zipped_disc_gives_its_instances_and_not_its_dicomdir(service, instance, tmp_path):
    disc = FileSet()
    disc.add(pydicom.dcmread(io.BytesIO(instance())))
    disc.write(tmp_path / "disc")
    files = {path.name: path.read_bytes() for path in (tmp_path / "disc").rglob("*") if path.is_file()}
    answer = post(service, zipped(files)).json()
    assert (len(answer["jobs"]), [each["file"] for each in answer["refused"]]) == (1, ["DICOMDIR"])


def test_a_damaged_zip_entry_costs_only_itself(service, instance):
    good, bad = instance("good"), instance("bad", PatientName="Marker")
    archive = zipped({"good": good, "bad": bad}, zipfile.ZIP_STORED).replace(b"Marker", b"Broken")
    answer = post(service, archive).json()
    assert (len(answer["jobs"]), answer["refused"][0]["detail"]) == (1, "it is damaged in the zip")


@pytest.mark.parametrize(
    ("spoil", "kind", "words"),
    [
        (lambda _: b"plain text " * 50, "application/dicom", "not DICOM"),
        (lambda _: b"", "application/dicom", "empty"),
        (lambda whole: whole[:-7], "application/dicom", "cut short"),
        (lambda whole: whole[:400], "application/octet-stream", "cut short"),
        (lambda whole: zipped({"a": whole})[:-40], "application/zip", "cut short"),
        (lambda _: zipped({}), "application/zip", "no file"),
        (lambda whole: b"--b\r\nA: b\r\n\r\n" + whole, "multipart/related; boundary=b", "cut short"),
        (lambda whole: whole, "multipart/form-data", "boundary"),
    ],
)
def test_a_bad_body_is_told_what_is_wrong_and_makes_no_job(service, instance, spoil, kind, words):
    whole = instance()
    assert words in problem(post(service, spoil(whole), kind), 400)
    assert service.jobs(search=pydicom.dcmread(io.BytesIO(whole)).SOPInstanceUID) == []


@pytest.mark.parametrize(
    ("query", "words"),
    [
        ({"profile": "tiny"}, "unknown profile"),
        ({"qp": "99"}, "qp"),
        ({"colour": "1"}, "unknown option colour"),
        ({"codecs": '["rle",' + "[" * 20_000}, "nested too deeply"),
    ],
)
def test_a_wrong_option_is_named(service, instance, query, words):
    assert words in problem(post(service, instance(), "application/dicom", **query), 422)


def test_uploads_past_the_limits_are_refused_and_leave_nothing_behind(serve, instance):
    service = serve("limits = { max_instance_mb = 0.1, max_upload_mb = 1, max_upload_files = 3 }")
    large = instance(frames_array=picture(1, 512, 512))
    assert "0.1 MB" in problem(post(service, large, "application/dicom"), 413)
    assert "0.1 MB" in problem(post(service, zipped({"a": large})), 413)
    assert "1 MB" in problem(post(service, bytes(2 << 20)), 413)
    assert "1 MB" in problem(post(service, iter([bytes(1 << 19)] * 3)), 413)
    assert "unpacks to more" in problem(post(service, zipped({"bomb": bytes(50 << 20)})), 413)
    assert "more than 3 files" in problem(post(service, zipped(dict.fromkeys("abcd", b""))), 413)
    assert "more than 3 parts" in problem(service.http.post("/api/v1/jobs", files=[("f", b"x")] * 4), 413)
    assert (service.jobs(), list((service.data / "scratch").iterdir())) == ([], [])


def test_the_same_instance_is_one_job_by_upload_or_c_store_in_any_encoding(service, tmp_path):
    source = write_instance(tmp_path / "in.dcm")
    first = service.upload(source)
    service.storescu(source, flags=["--propose-implicit"])
    assert service.upload(source)["id"] == first["id"]
    assert (
        service.upload(service.download(service.done(first), "result", tmp_path / "out"))["id"] == first["id"]
    )
    assert [job["id"] for job in service.jobs(search=first["sop_instance_uid"])] == [first["id"]]


def test_the_same_uid_with_other_content_overwrites_nothing_and_is_flagged(service, tmp_path):
    first = service.upload(write_instance(tmp_path / "first.dcm"))
    other = write_instance(tmp_path / "other.dcm", picture(seed=1), SOPInstanceUID=first["sop_instance_uid"])
    second = service.upload(other)
    assert (first["flag"], second["flag"]) == (None, "uid-conflict")
    for job, path in ((first, tmp_path / "first.dcm"), (second, other)):
        assert service.get(f"/api/v1/jobs/{job['id']}/original").content == path.read_bytes()


def test_a_trial_runs_a_stored_original_again(service, tmp_path):
    job = service.done(service.upload(write_instance(tmp_path / "in.dcm")))
    trial = service.http.post(f"/api/v1/jobs/{job['id']}/trials", json={"options": {"codec": "rle"}}).json()
    trial = service.done(trial)
    assert (trial["parent_id"], trial["door"], trial["quality"]["codec"]) == (job["id"], "trial", "rle")
    assert service.get(f"/api/v1/jobs/{job['id']}").json() == job


def test_a_zip_whose_listing_hides_a_file_is_refused_whole(service, instance):
    archive = bytearray(zipped({"a": instance(), "b": instance()}))
    archive[archive.index(b"PK\1\2") + 32] = 200  # the length of the first entry's comment
    assert "lacks some of its files" in problem(post(service, bytes(archive)), 400)


def test_a_forms_dicom_part_is_a_file_even_with_no_filename(service, instance):
    answer = service.http.post("/api/v1/jobs", files={"file": (None, instance(), "application/dicom")})
    assert len(answer.json()["jobs"]) == 1

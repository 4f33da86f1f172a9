"""Corrections, conflicts, rejection notes and the trash, through every protocol."""

import copy

import pydicom
import pytest

from tests.support.inputs.rejection_notes import note
from tests.support.peers.servers import orthanc, postgres
from tests.support.product.archive import (
    Archive,
    angiogram,
    file_of,
    image,
    in_syntax,
    study,
    with_other_pixels,
)
from tests.support.product.protocols import c_find, instance_path, require_hidden, require_served, study_path
from tests.support.product.services import pacspress, until
from tests.support.product.stores import jobs_with_files


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    with Archive(tmp_path_factory.mktemp("custody"), compact=True) as running:
        yield running


def changed(instance, **attributes):
    other = copy.deepcopy(instance)
    other.update(attributes)
    return other


def corrected(instance):
    number = instance.PatientID[:1:-1]
    return changed(instance, PatientID=f"ID{number}", PatientName=f"Family{number}^Given")


def states(archive, instance):
    return [job["instance_state"] for job in archive.jobs_of(instance)]


def actions(archive, job):
    return [each["action"] for each in archive.get("/api/v1/audit", target=job["id"]).json()["entries"]]


def notices(archive):
    return [each["kind"] for each in archive.get("/api/v1/overview").json()["attention"]]


def make_current(archive, job):
    return archive.http.post(f"/api/v1/jobs/{job['id']}/make-current").raise_for_status().json()


def command(archive, *arguments, **options):
    return pacspress(*arguments, "--config", archive.config, "--data", archive.data, **options)


def entry_of(archive, instance):
    entries = archive.get("/api/v1/trash").json()["entries"]
    return next(each for each in entries if each["study_instance_uid"] == instance.StudyInstanceUID)


@pytest.mark.parametrize("syntax", ["explicit", "jpeg-ls"])
def test_a_correction_is_served_and_a_resend_of_the_wrong_patient_does_not_undo_it(archive, syntax):
    wrong = image()
    first, right = archive.compacted(archive.store(wrong)), corrected(wrong)
    second = archive.store(in_syntax(right, syntax))
    assert (second["flag"], second["differing_attributes"]) == (
        None,
        ["PatientName (0010,0010)", "PatientID (0010,0020)"],
    )
    assert c_find(archive, PatientID=wrong.PatientID) == []
    assert archive.post(in_syntax(wrong, "implicit"))["id"] == first["id"]
    archive.store(changed(wrong, SeriesDescription="again"))
    assert states(archive, wrong) == ["superseded", "current", "superseded"]
    require_served(archive, right)
    assert "supersede" in actions(archive, first)
    assert {"correct", "keep-correction"} <= set(actions(archive, second))
    assert archive.get(f"/api/v1/jobs/{first['id']}/original").content
    make_current(archive, first)
    require_served(archive, wrong)


def test_a_description_can_be_corrected_and_corrected_back(archive):
    first, other = study(2, StudyDescription="typo")
    for instance in (first, other):
        archive.store(instance)
    for text in ("mended", "typo"):
        archive.store(changed(first, StudyDescription=text))
        (found,) = archive.get(
            "/dicom-web/studies", StudyInstanceUID=first.StudyInstanceUID, includefield="StudyDescription"
        ).json()
        assert found["00081030"]["Value"] == [text]


def test_a_study_with_two_patients_lists_each_instance_under_its_own_and_is_flagged_until_it_has_one(archive):
    first, second = study(2)
    archive.store(first)
    archive.store(corrected(second))
    for instance in (first, corrected(second)):
        assert [each.SOPInstanceUID for each in c_find(archive, PatientID=instance.PatientID)] == [
            instance.SOPInstanceUID
        ]
    assert "two-patients" in notices(archive)
    listed = command(archive, "delete", "--match", f"PatientID={first.PatientID}").stdout
    assert "1 instance\n" in listed
    assert corrected(second).PatientID not in listed
    archive.store(corrected(first))
    assert "two-patients" not in notices(archive)
    assert len(archive.get("/dicom-web/studies", StudyInstanceUID=first.StudyInstanceUID).json()) == 1


def test_an_instance_that_is_moved_to_another_study_leaves_the_first_which_can_be_deleted_without_it(archive):
    before = image()
    after = changed(before, StudyInstanceUID=pydicom.uid.generate_uid(None))
    for version in (before, after):
        archive.store(version)
    assert archive.http.get(f"{study_path(before)}/metadata").status_code == 404
    assert archive.http.delete(study_path(before)).status_code == 204
    require_served(archive, after)


def test_a_report_with_other_content_is_a_conflict_and_not_a_correction(archive):
    first = note(image(), code="113000")
    second = changed(first, ContentSequence=note(image()).ContentSequence)
    for version in (first, second, corrected(first)):
        archive.store(version)
    assert states(archive, first) == ["superseded", "conflict", "current"]


@pytest.mark.parametrize("winner", [0, 1])
def test_a_conflict_is_settled_either_way_and_stays_settled(archive, winner):
    versions = [first := image(), with_other_pixels(first)]
    jobs = [archive.store(each) for each in versions]
    assert states(archive, first) == ["current", "conflict"]
    assert make_current(archive, jobs[winner])["flag"] is None
    assert archive.post(versions[1 - winner])["instance_state"] == "superseded"
    require_served(archive, versions[winner])
    assert [job["flag"] for job in archive.jobs_of(first)] == [None, None]


@pytest.mark.parametrize("note_first", [False, True])
def test_a_rejection_note_hides_what_it_names_until_that_is_undone(archive, note_first):
    rejected, other = study(2)
    sent = [rejected, other, note(rejected)]
    for instance in reversed(sent) if note_first else sent:
        archive.store(instance)
    archive.c_store(rejected)
    job = archive.store(corrected(rejected))
    require_hidden(archive, rejected)
    assert states(archive, rejected) == ["superseded", "rejected"]
    assert len(c_find(archive, PatientID=other.PatientID)) == 2
    first = archive.jobs_of(rejected)[0]
    make_current(archive, first)
    archive.c_store(sent[2])
    assert states(archive, rejected) == ["current", "superseded"]
    assert archive.get(f"{instance_path(rejected)}/metadata").json()[0]["00100020"]["Value"] == [
        rejected.PatientID
    ]
    assert job["id"] != first["id"]


def test_a_note_hides_a_lossy_result_with_its_source_and_a_note_of_interest_hides_nothing(archive):
    source, liked = angiogram(), image()
    result = changed(source, SOPInstanceUID=archive.store(source)["result_sop_instance_uid"])
    for instance in (liked, note(liked, code="113000"), note(result)):
        archive.store(instance)
    for instance in (source, result):
        require_hidden(archive, instance)
    assert states(archive, liked) == ["current"]


def test_what_is_deleted_is_gone_from_every_protocol_until_it_is_restored(archive):
    first, second = study(2)
    job = archive.store(first)
    archive.store(second)
    archive.http.post(f"/api/v1/jobs/{job['id']}/trials").raise_for_status()
    assert archive.http.delete(instance_path(first)).status_code == 204
    require_hidden(archive, first)
    assert archive.jobs_of(first) == []
    assert archive.http.get(f"/api/v1/jobs/{job['id']}/original").status_code == 404
    assert archive.http.delete(instance_path(first)).status_code == 404
    require_served(archive, second)
    entry = entry_of(archive, first)
    assert archive.http.post(f"/api/v1/trash/{entry['id']}/restore").json() == {"instances": 2}
    assert states(archive, first) == ["current", "trial"]
    archive.done(archive.jobs_of(first)[1])
    require_served(archive, first)
    assert {"delete", "restore"} <= set(actions(archive, job))


def test_an_instance_that_comes_again_while_it_is_in_the_trash_is_served_and_outlasts_the_trash(archive):
    instance = image()
    assert archive.http.delete(f"/api/v1/jobs/{archive.store(instance)['id']}").status_code == 204
    archive.store(instance)
    assert archive.http.delete(f"/api/v1/trash/{entry_of(archive, instance)['id']}").status_code == 204
    require_served(archive, instance)


def test_only_an_administrator_deletes(archive):
    instance = image()
    job = archive.store(instance)
    token = command(archive, "token", "create", "reader", "--role", "read").stdout.split()[0]
    for method, path in (
        ("DELETE", study_path(instance)),
        ("DELETE", f"/api/v1/jobs/{job['id']}"),
        ("GET", "/api/v1/trash"),
        ("POST", f"/api/v1/jobs/{job['id']}/make-current"),
    ):
        assert archive.http.request(method, path, auth=("", token)).status_code == 403
    assert states(archive, instance) == ["current"]


def test_the_command_lists_first_and_refuses_to_match_everything(archive):
    instance, other = image(), image()
    for each in (instance, other):
        archive.store(each)
    match = ("delete", "--match", f"patient_id={instance.PatientID}")
    assert instance.StudyInstanceUID in command(archive, *match).stdout
    assert states(archive, instance) == ["current"]
    for wrong in ("PatientID=*", "PatientID=", "Colour=red"):
        command(archive, "delete", "--match", wrong, "--yes", status=2)
    assert "moved to the trash" in command(archive, *match, "--yes").stdout
    assert (states(archive, instance), states(archive, other)) == ([], ["current"])


def test_an_instance_with_no_study_uid_gets_a_warning_and_shows_on_the_overview(archive):
    instance = image(StudyInstanceUID=None)
    body = b"--b\r\nContent-Type: application/dicom\r\n\r\n" + file_of(instance) + b"\r\n--b--\r\n"
    kind = {"Content-Type": 'multipart/related; type="application/dicom"; boundary=b'}
    answer = archive.http.post("/dicom-web/studies", content=body, headers=kind)
    assert (answer.status_code, answer.json()["00081199"]["Value"][0]["00081196"]["Value"]) == (202, [0xB007])
    assert "no-study" in notices(archive)
    archive.http.delete(f"/api/v1/jobs/{archive.jobs_of(instance)[0]['id']}").raise_for_status()
    assert "no-study" not in notices(archive)


def test_once_the_trash_is_emptied_nothing_of_the_study_is_left_in_the_data_folder(tmp_path):
    settings = "retention.trials_days = 0"
    with Archive(
        tmp_path, compact=True, settings=settings, env={"PACSPRESS_STORE_TRASH_DAYS": "0"}
    ) as archive:
        marks = {"AccessionNumber": "ZQXACCESSION", "PatientName": "Zqxname^Given", "PatientID": "ZQXID"}
        instances = study(3, **marks)
        for instance in (
            *instances,
            changed(instances[0], PatientID="ZQXOTHER"),
            with_other_pixels(instances[1]),
            note(instances[2]),
        ):
            archive.store(instance)
        archive.get(f"{instance_path(instances[1])}/frames/1")
        kept = archive.store(image())
        trial = archive.post(image(), forward=False)
        until(lambda: archive.http.get(f"/api/v1/jobs/{trial['id']}").status_code == 404)
        assert archive.http.delete(study_path(instances[0])).status_code == 204
        assert archive.get("/api/v1/trash").json() == {"entries": []}
        until(lambda: jobs_with_files(archive.data) == {kept["id"]})
        left = b"".join(path.read_bytes() for path in archive.data.rglob("*") if path.is_file()).lower()
        assert [
            text
            for text in ("zqx", instances[0].StudyInstanceUID, instances[0].SOPInstanceUID)
            if text.encode() in left
        ] == []


def test_a_gateway_forwards_a_correction_and_a_note_also_after_its_own_copy_has_gone(tmp_path):
    with orthanc(
        tmp_path / "pacs", OverwriteInstances=True, DicomAlwaysAllowFind=True, DicomAlwaysAllowGet=True
    ) as pacs:
        settings = f'destinations.pacs.url = "dicom://ORTHANC@127.0.0.1:{pacs.dicom_port}"'
        settings += "\nretention.results_days = 0"
        with Archive(tmp_path / "site", compact=False, settings=settings) as gateway:
            wrong = image(StudyDescription="standard")
            gateway.job_when(gateway.store(wrong), lambda now: not now["has_result"])
            sent = [gateway.store(each) for each in (corrected(wrong), note(corrected(wrong)))]
            assert [gateway.settled(job)["deliveries"][0]["state"] for job in sent] == ["delivered"] * 2
            assert gateway.store(wrong)["deliveries"] == []
        found = pacs.post(
            "/tools/find", json={"Level": "Instance", "Query": {"PatientID": corrected(wrong).PatientID}}
        )
        assert len(found.json()) == 2


def test_on_postgresql_versions_change_and_the_trash_is_emptied(tmp_path):
    with postgres("site", "secret") as port:
        settings = f'database_url = "postgresql://site:secret@127.0.0.1:{port}/site"'
        with Archive(tmp_path, compact=True, settings=settings) as archive:
            first, second = study(2)
            for instance in (first, second, corrected(first), corrected(second), note(corrected(second))):
                archive.store(instance)
            require_hidden(archive, second)
            make_current(archive, archive.store(with_other_pixels(corrected(first))))
            archive.http.delete(study_path(first)).raise_for_status()
            archive.http.post(f"/api/v1/trash/{entry_of(archive, first)['id']}/restore").raise_for_status()
            assert (states(archive, first), states(archive, second)) == (
                ["superseded", "superseded", "current"],
                ["superseded", "rejected"],
            )
            archive.http.delete(study_path(first)).raise_for_status()
            archive.http.delete(f"/api/v1/trash/{entry_of(archive, first)['id']}").raise_for_status()
            until(lambda: not jobs_with_files(archive.data))
            assert '"level": "error"' not in archive.log

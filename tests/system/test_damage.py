"""A damaged file is never served, is reported by whoever meets it, and is repaired from any sound copy."""

import copy
import hashlib
import shlex
import subprocess
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pytest
from pydicom.uid import generate_uid

from tests.support.peers.dicomweb import ANY_SYNTAX, get, parts_of
from tests.support.peers.installed import free_port, program, run
from tests.support.peers.sources import ScriptedArchive, uids
from tests.support.product.archive import (
    Archive,
    angiogram,
    frames_of,
    image,
    in_syntax,
    study,
    with_other_pixels,
)
from tests.support.product.damage import (
    REPAIR_SECONDS,
    current,
    damaged_jobs,
    delete,
    flip_a_pixel,
    flip_near_the_end,
    flip_the_patient_id,
    require_reported,
    require_whole,
    sound_files,
    truncate,
)
from tests.support.product.protocols import (
    INSTANCES,
    c_find,
    c_get,
    c_move,
    data_sets_in,
    facts_of,
    instance_path,
    require_never_wrong,
    require_served,
    study_path,
)
from tests.support.product.services import PACSPRESS, environment, pacspress, until

SOME_FAILED, ALL_FAILED = 0xB000, 0xA702
JPEG_LS = {"StudyDescription": "standard"}
"""Viewers get its result as it is stored. With damage in its second frame, its first still decodes."""


@pytest.fixture(scope="module")
def source_port():
    return free_port()


@pytest.fixture(scope="module")
def archive(tmp_path_factory, source_port):
    """An archive that compacts, so that each instance has one file."""
    peer = f'peers.old = {{ url = "dicom://OLD@127.0.0.1:{source_port}", pull_method = "move" }}'
    with Archive(tmp_path_factory.mktemp("one-file"), compact=True, settings=peer) as running:
        yield running


@pytest.fixture(scope="module")
def keeping(tmp_path_factory):
    """An archive that keeps each original beside its result."""
    with Archive(tmp_path_factory.mktemp("two-files"), compact=False) as running:
        yield running


def damage(archive, job, role, harm):
    (path,) = archive.files(job, role)
    harm(path)


def lose(archive, instance, harm=flip_a_pixel):
    """Store and compact an instance, damage its only file, and return its job. Nothing has read the file."""
    job = archive.compacted(archive.store(instance))
    damage(archive, job, "result", harm)
    return job


def wado(archive, instance):
    return get(archive, instance_path(instance), INSTANCES)


# Nothing damaged is served


@pytest.mark.parametrize(
    ("harm", "path", "accept"),
    [
        (flip_the_patient_id, "{instance}/metadata", "*/*"),
        (flip_a_pixel, "{instance}/frames/1", ANY_SYNTAX),
        (flip_a_pixel, "{instance}/frames/1/rendered", "image/png"),
        (flip_a_pixel, "{instance}/pixeldata", ANY_SYNTAX),
        (flip_a_pixel, "{instance}", INSTANCES),
        (flip_a_pixel, "{job}/original", "*/*"),
        (flip_a_pixel, "{job}/result", "*/*"),
    ],
)
def test_an_http_reader_of_a_damaged_file_gets_500_and_records_the_damage(archive, harm, path, accept):
    job = lose(archive, instance := image(**JPEG_LS), harm)
    path = path.format(instance=instance_path(instance), job=f"/api/v1/jobs/{job['id']}")
    assert get(archive, path, accept).status_code == 500
    require_reported(archive, job, result="changed")


@pytest.mark.parametrize("harm", [flip_a_pixel, flip_the_patient_id])
def test_a_file_that_was_sound_at_an_earlier_reading_is_not_trusted_for_that(archive, harm):
    job = archive.compacted(archive.store(instance := image(**JPEG_LS)))
    assert get(archive, f"{instance_path(instance)}/frames/1", ANY_SYNTAX).status_code == 200
    archive.get(f"{instance_path(instance)}/metadata")
    stored = archive.files(job, "result")[0].read_bytes()
    damage(archive, job, "result", harm)
    frame = get(archive, f"{instance_path(instance)}/frames/2", ANY_SYNTAX)
    assert frame.status_code == 500 or bytes(parts_of(frame)[0].data) in stored
    require_never_wrong(archive, instance)


@pytest.mark.parametrize(
    ("retrieve", "harm", "condition"), [(c_get, truncate, "changed"), (c_move, delete, "missing")]
)
def test_a_dimse_retrieval_of_a_damaged_file_fails_and_records_the_damage(archive, retrieve, harm, condition):
    job = lose(archive, instance := image(), harm)
    last, received = retrieve(archive, instance)
    assert (last.Status, last.NumberOfFailedSuboperations, received) == (ALL_FAILED, 1, [])
    require_reported(archive, job, result=condition)


@pytest.mark.parametrize(("harm", "position"), [(delete, 0), (truncate, 9)])
def test_one_bad_file_hides_no_other_instance_of_its_study(archive, harm, position):
    instances = study(10)
    for instance in instances:
        archive.c_store(instance)
    jobs = [archive.compacted(*archive.jobs_of(instance)) for instance in instances]
    damage(archive, jobs[position], "result", harm)
    bad = instances.pop(position)
    for path, accept in ((f"{study_path(bad)}/metadata", "*/*"), (study_path(bad), INSTANCES)):
        answer = get(archive, path, accept)
        assert answer.status_code == 206
        assert answer.headers["Warning"]
        assert uids(data_sets_in(answer)) == uids(instances)
    last, received = c_get(archive, bad, "STUDY")
    assert (last.Status, last.NumberOfFailedSuboperations) == (SOME_FAILED, 1)
    assert {each.SOPInstanceUID: facts_of(each) for each in received} == {
        each.SOPInstanceUID: facts_of(each) for each in instances
    }
    assert wado(archive, bad).status_code == 500


def test_the_page_of_a_damaged_job_says_so_and_shows_nothing_from_the_file(archive):
    job = archive.compacted(archive.store(sound := image(**JPEG_LS)))
    assert 'id="damage"' not in archive.get(f"/jobs/{job['id']}").text
    job = lose(archive, image(**JPEG_LS))
    page = archive.get(f"/jobs/{job['id']}").text
    frames = {
        view: archive.http.get(f"/api/v1/jobs/{job['id']}/frames/1/{view}").is_success
        for view in ("original", "result", "difference")
    }
    claims = {"notice": 'id="damage"' in page, "equal": "every stored value equals" in page}
    assert claims | frames == dict.fromkeys(claims | frames, False) | {"notice": True}
    require_reported(archive, job, result="changed")
    require_served(archive, sound)


def test_a_lossy_result_does_not_stand_in_for_its_damaged_original(keeping):
    job = keeping.store(instance := angiogram())
    damage(keeping, job, "original", flip_a_pixel)
    assert wado(keeping, instance).status_code == 500
    frames, views = f"/api/v1/jobs/{job['id']}/frames", ("original", "result", "difference")
    assert [view for view in views if keeping.http.get(f"{frames}/1/{view}").is_success] == ["result"]
    assert keeping.get(frames).json()["views"] == ["result"]
    require_never_wrong(keeping, instance)
    require_reported(keeping, job, original="changed")


# A resend repairs


@pytest.mark.parametrize(
    ("harm", "syntax", "door"),
    [
        (flip_near_the_end, "explicit", "REST"),
        (flip_near_the_end, "implicit", "C-STORE"),
        (flip_a_pixel, "implicit", "C-STORE"),
        (flip_a_pixel, "jpeg-ls", "REST"),
        (delete, "implicit", "REST"),
        (truncate, "jpeg-ls", "C-STORE"),
    ],
)
def test_a_resend_repairs_damage_that_nobody_has_met(archive, harm, syntax, door):
    job = lose(archive, instance := image(), harm)
    if door == "REST":
        assert archive.post(in_syntax(instance, syntax))["id"] == job["id"]
    else:
        archive.c_store(in_syntax(instance, syntax))
    assert [each["id"] for each in archive.jobs_of(instance)] == [job["id"]]
    assert wado(archive, instance).status_code == 200
    require_served(archive, instance)
    require_whole(archive, job)


def test_other_pixels_do_not_repair_a_damaged_instance_but_its_own_still_do(archive):
    job = lose(archive, instance := image(), delete)
    conflict = archive.done(archive.post(with_other_pixels(instance)))
    assert (conflict["flag"], conflict["id"] == job["id"]) == ("uid-conflict", False)
    assert wado(archive, instance).status_code == 500
    assert {"WADO frames", "C-GET", "C-MOVE"} <= require_never_wrong(archive, instance)
    require_reported(archive, job, result="missing")
    assert archive.post(in_syntax(instance, "jpeg-ls"))["id"] == job["id"]
    require_served(archive, instance)
    require_whole(archive, job)


def test_a_resend_is_no_conflict_however_long_the_decoders_take(archive):
    """Suspended decoders stand in for a long loop. The sender may be told to try again."""
    job = archive.compacted(archive.store(instance := image(frames=8)))
    again = in_syntax(instance, "implicit")
    archive.c_store(again)  # starts whichever decoders the comparison needs
    decoders = archive.child("listener").children(recursive=True)
    with ThreadPoolExecutor() as sender:
        for decoder in decoders:
            decoder.suspend()
        wait([sender.submit(archive.c_store, again)], timeout=22)
        for decoder in decoders:
            with suppress(psutil.NoSuchProcess):
                decoder.resume()
    archive.c_store(again)
    assert [(each["id"], each["flag"]) for each in archive.jobs_of(instance)] == [(job["id"], None)]


# The other file repairs


@pytest.mark.parametrize("harm", [flip_a_pixel, delete])
def test_a_damaged_original_is_served_from_its_result_and_made_again(keeping, harm):
    job = keeping.store(instance := image())
    damage(keeping, job, "original", harm)
    assert wado(keeping, instance).status_code == 200
    require_served(keeping, instance)
    require_whole(keeping, job)
    assert current(keeping, job)["original_sha256"] == job["original_sha256"]


def test_a_result_with_no_record_of_its_original_still_answers_for_it(keeping):
    job = keeping.store(instance := image(**JPEG_LS))
    damage(keeping, job, "original", flip_a_pixel)
    assert not {way for way in require_never_wrong(keeping, instance) if way.startswith(("WADO", "C-"))}


@pytest.mark.parametrize("make", [image, angiogram])
def test_a_damaged_result_is_made_again_from_its_original(keeping, make):
    job = keeping.store(instance := make())
    damage(keeping, job, "result", flip_a_pixel)
    answer = keeping.http.get(f"/api/v1/jobs/{job['id']}/result")
    assert answer.status_code == 500 or hashlib.sha256(answer.content).hexdigest() == job["result_sha256"]
    require_served(keeping, instance)
    require_whole(keeping, job)
    assert current(keeping, job)["result_sop_instance_uid"] == job["result_sop_instance_uid"]


def test_a_resend_repairs_a_damaged_result_beside_a_sound_original(keeping):
    job = keeping.store(instance := image())
    damage(keeping, job, "result", flip_a_pixel)
    assert keeping.post(instance)["id"] == job["id"]
    require_whole(keeping, job)


def collimated():
    instance = angiogram()
    frames = np.random.default_rng(0).normal(12, 2, frames_of(instance).shape).astype("u1")
    frames[:, 28:100, 28:100] = frames_of(instance)[:, 28:100, 28:100] // 2 + 100
    instance.PixelData = frames.tobytes()
    return instance


def test_a_damaged_mask_is_not_served_and_is_made_again(keeping):
    job = keeping.store(collimated())
    path = f"/api/v1/jobs/{job['id']}/mask"
    mask = keeping.get(path).content
    damage(keeping, job, "mask", flip_near_the_end)
    answer = keeping.http.get(path)
    assert answer.status_code == 500 or answer.content == mask
    until(lambda: keeping.http.get(path).content == mask, REPAIR_SECONDS)
    require_whole(keeping, job)


def test_the_scrub_repairs_what_it_can_and_reports_the_rest(keeping):
    """A pass begins when the service starts. Nothing else reads these files."""
    first, second, both = (keeping.store(image(seed)) for seed in range(3))
    keeping.stop()
    damage(keeping, first, "original", truncate)
    damage(keeping, second, "result", delete)
    damage(keeping, both, "original", delete)
    damage(keeping, both, "result", flip_a_pixel)
    keeping.start()
    for job in (first, second):
        require_whole(keeping, job)
    until(lambda: len(current(keeping, both)["damage"]) == 2, REPAIR_SECONDS)
    assert {each["file"]: each["condition"] for each in current(keeping, both)["damage"]} == {
        "original": "missing",
        "result": "changed",
    }


# Pulls


def pull(archive, source_port, instances):
    """Pull the instances' study from a peer that has them. Return the pull and the UIDs that were sent."""
    wanted = {"peer": "old", "match": {"StudyInstanceUID": instances[0].StudyInstanceUID}}
    with ScriptedArchive(source_port, archive.dicom_port, [instances]) as source:
        path = f"/api/v1/pulls/{archive.http.post('/api/v1/pulls', json=wanted).json()['id']}"
        until(lambda: archive.get(path).json()["state"] not in ("queued", "running"))
    return archive.get(path).json(), source.sent


def test_a_pull_fetches_a_damaged_instance_again_and_no_other(archive, source_port):
    sound, bad = study(2, frames=1)
    archive.store(sound)
    job = lose(archive, bad)
    ended, sent = pull(archive, source_port, [sound, bad])
    assert sent == [bad.SOPInstanceUID]
    assert [ended[key] for key in ("state", "received", "already_held", "failed")] == ["done", 2, 1, 0]
    require_served(archive, bad)
    require_whole(archive, job)


def test_a_pull_does_not_count_an_instance_that_is_held_under_another_study(archive, source_port):
    archive.store(instance := image(frames=1))
    moved = copy.deepcopy(instance)
    moved.StudyInstanceUID = generate_uid(None)
    ended, sent = pull(archive, source_port, [moved])
    assert (ended["already_held"], sent) == (0, [moved.SOPInstanceUID])


# One UID in two places


@pytest.mark.parametrize("moved", [["SeriesInstanceUID"], ["SeriesInstanceUID", "StudyInstanceUID"]], ids=len)
def test_other_pixels_under_another_series_are_neither_listed_nor_retrieved(archive, moved):
    archive.store(first := image())
    second = with_other_pixels(first, **{keyword: generate_uid(None) for keyword in moved})
    assert archive.store(second)["flag"] == "uid-conflict"
    require_served(archive, first)
    series = {"SeriesInstanceUID": second.SeriesInstanceUID}
    assert archive.http.get("/dicom-web/series", params=series).status_code == 204
    assert not c_find(archive, **series)
    assert wado(archive, second).status_code == 404
    assert c_get(archive, second)[1] == []
    last, received = c_get(archive, first, "STUDY")
    assert (last.Status, list(map(facts_of, received))) == (0, [facts_of(first)])


# Audit and backups


def test_audit_records_damage_and_repairs_it_from_a_backup_beside_the_service(tmp_path):
    with Archive(tmp_path / "site", compact=True) as archive:
        store = ["--config", archive.config, "--data", archive.data]
        repair = ["audit", *store, "--repair-from", tmp_path / "backup"]
        flipped, deleted, late = (image(seed) for seed in range(3))
        jobs = [archive.compacted(archive.store(each)) for each in (flipped, deleted)]
        pacspress("backup", "create", tmp_path / "backup", *store)
        damage(archive, jobs[0], "result", flip_a_pixel)
        pacspress("audit", *store, status=1)
        require_reported(archive, jobs[0], result="changed")

        pacspress(*repair)
        assert not damaged_jobs(archive)
        require_served(archive, flipped)

        damage(archive, jobs[1], "result", delete)
        not_backed_up = lose(archive, late)
        (copy_in_backup,) = (tmp_path / "backup").glob(f"results/*/*/{jobs[0]['id']}*")
        flip_the_patient_id(copy_in_backup)
        delete(sound_files(archive, jobs[0])["result"])
        pacspress(*repair, status=1)
        require_served(archive, deleted)
        assert set(damaged_jobs(archive)) == {jobs[0]["id"], not_backed_up["id"]}
        assert "WADO instance" in require_never_wrong(archive, flipped)


# A full or read-only disk


class SmallDisk:
    """A tmpfs at `folder`, for the commands that start with `enter`. This process sees it at `inside`."""

    def __init__(self, folder, holder):
        self.folder, self.inside = folder, Path(f"/proc/{holder.pid}/root{folder}")
        self.enter = [
            program("nsenter"),
            f"--target={holder.pid}",
            "--user",
            "--mount",
            "--preserve-credentials",
        ]

    def fill(self):
        with (self.inside / "ballast").open("wb", buffering=0) as ballast, suppress(OSError):
            while True:
                ballast.write(bytes(1 << 20))
        assert psutil.disk_usage(str(self.inside)).free == 0

    def remount(self, mode):
        """The kernel refuses `ro` while any file is open for writing, so the service must be down."""
        run("nsenter", *self.enter[1:], "mount", "-o", f"remount,{mode}", self.folder)

    def audit(self):
        command = [*self.enter, *PACSPRESS, "audit", "--data", self.folder]
        done = subprocess.run(command, capture_output=True, text=True, env=environment())
        return done.returncode, done.stdout + done.stderr


@pytest.fixture
def disk(tmp_path):
    (folder := tmp_path / "data").mkdir()
    mount = f"mount -t tmpfs -o size=256m tmpfs {shlex.quote(str(folder))} && echo mounted && exec cat"
    command = [program("unshare"), "--user", "--map-root-user", "--mount", "sh", "-c", mount]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        if not holder.stdout.readline():
            pytest.skip("a small private disk cannot be mounted here")
        yield SmallDisk(folder, holder)


@pytest.fixture
def on_disk(disk, tmp_path):
    archive = Archive(tmp_path, compact=True, program=[*disk.enter, *PACSPRESS])
    archive.data = disk.inside
    with archive:
        yield archive


def test_reads_and_audit_go_on_after_another_program_has_filled_the_disk(on_disk, disk):
    on_disk.compacted(on_disk.store(compacted := image(size=256)))
    on_disk.set_compaction(False)
    on_disk.store(with_both_files := image())
    disk.fill()
    assert wado(on_disk, with_both_files).status_code == 200
    for instance in (with_both_files, compacted) * 2:
        require_served(on_disk, instance)
    status, output = disk.audit()
    assert (status, "3 intact" in output) == (0, True), output


def test_audit_works_on_a_read_only_disk_after_a_kill_and_after_a_stop(on_disk, disk):
    job = on_disk.compacted(on_disk.store(image()))
    on_disk.kill()
    disk.remount("ro")
    status, output = disk.audit()
    assert (status, "1 intact" in output) == (0, True), output
    disk.remount("rw")
    on_disk.start().stop()
    damage(on_disk, job, "result", flip_a_pixel)
    disk.remount("ro")
    status, output = disk.audit()
    assert (status, "1 changed" in output, "Traceback" in output) == (1, True, False), output

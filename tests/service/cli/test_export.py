"""`pacspress export`."""

import io
import os
import stat
import subprocess
import sys

import numpy as np
import pydicom
import pytest
import SimpleITK
from pydicom import uid
from pydicom.fileset import FileSet

from tests.support.inputs.instances import save
from tests.support.inputs.rejection_notes import note
from tests.support.peers.installed import run
from tests.support.product.archive import angiogram, frames_of, image, in_syntax, study, with_other_pixels
from tests.support.product.custody import Site, changed, command, exported
from tests.support.product.stores import damage, images
from workers.database import audit_log
from workers.dicom.output import writing


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


def export(site, *flags, status=0):
    return command("export", site.folder / "out", "--data", site.data, *flags, status=status)


def files_of(site, *jobs):
    return {job.instance.sop_instance_uid: site.came[job.id] for job in jobs}


def test_only_current_instances_are_given_as_they_came_to_their_owner_alone_and_on_record(site):
    wrong, first, rejected = (image(seed) for seed in range(3))
    for each in (wrong, rejected):
        site.take(each)
    current = [site.take(each) for each in (changed(wrong, PatientID="RIGHT"), first, note(rejected))]
    site.take(with_other_pixels(first))
    site.delete(site.take(image(3)))
    export(site)
    out = site.folder / "out"
    assert exported(out) == files_of(site, *current)
    assert (
        out / first.StudyInstanceUID / first.SeriesInstanceUID / f"{first.SOPInstanceUID}.dcm"
    ).stat().st_nlink == 1
    assert not any(stat.S_IMODE(path.stat().st_mode) & 0o077 for path in (out, *out.rglob("*")))
    logged = {each.target for each in audit_log.entries(site.store.database, 50) if each.action == "export"}
    assert logged == {job.id for job in current}


def test_a_match_narrows_it_and_one_that_fits_nothing_fails(site):
    wanted, _ = site.take(first := image()), site.take(image(1))
    export(site, "--match", f"StudyInstanceUID={first.StudyInstanceUID}")
    assert exported(site.folder / "out") == files_of(site, wanted)
    assert "no stored study" in export(site, "--match", "AccessionNumber=none", status=1)
    assert "cannot be matched" in export(site, "--match", "Colour=red", status=2)
    command("export", site.data / "originals/x", "--data", site.data, status=2)


@pytest.mark.filterwarnings("ignore")
def test_uids_that_are_paths_or_absent_stay_inside_the_folder_and_apart(site):
    names = ["../../x", "..", "a/b", "a_b", "A_B"]
    jobs = [
        site.take(image(SOPInstanceUID=name, StudyInstanceUID="..", SeriesInstanceUID=None)) for name in names
    ]
    export(site)
    assert sorted(exported(site.folder / "out").values()) == sorted(site.came[job.id] for job in jobs)


def test_a_second_run_completes_the_first_follows_a_correction_and_spares_a_users_file(site):
    instances = study(4)
    jobs = [site.take(each) for each in instances]
    export(site)
    whole, cut, mine, _ = (next(site.folder.glob(f"out/*/*/{each.SOPInstanceUID}.dcm")) for each in instances)
    os.truncate(cut, 500)
    mine.write_text("my notes")
    jobs[3], inode = site.take(changed(instances[3], PatientName="Right^Name")), whole.stat().st_ino
    assert "--overwrite" in export(site, status=1)
    assert exported(site.folder / "out") == files_of(site, *jobs) | {mine.stem: b"my notes"}
    assert "3 were there already" in export(site, "--overwrite")
    assert exported(site.folder / "out") == files_of(site, *jobs)
    assert whole.stat().st_ino == inode


def test_what_damage_or_retention_has_left_is_given_and_named(site):
    lost, emptied, archived = (
        site.take(image()),
        site.take(image(1), "lossless"),
        site.take(image(2), "archive"),
    )
    exact, lossy = (
        site.take(source := image(3), "lossless"),
        site.take(angiogram(), "angio-bounded", max_error=3),
    )
    for job in (lost, archived):
        damage(site.data / job.instance.original.key)
    site.drop(*emptied.instance.files, exact.instance.original, lossy.instance.original)
    said, given = export(site, status=1), exported(site.folder / "out")
    assert [line.split()[1] for line in said.splitlines() if line.startswith("failed")] == [
        lost.instance.sop_instance_uid
    ]
    assert "changed pixels" in said
    assert "this is its result" in said
    assert "files of 1 more" in said
    assert given.pop(archived.instance.sop_instance_uid) == site.came[archived.id]
    assert np.array_equal(
        pydicom.dcmread(io.BytesIO(given.pop(source.SOPInstanceUID))).pixel_array, source.pixel_array
    )
    assert list(given) == [lossy.result_sop_instance_uid]


def test_it_needs_neither_a_database_nor_a_disk_that_can_be_written(site, monkeypatch):
    jobs = [site.take(each) for each in study(2)]
    lost = site.without_database()
    command("export", site.folder / "first", "--data", lost)
    assert exported(site.folder / "first") == files_of(site, *jobs)
    assert not (lost / "jobs.db").exists()
    access, before = os.access, images(site.data)
    monkeypatch.setattr(
        os, "access", lambda path, mode: (path, mode) != (site.data, os.W_OK) and access(path, mode)
    )
    assert "audit log" in export(site)
    assert exported(site.folder / "out") == files_of(site, *jobs)
    assert images(site.data) == before
    assert not audit_log.entries(site.store.database, 5)


def test_uncompressed_images_open_in_pydicom_and_simpleitk_and_replace_an_earlier_export(site):
    sources = [in_syntax(image(n), name) for n, name in enumerate(("jpeg-ls", "implicit", "explicit"))]
    for each in sources:
        site.take(each)
    export(site)
    export(site, "--uncompressed")
    assert "3 were there already" in export(site, "--uncompressed")
    for each in sources:
        path = next(site.folder.glob(f"out/*/*/{each.SOPInstanceUID}.dcm"))
        assert pydicom.dcmread(path).file_meta.TransferSyntaxUID == uid.ExplicitVRLittleEndian
        assert np.array_equal(pydicom.dcmread(path).pixel_array, frames_of(each))
        assert np.array_equal(SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(path)), frames_of(each))


def test_dcmtk_and_pydicom_read_the_disc_and_each_file_is_under_its_own_patient(site):
    other = image(PatientID="", StudyID="", SpecificCharacterSet="ISO_IR 192", PatientName="山田^太郎")
    sources = [*study(2), other, note(image())]
    jobs = [site.take(each) for each in sources]
    for _ in range(2):
        export(site, "--dicomdir")
    dump = run("dcmdump", site.folder / "out/DICOMDIR")
    assert "KEY OBJECT DOC" in dump.stdout
    assert not dump.stderr
    disc = FileSet(site.folder / "out/DICOMDIR")
    assert {each.SOPInstanceUID: each.PatientName for each in disc} == {
        each.SOPInstanceUID: each.PatientName for each in sources
    }
    assert {each.SOPInstanceUID: (site.folder / each.path).read_bytes() for each in disc} == files_of(
        site, *jobs
    )
    site.take(added := image(5))
    save(site.folder / "out/MORE", added)
    run(
        "dcmgpdir",
        "+A",
        "-Nxc",
        "-nb",
        "+D",
        site.folder / "out/DICOMDIR",
        "+id",
        site.folder / "out",
        "MORE",
    )
    assert len(FileSet(site.folder / "out/DICOMDIR")) == len(sources) + 1
    assert "--overwrite" in export(site, "--dicomdir", status=1)


def test_dicognito_pseudonymises_an_export_and_keeps_its_studies_together(site):
    sources = study(2)
    for each in sources:
        site.take(each)
    export(site, "--uncompressed")
    flags = ["--output-directory", "shared", "--seed", "a secret", "--assume-burned-in-annotation", "never"]
    subprocess.run(
        [sys.executable, "-m", "dicognito", *flags, "out"], cwd=site.folder, check=True, capture_output=True
    )
    made = list((site.folder / "shared").rglob("*.dcm"))
    assert len(made) == 2
    assert len({pydicom.dcmread(path).StudyInstanceUID for path in made}) == 1
    for keyword in ("PatientID", "PatientName", "StudyInstanceUID", "SOPInstanceUID"):
        assert not any(
            str(sources[0].get(keyword)).encode() in path.read_bytes() + bytes(path) for path in made
        )


def test_restore_copies_a_report_that_the_listener_stored_and_points_to_export(site):
    report = note(image())
    report.file_meta.ImplementationClassUID = writing.IMPLEMENTATION_UID
    job = site.take(report)
    said = command("restore", "--original", site.data, "-o", site.folder / "back", "--jobs", "1")
    assert "pacspress export" in said
    assert (site.folder / "back" / job.instance.original.key).read_bytes() == site.came[job.id]

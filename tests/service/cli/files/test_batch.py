"""Zips, resuming, and what else a disc holds."""

import shutil
import zipfile
from pathlib import Path

import pydicom
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydicom.fileset import FileSet

from service.cli.files import inputs
from service.cli.files.zip_members import Member
from tests.service.cli.test_commands import reports
from tests.support.inputs.instances import picture, write_instance
from tests.support.inputs.ultrasound_loops import write_loop
from tests.support.inputs.ultrasound_phantom import echo
from tests.support.product.services import pacspress


def zipped(path, entries):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in entries:
            archive.writestr(name, content)
    return path


def files_in(folder):
    return {str(path.relative_to(folder)): path.stat().st_ino for path in folder.rglob("*") if path.is_file()}


def dicomdir(folder):
    folder.mkdir()
    FileSet().write(folder)
    return (folder / "DICOMDIR").read_bytes()


@pytest.mark.filterwarnings("ignore:Duplicate name")
def test_a_named_zip_is_a_folder_whose_bad_files_fail_alone(tmp_path):
    a, b = (write_instance(tmp_path / f"{n}.dcm", picture(seed=n)).read_bytes() for n in range(2))
    index = dicomdir(tmp_path / "disc")
    entries = [("DICOM\\IM1", a), ("../../up", b), ("DICOM/IM1", b), ("short", a[:-99]), ("viewer.exe", "MZ")]
    entries += [("DICOMDIR", index[:-9]), ("1/dicomdir", index[:140]), ("INDEX", index[:-9])]
    source = zipped(tmp_path / "disc.zip", [*entries, ("2/DICOMDIR", a[:-99]), ("empty/", "")])
    (tmp_path / "cut.zip").write_bytes(source.read_bytes()[:-30])
    (tmp_path / "pacspress.toml").touch()
    done = pacspress("compress", "disc.zip", "cut.zip", "-o", "out/deep", "--json", cwd=tmp_path, status=1)
    assert [(each["input"], each["outcome"]) for each in reports(done)] == [
        ("disc.zip/DICOM/IM1", "compressed"),
        ("disc.zip/up", "compressed"),
        *[(f"disc.zip/{name}", "failed") for name in ("DICOM/IM1", "short", "2/DICOMDIR")],
        ("cut.zip", "failed"),
    ]
    assert (done.stderr.count("passed over"), "zip is damaged" in done.stderr) == (4, True)
    assert "./pacspress.toml is ignored" in done.stderr
    assert set(files_in(tmp_path / "out")) == {"deep/DICOM/IM1", "deep/up"}
    assert (pydicom.dcmread(tmp_path / "out/deep/up").pixel_array == picture(seed=1)[0]).all()


def test_several_zips_get_a_folder_each_and_none_is_overwritten(tmp_path):
    first, second = (zipped(tmp_path / f"{n}.zip", [("IM1", ""), ("a.zip", "")]) for n in "ab")
    found = inputs.gather([first, second, first], tmp_path / "out")
    assert [str(each.relative) for each in found] == ["a/IM1", "a/a.zip", "b/IM1", "b/a.zip"]
    assert ["never overwritten" in str(each.obstacle) for each in inputs.gather([first], tmp_path)] == [
        False,
        True,
    ]
    assert [each.member for each in inputs.gather([tmp_path], tmp_path / "out")] == [None, None]


@given(st.text("./\\:Ca\0", max_size=12))
def test_no_name_in_a_zip_leads_out_of_the_output_folder(name):
    relative = Member(Path("a.zip"), zipfile.ZipInfo(name)).relative
    assert Path("/out") in Path("/out", relative).resolve().parents


def test_a_name_in_utf8_that_does_not_say_so_is_read():
    assert Member(Path("a.zip"), zipfile.ZipInfo("écho".encode().decode("cp437"))).relative.name == "écho"


def test_resuming_completes_an_output_that_was_cut_short(tmp_path):
    command = ("compress", write_instance(tmp_path / "a"), "-o", tmp_path / "out", "--resume")
    pacspress(*command)
    whole = (tmp_path / "out/a").read_bytes()
    (tmp_path / "out/a").write_bytes(whole[:-50])
    pacspress(*command)
    assert (tmp_path / "out/a").read_bytes() == whole


def test_resuming_redoes_only_what_is_missing_damaged_changed_or_another_inputs(tmp_path):
    source, out = tmp_path / "in", tmp_path / "out"
    for name in ("done", "missing", "damaged", "changed", "mixed-up"):
        write_instance(source / name)
    write_loop(source / "loop", frames := echo(4, 128, 192).frames)
    pacspress("compress", source, "-o", out, "--jobs", 1, "--profile", "auto")
    assert pydicom.dcmread(out / "loop").SOPInstanceUID != pydicom.dcmread(source / "loop").SOPInstanceUID
    (out / "missing").unlink()
    (out / "damaged").write_bytes((out / "damaged").read_bytes()[:-50])
    shutil.copyfile(out / "done", out / "mixed-up")
    write_instance(
        source / "changed", picture(seed=9), SOPInstanceUID=pydicom.dcmread(out / "changed").SOPInstanceUID
    )
    write_instance(out / f".{'0' * 32}.partial/output")
    before = files_in(out)

    def resumed(*flags):
        found = reports(pacspress("compress", source, "-o", out, "--resume", "--json", "--overwrite", *flags))
        assert [each["output_bytes"] for each in found] == [Path(e["output"]).stat().st_size for e in found]
        return {Path(each["input"]).name for each in found if each["resumed"]}

    assert resumed("--profile", "auto") == {"done", "loop"}
    assert [files_in(out)[name] for name in ("done", "loop")] == [before["done"], before["loop"]]
    assert set(files_in(out)) == set(files_in(source))
    assert resumed() == set(files_in(source)) - {"loop"}
    assert (pydicom.dcmread(out / "loop").pixel_array == frames).all()

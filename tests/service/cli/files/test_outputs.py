"""With nothing set, the file commands change no pixel, replace nobody's file, and widen nobody's access."""

import os
import shutil
import stat

import pydicom
import pytest
from PIL import Image
from pydicom.dataset import Dataset

from service import demo
from service.cli.files.outputs import FileError, Finished, Outputs
from tests.service.cli.files.test_batch import zipped
from tests.service.cli.test_commands import reports
from tests.support.inputs.instances import picture, write_instance
from tests.support.inputs.ultrasound_loops import write_loop
from tests.support.inputs.ultrasound_phantom import echo
from tests.support.product.services import pacspress
from workers.access import Access


def run(command, *arguments, status=0):
    return pacspress(command, *arguments, "--jobs", 1, status=status)


def contents(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def modes(folder):
    return {path.name: stat.S_IMODE(path.stat().st_mode) for path in (folder, *folder.rglob("*"))}


@pytest.fixture
def umask():
    before = os.umask(0o022)
    yield os.umask
    os.umask(before)


@pytest.fixture
def study(tmp_path):
    """A loop, and an instance that refers to it."""
    (folder := tmp_path / "study").mkdir()
    write_loop(folder / "loop", echo(4, 128, 192).frames)
    item = Dataset()
    item.ReferencedSOPInstanceUID = pydicom.dcmread(folder / "loop").SOPInstanceUID
    write_instance(folder / "report", ReferencedImageSequence=[item])
    return folder


@pytest.mark.parametrize(
    "settings",
    [None, "[[rules]]\ndestinations = []", '[destinations.pacs]\nurl = "file:///pacs"\nfidelity = "lossy"'],
)
def test_with_no_profile_no_pixel_and_no_uid_changes(study, tmp_path, settings):
    demo.write_angiogram(study / "run")
    (tmp_path / "site.toml").write_text(settings or "")
    flags = () if settings is None else ("--config", tmp_path / "site.toml")
    found = reports(run("compress", study, "-o", tmp_path / "small", "--json", *flags))
    assert {(each["profile"], each["fidelity"]) for each in found} == {("lossless", "lossless")}
    assert "lost pixels" not in run("restore", tmp_path / "small", "-o", tmp_path / "back").stderr
    for path in study.iterdir():
        assert pydicom.dcmread(tmp_path / "back" / path.name) == pydicom.dcmread(path)


def test_a_lossy_profile_names_the_references_that_it_broke(study, tmp_path):
    command = ("compress", study, "-o", tmp_path / "small")
    assert "broken reference" not in run(*command).stdout
    assert "broken reference: report refers to loop" in run(*command, "-p", "auto").stdout
    done = run(*command, "-p", "auto", "--resume", "--json")
    assert [each["resumed"] for each in reports(done)] == [True, True]
    assert "broken reference: report refers to loop" in done.stderr


def test_restore_leaves_the_originals_and_says_which_inputs_had_lost_pixels(study, tmp_path):
    demo.write_angiogram(study / "run")
    before = contents(study)
    run("compress", study, "-o", tmp_path / "small", "-p", "auto")
    done = run("restore", tmp_path / "small", "-o", study, status=1)
    assert (contents(study), done.stderr.count("add --overwrite")) == (before, 3)
    assert "loop: pacspress coded it with loss" in done.stderr
    found = reports(run("restore", tmp_path / "small", "-o", study, "--overwrite", "--json"))
    assert [bool(each["lost_pixels"]) for each in found] == [True, False, True]
    assert pydicom.dcmread(study / "loop").LossyImageCompression == "01"


def test_an_exact_restored_file_is_not_replaced_by_a_lossy_one(study, tmp_path):
    for profile, status in (("ultrasound", 0), ("lossless", 0), ("ultrasound", 1)):
        run("compress", study / "loop", "-o", tmp_path / "small", "-p", profile)
        run("restore", tmp_path / "small", "-o", tmp_path / "back", status=status)
    assert pydicom.dcmread(tmp_path / "back/loop") == pydicom.dcmread(study / "loop")


@pytest.mark.parametrize("flags", [(), ("--resume",)])
def test_compress_replaces_nothing_but_its_own_output_for_the_instance(tmp_path, flags):
    disc, keep, earlier = tmp_path / "disc", tmp_path / "keep", tmp_path / "earlier"
    names = (
        "patient",
        "pixels",
        "name",
        "text",
        "empty",
        "link",
        "dangling",
        "restored",
        "recoded",
        "folder",
    )
    for name in names:
        write_instance(disc / name)
    write_instance(earlier / "patient", PatientID="another")
    for name, change in (
        ("pixels", {"PixelData": picture(seed=7).tobytes()}),
        ("name", {"PatientName": "B"}),
    ):
        (other := pydicom.dcmread(disc / name)).update(change)
        other.save_as(earlier / name)
    run("compress", earlier, disc / "link", "-o", keep)
    run("restore", disc / "restored", "-o", keep)
    (recoded := pydicom.dcmread(disc / "recoded")).compress(
        pydicom.uid.RLELossless, generate_instance_uid=False
    )
    recoded.save_as(keep / "recoded")
    (keep / "text").write_text("notes")
    (keep / "empty").touch()
    (keep / "folder").mkdir()
    (keep / "link").symlink_to((keep / "link").rename(tmp_path / "linked"))
    (keep / "dangling").symlink_to(tmp_path / "nowhere")
    before = contents(tmp_path)

    found = reports(run("compress", disc, "-o", keep, "--json", *flags, status=1))
    assert ["--overwrite" in each["reason"] for each in found] == [True] * len(names)
    assert contents(tmp_path) == before

    found = reports(run("compress", disc, "-o", keep, "--json", "--overwrite", *flags, status=1))
    assert [each["input"] for each in found if each["outcome"] == "failed"] == [str(disc / "folder")]
    assert pydicom.dcmread(keep / "patient").PatientID != "another"
    assert not any(path.is_symlink() for path in keep.iterdir())
    assert ((tmp_path / "linked").read_bytes(), (tmp_path / "nowhere").exists()) == (before["linked"], False)


def test_a_users_copy_of_the_input_is_no_earlier_output(study, tmp_path):
    shutil.copytree(study, tmp_path / "copy")
    run("compress", study, "-o", tmp_path / "copy", "-p", "auto", status=1)
    assert contents(tmp_path / "copy") == contents(study)


def test_earlier_outputs_are_replaced_whatever_their_profile(study, tmp_path):
    write_instance(study / "dot", picture(1, 1, 1))
    source = zipped(tmp_path / "disc.zip", contents(study).items())
    for flags in ("-p auto", "-p auto --set qp=20", "--set codec=rle", "-p archive --set codecs=jpegls", ""):
        run("compress", source, "-o", tmp_path / "small", *flags.split())
    for _ in range(2):
        run("restore", tmp_path / "small", "-o", tmp_path / "back")
    assert pydicom.dcmread(tmp_path / "back/loop") == pydicom.dcmread(study / "loop")


def test_a_result_that_rebuilds_another_file_is_not_replaced(study, tmp_path):
    run("compress", study / "report", "-o", tmp_path / "cold", "-p", "archive", "--set", "codecs=jpegls")
    run("restore", tmp_path / "cold", "-o", tmp_path / "plain")
    run("compress", tmp_path / "plain", "-o", tmp_path / "cold", status=1)
    run("restore", "--original", tmp_path / "cold", "-o", tmp_path / "plain")
    assert (tmp_path / "plain/report").read_bytes() == (study / "report").read_bytes()


def test_a_mask_replaces_only_the_mask_of_its_own_input(tmp_path):
    first, second = (write_instance(tmp_path / f"{n}/run.dcm", picture(2), Modality="XA") for n in "ab")
    flags = ("-p", "angio", "--masks", tmp_path / "masks")
    for _ in range(2):
        run("compress", first, "-o", tmp_path / "one", *flags)
    assert "run.png exists" in run("compress", second, "-o", tmp_path / "two", *flags, status=1).stderr
    assert not contents(tmp_path / "two")
    Image.new("L", (4, 4)).save(tmp_path / "masks/run.png")
    run("compress", first, "-o", tmp_path / "one", *flags, "--resume", status=1)
    run("compress", first, "-o", tmp_path / "one", *flags, "--overwrite")
    assert Image.open(tmp_path / "masks/run.png").size == (64, 64)


def test_overwrite_spares_the_inputs_and_the_runs_other_outputs(tmp_path):
    for name in ("a/IM1", "b/IM1"):
        write_instance(tmp_path / "in" / name)
    before = contents(tmp_path / "in")
    (tmp_path / "out/a").mkdir(parents=True)
    (tmp_path / "out/b").symlink_to(tmp_path / "out/a")
    assert (
        "another output"
        in run("compress", tmp_path / "in", "-o", tmp_path / "out", "--overwrite", status=1).stderr
    )
    assert (
        pydicom.dcmread(tmp_path / "out/a/IM1").SOPInstanceUID
        == pydicom.dcmread(tmp_path / "in/a/IM1").SOPInstanceUID
    )
    run("compress", tmp_path / "in/a/IM1", "-o", tmp_path / "in/a", "--overwrite", status=1)
    assert contents(tmp_path / "in") == before


def test_a_file_that_changes_while_it_is_judged_is_not_replaced(tmp_path):
    source, new, target = (write_instance(tmp_path / name) for name in ("in", "new", "out/a"))
    with Outputs([source], overwrite=False) as outputs:
        outputs.make_root(tmp_path / "out")
        with pytest.raises(FileError, match="meanwhile"):
            outputs.place(source, Finished(new, target, lambda path: bool(path.write_text("theirs"))))
    assert target.read_text() == "theirs"


@pytest.mark.parametrize(
    ("file", "folder", "mask", "expected"),
    [
        (0o600, 0o755, 0o022, (0o600, 0o700)),
        (0o640, 0o755, 0o022, (0o640, 0o750)),
        (0o644, 0o700, 0o022, (0o600, 0o700)),
        (0o644, 0o755, 0o022, (0o644, 0o755)),
        (0o644, 0o755, 0o077, (0o600, 0o700)),
    ],
)
def test_outputs_and_new_folders_are_no_more_readable_than_the_input(
    tmp_path, umask, file, folder, mask, expected
):
    write_instance(tmp_path / "in/deep/a", picture(2), Modality="XA").chmod(file)
    (tmp_path / "in").chmod(folder)
    umask(mask)
    run(
        "compress",
        tmp_path / "in",
        "-o",
        tmp_path / "new/out",
        "-p",
        "angio",
        "--masks",
        tmp_path / "new/masks",
    )
    run("restore", tmp_path / "new/out", "-o", tmp_path / "new/back")
    made = list((tmp_path / "new").rglob("*"))
    assert len(made) == 8
    assert {(path.is_dir(), stat.S_IMODE(path.stat().st_mode)) for path in made} == {*enumerate(expected)}


def test_a_zips_files_have_the_zips_access_also_when_they_are_resumed(tmp_path, umask):
    source = zipped(tmp_path / "disc.zip", [("IM1", write_instance(tmp_path / "a").read_bytes())])
    for mode, flags in ((0o644, ()), (0o640, ()), (0o600, ("--resume",))):
        source.chmod(mode)
        run("compress", source, "-o", tmp_path / "out", *flags)
        assert modes(tmp_path / "out")["IM1"] == mode


def test_group_rights_do_not_pass_to_another_group(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError

    (path := tmp_path / "output").touch()
    monkeypatch.setattr(os, "chown", refuse)
    Access(0o640, path.stat().st_gid + 1).apply(path, 0o022)
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert (Access(0o640, 1) & Access(0o640, 2)).mode == 0o600
    assert Access(0o644, 1) & Access(0o640, 2) == Access(0o640, 2) == Access(0o640, 2) & Access(0o644, 1)

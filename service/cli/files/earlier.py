"""What `compress` and `restore` know their earlier outputs by. The files are the only record.

Names such as IM0001 repeat from disc to disc, so an output must prove that it is this input's.
pydicom and Pillow are imported where they are used, since a first run needs neither in this process.
"""

import filecmp
import os
import shutil
from contextlib import suppress
from pathlib import Path

from service.cli.files.inputs import Input
from workers import durable
from workers.codecs import syntaxes
from workers.dicom.errors import DicomError
from workers.pipeline import profiles
from workers.pipeline.models.report import Fidelity, Outcome, Report
from workers.pipeline.profiles import Recipe
from workers.sandbox import isolated
from workers.sandbox.process import Sandbox

RESUMED = "an earlier run wrote it"
_KEPT_MARK = "user.pacspress.kept"
_MASK_KEY = "pacspress mask of the file with SHA-256"
_UNCOMPRESSED = (syntaxes.EXPLICIT_LITTLE, syntaxes.IMPLICIT_LITTLE, syntaxes.EXPLICIT_BIG)


def is_compressed_from(sandbox: Sandbox, source: Path, scratch: Path, target: Path) -> bool:
    """Whether `compress` made `target` from the instance. A copy of the input may be the user's own."""
    if _is_copy(source, target):
        return _KEPT_MARK in os.listxattr(target)
    version = isolated.version_of(sandbox, source, target, scratch)
    return version is not None and version.syntax not in _UNCOMPRESSED


def copy_kept(source: Path, output: Path) -> None:
    """Copy an input that is kept, and mark the copy as ours where the file system has extended attributes."""
    shutil.copyfile(source, output)
    with suppress(OSError):
        os.setxattr(output, _KEPT_MARK, b"compress")


def is_restored_from(sandbox: Sandbox, source: Path, scratch: Path, target: Path) -> bool:
    """Whether `restore` made `target` from the instance."""
    version = isolated.version_of(sandbox, source, target, scratch)
    return version is not None and version.syntax == syntaxes.EXPLICIT_LITTLE


def label_mask(source: Path, mask: Path) -> None:
    """Write into a mask which file it was made from."""
    from PIL import Image, PngImagePlugin

    label = PngImagePlugin.PngInfo()
    label.add_text(_MASK_KEY, durable.sha256_of(source))
    with PngImagePlugin.PngImageFile(mask) as image:
        loaded: Image.Image = image.copy()
    loaded.save(mask, "PNG", pnginfo=label)


def is_mask_of(source: Path, target: Path) -> bool:
    from PIL import PngImagePlugin

    with suppress(OSError, SyntaxError, ValueError), PngImagePlugin.PngImageFile(target) as image:
        return image.info.get(_MASK_KEY) == durable.sha256_of(source)
    return False


def report_of(
    sandbox: Sandbox, found: Input, target: Path, recipe: Recipe, mask: Path | None, scratch: Path
) -> Report | None:
    """Return the report of an output that `--resume` may leave, or None if the work must be done.

    What was measured then is not known now. Nor is the fidelity of changed pixels.
    """
    from workers.dicom.instance import Instance
    from workers.dicom.references import referenced_uids

    if target.is_symlink() or not target.is_file():
        return None
    with suppress(DicomError, OSError), Instance(found.path, scratch=scratch) as source:
        profile = recipe.profile
        if profile == profiles.AUTO:
            profile = profiles.built_in_choice(source.text("Modality"), source.frame_count)
        is_archive = profile == profiles.ARCHIVE
        may_change = recipe.options.suppress if is_archive else profile.startswith(("angio", "ultrasound"))
        if may_change and mask and not is_mask_of(found.path, mask):
            return None
        syntax, uid, is_copy = source.stored_syntax, source.sop_instance_uid, _is_copy(found.path, target)
        if not is_copy:
            version = isolated.version_of(sandbox, found.path, target, scratch)
            if version is None or version.syntax in _UNCOMPRESSED:
                return None
            if version.is_derived:
                # Its pixels cannot be compared, so the input must be older. Copying may keep an mtime.
                if not may_change or target.stat().st_ctime < found.stored_in.stat().st_ctime:
                    return None
            elif is_archive and not version.has_record:
                return None
            syntax, uid = version.syntax, version.sop_instance_uid
        return Report(
            profile=recipe.name or profile,
            outcome=Outcome.KEPT if is_copy else Outcome.COMPRESSED,
            fidelity=Fidelity.LOSSLESS if uid == source.sop_instance_uid else None,
            transfer_syntax=syntax,
            result_sop_instance_uid=uid,
            input_bytes=source.size,
            output_bytes=target.stat().st_size,
            ratio=round(source.size / target.stat().st_size, 3),
            reason=RESUMED,
            source_sop_instance_uid=source.sop_instance_uid,
            references=referenced_uids(source),
        )
    return None


def _is_copy(source: Path, target: Path) -> bool:
    return filecmp.cmp(source, target, shallow=False)

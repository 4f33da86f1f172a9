"""The files that a command line names, and where each one's output goes."""

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from service.cli.common import WRONG_USAGE, fail
from service.cli.files.outputs import NEVER_AN_INPUT
from workers.dicom.errors import DicomError

if TYPE_CHECKING:
    from service.cli.files.zip_members import Member

_ELSEWHERE = f"{NEVER_AN_INPUT}; name another folder with --output"


@dataclass(frozen=True)
class Input:
    path: Path
    """For a file in a zip, as if the zip were a folder."""
    relative: Path
    named: bool
    """It was named itself, not found in a folder."""
    obstacle: str | None = None
    """Why it must not or cannot be worked on."""
    member: "Member | None" = None

    @property
    def stored_in(self) -> Path:
        """The file on the disk: itself, or its zip."""
        return self.member.zip_path if self.member else self.path

    @property
    def size(self) -> int:
        if self.member:
            return self.member.entry.file_size
        return self.path.stat().st_size if self.path.is_file() else 0


def gather(paths: Sequence[Path], output: Path) -> list[Input]:
    """Each file once. One whose output would land on an input, or on another's output, has an obstacle."""
    for path in paths:
        if path.is_dir() and output.exists() and path.samefile(output):
            fail(f"the output folder is the input folder {path}, and {_ELSEWHERE}", WRONG_USAGE)
    unique: dict[str, Input] = {}
    for found in (each for path in paths for each in _under(path)):
        if found.named or not _is_earlier_output(found, output, paths):
            unique.setdefault(os.path.realpath(found.path), found)
    taken: dict[Path, Input] = {}
    inputs = []
    for each in _with_zips_listed(list(unique.values())):
        target, obstacle = output / each.relative, each.obstacle
        if os.path.realpath(target) in unique:
            obstacle = f"its output {target} is among the inputs, and {_ELSEWHERE}"
        elif (first := taken.setdefault(each.relative, each)) is not each:
            advice = "" if each.member or first.member else "; name their common folder instead"
            obstacle = f"its output {target} would replace that of {first.path}"
            obstacle += f", which --overwrite does not allow{advice}"
        inputs.append(replace(each, obstacle=obstacle))
    return inputs


def walk(paths: Sequence[Path]) -> Iterator[Input]:
    """Without holding them all. A path that lies in another is passed over."""
    real = {Path(os.path.realpath(path)): path for path in paths}
    for place, path in real.items():
        if not any(parent in real for parent in place.parents):
            for found in _under(path):
                yield from _listed(found)


def mask_names(inputs: Sequence[Input]) -> dict[Path, Path]:
    """By each input's relative name: `<stem>.png`; where stems clash, as UIDs' do, the whole name."""
    stems = Counter(each.path.stem for each in inputs)
    return {
        each.relative: Path(f"{each.path.stem if stems[each.path.stem] == 1 else each.relative}.png")
        for each in inputs
    }


def _with_zips_listed(found: Sequence[Input]) -> list[Input]:
    """A zip that is named stands for a folder. Several get a folder each, since discs repeat their names."""
    listings = [_listed(each) for each in found]
    are_several = sum(any(each.member for each in listing) for listing in listings) > 1
    return [
        replace(each, relative=_folder_for(each.stored_in) / each.relative)
        if each.member and are_several
        else each
        for listing in listings
        for each in listing
    ]


def _folder_for(zip_path: Path) -> Path:
    return Path(zip_path.stem if zip_path.stem.strip(".") else zip_path.name)


def _listed(found: Input) -> list[Input]:
    try:
        if not found.named or found.obstacle or not _starts_as_zip(found.path):
            return [found]
        from service.cli.files import zip_members  # it loads pydantic, which would hold up the codecs' start

        members = zip_members.members(found.path)
    except (DicomError, OSError) as error:
        return [replace(found, obstacle=getattr(error, "strerror", None) or str(error))]
    if members is None:
        return [found]
    listed = [Input(found.path / each.relative, each.relative, False, member=each) for each in members]
    return listed or [replace(found, obstacle="the zip is empty")]


def _starts_as_zip(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == b"PK"


def _is_earlier_output(found: Input, output: Path, paths: Sequence[Path]) -> bool:
    """An output folder inside an input folder is not searched; an input folder inside the output is."""
    folder = output.resolve()
    asked_for = [path.resolve() for path in paths if path.resolve().is_relative_to(folder)]
    place = found.path.parent.resolve()
    return place.is_relative_to(folder) and not any(place.is_relative_to(path) for path in asked_for)


def _under(path: Path) -> Iterator[Input]:
    if not path.is_dir():
        problem = "it is not a regular file" if path.exists() else "there is no such file"
        yield Input(path, Path(path.name), True, None if path.is_file() else problem)
        return
    unlisted: list[OSError] = []
    seen: set[str] = set()
    for folder, subfolders, names in os.walk(path, onerror=unlisted.append, followlinks=True):
        seen.add(os.path.realpath(folder))
        subfolders[:] = sorted(s for s in subfolders if os.path.realpath(Path(folder, s)) not in seen)
        for file in (Path(folder, name) for name in sorted(names)):
            yield Input(file, file.relative_to(path), False, None if file.is_file() else "it is not a file")
    for error in unlisted:
        place = Path(error.filename)
        yield Input(place, place.relative_to(path), False, f"the folder cannot be read: {error.strerror}")

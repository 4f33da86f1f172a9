"""The files that a command line names, and where each one's output goes."""

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from service.cli.common import WRONG_USAGE, fail


@dataclass(frozen=True)
class Input:
    path: Path
    relative: Path
    named: bool
    """It was named itself, not found in a folder."""
    obstacle: str | None = None
    """Why it must not or cannot be worked on."""


def gather(paths: Sequence[Path], output: Path) -> list[Input]:
    """Each file once. One whose output would land on an input, or on another's output, has an obstacle."""
    for path in paths:
        if path.is_dir() and output.exists() and path.samefile(output):
            fail(f"the output folder is the input folder {path}; inputs are never overwritten", WRONG_USAGE)
    unique: dict[str, Input] = {}
    for found in (each for path in paths for each in _under(path)):
        if found.named or not _is_earlier_output(found, output, paths):
            unique.setdefault(os.path.realpath(found.path), found)
    taken: dict[Path, Path] = {}
    inputs = []
    for each in unique.values():
        target, obstacle = output / each.relative, each.obstacle
        if os.path.realpath(target) in unique:
            obstacle = f"its output {target} is among the inputs, which are never overwritten"
        elif (first := taken.setdefault(each.relative, each.path)) != each.path:
            obstacle = f"its output {target} would replace that of {first}; name their common folder instead"
        inputs.append(replace(each, obstacle=obstacle))
    return inputs


def mask_names(inputs: Sequence[Input]) -> dict[Path, Path]:
    """`<stem>.png`; where stems clash, as those of files named by UID do, the whole relative name."""
    stems = Counter(each.path.stem for each in inputs)
    return {
        each.path: Path(f"{each.path.stem if stems[each.path.stem] == 1 else each.relative}.png")
        for each in inputs
    }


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

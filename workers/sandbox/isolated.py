"""The pipeline as commands and workers call it: in a sandbox, and with no heavy import of its own."""

import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from workers.codecs import syntaxes
from workers.pipeline import profiles
from workers.pipeline.models.report import Fingerprint, Report, Version
from workers.pipeline.models.report import Restored as Restored
from workers.pipeline.profiles import Recipe
from workers.sandbox import remote
from workers.sandbox.process import HungError, Sandbox, SandboxError


class RestoreError(Exception):
    """The instance cannot be decompressed, or written anew."""


def compress(sandbox: Sandbox, path: Path, output: Path, recipe: Recipe, mask: Path | None = None) -> Report:
    """As `run.compress_file`. After a crash, plain lossless coding is tried; after that, or a hang, none."""
    started = time.monotonic()

    def attempt(recipe: Recipe, give_up: str | None = None) -> Report:
        stall, run = recipe.options.stall_seconds, remote.pipeline.run.compress_file
        return sandbox.call_within(stall, run, path, output, recipe, mask, give_up)

    try:
        report = attempt(recipe)
    except HungError as error:
        report = attempt(recipe, str(error))
    except SandboxError as error:
        asked = None if recipe.profile == profiles.AUTO else recipe.profile
        try:
            report = attempt(replace(recipe, profile=profiles.LOSSLESS, name=recipe.name or asked))
            reason = "; ".join(filter(None, [str(error), report.reason]))
            report = report.model_copy(update={"reason": reason, "fell_back": True})
        except SandboxError as again:
            report = attempt(recipe, str(again))
    return report.model_copy(update={"seconds": round(time.monotonic() - started, 3)})


def restore(sandbox: Sandbox, path: Path, output: Path, syntax: str = syntaxes.EXPLICIT_LITTLE) -> Restored:
    """As `restore.restore_file`. Raises `RestoreError`, `DicomError` or `OSError`."""
    return _written(output, lambda: sandbox.call(remote.pipeline.restore.try_restore, path, output, syntax))


def decompress(sandbox: Sandbox, path: Path, output: Path) -> Restored:
    """As `restore.try_decompress`. Raises `RestoreError`, `DicomError` or `OSError`."""
    return _written(output, lambda: sandbox.call(remote.pipeline.restore.try_decompress, path, output))


def rewrite(sandbox: Sandbox, path: Path, output: Path) -> Restored:
    """As `restore.rewrite_file`. Raises `RestoreError`, `DicomError` or `OSError`."""
    return _written(output, lambda: sandbox.call(remote.pipeline.restore.try_restore, path, output, None))


def restore_original(sandbox: Sandbox, path: Path, output: Path) -> Restored:
    """As `rebuilding.restore_original`. Raises `RestoreError`, `DicomError` or `OSError`."""
    rebuild = remote.pipeline.original.rebuilding.try_restore_original
    return _written(output, lambda: sandbox.call(rebuild, path, output))


def version_of(sandbox: Sandbox, source: Path, path: Path, scratch: Path) -> Version | None:
    """As `provenance.version_of`. A file that crashes its decoder is no version. Raises `OSError`."""
    try:
        return sandbox.call(remote.pipeline.provenance.version_of, source, path, scratch)
    except SandboxError:
        return None


def lost_pixels(sandbox: Sandbox, path: Path, scratch: Path) -> str | None:
    """As `provenance.lost_pixels`. Raises `DicomError`, `SandboxError` or `OSError`."""
    return sandbox.call(remote.pipeline.provenance.lost_pixels, path, scratch)


def fingerprint(sandbox: Sandbox, path: Path) -> Fingerprint:
    return sandbox.call(remote.pipeline.comparison.fingerprint_file, path)


def differing_tags(sandbox: Sandbox, stored: Path, arrived: Path) -> list[int]:
    return sandbox.call(remote.pipeline.comparison.differing_tags, stored, arrived)


def _written(output: Path, write: Callable[[], Restored | str]) -> Restored:
    try:
        answer = write()
    except SandboxError as error:
        answer = str(error)
    if isinstance(answer, str):
        output.unlink(missing_ok=True)
        raise RestoreError(answer)
    return answer

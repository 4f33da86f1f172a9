"""What SIGHUP does: read the settings again, and put in force those that need no restart."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TypeVar

from pydantic import BaseModel

from service.config import checks, loading
from service.config.loading import ConfigError
from service.config.model import Config
from service.processes.shared_config import SharedConfig
from workers import logs

RELOADED = (
    "rules",
    "profiles",
    "destinations",
    "peers",
    "retention",
    "limits",
    "store.compact",
    "store.recode",
    "store.cache_mb",
    "store.trash_days",
    "store.scrub_days",
    "store.scrub_mb_per_second",
    "dicom.ae_title",
    "dicom.allowed_addresses",
    "dicom.allowed_calling_aes",
    "dicom.idle_seconds",
    "dicom.prefer",
    "dicom.require_called_ae",
    "http.viewer_url",
    "http.wado_fidelity",
)
"""Every other setting needs a restart. One belongs here only if no process holds on to its old value."""
_REFUSED = "settings not reloaded; the old ones stay"

Model = TypeVar("Model", bound=BaseModel)


def reload(
    shared: SharedConfig, file: Path | None, flags: Mapping[str, object], *, listens: bool = True
) -> None:
    """Read the file again. Variables and flags override it as they did at the start.

    `listens` says whether this command runs the DICOM listener.
    """
    try:
        running, wanted = shared.current(), _read(file, flags)
        taken = _with_reloaded(running, wanted)
        if taken != running and file and not file.read_bytes().strip():
            raise ConfigError(
                f"{file} is empty, as after a failed save; if that is meant, put a comment in it"
            )
        if refusal := checks.refusal(taken, listens=listens) or checks.refusal(wanted, listens=listens):
            raise ConfigError(refusal)
        shared.publish(taken)
        logs.info("settings reloaded", changed=list(_differences(running, taken)))
        if waiting := list(_differences(taken, wanted)):
            logs.warning("changed settings need a restart", settings=waiting)
        checks.log(taken)
    except ConfigError as error:
        logs.warning(_REFUSED, cause=str(error))
    except Exception:  # noqa: BLE001 - the supervisor's edge: no file may end the service
        logs.unforeseen(_REFUSED)


def _read(file: Path | None, flags: Mapping[str, object]) -> Config:
    if file is None:
        raise ConfigError("the service was started with no settings file; restart it with --config")
    if file.exists() and not file.is_file():  # a pipe would block, or read as empty and drop every rule
        raise ConfigError(f"{file} is not a regular file, so it cannot be read again")
    return loading.load(file, flags, warn=lambda _: None)  # it warned at the start


def _with_reloaded(running: Model, wanted: Model, prefix: str = "") -> Model:
    changes = {}
    for name, value in running:
        if f"{prefix}{name}" in RELOADED:
            changes[name] = getattr(wanted, name)
        elif isinstance(value, BaseModel):
            changes[name] = _with_reloaded(value, getattr(wanted, name), f"{prefix}{name}.")
    return running.model_copy(update=changes)


def _differences(old: object, new: object, key: str = "") -> Iterator[str]:
    """Dotted keys, and never values, which may be secrets."""
    if isinstance(old, BaseModel | dict) and isinstance(new, BaseModel | dict):
        before, after = dict(old), dict(new)
        for name in before | after:
            yield from _differences(before.get(name), after.get(name), f"{key}.{name}" if key else name)
    elif old != new:
        yield key

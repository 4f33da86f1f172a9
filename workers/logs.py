"""Structured logs on standard error. Records name jobs, never patients."""

import json
import logging
import os
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

_log = logging.getLogger("pacspress")
_filtering = threading.RLock()
os.register_at_fork(
    before=_filtering.acquire, after_in_parent=_filtering.release, after_in_child=_filtering.release
)


class _Format(logging.Formatter):
    process = "supervisor"

    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        fields = {key: value for key, value in getattr(record, "fields", {}).items() if value is not None}
        if record.exc_info and (error := record.exc_info[1]):
            # An unforeseen error's message may quote an attribute, so only its kind and place are told.
            frames = traceback.extract_tb(error.__traceback__)[-8:]
            fields |= {"error": type(error).__name__, "at": [f"{f.filename}:{f.lineno}" for f in frames]}
            if isinstance(error, ImportError):
                fields["module"] = error.name
        level, event = record.levelname.lower(), record.getMessage().strip()
        if self._as_json:
            when = time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(record.created)) + f".{record.msecs:03.0f}Z"
            head = {"time": when, "level": level, "process": self.process, "event": event}
            return json.dumps(head | fields, default=str)
        pairs = " ".join(f"{key}={json.dumps(value, default=str)}" for key, value in fields.items())
        return f"{time.strftime('%H:%M:%S')} {level:7} {self.process}: {event} {pairs}".rstrip()


def configure(log_format: str, level: str) -> None:
    handler = logging.StreamHandler()
    as_json = log_format == "json" or (log_format == "auto" and not sys.stderr.isatty())
    handler.setFormatter(_Format(as_json))
    logging.basicConfig(level=logging.ERROR, handlers=[handler], force=True)
    _log.setLevel(level.upper())
    # These quote what peers sent, or URLs with their passwords. Their failures are logged where they matter.
    for name in ("pynetdicom", "pydicom", "celery", "kombu", "python_multipart"):
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)


def silence_pydicom() -> None:
    """Drop pydicom's complaints for good, since they quote values. This is for our own processes only."""
    logging.getLogger("pydicom").disabled = True
    warnings.filterwarnings("ignore", module=r"pydicom\.")


@contextmanager
def without_warnings() -> Iterator[None]:
    """Drop warnings during a short block. Threads take turns, or one would restore another's filters."""
    with _filtering, warnings.catch_warnings(action="ignore"):
        yield


def rename(process: str) -> None:
    _Format.process = process


def info(event: str, **fields: object) -> None:
    _log.info(event, extra={"fields": fields})


def warning(event: str, **fields: object) -> None:
    _log.warning(event, extra={"fields": fields})


def unforeseen(event: str, **fields: object) -> None:
    """Log the error that is being handled."""
    _log.exception(event, extra={"fields": fields})

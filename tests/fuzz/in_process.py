"""What lets a way in run inside the fuzzer's child, so that the caps on time and memory hold for it."""

import logging
import tempfile
from itertools import count
from pathlib import Path

from service.config.model import Config
from tests.support.inputs.instances import dataset, picture

_PLACEHOLDER = "2.25.1000000000"
_numbers = count(1_000_000_001)


class RefusedError(Exception):
    """The product has refused the input, for this cause."""


class Records(logging.Handler):
    """What the product has logged."""

    def __init__(self):
        super().__init__()
        self._records = []
        logging.getLogger("pacspress").addHandler(self)
        logging.getLogger("pacspress").setLevel(logging.INFO)

    def emit(self, record):
        self._records.append(record)

    def take(self):
        """Each record since the last call, as its event and fields. An unforeseen error is raised."""
        records, self._records = self._records, []
        for record in records:
            assert record.levelno < logging.ERROR, self.format(record)
        return [{"event": record.msg, **record.fields} for record in records]


def config_in(folder, **settings):
    return Config(data=Path(tempfile.mkdtemp(dir=folder)), **settings)


def small_instance(**attributes):
    uids = {"SOPInstanceUID": _PLACEHOLDER, "StudyInstanceUID": "2.25.2", "SeriesInstanceUID": "2.25.3"}
    return dataset(picture(1, 4, 4), **uids | attributes)


def with_new_uid(data):
    """Or each input would be compared, as a UID conflict, with all those before it."""
    return data.replace(_PLACEHOLDER.encode(), f"2.25.{next(_numbers)}".encode())

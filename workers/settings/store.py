"""The settings that every process shares: where things are kept, and for how long."""

import hashlib
import os
import re
import tempfile
from pathlib import Path
from typing import Annotated

from pydantic import Field, SecretStr, field_validator

from workers.machine import usable_cores
from workers.settings.remote import Destination, Peer, Section

Name = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}$")]


class Workers(Section):
    processes: int | None = Field(
        default=None,
        ge=1,
        le=256,
        description="Compressing workers under `serve`. Unset: one a core, up to 8.",
    )
    lease_seconds: float = Field(
        default=15, ge=2, le=3600, description="How long a silent worker keeps its job or delivery."
    )
    max_attempts: int = Field(
        default=3, ge=1, le=100, description="Workers that an instance may kill before it is passed on as is."
    )

    @property
    def count(self) -> int:
        return self.processes or min(8, usable_cores())


class Limits(Section):
    max_instance_mb: float = Field(
        default=4096, gt=0, le=16_384, description="The largest instance taken in."
    )
    max_upload_mb: float = Field(
        default=16_384, gt=0, description="The largest HTTP request, and the most that a zip may unpack to."
    )
    max_upload_files: int = Field(default=10_000, ge=1, description="The most files in one request or zip.")
    max_calls: int = Field(
        default=16, ge=1, description="The most `/compress` and `/restore` calls at once, in one API process."
    )
    min_free_mb: float = Field(
        default=512, ge=0, description="With less free on the data folder's disk, new instances are refused."
    )
    pull_reserve_mb: float = Field(
        default=1024, ge=0, description="Pulls wait while less than this is free beyond `min_free_mb`."
    )
    pull_max_backlog: int = Field(
        default=1000,
        ge=1,
        description="Pulls wait while this many jobs are queued, or deliveries wait for one destination.",
    )


class Retention(Section):
    originals_days: float | None = Field(
        default=None, ge=0, description="Delete an original this long after delivery; its result stays."
    )
    results_days: float | None = Field(
        default=None, ge=0, description="Delete all of a job's files this long after delivery."
    )
    jobs_days: float | None = Field(
        default=None,
        ge=0,
        description="Remove a job's record this long after it ended, once its files are gone. Totals stay.",
    )
    trials_days: float | None = Field(
        default=None, ge=0, description="Erase a trial this long after it ended."
    )
    after_loss: bool = Field(
        default=False,
        description="Delete even where no destination, and no file that stays, has the unchanged pixels.",
    )


class Storage(Section):
    index_patients: bool = Field(
        default=False,
        description="Let the database hold patients' names and IDs, so that they can be searched.",
    )
    compact: bool = Field(
        default=False, description="Drop an original once its very bytes have been rebuilt from its result."
    )
    recode: bool = Field(
        default=False,
        description="With `compact`: code what was stored earlier again, with the `archive` profile.",
    )
    cache_mb: float = Field(
        default=10_240,
        ge=0,
        description="With `compact`: room for originals that came or were read lately. 0 for none.",
    )
    trash_days: float = Field(
        default=7, ge=0, description="How long what is deleted can be restored. 0 erases it at once."
    )
    scrub_days: float = Field(default=7, gt=0, description="Check every stored file this often.")
    scrub_mb_per_second: float = Field(default=20, ge=0.1, description="The most that the scrub reads.")


class StoreSettings(Section):
    data: Path = Field(
        default=Path("pacspress-data"),
        validate_default=True,
        description="The folder for images and, by default, the database. All machines must share it.",
    )
    database_url: SecretStr | None = Field(
        default=None, description="`postgresql://user:password@host/name`. Unset: SQLite, in the data folder."
    )
    broker_url: SecretStr | None = Field(
        default=None, description="`redis://host:port/0` or `rediss://...`. Unset: `serve` starts its own."
    )
    workers: Workers = Workers()
    limits: Limits = Limits()
    retention: Retention = Retention()
    store: Storage = Storage()
    destinations: dict[Name, Destination] = Field(default={})
    peers: dict[Name, Peer] = Field(default={})

    @field_validator("data", mode="before")
    @classmethod
    def _not_a_url(cls, folder: object) -> object:
        if re.match(r"\s*[A-Za-z][A-Za-z0-9+.-]+:/", str(folder)):  # a `Path` has lost the second slash
            raise ValueError(
                "it must be a folder's path, not a URL. A bucket would be store.url, which this version does "
                "not have"
            )
        return folder

    @field_validator("data")
    @classmethod
    def _absolute(cls, folder: Path) -> Path:
        return folder.expanduser().resolve()

    @field_validator("database_url")
    @classmethod
    def _known_database(cls, url: SecretStr | None) -> SecretStr | None:
        if url and not url.get_secret_value().startswith(
            ("sqlite:///", "postgresql://", "postgresql+psycopg://")
        ):
            raise ValueError("it must start with postgresql:// or sqlite:///")
        return url

    @field_validator("broker_url")
    @classmethod
    def _known_broker(cls, url: SecretStr | None) -> SecretStr | None:
        if url and not url.get_secret_value().startswith(("redis://", "rediss://", "unix:///")):
            raise ValueError("it must start with redis://, rediss:// or unix:///")
        return url


def own_broker_socket(data: Path) -> Path:
    """Where the broker that `serve` starts listens: in the data folder, if that path can name a socket."""
    inside = data / "broker" / "socket"
    if re.fullmatch(r"[A-Za-z0-9_./-]{1,100}", str(inside)):
        return inside
    folder = f"pacspress-{os.getuid()}-{hashlib.sha256(bytes(data)).hexdigest()[:16]}"
    roots = (Path(tempfile.gettempdir()), Path("/tmp"))
    return next(root for root in roots if len(bytes(root)) < 50) / folder / "socket"

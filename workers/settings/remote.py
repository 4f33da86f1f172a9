"""How destinations and peers are described in the configuration."""

import json
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Literal, Self, get_args
from urllib.parse import SplitResult, unquote, urlsplit

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    FilePath,
    IPvAnyNetwork,
    PrivateAttr,
    SecretStr,
    field_validator,
    model_validator,
)

from workers.pipeline.models.report import Fidelity

SCHEMES = ("dicom", "dicom+tls", "http", "https", "file")
AE_TITLE = r"^[ -\[\]-~]{0,15}[!-\[\]-~]$"
"""Up to 16 printable ASCII characters, without a backslash (PS3.5 6.2)."""
STALLED_SECONDS = 300
SyntaxName = Literal["jpegls", "jpeg", "jpeg2000", "htj2k", "rle", "jpegxl", "hevc", "h264", "archive"]
USUAL_SYNTAXES: tuple[SyntaxName, ...] = ("jpegls", "jpeg")
"""Those that nearly every PACS can show."""
_PROXY = re.compile(r"https?://([^/?#\s]*@)?([\w.-]+|\[[0-9a-fA-F:]+\])(:(?P<port>[0-9]{1,5}))?/?")
Right = Literal["find", "retrieve", "commit"]


class Section(BaseModel):
    """A table of the configuration file."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, hide_input_in_errors=True)


class RemoteSystem(Section):
    """What it takes to reach another system."""

    url: str
    calling_ae: str = Field(default="PACSPRESS", pattern=AE_TITLE, description="Our AE title towards it.")
    timeout_seconds: float = Field(default=60, gt=0, le=3600, description="How long it may stay silent.")
    tls_ca: FilePath | None = Field(default=None, description="Certificates to trust, not the system's.")
    tls_cert: FilePath | None = Field(default=None, description="Our certificate, for mutual TLS.")
    tls_key: FilePath | None = Field(default=None, description="Its private key.")
    authorization: SecretStr | None = Field(
        default=None, description="The Authorization header for STOW-RS, such as `Bearer ...`."
    )
    token_file: Path | None = Field(
        default=None, description="In place of that, a file with a bearer token. It is read for each request."
    )
    oauth_token_url: str | None = Field(
        default=None,
        pattern=r"^https?://[^/\s]",
        description="In place of that, where to get tokens by OAuth 2.0 client credentials.",
    )
    oauth_client_id: str | None = Field(default=None, description="Our client id there.")
    oauth_client_secret: SecretStr | None = Field(default=None, description="Its secret.")
    oauth_scope: str | None = Field(default=None, description="The scope to ask for, if any.")
    oauth_audience: str | None = Field(default=None, description="The audience to ask for, if any.")
    proxy: SecretStr | None = Field(
        default=None,
        description="`http://host:port` of an outbound proxy for DICOMweb and `oauth_token_url`, with "
        "`user:password@` before the host if it needs a login.",
    )

    @field_validator("proxy")
    @classmethod
    def _usable_proxy(cls, proxy: SecretStr | None) -> SecretStr | None:
        found = proxy and _PROXY.fullmatch(proxy.get_secret_value())
        if proxy is not None and not (found and 0 < int(found["port"] or 80) < 2**16):
            raise ValueError("it must be http://host:port or https://host:port")
        return proxy

    @field_validator("url")
    @classmethod
    def _usable(cls, url: str) -> str:
        parts = urlsplit(url)
        if parts.scheme not in SCHEMES:
            raise ValueError(f"it must start with one of {', '.join(f'{name}://' for name in SCHEMES)}")
        if parts.scheme == "file" and (parts.netloc or not parts.path.startswith("/")):
            raise ValueError("a folder is written file:///absolute/path")
        if parts.scheme != "file" and (not parts.hostname or parts.port == 0):
            raise ValueError("it names no host")
        title = unquote(parts.username or "")
        if parts.scheme.startswith("dicom") and not (0 < len(title) <= 16 and title.isascii() and parts.port):
            raise ValueError("it must be dicom://AE@host:port, with an AE title of up to 16 characters")
        return url

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.tls_ca or self.tls_cert) and self.parts.scheme not in ("dicom+tls", "https"):
            raise ValueError("tls_ca and tls_cert need a dicom+tls:// or https:// url")
        oauth = [self.oauth_token_url, self.oauth_client_id, self.oauth_client_secret]
        if any([*oauth, self.oauth_scope, self.oauth_audience]) and not all(oauth):
            raise ValueError("OAuth needs oauth_token_url, oauth_client_id and oauth_client_secret")
        if sum(map(bool, [self.authorization, self.token_file, self.oauth_token_url])) > 1:
            raise ValueError("give only one of authorization, token_file and oauth_token_url")
        if (self.token_file or self.oauth_token_url) and not self.parts.scheme.startswith("http"):
            raise ValueError("token_file and oauth_token_url need an http:// or https:// url")
        if self.proxy and not self.parts.scheme.startswith("http"):
            raise ValueError("proxy needs an http:// or https:// url")
        return self

    @property
    def is_dimse(self) -> bool:
        return self.parts.scheme.startswith("dicom")

    @property
    def parts(self) -> SplitResult:
        return urlsplit(self.url)

    @property
    def ae_title(self) -> str:
        """Empty unless it is reached over DICOM."""
        return unquote(self.parts.username or "").strip() if self.is_dimse else ""

    @property
    def shown_url(self) -> str:
        """The URL without a web login or query, either of which may be a secret."""
        parts = self.parts
        if parts.scheme.startswith("http"):
            return parts._replace(netloc=parts.netloc.rpartition("@")[2], query="").geturl()
        return self.url


class Destination(RemoteSystem):
    url: str = Field(
        description="`dicom://AE@host:port`, `dicom+tls://AE@host:port`, the `http(s)://` root of a "
        "DICOMweb service, or `file:///folder`."
    )
    fidelity: Fidelity = Field(default=Fidelity.LOSSLESS, description="The most loss that it takes.")
    syntaxes: tuple[SyntaxName, ...] | None = Field(
        default=None,
        description="All that we may recode into for it: any of `jpegls`, `jpeg`, `jpeg2000`, `htj2k`, "
        "`rle`, `jpegxl`, `hevc`, `h264` and `archive`. Unset: `jpegls`, `jpeg`, and what a rule's profile "
        "or codec makes, but never `archive`.",
    )
    passthrough: bool = Field(
        default=True, description="What came as video or JPEG XL goes unchanged, where that is accepted."
    )
    send_original: bool = Field(
        default=False, description="Where it is sent changed pixels, send the unchanged instance too."
    )
    keep_references: bool = Field(
        default=False, description="The same, but only where a report or the like points at the instance."
    )
    commitment: bool = Field(default=False, description="Ask for Storage Commitment (DICOM only).")
    commitment_seconds: float = Field(
        default=3600, gt=0, description="How long to wait for the commitment before asking again."
    )
    read_back: bool = Field(
        default=True,
        description="Retention first fetches its copy, and compares the pixels. If false, its commitment is "
        "trusted, or else its answer to the store.",
    )
    forward_conflicts: bool = Field(
        default=False,
        description="Send an instance whose UID came before with other content. Otherwise it is held "
        "until retried by hand. A folder always gets it, under another name.",
    )
    retry_max_seconds: float = Field(
        default=60, ge=1, le=86_400, description="The wait between tries doubles from 1 second up to this."
    )
    stalled_seconds: float = Field(
        default=STALLED_SECONDS, gt=0, description="A delivery that has waited longer makes it `stalled`."
    )
    trust_http_status: bool = Field(
        default=False,
        description="Take a STOW-RS success whose reply does not list the instance as delivered. "
        "Retention then keeps the files.",
    )

    _rules_syntaxes: frozenset[SyntaxName] = PrivateAttr(default=frozenset())

    @model_validator(mode="before")
    @classmethod
    def _has_no_codecs(cls, values: object) -> object:
        if isinstance(values, dict) and "codecs" in values:
            given = f"{values.get('syntaxes', USUAL_SYNTAXES)} {values['codecs']}"
            words = re.findall(r"[a-z0-9]+", re.sub(r"[ _-](?=xl|ls|2000)", "", given.lower()))
            if "syntaxes" not in values and values.get("fidelity") == Fidelity.LOSSY:
                words += ["hevc", "h264"]
            listed = json.dumps([name for name in get_args(SyntaxName) if name in words])
            raise ValueError(f"a destination has no codecs; write syntaxes = {listed} in its place")
        return values

    @model_validator(mode="after")
    def _can_commit(self) -> Self:
        if self.commitment and not self.is_dimse:
            raise ValueError("commitment needs a dicom:// or dicom+tls:// url")
        return self

    def with_rules_syntaxes(self, names: Iterable[SyntaxName]) -> Self:
        """Return a copy that knows which syntaxes the rules that send to it ask for."""
        copy = self.model_copy()
        copy._rules_syntaxes = frozenset(names) - {"archive"}  # only pacspress can read it
        return copy

    @property
    def allowed_syntaxes(self) -> frozenset[SyntaxName]:
        """All that we may recode into. Video is lossy, so `fidelity` decides on it where none are listed."""
        if self.syntaxes is not None:
            return frozenset(self.syntaxes)
        video: tuple[SyntaxName, ...] = ("hevc", "h264") if self.fidelity is Fidelity.LOSSY else ()
        return self._rules_syntaxes.union(USUAL_SYNTAXES, video)

    @property
    def folder(self) -> Path | None:
        return Path(unquote(self.parts.path)) if self.parts.scheme == "file" else None


class Peer(RemoteSystem):
    url: str = Field(
        description="`dicom://AE@host:port`, `dicom+tls://AE@host:port`, or the `http(s)://` root of a "
        "DICOMweb service."
    )
    syntaxes: tuple[SyntaxName, ...] = Field(
        default=("jpegls", "jpeg", "jpeg2000", "htj2k", "rle", "hevc", "h264"),
        description="All that we may recode into when it retrieves; `jpegxl` and `archive` may be added. "
        "With `[]` it gets each instance as received, or else uncompressed.",
    )
    may: tuple[Right, ...] = Field(
        default=(), description="What it may ask of us over DICOM: any of `find`, `retrieve` and `commit`."
    )
    source_addresses: tuple[IPvAnyNetwork, ...] = Field(
        default=(),
        description="Addresses or networks from which it may ask, besides the host in `url`. For a peer "
        "whose address is changed on the way, as by NAT or a container's published port.",
    )
    pull_method: Literal["auto", "move", "get"] = Field(
        default="auto",
        description="How a pull retrieves over DICOM. `auto` is C-MOVE, and C-GET for what that does not "
        "bring.",
    )
    pull_move_ae: str | None = Field(
        default=None, pattern=AE_TITLE, description="The destination of a C-MOVE. Unset: `dicom.ae_title`."
    )
    pull_parallel: int = Field(default=2, ge=1, le=16, description="Studies that are fetched at once.")
    pull_mb_per_second: float | None = Field(
        default=None, gt=0, description="The most that is fetched, on average. Pulls wait between studies."
    )
    pull_hours: tuple[str, ...] = Field(
        default=(),
        description='When pulls may work, in local time: `["19:00-06:00", "Sat-Sun"]`. Empty: always.',
    )

    @field_validator("pull_hours", mode="before")
    @classmethod
    def _as_list(cls, value: object) -> object:
        return [value] if isinstance(value, str) else value

    @field_validator("pull_hours")
    @classmethod
    def _are_hours(cls, texts: tuple[str, ...]) -> tuple[str, ...]:
        for text in texts:
            Window.parse(text)
        return texts

    @model_validator(mode="after")
    def _can_ask(self) -> Self:
        if self.parts.scheme == "file":
            raise ValueError("a peer cannot be a folder")
        if self.may and not self.is_dimse:
            raise ValueError("may needs a dicom:// or dicom+tls:// url; over HTTP a token gives access")
        if self.pull_method != "auto" and not self.is_dimse:
            raise ValueError("pull_method needs a dicom:// or dicom+tls:// url; over HTTP it is WADO-RS")
        return self


_DAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_DAY = "|".join(_DAYS)
_WINDOW = re.compile(
    rf"(?:({_DAY})(?:-({_DAY}))?)? *(?:(\d\d?)(?::([0-5]\d))? *- *(\d\d?)(?::([0-5]\d))?)?", re.ASCII
)
_DAY_MINUTES = 24 * 60


@dataclass(frozen=True)
class Window:
    weekdays: frozenset[int]
    """Those on which it opens. It may close on the next."""
    start_minute: int
    minutes: int

    @classmethod
    def parse(cls, text: str) -> "Window":
        """Raises `ValueError`."""
        found = _WINDOW.fullmatch(text.strip().lower().replace("–", "-"))
        if found is None or not found[0]:
            raise ValueError("each is written 19:00-06:00, Sat-Sun or Mon-Fri 20:00-05:00")
        first, last = (_DAYS.index(found[1]), _DAYS.index(found[2] or found[1])) if found[1] else (0, 6)
        start = 60 * int(found[3] or 0) + int(found[4] or 0)
        end = 60 * int(found[5] or 24) + int(found[6] or 0)
        if start >= _DAY_MINUTES or end > _DAY_MINUTES or start == end:
            raise ValueError("a window lies between 00:00 and 24:00, and does not end when it starts")
        weekdays = frozenset((first + later) % 7 for later in range((last - first) % 7 + 1))
        return cls(weekdays, start, (end - start) % _DAY_MINUTES or _DAY_MINUTES)

    def holds(self, when: datetime) -> bool:
        days_later, minute = divmod(60 * when.hour + when.minute - self.start_minute, _DAY_MINUTES)
        return minute < self.minutes and (when.weekday() + days_later) % 7 in self.weekdays


def is_within_hours(windows: Sequence[str], when: datetime) -> bool:
    return not windows or any(Window.parse(each).holds(when) for each in windows)

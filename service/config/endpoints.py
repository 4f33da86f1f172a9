"""The settings of the two ports: `[http]` and `[dicom]`."""

import ipaddress
import re
from typing import Annotated, Literal, Self

from pydantic import Field, FilePath, IPvAnyNetwork, SecretStr, field_validator, model_validator

from workers.pipeline.models.report import Fidelity
from workers.settings.remote import AE_TITLE, Section

AeTitle = Annotated[str, Field(pattern=AE_TITLE)]


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


class Endpoint(Section):
    host: str = Field(default="127.0.0.1", min_length=1, description="The address to listen on.")
    allowed_addresses: tuple[IPvAnyNetwork, ...] = Field(
        default=(),
        description="Addresses or networks (`10.1.0.0/16`) that may connect. Empty: all. "
        "Beyond loopback, the DICOM listener needs this or `tls_client_ca`.",
    )
    idle_seconds: float = Field(default=60, gt=0, le=86_400, description="How long a peer may stay silent.")
    tls_cert: FilePath | None = Field(default=None, description="Our certificate, in PEM. It turns TLS on.")
    tls_key: FilePath | None = Field(default=None, description="Its private key, if not in the same file.")
    tls_client_ca: FilePath | None = Field(
        default=None, description="Mutual TLS: peers must show a certificate that this authority signed."
    )

    @model_validator(mode="after")
    def _tls_is_whole(self) -> Self:
        if (self.tls_key or self.tls_client_ca) and not self.tls_cert:
            raise ValueError("tls_key and tls_client_ca need tls_cert")
        return self

    def admits(self, address: str) -> bool:
        if not self.allowed_addresses:
            return True
        peer = ipaddress.ip_address(address)
        return any((getattr(peer, "ipv4_mapped", None) or peer) in net for net in self.allowed_addresses)


class Http(Endpoint):
    port: int = Field(default=8080, ge=0, le=65535, description="0 picks a free one.")
    require_login: bool = Field(
        default=True,
        description="With `false`, every user of this machine is an administrator, with no token. "
        "It counts only where `host` is loopback.",
    )
    admin_token: SecretStr | None = Field(
        default=None,
        min_length=16,
        description="One more token with the admin role, besides the one in the data folder's `admin-token`.",
    )
    allowed_hosts: tuple[str, ...] = Field(
        default=(),
        description="Names that the Host header may hold, besides loopback's. Empty: see Security.",
    )
    cors_origins: tuple[str, ...] = Field(
        default=(), description="Origins (`https://viewer.example`) whose pages may call the API."
    )
    max_connections: int = Field(default=200, ge=2, description="Past this many, requests get 503.")
    wado_fidelity: Fidelity = Field(
        default=Fidelity.LOSSLESS,
        description="The most loss that WADO-RS serves to a client that names none.",
    )
    viewer_url: str | None = Field(
        default=None,
        description="The dashboard links each study to this address, with its UID in place of `{study}`.",
    )
    frame_cache_mb: int = Field(
        default=512, ge=1, description="The memory in which decoded frames are kept for viewing."
    )

    @field_validator("cors_origins")
    @classmethod
    def _are_origins(cls, origins: tuple[str, ...]) -> tuple[str, ...]:
        if not all(re.fullmatch(r"\*|https?://[^/\s*]+/?", origin) for origin in origins):
            raise ValueError("each is written scheme://host[:port], with no path")
        return tuple(origin.rstrip("/").lower() for origin in origins)

    @field_validator("viewer_url")
    @classmethod
    def _opens_a_study(cls, url: str | None) -> str | None:
        if url is not None and not re.fullmatch(r"((https?|weasis)://|/)\S*\{study\}\S*", url):
            raise ValueError("it starts with https://, http://, weasis:// or /, and holds {study}")
        return url

    @model_validator(mode="after")
    def _not_open_to_every_site(self) -> Self:
        if "*" in self.cors_origins and not self.needs_login:
            raise ValueError('cors_origins "*" needs require_login, or any web page could read the images')
        return self

    @property
    def needs_login(self) -> bool:
        return self.require_login or not is_loopback(self.host)


class Dicom(Endpoint):
    port: int = Field(default=11112, ge=0, le=65535, description="0 picks a free one.")
    ae_title: AeTitle = Field(default="PACSPRESS", description="Our AE title.")
    require_called_ae: bool = Field(default=False, description="Refuse senders that call any other title.")
    allowed_calling_aes: tuple[AeTitle, ...] = Field(
        default=(), description="AE titles that may send; `*` and `?` are wildcards. Empty: all."
    )
    max_associations: int = Field(default=32, ge=1, le=300, description="Further ones are told to try later.")
    prefer: Literal["sender", "lossless"] = Field(
        default="sender",
        description="Of one context's transfer syntaxes: the sender's first, or its first lossless one. "
        "With `lossless`, a sender that holds lossy JPEG and also offers a lossless syntax must decode it.",
    )

    @property
    def refusal(self) -> str | None:
        """Why the listener must not run with these settings. Commands that do not listen may use them."""
        if is_loopback(self.host) or self.allowed_addresses or self.tls_client_ca:
            return None
        return (
            f"dicom.host is {self.host}, so any machine could send. Name the senders in "
            "dicom.allowed_addresses (PACSPRESS_DICOM_ALLOWED_ADDRESSES), or set dicom.tls_client_ca"
        )

    @property
    def is_local(self) -> bool:
        """Whether only this machine can connect."""
        networks = self.allowed_addresses
        return is_loopback(self.host) or (bool(networks) and all(each.is_loopback for each in networks))

"""One request of a peer that has the right to make it."""

from dataclasses import dataclass
from io import BytesIO

from pydicom.dataset import Dataset
from pynetdicom import dsutils

from service.config.model import Config
from service.config.routing import Sender
from service.scp.archive.access import Model, Status
from service.scp.transfer import ContextResult, Transfer
from workers.catalog.store import Store
from workers.codecs.syntaxes import EXPLICIT_BIG, IMPLICIT_LITTLE
from workers.net.dimse.messages import Fields, Request
from workers.settings.remote import Peer


@dataclass(frozen=True)
class Call:
    config: Config
    store: Store
    sender: Sender
    peer_name: str
    model: Model
    request: Request
    context: ContextResult

    @property
    def peer(self) -> Peer:
        return self.config.peers[self.peer_name]

    @property
    def encoding(self) -> tuple[bool, bool]:
        """Whether its data sets have implicit VR, and whether they are little endian."""
        syntax = self.context.transfer_syntax
        return syntax == IMPLICIT_LITTLE, syntax != EXPLICIT_BIG

    def audit(self, action: str, *targets: str) -> None:
        self.store.audit(f"peer {self.peer_name}", action, *targets, address=self.sender.address)

    def respond(
        self,
        transfer: Transfer,
        status: Status,
        identifier: Dataset | None = None,
        *,
        counts: Fields | None = None,
        comment: str = "",
    ) -> None:
        encoded = dsutils.encode(identifier, *self.encoding) if identifier else None
        if identifier and not encoded:
            raise ValueError("the identifier cannot be encoded")
        fields = {**self.request.response_fields(status.code, comment), **(counts or {})}
        transfer.send(self.context.id, fields, BytesIO(encoded) if encoded else None)

"""C-GET's C-STOREs, on the association that the request came on."""

from collections.abc import Sequence

from service.scp.transfer import Transfer
from workers.net.dimse import storage
from workers.net.dimse.pdu import ProtocolError
from workers.net.statuses import Action, Response
from workers.net.transport import OutboundFile


class GetTransport:
    """A `Transport` over the contexts for which the peer has taken the role of Storage SCP."""

    last_resort: tuple[str, ...] = ()

    def __init__(self, transfer: Transfer) -> None:
        self._transfer = transfer
        self._context_ids = {
            (each.abstract_syntax, each.transfer_syntax): each.id
            for each in transfer.contexts.values()
            if each.roles and each.roles.scp
        }

    def accepted(self, sop_class_uid: str, syntaxes: Sequence[str]) -> list[str]:
        return [syntax for syntax in syntaxes if (sop_class_uid, syntax) in self._context_ids]

    def send(self, file: OutboundFile) -> Response:
        context_id = self._context_ids.get((file.sop_class_uid, file.transfer_syntax))
        if context_id is None:
            return Response(Action.NEXT_FORM, None, "it has no presentation context for the instance")
        if not storage.is_uid(file.sop_instance_uid):
            return storage.UNSENDABLE_UID
        with file.path.open("rb") as data_set:
            data_set.seek(file.data_set_offset)
            try:
                return storage.response_of(
                    self._transfer.request(context_id, storage.request_fields(file), data_set)
                )
            except (
                OSError
            ) as error:  # nothing may follow half a message, so this is no failure of one instance
                raise ProtocolError(f"a C-STORE sub-operation broke off ({type(error).__name__})") from error

    def echo(self) -> None:
        """The association is known to be open."""

    def close(self) -> None:
        """The association is the peer's to release."""

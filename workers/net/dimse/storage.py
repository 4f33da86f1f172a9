"""The Storage SCU (PS3.4 B): C-STORE over one lasting association."""

from collections.abc import Sequence

from workers.codecs.syntaxes import EXPLICIT_LITTLE, IMPLICIT_LITTLE
from workers.net import statuses
from workers.net.dimse.association import MAX_CONTEXTS, AbortedError, Association, Context
from workers.net.dimse.messages import Command, Field, Fields, Message
from workers.net.statuses import Action, Response
from workers.net.transport import OnProgress, OutboundFile, UnreachableError
from workers.settings.remote import Destination

VERIFICATION = "1.2.840.10008.1.1"
_ECHO_CONTEXTS = (Context(VERIFICATION, IMPLICIT_LITTLE), Context(VERIFICATION, EXPLICIT_LITTLE))
_MEDIUM_PRIORITY = 0
UNSENDABLE_UID = Response(Action.FAIL, None, "its SOP Instance UID cannot be put in a DICOM message")


class StorageScu:
    last_resort: tuple[str, ...] = ()

    def __init__(
        self,
        destination: Destination,
        on_progress: OnProgress = lambda: None,
        originator: Fields | None = None,
        own_mark: str = "",
    ) -> None:
        """`originator` names the C-MOVE that the instances are sent for."""
        self._originator, self._own_mark = originator or {}, own_mark
        self._destination, self._on_progress = destination, on_progress
        self._association: Association | None = None
        self._proposed: list[Context] = []
        """Oldest first. They are proposed again, so that a mixed stream settles on one association."""

    def accepted(self, sop_class_uid: str, syntaxes: Sequence[str]) -> list[str]:
        contexts = [
            Context(sop_class_uid, each) for each in syntaxes if is_uid(sop_class_uid) and is_uid(each)
        ]
        accepted = self._associate(contexts).context_ids
        return [context.transfer_syntax for context in contexts if context in accepted]

    def send(self, file: OutboundFile) -> Response:
        if not is_uid(file.sop_instance_uid):
            return UNSENDABLE_UID
        context = Context(file.sop_class_uid, file.transfer_syntax)
        association = self._associate([context])
        if context not in association.context_ids:
            return Response(Action.RETRY, None, "it no longer accepts the transfer syntax")
        fields = {**request_fields(file), **self._originator}
        with file.path.open("rb") as data_set:
            data_set.seek(file.data_set_offset)
            try:
                response = association.request(context, fields, data_set)
            except AbortedError as error:
                return Response(Action.ABORTED, None, str(error))
        return response_of(response)

    def echo(self) -> None:
        association = self._associate([])
        context = next((each for each in _ECHO_CONTEXTS if each in association.context_ids), None)
        if context is None:
            raise UnreachableError("it answers, but does not accept C-ECHO")
        fields: Fields = {Field.COMMAND: Command.C_ECHO, Field.AFFECTED_CLASS: VERIFICATION}
        try:
            status = association.request(context, fields).number(Field.STATUS)
        except AbortedError as error:
            raise UnreachableError(str(error)) from error
        if status:
            raise UnreachableError(f"it answered C-ECHO with {statuses.hexadecimal(status)}")

    def close(self) -> None:
        association, self._association = self._association, None
        if association is not None:
            association.release()

    def _associate(self, contexts: Sequence[Context]) -> Association:
        """An association on which `contexts` were proposed."""
        current = self._association
        # Between operations, all that a peer can have sent is the end of the association.
        if current and current.is_open and not current.has_input() and set(contexts) <= set(self._proposed):
            return current
        self.close()
        others = [context for context in self._proposed if context not in contexts]
        self._proposed = [*others, *contexts][len(_ECHO_CONTEXTS) - MAX_CONTEXTS :]
        self._association = Association(
            self._destination, [*_ECHO_CONTEXTS, *self._proposed], self._on_progress, self._own_mark
        )
        return self._association


def request_fields(file: OutboundFile) -> Fields:
    return {
        Field.COMMAND: Command.C_STORE,
        Field.AFFECTED_CLASS: file.sop_class_uid,
        Field.AFFECTED_INSTANCE: file.sop_instance_uid,
        Field.PRIORITY: _MEDIUM_PRIORITY,
    }


def response_of(message: Message) -> Response:
    code = statuses.hexadecimal(message.number(Field.STATUS) or 0)
    row = statuses.look_up(statuses.C_STORE, code)
    return Response(row.action, code, f"it answered {code}, {row.meaning}", message.text(Field.ERROR_COMMENT))


def is_uid(text: str) -> bool:
    return 0 < len(text) <= 64 and text.isascii() and text.isprintable() and "\\" not in text

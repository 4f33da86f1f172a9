"""A DIMSE request's command set, and its response's (PS3.7 9.3 and 10.3)."""

from dataclasses import dataclass

from service.scp.pdus import ProtocolError
from workers.net.dimse.messages import RESPONSE, Command, Field, Message, encode_command

_LONGEST_UID = 128
"""Twice what PS3.5 allows, so that a sender of an overlong one still knows its response."""
_LONGEST_COMMENT = 64


@dataclass(frozen=True)
class Request:
    command: Command
    message_id: int | None
    sop_class_uid: str
    sop_instance_uid: str
    has_data_set: bool
    event_type: int | None
    action_type: int | None
    move_destination: str

    @classmethod
    def parse(cls, message: Message) -> "Request":
        """Raises `ProtocolError`."""
        try:
            command = Command(message.number(Field.COMMAND) or 0)
        except ValueError:
            raise ProtocolError("a command set has no Command Field that names a request") from None
        return cls(
            command,
            message.number(Field.MESSAGE_ID),
            (message.text(Field.AFFECTED_CLASS) or message.text(Field.REQUESTED_CLASS))[:_LONGEST_UID],
            (message.text(Field.AFFECTED_INSTANCE) or message.text(Field.REQUESTED_INSTANCE))[:_LONGEST_UID],
            # A C-STORE that does not say whether a data set follows has one.
            message.has_data_set
            or (command is Command.C_STORE and message.number(Field.DATA_SET_TYPE) is None),
            message.number(Field.EVENT_TYPE),
            message.number(Field.ACTION_TYPE),
            message.text(Field.MOVE_DESTINATION),
        )

    def response(self, status: int, comment: str = "") -> bytes:
        return encode_command(self.response_fields(status, comment), has_data_set=False)

    def response_fields(self, status: int, comment: str = "") -> dict[Field, int | str]:
        text = comment.encode("ascii", "replace").decode().replace("\\", "/")[:_LONGEST_COMMENT]
        fields: dict[Field, int | str | None] = {
            Field.AFFECTED_CLASS: self.sop_class_uid,
            Field.COMMAND: self.command | RESPONSE,
            Field.RESPONDS_TO: self.message_id,
            Field.STATUS: status,
            Field.ERROR_COMMENT: text + " " * (len(text) % 2),
            Field.AFFECTED_INSTANCE: self.sop_instance_uid,
            Field.EVENT_TYPE: self.event_type,
            Field.ACTION_TYPE: self.action_type,
        }
        return {field: value for field, value in fields.items() if value is not None and value != ""}

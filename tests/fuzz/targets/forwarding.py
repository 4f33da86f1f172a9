"""What a destination answers: to an association request and a C-STORE, and to STOW-RS."""

import json
import socket
import threading
from contextlib import closing, suppress

from tests.fuzz.engine import Target
from workers.codecs.syntaxes import EXPLICIT_LITTLE
from workers.net.dicomweb import reply
from workers.net.dimse import pdu
from workers.net.dimse.messages import RESPONSE, Command, Field, encode_command
from workers.net.dimse.storage import StorageScu
from workers.net.transport import OutboundFile, UnreachableError
from workers.settings.remote import Destination

_UID = "1.2.3.4"


def dimse_seeds(_):
    syntax = pdu.item(pdu.Item.TRANSFER_SYNTAX, EXPLICIT_LITTLE.encode())
    items = pdu.item(pdu.Item.ANSWERED_CONTEXT, b"\5\0\0\0" + syntax)
    items += pdu.item(pdu.Item.USER_INFORMATION, pdu.item(pdu.Item.MAXIMUM_LENGTH, (16384).to_bytes(4)))
    accepted = pdu.encode(pdu.Type.ASSOCIATE_AC, bytes(pdu.FIXED_FIELDS.size) + items)
    fields = {Field.COMMAND: Command.C_STORE | RESPONSE, Field.RESPONDS_TO: 1, Field.ERROR_COMMENT: "full"}
    commands = (encode_command(fields | {Field.STATUS: code}, has_data_set=False) for code in (0, 0xA700))
    return [accepted + pdu.data(5, pdu.IS_COMMAND | pdu.IS_LAST, command) for command in commands]


def store(answers, folder):
    def answer():
        with suppress(OSError), server.accept()[0] as connection:
            connection.sendall(answers)
            connection.shutdown(socket.SHUT_WR)
            while connection.recv(1 << 16):
                pass

    (path := folder / "data-set").write_bytes(bytes(64))
    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=answer, daemon=True).start()
        with closing(StorageScu(Destination(url=f"dicom://PACS@127.0.0.1:{server.getsockname()[1]}"))) as scu:
            scu.send(OutboundFile(path, _UID, _UID, EXPLICIT_LITTLE, 0))


def stow_seeds(_):
    item = {"00081155": {"vr": "UI", "Value": [_UID]}, "00081197": {"vr": "US", "Value": [272]}}
    attribute = '<DicomAttribute tag="{}"><{kind} number="1">{}</{kind}></DicomAttribute>'.format
    xml = attribute("00081199", attribute("00081155", _UID, kind="Value"), kind="Item")
    texts = [json.dumps({tag: {"vr": "SQ", "Value": [item]}}) for tag in ("00081198", "00081199")]
    return [
        text.encode() for text in (*texts, f'<?xml version="1.0"?><NativeDicomModel>{xml}</NativeDicomModel>')
    ]


def read_reply(body, _):
    assert not reply.read(body, _UID).is_listed or _UID.encode() in body


TARGETS = [
    Target("c-store-response", dimse_seeds, store, (UnreachableError,), quick_inputs=300),
    Target("stow-reply", stow_seeds, read_reply, tokens=(b"[", b"{", b"null", b"<Item>"), quick_inputs=1000),
]

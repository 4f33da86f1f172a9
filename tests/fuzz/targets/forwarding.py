"""What a destination answers: to an association request and a C-STORE, and to STOW-RS."""

import json
import socket
import threading
from contextlib import closing, suppress

from tests.fuzz.engine import Target
from tests.support.peers import upper_layer as wire
from workers.codecs.syntaxes import EXPLICIT_LITTLE
from workers.net.dicomweb import reply
from workers.net.dimse import pdu
from workers.net.dimse.messages import RESPONSE, Command, Field, encode_command
from workers.net.dimse.storage import StorageScu
from workers.net.transport import OutboundFile, UnreachableError
from workers.settings.remote import Destination

_UID = "1.2.3.4"


def dimse_seeds(_):
    answered = [pdu.ContextItem(5, "", (EXPLICIT_LITTLE,))]
    accepted = pdu.Associate(pdu.Type.ASSOCIATE_AC, b"", b"", answered, {}, max_length=16384).encode()
    fields = {Field.COMMAND: Command.C_STORE | RESPONSE, Field.RESPONDS_TO: 1, Field.ERROR_COMMENT: "full"}
    commands = (encode_command(fields | {Field.STATUS: code}, has_data_set=False) for code in (0, 0xA700))
    seeds = [accepted + wire.message(command, number=5) for command in commands]
    command = encode_command(fields | {Field.STATUS: 0}, has_data_set=True)
    in_pieces = wire.data_pdu((1, command[:20]), (3, command[20:]), (0, bytes(8)), (2, b""), number=5)
    return [*seeds, accepted + in_pieces + wire.RELEASE_RQ]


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

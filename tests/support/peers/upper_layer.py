"""An SCU that writes its PDUs by hand (PS3.8 9.3), so that it can send what no toolkit would."""

import io
import socket
import struct
from contextlib import contextmanager

from pydicom import Dataset, uid
from pynetdicom.dsutils import decode, encode
from pynetdicom.pdu import A_ASSOCIATE_AC

ACCEPT, REJECT, DATA, RELEASED, ABORT = 2, 3, 4, 6, 7
RELEASE_RQ, ABORT_RQ = struct.pack(">BxL4x", 5, 4), struct.pack(">BxL4x", 7, 4)
CAPTURE, VERIFICATION, PUSH_MODEL = (
    uid.SecondaryCaptureImageStorage,
    "1.2.840.10008.1.1",
    "1.2.840.10008.1.20.1",
)


def item(kind, value):
    value = value.encode("latin-1") if isinstance(value, str) else value
    return struct.pack(">BxH", kind, len(value)) + value


def context(number=1, sop_class=CAPTURE, syntaxes=(uid.ExplicitVRLittleEndian,), more=b""):
    proposed = b"".join(item(0x40, syntax) for syntax in syntaxes)
    return item(0x20, bytes([number, 0, 0, 0]) + item(0x30, sop_class) + proposed + more)


def role(sop_class, scu, scp):
    return item(0x54, struct.pack(">H", len(sop_class)) + sop_class.encode() + bytes([scu, scp]))


def request(*items, calling=b"SCANNER", called=b"PACSPRESS", version=1, max_pdu=16384, user=b""):
    """An A-ASSOCIATE-RQ. With no items it has one context, number 1, for Secondary Capture."""
    limit = b"" if max_pdu is None else item(0x51, struct.pack(">L", max_pdu))
    body = struct.pack(">H2x", version) + called.ljust(16) + calling.ljust(16) + bytes(32)
    body += item(0x10, "1.2.840.10008.3.1.1.1") + b"".join(items or [context()])
    body += item(0x50, limit + item(0x52, "2.25.1") + user)
    return struct.pack(">BxL", 1, len(body)) + body


def data_pdu(*fragments, number=1):
    """Each fragment is a message control header and its bytes."""
    body = b"".join(struct.pack(">LBB", len(data) + 2, number, control) + data for control, data in fragments)
    return struct.pack(">BxL", DATA, len(body)) + body


def command(field, sop_class, *, has_data_set=True, **more):
    made = Dataset()
    made.update({"AffectedSOPClassUID": sop_class, "CommandField": field, "MessageID": 7} | more)
    made.CommandDataSetType = 0 if has_data_set else 0x0101
    return encode(made, True, True)


def store_message(made):
    """A C-STORE request's command set and data set."""
    named = {"AffectedSOPInstanceUID": made.SOPInstanceUID, "Priority": 0}
    return command(0x0001, made.SOPClassUID, **named), encode(made, False, True)


def message(command_set, data_set=None, number=1):
    data = b"" if data_set is None else data_pdu((2, data_set), number=number)
    return data_pdu((3, command_set), number=number) + data


def echo(number=1):
    return message(command(0x0030, VERIFICATION, has_data_set=False), number=number)


def commitment_report(transaction_uid, references=(), number=1):
    report = Dataset()
    report.TransactionUID, report.ReferencedSOPSequence = transaction_uid, list(references)
    named = {"AffectedSOPInstanceUID": f"{PUSH_MODEL}.1", "EventTypeID": 1}
    return message(command(0x0100, PUSH_MODEL, **named), encode(report, True, True), number)


class Scu:
    def __init__(self, connection):
        self.connection, self.send, self._file = connection, connection.sendall, connection.makefile("rb")
        self.data_pdu_lengths = []

    def pdu(self):
        """The next one, whole; empty once the connection is closed."""
        header = self._file.read(6)
        return header + self._file.read(int.from_bytes(header[2:], "big"))

    def associate(self, asked):
        self.send(asked)
        accepted, answer = A_ASSOCIATE_AC(), self.pdu()
        assert answer[:1] == bytes([ACCEPT]), answer
        accepted.decode(answer[:10] + b"A" * 32 + answer[42:])  # pynetdicom cannot read irregular titles
        return accepted

    def response(self):
        whole, is_last = b"", False
        while not is_last:
            pdu = self.pdu()
            assert pdu[:1] == bytes([DATA]), pdu
            self.data_pdu_lengths.append(len(pdu) - 6)
            whole, is_last = whole + pdu[12:], pdu[11] & 2
        return decode(io.BytesIO(whole), True, True)

    def store(self, made, number=1):
        self.send(message(*store_message(made), number))
        return self.response()

    def close(self):
        self._file.close()
        self.connection.close()


@contextmanager
def connected(port, seconds=60):
    scu = Scu(socket.create_connection(("127.0.0.1", port), timeout=seconds))
    try:
        yield scu
    finally:
        scu.close()

"""The listener, over a real socket: association requests, PDUs, PDVs, command sets and commitment reports."""

import socket
import struct
from functools import cache

from pydicom import Dataset, uid

from service import network
from service.scp import listener
from tests.fuzz.engine import Target
from tests.fuzz.in_process import Records, RefusedError, config_in, small_instance, with_new_uid
from tests.support.peers import upper_layer as wire
from workers.catalog.store import Store

_TOKENS = (
    *(bytes([kind, 0, 0]) for kind in (1, 4, 5, 7, 0x10, 0x20, 0x30, 0x40, 0x50, 0x51, 0x54, 0x55)),
    *(struct.pack("<HH", 0, element) for element in (0x0002, 0x0100, 0x0110, 0x0800, 0x1000)),
)
_REQUEST = wire.request(
    wire.context(1, syntaxes=[uid.ImplicitVRLittleEndian, uid.ExplicitVRLittleEndian]),
    wire.context(3, wire.VERIFICATION),
    wire.context(5, wire.PUSH_MODEL, [uid.ImplicitVRLittleEndian]),
    user=wire.role(wire.PUSH_MODEL, 0, 1) + wire.item(0x55, "SCANNER 1.0"),
    max_pdu=64,
)


def _store():
    return wire.message(*wire.store_message(small_instance()))


def requests(_):
    return [_REQUEST + wire.echo(3) + wire.RELEASE_RQ, wire.request() + wire.RELEASE_RQ]


def messages(_):
    command, data = wire.store_message(small_instance())
    in_pieces = wire.data_pdu((1, command[:20]), (3, command[20:]), (0, data[:99]))
    in_pieces += wire.data_pdu((0, data[99:]), (2, b""))
    reference = Dataset()
    reference.ReferencedSOPClassUID, reference.ReferencedSOPInstanceUID = wire.CAPTURE, "2.25.4"
    report = wire.commitment_report("2.25.5", [reference], 5)
    return [_store() + wire.RELEASE_RQ, in_pieces + wire.echo(3) + wire.ABORT_RQ, report + wire.RELEASE_RQ]


def with_true_length(data):
    """Makes the first PDU end where the release request starts, so that its items are parsed."""
    length = len(data.partition(b"\4\0\0\0\0")[0].removesuffix(wire.RELEASE_RQ)) - 6
    return data[:2] + length.to_bytes(4, "big") + data[6:] if length > 0 else data


@cache
def _listener(folder):
    """The destination is never called. With it, commitment reports are expected."""
    config = config_in(
        folder,
        dicom={"port": 0, "max_associations": 1},
        destinations={"pacs": {"url": "dicom://PACS@127.0.0.1:1", "commitment": True}},
    )
    listening, store = network.bind(config.dicom), Store.open(config)
    return listener.start(lambda: config, store, listening), listening.getsockname()[1], store, Records()


def _exchange(data, folder):
    """The types of the PDUs that answer it, and what was logged."""
    server, port, store, records = _listener(folder)
    with wire.connected(port) as scu:
        scu.send(with_new_uid(data))
        scu.connection.shutdown(socket.SHUT_WR)
        kinds = [pdu[0] for pdu in iter(scu.pdu, b"")]
    server.wait_for_associations(60)
    assert not list(store.disk.scratch.iterdir()), "a file was left behind"
    return kinds, records.take()


def associate(data, folder):
    kinds, logged = _exchange(data, folder)
    refusals = [each for each in logged if "cause" in each]
    assert all(each["address"] == "127.0.0.1" and each["cause"] for each in refusals)
    assert refusals or not {wire.REJECT, wire.ABORT} & set(kinds), "a refusal was not logged"
    afterwards = _exchange(wire.request() + _store() + wire.RELEASE_RQ, folder)
    assert [each["event"] for each in afterwards[1]] == ["instance received"], afterwards
    if refusals:
        raise RefusedError(refusals[0]["cause"])


def transfer(data, folder):
    associate(_REQUEST + data, folder)


TARGETS = [
    Target("a-associate", requests, associate, (RefusedError,), _TOKENS, with_true_length, quick_inputs=150),
    Target("c-store", messages, transfer, (RefusedError,), _TOKENS, quick_inputs=150),
]

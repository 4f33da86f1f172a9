"""Archives to pull from, on loopback: Orthanc and DCMTK's dcmqrscp."""

import io
from contextlib import contextmanager

from pydicom import Dataset
from pydicom.uid import ExplicitVRLittleEndian, SecondaryCaptureImageStorage, generate_uid
from pynetdicom import AE, QueryRetrievePresentationContexts, evt

from tests.support.inputs.instances import dataset, picture, save
from tests.support.peers.installed import free_port, program, run
from tests.support.peers.servers import started

_UNIQUE = {"STUDY": "StudyInstanceUID", "SERIES": "SeriesInstanceUID", "IMAGE": "SOPInstanceUID"}


def study(instances=2, series=1, pixels=None, **attributes):
    """The data sets of one study."""
    uid, series_uids = generate_uid(None), [generate_uid(None) for _ in range(series)]
    return [
        dataset(
            picture(1, 32, 32, seed=n) if pixels is None else pixels,
            StudyInstanceUID=uid,
            SeriesInstanceUID=series_uids[n % series],
            InstanceNumber=n + 1,
            **attributes,
        )
        for n in range(instances)
    ]


def uids(*studies):
    return sorted(each.SOPInstanceUID for instances in studies for each in instances)


def fill(pacs, *studies):
    """Into Orthanc."""
    for each in (each for instances in studies for each in instances):
        each.save_as(file := io.BytesIO(), enforce_file_format=True)
        pacs.post("/instances", content=file.getvalue()).raise_for_status()


@contextmanager
def dcmqrscp(folder, studies, knows, *flags):
    """Gives its port. Its AE title is OLD, and `knows` has the ports of the AE titles that it can move to."""
    store, port = folder / "store", free_port()
    files = [save(store / f"{each.SOPInstanceUID}.dcm", each) for instances in studies for each in instances]
    run("dcmqridx", store, *files)
    hosts = "".join(f"host{n} = ({title}, 127.0.0.1, {at})\n" for n, (title, at) in enumerate(knows.items()))
    (folder / "dcmqrscp.cfg").write_text(
        f"NetworkTCPPort = {port}\nMaxPDUSize = 16384\nMaxAssociations = 16\n"
        f"HostTable BEGIN\n{hosts}HostTable END\nVendorTable BEGIN\nVendorTable END\n"
        f"AETable BEGIN\nOLD {store} R (500, 1024mb) ANY\nAETable END\n"
    )
    with started([program("dcmqrscp"), "-c", folder / "dcmqrscp.cfg", *flags], port):
        yield port


class ScriptedArchive:
    """Answers C-FIND and C-MOVE with no counts, and sends under another AE title than it answers to.

    `before_sending(data_set)` may stall, or give False to fail that instance.
    """

    def __init__(self, port, listener_port, studies, before_sending=lambda _: True):
        self.instances = [each for instances in studies for each in instances]
        self.sent, self.before_sending, self.before_finding = [], before_sending, lambda: None
        self._port, self._listener_port, self._entity = port, listener_port, AE("OLD-NODE-2")
        self._entity.supported_contexts = QueryRetrievePresentationContexts
        self._entity.add_requested_context(SecondaryCaptureImageStorage, ExplicitVRLittleEndian)

    def __enter__(self):
        handlers = [(evt.EVT_C_FIND, self._find), (evt.EVT_C_MOVE, self._move)]
        self._entity.start_server(("127.0.0.1", self._port), block=False, evt_handlers=handlers)
        return self

    def __exit__(self, *_):
        self._entity.shutdown()

    def _matching(self, query):
        def holds(instance, key):
            wanted = query.get(key)
            if key == "StudyDate" and wanted:
                low, dash, high = wanted.partition("-")
                return low <= instance.StudyDate <= ((high or "9") if dash else low)
            return not wanted or instance.get(key) in ([wanted] if isinstance(wanted, str) else wanted)

        return [
            each
            for each in self.instances
            if all(holds(each, key) for key in ("StudyDate", *_UNIQUE.values()))
        ]

    def _find(self, event):
        self.before_finding()
        query = event.identifier
        key = _UNIQUE[query.QueryRetrieveLevel]
        for each in {each.get(key): each for each in self._matching(query)}.values():
            match = Dataset()
            match.update({element.tag: each[element.tag] for element in query if element.tag in each})
            yield 0xFF00, match

    def _move(self, event):
        instances = self._matching(event.identifier)
        yield "127.0.0.1", self._listener_port
        yield len(instances)
        for each in instances:
            if not self.before_sending(each):
                yield 0xA702, None
                return
            self.sent.append(each.SOPInstanceUID)
            yield 0xFF00, each

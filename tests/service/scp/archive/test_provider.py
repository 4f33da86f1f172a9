"""Query, retrieval and commitment, asked of one service by DCMTK, Orthanc and pynetdicom."""

import queue
import re
import signal
from contextlib import contextmanager
from io import BytesIO

import numpy as np
import pydicom
import pytest
from pydicom import uid as uids
from pydicom.dataset import Dataset
from pynetdicom import AE, build_role, dsutils, evt, sop_class

from tests.support.inputs import catalogue
from tests.support.inputs.catalogue import numbers, uid
from tests.support.peers import installed, upper_layer
from tests.support.peers.servers import orthanc
from tests.support.product import stores
from tests.support.product.services import Running, until

CT, MR = catalogue.CT["SOPClassUID"], catalogue.MR["SOPClassUID"]
CAPTURE, PUSH_MODEL = uids.SecondaryCaptureImageStorage, sop_class.StorageCommitmentPushModel
FIND = sop_class.StudyRootQueryRetrieveInformationModelFind
MOVE = sop_class.StudyRootQueryRetrieveInformationModelMove
GET = sop_class.StudyRootQueryRetrieveInformationModelGet
ALL = '["find", "retrieve", "commit"]'
CONFIG = """
store.index_patients = true
dicom.ae_title = "ARCHIVE"
rules = [{{ profile = "lossless", options.codec = "jpegls" }}]
[peers]
viewer = {{ url = "dicom://VIEWER@localhost:{port}", may = {all} }}
plain = {{ url = "dicom://PLAIN@127.0.0.1:{port}", syntaxes = [] }}
finder = {{ url = "dicom://FINDER@127.0.0.1:{port}", may = ["find"] }}
bridged = {{ url = "dicom://BRIDGED@127.0.0.2:{port}", may = {all}, source_addresses = ["127.0.0.1"] }}
elsewhere = {{ url = "dicom://ELSEWHERE@127.0.0.2:{port}", may = {all} }}
"""


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("archive"), installed.free_port()
    with Running(folder, CONFIG.format(port=port, all=ALL)) as running:
        running.peer_port, running.sources = port, catalogue.write_all(folder / "in")
        for job in list(map(running.upload, running.sources)):
            running.done(job)
        yield running


def dcmtk(site, tool, folder, *flags, title="VIEWER", check=True, **keys):
    """What it wrote into `folder`, and what it said."""
    folder.mkdir(exist_ok=True)
    given = [word for key, value in keys.items() for word in ("-k", f"{key}={value}")]
    where = ("-od", folder, "-aet", title, "127.0.0.1", site.dicom_port)
    done = installed.run(tool, "-d", *flags, *given, *where, check=check)
    return [pydicom.dcmread(path) for path in sorted(folder.iterdir())], done.stdout + done.stderr


def find(site, folder, level, root="-S", **keys):
    return dcmtk(site, "findscu", folder, root, "-X", QueryRetrieveLevel=level, **keys)


def require_as_they_came(site, received, wanted):
    assert sorted(numbers(each.SOPInstanceUID) for each in received) == wanted
    sources = {each.SOPInstanceUID: each for each in map(pydicom.dcmread, site.sources)}
    for each in received:
        assert np.array_equal(each.pixel_array, sources[each.SOPInstanceUID].pixel_array)
        assert each.PatientName == sources[each.SOPInstanceUID].PatientName


def audited(site, action):
    return [each for each in site.get("/api/v1/audit").json()["entries"] if each["action"] == action]


def identifier(level="STUDY", **keys):
    made = Dataset()
    made.update({"QueryRetrieveLevel": level, **keys})
    return made


@contextmanager
def associated(site, *classes, title="VIEWER", takes=(), handlers=()):
    entity = AE(title)
    for each in classes:
        entity.add_requested_context(each)
    for each, syntax in takes:
        entity.add_requested_context(each, syntax)
    roles = [build_role(each, scp_role=True) for each in dict(takes)]
    association = entity.associate("127.0.0.1", site.dicom_port, ext_neg=roles, evt_handlers=list(handlers))
    try:
        yield association
    finally:
        association.release()


@contextmanager
def listening(site, handlers):
    entity = AE("VIEWER")
    for each in (CT, MR, CAPTURE):
        entity.add_supported_context(each, uids.AllTransferSyntaxes)
    entity.add_supported_context(PUSH_MODEL, scu_role=False, scp_role=True)
    entity.start_server(("127.0.0.1", site.peer_port), block=False, evt_handlers=handlers)
    try:
        yield
    finally:
        entity.shutdown()


def outcome(responses):
    """The last response: its status, then the sub-operations remaining, completed, failed and warned of."""
    *_, (last, listed) = responses
    counts = [last.get(f"NumberOf{n}Suboperations") for n in ("Remaining", "Completed", "Failed", "Warning")]
    failed = listed["FailedSOPInstanceUIDList"] if listed else None
    failed = [] if failed is None else [failed.value] if failed.VM == 1 else failed.value
    return f"{last.Status:04X}", *counts, list(map(numbers, failed))


def test_findscu_walks_down_the_patient_root(site, tmp_path):
    counts = {"NumberOfPatientRelatedStudies": "", "NumberOfPatientRelatedInstances": ""}
    (patient,), _ = find(site, tmp_path / "p", "PATIENT", "-P", PatientName="müller*", **counts)
    assert (patient.PatientID, *map(patient.get, counts)) == ("A-1", 2, 5)
    studies, _ = find(
        site, tmp_path / "s", "STUDY", "-P", PatientID="A-1", ModalitiesInStudy="", StudyDate="2024.01.01-"
    )
    assert [(numbers(each.StudyInstanceUID), each.ModalitiesInStudy) for each in studies] == [
        (2, "MR"),
        (1, ["CT", "MR"]),
    ]
    within = {"PatientID": "A-1", "StudyInstanceUID": uid(1)}
    step = {"(0040,0275)[0].ScheduledProcedureStepID": "S2"}
    (series,), _ = find(site, tmp_path / "r", "SERIES", "-P", **within, **step)
    assert (series.RetrieveAETitle, len(series.RequestAttributesSequence)) == ("ARCHIVE", 2)
    (image,), _ = find(
        site, tmp_path / "i", "IMAGE", "-P", **within, Modality="MR", Rows="", ImageComments="", KVP=""
    )
    assert (image.SOPInstanceUID, image.Rows, image.ImageComments, image.KVP) == (
        uid(1, 2, 1),
        32,
        "größer",
        None,
    )


@pytest.mark.parametrize(
    ("asked_in", "name", "answered_in", "found"),
    [
        ("ISO_IR 100", "Müller^Jürgen", "ISO_IR 100", [2, 1]),
        ("ISO_IR 144", "иванов*", "ISO_IR 144", [4]),
        ("ISO_IR 100", "Yamada*", "ISO_IR 192", [3]),
        (["", "ISO 2022 IR 87"], "=山田^太郎", "ISO_IR 192", [3]),
        ("GB18030", "山田*", "ISO_IR 192", [3]),
    ],
)
def test_a_name_is_found_across_character_sets(site, asked_in, name, answered_in, found):
    with associated(site, FIND) as association:
        *matches, _ = association.send_c_find(
            identifier(SpecificCharacterSet=asked_in, PatientName=name), FIND
        )
    assert [numbers(each.StudyInstanceUID) for _, each in matches] == found
    _, last = matches[-1]
    assert (last.SpecificCharacterSet, last.PatientName) == (
        answered_in,
        catalogue.STUDIES[found[-1]]["PatientName"],
    )


@pytest.mark.filterwarnings("ignore")
def test_a_wrong_identifier_is_refused_with_its_cause_and_the_association_goes_on(site):
    with associated(site, FIND, MOVE) as association:
        answers = [
            association.send_c_find(identifier("PATIENT"), FIND).__next__(),
            association.send_c_find(identifier(StudyDate="yesterday"), FIND).__next__(),
            association.send_c_move(identifier(StudyInstanceUID=""), "VIEWER", MOVE).__next__(),
            association.send_c_move(identifier(StudyInstanceUID="2.25.*"), "VIEWER", MOVE).__next__(),
            association.send_c_move(identifier(StudyInstanceUID=uid(1)), "STRANGER", MOVE).__next__(),
        ]
        ignored = [
            each.Status
            for each, _ in association.send_c_find(identifier(PatientID="C3", PatientComments="x"), FIND)
        ]
        nothing = outcome(association.send_c_move(identifier(StudyInstanceUID=uid(9)), "VIEWER", MOVE))
    assert [f"{each.Status:04X}" for each, _ in answers] == ["A900", "C000", "A900", "A900", "A801"]
    assert "StudyDate" in answers[1][0].ErrorComment
    assert (ignored, nothing) == ([0xFF01, 0], ("0000", None, 0, 0, 0, []))


def test_a_find_can_be_cancelled_and_a_malformed_or_misplaced_one_finds_nothing(site):
    def statuses(data_set, after=b"", number=1):
        scu.send(upper_layer.message(upper_layer.command(0x0020, FIND), data_set, number) + after)
        return f"{scu.response().Status:04X}"

    everything = dsutils.encode(identifier(PatientID="ABCD"), False, True).replace(b"ABCD", b"****")
    cancel = upper_layer.command(0x0FFF, FIND, has_data_set=False, MessageIDBeingRespondedTo=7)
    with upper_layer.connected(site.dicom_port) as scu:
        scu.associate(
            upper_layer.request(upper_layer.context(1, FIND), upper_layer.context(3), calling=b"VIEWER")
        )
        assert statuses(everything, upper_layer.message(cancel)) == "FE00"
        assert statuses(everything[:-2]) == "C000"
        assert statuses(everything + bytes(2 << 20)) == "C000"
        assert statuses(everything, number=3) == "0211"


def test_movescu_gets_the_result_or_what_its_settings_and_its_contexts_allow(site, tmp_path):
    def move(name, *flags, **keys):
        return dcmtk(site, "movescu", tmp_path / name, "+P", site.peer_port, *flags, **keys)

    received, said = move(
        "any", "-S", "+xa", QueryRetrieveLevel="STUDY", StudyInstanceUID=f"{uid(1)}\\{uid(3)}"
    )
    require_as_they_came(site, received, [111, 112, 113, 121, 311])
    assert {each.file_meta.TransferSyntaxUID for each in received} == {uids.JPEGLSLossless}
    assert re.findall(r"Completed Suboperations +: (\d+)", said) == list("12345")
    assert re.search("Move Originator AE Title +: VIEWER", said)
    assert re.search("Calling Application Name: +ARCHIVE", said)
    received, _ = move("implicit", "-P", "+xi", QueryRetrieveLevel="PATIENT", PatientID="b2")
    require_as_they_came(site, received, [411])
    series = {"QueryRetrieveLevel": "SERIES", "StudyInstanceUID": uid(1), "SeriesInstanceUID": uid(1, 2)}
    (received,), _ = move("plain", "-S", "+xa", "-aem", "PLAIN", **series)
    assert received.file_meta.TransferSyntaxUID == uids.ExplicitVRLittleEndian
    assert audited(site, "move")[0]["target"].endswith(f"{uid(1)} {uid(1, 2)}: 1 to peer plain")
    newest = audited(site, "retrieve")[0]
    assert (newest["actor"], newest["target"]) == ("peer viewer", site.jobs(search=uid(1, 2, 1))[0]["id"])


def test_getscu_gets_a_patient_and_an_image(site, tmp_path):
    received, _ = dcmtk(
        site, "getscu", tmp_path / "p", "-P", "+xt", QueryRetrieveLevel="PATIENT", PatientID="A-1"
    )
    require_as_they_came(site, received, [111, 112, 113, 121, 211])
    image = {"StudyInstanceUID": uid(1), "SeriesInstanceUID": uid(1, 1), "SOPInstanceUID": uid(1, 1, 3)}
    received, _ = dcmtk(
        site, "getscu", tmp_path / "i", "-S", "-pdu", 4096, QueryRetrieveLevel="IMAGE", **image
    )
    require_as_they_came(site, received, [113])


def test_sub_operations_are_counted_by_how_each_ended(site):
    statuses, syntaxes = {uid(1, 1, 1): 0xB000, uid(1, 1, 2): 0xA700}, set()

    def store(event):
        syntaxes.add(event.context.transfer_syntax)
        return statuses.get(event.request.AffectedSOPInstanceUID, 0)

    takes = [(CT, uids.ExplicitVRLittleEndian), (CT, uids.JPEGLSLossless)]  # and no MR
    with associated(site, GET, MOVE, takes=takes, handlers=[(evt.EVT_C_STORE, store)]) as association:
        study = identifier(StudyInstanceUID=uid(1))
        assert outcome(association.send_c_get(study, GET)) == ("B000", None, 1, 2, 1, [112, 121])
        unreachable = outcome(association.send_c_move(study, "VIEWER", MOVE))
    assert unreachable == ("A702", None, 0, 4, 0, [112, 111, 113, 121])
    assert syntaxes == {uids.JPEGLSLossless}


def test_a_cancelled_retrieval_tells_what_remains(site):
    def cancel_first(_):
        association.send_c_cancel(7, query_model=model)
        return 0

    handlers, study = [(evt.EVT_C_STORE, cancel_first)], identifier(StudyInstanceUID=uid(1))
    with associated(site, model := GET, takes=[(CT, uids.JPEGLSLossless)], handlers=handlers) as association:
        assert outcome(association.send_c_get(study, GET, msg_id=7)) == ("FE00", 3, 1, 0, 0, [])
        assert outcome(association.send_c_get(study, GET, msg_id=8)) == ("B000", None, 3, 1, 0, [121])
    with listening(site, handlers), associated(site, model := MOVE) as association:
        status, remaining, completed, *_ = outcome(association.send_c_move(study, "VIEWER", MOVE, msg_id=7))
    assert (status, remaining + completed) == ("FE00", 4)


def test_only_a_peer_with_the_right_and_at_its_address_is_served(site):
    for title, accepted in {"STRANGER": [], "ELSEWHERE": [], "PLAIN": [], "FINDER": [FIND]}.items():
        with associated(
            site, FIND, MOVE, GET, PUSH_MODEL, sop_class.Verification, title=title
        ) as association:
            assert [each.abstract_syntax for each in association.accepted_contexts] == [
                *accepted,
                sop_class.Verification,
            ]
    assert "no peer with this AE title" in site.events("presentation contexts rejected")[-1]["cause"]


def test_a_right_that_is_withdrawn_ends_on_an_open_association(site):
    settings = site.config.read_text()

    def reload(text):
        reloads = len(site.events("settings reloaded"))
        site.config.write_text(text)
        site.process.send_signal(signal.SIGHUP)
        until(lambda: len(site.events("settings reloaded")) > reloads)

    with associated(site, FIND, title="FINDER") as association:
        reload(settings.replace('["find"]', "[]"))
        ((answer, _),) = association.send_c_find(identifier(), FIND)
    reload(settings)
    assert (answer.Status, audited(site, "denied")[0]["address"]) == (0x0124, "127.0.0.1")


def test_queries_are_audited_and_no_name_or_id_is_logged(site, tmp_path):
    find(site, tmp_path, "STUDY", PatientName="O'Brien", PatientID="C3")
    newest = audited(site, "search")[0]
    assert (newest["actor"], newest["target"]) == ("peer viewer", "study by PatientName, PatientID: 1 found")
    assert not re.search(r"Brien|ller|\bA-1\b", site.log + site.get("/api/v1/audit").text)


def ask_to_commit(association, *references):
    information = Dataset()
    information.TransactionUID, information.ReferencedSOPSequence = uids.generate_uid(), []
    for sop_class_uid, sop_instance_uid in references:
        information.ReferencedSOPSequence.append(item := Dataset())
        item.ReferencedSOPClassUID, item.ReferencedSOPInstanceUID = sop_class_uid, sop_instance_uid
    return association.send_n_action(
        information, 1, PUSH_MODEL, sop_class.StorageCommitmentPushModelInstance
    )[0].Status


def report_into(reports):
    def take(event):
        told = event.event_information
        items = [*told.get("ReferencedSOPSequence", ()), *told.get("FailedSOPSequence", ())]
        reports.put(
            (event.event_type, {numbers(e.ReferencedSOPInstanceUID): e.get("FailureReason") for e in items})
        )
        return 0, None

    return [(evt.EVT_N_EVENT_REPORT, take)]


def test_commitment_is_given_only_for_what_is_held_intact_and_unambiguous(site, tmp_path):
    damaged = site.done(site.upload(catalogue.write(tmp_path, 6, 1, 1)))
    for path in site.data.glob(f"*/*/*/{damaged['id']}*"):
        stores.damage(path)
    for number in (1, 2):
        site.upload(catalogue.write(tmp_path, 6, 1, 2, PixelData=bytes([number]) * 32 * 48 * 2))
    asked = [
        (CT, uid(1, 1, 1)),
        (MR, uid(1, 1, 2)),
        (CT, uid(9)),
        (CAPTURE, uid(6, 1, 1)),
        (CAPTURE, uid(6, 1, 2)),
    ]
    with associated(site, PUSH_MODEL, handlers=report_into(reports := queue.Queue())) as association:
        assert (ask_to_commit(association), ask_to_commit(association, *asked)) == (0x0115, 0)
        assert reports.get(timeout=60) == (2, {111: None, 112: 0x0119, 9: 0x0112, 611: 0x0110, 612: 0x0110})
        until(lambda: audited(site, "report-commitment"))
    assert audited(site, "report-commitment")[0]["target"].endswith("1 committed, 4 failed")


def test_a_report_waits_in_plain_view_for_a_peer_that_is_away(site):
    def notices():
        return [
            each["message"]
            for each in site.get("/api/v1/overview").json()["attention"]
            if each["kind"] == "peer"
        ]

    with associated(site, PUSH_MODEL) as association:
        assert ask_to_commit(association, (MR, uid(2, 1, 1))) == 0
    assert "viewer has not taken 1 commitment report" in until(notices)[0]
    assert 'pacspress_commitment_reports_waiting{peer="viewer"} 1' in site.get("/metrics").text
    with listening(site, report_into(reports := queue.Queue())):
        assert reports.get(timeout=60) == (1, {211: None})
        until(lambda: not notices())


def test_orthanc_searches_retrieves_and_gets_commitment(site, tmp_path):
    settings = {
        "DicomAet": "VIEWER",
        "DefaultEncoding": "Utf8",
        "DicomPort": site.peer_port,
        "DicomModalities": {"archive": ["ARCHIVE", "127.0.0.1", site.dicom_port]},
        "DicomWeb": {
            "Enable": True,
            "Servers": {"archive": [f"{site.url}/dicom-web/", "orthanc", site.admin_token]},
        },
    }
    with orthanc(tmp_path, **settings) as client:

        def post(path, **body):
            return client.post(path, json=body).raise_for_status().json()

        query = post("/modalities/archive/query", Level="Study", Query={"PatientName": "Иванов*"})["Path"]
        (answer,) = client.get(f"{query}/answers?expand&simplify").json()
        assert answer["PatientName"] == "Иванов^Пётр"
        post(f"{query}/retrieve", TargetAet="VIEWER")
        (instance,) = client.get("/instances").json()
        require_as_they_came(
            site, [pydicom.dcmread(BytesIO(client.get(f"/instances/{instance}/file").content))], [411]
        )
        report = post("/modalities/archive/storage-commitment", Resources=[instance])["Path"]
        until(lambda: client.get(report).json()["Status"] != "Pending")
        assert client.get(report).json()["Status"] == "Success"
        (study,) = post("/dicom-web/servers/archive/qido", Uri="/studies", Arguments={"PatientID": "C3"})
        assert study["00100010"]["Value"] == "O'Brien"


def test_a_get_with_no_role_selection_is_served(site):
    query = dsutils.encode(identifier("IMAGE", SOPInstanceUID=uid(1, 1, 1)), False, True)
    contexts = upper_layer.context(1, GET), upper_layer.context(3, CT)
    with upper_layer.connected(site.dicom_port) as scu:
        scu.associate(upper_layer.request(*contexts, calling=b"VIEWER"))
        scu.send(upper_layer.message(upper_layer.command(0x0010, GET), query))
        store = scu.response()
    assert (store.CommandField, store.AffectedSOPInstanceUID) == (0x0001, uid(1, 1, 1))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("level", "keys", "status", "sent"),
    [
        ("STUDY", {"AccessionNumber": "50abc"}, "0000", [511]),
        ("STUDY", {"AccessionNumber": "50abc", "PatientID": "A-1"}, "0000", []),
        ("", {"AccessionNumber": "50abc"}, "0000", [511]),
        ("", {"StudyInstanceUID": uid(1), "SeriesInstanceUID": uid(1, 2)}, "0000", [121]),
        ("", {"PatientID": "b2"}, "0000", [411]),
        ("INSTANCE", {"SOPInstanceUID": uid(1, 1, 2)}, "0000", [112]),
        ("STUDY", {"AccessionNumber": "50*"}, "A900", []),
        ("STUDY", {"AccessionNumber": "*", "PatientID": "b2"}, "A900", []),
        ("SERIES", {"AccessionNumber": "50abc"}, "A900", []),
        ("", {"StudyInstanceUID": "", "StudyDate": "20240105"}, "A900", []),
    ],
)
def test_a_retrieval_may_name_an_accession_number_or_no_level_but_never_everything(
    site, level, keys, status, sent
):
    received = []
    handlers = [(evt.EVT_C_STORE, lambda event: received.append(event.request.AffectedSOPInstanceUID) or 0)]
    takes = [(each, uids.ExplicitVRLittleEndian) for each in (CT, MR, CAPTURE)]
    with associated(site, GET, takes=takes, handlers=handlers) as association:
        ending = outcome(association.send_c_get(identifier(level, **keys), GET))
    assert (ending[0], list(map(numbers, received))) == (status, sent)


def test_a_key_that_is_not_supported_is_left_out_with_a_warning_and_so_is_an_empty_time_zone(site):
    def answer(level, **keys):
        with associated(site, FIND) as association:
            (status, match), _ = association.send_c_find(identifier(level, PatientID="C3", **keys), FIND)
        return f"{status.Status:04X}", [keyword for keyword in keys if keyword in match]

    assert answer("STUDY", PatientComments="", StudyID="") == ("FF01", ["StudyID"])
    assert answer("STUDY", TimezoneOffsetFromUTC="", InstitutionName="") == ("FF00", ["InstitutionName"])
    assert answer("IMAGES", SOPInstanceUID="") == ("FF00", ["SOPInstanceUID"])


def test_a_peer_is_served_from_its_source_addresses(site):
    with associated(site, FIND, title="BRIDGED") as association:
        assert [each.abstract_syntax for each in association.accepted_contexts] == [FIND]

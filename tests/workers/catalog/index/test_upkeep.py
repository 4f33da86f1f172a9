"""The index follows arrivals, retention, the settings, upgrades and backups."""

from concurrent.futures import ThreadPoolExecutor

import pydicom
import pytest

from tests.support.inputs import catalogue
from tests.support.inputs.catalogue import uid
from tests.support.inputs.instances import dataset, save
from tests.support.inputs.rejection_notes import note
from tests.support.product import stores
from tests.support.product.services import pacspress
from tests.support.product.stores import deliver, finish, path_of, receive
from workers.catalog import changes
from workers.catalog.index import backlog, entries, search
from workers.catalog.index.keys import KEYS, Level
from workers.catalog.index.matching import QueryError
from workers.catalog.index.search import Query
from workers.catalog.store import Store
from workers.dicom import references
from workers.jobs import actions, queries
from workers.maintenance import retention
from workers.maintenance.backup.create import create
from workers.pipeline.models.report import Fidelity
from workers.settings.store import Retention, Storage, StoreSettings


def listed(store, keyword=None, level=Level.INSTANCE, **options):
    found = [each.values for each in search.find(store, Query(level, returned=list(KEYS), **options))]
    return [each[keyword] for each in found] if keyword else found


def changed(store, /, **settings):
    return store.under(store.settings.model_copy(update=settings))


def drain(store):
    while backlog.step(store):
        pass


def delivered(store, path):
    finish(store, receive(store, path, ("a",)))
    deliver(store, "a")


def test_what_retention_deletes_leaves_the_index_and_a_duplicate_takes_over(new_store, tmp_path):
    store = changed(new_store(), retention=Retention(results_days=0))
    for numbers in ((1, 1, 1), (1, 2, 1), (2, 1, 1), (3, 1, 1)):
        delivered(store, catalogue.write(tmp_path, *numbers))
    receive(store, catalogue.write(tmp_path, 1, 1, 2))
    receive(store, catalogue.write(tmp_path, 2, 1, 1), request="another profile")
    assert listed(store, "InstanceNumber") == [1, 1, 2, 1, 1]
    assert retention.apply(store) == 4
    drain(store)
    assert listed(store, "InstanceNumber") == [1, 2]
    assert listed(store, "ModalitiesInStudy", Level.STUDY) == [["MR"], ["CT"]]
    assert "Yamada" not in str(stores.rows(store))


def test_a_conflict_is_not_listed_though_it_names_another_series(new_store, tmp_path):
    store = new_store()
    receive(store, catalogue.write(tmp_path, 1, 1, 1))
    before = listed(store)
    receive(store, catalogue.write(tmp_path, 3, 1, 1, SOPInstanceUID=uid(1, 1, 1), PixelRepresentation=1))
    drain(store)
    assert listed(store) == before
    assert listed(store, "StudyInstanceUID", Level.STUDY) == [uid(1)]


@pytest.mark.parametrize("indexed", ["on arrival", "from the backlog"])
def test_in_a_study_with_two_patients_each_instance_is_listed_only_under_its_own(
    new_store, tmp_path, indexed
):
    store, other = (
        changed(new_store(), retention=Retention(results_days=0)),
        {"PatientID": "Z9", "PatientName": "Other"},
    )
    receiving = store if indexed == "on arrival" else changed(store, store=Storage())
    delivered(receiving, catalogue.write(tmp_path, 1, 1, 1))
    receive(receiving, catalogue.write(tmp_path, 1, 1, 2, **other))
    delivered(receiving, catalogue.write(tmp_path, 1, 1, 3))
    receive(receiving, catalogue.write(tmp_path, 1, 2, 1, **other))
    backlog.follow_setting(store)
    drain(store)

    def instances_of(**match):
        return sorted(map(catalogue.numbers, listed(store, "SOPInstanceUID", match=match)))

    def studies():
        names = (
            "PatientID",
            "StudyInstanceUID",
            "NumberOfStudyRelatedSeries",
            "NumberOfStudyRelatedInstances",
        )
        return sorted(tuple(each[name] for name in names) for each in listed(store, level=Level.STUDY))

    assert instances_of(PatientID="A-1") == instances_of(PatientName="Müller*") == [111, 113]
    assert instances_of(PatientID="Z9") == instances_of(PatientName="Other") == [112, 121]
    assert instances_of(PatientID="A-1", SOPInstanceUID=uid(1, 1, 2)) == []
    assert instances_of(StudyInstanceUID=uid(1)) == [111, 112, 113, 121]
    assert studies() == [("A-1", uid(1), 1, 2), ("Z9", uid(1), 2, 2)]
    assert retention.apply(store) == 2
    assert studies() == [("Z9", uid(1), 2, 2)]
    assert "A-1" not in str(stores.rows(store))


def test_instances_of_one_study_arrive_and_are_deleted_at_once(new_store, tmp_path):
    store = changed(new_store(), retention=Retention(results_days=0))

    def pass_through(series):
        for instance in range(5):
            finish(store, receive(store, catalogue.write(tmp_path, 1, 1, 10 * series + instance), ("a",)))
            deliver(store, "a")
            retention.apply(store)

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(pass_through, range(3)))
    retention.apply(store)
    assert not any(rows for name, rows in stores.rows(store).items() if name.startswith("index_"))


def test_names_are_erased_only_on_request_and_read_again_when_the_setting_comes_on(new_store, tmp_path):
    store = new_store()
    for study in range(10, 50):  # several pages of the table
        receive(
            store, catalogue.write(tmp_path, study, 1, 1, PatientName=f"Zebulon^{'x' * 50}", PatientID="QX77")
        )
    before, closed = listed(store), changed(store, store=Storage())
    assert set(listed(closed, "PatientName") + listed(closed, "NumberOfPatientRelatedStudies")) == {None}
    backlog.follow_setting(closed)
    assert listed(store) == before
    assert backlog.holds_unused_patients(closed)
    with store.database.writing() as connection:
        connection.exec_driver_sql("ANALYZE")
    backlog.erase_patients(closed, "test")
    assert not backlog.holds_unused_patients(closed)
    if not store.database.is_sqlite:
        with store.database.reading() as connection:
            assert "QX77" not in str(connection.exec_driver_sql("SELECT pg_stats::text FROM pg_stats").all())
    receive(closed, catalogue.write(tmp_path, 9, 1, 1, PatientName="Zebulon", StudyDate="19990101"))
    held = str(stores.rows(store)).encode() + b"".join(file.read_bytes() for file in store.database.files)
    assert b"ebulon" not in held
    assert b"QX77" not in held
    with pytest.raises(QueryError, match=r"PatientID needs store\.index_patients"):
        search.find(closed, Query(Level.STUDY, {"PatientID": "QX77"}))
    backlog.follow_setting(store)
    drain(store)
    *after, newcomer = listed(store)
    assert (after, newcomer["PatientName"]) == (before, "Zebulon")


def test_a_first_release_store_is_indexed_in_steps_that_survive_a_failure(tmp_path, monkeypatch):
    settings = StoreSettings(data=stores.first_release(tmp_path), store={"index_patients": True})
    store = Store.open(settings)
    assert (backlog.size(store), listed(store)) == (4, [])
    monkeypatch.setattr(backlog, "_BATCH", 2)
    assert backlog.step(store) == 2
    add = entries.add
    with monkeypatch.context() as patch:
        patch.setattr(entries, "add", lambda *given, **named: (add(*given, **named), 1 / 0))
        with pytest.raises(ZeroDivisionError):
            backlog.step(store)
    store = Store.open(settings)
    assert (backlog.size(store), len(listed(store))) == (2, 2)
    drain(store)
    files = [pydicom.dcmread(path_of(store, job.instance.original)) for job in queries.jobs_where(store)]
    assert {(each["SOPInstanceUID"], each["PatientName"] or "", each["Rows"]) for each in listed(store)} == {
        (file.SOPInstanceUID, str(file.get("PatientName", "")), file.Rows) for file in files
    }


def test_an_instance_whose_file_is_away_is_listed_with_what_its_job_records_until_it_is_read_again(tmp_path):
    store = Store.open(StoreSettings(data=stores.first_release(tmp_path)))
    lost = queries.jobs_where(store)[0]
    away = (tmp_path / "originals").rename(tmp_path / "away")
    drain(store)
    (found,) = listed(store, match={"SOPInstanceUID": lost.instance.sop_instance_uid})
    assert (found["Modality"], found["Rows"]) == (lost.instance.modality, None)
    away.rename(tmp_path / "originals")
    assert "4 " in pacspress("reindex", "--data", tmp_path).stdout
    drain(store)
    assert all(listed(store, "Rows"))


def test_the_command_erases_names_unless_the_service_would_index_them_again(tmp_path):
    store = Store.open(StoreSettings(data=tmp_path / "data", store={"index_patients": True}))
    receive(store, catalogue.write(tmp_path, 1, 1, 1, PatientName="Zebulon"))
    command = ("reindex", "--forget-patients", "--data", store.settings.data)
    refused = pacspress(*command, env={"PACSPRESS_STORE_INDEX_PATIENTS": "true"}, status=2)
    assert "index_patients = false" in refused.stderr
    assert listed(store, "PatientName") == ["Zebulon"]
    pacspress(*command)
    assert listed(store, "PatientName") == [None]


def test_a_backup_holds_the_index(new_store, tmp_path):
    store = new_store()
    for path in catalogue.write_all(tmp_path / "in"):
        receive(store, path)
    create(store.settings, tmp_path / "backup")
    restored = changed(stores.restored(tmp_path / "backup", tmp_path / "data"), store=store.settings.store)
    assert listed(restored) == listed(store) != []


@pytest.mark.filterwarnings("ignore")
def test_irregular_values_never_keep_an_instance_out(tmp_path):
    store = Store.open(StoreSettings(data=tmp_path / "data", store={"index_patients": True}))
    path = catalogue.write(tmp_path, 5, 1, 1, StudyDate="2024.01.05", StudyTime="9h30", PatientID="i" * 9000)
    path.write_bytes(
        path.read_bytes().replace(b"O'Brien", b"O\xff\0rien").replace(b"IS\2\0001 ", b"IS\2\0x ")
    )
    receive(store, path)
    (found,) = listed(store)
    read = [found[name] for name in ("StudyDate", "StudyTime", "PatientID", "SeriesNumber", "PatientName")]
    assert read == ["20240105", None, None, None, "Oÿrien"]


def test_a_result_with_changed_pixels_is_listed_where_it_is_what_would_be_retrieved(tmp_path):
    store = Store.open(StoreSettings(data=tmp_path / "data"))
    finish(store, job := receive(store, catalogue.write(tmp_path, 1, 1, 1)), "lossy")
    derived = uid(1, 1, 1, 8)
    assert listed(store, "SOPInstanceUID") == [uid(1, 1, 1)]
    assert listed(store, "SOPInstanceUID", most_loss=Fidelity.LOSSY) == [derived]
    for asked in (derived, uid(1, 1, 1)):
        assert listed(store, "SOPInstanceUID", match={"SOPInstanceUID": asked}, most_loss=Fidelity.LOSSY) == [
            asked
        ]
    with store.database.writing() as connection:
        changes.drop_files(store, connection, [job.instance.original])
    assert listed(store, "SOPInstanceUID") == [derived]


def test_a_rejection_note_that_an_earlier_release_stored_is_obeyed_once(tmp_path, monkeypatch):
    store, image = stores.open_store(tmp_path), dataset()
    rejection = note(image)
    with monkeypatch.context() as earlier:
        earlier.setattr(references, "rejected_uids", lambda _: ())
        job, its_note = (receive(store, save(tmp_path / "file.dcm", each)) for each in (image, rejection))
    with store.database.writing() as connection:
        changes.change(connection, its_note.instance, patient_digest=None)
    assert len(listed(store)) == 2
    backlog.obey_unread_notes(store)
    assert listed(store, "SOPInstanceUID") == [rejection.SOPInstanceUID]
    actions.make_current(store, job.id)
    backlog.obey_unread_notes(store)
    assert len(listed(store)) == 2


def performed_by(store, name):
    return len(listed(store, level=Level.STUDY, match={"PerformingPhysicianName": name}))


def test_a_study_is_found_by_any_series_physician_and_listed_with_its_institution(new_store, tmp_path):
    store = new_store()
    for series, name in enumerate(["", "Grey^Ann\\Ito^Ken", "Shepherd^D"], 1):
        given = {"PerformingPhysicianName": name, "InstitutionName": name and "Mercy"}
        receive(store, catalogue.write(tmp_path, 1, series, 1, **given))
    assert [performed_by(store, each) for each in ("grey^ann", "Ito*", "Shepherd^D", "Ann*")] == [1, 1, 1, 0]
    assert listed(store, "InstitutionName", Level.STUDY) == ["Mercy"]
    assert listed(store, "PerformingPhysicianName", Level.SERIES) == [None, "Grey^Ann\\Ito^Ken", "Shepherd^D"]


def test_physicians_of_series_indexed_earlier_are_read_while_other_searches_stay_whole(new_store, tmp_path):
    store = new_store()
    receive(store, catalogue.write(tmp_path, 1, 1, 1, PerformingPhysicianName="Grey^Ann"))
    with store.database.writing() as connection:
        connection.exec_driver_sql("UPDATE index_patients SET performer = NULL, performer_folded = NULL")
        connection.exec_driver_sql("INSERT INTO index_unread_series SELECT number FROM index_series")
    assert (performed_by(store, "Grey*"), backlog.is_empty(store), len(listed(store))) == (0, True, 1)
    assert backlog.read_performers(store) == 1
    assert (performed_by(store, "Grey*"), backlog.has_unread_series(store)) == (1, False)

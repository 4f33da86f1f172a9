import re
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sqlalchemy import update

from tests.support.inputs import catalogue
from tests.support.inputs.catalogue import numbers, uid
from tests.support.product.stores import receive
from workers.catalog.index import keys, search
from workers.catalog.index.keys import KEYS, Level
from workers.catalog.index.matching import QueryError
from workers.catalog.index.search import Query
from workers.database.tables import index_studies


@pytest.fixture(scope="module")
def store(new_store, tmp_path_factory):
    store = new_store()
    for path in catalogue.write_all(tmp_path_factory.mktemp("in")):
        receive(store, path)
    return store


def matches(store, match, level=Level.STUDY, **options):
    unique = keys.UNIQUE[level]
    return [
        numbers(each.values[unique]) for each in search.find(store, Query(level, match, [unique], **options))
    ]


STUDY_MATCHES = [
    ({}, [2, 4, 1, 3, 5]),
    ({"PatientName": "*", "StudyDate": "", "StudyInstanceUID": "*"}, [2, 4, 1, 3, 5]),
    ({"PatientName": "müller^jürgen"}, [2, 1]),
    ({"PatientName": "Mu\u0308ller*"}, [2, 1]),
    ({"PatientName": "M?ller^*"}, [2, 1]),
    ({"PatientName": "Müller"}, []),
    ({"PatientName": "Muller*"}, []),
    ({"PatientName": "o'brien^*"}, [5]),
    ({"PatientName": "ИВАНОВ*"}, [4]),
    ({"PatientName": "山田^太郎"}, [3]),
    ({"PatientName": "=山田*"}, [3]),
    ({"PatientName": "Yamada^Tarou=やまだ*"}, []),
    ({"PatientName": "Yamada^Tarou=山田^太郎=やまだ^たろう"}, [3]),
    ({"ReferringPhysicianName": "орлова*"}, [4]),
    ({"PatientID": "B2 "}, [3]),
    ({"PatientID": "b?"}, [4]),
    ({"PatientID": "' OR ''='"}, []),
    ({"AccessionNumber": "50%*"}, [2]),
    ({"AccessionNumber": "50?_[x]"}, [2]),
    ({"AccessionNumber": "50[a]*"}, []),
    ({"StudyDescription": "*äd*"}, [1]),
    ({"StudyDate": "20240105"}, [1]),
    ({"StudyDate": "-20240105"}, [1, 3]),
    ({"StudyDate": "20240106-"}, [2, 4]),
    ({"StudyTime": "08-093000"}, [4, 1]),
    ({"StudyTime": "1815"}, [2]),
    ({"StudyTime": "181500.3-"}, [3]),
    ({"StudyDate": "20231231-20240106", "StudyTime": "0900-2359"}, [1, 3]),
    ({"StudyInstanceUID": f"{uid(1)}\\{uid(3)},{uid(9)}"}, [1, 3]),
    ({"ModalitiesInStudy": "MR"}, [2, 1]),
    ({"ModalitiesInStudy": "CT\\OT", "StudyDate": "20240101-"}, [4, 1]),
    ({"SOPClassesInStudy": catalogue.CT["SOPClassUID"]}, [1, 3]),
    ({"Modality": "CT", "SeriesNumber": "2"}, []),
    ({"SOPInstanceUID": uid(1, 1, 3)}, [1]),
    ({"RequestAttributesSequence.ScheduledProcedureStepID": "S2"}, [1]),
    ({f"{keys.REQUESTS}.ScheduledProcedureStepID": "S2", f"{keys.REQUESTS}.RequestedProcedureID": "P1"}, []),
]


def test_studies_are_matched_as_the_standard_says_newest_first(store):
    assert [(match, matches(store, match)) for match, _ in STUDY_MATCHES] == STUDY_MATCHES


def test_fuzzy_matching_takes_the_starts_of_words_in_any_order_without_accents(store):
    wanted = {"jurg MULL": [2, 1], "петр": [4], "太郎": [3], "ller": [], "muller anna": [], "*ller*": [2, 1]}
    assert {name: matches(store, {"PatientName": name}, fuzzy=True) for name in wanted} == wanted
    with store.database.reading() as connection:
        found = {
            text: set(connection.scalars(search.studies_of_patient(store, text))) for text in ("C3", "yama")
        }
    assert found == {"C3": {uid(5)}, "yama": {uid(3)}}


def test_ranges_of_date_and_time_can_be_one_period(store):
    period = {"StudyDate": "20231231-20240106", "StudyTime": "2300-0700"}
    assert matches(store, period, combined_date_time=True) == [1, 3]
    assert matches(store, period) == []


def test_series_and_instances_come_in_their_order_and_in_pages(store):
    assert matches(store, {"PatientID": "A-1"}, Level.SERIES) == [21, 11, 12]
    assert matches(store, {"ModalitiesInStudy": "CT", "Modality": "MR"}, Level.SERIES) == [12]
    assert matches(store, {"Modality": "CT", "InstanceNumber": "+01"}, Level.INSTANCE) == [111, 311]
    query = Query(Level.INSTANCE, returned=["SOPInstanceUID"])
    pages = [each.values for offset in (0, 3, 6, 9) for each in search.find(store, query, 3, offset)]
    assert [numbers(each["SOPInstanceUID"]) for each in pages] == [211, 411, 111, 112, 113, 121, 311, 511]
    assert search.count(store, query) == 8


def test_what_is_counted_or_gathered_covers_the_whole_study_and_patient(store):
    (found,) = search.find(store, Query(Level.SERIES, {"SeriesDescription": "Über*"}, list(KEYS)))
    counts = {
        name.removeprefix("NumberOf"): value for name, value in found.values.items() if "Related" in name
    }
    assert counts == {
        **{"PatientRelatedStudies": 2, "PatientRelatedSeries": 3, "PatientRelatedInstances": 5},
        **{"StudyRelatedSeries": 2, "StudyRelatedInstances": 4, "SeriesRelatedInstances": 1},
    }
    assert found.values["ModalitiesInStudy"] == ["CT", "MR"]
    assert found.values["SOPClassesInStudy"] == [catalogue.CT["SOPClassUID"], catalogue.MR["SOPClassUID"]]
    assert "SOPInstanceUID" not in found.values
    patients = search.find(store, Query(Level.PATIENT, returned=["PatientID"]))
    assert [each.values["PatientID"] for each in patients] == ["C3", "b2", "B2", "A-1"]


def test_a_value_that_cannot_be_matched_is_refused_without_being_quoted(store):
    faults = {"StudyDate": "2024-01-05", "StudyTime": "7", "SeriesNumber": "99999999999", "PatientID": "x\0y"}
    for keyword, value in (faults | {"StudyInstanceUID": "2.25.*", "PatientName": "x" * 2000}).items():
        with pytest.raises(QueryError, match=keyword) as refusal:
            search.find(store, Query(Level.STUDY, {keyword: value}))
        assert value not in str(refusal.value)


@settings(max_examples=60)
@given(
    st.dictionaries(st.sampled_from(list(KEYS)), st.text("09-.*?^=\\,%[ é\0"), max_size=3),
    st.sampled_from(Level),
)
def test_any_query_is_answered_or_refused(store, match, level):
    query = Query(level, match, list(match), fuzzy=True, combined_date_time=True)
    with suppress(QueryError):
        assert len(list(search.find(store, query))) == search.count(store, query)


@settings(max_examples=60)
@given(st.text("aA%_/[]^é山", min_size=1, max_size=4), st.data())
def test_only_star_and_question_mark_are_wildcards(store, stored, data):
    pattern = "".join(
        data.draw(st.sampled_from([each, each, each, "*", "?", "%", "_", "a"])) for each in stored
    )
    with store.database.writing() as connection:
        connection.execute(update(index_studies).where(index_studies.c.uid == uid(5)).values(study_id=stored))
    expression = re.escape(pattern).replace(r"\*", ".*").replace(r"\?", ".")
    assert (5 in matches(store, {"StudyID": pattern})) == bool(re.fullmatch(expression, stored))


@pytest.fixture(scope="module")
def zoned(new_store, tmp_path_factory):
    """Studies of 23:30 on 5 January, in three time zones and in none."""
    store = new_store()
    for study, zone in enumerate(["-0500", "+0000", "+0900", ""], 6):
        moment = {"StudyDate": "20240105", "StudyTime": "233000", "TimezoneOffsetFromUTC": zone}
        receive(store, catalogue.write(tmp_path_factory.mktemp("in"), study, 1, 1, **moment))
    return store


@pytest.mark.parametrize(
    ("match", "found"),
    [
        ({}, {6, 7, 8, 9}),
        ({"StudyDate": "20240106"}, {6}),
        ({"StudyDate": "-20240105"}, {7, 8, 9}),
        ({"StudyTime": "14"}, {8}),
        ({"StudyTime": "0400-1500"}, {6, 8}),
        ({"StudyDate": "20240105", "StudyTime": "0400-1500"}, {8}),
        ({"StudyDate": "20240105-20240106", "StudyTime": "2000-0500"}, {6, 7, 9}),
    ],
    ids=str,
)
def test_dates_and_times_are_meant_in_the_time_zone_that_a_query_names(zoned, match, found):
    assert set(matches(zoned, match, timezone="+0000", combined_date_time=True)) == found

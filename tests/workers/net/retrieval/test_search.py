from datetime import date, timedelta
from fnmatch import fnmatchcase

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from workers.net.retrieval import search
from workers.net.retrieval.search import Search
from workers.net.retrieval.source import QueryError, SourceError


class Archive:
    """Matches as PS3.4 C.2.2.2 says, by comparing text, and stops at its limit."""

    def __init__(self, studies, limit, *, says_so=False, ignores=(), matches_nothing=(), refuses=False):
        self.studies = [{"StudyInstanceUID": f"1.{n}"} | each for n, each in enumerate(studies)]
        self.limit, self.says_so, self.refuses, self.queries = limit, says_so, refuses, 0
        self.ignores, self.matches_nothing = ignores, matches_nothing

    def find(self, _level, keys, on_match):
        self.queries += 1
        asked = {key: text for key, text in keys.items() if text and key not in self.ignores}
        found = [each for each in self.studies if all(self._fits(each, *pair) for pair in asked.items())]
        if self.refuses and len(found) > self.limit:
            raise QueryError("too many")
        for each in found[: self.limit]:
            on_match(each)
        return not self.says_so or len(found) <= self.limit

    def _fits(self, study, key, text):
        value = study.get(key, "")
        if not value or key in self.matches_nothing:
            return False
        if key in ("StudyDate", "StudyTime") and "-" in text:
            low, high = text.split("-")
            return low <= value <= (high or "a")
        return fnmatchcase(value, text)


def searched(archive, **match):
    """The state goes through JSON after each query, as it would over a restart."""
    found, state = set(), Search.of(match)

    def record(studies):
        before = len(found)
        found.update(each.uid for each in studies)
        return len(found) - before

    while state.pending:
        search.step(archive, state, record)
        state = Search.model_validate_json(state.model_dump_json()) if state.answers < 30 else state
        assert archive.queries < 20_000
    return len(found), state


def day(number):
    return (date(2019, 12, 30) + timedelta(number)).strftime("%Y%m%d")


TIMES = ["", "0000", "08", "0830", "083000", "083000.25", "082959.999", "235959.5"]
STUDIES = st.lists(
    st.tuples(st.sampled_from([day(0), day(1), day(2), day(900), ""]), st.sampled_from(TIMES)), max_size=20
)


@settings(max_examples=40)
@given(STUDIES, st.integers(5, 8), st.booleans(), st.sampled_from([(), ("StudyTime",)]), st.booleans())
def test_no_study_is_missed_whatever_its_date_and_time(studies, limit, says_so, flawed, ignores):
    held = [{"StudyDate": d, "StudyTime": t, "PatientID": f"{n:02}"} for n, (d, t) in enumerate(studies)]
    flaw = {"ignores" if ignores else "matches_nothing": flawed}
    count, state = searched(Archive(held, limit, says_so=says_so, **flaw))
    assert (count, state.is_incomplete) == (len(held), False)


@pytest.mark.parametrize("limit", [1, 2, 100])
@pytest.mark.parametrize("behaviour", [{}, {"says_so": True}, {"refuses": True}])
def test_a_range_is_split_in_a_number_of_queries_that_the_limit_explains(limit, behaviour):
    held = [{"StudyDate": day(n // 3), "StudyTime": f"0{n % 3}0000"} for n in range(12 * limit)]
    archive = Archive([*held, {"StudyDate": "20100101"}], limit, **behaviour)
    assert searched(archive, StudyDate="20190101-")[0] == len(held)
    assert archive.queries < (250 if archive.refuses else 120)


def test_a_peer_with_no_limit_is_asked_three_times():
    archive = Archive([{"StudyDate": day(n)} for n in range(3000)], 10**9)
    assert (searched(archive)[0], archive.queries) == (3000, 3)


def test_studies_that_no_key_tells_apart_are_reported_without_a_patients_id():
    same = {"StudyDate": day(0), "StudyTime": "0830", "PatientID": "Z9"}
    count, state = searched(Archive([same] * 6 + [{"StudyDate": day(1)}], 5))
    assert (count, state.is_incomplete) == (6, True)
    assert day(0) in state.warnings[-1]
    assert "Z9" not in str(state.warnings)


def test_a_peer_that_answers_nothing_is_not_asked_day_by_day():
    archive = Archive([], -1, refuses=True)
    with pytest.raises(QueryError):
        searched(archive)
    assert archive.queries == 2


HELD = [
    {
        "PatientName": "Müller^Änne",
        "PatientID": "A1",
        "StudyDescription": "Chest [PA]",
        "StudyTime": "170059.5",
    },
    {
        "PatientName": "Doe",
        "PatientID": "a1",
        "StudyDescription": "Knee",
        "StudyTime": "17:01",
        "StudyID": "7",
    },
    {
        "PatientName": "Yamada=山田",
        "PatientID": "A12",
        "StudyDate": "2019.01.31",
        "ModalitiesInStudy": "US\\SR",
    },
]


@pytest.mark.parametrize(
    ("match", "count"),
    [
        ({"PatientName": "MÜLLER*"}, 1),
        ({"PatientName": "doe^*"}, 1),
        ({"PatientName": "山田"}, 1),
        ({"PatientID": "A1"}, 1),
        ({"PatientID": "A1*"}, 2),
        ({"StudyDescription": "chest [pa]"}, 1),
        ({"StudyDescription": "Knee", "PatientID": "A1"}, 0),
        ({"StudyTime": "0800-1700"}, 1),
        ({"StudyTime": "17"}, 2),
        ({"StudyDate": "20190101-20190131"}, 1),
        ({"StudyDate": "-20190130"}, 0),
        ({"StudyInstanceUID": "1.0\\1.2"}, 2),
        ({"ModalitiesInStudy": "CT\\MR"}, 2),  # the two without any are judged by their series
    ],
    ids=str,
)
def test_only_what_matches_is_found_at_a_peer_that_ignores_the_keys(match, count):
    assert searched(Archive(HELD, 10, ignores=match), **match)[0] == count


def test_studies_without_the_value_are_left_out_with_a_warning():
    count, state = searched(Archive(HELD, 10, ignores=["StudyID"]), StudyID="7")
    assert (count, state.warnings) == (1, ["studies for which the peer gives no StudyID are left out"])


def test_a_key_that_the_peer_never_returns_is_refused():
    with pytest.raises(SourceError, match="does not match on InstitutionName"):
        searched(Archive(HELD, 10, ignores=["InstitutionName"]), InstitutionName="X")


@pytest.mark.parametrize("refused", [{"StudyTime"}, {"StudyDate"}, {"StudyTime", "PatientSex", "StudyDate"}])
def test_a_search_does_without_the_keys_that_a_peer_refuses(refused):
    class Refusing(Archive):
        def find(self, level, keys, on_match):
            if any(map(keys.get, refused)):
                raise QueryError("400")
            return super().find(level, keys, on_match)

    held = [
        {
            "StudyDate": day(n // 12),
            "StudyTime": f"{n:02}00",
            "PatientID": f"{n:02}",
            "PatientSex": "MF"[n % 2],
        }
        for n in range(24)
    ]
    count, state = searched(Refusing(held, 5), PatientSex="F", StudyDate=f"{day(0)}-{day(1)}")
    assert (count, set(state.refused_keys), state.is_incomplete) == (12, refused, False)

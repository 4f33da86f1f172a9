"""The keys by which a user chooses studies (PS3.4 C.6.2.1.2), and whether a study fits them."""

import re
from collections.abc import Collection
from datetime import datetime
from fnmatch import fnmatchcase

from workers.dicom import names
from workers.dicom.values import date_or_time
from workers.net.retrieval.ranges import SCALES
from workers.net.retrieval.source import STUDY_UID, Keys, is_uid

MODALITIES = "ModalitiesInStudy"
KEYWORDS = (
    *("StudyDate", "StudyTime", MODALITIES, "AccessionNumber", STUDY_UID, "StudyID", "StudyDescription"),
    *("PatientID", "IssuerOfPatientID", "PatientName", "PatientBirthDate", "PatientSex"),
    *("ReferringPhysicianName", "InstitutionName", "SOPClassesInStudy"),
)
"""Those that a peer may return for a study, so that they can be compared here. Others are refused."""
REQUIRED = ("StudyDate", "StudyTime", "AccessionNumber", "PatientName", "PatientID", "StudyID", STUDY_UID)
"""Every peer must return these, but may match a study that has none with any value (PS3.4 C.2.2.1.2)."""
_WITHOUT_CASE = ("StudyDescription", "InstitutionName", "PatientSex", MODALITIES)
"""They identify nobody, and many peers match them so."""
_SPELLINGS = {keyword.lower(): keyword for keyword in KEYWORDS} | {"modality": MODALITIES}
_MAX_CHARACTERS, _MAX_UID_LIST_CHARACTERS = 256, 60_000
_TIME = r"(?:[01]\d|2[0-3])(?:[0-5]\d){0,2}"


class MatchError(ValueError):
    """The message names the key, and never quotes its value."""


def checked(match: Keys) -> dict[str, str]:
    """By keyword, and without those that match everything. Raises `MatchError`."""
    found: dict[str, str] = {}
    for key, text in match.items():
        keyword = _SPELLINGS.get(key.strip().replace("_", "").lower())
        if keyword is None:
            raise MatchError(f"studies cannot be matched on {key[:64]!r}; the keys are {', '.join(KEYWORDS)}")
        if keyword in found:
            raise MatchError(f"{keyword} is given twice")
        found[keyword] = _value(keyword, text.strip())
    return {keyword: value for keyword, value in found.items() if value != "*"}


def fits(keyword: str, wanted: str, given: str) -> bool | None:
    """Return whether a value that a peer gave matches the user's (PS3.4 C.2.2.2).

    None means that the value is empty or unreadable.
    """
    if not given.strip("\\^= "):
        return None
    if keyword.endswith(("Date", "Time")):
        scale, vr = (SCALES["StudyDate"], "DA") if keyword.endswith("Date") else (SCALES["StudyTime"], "TM")
        value = scale.parse(date_or_time(given, vr) or "")
        return None if value is None else scale.matches(wanted, value)
    patterns, values = wanted.split("\\"), [each.strip("\0 ") for each in given.split("\\")]
    if keyword in ("PatientName", "ReferringPhysicianName"):
        patterns = [pattern for each in patterns for pattern in names.patterns(each)]
        values = list(map(names.folded, values))
    elif keyword in _WITHOUT_CASE:
        patterns, values = [each.lower() for each in patterns], [each.lower() for each in values]
    return any(fnmatchcase(value, each.strip().replace("[", "[[]")) for each in patterns for value in values)


def has_modality(match: Keys, modalities: Collection[str]) -> bool:
    """For a study that a peer has given. Matching on the modality is optional for it."""
    if MODALITIES not in match or not modalities or "" in modalities:
        return True
    return not {each.strip().upper() for each in modalities}.isdisjoint(match[MODALITIES].split("\\"))


def _value(keyword: str, text: str) -> str:
    if not text:  # as when a script's variable is unset
        raise MatchError(f"{keyword} is empty, which would match every study; leave it out, or give *")
    most = _MAX_UID_LIST_CHARACTERS if keyword == STUDY_UID else _MAX_CHARACTERS
    if len(text) > most or not text.replace("\u3000", " ").isprintable():
        raise MatchError(f"{keyword} must be printable text of up to {most:,} characters")
    if text == "*":
        return text
    if keyword.endswith("Date") and not _is_date_range(text):
        raise MatchError(f"{keyword} is written 20190131, 20190101-20191231, -20191231 or 20190101-")
    if keyword == "StudyTime" and (text == "-" or not re.fullmatch(f"({_TIME})?(-({_TIME})?)?", text, re.A)):
        raise MatchError("StudyTime is written 0830, 0800-1700, -1700 or 0800-")
    if keyword in (STUDY_UID, "SOPClassesInStudy", MODALITIES):
        values = [each.strip() for each in re.split(r"[\\,]", text)]
        if not all(map(is_uid, values)):
            raise MatchError(f"{keyword} takes whole values with commas between, and no wildcards")
        return "\\".join(values).upper() if keyword == MODALITIES else "\\".join(values)
    return text


def _is_date_range(text: str) -> bool:
    if text == "-" or not re.fullmatch(r"(\d{8})?(-(\d{8})?)?", text, re.ASCII):
        return False
    try:
        days = [datetime.strptime(each, "%Y%m%d") for each in text.split("-") if each]
    except ValueError:
        return False
    return days == sorted(days)

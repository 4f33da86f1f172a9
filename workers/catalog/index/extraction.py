"""An instance's values for the index. A damaged value reads as none, and never keeps an instance out."""

import hashlib
import re
from typing import Any

from sqlalchemy import Table

from workers.catalog.index import keys
from workers.catalog.index.keys import Key
from workers.database.connection import storable
from workers.database.tables import (
    index_instances,
    index_patients,
    index_requests,
    index_series,
    index_studies,
)
from workers.dicom import names, reading
from workers.dicom.errors import DicomError
from workers.dicom.instance import Instance
from workers.dicom.values import date_or_time

Values = dict[str, Any]
IDENTITY = ("name_folded", "patient_id", "issuer")
_LONGEST_BYTES, _LONGEST_CHARACTERS = 4096, 256
_LONGEST_SEQUENCE_BYTES = 1 << 16
_PLAIN = re.compile(rb"[ -~]*\0?")
"""Text that reads alike in every character set, and so needs no decoder."""
_CATALOG_TEXTS = {
    "series_instance_uid": "SeriesInstanceUID",
    "study_instance_uid": "StudyInstanceUID",
    "accession_number": "AccessionNumber",
    "study_description": "StudyDescription",
    "modality": "Modality",
}
_COLUMNS = {
    table: {name: key for name, key in keys.held_in(table).items() if name != "uid"}
    for table in (index_patients, index_studies, index_series, index_requests, index_instances)
}


def row(instance: Instance | None, table: Table) -> Values:
    """All of the table's attributes but the UID, which is the catalog's."""
    found: Values = {}
    for column, key in _COLUMNS[table].items():
        found[column] = read = value(instance, key) if instance else None
        if key.vr == "PN":
            found[f"{column}_folded"] = names.folded(str(read)) if read else None
            found[f"{column}_words"] = " ".join(["", *names.words(str(read))]) if read else None
    return found


def identity(instance: Instance) -> Values:
    """Return the values that tell one patient from another."""
    name, patient_id, issuer = (
        value(instance, keys.KEYS[each]) for each in ("PatientName", "PatientID", "IssuerOfPatientID")
    )
    return dict(zip(IDENTITY, (names.folded(str(name)) if name else None, patient_id, issuer), strict=True))


def is_same_patient(first: Values, second: Values) -> bool:
    """Scanners often leave out the issuer, so it counts only where both have one."""
    issuers = {first["issuer"], second["issuer"]} - {None}
    return len(issuers) < 2 and all(first[name] == second[name] for name in ("name_folded", "patient_id"))


def requests(instance: Instance | None) -> list[Values]:
    element = instance.elements.get(keys.KEYS[keys.REQUESTS].tag) if instance else None
    if not (instance and element) or element.value.length > _LONGEST_SEQUENCE_BYTES:
        return []
    try:
        items = reading.items(instance, element.tag)
    except DicomError:
        return []
    found = [
        {
            column: _storable("\\".join(map(str, reading.values(item, key.tag))))
            for column, key in _COLUMNS[index_requests].items()
        }
        for item in items
    ]
    return [each for each in found if any(each.values())]


def value(instance: Instance, key: Key) -> str | int | None:
    element = instance.elements.get(key.tag)
    if element is None or element.items is not None or element.value.length > _LONGEST_BYTES:
        return None
    try:
        if key.vr in ("US", "IS"):
            number = instance.number(key.tag)
            return int(number) if number is not None and abs(number) < 2**31 else None
        raw = instance.read(element.value)
        text = raw.decode() if _PLAIN.fullmatch(raw) else instance.text(key.tag)
    except DicomError:
        return None
    return date_or_time(text.strip("\0 "), key.vr) if key.vr in ("DA", "TM") else _storable(text)


def _storable(text: str) -> str | None:
    return text[:_LONGEST_CHARACTERS].replace("\0", "").encode(errors="replace").decode().strip() or None


def catalog_columns(instance: Instance) -> Values:
    """Return the columns of `tables.instances` that attributes fill."""
    texts = {column: instance.text(keyword) for column, keyword in _CATALOG_TEXTS.items()}
    texts |= {"sop_class_uid": instance.sop_class_uid, "sop_instance_uid": instance.sop_instance_uid}
    return {column: storable(text) for column, text in texts.items()} | {
        "patient_digest": patient_digest(instance),
        "frames": min(max(instance.frame_count, 0), 2**31 - 1) if "Rows" in instance else 0,
    }


def patient_digest(instance: Instance) -> str:
    """Return 32 bits that differ between versions of one instance if their patient's name or ID does."""
    found = identity(instance)
    whose = repr((instance.sop_instance_uid, found["name_folded"], found["patient_id"]))
    return hashlib.sha256(whose.encode()).hexdigest()[:8]

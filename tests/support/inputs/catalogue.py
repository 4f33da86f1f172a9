"""A few small studies to search, in several character sets."""

from pydicom.dataset import Dataset
from pydicom.uid import CTImageStorage, MRImageStorage

from tests.support.inputs.instances import picture, write_instance


def _request(step, procedure):
    item = Dataset()
    item.ScheduledProcedureStepID, item.RequestedProcedureID = step, procedure
    return item


def _study(name, patient_id, date, time, character_set=None, **more):
    person = {"PatientName": name, "PatientID": patient_id, "SpecificCharacterSet": character_set}
    return person | {"StudyDate": date, "StudyTime": time} | more


CT = {"Modality": "CT", "SOPClassUID": CTImageStorage}
MR = {"Modality": "MR", "SOPClassUID": MRImageStorage}
STUDIES = {
    1: _study(
        "Müller^Jürgen",
        "A-1",
        "20240105",
        "0930",
        "ISO_IR 100",
        StudyDescription="Schädel",
        PatientWeight=71.5,
    ),
    2: _study("MÜLLER^JÜRGEN^^", "A-1", "20240301", "181500.25", "ISO_IR 192", AccessionNumber="50%_[x]"),
    3: _study("Yamada^Tarou=山田^太郎=やまだ^たろう", "B2", "20231231", "2359", ["", "ISO 2022 IR 87"]),
    4: _study("Иванов^Пётр", "b2", "20240106", "08", "ISO_IR 144", ReferringPhysicianName="Орлова^Анна"),
    5: _study("O'Brien", "C3", "", "", AccessionNumber="50abc"),
}
SERIES = {
    (1, 1): CT | {"RequestAttributesSequence": [_request("S1", "P1"), _request("S2", "P2")]},
    (1, 2): MR | {"SeriesDescription": "Übersicht", "ImageComments": "größer"},
    (2, 1): MR,
    (3, 1): CT,
    (4, 1): {},
    (5, 1): {},
}
INSTANCES = [(1, 1, 2), (1, 1, 1), (1, 1, 3), *((*series, 1) for series in list(SERIES)[1:])]


def uid(*numbers):
    return ".".join(map(str, ("2.25.7", *numbers)))


def numbers(text):
    """The reverse of `uid`, as one number: 112 is the second instance of the first series of study 1."""
    return int("".join(text.split(".")[3:]))


def write(folder, study, series, instance, **changes):
    identity = {
        "StudyInstanceUID": uid(study),
        "SeriesInstanceUID": uid(study, series),
        "SOPInstanceUID": uid(study, series, instance),
        "SeriesNumber": series,
        "InstanceNumber": instance,
    }
    attributes = identity | STUDIES.get(study, {}) | SERIES.get((study, series), {}) | changes
    return write_instance(
        folder / f"{study}-{series}-{instance}.dcm", picture(1, 32, 48, seed=instance), **attributes
    )


def write_all(folder):
    return [write(folder, *each) for each in INSTANCES]

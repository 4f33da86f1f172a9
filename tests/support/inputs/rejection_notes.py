"""Key Object Selections, such as IHE's rejection notes."""

from pydicom import Dataset, uid

from tests.support.inputs.instances import dataset


def _item(**attributes):
    made = Dataset()
    made.update(attributes)
    return made


def note(*rejected, code="113037"):
    """A note in the study of the instances that it names. 113037 rejects them for the patient's safety."""
    first = rejected[0]
    made = dataset(SOPClassUID=uid.KeyObjectSelectionDocumentStorage, Modality="KO")
    del made[0x00280000:]
    made.update({key: first.get(key) for key in ("StudyInstanceUID", "PatientID", "PatientName")})
    named = [
        _item(ReferencedSOPClassUID=each.SOPClassUID, ReferencedSOPInstanceUID=each.SOPInstanceUID)
        for each in rejected
    ]
    series = _item(SeriesInstanceUID=first.SeriesInstanceUID, ReferencedSOPSequence=named)
    made.ValueType, made.ContinuityOfContent = "CONTAINER", "SEPARATE"
    made.ConceptNameCodeSequence = [_item(CodeValue=code, CodingSchemeDesignator="DCM", CodeMeaning="Title")]
    made.CurrentRequestedProcedureEvidenceSequence = [
        _item(StudyInstanceUID=first.StudyInstanceUID, ReferencedSeriesSequence=[series])
    ]
    made.ContentSequence = [
        _item(RelationshipType="CONTAINS", ValueType="IMAGE", ReferencedSOPSequence=[each]) for each in named
    ]
    return made

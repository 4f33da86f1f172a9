"""The kinds of image that decide whether pixels may be changed, by SOP class (PS3.4 B.5) and modality."""

from workers.dicom.instance import Instance

_STORAGE = "1.2.840.10008.5.1.4.1.1."
_MAMMOGRAPHY_CLASSES = {
    "1.2": "Digital Mammography X-Ray, for presentation",
    "1.2.1": "Digital Mammography X-Ray, for processing",
    "13.1.3": "Breast Tomosynthesis",
    "13.1.4": "Breast Projection X-Ray, for presentation",
    "13.1.5": "Breast Projection X-Ray, for processing",
}
_PROJECTION_CLASSES = {
    "1": "Computed Radiography",
    "1.1": "Digital X-Ray, for presentation",
    "1.1.1": "Digital X-Ray, for processing",
    "1.3": "Digital Intra-Oral X-Ray, for presentation",
    "1.3.1": "Digital Intra-Oral X-Ray, for processing",
    "12.1": "X-Ray Angiographic",
    "12.1.1": "Enhanced XA",
    "12.2": "X-Ray Radiofluoroscopic",
    "12.2.1": "Enhanced XRF",
    "12.3": "X-Ray Angiographic Bi-Plane",
}
_CAPTURE_CLASSES = {
    "7": "Secondary Capture",
    "7.2": "Multi-frame Grayscale Byte Secondary Capture",
    "7.3": "Multi-frame Grayscale Word Secondary Capture",
    "7.4": "Multi-frame True Color Secondary Capture",
}
_PROJECTION_MODALITIES = ("XA", "RF", "CR", "DX", "RG", "IO", "PX")

MAMMOGRAM = "it is a mammogram, and those are never coded with loss"


def is_mammogram(instance: Instance) -> bool:
    """Whether it is an X-ray image of the breast. Plate readers label theirs CR, and name the body part."""
    if _storage_class(instance) in _MAMMOGRAPHY_CLASSES or "MG" in _terms(instance, "Modality"):
        return True
    return "BREAST" in _terms(instance, "BodyPartExamined") and is_projection_xray(instance)


def is_projection_xray(instance: Instance) -> bool:
    """Whether it may have a collimator's shadow. Its SOP class and its modality must not disagree.

    A volume that an angiography system reconstructed has the modality XA too, but another class.
    """
    kind, modalities = _storage_class(instance), _terms(instance, "Modality")
    if not modalities:
        return kind in _PROJECTION_CLASSES
    return modalities <= set(_PROJECTION_MODALITIES) and kind in _PROJECTION_CLASSES | _CAPTURE_CLASSES


def _storage_class(instance: Instance) -> str:
    return instance.sop_class_uid.removeprefix(_STORAGE)


def _terms(instance: Instance, keyword: str) -> set[str]:
    return {term.strip().upper() for term in instance.text(keyword).split("\\")} - {""}

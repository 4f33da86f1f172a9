"""The storage contexts to propose for a C-GET, which can bring only what was agreed beforehand."""

from collections.abc import Iterator, Sequence
from itertools import islice

from pydicom import uid

from workers.codecs import syntaxes
from workers.net.dimse.association import Context
from workers.net.retrieval.source import Listed

_SYNTAXES = (
    *(syntaxes.EXPLICIT_LITTLE, syntaxes.IMPLICIT_LITTLE, syntaxes.EXPLICIT_BIG, syntaxes.DEFLATED),
    *(syntaxes.JPEG_LOSSLESS_SV1, syntaxes.JPEG_LOSSLESS, syntaxes.JPEGLS_LOSSLESS, syntaxes.RLE),
    *(syntaxes.JPEG2000_LOSSLESS, syntaxes.HTJ2K_LOSSLESS, syntaxes.HTJ2K_RPCL, syntaxes.JPEGXL_LOSSLESS),
    *(syntaxes.JPEG_BASELINE, syntaxes.JPEG_EXTENDED, syntaxes.JPEGLS_NEAR_LOSSLESS, syntaxes.JPEG2000),
    *(syntaxes.HTJ2K, syntaxes.JPEGXL_REPACKED, syntaxes.JPEGXL, *syntaxes.VIDEO),
)
"""Each has its own context, so that an instance can come as it is stored. Some peers convert to the first
that was accepted, so those with loss are last."""
_ROOM = 120
_CLASSES_AT_ONCE = _ROOM // len(_SYNTAXES)
_USUAL_CLASSES = {
    "CT": (uid.CTImageStorage, uid.EnhancedCTImageStorage),
    "MR": (uid.MRImageStorage, uid.EnhancedMRImageStorage),
    "US": (uid.UltrasoundImageStorage, uid.UltrasoundMultiFrameImageStorage),
    "XA": (uid.XRayAngiographicImageStorage,),
    "RF": (uid.XRayRadiofluoroscopicImageStorage,),
    "CR": (uid.ComputedRadiographyImageStorage,),
    "DX": (uid.DigitalXRayImageStorageForPresentation, uid.DigitalXRayImageStorageForProcessing),
    "MG": (uid.DigitalMammographyXRayImageStorageForPresentation, uid.BreastTomosynthesisImageStorage),
    "NM": (uid.NuclearMedicineImageStorage,),
    "PT": (uid.PositronEmissionTomographyImageStorage,),
}
"""By a series' modality, for a peer whose C-FIND does not tell the SOP class."""


def proposals(instances: Sequence[Listed]) -> Iterator[list[Context]]:
    """One association's contexts after another, until every instance has come."""
    classes = list(dict.fromkeys(each for instance in instances for each in _classes(instance)))
    for start in range(0, len(classes), _CLASSES_AT_ONCE):
        some = sorted(classes[start : start + _CLASSES_AT_ONCE])
        yield [Context(each, syntax, as_scp=True) for each in some for syntax in _SYNTAXES]
    if not instances or not all(each.sop_class_uid for each in instances):
        from pynetdicom import AllStoragePresentationContexts

        known = (str(each.abstract_syntax) for each in AllStoragePresentationContexts)
        contexts = (
            Context(each, syntax, True) for each in known if each not in classes for syntax in _SYNTAXES[:2]
        )
        while batch := list(islice(contexts, _ROOM)):
            yield batch


def _classes(instance: Listed) -> tuple[str, ...]:
    if instance.sop_class_uid:
        return (instance.sop_class_uid,)
    return (*_USUAL_CLASSES.get(instance.modality, ()), uid.SecondaryCaptureImageStorage)

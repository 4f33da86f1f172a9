import numpy as np
import pydicom
import pytest
from pydicom.dataset import Dataset
from pydicom.uid import EnhancedXAImageStorage, EnhancedXRFImageStorage, ImplicitVRLittleEndian

from tests.support.inputs.angiograms import read_frames, write_run
from tests.support.peers.decoders import new_errors
from tests.workers.pipeline.angio.test_method import angiogram, compress

TYPE = ["ORIGINAL", "PRIMARY", "ANGIO", "NONE"]


def item(**attributes):
    dataset = Dataset()
    dataset.update(attributes)
    return dataset


def properties(sign=1):
    return {"FramePixelDataPropertiesSequence": [item(FrameType=TYPE, PixelIntensityRelationshipSign=sign)]}


def write_enhanced(folder, shared, each=lambda _: {}, frames=None, **attributes):
    groups = [item(FrameContentSequence=[item(FrameAcquisitionNumber=n)], **each(n)) for n in range(3)]
    groups[1].private_block(0x0021, "MAKER", create=True).add_new(1, "LO", "kept")
    attributes = {
        "SOPClassUID": EnhancedXAImageStorage,
        "PerFrameFunctionalGroupsSequence": groups,
    } | attributes
    frames = angiogram().frames if frames is None else frames
    return write_run(
        folder / "source.dcm",
        frames,
        ImageType=TYPE,
        SharedFunctionalGroupsSequence=[item(**shared)],
        **attributes,
    )


@pytest.mark.parametrize(
    ("profile", "attributes", "codes"),
    [
        ("angio", {}, ["113047"]),
        ("angio-bounded", {"SOPClassUID": EnhancedXRFImageStorage, "Modality": "RF"}, ["113047", "113040"]),
    ],
)
def test_each_frame_names_the_frame_that_it_came_from(tmp_path, profile, attributes, codes):
    path = write_enhanced(tmp_path, properties(), **attributes)
    report, output, _ = compress(path, tmp_path, profile)
    source, result = pydicom.dcmread(path), pydicom.dcmread(output)
    assert report.quality.suppression.applied
    shared = result.SharedFunctionalGroupsSequence[0]
    assert result.ImageType == shared.FramePixelDataPropertiesSequence[0].FrameType == ["DERIVED", *TYPE[1:]]
    for number, group in enumerate(result.PerFrameFunctionalGroupsSequence, 1):
        (derivation,) = group.pop(0x00089124)
        (image,) = derivation.SourceImageSequence
        assert [each.CodeValue for each in derivation.DerivationCodeSequence] == codes
        assert (image.ReferencedSOPInstanceUID, image.ReferencedFrameNumber) == (
            source.SOPInstanceUID,
            number,
        )
        assert group == source.PerFrameFunctionalGroupsSequence[number - 1]
    series = result.SourceImageEvidenceSequence[0].ReferencedSeriesSequence[0]
    assert series.ReferencedSOPSequence[0].ReferencedSOPInstanceUID == source.SOPInstanceUID
    assert not new_errors(output, path)


def test_a_macro_stays_shared_or_per_frame_as_it_came_in_implicit_vr(tmp_path):
    earlier = {"DerivationImageSequence": [item(DerivationDescription="earlier")]}
    source = pydicom.dcmread(write_enhanced(tmp_path, earlier, lambda _: properties()))
    source.file_meta.TransferSyntaxUID = ImplicitVRLittleEndian
    source.save_as(tmp_path / "implicit.dcm")
    result = pydicom.dcmread(compress(tmp_path / "implicit.dcm", tmp_path)[1])
    first, ours = result.SharedFunctionalGroupsSequence[0].DerivationImageSequence
    assert (first.DerivationDescription, ours.DerivationCodeSequence[0].CodeValue) == ("earlier", "113047")
    for group in result.PerFrameFunctionalGroupsSequence:
        assert "DerivationImageSequence" not in group
        assert group.FramePixelDataPropertiesSequence[0].FrameType[0] == "DERIVED"


def test_the_groups_give_the_polarity_and_the_widest_declared_field(tmp_path):
    radius = np.hypot(*np.mgrid[:512, :512] - 255)
    widest = int(radius[angiogram().field].max()) + 3

    def collimator(n):
        edges = {"LeftVerticalEdge": 256 - widest * n // 2, "RightVerticalEdge": 300}
        edges |= {"UpperHorizontalEdge": 200, "LowerHorizontalEdge": 300}
        named = {f"Collimator{name}": value for name, value in edges.items()}
        return {"CollimatorShapeSequence": [item(CollimatorShape="RECTANGULAR", **named)]}

    frames = 4095 - angiogram().frames
    report, output, mask = compress(write_enhanced(tmp_path, properties(-1), collimator, frames), tmp_path)
    assert report.quality.suppression.share > 0.3
    assert mask[199:300, 255 - widest : 300].all()
    assert np.array_equal(read_frames(output)[:, mask > 0], frames[:, mask > 0])


@pytest.mark.parametrize("profile", ["angio", "angio-bounded"])
@pytest.mark.parametrize(
    ("attributes", "reason"),
    [
        ({"ConcatenationUID": "1.2.3"}, "concatenation"),
        ({"PerFrameFunctionalGroupsSequence": [Dataset()] * 2}, "each of its frames"),
    ],
)
def test_groups_that_cannot_be_kept_true_keep_the_pixels(tmp_path, profile, attributes, reason):
    report, _, _ = compress(write_enhanced(tmp_path, properties(), **attributes), tmp_path, profile)
    assert report.fidelity == "lossless"
    assert reason in report.reason

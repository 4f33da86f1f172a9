import numpy as np
import pydicom
import pytest
from pydicom.dataelem import DataElement

from tests.support.inputs.ultrasound_loops import (
    compress,
    item,
    palette,
    played,
    psnr,
    rendered_by_dcmtk,
    voi_lut,
    write_loop,
)
from tests.support.inputs.ultrasound_phantom import echo
from tests.support.peers import installed
from workers.dicom.instance import Instance
from workers.dicom.pixel_data.pixels import Pixels
from workers.pipeline.ultrasound.attributes import table
from workers.pipeline.ultrasound.streaming import StreamError, broadcast

COLOUR = np.ascontiguousarray(echo(3).frames[:, 64:160, 192:320])
GREY = np.ascontiguousarray(echo(3).grey[:, 64:160, 192:320])
TINT = [(np.arange(255) * gain).astype("u1").tobytes() + b"\0" for gain in (1, 0.9, 0.6)]


def elements(*rows):
    """Attributes that have no keyword, or whose VR must be named."""
    return {DataElement(*row).tag: DataElement(*row) for row in rows}


def loop_with(path, attributes, frames=GREY):
    loop = pydicom.dcmread(write_loop(path, frames))
    loop.update(attributes)
    loop.save_as(path)
    return path


def regions(across=0.03, down=0.03, units=(3, 3), **more):
    scale = {"PhysicalUnitsXDirection": units[0], "PhysicalUnitsYDirection": units[1]}
    return {
        "SequenceOfUltrasoundRegions": [item(PhysicalDeltaX=across, PhysicalDeltaY=down, **scale, **more)]
    }


def per_frame(macro, keyword, values):
    groups = [item(**{macro: [item(**{keyword: value})]}) for value in values]
    return {"PerFrameFunctionalGroupsSequence": groups}


def shutter(right):
    edges = {"LeftVertical": 1, "RightVertical": right, "UpperHorizontal": 1, "LowerHorizontal": 96}
    return {"ShutterShape": "RECTANGULAR", **{f"Shutter{edge}Edge": at for edge, at in edges.items()}}


DECLINED = [
    ("SOP class", {"SOPClassUID": "1.2.840.10008.5.1.4.1.1.6.2"}),
    ("unsigned 8-bit", {"PixelRepresentation": 1}),
    ("blends", {"PixelPresentation": "COLOR"}),
    ("contradicts", {"PresentationLUTShape": "INVERSE"}),
    ("contradicts", {"PresentationLUTShape": "IDENTITY", "PhotometricInterpretation": "MONOCHROME1"}),
    ("presentation lookup", {"PresentationLUTSequence": [voi_lut(range(256))]}),
    ("quantity", {"RescaleSlope": 0.5, "RescaleIntercept": 0}),
    ("quantity", {"RescaleSlope": 1, "RescaleIntercept": -128}),
    ("quantity", {"ModalityLUTSequence": [voi_lut(range(256))]}),
    ("quantity", {"RealWorldValueMappingSequence": [item(RealWorldValueSlope=0.1)]}),
    ("hide grey levels", {"WindowCenter": 60, "WindowWidth": 100}),
    ("hide grey levels", {"VOILUTSequence": [voi_lut(np.arange(256) // 16 * 16)]}),
    ("several windows", {"WindowCenter": [128, 150], "WindowWidth": [256, 400]}),
    ("padding", elements(("PixelPaddingValue", "US", 200), ("PixelPaddingRangeLimit", "US", 100))),
    ("overlay in its pixel data", elements((0x60000100, "US", 8), (0x60000102, "US", 7))),
    ("draw its overlay", elements((0x601E3000, "OW", bytes(1534) + b"\1\0"))),
    ("shutter", shutter(100)),
    ("shutter", {"ShutterShape": "CIRCULAR"}),
    ("subtracted", {"MaskSubtractionSequence": [item(MaskOperation="AVG_SUB")]}),
    ("calibrated", regions(PixelComponentOrganization=0)),
    ("calibrated", regions(TableOfPixelValues=[1, 2])),
    ("not square", regions(down=0.04)),
    (
        "not square",
        {element.tag: element for element in regions(down=0.04)["SequenceOfUltrasoundRegions"][0]},
    ),
    ("not square", {"PixelSpacing": [0.3, 0.2]}),
    ("not square", {"NominalScannedPixelSpacing": [0.3, 0.2]}),
    ("not square", per_frame("PixelMeasuresSequence", "PixelSpacing", [[1, 1], [1, 1], [1, 2]])),
    ("not square", {"PixelAspectRatio": [4, 3]}),
    ("voxel size", {"PixelAspectRatio": [250, 250]}),
    ("not times", {"FrameIncrementPointer": 0x00182005}),
    ("not times", {"FrameIncrementPointer": [0x00181063, 0x00191010]}),
    ("not times", {"FramePrimaryAngleVector": [0, 5, 10]}),
    ("too short or too long", {"FrameTime": 120_000}),
    ("too short or too long", {"FrameTime": 0.05, "CineRate": 30}),
    ("Image Type", {"ImageType": ["ORIGINAL", "PRIMARY", "", "0411"]}),
    ("Image Type", {"ImageType": ["ORIGINAL", "PRIMARY", "VOLUME", "NONE"]}),
    ("spacing", {"SpacingBetweenSlices": -0.5}),
    ("thickness", per_frame("PixelMeasuresSequence", "SliceThickness", [1] * 3)),
    ("dimensions", {"DimensionOrganizationType": "3D"}),
    ("dimensions", {"DimensionIndexSequence": [item(DimensionIndexPointer=0x00209057)]}),
    ("frame of reference", {"VolumeFrameOfReferenceUID": "2.25.9"}),
    ("pullback", {"IVUSAcquisition": "MOTOR_PULLBACK"}),
    ("positions", per_frame("PlanePositionSequence", "ImagePositionPatient", [[0, 0, z] for z in range(3)])),
    ("FrameVOILUTSequence", per_frame("FrameVOILUTSequence", "WindowCenter", [10, 20, 30])),
    ("after the last frame", {"NumberOfFrames": 2}),
    ("stereoscopic", {"StereoPairsPresent": "YES"}),
    ("concatenation", {"ConcatenationUID": "2.25.9"}),
    ("sound", {"MultiplexedAudioChannelsDescriptionCodeSequence": [item(ChannelIdentificationCode=1)]}),
    ("private voxel", elements((0x11290011, "LO", "Eigen, Inc"), (0x11291116, "DS", "0.25"))),
    ("private voxel", elements((0x30010010, "LO", "Any"), (0x30011003, "FD", 0.05))),
]
KEPT = {
    "ImageType": ["DERIVED", "PRIMARY", "TTE", "0051"],
    "PixelSpacing": [0.3, 0.3001],
    "SliceThickness": 0,
    "StartTrim": 2,
    "StopTrim": 3,
    "FrameDelay": 12,
    "RecommendedDisplayFrameRate": 10,
    "RWaveTimeVector": [10.0, 70.0],
    "RWavePointer": [1, 3],
    "FrameNumbersOfInterest": [2, 3],
    "FrameLabelVector": ["a", "b", "c"],
    "StereoPairsPresent": "NO",
    "IVUSAcquisition": "MANUAL_PULLBACK",
    "DimensionIndexSequence": [item(DimensionIndexPointer=0x00209128)],
    "SequenceOfUltrasoundRegions": [
        *regions(-0.03)["SequenceOfUltrasoundRegions"],
        *regions(0.01, 0.4, units=(4, 7))["SequenceOfUltrasoundRegions"],
    ],
    **per_frame("PlanePositionSequence", "ImagePositionPatient", [[0, 0, 5]] * 3),
    **shutter(128),
    **elements((0x60003000, "OW", bytes(1536)), (0x11290010, "LO", "Other"), (0x11291016, "DS", "1")),
}
REMOVED = {
    "PixelAspectRatio": [1, 1],
    "PresentationLUTShape": "IDENTITY",
    "RescaleSlope": 1,
    "RescaleIntercept": 0,
    "RescaleType": "US",
    "WindowCenter": [128, 127],
    "WindowWidth": [256, 254],
    "HistogramSequence": [item(HistogramNumberOfBins=1)],
    **elements(("PixelPaddingValue", "US", 0), ("LargestImagePixelValue", "US", 255)),
    **elements(("SmallestPixelValueInSeries", "US", 0)),
}


@pytest.mark.parametrize(("why", "attributes"), DECLINED, ids=[why for why, _ in DECLINED])
def test_a_loop_that_video_would_misrepresent_keeps_every_value(why, attributes, tmp_path):
    source = loop_with(tmp_path / "in.dcm", attributes)
    report, result = compress(source, tmp_path)
    assert (report.fidelity, report.result_sop_instance_uid) == ("lossless", "2.25.3")
    assert why in report.reason
    before, after = pydicom.dcmread(source), pydicom.dcmread(result if result.exists() else source)
    assert all(after[name] == before[name] for name in attributes)


def test_every_rule_that_declines_has_a_check_and_an_example(tmp_path):
    objecting = set()
    for _, attributes in DECLINED:
        with Instance(loop_with(tmp_path / "in.dcm", attributes)) as source:
            objecting.add(next(rule for rule in table.RULES if rule.check and rule.check(Pixels(source))))
    assert objecting == {rule for rule in table.RULES if rule.declined}


@pytest.mark.parametrize("frames", [GREY, COLOUR], ids=["grey", "colour"])
def test_what_stays_true_is_kept_and_what_does_not_is_removed(frames, tmp_path):
    profile = {"ICCProfile": b"profile ", "ColorSpace": "SRGB"}
    source = loop_with(tmp_path / "in.dcm", KEPT | REMOVED | profile, frames)
    report, result = compress(source, tmp_path)
    before, after = pydicom.dcmread(source), pydicom.dcmread(result)
    assert report.fidelity == "lossy"
    assert "applied" not in after.DerivationDescription
    assert [name for name in KEPT if after[name] != before[name]] == []
    assert [name for name in REMOVED if name in after] == []
    assert [name in after for name in profile] == [frames is COLOUR] * 2
    assert len(played(result)) == 3


@pytest.mark.parametrize(
    ("frames", "attributes", "options"),
    [
        (255 - GREY, {"PhotometricInterpretation": "MONOCHROME1", "PresentationLUTShape": "INVERSE"}, ""),
        (GREY // 2, {"WindowCenter": 64, "WindowWidth": 128}, "+Wi 1"),
        (GREY, {"WindowCenter": 100, "WindowWidth": 400}, "+Wi 1"),
        (GREY, {"VOILUTSequence": [voi_lut(65535 * np.linspace(0, 1, 256) ** 0.7, bits=16)]}, "+Wl 1"),
        (GREY // 4, {"BitsStored": 6, "HighBit": 5}, ""),
        (COLOUR, {"WindowCenter": 60, "WindowWidth": 100}, ""),
        (GREY, palette(TINT, (255, 0, 8)), ""),
    ],
)
def test_ffmpeg_plays_the_video_as_dcmtk_renders_its_source(frames, attributes, options, tmp_path):
    source = write_loop(tmp_path / "in.dcm", frames, **attributes)
    report, result = compress(source, tmp_path, roi="none")
    wanted, decoded = rendered_by_dcmtk(source, *options.split()), played(result)
    assert psnr(wanted, decoded) > 37
    assert np.abs(wanted.mean((0, 1, 2)) - decoded.mean((0, 1, 2))).max() < 1.5
    recorded = "VOI LUT applied" in pydicom.dcmread(result).DerivationDescription
    assert recorded == ("applied to the picture" in (report.reason or "")) == bool(options)


def test_the_size_before_padding_is_recorded(tmp_path):
    _, result = compress(write_loop(tmp_path / "in.dcm", GREY[:, :95, :127]), tmp_path)
    assert "padded from 127 x 95 pixels" in pydicom.dcmread(result).DerivationDescription


@pytest.mark.parametrize("vr", [b"FD", b"UL", b"LO"])
def test_a_loop_whose_region_has_a_damaged_value_is_coded_without_loss(vr, tmp_path):
    source = loop_with(tmp_path / "in.dcm", regions(RegionSpatialFormat=1))
    header = b"\x18\0\x12\x60"
    source.write_bytes(source.read_bytes().replace(header + b"US", header + vr))
    report = compress(source, tmp_path)[0]
    assert (report.fidelity, "cannot be read" in report.reason) == ("lossless", True)


def test_a_stream_is_barred_only_by_what_a_player_cannot_show(tmp_path):
    watched = {"SpacingBetweenSlices": 1, "WindowCenter": 60, "WindowWidth": 100}
    with broadcast(loop_with(tmp_path / "in.dcm", watched), {"preset": "fast"}) as video:
        assert video.codec == "h264"
    distorted = loop_with(tmp_path / "in.dcm", {"PixelAspectRatio": [4, 3]})
    with pytest.raises(StreamError, match="not square"), broadcast(distorted, {}):
        pass


@pytest.mark.parametrize("name", installed.corpus_names("ultrasound/cine_*.dcm"))
def test_a_real_loop_is_declined_only_if_its_pixels_are_not_square(name):
    with Instance(installed.corpus(name)) as source:
        reason = table.obstacle(Pixels(source))
        assert "not square" in reason if "PixelAspectRatio" in source else reason is None

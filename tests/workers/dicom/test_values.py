"""Numbers, dates and character sets as scanners write them, which every reader takes alike."""

import io

import numpy as np
import pytest
from PIL import Image, ImageSequence

from tests.support.inputs import irregular
from tests.support.inputs.instances import picture, write_instance
from tests.support.inputs.irregular import Draft, element, even
from tests.support.inputs.ultrasound_loops import compress, item, probe, video_of, write_loop
from workers.catalog.index import extraction, keys
from workers.dicom import json_model, reading, values
from workers.dicom.dictionary import tag_of
from workers.dicom.errors import UnreadableValueError
from workers.dicom.instance import Instance
from workers.viewing import rendering
from workers.viewing.models import File, HeldFrame, Rendering, UndecodableError

LOOP = picture(4, bits=8)


def written(tmp_path, syntax=irregular.EXPLICIT, **attributes):
    draft = Draft("1.2.3", syntax)
    for keyword, (vr, value) in attributes.items():
        vr = "" if syntax == irregular.IMPLICIT else vr
        draft.elements[tag_of(keyword)] = element(tag_of(keyword), vr, even(value, b" "))
    return Instance(draft.write(tmp_path / "in.dcm"))


def in_json(instance, keyword):
    return json_model.attributes(instance, instance.elements.values(), str)[f"{tag_of(keyword):08X}"]["Value"]


def respelt(path, old, new):
    """pydicom writes no invalid number."""
    assert path.read_bytes().count(old) == 1
    path.write_bytes(path.read_bytes().replace(old, new))
    return path


@pytest.mark.parametrize("syntax", [irregular.EXPLICIT, irregular.IMPLICIT])
@pytest.mark.parametrize(
    ("text", "read"),
    [
        (b"0,200\\0,400", [0.2, 0.4]),
        (b" -1,5E2\\,5", [-150, 0.5]),
        (b"16.5\0\0", [16.5]),
        (b"2\\3,5", [2, 3.5]),
    ],
)
def test_a_decimal_comma_is_a_point_to_every_reader(text, read, syntax, tmp_path):
    with written(tmp_path, syntax, PixelSpacing=("DS", text)) as instance:
        assert reading.numbers(instance, "PixelSpacing") == in_json(instance, "PixelSpacing") == read
        assert instance.number("PixelSpacing") == read[0]


@pytest.mark.parametrize("text", [b"n/a", b"1,234.5", b"0.2,0.4", b"nan", b"1e999", b"\\2"])
def test_an_unreadable_number_is_not_an_absent_or_empty_one(text, tmp_path):
    with written(tmp_path, PixelSpacing=("DS", text), SliceThickness=("DS", b"  ")) as instance:
        assert reading.numbers(instance, "SliceThickness", "CineRate") == []
        with pytest.raises(UnreadableValueError, match="PixelSpacing"):
            reading.numbers(instance, "PixelSpacing")


@pytest.mark.parametrize(
    ("vr", "text", "read"),
    [
        ("DA", "2024.03.05", "20240305"),
        ("DA", "2024/03/05", "20240305"),
        ("DA", "05.03.2024", None),
        ("TM", "9:15:07,25", "091507.25"),
        ("TM", "1015", "1015"),
        ("TM", "915", None),
    ],
)
def test_dates_and_times_are_read_only_where_their_order_is_certain(vr, text, read):
    assert values.date_or_time(text, vr) == read


@pytest.mark.parametrize(
    ("term", "codec", "name"),
    [
        (b"ISO_IR 149", "euc_kr", "시험^환자"),
        (b"\\ISO 2022 IR 149", "euc_kr", "시험^환자"),
        (b"ISO_IR 58", "gb2312", "测试^病人"),
        (b"ISO_IR 203", "iso8859_15", "Œuvre^Šárka"),
        (b"iso_ir144", "iso8859_5", "Тест^Иван"),
        (b"utf-8", "utf-8", "Тест^Иван"),
        (b"windows-1251", "cp1251", "Тест^Иван"),
        (b"hex", "latin-1", "Test^Zoë"),
    ],
)
def test_a_name_is_read_in_the_character_set_that_the_scanner_means(term, codec, name, tmp_path):
    with written(
        tmp_path, SpecificCharacterSet=("CS", term), PatientName=("PN", name.encode(codec))
    ) as found:
        assert found.text("PatientName") == extraction.value(found, keys.KEYS["PatientName"]) == name
        assert in_json(found, "PatientName") == [{"Alphabetic": name}]


def test_video_plays_at_a_frame_time_with_a_comma(tmp_path):
    source = respelt(write_loop(tmp_path / "in.dcm", LOOP, FrameTime="16.667"), b"16.667", b"16,667")
    frames = probe(video_of(compress(source, tmp_path)[1]))["frames"]

    assert float(frames[3]["pts_time"]) == pytest.approx(0.05, abs=1e-4)


@pytest.mark.parametrize(
    ("attributes", "spelt", "reason"),
    [
        ({"PixelSpacing": ["16.667", "4"]}, b"16,667", "not square"),
        ({"PixelSpacing": ["16.667", "4"]}, b"16 mm ", "PixelSpacing (0028,0030) cannot be read"),
        ({"FrameTime": "16.667", "CineRate": 30}, b"16 ms ", "FrameTime (0018,1063) cannot be read"),
        ({"WindowCenter": "16.667", "WindowWidth": 20}, b"middle", "WindowCenter (0028,1050) cannot be read"),
        ({"RescaleSlope": "16.667"}, b"steep ", "RescaleSlope (0028,1053) cannot be read"),
    ],
)
def test_a_loop_is_not_made_a_video_on_a_guess(attributes, spelt, reason, tmp_path):
    source = respelt(write_loop(tmp_path / "in.dcm", LOOP, **attributes), b"16.667", spelt)
    report, _ = compress(source, tmp_path)

    assert (report.outcome, report.fidelity) == ("compressed", "lossless")
    assert reason in report.reason


def test_a_window_with_a_comma_is_applied_and_an_unreadable_one_is_not(tmp_path):
    def shown(name, center):
        path = write_instance(tmp_path / name, WindowCenter="2600.5", WindowWidth=900)
        held = HeldFrame(File(respelt(path, b"2600.5", center)), 0)
        return rendering.picture(held, "image/png", Rendering())

    plain = HeldFrame(File(write_instance(tmp_path / "plain.dcm")), 0)
    assert shown("comma.dcm", b"2600,5") == shown("point.dcm", b"2600.5") != shown("text.dcm", b"middle")
    assert shown("other.dcm", b"middle") == rendering.picture(plain, "image/png", Rendering())


def gif_durations(path, count):
    parts = [
        rendering.animation_frame(HeldFrame(File(path), index), place, Rendering())
        for index, place in rendering.animation(File(path), range(count))
    ]
    return [
        each.info["duration"]
        for each in ImageSequence.Iterator(Image.open(io.BytesIO(b"".join(parts) + b";")))
    ]


@pytest.mark.parametrize("frame_ms", [4, 14, 25, 33.3])
def test_a_gif_lasts_as_long_as_its_loop_with_no_frame_that_browsers_slow_down(frame_ms, tmp_path):
    durations = gif_durations(write_instance(tmp_path / "in.dcm", picture(24, 8, 8), FrameTime=frame_ms), 24)

    assert sum(durations) == pytest.approx(24 * frame_ms, abs=5)
    assert min(durations) >= 20
    assert len(durations) == 24 or frame_ms < 20


def test_a_gif_takes_the_times_of_functional_groups(tmp_path):
    times = [f"20240305101500.{ms:03}" for ms in np.arange(4) * 250]
    groups = [item(FrameContentSequence=[item(FrameAcquisitionDateTime=time)]) for time in times]
    path = write_instance(tmp_path / "in.dcm", LOOP, FrameTime=None, PerFrameFunctionalGroupsSequence=groups)

    assert gif_durations(path, 4) == [250] * 4


def test_a_gif_is_not_made_at_a_guessed_rate(tmp_path):
    path = respelt(write_instance(tmp_path / "in.dcm", LOOP, FrameTime="16.667"), b"16.667", b"16 ms ")
    with pytest.raises(UndecodableError, match="FrameTime"):
        gif_durations(path, 4)

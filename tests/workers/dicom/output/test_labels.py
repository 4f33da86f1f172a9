"""What a changed instance says of its past."""

from dataclasses import replace
from datetime import UTC, datetime

import pydicom
import pytest
from pydicom.dataset import Dataset

from tests.support.inputs.codestreams import jpeg_2000, jpeg_ls, layered_jpeg_2000, lossy_jpeg
from tests.support.inputs.instances import picture, write_coded, write_instance
from tests.support.peers.decoders import compressed, restored
from workers.codecs import syntaxes
from workers.dicom.instance import Instance
from workers.dicom.output import labels, writing
from workers.dicom.pixel_data import lossy
from workers.pipeline import profiles
from workers.pipeline.models.report import Fidelity
from workers.pipeline.run import compress_file

FRAME = picture(1, 96, 96, bits=8, noise=6)[0]
JPEG, J2K = "ISO_10918_1", "ISO_15444_1"
NOON = datetime(2030, 5, 6, 12, 0, 9, tzinfo=UTC).timestamp()
SCANNER = {
    "InstanceCreationDate": "20240102",
    "InstanceCreationTime": "030405",
    "InstanceCreatorUID": "1.2.3",
}


def derived(path, codes=(labels.PIXEL_MASK,), created_at=None):
    with Instance(path) as source:
        changes = labels.Changes()
        labels.mark_derived(changes, source, "Masked", codes, "settings", created_at)
        writing.write_instance(path.with_suffix(".out"), source, syntaxes.EXPLICIT_LITTLE, changes)
    return pydicom.dcmread(path.with_suffix(".out"))


def lossy_labels(flag, ratio, method):
    return {
        "LossyImageCompression": flag,
        "LossyImageCompressionRatio": ratio,
        "LossyImageCompressionMethod": method,
    }


class TestHistory:
    @pytest.mark.parametrize(
        ("stated", "steps"),
        [
            (("00", "1", JPEG), []),
            (("00", "10", JPEG), []),
            (("00", "0", None), []),
            ((None, "1.000000", JPEG), []),
            (("01", "0", "NONE"), []),
            (("01", "0", JPEG), [("", JPEG)]),
            ((None, "8", JPEG), [("8", JPEG)]),
            (("01", ["", "5"], [JPEG, J2K]), [("", JPEG), ("5", J2K)]),
        ],
    )
    def test_placeholders_are_no_steps(self, stated, steps, tmp_path):
        with Instance(write_instance(tmp_path / "in.dcm", FRAME, **lossy_labels(*stated))) as source:
            assert lossy.history(source, 3) == steps

    @pytest.mark.parametrize(
        ("stated", "steps"),
        [
            ((None, None, None), [("3.00", JPEG)]),
            (("00", "1", None), [("3.00", JPEG)]),
            (("01", "0", JPEG), [("3.00", JPEG)]),
            (("01", "19", None), [("19", JPEG)]),
            (("01", "7", J2K), [("7", J2K), ("3.00", JPEG)]),
        ],
    )
    def test_the_present_coding_is_the_last_step_and_stands_once(self, stated, steps, tmp_path):
        coded = [lossy_jpeg(FRAME)]
        path = write_coded(tmp_path / "in.dcm", FRAME, syntaxes.JPEG_BASELINE, coded, **lossy_labels(*stated))
        with Instance(path) as source:
            assert lossy.history(source, 3) == steps

    def test_a_video_of_a_loop_with_placeholders_has_one_step(self, tmp_path):
        described = {"Modality": "US", "SOPClassUID": pydicom.uid.UltrasoundMultiFrameImageStorage}
        loop = picture(8, 96, 128, bits=8)
        source = write_instance(tmp_path / "in.dcm", loop, **described, **lossy_labels("00", "1", JPEG))
        made = pydicom.dcmread(compressed(source, "ultrasound-h264", min_psnr=0)[1])

        assert (made.LossyImageCompressionMethod, made.LossyImageCompressionRatio > 1) == (
            "ISO_14496_10",
            True,
        )

    @pytest.mark.parametrize(
        ("syntax", "stream", "method"),
        [
            (syntaxes.JPEG2000, layered_jpeg_2000(FRAME, [10]), J2K),
            (syntaxes.JPEG2000_LOSSLESS, layered_jpeg_2000(FRAME, [10]), J2K),
            (syntaxes.JPEG2000_LOSSLESS, jpeg_2000(FRAME, level=40, reversible=False), J2K),
            (syntaxes.JPEGLS_LOSSLESS, jpeg_ls(FRAME, level=2), "ISO_14495_1"),
        ],
        ids=["truncated", "truncated in .90", "irreversible in .90", "near-lossless in .80"],
    )
    def test_loss_that_only_the_codestream_shows_is_labelled(self, syntax, stream, method, tmp_path):
        blank = jpeg_2000(FRAME * 0) if method == J2K else jpeg_ls(FRAME * 0)
        source = write_coded(
            tmp_path / "in.dcm", [FRAME] * 2, syntax, [blank, stream], LossyImageCompression="00"
        )

        assert "already coded with loss" in compressed(source)[0].reason
        for path in (restored(source), compressed(source, codec="rle")[1]):
            made = pydicom.dcmread(path)
            assert (made.LossyImageCompression, made.LossyImageCompressionMethod) == ("01", method)


class TestDerivation:
    @pytest.mark.parametrize(
        ("code", "flag", "purpose"),
        [
            (labels.PIXEL_MASK, "00", "121322"),
            (labels.PIXEL_MASK, "01", "121322"),
            (labels.LOSSY_COMPRESSION, "00", "121320"),
            (labels.LOSSY_COMPRESSION, "01", "121330"),
        ],
    )
    def test_only_the_source_of_lossy_coding_is_a_predecessor(self, code, flag, purpose, tmp_path):
        made = derived(write_instance(tmp_path / "in.dcm", LossyImageCompression=flag), [code])

        assert made.SourceImageSequence[0].PurposeOfReferenceCodeSequence[0].CodeValue == purpose

    @pytest.mark.parametrize(
        ("zone", "moment"),
        [(None, ("20300506", "120009")), ("+1300", ("20300507", "010009")), ("CET", ("20300506", "120009"))],
    )
    def test_it_bears_our_creator_and_the_jobs_time_in_its_own_zone(self, zone, moment, tmp_path):
        source = write_instance(tmp_path / "in.dcm", TimezoneOffsetFromUTC=zone, **SCANNER)
        made = derived(source, created_at=NOON)

        assert (made.InstanceCreationDate, made.InstanceCreationTime) == moment
        assert made.InstanceCreatorUID == labels.CREATOR_UID

    def test_with_no_job_it_bears_the_day_alone(self, tmp_path):
        before = f"{datetime.now(UTC):%Y%m%d}"
        made = derived(write_instance(tmp_path / "in.dcm", **SCANNER))

        assert (made.InstanceCreationDate >= before, "InstanceCreationTime" in made) == (True, False)

    def test_paper_segmentation_is_lossy_and_a_retry_writes_the_same_bytes(self, tmp_path):
        source = write_instance(tmp_path / "in.dcm", picture(2, 256, 256, noise=30), Modality="XA", **SCANNER)
        recipe = replace(profiles.recipe("angio", {"segmentation": "paper"}), created_at=NOON)
        reports = [compress_file(source, tmp_path / name, recipe) for name in "ab"]

        assert reports[0].fidelity is Fidelity.LOSSY
        assert pydicom.dcmread(tmp_path / "a").InstanceCreationDate == "20300506"
        assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()

    @pytest.mark.parametrize(
        "syntax", [syntaxes.EXPLICIT_LITTLE, syntaxes.IMPLICIT_LITTLE, syntaxes.EXPLICIT_BIG]
    )
    @pytest.mark.parametrize(
        ("charset", "text"),
        [
            ("ISO_IR 192", "Überlagerung".encode("latin-1")),
            (None, "Наложение".encode()),
            ("GB18030", b"\x81\x30ab\xff"),
            (["", "ISO 2022 IR 87"], "山田".encode("iso2022_jp")),
        ],
    )
    def test_earlier_text_keeps_its_bytes_whatever_the_character_set_claims(
        self, charset, text, syntax, tmp_path
    ):
        code, equipment = Dataset(), Dataset()
        code.CodeMeaning = equipment.Manufacturer = text
        equipment.PurposeOfReferenceCodeSequence = [code]
        earlier = {"DerivationCodeSequence": [code], "ContributingEquipmentSequence": [equipment]}
        described = {
            "SpecificCharacterSet": charset,
            "DerivationDescription": text,
            "TransferSyntaxUID": syntax,
        }
        made = derived(write_instance(tmp_path / "in.dcm", **described, **earlier))

        assert made.get_item("DerivationDescription").value.rstrip() == text + b"; Masked"
        assert (tmp_path / "in.out").read_bytes().count(text) == 4
        assert len(made.DerivationCodeSequence) == len(made.ContributingEquipmentSequence) == 2

    def test_japanese_text_that_does_not_return_to_ascii_does_not_swallow_ours(self, tmp_path):
        described = {"SpecificCharacterSet": ["", "ISO 2022 IR 87"], "DerivationDescription": b"\x1b$B;3ED"}

        assert (
            derived(write_instance(tmp_path / "in.dcm", **described)).DerivationDescription == "山田; Masked"
        )

    def test_earlier_text_that_leaves_no_room_is_not_cut(self, tmp_path):
        made = derived(write_instance(tmp_path / "in.dcm", DerivationDescription="x" * 1020))

        assert made.DerivationDescription == "x" * 1020
        assert made.ContributingEquipmentSequence[0].ContributionDescription == "Masked"

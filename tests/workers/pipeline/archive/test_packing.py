import base64
import hashlib
import lzma
from dataclasses import replace

import numpy as np
import pydicom
import pytest
from pydicom import uid

from tests.support.archive_format.container import read_file
from tests.support.archive_format.packed import read_packed
from tests.support.inputs.codestreams import jpeg_2000
from tests.support.inputs.instances import picture, write_coded, write_instance
from tests.support.inputs.packed import signal, write_packed, write_with_raw_data
from tests.support.product import compaction
from workers.codecs import syntaxes
from workers.dicom.errors import DicomError
from workers.dicom.instance import Instance
from workers.forwarding import forms
from workers.forwarding.preparation import PreparationError, prepared
from workers.maintenance.recovery import headers
from workers.pipeline import profiles, provenance
from workers.pipeline.archive import packing
from workers.pipeline.original.rebuilding import restore_original
from workers.pipeline.restore import restore_file
from workers.pipeline.run import compress_file
from workers.sandbox.process import Sandbox

PINNED = base64.b85decode(
    "0000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000"
    "000000000000000000000000000000000000000000000000000000000000L`g$U0ssI2RZIi`<NyEw0ssL3PeK3y0ssI2009C3"
    "0svJ>8~`ycGA=kYFfK7LFfceSH7+qOG%hhNF)lYQGXMer0{~S?EC4btGBqwSGBh_ZIW{*iGc`0fHaRmkH#IajFf=tbF)}wcF*P_c"
    "IWjdhF*pJM5CBz4EC4btGBqwaG&wdlHZnLlHa9djHa9joHa0OhH#aspG&M0ZFgY<bIWsafG5`Vq5&%_6EC4btGBqwSGBY+fFf=(g"
    "G%`0cFflbaGdVOiHZm|ZH!(OgFgY_aH!(FfHZuYM697|44ggR=LsL*vMN?BSE;24K2mlrURY@EGF)lJLI5aRWF)%PNI4(6VF)lPN"
    "F)lGKH!d>(2mlxWRY@!WGA=STE-^ARH!wLiH!w3bG&eRmGd4FhG&e9bH8wFaH#RXfI5IghH8n9f;C~PRPeK3y|NsC0{{H~r00000"
    "{{H~r+yMXp{Wp48S^xk5{}S0j0stWa0ssI2yzicT;2#eGp#uN_Z(*{UTfj-Ie&aRm###3Rh3tL>sSf7UGT(OX1=GuSyjen1fc=9B"
    "Y%*#D;X?KG^*I@r!9QT;6^!2VPgFu$!f0dQ89vIh)i?!FJ-b{$Oxpq7_lRHt6k_*_iO^$Q0b*d>5r$K=lY<@x>56@}b2*eWS}zpE"
    "cy>U>*zHJSDjFibiMCUlV6PU65v%_^M<?+l0HRK2JAp|}DG@J4Sl@=lLs_AI>+@PoB%W(#W*|NJ<l;6E&%PL($roY#DO`&yOt{g("
    "gdaM;9SeeQj!Q>Zj02!<aSvf`Gld$55$MN?!x5>P*32xg@sV*M{4mIZA%cIA2yNWk056``J$(XcLbHn8^raX5-mqy!ANO!so+Irw"
    "`lcAqVS>h{*G)caNs4M>H;5)GWkKb6I*-?Xg|)*?PtJLO&i!`#UUJ?xwn0U1NvP-{H;q*q17Q=cpH{V?T3Y$P`VWtpnAX)0ZEg+;"
    "7W@U8ep~YZt-?Eyir!X$EsM%1_a#}eG~_a+%CHEAuB8;a`MAfbOc^%wj~XkJ_I<xa3ub*>0000000FfFkUjta^#w;=r~nH50ssI2"
    "003E9{{H~rJ^%m!P*6cf0}22D008h&jLRqh000ml00000002A?FcK>V>-q8>$e8~q0!2J#XpWU}-#UaD53_Mw3D+-UxgGxh-QWNK"
    "000"
)
PINNED_SHA256 = "3c1030122b07ebf9f21dc898ff2802453c66688e9571df3a84190fb3715b09d7"


def archive(source, *, restorable=False, **options):
    output = source.with_name("result.dcm")
    recipe = replace(profiles.recipe("archive", options), restorable=restorable)
    return compress_file(source, output, recipe), output


def original_of(result):
    restore_original(result, back := result.with_name("back.dcm"))
    return back.read_bytes()


@pytest.mark.parametrize("syntax", [uid.ExplicitVRLittleEndian, uid.ImplicitVRLittleEndian])
@pytest.mark.parametrize(("has_pixels", "kind"), [(False, 10), (True, 11)])
def test_long_values_take_less_than_xz_leaves_and_come_back(tmp_path, has_pixels, kind, syntax):
    source = write_with_raw_data(tmp_path / "in.dcm", has_pixels=has_pixels, TransferSyntaxUID=syntax)
    report, output = archive(source)
    assert (report.transfer_syntax, report.quality.original_restorable) == (syntaxes.ARCHIVE, True)
    assert report.output_bytes == output.stat().st_size < len(lzma.compress(source.read_bytes()))
    assert read_packed(output)[0] == kind
    assert original_of(output) == source.read_bytes()
    assert provenance.version_of(source, output, tmp_path).has_record
    (found,) = headers.read_all([(f"results/ab/cd/{'ab' * 16}.dcm", output)], tmp_path, with_patients=True)
    came = headers.Received(report.input_bytes, hashlib.sha256(source.read_bytes()).hexdigest(), syntax)
    assert (found.syntax, found.content.rebuilds) == (syntaxes.ARCHIVE, came)
    restore_file(output, tmp_path / "plain.dcm")
    assert pydicom.dcmread(tmp_path / "plain.dcm")[0x00091001].value == signal()


def test_the_documented_decoders_read_the_frames_of_a_packed_result(tmp_path):
    _, output = archive(write_with_raw_data(tmp_path / "in.dcm"))
    (inside := tmp_path / "inside.dcm").write_bytes(read_packed(output)[1])
    assert np.array_equal(read_file(inside)[..., 0], picture(2, 32, 32))


def test_a_pinned_packed_file_gives_its_original(tmp_path):
    (path := tmp_path / "pinned.dcm").write_bytes(PINNED)
    assert hashlib.sha256(original_of(path)).hexdigest() == PINNED_SHA256
    assert hashlib.sha256(read_packed(path)[1]).hexdigest() == PINNED_SHA256


def test_a_stream_of_several_fragments_comes_back(tmp_path, monkeypatch):
    monkeypatch.setattr(packing, "CHUNK_BYTES", 1000)
    source = write_with_raw_data(tmp_path / "in.dcm", signal(20_000), has_pixels=False)
    assert read_packed(archive(source)[1]) == (10, source.read_bytes())


def test_an_ordinary_image_keeps_its_attributes_readable(tmp_path):
    _, output = archive(write_instance(tmp_path / "in.dcm", picture(4), ImageComments="text " * 500))
    assert pydicom.dcmread(output).PatientID == "TEST-0001"


def test_what_does_not_shrink_is_kept(tmp_path):
    noise = np.random.default_rng(0).bytes(90_000)
    report, output = archive(write_with_raw_data(tmp_path / "in.dcm", noise, has_pixels=False))
    assert (report.outcome, output.exists(), list(tmp_path.glob("*.xz"))) == ("kept", False, [])


def test_an_irregular_file_comes_back_with_its_stray_bytes(tmp_path):
    source = write_with_raw_data(tmp_path / "in.dcm")
    source.write_bytes(source.read_bytes() + b"stray bytes after the last element")
    report, output = archive(source)
    assert (report.quality.codec, original_of(output)) == ("xz", source.read_bytes())


def test_a_packed_file_is_not_packed_again(tmp_path):
    _, output = archive(write_with_raw_data(tmp_path / "in.dcm", has_pixels=False))
    assert archive(output.rename(tmp_path / "again.dcm"))[0].outcome == "kept"


@pytest.mark.parametrize(
    ("flaw", "message"),
    [
        ({"size": 1 << 30}, "unpacks to more than"),
        ({"size": 100}, "does not match its checksum"),
        ({"stream": lzma.compress(bytes(1 << 20), preset=0)}, "does not match its checksum"),
        ({"stream": lzma.compress(b"abcd", preset=0)[:20]}, "does not end"),
        ({"stream": bytes(40)}, "damaged"),
        ({"uid": "1.2.3"}, "another SOP Instance UID"),
    ],
)
def test_an_unsound_packed_file_is_refused(tmp_path, flaw, message):
    path = write_packed(tmp_path / "packed.dcm", write_with_raw_data(tmp_path / "in.dcm", signal(9)), **flaw)
    with pytest.raises(DicomError, match=message):
        Instance(path)


def test_a_packed_file_inside_another_is_refused(tmp_path):
    once = write_packed(tmp_path / "once.dcm", write_with_raw_data(tmp_path / "in.dcm", signal(9)))
    with pytest.raises(DicomError, match="holds another packed file"):
        Instance(write_packed(tmp_path / "twice.dcm", once))


def in_jpeg_2000(path):
    frames = picture()
    coded = [jpeg_2000(frames[0])]
    return write_coded(path, frames, syntaxes.JPEG2000_LOSSLESS, coded, ImageComments="text " * 2000)


SOURCES = {
    "image": write_with_raw_data,
    "document": lambda path: write_with_raw_data(path, has_pixels=False),
    "jpeg2000": in_jpeg_2000,
}


@pytest.mark.parametrize("profile", ["archive", "lossless"])
@pytest.mark.parametrize("name", SOURCES)
def test_a_store_keeps_one_packed_file_and_sends_only_whole_data_sets(tmp_path, name, profile):
    source = SOURCES[name](tmp_path / "in.dcm")
    came, sent = source.read_bytes(), []
    store = compaction.opened(tmp_path / "data", compact=True, recode=True)
    with compaction.codecs_in_process():
        job = compaction.done(compaction.setting(store, compact=profile == "archive"), source, profile)
        compaction.compact(store)
        job = compaction.now(store, job)
        (size,) = compaction.files(store).values()
        assert (job.instance.compacted, size < 0.6 * len(came)) == (True, True)
        assert compaction.original_bytes(store, job) == came
        for choice in forms.choices(forms.sources(store, job.instance)):
            try:
                with prepared(choice, Sandbox(), store.disk) as file:
                    made = pydicom.dcmread(file.path)
                    assert file.transfer_syntax == made.file_meta.TransferSyntaxUID in choice.syntaxes
                    sent.append(made.PatientID)
            except PreparationError:
                continue
    assert len(sent) >= 3
    assert set(sent) == {"TEST-0001"}

"""Which profile an instance gets, what an upload may ask for, and what a destination takes."""

import tomllib

import pytest
from pydantic import ValidationError

from service.config import checks, routing
from service.config.model import Config
from service.config.routing import OverrideForbiddenError, Sender
from tests.support.inputs.instances import picture, write_instance
from workers.dicom.instance import Instance

PLAIN = 'destinations.pacs.url = "dicom://PACS@127.0.0.1:1"\n'
FIELD = PLAIN + 'destinations.pacs.fidelity = "diagnostically-lossless"\n'
LOSSY = PLAIN + 'destinations.pacs.fidelity = "lossy"\n'
COPY = 'destinations.copy.url = "file:///copy"\n'
FLOORED = 'rules = [{ profile = "ultrasound", options.min_psnr = 40 }]\n'


def read(text):
    return Config.model_validate(tomllib.loads(text))


@pytest.fixture
def routed(tmp_path):
    def route(text, modality="US", profile=None, **options):
        config = read(text)
        with Instance(write_instance(tmp_path / "in.dcm", picture(2, bits=8), Modality=modality)) as instance:
            wanted = routing.override(config, profile, options)
            return routing.permitted_route(config, instance, Sender(), wanted)

    return route


@pytest.mark.parametrize(
    ("text", "loop", "angiogram"),
    [
        ("", "lossless", "lossless"),
        (PLAIN, "lossless", "lossless"),
        (PLAIN + "rules = [{ options.qp = 20 }]", "lossless", "lossless"),
        (FIELD, "lossless", "angio"),
        (LOSSY + COPY, "ultrasound", "angio"),
        (LOSSY + 'rules = [{ name = "all" }]', "ultrasound", "angio"),
        (LOSSY + COPY + 'rules = [{ destinations = ["copy"] }]', "lossless", "lossless"),
        (LOSSY + "rules = [{ destinations = [] }]", "lossless", "lossless"),
        ('rules = [{ profile = "auto" }]', "ultrasound", "angio"),
    ],
)
def test_pixels_change_only_where_a_rule_or_a_destination_asks(routed, text, loop, angiogram):
    assert [routed(text, each).profile for each in ("US", "XA", "CT")] == [loop, angiogram, "lossless"]


def test_the_fidelity_of_a_pulls_own_source_does_not_count(tmp_path):
    config = read(LOSSY + 'peers.old.url = "dicom://PACS@127.0.0.1:1"')
    with Instance(write_instance(tmp_path / "in.dcm", Modality="XA")) as instance:
        route = routing.route(config, instance, Sender("old", peer="old"))
    assert (route.profile, route.destinations) == ("lossless", ())


def test_auto_can_be_named_and_is_another_request_where_it_makes_a_difference(routed):
    assert routed("", profile="auto").profile == "ultrasound"
    assert routed('rules = [{ profile = "archive" }]', profile="auto").profile == "archive"
    asked = [{}, {"qp": 20}, {"profile": "auto"}, {"profile": "auto", "qp": 20}]
    assert len({routed("", **each).request for each in asked}) == 4
    assert routed("", "CT", profile="auto").request == routed(LOSSY, profile="auto").request == ""


def test_requests_have_the_text_that_stored_jobs_have(routed):
    assert routed("").request == ""
    assert routed("", qp="20").request == '["auto", {"qp": 20}]'
    assert routed("", profile="lossless").request == '["lossless", {}]'


@pytest.mark.parametrize(
    ("text", "modality", "asked"),
    [
        (LOSSY, "US", {"qp": 51, "min_psnr": 0}),
        (LOSSY + COPY, "US", {"qp": 20}),
        (LOSSY, "US", {"regions": '[{"tier": "top", "rectangle": [0, 0, 8, 8]}]'}),
        (LOSSY, "US", {"profile": "ultrasound-stream"}),
        (LOSSY + FLOORED, "US", {"min_psnr": 30}),
        (LOSSY + 'rules = [{ profile = "lossless" }]', "US", {"profile": "ultrasound"}),
        (LOSSY + 'rules = [{ match.modality = "XA", allow_override = true }]', "US", {"qp": 30}),
        (LOSSY + 'profiles.poor = { base = "auto", options.qp = 51 }', "US", {"profile": "poor"}),
        (LOSSY, "XA", {"segmentation": "paper"}),
        (LOSSY, "XA", {"profile": "angio-bounded", "suppress": False}),
        (FIELD, "XA", {"profile": "angio-bounded"}),
        (FIELD, "XA", {"profile": "archive", "suppress": True}),
        (FIELD, "XA", {"min_saving": 0}),
        ("rules = [{ allow_override = false }]", "CT", {"codec": "rle"}),
        ("rules = [{ allow_override = false }]", "US", {"profile": "auto"}),
    ],
)
def test_an_upload_may_not_choose_the_changed_pixels_that_a_destination_gets(routed, text, modality, asked):
    with pytest.raises(OverrideForbiddenError) as refusal:
        routed(text, modality, **asked)
    assert "allow_override = true" in str(refusal.value)[:64]


@pytest.mark.parametrize(
    ("text", "modality", "asked", "profile"),
    [
        ("", "US", {"profile": "ultrasound", "qp": 51}, "ultrasound"),
        (PLAIN, "XA", {"profile": "angio-bounded"}, "angio-bounded"),
        (FIELD, "US", {"profile": "ultrasound"}, "ultrasound"),
        (FIELD, "XA", {"segmentation": "paper"}, "angio"),
        (LOSSY, "US", {"profile": "lossless"}, "lossless"),
        (LOSSY, "US", {"profile": "archive"}, "archive"),
        (LOSSY, "XA", {"suppress": False}, "angio"),
        (LOSSY, "CT", {"qp": 51}, "lossless"),
        (LOSSY + 'destinations.pacs.syntaxes = ["jpegls"]', "US", {"qp": 30}, "ultrasound"),
        (LOSSY + "rules = [{ allow_override = true }]", "US", {"qp": 51, "min_psnr": 0}, "ultrasound"),
    ],
)
def test_other_uploads_get_what_they_ask_for(routed, text, modality, asked, profile):
    route = routed(text, modality, **asked)
    assert route.profile == profile
    assert asked.items() <= {**route.options, "profile": profile}.items()


@pytest.mark.parametrize("asked", [{"profile": "ultrasound"}, {"profile": "auto"}, {"min_psnr": "40"}])
def test_an_upload_that_repeats_its_rule_keeps_the_rules_floor(routed, asked):
    route = routed(LOSSY + FLOORED, **asked)
    assert (route.options["min_psnr"], route.request) == (40, "")


@pytest.mark.parametrize(
    ("rule", "added"),
    [
        ("", set()),
        ('profile = "lossless-fast"', {"htj2k"}),
        ('profile = "angio-progressive"', {"jpeg2000"}),
        ('options.codec = "jpegxl"', {"jpegxl"}),
        ('profile = "own"', {"rle", "jpeg2000"}),
        ('profile = "archive", options.codec = "jpeg2000"', set()),
        ('profile = "ultrasound"', set()),
        ('profile = "lossless-fast", destinations = ["copy"]', set()),
    ],
)
def test_a_destination_takes_the_usual_syntaxes_and_what_its_rules_name(rule, added):
    own = 'profiles.own = { base = "lossless", options.codecs = ["rle", "jpeg2000"] }\n'
    config = read(f"{PLAIN}{COPY}{own}rules = [{{ {rule} }}]")
    assert config.destinations["pacs"].allowed_syntaxes == {"jpegls", "jpeg", *added}


def test_one_rules_codec_is_not_picked_for_other_instances(routed):
    text = PLAIN + 'rules = [{ match.modality = "XA", options.codec = "jpeg2000" }]'
    assert routed(text, "CT").options["codecs"] == ["jpegls", "jpeg"]


def test_a_destination_without_loss_has_no_say_in_the_video_codec(routed):
    route = routed(LOSSY + COPY + 'destinations.pacs.syntaxes = ["jpegls", "h264"]')
    assert route.options["codecs"] == ["jpegls", "h264"]


@pytest.mark.parametrize(
    ("lines", "instead"),
    [
        ('codecs = ["archive"]', '["jpegls", "jpeg", "archive"]'),
        ('codecs = "JPEG XL"\nsyntaxes = ["rle"]', '["rle", "jpegxl"]'),
        ('codecs = []\nfidelity = "lossy"', '["jpegls", "jpeg", "hevc", "h264"]'),
    ],
)
def test_a_destinations_codecs_are_refused_with_what_to_write(lines, instead):
    with pytest.raises(ValidationError) as error:
        read(f'[destinations.a]\nurl = "file:///a"\n{lines}')
    assert f"write syntaxes = {instead}" in str(error.value)


@pytest.mark.parametrize(
    "text", ["", "store.compact = true", *(f"{to}retention.results_days = 7" for to in (PLAIN, FIELD, LOSSY))]
)
def test_the_defaults_draw_no_warning(text):
    assert checks.found(read(text)) == []

import os
import re
import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from service.config import routing
from service.config.loading import ConfigError, load
from service.config.model import Config
from service.config.routing import Sender
from tests.support.inputs.instances import dataset, picture, save, write_instance
from tests.support.peers.installed import ROOT
from workers.dicom.instance import Instance
from workers.pipeline.models.options import OptionError
from workers.settings.remote import Destination

SITE = """
[profiles.echo]
base = "ultrasound"
options = { qp = 20, despeckle = "lsmv" }

[[rules]]
name = "échographie"
match = { modality = "US", calling_ae = "ECHO*" }
profile = "echo"
options = { delta_qp = 12 }
destinations = ["main-pacs"]

[[rules]]
name = "research"
priority = 5
match = { StudyDescription = ["*trial*", "study [7]"], address = "10.1.0.0/16" }
profile = "lossless"
destinations = []

[destinations.main-pacs]
url = "dicom://PACS@127.0.0.1:4242"

[destinations.copy]
url = "file:///srv/copy"
"""


@pytest.fixture
def read(tmp_path, monkeypatch):
    for name in [name for name in os.environ if name.startswith("PACSPRESS_")]:
        monkeypatch.delenv(name)

    def read(text, flags=None, **variables):
        for name, value in variables.items():
            monkeypatch.setenv(f"PACSPRESS_{name}", value)
        (tmp_path / "site.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
        return load(tmp_path / "site.toml", flags or {}, read.warnings.append)

    read.warnings = []
    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_a_file_saved_on_windows_reads_the_same(read, encoding):
    assert read(SITE.replace("\n", "\r\n").encode(encoding)) == read(SITE)


@pytest.mark.parametrize(
    "name",
    [
        "gateway-lossless",
        "gateway-diagnostically-lossless",
        "gateway-lossy",
        "gateway-dicomweb",
        "gateway-folder",
        "archive",
        "archive-peers",
    ],
)
def test_a_file_that_init_of_0_2_0_wrote_loads_with_its_comments_in_force_too(read, name):
    text = (ROOT / "tests/releases/0.2.0-init" / f"{name}.toml").read_text()
    config, written = read(text), tomllib.loads(text)
    assert [rule.profile for rule in config.rules] == [rule["profile"] for rule in written.get("rules", [])]
    assert {*config.destinations, *config.peers} == {
        *written.get("destinations", []),
        *written.get("peers", []),
    }
    assert (config.dicom.prefer, config.dicom.refusal, config.http.needs_login) == ("lossless", None, True)
    opened = read(re.sub(r"^# (?=\w+ = |\[peers)", "", text, flags=re.MULTILINE))
    assert "allowed_addresses" in opened.dicom.refusal


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("colour = 1", "unknown setting colour"),
        ("http.prot = 1", "unknown setting http.prot"),
        ("dicom.AE-Title = 'A'", "did you mean ae_title?"),
        ("[[rules]]\ndestination = 'a'", "did you mean destinations?"),
        ("[dicom]\ndata = 'a'", "top of the file"),
        ("[[destinations]]\nurl = 'file:///a'", "destinations: it must be a table"),
        ("dicom.allowed_addresses = ''", "must be a list"),
        ("http.port = 70000", "http.port"),
        ("[[rules]]\n[[rules]]\nmach = {}", "unknown setting rules[2].mach"),
        ("[[rules]]\nmatch.modallity = 'US'", "modallity"),
        ("[[rules]]\nprofile = 'tiny'", "rules[1]: unknown profile 'tiny'"),
        ("[[rules]]\noptions.pq = 1", "rules[1]: unknown option pq"),
        ("[[rules]]\ndestinations = ['pacs']", "there is no [destinations.pacs]"),
        ("profiles.echo = { base = 'ultrasound', options.qp = 99 }", "profiles.echo: option qp"),
        ("profiles.lossless.base = 'ultrasound'", "built-in"),
        ("destinations.pacs.url = 'dicom://127.0.0.1:104'", "destinations.pacs.url"),
        ("destinations.pacs = { url = 'file:///a', fidelity = 'some' }", "destinations.pacs.fidelity"),
        ("dicom.ae_title = 'FAR TOO LONG FOR A TITLE'", "dicom.ae_title: an AE title"),
        ("http = { cors_origins = ['*'], require_login = false }", "require_login"),
        ("http.tls_cert = 'absent.pem'", "http.tls_cert"),
        ("\n\nport = ", "not valid TOML"),
        ("a = 'é'".encode("latin-1"), "not UTF-8"),
        (SITE.encode("utf-16"), "save it as UTF-8"),
    ],
)
def test_a_mistake_is_named_with_its_key(read, text, named):
    with pytest.raises(ConfigError) as caught:
        read(text)
    assert named in str(caught.value)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("http.admin_token = “hunter2”", "curly quotes"),
        ('http.admin_token = "hunter2”', "curly quotes"),
        ('rules = [{ name = "“a”", profile = \u2018hunter2\u2019 }]', "curly quotes"),
        ('data =\u00a0"hunter2"', "U+00A0, no-break space"),
        ('\u200bdata = "hunter2"', "zero width space"),
        ('data \uff1d "hunter2"', "fullwidth equals sign"),
        ("rules = [{ priority = \u20131 }]", "en dash"),
        ('data = "D:\\pacs\\hunter2"', "backslash"),
        ('data = "C:\\Users\\hunter2"', "backslash"),
        ("```toml", "code fence"),
        ("; hunter2", "comment"),
        ("data: hunter2", "colon"),
        ("http.require_login = True  # “why”", "true or false"),
        ("retention.results_days = 7,5", "comma"),
        ('http.allowed_hosts = "a", "hunter2"', "brackets"),
        ('data = "hunter2', "not closed"),
        ("http.admin_token = hunter2", "without quotes"),
        ("http.host = 0.0.0.0", "without quotes"),
        ("log_level = 'error'", "an earlier one"),
    ],
)
@pytest.mark.parametrize("rest", ["", "\nlog_format = 'json'\n"])
def test_a_line_that_is_not_toml_is_named_with_its_cause(read, line, cause, rest):
    with pytest.raises(ConfigError, match=rf"not valid TOML: line 2 .*{re.escape(cause)}") as caught:
        read(f"log_level = 'info'\n{line}{rest}")
    assert "hunter2" not in str(caught.value).partition("TOML")[2]


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("log_level = 'WARNING'", "log_level = 'warning'"),
        ("http.wado_fidelity = 'Lossy '", "http.wado_fidelity = 'lossy'"),
        ("http.wado_fidelity = 'Diagnostically Lossless'", "http.wado_fidelity = 'diagnostically-lossless'"),
        ("dicom.allowed_calling_aes = 'Echo1'", "dicom.allowed_calling_aes = ['Echo1']"),
        ("dicom.allowed_addresses = '::1, 10.0.0.0/8'", "dicom.allowed_addresses = ['::1', '10.0.0.0/8']"),
        ("[rules]\nprofile = 'ULTRASOUND'", "[[rules]]\nprofile = 'ultrasound'"),
        ("rules = [{ match.StationName = 'A, B' }]", "rules = [{ match.StationName = ['A, B'] }]"),
        ("rules = [{ options.codecs = 'JPEG-LS, RLE' }]", "rules = [{ options.codecs = ['jpegls', 'rle'] }]"),
        (
            "profiles.a = { base = 'Ultrasound', options.despeckle = 'LSMV' }\n[[rules]]\nprofile = 'A'",
            "profiles.a = { base = 'ultrasound', options.despeckle = 'lsmv' }\n[[rules]]\nprofile = 'a'",
        ),
        (
            "destinations.a = { url = 'file:///a', syntaxes = 'JPEG XL' }\n[[rules]]\ndestinations = 'A'",
            "destinations.a = { url = 'file:///a', syntaxes = ['jpegxl'] }\n[[rules]]\ndestinations = ['a']",
        ),
    ],
)
def test_a_keyword_in_any_case_and_a_lone_value_for_a_list_are_taken(read, typed, meant):
    assert read(typed) == read(meant)


def test_a_name_that_could_mean_two_things_is_never_guessed(read):
    own = "profiles.Ultrasound.base = 'lossless'\n[[rules]]\nprofile = "
    assert read(own + "'Ultrasound'").rules[0].profile == "Ultrasound"
    with pytest.raises(ConfigError, match="unknown profile"):
        read(own + "'ULTRASOUND'")


_KEYS = st.sampled_from(
    "rules profiles destinations options match base profile codecs regions dicom url a".split()  # noqa: SIM905
)
_VALUES = st.recursive(
    st.sampled_from(["", "A", "a,b", "[", 1, True]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(_KEYS, inner, max_size=3),
)


@given(st.dictionaries(_KEYS, _VALUES, max_size=3))
def test_settings_of_any_shape_are_read_or_refused_with_a_message(values):
    try:
        assert isinstance(load(None, values, print), Config)
    except ConfigError as error:
        assert "setting" in str(error)  # noqa: PT017


def test_no_secret_is_quoted_in_an_error(read):
    with pytest.raises(ConfigError) as caught:
        read("database_url = 'mysql://user:hunter2@host'\nhttp.admin_token = 'hunter2'")
    assert "hunter2" not in str(caught.value)
    assert "http.admin_token" in str(caught.value)


def test_variables_override_the_file_and_flags_override_both(read, tmp_path):
    config = read(
        "data = 'here'\nhttp.port = 1\ndicom.port = 1\n" + SITE,
        {"dicom.port": 3, "http.port": None},
        HTTP_PORT="2",
        DICOM_PORT="2",
        DICOM_ALLOWED_CALLING_AES="A, B",
        DESTINATIONS_MAIN_PACS_SEND_ORIGINAL="true",
        DESTINATIONS_NEW_URL="file:///new",
        HTPP_PORT="4",
    )
    assert (config.http.port, config.dicom.port, config.dicom.allowed_calling_aes) == (2, 3, ("A", "B"))
    assert (config.destinations["main-pacs"].send_original, "new" in config.destinations) == (True, True)
    assert config.data == tmp_path / "here"
    assert ["PACSPRESS_HTPP_PORT" in warning for warning in read.warnings] == [True]


def route_for(config, path, sender, *override):
    with Instance(path) as instance:
        return routing.route(
            config, instance, sender, routing.override(config, *override) if override else None
        )


def test_the_first_matching_rule_by_priority_wins_and_then_the_built_in_ones(read, tmp_path):
    config = read(SITE)
    loop = write_instance(tmp_path / "a", picture(2, bits=8), Modality="US", StudyDescription="Study [7]")
    echo = route_for(config, loop, Sender(calling_ae="echo2", address="10.2.0.1"))
    assert (echo.rule, echo.profile, echo.base_profile) == ("échographie", "echo", "ultrasound")
    assert (echo.options, echo.destinations) == (
        {"qp": 20, "despeckle": "lsmv", "delta_qp": 12, "codecs": ["jpegls", "jpeg"]},
        ("main-pacs",),
    )
    research = route_for(config, loop, Sender(calling_ae="ECHO2", address="10.1.0.1"))
    assert (research.rule, research.profile, research.destinations) == ("research", "lossless", ())
    other = route_for(config, loop, Sender(calling_ae="WARD"))
    assert (other.rule, other.profile, other.destinations) == (None, "lossless", ("main-pacs", "copy"))


def test_a_named_profile_replaces_the_rules_but_not_its_destinations(read, tmp_path):
    config, loop = read(SITE), write_instance(tmp_path / "a", picture(2, bits=8), Modality="US")
    named = route_for(config, loop, Sender(calling_ae="ECHO"), "lossless", {})
    assert (named.profile, list(named.options), named.destinations) == (
        "lossless",
        ["codecs"],
        ("main-pacs",),
    )
    assert route_for(config, loop, Sender(calling_ae="ECHO"), "auto", {"qp": "30"}).options["qp"] == 30
    with pytest.raises(OptionError, match="echo"):
        routing.override(config, "ecko", {})


@pytest.mark.parametrize(
    ("match", "holds"),
    [
        ({"sop_class": "1.2.840.10008.5.1.4.1.1.7"}, True),
        ({"sop_class": "SecondaryCaptureImageStorage"}, True),
        ({"transfer_syntax": "Implicit*"}, False),
        ({"ImageType": "PRIMARY", "rows": 64}, True),
        ({"ImageType": "PRIMARY", "rows": 6}, False),
        ({"institution_name": "東京*"}, True),
        ({"(0009,1001)": "vendor?mode"}, True),
        ({"StationName": "?*"}, False),
        ({"StationName": ""}, True),
    ],
)
def test_rules_match_on_any_attribute(tmp_path, match, holds):
    made = dataset(SpecificCharacterSet="ISO_IR 192", InstitutionName="東京病院")
    made.private_block(9, "VENDOR", create=True).add_new(1, "UN", b"VENDOR MODE ")
    route = route_for(Config(rules=[{"match": match}]), save(tmp_path / "a", made), Sender())
    assert (route.rule == "rule 1") == holds


@given(st.text(st.characters(exclude_characters="*?"), max_size=20))
def test_a_pattern_without_wildcards_is_plain_text(text):
    assert routing.fits(text, text)
    assert not routing.fits(f"{text}x", text)


def test_a_destinations_syntaxes_do_not_turn_the_archive_models_off():
    destination = Destination(url="file:///cold", syntaxes=["jpegls", "archive"])
    assert routing.coding_options("lossless", {}, [destination]) == {"codecs": ["jpegls"]}
    assert routing.coding_options("archive", {}, [destination]) == {}


@pytest.mark.parametrize("url", ["s3://bucket/pacs", "gs://bucket", "file:///srv/pacs"])
def test_a_url_is_not_taken_for_the_data_folder(read, url):
    with pytest.raises(ConfigError, match=r"data.*not a URL.*store\.url"):
        read(f"data = '{url}'")

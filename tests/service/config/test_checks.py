import socket

import psutil
import pytest

from service.config import checks
from service.config.model import Config


def to(url, **more):
    return {"destinations": {"pacs": {"url": url}}} | more


def matching(**match):
    return {"rules": [{"match": match}]}


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"data": "D:\\pacs"}, "data looks like a Windows path"),
        ({"data": "D:\tank"}, "data looks like a Windows path"),
        ({"data": "\\\\nas\\pacs"}, "data looks like a Windows path"),
        (to("file:///D:/pacs"), "destinations.pacs.url looks like a Windows path"),
        (to("file:///srv/copy "), "stray space"),
        ({"data": "/srv/my\u00a0images"}, "my\\xa0images"),
        (to("file:///srv/pacspress/out", data="/srv/pacspress"), "inside the data folder"),
        (
            {
                "peers": {"cart": {"url": "dicom://CART@cart:104", "may": ["commit"]}},
                "retention": {"results_days": 1, "after_loss": True},
            },
            "Peer cart may delete its copy",
        ),
        (matching(modality="Ultrasound"), 'term is "US"'),
        (matching(Modality=["US", "Angio*"]), 'term is "XA"'),
        (matching(modality="US, XA"), "as a list"),
        (matching(sop_class="Ultrasound Image Storage"), "keyword of a SOP Class"),
        (matching(transfer_syntax="JPEG"), "keyword of a Transfer Syntax"),
        (matching(address="echo1.example"), "no IP address"),
        (matching(calling_ae="ECHOCARDIOGRAPHY_1"), "16 characters"),
        (matching(StationName="ROOM\u00a01"), "no-break space"),
        ({"rules": [{"name": "all"}, {"match": {"modality": "US"}}]}, '"rule 2" is never reached: "all"'),
        (to("file:///out", rules=[{"profile": "angio"}]), "no destination's fidelity allows them"),
        (to("file:///out", rules=[{"profile": "archive"}]), "Add archive to its syntaxes"),
        ({"store": {"recode": True}}, "does nothing without store.compact"),
    ],
)
def test_a_doubtful_setting_is_warned_of(settings, words):
    assert sum(words in sentence for sentence in checks.found(Config(**settings))) == 1


@pytest.mark.parametrize(
    "settings",
    [
        to("file:///srv/pacspress%20copy", data="/srv/pacspress"),
        matching(modality=["us", "RT*", "?*", ""], sop_class=["Ultrasound*", "1.3.46.*"]),
        matching(transfer_syntax="JPEG*", address=["10.1.0.0/16", "10.2.*", "::1"], StationName="A, B"),
        {"rules": [{"name": "all"}, {"match": {"modality": "US"}, "priority": 1}]},
        {"store": {"compact": True, "recode": True}, "rules": [{"profile": "archive"}]},
    ],
)
def test_a_sound_setting_is_not(settings):
    plain = checks.found(Config(**to("dicom://PACS@pacs.example:104")))
    assert set(checks.found(Config(**settings))) <= set(plain)


EVERYWHERE = {"host": "0.0.0.0", "allowed_addresses": ["10.0.0.0/8"]}
OWN_ADDRESSES = [
    a.address for card in psutil.net_if_addrs().values() for a in card if a.family == socket.AF_INET
]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (to("dicom://ANY@127.0.0.1:11112"), "own address"),
        (to("dicom://ANY@0.0.0.0:11112"), "own address"),
        (to("dicom://ANY@LOCALHOST:104", dicom={"port": 104}), "own address"),
        (to("dicom://ANY@127.0.0.2:11112", dicom=EVERYWHERE), "own address"),
        (to("dicom://ANY@[::1]:11112", dicom=EVERYWHERE | {"host": "::"}), "own address"),
        *((to(f"dicom://ANY@{each}:11112", dicom=EVERYWHERE), "own address") for each in OWN_ADDRESSES),
        (to("http://localhost/dicom-web", http={"port": 80}), "own address"),
        (to("file:///srv/pacspress/originals", data="/srv/pacspress"), "inside /srv/pacspress/originals"),
        (to("file:///srv/x/../pacspress/scratch/a", data="/srv/pacspress"), "inside /srv/pacspress/scratch"),
    ],
)
def test_a_destination_that_is_this_service_is_refused(settings, words):
    assert words in checks.refusal(Config(**settings))


@pytest.mark.parametrize(
    "settings",
    [
        to("dicom://PACSPRESS@127.0.0.1:4242"),
        to("dicom://PACS@127.0.0.2:11112"),
        to("dicom://PACS@203.0.113.9:11112", dicom=EVERYWHERE),
        to("dicom://PACS@[::1]:11112", dicom=EVERYWHERE),
        to("http://127.0.0.1:11112/dicom-web"),
        to("file:///srv/pacspress/originals-copy", data="/srv/pacspress"),
    ],
)
def test_a_destination_near_this_service_is_not_refused(settings):
    assert checks.refusal(Config(**settings)) is None


def test_a_machine_without_the_listener_may_have_a_destination_at_its_port():
    assert checks.refusal(Config(**to("dicom://PACS@127.0.0.1:11112")), listens=False) is None

"""Every file of the corpus, through the command line and through both doors."""

import json

from tests.peers import corpus, corpus_names
from tests.services import pacspress
from workers.delivery.base import Parcel
from workers.delivery.cstore import CStore
from workers.delivery.settings import Destination
from workers.dicom import writing
from workers.dicom.instance import Instance

# The profiles' own tests go through the corpus too; here it is the ways in that are on trial.
QUICK = "lossless-fast"


def test_the_command_line_fails_on_none_and_keeps_byte_for_byte(tmp_path):
    done = pacspress("compress", corpus("."), "-o", tmp_path, "--profile", QUICK, "--json")
    reports = [json.loads(line) for line in done.stdout.splitlines()]
    assert len(reports) == len(corpus_names())
    assert "passed over" in done.stderr
    for report in reports:
        before, after = (corpus(report[key]).read_bytes() for key in ("input", "output"))
        assert len(after) < len(before) if report["outcome"] == "compressed" else after == before


def as_parcel(path, spare):
    """A sender needs the file meta information that some files of the corpus lack."""
    with Instance(path) as instance:
        identity = (instance.sop_class_uid, instance.sop_instance_uid, instance.syntax)
        spare.write_bytes(writing.file_header(*identity) + path.read_bytes()[instance.dataset_offset :])
    return Parcel(spare, *identity, "", "")


def test_both_doors_take_every_file_and_forward_it(serve, tmp_path):
    paths = [corpus(name) for name in corpus_names()]
    site = f'rules = [{{ profile = "{QUICK}" }}]\ndestinations.out.url = "file://{tmp_path}/out"'
    service = serve(site, workers=2)
    scanner = CStore(Destination(url=f"dicom://PACSPRESS@127.0.0.1:{service.dicom_port}"))
    assert {scanner.send(as_parcel(path, tmp_path / "sent")).status for path in paths} == {"0000"}
    scanner.close()
    sent = {job["id"] for job in service.jobs()}
    assert {service.upload(path)["id"] for path in paths} == sent
    for job in map(service.settled, service.jobs()):
        assert job["deliveries"][0]["state"] == "delivered", job["deliveries"]

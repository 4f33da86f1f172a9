import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

from service.config import routing
from service.config.model import Config
from tests.support.inputs.instances import picture, write_instance
from tests.support.product.services import pacspress
from tests.support.product.stores import damage, first_release
from workers.dicom.instance import Instance


def test_a_service_that_is_taking_instances_is_backed_up_and_its_copy_goes_on(serve, tmp_path):
    pacs, backup = tmp_path / "pacs", tmp_path / "backup"
    site = serve(config := f'[destinations.pacs]\nurl = "{pacs.as_uri()}"')
    site.http.post("/api/v1/destinations/pacs/pause").raise_for_status()
    sent = [site.upload(write_instance(tmp_path / "in.dcm"))]
    with ThreadPoolExecutor(1) as pool:
        creating = pool.submit(pacspress, "backup", "create", backup, "--data", site.data)
        while not creating.done():
            sent.append(site.done(site.upload(write_instance(tmp_path / "in.dcm", picture(seed=len(sent))))))
        assert "copied" in creating.result().stdout
    site.kill()
    # Those that came after the snapshot, as a copy by hand would have them
    shutil.copytree(site.data / "originals", backup / "originals", dirs_exist_ok=True)
    assert "not empty" in pacspress("backup", "restore", backup, "--data", site.data, status=1).stderr
    shutil.rmtree(site.data)
    said = pacspress("backup", "restore", backup, "--config", site.config, "--data", site.data).stdout
    assert f"Restored {len(sent)} jobs" in said
    again = serve(config)
    again.http.post("/api/v1/destinations/pacs/resume").raise_for_status()
    assert {again.settled(job)["deliveries"][0]["state"] for job in sent} == {"delivered"}
    assert {path.stem for path in pacs.rglob("*.dcm")} == {job["sop_instance_uid"] for job in sent}


def test_each_command_names_a_damaged_file_and_fails(tmp_path):
    data, backup = first_release(tmp_path / "data"), tmp_path / "backup"
    damage(harmed := next(data.glob("results/*/*/*")))
    for arguments in (
        ("backup", "create", backup, "--data", data),
        ("audit", "--data", backup),
        ("backup", "restore", backup, "--data", tmp_path / "again"),
    ):
        done = pacspress(*arguments, status=1)
        assert f"changed: {harmed.relative_to(data)}" in done.stdout + done.stderr


@pytest.mark.parametrize(
    ("rules", "profile", "destinations"),
    [
        ([{"match": {"modality": "OT"}, "profile": "archive", "destinations": ["b"]}], "archive", ("b",)),
        ([{"match": {"calling_ae": "X"}, "destinations": ["a"]}, {"profile": "archive"}], "lossless", ("a",)),
        ([{"match": {"calling_ae": "X"}, "destinations": ["a"]}, {"destinations": ["b"]}], "lossless", ()),
        ([{"match": {"calling_ae": "X", "modality": "US"}, "destinations": []}], "lossless", ("a", "b")),
    ],
)
def test_an_instance_of_an_unknown_sender_goes_only_where_it_would_have_gone_from_any(
    tmp_path, rules, profile, destinations
):
    places = {name: {"url": (tmp_path / name).as_uri()} for name in "ab"}
    config = Config.model_validate({"rules": rules, "destinations": places})
    with Instance(write_instance(tmp_path / "in.dcm", Modality="OT")) as instance:
        route = routing.route_for_unknown_sender(config, instance)
    assert (route.profile, route.destinations) == (profile, destinations)

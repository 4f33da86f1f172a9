import pytest
from sqlalchemy import update

from tests.support.inputs.instances import write_instance
from tests.support.product.forwarding import gateway
from workers.database import tables
from workers.net.folder import MARKER


def test_a_first_use_makes_only_the_last_part_of_the_path(tmp_path):
    folder = tmp_path / "share/images"
    with gateway(tmp_path, folder.as_uri()) as site:
        job = site.add(write_instance(tmp_path / "in.dcm"))
        assert "does not exist" in site.tried(job).detail
        assert (folder.parent.exists(), site.deletes(job)) == (False, False)
        folder.parent.mkdir()
        assert (site.settled(job).state, site.deletes(job)) == ("delivered", True)
    assert len(list(folder.glob("*/*/*.dcm"))) == 1


@pytest.mark.parametrize("mount_point_stays", [True, False])
def test_a_share_that_is_no_longer_mounted_is_unreachable_after_a_restart_too(tmp_path, mount_point_stays):
    folder = tmp_path / "share"
    with gateway(tmp_path, folder.as_uri()) as site:
        site.settled(site.add(write_instance(tmp_path / "in.dcm")))
    folder.rename(tmp_path / "away")
    if mount_point_stays:
        folder.mkdir()
    with gateway(tmp_path, folder.as_uri()) as site:
        job = site.add(write_instance(tmp_path / "in.dcm"))
        assert "may not be mounted" in site.tried(job).detail
        assert (folder.exists(), list(folder.glob("*")), site.deletes(job)) == (mount_point_stays, [], False)
        (tmp_path / "away").rename(folder)
        assert site.settled(job).state == "delivered"


def test_a_folder_from_before_markers_is_trusted_only_when_its_files_are_seen(tmp_path):
    folder = tmp_path / "share"
    with gateway(tmp_path, folder.as_uri()) as site:
        site.settled(earlier := site.add(write_instance(tmp_path / "in.dcm")))
    with site.store.database.writing() as connection:
        connection.execute(update(tables.deliveries).values(confirmed=None))
        connection.execute(update(tables.destinations).values(marked_folder=None))
    (folder / MARKER).unlink()
    folder.rename(tmp_path / "away")
    folder.mkdir()
    with gateway(tmp_path, folder.as_uri()) as site:
        job = site.add(write_instance(tmp_path / "in.dcm"))
        assert (site.tried(job).state, site.deletes(earlier)) == ("pending", False)
        (tmp_path / "away").rename(folder)
        assert (site.settled(job).state, site.deletes(earlier)) == ("delivered", True)

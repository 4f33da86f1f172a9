import shutil

import pytest
from sqlalchemy import delete

from tests.support.inputs.instances import write_instance
from tests.support.product.services import pacspress
from tests.support.product.stores import receive
from workers.catalog import store_id
from workers.catalog.store import Store
from workers.database import tables
from workers.database.connection import DatabaseError
from workers.settings.store import StoreSettings


def open_pair(folder, database):
    return Store.open(StoreSettings(data=folder, database_url=f"sqlite:///{database}"))


def test_a_listener_with_the_wrong_folder_does_not_start(tmp_path):
    open_pair(tmp_path / "right", tmp_path / "shared.db")
    open_pair(tmp_path / "another", tmp_path / "another.db")
    shared = {"PACSPRESS_DATABASE_URL": f"sqlite:///{tmp_path}/shared.db"}
    for wrong in ("empty", "another"):
        done = pacspress("listen", "--data", tmp_path / wrong, "--dicom-port", 0, env=shared, status=1)
        assert "do not belong together" in done.stderr


def test_a_store_without_an_id_gets_one_only_in_the_folder_that_has_its_images(tmp_path):
    store = open_pair(tmp_path / "right", tmp_path / "shared.db")
    receive(store, write_instance(tmp_path / "in.dcm"))
    with store.database.writing() as connection:
        connection.execute(delete(tables.store))
    (tmp_path / "right" / store_id.FILE).unlink()
    with pytest.raises(DatabaseError, match="none of the database's images"):
        open_pair(tmp_path / "wrong", tmp_path / "shared.db")
    open_pair(tmp_path / "right", tmp_path / "shared.db")
    with pytest.raises(DatabaseError, match="knows none of the folder's images"):
        open_pair(tmp_path / "right", tmp_path / "empty.db")
    shutil.move(tmp_path / "right", tmp_path / "moved")
    open_pair(tmp_path / "moved", tmp_path / "shared.db")


def test_scratch_is_cleared_only_when_no_other_process_has_the_folder_open(tmp_path):
    server, worker = (open_pair(tmp_path / "data", tmp_path / "jobs.db") for _ in range(2))
    (unfinished := worker.disk.scratch_path()).touch()
    server.disk.clear_scratch_if_alone()
    assert unfinished.exists()
    del worker
    server.disk.clear_scratch_if_alone()
    assert not unfinished.exists()

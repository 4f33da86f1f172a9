"""The HTTP application in the test's own process, over a simulated history, with no broker and no worker."""

from fastapi.testclient import TestClient
from sqlalchemy import update

from service import app
from service.api.context import Context
from service.auth import tokens
from service.config.model import Config
from tests.support.inputs import job_history
from workers.catalog import changes
from workers.catalog.records import FileRole, StoredFile
from workers.catalog.store import Store
from workers.database import tables


class History:
    """`jobs` have the columns of each job and of its instance, oldest first."""

    def __init__(self, folder, count=0, settings=None, **shape):
        places = {job_history.DESTINATION: {"url": (folder / "pacs").as_uri()}}
        config = Config.model_validate({"data": folder / "data", "destinations": places, **(settings or {})})
        self.store = Store.open(config)
        self.jobs = job_history.fill(self.store, count, **shape) if count else []
        application = app.create(Context.of(config, self.store))
        tokens.provide_admin(self.store)
        admin = {"Authorization": f"Bearer {tokens.admin_file(self.store).read_text().strip()}"}
        self.http = TestClient(application, "http://127.0.0.1", client=("127.0.0.1", 1), headers=admin)

    def get(self, path, **query):
        answer = self.http.get(path, params=query or None)
        assert answer.status_code == 200, answer.text
        return answer

    def change(self, job, **values):
        job.update(values)
        with self.store.database.writing() as connection:
            for table in (tables.instances, tables.jobs):
                if own := job_history.columns_of(table, values):
                    connection.execute(update(table).where(table.c.id == job["id"]).values(own))

    def name_original(self, job, key):
        """The catalog gains the job's original, though the disk does not."""
        file = StoredFile(
            job["number"],
            FileRole.ORIGINAL,
            key,
            job["input_bytes"],
            job["original_sha256"],
            job["original_transfer_syntax"],
        )
        with self.store.database.writing() as connection:
            changes.add_files(connection, [file])

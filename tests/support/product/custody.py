"""A store in the test's own process, filled through intake, and the commands that take its data out."""

import copy
import shutil

from typer.testing import CliRunner

from service.cli import app
from tests.support.inputs.instances import save
from tests.support.product.stores import claim, receive
from workers.catalog import changes, deletions, resolver
from workers.catalog.records import FileRole
from workers.catalog.store import Store
from workers.jobs import leases, queries, replacements
from workers.maintenance import trash
from workers.pipeline import profiles
from workers.pipeline.run import compress_file
from workers.settings.store import StoreSettings


def changed(instance, **attributes):
    other = copy.deepcopy(instance)
    other.update(attributes)
    return other


def command(*arguments, status=0):
    """Run a command in this process, and return all that it printed. A `status` of None allows any."""
    done = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert status in (done.exit_code, None), done.output
    return done.output


def exported(folder):
    return {path.stem: path.read_bytes() for path in folder.glob("*/*/*.dcm")}


class Site:
    def __init__(self, folder, **settings):
        self.folder, self.data = folder, folder / "data"
        self.store = Store.open(StoreSettings(data=self.data, store={"index_patients": True}, **settings))
        self.came = {}
        """The bytes of each job's instance, by its id."""

    def take(self, instance, profile=None, **options):
        """Receive an instance, and with a profile do its job too. Return the job."""
        path = save(self.folder / "arrival.dcm", instance)
        job = receive(self.store, path, profile=profile or "lossless", options=options)
        self.came[job.id] = path.read_bytes()
        return self._code(job, path, profiles.recipe(profile, options)) if profile else job

    def _code(self, job, path, recipe):
        job, output = claim(self.store, job), self.store.disk.scratch_path()
        report, key = compress_file(path, output, recipe), leases.key_of(job, FileRole.RESULT)
        result = replacements.described(job, FileRole.RESULT, output, key, report)
        self.store.storage.put(output, key)
        assert leases.finish(self.store, [leases.Finished(job, report, result)])
        return queries.job(self.store, job.id)

    def delete(self, job):
        trash.move_in(self.store, [[resolver.by_id(self.store, job.id)]], "test")

    def drop(self, *files):
        """Delete files as retention does."""
        with self.store.database.writing() as connection:
            changes.drop_files(self.store, connection, files)
        deletions.purge(self.store)

    def without_database(self, name="lost"):
        """Return a copy of the data folder that has lost its database."""
        return shutil.copytree(self.data, self.folder / name, ignore=shutil.ignore_patterns("jobs.db*"))

"""One service that needs a login, and one Chromium, for all of the dashboard's tests."""

from contextlib import contextmanager

import pytest
from playwright.sync_api import expect, sync_playwright

from service.auth import tokens
from service.auth.tokens import Role
from tests.support.inputs.instances import write_instance
from tests.support.inputs.ultrasound_loops import write_loop
from tests.support.inputs.ultrasound_phantom import echo
from tests.support.peers import installed
from tests.support.product.services import PATIENCE_SECONDS, Running
from workers.catalog.store import Store
from workers.settings.store import StoreSettings

OFFLINE = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
OFFLINE += ["--disable-component-update", "--disable-sync"]
expect.set_options(timeout=1000 * PATIENCE_SECONDS / 2)


class Site(Running):
    def __init__(self, folder):
        self.store = Store.open(StoreSettings(data=folder / "data"))
        self.tokens = {role.value: tokens.create(self.store, f"the-{role}", role, "test") for role in Role}
        self.pacs = folder / "pacs"
        config = f'[destinations.pacs]\nurl = "{self.pacs.as_uri()}"'
        super().__init__(folder, config, headers={"Authorization": f"Bearer {self.tokens['admin']}"})

    def add(self, **attributes):
        return self.upload(write_instance(self.folder / "new.dcm", **attributes))

    def original_of(self, job):
        return next(self.data.glob(f"originals/*/*/{job['id']}.dcm"))

    @contextmanager
    def held(self):
        """Meanwhile no job is started, and none that was is left unfinished."""
        for job in self.jobs(state="queued") + self.jobs(state="running"):
            self.finished(job)
        worker = self.child("worker-1")
        worker.suspend()
        try:
            yield
        finally:
            worker.resume()

    def add_failed(self, count=1, **attributes):
        """Jobs that failed because their originals were away. Those are back, so a retry succeeds."""
        with self.held():
            jobs = [self.add(**attributes) for _ in range(count)]
            away = [self.original_of(job) for job in jobs]
            away = [path.rename(path.with_suffix(".away")) for path in away]
        assert {self.finished(job)["state"] for job in jobs} == {"failed"}
        for path in away:
            path.rename(path.with_suffix(".dcm"))
        return jobs


@pytest.fixture(scope="package")
def site(tmp_path_factory):
    with Site(tmp_path_factory.mktemp("dashboard")) as running:
        yield running


@pytest.fixture(scope="package")
def loop(site):
    """A done job of a simulated colour loop, in HEVC. Its size is odd, so the video is padded."""
    path = write_loop(site.folder / "loop.dcm", echo(8, 255, 383).frames, StudyDescription="Simulated echo")
    job = site.settled(site.upload(path, profile="ultrasound", preset="fast"))
    assert job["quality"]["video"]["codec"] == "hevc"
    return job


@pytest.fixture(scope="package")
def browser():
    chromium = installed.program("chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=OFFLINE)


@pytest.fixture
def visit(browser, site):
    """Opens a page with a role. A script's error, a blocked resource or another host fails the test."""
    contexts, troubles = [], []

    def note_message(message):
        if "Content Security Policy" in message.text:
            troubles.append(message.text)

    def note_request(request):
        if not request.url.startswith((site.url, "data:")):
            troubles.append(request.url)

    def open_page(path, role="admin", **options):
        contexts.append(browser.new_context(base_url=site.url, **options))
        contexts[-1].set_default_timeout(1000 * PATIENCE_SECONDS / 2)
        if role:
            assert contexts[-1].request.post("/api/v1/session", data={"token": site.tokens[role]}).ok
        page = contexts[-1].new_page()
        page.on("pageerror", lambda error: troubles.append(error))
        page.on("console", note_message)
        page.on("request", note_request)
        page.on("dialog", lambda dialog: dialog.accept())
        page.goto(path)
        return page

    yield open_page
    for context in contexts:
        context.close()
    assert troubles == []
